"""The bound of one slot by spatial branch and bound: a region of its variables is narrowed, and then halved.

Only dispatches whose value is at most a *cutoff* matter, since the bound claims no more than that. Any
multipliers give a quadratic that lies below the value, and so below the cutoff. Several such quadratics are
constraints on the variables. The least and the greatest value of each row of the polytope under them make a
narrower region, in which the next quadratics are tighter. This is optimisation-based bound tightening.

This module checks a `RegionTree` of regions. `edsdp.run.branching` grows it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from edsdp.engine.network.powerflow import Flow
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.cuts import VoltageRanges, tightened
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.slots import Slots

SIDES = np.array([[1], [-1]])
"""Times these, both ends of a polytope's row are lower bounds."""
_UNMOVED = 1e-7
"""An end that is drawn in by less has only been computed anew. A narrowing takes ten times that or more."""
_TRACE = 1e-6
"""How far a variable's range reaches beyond a whole step, so that it has a width even with only one."""
WHOLE = 1e-3
"""The share of a step within which a variable is on it. That is more than the trace."""


@dataclass(frozen=True)
class Narrowing:
    """New `ends` for the polytope's rows, low and high, and a row of `nu` to prove each end that moved."""

    ends: np.ndarray
    nu: np.ndarray


@dataclass
class Region:
    """The proof for the polytope that the regions above it leave, with further rows along `normals`.

    There is a quadratic about the reference `variables` for each of `strengths`, from the `multipliers` with
    the nonzero ones of the limits times a row of `limit_factors`. After the `narrowings`, `nu` bound the
    first. The `parts` cover what is left: one covers all of it, and two its halves across the variable
    `split`.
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
    """The regions of one slot, from the `root` down, and the `strength` of its `RootSlot`."""

    strength: float
    root: Region

    def bound(self, problem: Problem, assumed: tuple[float, float]) -> float:
        """The bound for a `problem` of one slot, with no search."""
        point = problem.at(self.root.variables)
        slot = RootSlot(problem, point, self.root.multipliers, assumed, self.strength)
        return slot.bound(self.root, slot.polytope)


class RootSlot:
    """What all regions of a `problem` of one slot share: its `polytope`, and how far voltages can move."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        assumed: tuple[float, float],
        strength: float,
    ) -> None:
        """The `multipliers` may give an underestimator at the `point`, with cuts of a `strength` above zero.

        What its quadratic leaves below the cutoff then bounds how far the state can be from its minimiser.
        """
        self.problem, self._point, self._objective = problem, point, multipliers.objective
        self._given = VoltageRanges(*problem.port_range(assumed))
        slots = Slots(problem, point, multipliers, self._given)
        self.polytope = slots.polytope(0)[0].moved(point.variables)
        first = dict(slots.quadratics(np.arange(int(strength > 0)), np.full(1, strength)))
        self._spread = (first[0], *slots.underestimator.spread(strength)) if first else None

    def within(self, polytope: Polytope) -> Problem:
        """The problem with the variables' bounds of this polytope."""
        count = len(self.problem.low)
        return replace(self.problem, low=polytope.low[:count], high=polytope.high[:count])

    def on_steps(self, polytope: Polytope) -> Polytope:
        """The polytope, with each variable that has a step drawn in to whole steps, but for a trace."""
        whole = np.flatnonzero(self.problem.step)
        step, ends = self.problem.step[whole], np.stack([polytope.low, polytope.high])
        ends[:, whole] = SIDES * (np.ceil((SIDES * ends[:, whole] - _TRACE) / step) * step - _TRACE)
        return replace(polytope, low=ends[0], high=ends[1])

    def ranges(self, polytope: Polytope, point: Point, cutoff: float) -> VoltageRanges:
        """The ranges of voltage about `point` of the dispatches in `polytope` that are below the cutoff."""
        problem, ranges = self.within(polytope), self._given
        if self._spread:
            (quadratic, response, spread), own = (
                self._spread,
                polytope.moved(-self._point.variables),
            )
            nu = own.initial_multipliers(quadratic, np.zeros(len(own.low) - len(problem.low)))
            room = max(0, (cutoff if self._objective else 0) - own.bound(quadratic, nu))
            # From the point to the minimiser at the box's middle, on to a dispatch, and across the box.
            middle = response @ np.append(
                (problem.low + problem.high) / 2 - self._point.variables, 1
            )
            reach = abs(self._point.flow.voltage + middle - point.flow.voltage) + spread * np.sqrt(
                room
            )
            ranges = ranges.within(
                point, reach + abs(response[:, :-1]) @ (problem.high - problem.low) / 2
            )
        return tightened(problem, point, ranges)

    def bound(self, region: Region, polytope: Polytope) -> float:
        """The bound that a saved `region` gives within `polytope`, with no search."""
        work = RegionBound(self, polytope, self.problem.at(region.variables), region)
        work.quadratics = list(work.candidates(region.limit_factors, region.strengths).values())
        for narrowing in region.narrowings:
            work.narrow(narrowing)
        bound = work.bound()
        if region.parts:
            parts = zip(region.parts, self.halves(work.polytope, region), strict=True)
            bound = max(bound, min(self.bound(part, half) for part, half in parts))
        return min(bound, region.cutoff)

    def halves(self, polytope: Polytope, region: Region) -> list[Polytope]:
        """The polytope on each side of the region's split, or whole. No step lies in both halves.

        A variable is split in the middle or, if the reference has it between two of its steps, there.
        """
        if (k := region.split) is None:
            return [polytope]
        step, middle = self.problem.step[k], (polytope.low[k] + polytope.high[k]) / 2
        if step:
            here = region.variables[k].clip(polytope.low[k], polytope.high[k])
            is_between = off_step(here, step) > 0
            middle = (np.floor((here if is_between else middle) / step + WHOLE) + 0.5) * step
        low, high = (
            np.where(np.arange(len(end)) == k, middle, end) for end in (polytope.low, polytope.high)
        )
        return [
            self.on_steps(half)
            for half in (replace(polytope, high=high), replace(polytope, low=low))
        ]


