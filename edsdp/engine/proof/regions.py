"""The bound of one slot by spatial branch and bound: a region is narrowed, and then halved.

Only dispatches whose value is at most a *cutoff* matter, since the bound claims no more than that.
Any multipliers give a quadratic that lies below the value, and so below the cutoff. Several such
quadratics are constraints on the variables. The least and the greatest value of each row of the
polytope under them make a narrower region, in which the next quadratics are tighter. This is
optimisation-based bound tightening.

This module checks a `RegionTree` of regions. `edsdp.engine.search.branching` grows it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from edsdp.engine.network.powerflow import Flow
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.cuts import VoltageRanges, tightened
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.slots import Slots

SIDES = np.array([[1], [-1]])
"""Times these, the low and the high ends of a polytope's rows are both lower bounds."""
_UNMOVED = 1e-7
"""An end drawn in by less has only been computed anew. A narrowing takes ten times that or more."""
_OVERHANG = 1e-6
"""How far a variable's range reaches beyond a whole step, so that it has a width with only one."""
_ON_STEP = 1e-3
"""The share of a step within which a variable is on it. That is more than the overhang."""


@dataclass(frozen=True)
class Narrowing:
    """New `ends` for some of a polytope's rows, and a row of `nu` to prove each that `moved`.

    `ends` and `moved` have the shape (2, rows), with the low ends first.
    """

    ends: np.ndarray
    nu: np.ndarray
    moved: np.ndarray | None
    """None in a certificate of format 1 or 2, where an end has moved if it lies further in."""


@dataclass
class Region:
    """The proof for the polytope that the regions above leave, with further rows along `normals`.

    There is a quadratic about the reference `variables` for each of `strengths`. It comes from the
    `multipliers`, with the nonzero ones of the limits times a row of `limit_factors`. After the
    `narrowings`, `nu` bound the first quadratic. The `parts` cover what is left: one covers all of
    it, and two its halves across the variable `split`.
    """

    variables: np.ndarray
    multipliers: Multipliers
    cutoff: float
    normals: np.ndarray
    limit_factors: np.ndarray
    strengths: np.ndarray
    narrowings: list[Narrowing] = field(default_factory=list)
    nu: np.ndarray | None = None
    split: int | None = None
    parts: list[Region] = field(default_factory=list)


@dataclass(frozen=True)
class RegionTree:
    """The regions of one slot from the `root` down. The other fields are as in its `RootSlot`."""

    strength: float
    root: Region
    overhang: np.ndarray | float = _OVERHANG

    def bound(self, problem: Problem, assumed: tuple[float, float]) -> float:
        """The bound for a `problem` of one slot, with no search."""
        root = self.root
        point = problem.at(root.variables)
        slot = RootSlot(problem, point, root.multipliers, assumed, self.strength, self.overhang)
        return slot.bound(root, slot.polytope)


@dataclass(frozen=True)
class _Spread:
    """How far the port voltages u can be from those that minimise the Lagrangian L.

    With d the change of the variables,
    ``|du - response @ (d, 1)| <= radius * sqrt(L - quadratic(d))`` at each port.
    """

    quadratic: Quadratic
    response: np.ndarray
    radius: np.ndarray


