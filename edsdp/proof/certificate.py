"""What is saved so that a result can be checked again, and the bound that follows from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from edsdp.problem.build import Profile, Rest, Study
from edsdp.problem.problem import Multipliers, Problem
from edsdp.proof.bound import PROVED, STAGES, Piece, Proof, check, devices_conflict
from edsdp.proof.cuts import near
from edsdp.proof.regions import Narrowing, Region, Tree


@dataclass(frozen=True)
class Case:
    """A proof for one configuration of the switched capacitors, with its bound in each slot.

    Some slots have `trees` as well, which are of the problem decoupled at the proof's multipliers. A case
    that `is_near` covers far bounds only as far as `near` draws them in.
    """

    configuration: int
    proof: Proof
    bounds: np.ndarray
    trees: Mapping[int, Tree] = field(default_factory=dict)
    is_near: bool = False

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
        return _total(self.bounds)

    def covered(self, problem: Problem) -> Problem:
        return near(problem, self.proof.variables) if self.is_near else problem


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

    def bound(self, study: Study) -> float:
        """Infinity if no dispatch exists, and minus infinity if nothing is known."""
        if self.device_conflict is not None:
            return np.inf
        if self.coupling is None:
            best = np.full(study.configuration_count, -np.inf)
            for case in self.cases:
                best[case.configuration] = max(best[case.configuration], case.total)
            return float(best.min())
        table = np.full((study.configuration_count, study.scenario.slot_count), -np.inf)
        for case in self.cases:
            table[case.configuration] = np.maximum(table[case.configuration], case.bounds)
        return _total(table.min(axis=0))

    @property
    def assumed(self) -> tuple[float, float]:
        """The range of unconfined voltages within which every case holds."""
        lows, highs = zip(*(case.proof.assumed for case in self.cases), strict=True)
        return max(lows), min(highs)

    def to_json(self, study: Study) -> dict[str, Any]:
        dispatch = self.dispatch and {
            "configurations": self.dispatch.configurations.tolist(),
            "variables": self.dispatch.variables.tolist(),
            "multipliers": _multipliers_json(self.dispatch.multipliers),
        }
        cases = [
            {
                "configuration": case.configuration,
                "variables": case.proof.variables.tolist(),
                "multipliers": _multipliers_json(case.proof.multipliers),
                "assumed_voltage": list(case.proof.assumed),
                "pieces": {
                    stage: [vars(piece) | {"weights": piece.weights.tolist()} for piece in pieces]
                    for stage, pieces in case.proof.pieces.items()
                },
                "trees": [
                    {"slot": t, "strength": float(tree.strength), "root": _region_json(tree.root)}
                    for t, tree in case.trees.items()
                ],
                "near": case.is_near,
            }
            for case in self.cases
        ]
        return {
            "profile": study.profile and vars(study.profile),
            "extras": len(study.extras),
            "sheds": study.sheds,
            "loosened": study.is_loosened,
            "thresholds": None if study.rest is None else study.rest.applies.astype(int).tolist(),
            "shrunk": None if study.shrunk is None else study.shrunk.tolist(),
            "dispatch": dispatch,
            "cases": cases,
            "coupling": None if self.coupling is None else self.coupling.tolist(),
            "device_conflict": None if self.device_conflict is None else self.device_conflict.tolist(),
        }

    @classmethod
    def recomputed(cls, data: Mapping[str, Any], study: Study) -> Certificate:
        """Read a saved certificate, trusting none of it: each case's bound is computed anew."""
        first = study.problem()
        coupling, conflict = (
            None if data[key] is None else _finite(data[key]) for key in ("coupling", "device_conflict")
        )
        if conflict is not None and not devices_conflict(first, conflict):
            raise ValueError("its multipliers do not show that the devices conflict")
        if study.switches_by_slot and coupling is None and data["cases"]:
            raise ValueError("it does not cover capacitors that switch from slot to slot")
        cases = []
        for entry in data["cases"]:
            configuration = range(study.configuration_count).index(entry["configuration"])
            problem = study.problem(configuration) if configuration else first
            problem = problem if coupling is None else problem.decoupled(coupling)
            low, high = _finite(entry["assumed_voltage"])
            if not 0 < low <= first.assumed_range[0] <= first.assumed_range[1] <= high:
                raise ValueError("it assumes a narrower range of voltage than the scenario allows")
            proof = Proof(
                _finite(entry["variables"]),
                _read_multipliers(entry["multipliers"], problem),
                (float(low), float(high)),
                {stage: [_read_piece(piece) for piece in entry["pieces"][stage]] for stage in STAGES},
            )
            cases.append(_read_case(entry, configuration, problem, proof))
        saved = data["dispatch"]
        dispatch = saved and Dispatch(
            np.array([range(study.configuration_count).index(k) for k in saved["configurations"]]),
            _finite(saved["variables"]),
            _read_multipliers(saved["multipliers"], first),
        )
        return cls(dispatch, cases, coupling, conflict)