def off_step(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How many steps each value is from the nearest. It is 0 within `WHOLE`, or where there is no step."""
    steps = values / np.where(step > 0, step, np.inf)
    return np.where(abs(steps - steps.round()) > WHOLE, abs(steps - steps.round()), 0)


class RegionBound:
    """A `region` at work: its `polytope` on the variables, and `quadratics` that are at most zero there.

    The quadratics are in the change d from the reference `point`, and have had the cutoff taken off if they
    include the objective. Each nu has entries for the polytope's rows, and then for the quadratics.
    """

    def __init__(self, slot: RootSlot, polytope: Polytope, point: Point, region: Region) -> None:
        """It has no quadratics yet: the caller chooses them among the `candidates`."""
        self.region, self.point, self.polytope = (
            region,
            point,
            polytope.with_normals(region.normals),
        )
        self._on_steps = slot.on_steps
        self._problem, self._ranges = (
            slot.within(polytope),
            slot.ranges(polytope, point, region.cutoff),
        )
        self.quadratics: list[Quadratic] = []

    def candidates(self, limit_factors: np.ndarray, strengths: np.ndarray) -> dict[int, Quadratic]:
        """The quadratic for each row of `limit_factors` with its strength, if it has one, by its number."""
        count, own, flow = len(strengths), self.region.multipliers, self.point.flow
        if not count:
            return {}
        rows = np.flatnonzero(own.limits)
        problem, device_rows = self._problem.repeated(count, rows)
        flow = Flow(problem.circuit, flow.supplied.repeat(count, 0), flow.state.repeat(count, 0))
        on_limits, on_devices = (
            (own.limits[rows] * limit_factors).ravel(),
            own.devices[device_rows],
        )
        multipliers = Multipliers(own.objective, on_limits, on_devices)
        shape = flow.supplied.shape
        ranges = VoltageRanges(
            *(np.broadcast_to(part, shape) for part in vars(self._ranges).values())
        )
        slots = Slots(
            problem, Point(np.tile(self.point.variables, count), flow), multipliers, ranges
        )
        cutoff = self.region.cutoff if own.objective else 0
        found = slots.quadratics(np.arange(count), strengths)
        return {k: replace(each, constant=each.constant - cutoff) for k, each in found}

    @property
    def relative(self) -> Polytope:
        """The polytope on d."""
        return self.polytope.moved(-self.point.variables)

    def ends(self, chosen: np.ndarray) -> Iterator[Quadratic]:
        """For each `chosen` end of a row, the linear function whose lower bound would move it."""
        for side, k in np.argwhere(chosen):
            normal = SIDES[side] * self.polytope.normals[k]
            yield Quadratic(normal @ self.point.variables, normal, np.zeros((len(normal),) * 2))

    def least(self, objective: Quadratic, nu: np.ndarray) -> float:
        """The bound that `nu` give on `objective`."""
        on_rows, on_others = np.split(nu, [len(self.polytope.low)])
        parts = zip(on_others.clip(min=0), self.quadratics, strict=True)
        return self.relative.bound(
            sum((weight * other for weight, other in parts), objective), on_rows
        )

    def narrow(self, narrowing: Narrowing) -> None:
        """Take the narrower polytope, once its nu are seen to prove it."""
        moved = (
            narrowing.ends * SIDES
            > np.stack([self.polytope.low, self.polytope.high]) * SIDES + _UNMOVED
        )
        proved = [self.least(*pair) for pair in zip(self.ends(moved), narrowing.nu, strict=True)]
        if (np.array(proved) < (narrowing.ends * SIDES)[moved]).any():
            raise ValueError("it narrows a range by more than it proves")
        low, high = np.where(moved, narrowing.ends, [self.polytope.low, self.polytope.high])
        self.polytope = self._on_steps(replace(self.polytope, low=low, high=high))

    def bound(self) -> float:
        """The bound on the objective in the polytope. It is infinite if no dispatch is left there.

        Without an objective, the quadratic bounds the weighted violation, and above zero that leaves none.
        """
        region = self.region
        if self.polytope.is_empty:
            return np.inf
        least = -np.inf if region.nu is None else self.least(self.quadratics[0], region.nu)
        if region.multipliers.objective:
            return least + region.cutoff
        return np.inf if least > 0 else -np.inf