class RootSlot:
    """What all regions of a `problem` of one slot share: its `polytope`, and its voltage ranges."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        assumed: tuple[float, float],
        strength: float,
        overhang: np.ndarray | float = _OVERHANG,
    ) -> None:
        """With a `strength` above zero, the `multipliers` may give a quadratic at the `point`.

        What that leaves below the cutoff then bounds how far the state can be from its minimiser.
        `overhang` is how far the range of each variable reaches beyond a whole step.
        """
        self.problem = problem
        self._point = point
        self._has_objective = bool(multipliers.objective)
        self._stepped = np.flatnonzero(problem.step)
        self._overhang = np.broadcast_to(overhang, problem.step.shape)[self._stepped]
        self._given_ranges = VoltageRanges(*problem.port_range(assumed))
        slots = Slots(problem, point, multipliers, self._given_ranges)
        about_point, _ = slots.polytope(0)
        self.polytope = about_point.moved(point.variables)
        self._spread = _spread_of(slots, strength)

    def within(self, polytope: Polytope) -> Problem:
        """The problem with the variables' bounds of this polytope."""
        count = len(self.problem.low)
        return replace(self.problem, low=polytope.low[:count], high=polytope.high[:count])

    def on_steps(self, polytope: Polytope) -> Polytope:
        """The polytope, with each stepped variable drawn in to whole steps and the overhang."""
        step = self.problem.step[self._stepped]
        ends = np.stack([polytope.low, polytope.high])
        lower_bounds = SIDES * ends[:, self._stepped]
        on_step = np.ceil((lower_bounds - self._overhang) / step) * step
        ends[:, self._stepped] = SIDES * (on_step - self._overhang)
        return replace(polytope, low=ends[0], high=ends[1])

    def ranges(self, polytope: Polytope, point: Point, cutoff: float) -> VoltageRanges:
        """The voltage ranges about `point` of the dispatches in `polytope` below the cutoff."""
        ranges = self._given_ranges
        if self._spread:
            ranges = ranges.within(point, self._reach(self._spread, polytope, point, cutoff))
        return tightened(self.within(polytope), point, ranges)

    def _reach(
        self, spread: _Spread, polytope: Polytope, point: Point, cutoff: float
    ) -> np.ndarray:
        """How far each port's voltage can be from that at `point`, by the triangle inequality.

        The way leads from the point to the minimiser of the Lagrangian in the middle of the
        variables' box, on to a dispatch there, and then across the box.
        """
        root = self._point
        count = len(self.problem.low)
        low = polytope.low[:count]
        high = polytope.high[:count]
        about_root = polytope.moved(-root.variables)
        no_kkt = np.zeros(len(polytope.low) - count)
        nu = about_root.initial_multipliers(spread.quadratic, no_kkt)
        most_lagrangian = cutoff if self._has_objective else 0
        room = max(0, most_lagrangian - about_root.bound(spread.quadratic, nu))

        change_at_middle = spread.response @ np.append((low + high) / 2 - root.variables, 1)
        to_minimiser = abs(root.flow.voltage + change_at_middle - point.flow.voltage)
        to_dispatch = spread.radius * np.sqrt(room)
        across_box = abs(spread.response[:, :-1]) @ (high - low) / 2
        return to_minimiser + to_dispatch + across_box

    def bound(self, region: Region, polytope: Polytope) -> float:
        """The bound that a saved `region` gives within `polytope`, with no search."""
        work = RegionBound(self, polytope, self.problem.at(region.variables), region)
        work.quadratics = list(work.candidates(region.limit_factors, region.strengths).values())
        for narrowing in region.narrowings:
            work.narrow(narrowing)
        bound = work.bound()
        if region.parts:
            parts = zip(region.parts, self.halves(work.polytope, region), strict=True)
            of_parts = min(self.bound(part, half) for part, half in parts)
            bound = max(bound, of_parts)
        return min(bound, region.cutoff)

    def halves(self, polytope: Polytope, region: Region) -> list[Polytope]:
        """The polytope on each side of the region's split, or undivided. No step lies in both.

        A variable is split in the middle or, if the reference has it between two steps, there.
        """
        variable = region.split
        if variable is None:
            return [polytope]
        low = polytope.low[variable]
        high = polytope.high[variable]
        step = self.problem.step[variable]
        border = (low + high) / 2
        if step:
            reference = region.variables[variable].clip(low, high)
            if off_step(reference, step) > 0:
                border = reference
            border = (np.floor(border / step + _ON_STEP) + 0.5) * step
        is_split = np.arange(len(polytope.low)) == variable
        lower_half = replace(polytope, high=np.where(is_split, border, polytope.high))
        upper_half = replace(polytope, low=np.where(is_split, border, polytope.low))
        return [self.on_steps(lower_half), self.on_steps(upper_half)]


def _spread_of(slots: Slots, strength: float) -> _Spread | None:
    """The spread in a problem of one slot, if cuts of this strength give it a quadratic."""
    if not strength > 0:
        return None
    quadratics = dict(slots.quadratics(np.arange(1), np.full(1, strength)))
    if not quadratics:
        return None
    return _Spread(quadratics[0], *slots.underestimator.spread(strength))


