"""What is saved so that a result can be checked again, and the bound that follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ControlState, ProblemBuilder, Profile
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.proof.regions import Narrowing, Region, RegionTree
from edsdp.engine.proof.stages import PROVED, STAGES, Proof, SlotBound, check, devices_conflict

OPTIMAL_GAP = 1e-5
"""The gap up to which a dispatch is called optimal."""

_SAVED_AS = {"nu": "weights", "limit_factors": "tilts"}
"""The keys in a saved certificate that are not the names of their fields."""


@dataclass(frozen=True)
class Case:
    """One case of the proof: a configuration of the switched capacitors, with its bound in each slot.

    Some slots have `trees` as well, which are of the problem decoupled at the proof's multipliers. A case
    that `is_partial` covers far bounds only as far as `within_short_circuit` draws them in.
    """

    configuration: int
    proof: Proof
    bounds: np.ndarray
    trees: Mapping[int, RegionTree] = field(default_factory=dict)
    is_partial: bool = False

    @classmethod
    def of(cls, configuration: int, problem: Problem, proof: Proof, bounds: np.ndarray) -> Case:
        """Put `bounds` in the units of the objective. A proof of conflict bounds it by infinity."""
        if proof.multipliers.objective:
            return cls(configuration, proof, bounds * problem.unit)
        alone = not proof.multipliers.devices[problem.devices.coupling].any()
        refuted = bounds > PROVED if alone else np.full(len(bounds), bounds.sum() > PROVED)
        return cls(configuration, proof, np.where(refuted, np.inf, -np.inf))

    @property
    def total(self) -> float:
        """The bound over the horizon."""
        return _total(self.bounds)

    def covered(self, problem: Problem) -> Problem:
        """The part of `problem` that this case is about."""
        return within_short_circuit(problem, self.proof.variables) if self.is_partial else problem


@dataclass(frozen=True)
class Dispatch:
    """A reported dispatch: each slot's configuration, the variables, and the multipliers of its prices."""

    configurations: np.ndarray
    variables: np.ndarray
    multipliers: Multipliers


@dataclass(frozen=True)
class Certificate:
    """The dispatch, and the cases that together bound the objective over every configuration.

    With `coupling`, the cases are of the problem decoupled at those multipliers, so that each slot may take
    its own best configuration. `device_conflict` are multipliers under which the devices alone conflict.
    """

    dispatch: Dispatch | None = None
    cases: Sequence[Case] = ()
    coupling: np.ndarray | None = None
    device_conflict: np.ndarray | None = None

    def bound(self, builder: ProblemBuilder) -> float:
        """The least over the configurations of their cases' best bound: by slot, if there is `coupling`.

        It is infinite if no dispatch exists, and minus infinity if nothing is known.
        """
        if self.device_conflict is not None:
            return np.inf
        if self.coupling is None:
            best = np.full(builder.configuration_count, -np.inf)
            for case in self.cases:
                best[case.configuration] = max(best[case.configuration], case.total)
            return float(best.min())
        table = np.full((builder.configuration_count, builder.scenario.slot_count), -np.inf)
        for case in self.cases:
            table[case.configuration] = np.maximum(table[case.configuration], case.bounds)
        return _total(table.min(axis=0))

    @property
    def assumed(self) -> tuple[float, float]:
        """The range of unconfined voltages within which every case holds."""
        lows, highs = zip(*(case.proof.assumed for case in self.cases), strict=True)
        return max(lows), min(highs)

    def to_json(self, builder: ProblemBuilder) -> dict[str, Any]:
        """As plain data, with what `as_saved` needs to build the same problem again."""
        cases = [
            {
                "configuration": case.configuration,
                "variables": case.proof.variables,
                "multipliers": case.proof.multipliers,
                "assumed_voltage": case.proof.assumed,
                "pieces": case.proof.stages,
                "trees": [{"slot": t} | vars(tree) for t, tree in case.trees.items()],
                "near": case.is_partial,
            }
            for case in self.cases
        ]
        about = {
            "profile": builder.profile,
            "extras": len(builder.extras),
            "sheds": builder.sheds,
            "loosened": builder.has_freed_controls,
            "thresholds": builder.control_state and builder.control_state.applies.astype(int),
            "shrunk": builder.size_factors,
        }
        return _plain(about | vars(self) | {"cases": cases})

    @classmethod
    def recomputed(cls, data: Mapping[str, Any], builder: ProblemBuilder) -> Certificate:
        """Read a saved certificate, trusting none of it: each case's bound is computed anew."""
        first = builder.problem()
        coupling, conflict = _optional(data["coupling"]), _optional(data["device_conflict"])
        if conflict is not None and not devices_conflict(first, conflict):
            raise ValueError("its multipliers do not show that the devices conflict")
        if builder.switches_by_slot and coupling is None and data["cases"]:
            raise ValueError("it does not cover capacitors that switch from slot to slot")
        cases = []
        for entry in data["cases"]:
            configuration = range(builder.configuration_count).index(entry["configuration"])
            problem = builder.problem(configuration) if configuration else first
            problem = problem if coupling is None else problem.decoupled(coupling)
            cases.append(_read_case(entry, configuration, problem))
        saved = data["dispatch"]
        dispatch = saved and Dispatch(
            np.array(
                [range(builder.configuration_count).index(k) for k in saved["configurations"]]
            ),
            _finite(saved["variables"]),
            _read_multipliers(saved["multipliers"], first),
        )
        return cls(dispatch, cases, coupling, conflict)


