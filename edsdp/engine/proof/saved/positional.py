"""The reader of certificates of formats 1 and 2.

They list variables, multipliers and nu by position, in the problem's own scale. So they hold only
for as long as the rules of those formats give a problem the order and the scale that it had then.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case, Dispatch
from edsdp.engine.proof.regions import Narrowing, Region, RegionTree
from edsdp.engine.proof.saved.values import cut_strengths, finite, index
from edsdp.engine.proof.stages import STAGES, Proof, SlotBound


class PositionalReader:
    """Reads the parts of one saved certificate. Format 1 lacks the keys that are optional here."""

    FREES_CONTROLS = "loosened"
    IS_PARTIAL = "near"

    @staticmethod
    def thresholds(data: Mapping[str, Any], builder: ProblemBuilder) -> np.ndarray | None:
        """`ControlState.applies`, if the controls are followed."""
        saved = data.get("thresholds")
        return None if saved is None else np.array(saved, dtype=bool)

    @staticmethod
    def size_factors(data: Mapping[str, Any], builder: ProblemBuilder) -> np.ndarray | None:
        """`ProblemBuilder.size_factors`."""
        return _optional(data.get("shrunk"))

    def __init__(
        self, data: Mapping[str, Any], builder: ProblemBuilder, all_off: StatedProblem
    ) -> None:
        """`all_off` is the builder's problem in configuration 0."""
        self._builder = builder
        self._all_off = all_off
        self._coupling = _optional(data["coupling"])

    def coupling(self, saved: Any) -> np.ndarray | None:
        """`Certificate.coupling`."""
        return _optional(saved)

    def device_conflict(self, saved: Any) -> np.ndarray | None:
        """`Certificate.device_conflict`."""
        return _optional(saved)

    def dispatch(self, saved: Mapping[str, Any]) -> Dispatch:
        """The dispatch."""
        count = self._builder.configuration_count
        configurations = np.array([index(number, count) for number in saved["configurations"]])
        multipliers = _multipliers(saved["multipliers"], self._all_off)
        return Dispatch(configurations, finite(saved["variables"]), multipliers)

    def case(self, saved: Mapping[str, Any]) -> Case:
        """A case, with the bounds that its proof and its trees give."""
        configuration = index(saved["configuration"], self._builder.configuration_count)
        problem: Problem = self._builder.problem(configuration) if configuration else self._all_off
        if self._coupling is not None:
            problem = problem.decoupled(self._coupling)

        low, high = finite(saved["assumed_voltage"]).tolist()
        stages = {stage: list(map(_slot_bound, saved["pieces"][stage])) for stage in STAGES}
        multipliers = _multipliers(saved["multipliers"], problem)
        proof = Proof(finite(saved["variables"]), multipliers, (low, high), stages)
        trees = {}
        for tree in saved.get("trees", ()):
            slot = index(tree["slot"], problem.slot_count)
            root = _region(tree["root"], proof.decoupled(problem).in_slot(slot))
            trees[slot] = RegionTree(float(finite(tree["strength"])), root)
        return Case.checked(configuration, problem, proof, trees, bool(saved.get(self.IS_PARTIAL)))


def _optional(values: Any) -> np.ndarray | None:
    """Saved numbers that may be null."""
    return None if values is None else finite(values)


def _multipliers(saved: Mapping[str, Any], problem: Problem) -> Multipliers:
    """Multipliers, which must fit the rows of `problem`."""
    multipliers = problem.no_multipliers(index(saved["objective"], 2))
    multipliers.limits[np.array(saved["limit_rows"], dtype=int)] = finite(saved["limits"])
    multipliers.devices[:] = finite(saved["devices"])
    return multipliers


def _slot_bound(saved: Mapping[str, Any]) -> SlotBound:
    """One slot's piece of a stage. Format 1 has only the dense form."""
    strength = float(finite(saved["strength"]))
    nu = finite(saved["weights"])
    return SlotBound(int(saved["slot"]), strength, nu, bool(saved.get("is_sparse")))


def _region(saved: Mapping[str, Any], problem: Problem) -> Region:
    """A region of a `problem` of one slot, with all those below it."""
    multipliers = _multipliers(saved["multipliers"], problem)
    narrowings = [
        Narrowing(finite(narrowing["ends"]), finite(narrowing["weights"]), moved=None)
        for narrowing in saved["narrowings"]
    ]
    return Region(
        variables=finite(saved["variables"]),
        multipliers=multipliers,
        cutoff=float(finite(saved["cutoff"])) if multipliers.objective else np.inf,
        normals=finite(saved["normals"]).reshape(-1, len(problem.low)),
        limit_factors=finite(saved["tilts"]),
        strengths=cut_strengths(saved["strengths"]),
        narrowings=narrowings,
        nu=_optional(saved.get("weights")),
        split=saved["split"],
        parts=[_region(part, problem) for part in saved["parts"]],
    )