def off_step(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How far each value is from a whole number of steps, in steps: 0 if it is on one, or free."""
    steps = values / np.where(step > 0, step, np.inf)
    distance = abs(steps - steps.round())
    return np.where(distance > _ON_STEP, distance, 0)


class RegionBound:
    """A `region` at work: its `polytope` on the variables, and `quadratics` at most zero there.

    The quadratics are in the change d from the reference `point`, and have had the cutoff taken off
    if they include the objective. Each nu has entries for the polytope's rows, and then for the
    quadratics.
    """

    def __init__(self, slot: RootSlot, polytope: Polytope, point: Point, region: Region) -> None:
        """It has no quadratics yet: the caller chooses them among the `candidates`."""
        self.region = region
        self.point = point
        self.polytope = polytope.with_normals(region.normals)
        self.quadratics: list[Quadratic] = []
        self._slot = slot
        self._problem = slot.within(polytope)
        self._ranges = slot.ranges(polytope, point, region.cutoff)

    def candidates(self, limit_factors: np.ndarray, strengths: np.ndarray) -> dict[int, Quadratic]:
        """The quadratic of each row of `limit_factors` that has one at its strength, by number.

        They are all computed at once, each in a copy of the slot.
        """
        count = len(strengths)
        if not count:
            return {}
        given = self.region.multipliers
        binding = np.flatnonzero(given.limits)
        copies, device_rows = self._problem.repeated(count, binding)
        on_limits = (given.limits[binding] * limit_factors).ravel()
        multipliers = Multipliers(given.objective, on_limits, given.devices[device_rows])

        supplied = self.point.flow.supplied.repeat(count, axis=0)
        flow = Flow(copies.circuit, supplied, self.point.flow.state.repeat(count, axis=0))
        point = Point(np.tile(self.point.variables, count), flow)
        ranges = VoltageRanges(
            np.broadcast_to(self._ranges.low, supplied.shape),
            np.broadcast_to(self._ranges.high, supplied.shape),
            np.broadcast_to(self._ranges.reach, supplied.shape),
        )
        slots = Slots(copies, point, multipliers, ranges)
        cutoff = self.region.cutoff if given.objective else 0
        return {
            number: replace(quadratic, constant=quadratic.constant - cutoff)
            for number, quadratic in slots.quadratics(np.arange(count), strengths)
        }

    @property
    def relative(self) -> Polytope:
        """The polytope on d."""
        return self.polytope.moved(-self.point.variables)

    def ends(self, chosen: np.ndarray) -> Iterator[Quadratic]:
        """For each `chosen` end of a row, the linear function whose lower bound would move it."""
        count = len(self.point.variables)
        for side, row in np.argwhere(chosen):
            normal = SIDES[side] * self.polytope.normals[row]
            yield Quadratic(normal @ self.point.variables, normal, np.zeros((count, count)))

    def least(self, objective: Quadratic, nu: np.ndarray) -> float:
        """The bound that `nu` give on `objective`."""
        on_rows, on_quadratics = np.split(nu, [len(self.polytope.low)])
        lagrangian = objective
        for weight, quadratic in zip(on_quadratics.clip(min=0), self.quadratics, strict=True):
            lagrangian = lagrangian + weight * quadratic
        return self.relative.bound(lagrangian, on_rows)

    def narrow(self, narrowing: Narrowing) -> None:
        """Take the narrower polytope, once its nu are seen to prove it."""
        old_ends = np.stack([self.polytope.low, self.polytope.high])
        claimed = narrowing.ends * SIDES
        moved = narrowing.moved
        if moved is None:
            moved = claimed > old_ends * SIDES + _UNMOVED
        proofs = zip(self.ends(moved), narrowing.nu, strict=True)
        proved = np.array([self.least(objective, nu) for objective, nu in proofs])
        if (proved < claimed[moved]).any():
            raise ValueError("it narrows a range by more than it proves")
        low, high = np.where(moved, narrowing.ends, old_ends)
        self.polytope = self._slot.on_steps(replace(self.polytope, low=low, high=high))

    def bound(self) -> float:
        """The bound on the objective in the polytope. It is infinite if no dispatch is left there.

        Without an objective, the quadratic bounds the weighted violation, and a bound above zero
        leaves no dispatch.
        """
        region = self.region
        if self.polytope.is_empty:
            return np.inf
        least = -np.inf if region.nu is None else self.least(self.quadratics[0], region.nu)
        if region.multipliers.objective:
            return least + region.cutoff
        return np.inf if least > 0 else -np.inf