def as_saved(builder: ProblemBuilder, data: Mapping[str, Any]) -> ProblemBuilder:
    """The builder of the problem that a saved certificate is about. Its controls are still the idle ones."""
    if data.get("loosened"):
        if data["dispatch"] or (loosened := builder.with_controls_freed()) is None:
            raise ValueError(
                "it frees the script's controls, which only a proof of no dispatch may do"
            )
        builder = loosened
    if data.get("thresholds") is not None:
        state = ControlState(builder.operation.controls, np.array(data["thresholds"], dtype=bool))
        builder = replace(builder, control_state=state)
    size_factors = _optional(data.get("shrunk"))
    if size_factors is not None and not ((size_factors > 0) & (size_factors <= 1)).all():
        raise ValueError("it enlarges variables, and with them the tolerance on their constraints")
    sheds = bool(data.get("sheds"))
    if sheds and (
        data["dispatch"] or data["profile"] or any(case["near"] for case in data["cases"])
    ):
        raise ValueError("it sheds load, which only a full proof that there is no dispatch may do")
    profile = data["profile"] and Profile(**data["profile"])
    return replace(builder, profile=profile, size_factors=size_factors, sheds=sheds)


def _total(bounds: np.ndarray) -> float:
    """One slot with no dispatch rules out the horizon, whatever is known of the others."""
    return np.inf if (bounds == np.inf).any() else float(bounds.sum())


def _finite(values: Any) -> np.ndarray:
    """Saved numbers as an array. ValueError says that one is infinite or not a number."""
    array = np.array(values, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("it holds a number that is not finite")
    return array


def _optional(values: Any) -> np.ndarray | None:
    """The same for a field that may be null."""
    return None if values is None else _finite(values)


def _plain(value: Any) -> Any:
    """Dataclasses and arrays as JSON's own types. Of the limits' multipliers, only the nonzero are kept."""
    if isinstance(value, Multipliers):
        rows, objective = np.flatnonzero(value.limits), int(value.objective)
        value = {
            "objective": objective,
            "limit_rows": rows,
            "limits": value.limits[rows],
            "devices": value.devices,
        }
    elif is_dataclass(value):
        value = {_SAVED_AS.get(name, name): each for name, each in vars(value).items()}
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, float) and np.isinf(value):  # the cutoff of a region that has no objective
        return None
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _read_case(data: Mapping[str, Any], configuration: int, problem: Problem) -> Case:
    """A saved case, with the bounds that its proof and its trees give for `problem`."""
    low, high = _finite(data["assumed_voltage"]).tolist()
    if not 0 < low <= problem.assumed_range[0] <= problem.assumed_range[1] <= high:
        raise ValueError("it assumes a narrower range of voltage than the scenario allows")
    stages = {stage: list(map(_read_slot_bound, data["pieces"][stage])) for stage in STAGES}
    multipliers = _read_multipliers(data["multipliers"], problem)
    proof = Proof(_finite(data["variables"]), multipliers, (low, high), stages)
    is_partial, trees = bool(data.get("near")), {}
    problem = within_short_circuit(problem, proof.variables) if is_partial else problem
    bounds = Case.of(configuration, problem, proof, check(problem, proof)).bounds
    for entry in data.get("trees", ()):
        t = range(len(bounds)).index(entry["slot"])
        own = proof.decoupled(problem).in_slot(t)
        trees[t] = RegionTree(float(_finite(entry["strength"])), _read_region(entry["root"], own))
        bounds[t] = max(bounds[t], trees[t].bound(own, proof.assumed) * problem.unit)
    return Case(configuration, proof, bounds, trees, is_partial)


def _read_slot_bound(data: Mapping[str, Any]) -> SlotBound:
    """A saved try in one slot. Format 1 has only the dense form."""
    strength, nu = float(_finite(data["strength"])), _finite(data["weights"])
    return SlotBound(int(data["slot"]), strength, nu, bool(data.get("is_sparse")))


def _read_region(data: Mapping[str, Any], problem: Problem) -> Region:
    """A saved region, with all those below it."""
    multipliers = _read_multipliers(data["multipliers"], problem)
    if not all(strength > 0 for strength in data["strengths"]):
        raise ValueError("it has a cut whose strength is not positive")
    return Region(
        _finite(data["variables"]),
        multipliers,
        float(_finite(data["cutoff"])) if multipliers.objective else np.inf,
        _finite(data["normals"]).reshape(-1, len(problem.low)),
        _finite(data["tilts"]),
        _finite(data["strengths"]),
        [Narrowing(_finite(each["ends"]), _finite(each["weights"])) for each in data["narrowings"]],
        _optional(data.get("weights")),
        data["split"],
        [_read_region(part, problem) for part in data["parts"]],
    )


def _read_multipliers(data: Mapping[str, Any], problem: Problem) -> Multipliers:
    """Saved multipliers, which must fit the rows of `problem`."""
    multipliers = problem.no_multipliers((0, 1).index(data["objective"]))
    multipliers.limits[np.array(data["limit_rows"], dtype=int)] = _finite(data["limits"])
    multipliers.devices[:] = _finite(data["devices"])
    return multipliers
