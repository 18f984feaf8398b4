"""The parts of a certificate: the dispatch, and the bound for one configuration of capacitors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.proof.regions import RegionTree
from edsdp.engine.proof.stages import PROVED, Proof, check


@dataclass(frozen=True)
class Dispatch:
    """A reported dispatch: each slot's configuration, the variables, and its multipliers."""

    configurations: np.ndarray
    variables: np.ndarray
    multipliers: Multipliers


@dataclass(frozen=True)
class Case:
    """One case of the proof: a configuration of the switched capacitors, and its bound by slot."""

    configuration: int
    proof: Proof
    bounds: np.ndarray
    """In the currency of the prices, or in the units of (P4)."""
    trees: Mapping[int, RegionTree] = field(default_factory=dict)
    """By slot. They are of the problem decoupled at the proof's multipliers."""
    is_partial: bool = False
    """Whether it covers far bounds only as far as `within_short_circuit` draws them in."""

    @classmethod
    def of(cls, configuration: int, problem: Problem, proof: Proof, bounds: np.ndarray) -> Case:
        """From `bounds` on the Lagrangian. A proof of conflict bounds the objective by infinity."""
        if proof.multipliers.objective:
            return cls(configuration, proof, bounds * problem.unit)
        if proof.multipliers.devices[problem.devices.coupling].any():
            is_refuted = np.full(len(bounds), bounds.sum() > PROVED)
        else:  # No multiplier ties the slots together, so each stands alone.
            is_refuted = bounds > PROVED
        return cls(configuration, proof, np.where(is_refuted, np.inf, -np.inf))

    @classmethod
    def checked(
        cls,
        configuration: int,
        problem: Problem,
        proof: Proof,
        trees: Mapping[int, RegionTree],
        is_partial: bool,
    ) -> Case:
        """The case with the bounds that its proof and its trees give, computed with no search."""
        least_low, most_high = proof.assumed
        low, high = problem.assumed_range
        if not 0 < least_low <= low <= high <= most_high:
            raise ValueError("it assumes a narrower range of voltage than the scenario allows")
        if is_partial:
            problem = within_short_circuit(problem, proof.variables)
        bounds = cls.of(configuration, problem, proof, check(problem, proof)).bounds
        if trees:
            decoupled = proof.decoupled(problem)
            for slot, tree in trees.items():
                of_tree = tree.bound(decoupled.in_slot(slot), proof.assumed) * problem.unit
                bounds[slot] = max(bounds[slot], of_tree)
        return cls(configuration, proof, bounds, trees, is_partial)

    @property
    def total(self) -> float:
        """The bound over the horizon."""
        return over_horizon(self.bounds)

    def covered(self, problem: Problem) -> Problem:
        """The part of `problem` that this case is about."""
        return within_short_circuit(problem, self.proof.variables) if self.is_partial else problem


def over_horizon(bounds: np.ndarray) -> float:
    """The sum of the slots' bounds. One slot with no dispatch decides, whatever the others have."""
    return np.inf if (bounds == np.inf).any() else float(bounds.sum())