def as_saved(study: Study, data: Mapping[str, Any]) -> Study:
    """The study in the form that a saved certificate is about. Its `rest` still has the idle controls."""
    if data.get("loosened"):
        if data["dispatch"] or (loosened := study.loosened()) is None:
            raise ValueError("it frees the script's controls, which only a proof of no dispatch may do")
        study = loosened
    if data.get("thresholds") is not None:
        study = replace(study, rest=Rest(study.operation.controls, np.array(data["thresholds"], dtype=bool)))
    shrunk = None if data.get("shrunk") is None else _finite(data["shrunk"])
    if shrunk is not None and not ((shrunk > 0) & (shrunk <= 1)).all():
        raise ValueError("it enlarges variables, and with them the tolerance on their constraints")
    sheds = bool(data.get("sheds"))
    if sheds and (data["dispatch"] or data["profile"] or any(case["near"] for case in data["cases"])):
        raise ValueError("it sheds load, which only a full proof that there is no dispatch may do")
    return replace(study, profile=data["profile"] and Profile(**data["profile"]), shrunk=shrunk, sheds=sheds)


def _total(bounds: np.ndarray) -> float:
    """One slot with no dispatch rules out the horizon, whatever is known of the others."""
    return np.inf if (bounds == np.inf).any() else float(bounds.sum())


def _finite(values: Any) -> np.ndarray:
    array = np.array(values, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("it holds a number that is not finite")
    return array


def _read_case(data: Mapping[str, Any], configuration: int, problem: Problem, proof: Proof) -> Case:
    is_near, trees = bool(data.get("near")), {}
    problem = near(problem, proof.variables) if is_near else problem
    bounds = Case.of(configuration, problem, proof, check(problem, proof)).bounds
    for entry in data.get("trees", ()):
        t = range(len(bounds)).index(entry["slot"])
        own = proof.decoupled(problem).in_slot(t)
        trees[t] = Tree(float(_finite(entry["strength"])), _read_region(entry["root"], own))
        bounds[t] = max(bounds[t], trees[t].bound(own, proof.assumed) * problem.unit)
    return Case(configuration, proof, bounds, trees, is_near)


def _region_json(region: Region) -> dict[str, Any]:
    arrays = {name: value.tolist() for name, value in vars(region).items() if isinstance(value, np.ndarray)}
    return arrays | {
        "multipliers": _multipliers_json(region.multipliers),
        "cutoff": float(region.cutoff) if region.multipliers.objective else None,
        "narrowings": [
            {"ends": each.ends.tolist(), "weights": each.weights.tolist()} for each in region.narrowings
        ],
        "split": region.split,
        "parts": [_region_json(part) for part in region.parts],
    }


def _read_region(data: Mapping[str, Any], problem: Problem) -> Region:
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
        _finite(data["weights"]) if "weights" in data else None,
        data["split"],
        [_read_region(part, problem) for part in data["parts"]],
    )


def _read_piece(data: Mapping[str, Any]) -> Piece:
    strength, weights = float(_finite(data["strength"])), _finite(data["weights"])
    return Piece(int(data["slot"]), strength, weights, bool(data.get("is_sparse")))


def _multipliers_json(multipliers: Multipliers) -> dict[str, Any]:
    rows = np.flatnonzero(multipliers.limits)
    return {
        "objective": int(multipliers.objective),
        "limit_rows": rows.tolist(),
        "limits": multipliers.limits[rows].tolist(),
        "devices": multipliers.devices.tolist(),
    }


def _read_multipliers(data: Mapping[str, Any], problem: Problem) -> Multipliers:
    multipliers = problem.no_multipliers((0, 1).index(data["objective"]))
    multipliers.limits[np.array(data["limit_rows"], dtype=int)] = _finite(data["limits"])
    multipliers.devices[:] = _finite(data["devices"])
    return multipliers
