"""The bound of one slot by branch and bound: a region of its variables is narrowed, and then split in two.

Only dispatches whose value is at most a *cutoff* matter, since the bound claims no more than that. Any
multipliers give a quadratic that lies below the value, and so below the cutoff. Several such quadratics are
constraints on the variables. The least and the greatest value across each slab under them make a narrower
region, in which the next quadratics are tighter. This is optimisation-based bound tightening.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from edsdp.network.powerflow import Flow
from edsdp.network.sparse import block_diagonal
from edsdp.problem.problem import Multipliers, Objective, Point, Problem
from edsdp.proof.cuts import Ranges, tightened
from edsdp.proof.envelope import Quadratic
from edsdp.proof.slabs import Slabs
from edsdp.proof.slots import Slots

SIDES = np.array([[1], [-1]])
"""Times these, both ends of a slab are lower bounds."""
_UNMOVED = 1e-7
"""An end that is drawn in by less has only been computed anew. A narrowing takes ten times that or more."""
_TRACE = 1e-6
"""How far a slab reaches beyond a whole step, so that it has a width even if it holds only one."""
WHOLE = 1e-3
"""The share of a step within which a variable is on it. That is more than the trace."""


@dataclass(frozen=True)
class Narrowing:
    """New `ends` for the slabs, low and high, and the `weights` that prove each end that moved."""

    ends: np.ndarray
    weights: np.ndarray


@dataclass
class Region:
    """The proof for the slabs that the regions above it leave, and for any new ones along `normals`.

    There is a quadratic about the reference `variables` for each of `strengths`, from the `multipliers` with
    those of the limits times a row of `tilts`. After the `narrowings`, `weights` bound the first quadratic.
    The `parts` cover what is left: one covers all of it, and two its halves across the variable `split`.
    """

    variables: np.ndarray
    multipliers: Multipliers
    cutoff: float
    normals: np.ndarray
    tilts: np.ndarray
    strengths: np.ndarray
    narrowings: list[Narrowing] = field(default_factory=list)
    weights: np.ndarray | None = None
    split: int | None = None
    parts: list[Region] = field(default_factory=list)


@dataclass(frozen=True)
class Tree:
    """The regions of one slot, from the `root` down, and the `strength` of its `Slot`."""

    strength: float
    root: Region

    def bound(self, problem: Problem, assumed: tuple[float, float]) -> float:
        """The bound for a `problem` of one slot, with no search."""
        slot = Slot(problem, problem.at(self.root.variables), self.root.multipliers, assumed, self.strength)
        return slot.bound(self.root, slot.slabs)


class Slot:
    """What all regions of a `problem` of one slot share: its `slabs`, and how far its voltages can move.

    The `multipliers` of the first region may give an envelope at the `point`, with cuts of a `strength` above
    zero. What its quadratic leaves below the cutoff then bounds how far the state can be from its minimiser.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        assumed: tuple[float, float],
        strength: float,
    ) -> None:
        self.problem, self._point, self._objective = problem, point, multipliers.objective
        self._given = Ranges(*problem.port_range(assumed))
        slots = Slots(problem, point, multipliers, self._given)
        self.slabs = slots.slabs(0)[0].moved(point.variables)
        first = dict(slots.quadratics(np.arange(int(strength > 0)), np.full(1, strength)))
        self._spread = (first[0], *slots.envelope.spread(strength)) if first else None

    def within(self, slabs: Slabs) -> Problem:
        count = len(self.problem.low)
        return replace(self.problem, low=slabs.low[:count], high=slabs.high[:count])

    def on_steps(self, slabs: Slabs) -> Slabs:
        """The slabs, with each variable that has a step drawn in to whole numbers of it, but for a trace."""
        whole = np.flatnonzero(self.problem.step)
        step, ends = self.problem.step[whole], np.stack([slabs.low, slabs.high])
        ends[:, whole] = SIDES * (np.ceil((SIDES * ends[:, whole] - _TRACE) / step) * step - _TRACE)
        return replace(slabs, low=ends[0], high=ends[1])

    def ranges(self, slabs: Slabs, point: Point, cutoff: float) -> Ranges:
        """The ranges of voltage about `point` of the dispatches within `slabs` that are below the cutoff."""
        problem, ranges = self.within(slabs), self._given
        if self._spread:
            (quadratic, response, spread), own = self._spread, slabs.moved(-self._point.variables)
            least = own.bound(
                quadratic, own.quick_weights(quadratic, np.zeros(len(own.low) - len(problem.low)))
            )
            room = max(0, (cutoff if self._objective else 0) - least)
            middle = response @ np.append((problem.low + problem.high) / 2 - self._point.variables, 1)
            reach = abs(self._point.flow.voltage + middle - point.flow.voltage) + spread * np.sqrt(room)
            ranges = ranges.within(point, reach + abs(response[:, :-1]) @ (problem.high - problem.low) / 2)
        return tightened(problem, point, ranges)

    def bound(self, region: Region, slabs: Slabs) -> float:
        """The bound that a saved `region` gives within `slabs`, with no search."""
        box = Box(self, slabs, self.problem.at(region.variables), region)
        box.quadratics = list(box.candidates(region.tilts, region.strengths).values())
        for narrowing in region.narrowings:
            box.narrow(narrowing)
        bound = box.bound()
        if region.parts:
            parts = zip(region.parts, self.halves(box.slabs, region), strict=True)
            bound = max(bound, min(self.bound(part, half) for part, half in parts))
        return min(bound, region.cutoff)

    def halves(self, slabs: Slabs, region: Region) -> list[Slabs]:
        """The slabs on each side of the region's split, or whole. No step lies in both halves.

        A variable is split in the middle or, if the reference has it between two of its steps, there.
        """
        if (k := region.split) is None:
            return [slabs]
        step, middle = self.problem.step[k], (slabs.low[k] + slabs.high[k]) / 2
        if step:
            here = region.variables[k].clip(slabs.low[k], slabs.high[k])
            is_between = off_step(here, step) > 0
            middle = (np.floor((here if is_between else middle) / step + WHOLE) + 0.5) * step
        low, high = (np.where(np.arange(len(end)) == k, middle, end) for end in (slabs.low, slabs.high))
        return [self.on_steps(half) for half in (replace(slabs, high=high), replace(slabs, low=low))]


def off_step(values: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How many steps each value is from the nearest. It is 0 within `WHOLE`, or where there is no step."""
    steps = values / np.where(step > 0, step, np.inf)
    return np.where(abs(steps - steps.round()) > WHOLE, abs(steps - steps.round()), 0)


class Box:
    """A `region` at work: its `slabs` on the variables, and `quadratics` that are at most zero within them.

    The quadratics are in the change d from the reference `point`, and have had the cutoff taken off if they
    include the objective. Weights are on the slabs, and then on the quadratics.
    """

    def __init__(self, slot: Slot, slabs: Slabs, point: Point, region: Region) -> None:
        self.region, self.point, self.slabs = region, point, slabs.with_normals(region.normals)
        self._on_steps = slot.on_steps
        self._problem, self._ranges = slot.within(slabs), slot.ranges(slabs, point, region.cutoff)
        self.quadratics: list[Quadratic] = []

    def candidates(self, tilts: np.ndarray, strengths: np.ndarray) -> dict[int, Quadratic]:
        """The quadratic for each row of `tilts` with its strength, where there is one, by its number."""
        count, own, flow = len(strengths), self.region.multipliers, self.point.flow
        if not count:
            return {}
        rows = np.flatnonzero(own.limits)
        problem, order = _repeated(self._problem, rows, count)
        flow = Flow(problem.circuit, flow.supplied.repeat(count, 0), flow.state.repeat(count, 0))
        multipliers = Multipliers(
            own.objective, (own.limits[rows] * tilts).ravel(), np.tile(own.devices, count)[order]
        )
        ranges = Ranges(*(np.broadcast_to(part, flow.supplied.shape) for part in vars(self._ranges).values()))
        slots = Slots(problem, Point(np.tile(self.point.variables, count), flow), multipliers, ranges)
        cutoff = self.region.cutoff if own.objective else 0
        return {
            k: replace(each, constant=each.constant - cutoff)
            for k, each in slots.quadratics(np.arange(count), strengths)
        }

    @property
    def relative(self) -> Slabs:
        """The slabs on d."""
        return self.slabs.moved(-self.point.variables)

    def ends(self, chosen: np.ndarray) -> Iterator[Quadratic]:
        """For each `chosen` end of a slab, the function to bound from below."""
        for side, k in np.argwhere(chosen):
            normal = SIDES[side] * self.slabs.normals[k]
            yield Quadratic(normal @ self.point.variables, normal, np.zeros((len(normal),) * 2))

    def least(self, objective: Quadratic, weights: np.ndarray) -> float:
        """The bound that `weights` give on `objective`."""
        on_slabs, on_others = np.split(weights, [len(self.slabs.low)])
        parts = zip(on_others.clip(min=0), self.quadratics, strict=True)
        return self.relative.bound(sum((weight * other for weight, other in parts), objective), on_slabs)

    def narrow(self, narrowing: Narrowing) -> None:
        """Take the narrower slabs, once their weights are seen to prove them."""
        moved = narrowing.ends * SIDES > np.stack([self.slabs.low, self.slabs.high]) * SIDES + _UNMOVED
        proved = [self.least(*pair) for pair in zip(self.ends(moved), narrowing.weights, strict=True)]
        if (np.array(proved) < (narrowing.ends * SIDES)[moved]).any():
            raise ValueError("it narrows a range by more than it proves")
        low, high = np.where(moved, narrowing.ends, [self.slabs.low, self.slabs.high])
        self.slabs = self._on_steps(replace(self.slabs, low=low, high=high))

    def bound(self) -> float:
        """The bound on the objective within the slabs, which is infinite if nothing is left of them."""
        region = self.region
        if self.slabs.is_empty:
            return np.inf
        least = -np.inf if region.weights is None else self.least(self.quadratics[0], region.weights)
        return least + region.cutoff if region.multipliers.objective else np.inf if least > 0 else -np.inf


def _repeated(problem: Problem, rows: np.ndarray, count: int) -> tuple[Problem, np.ndarray]:
    """A problem of one slot in each of `count` slots, with only some limit `rows`, to be bounded at once.

    Its device rows are those of each slot in turn, in the order that is returned.
    """
    own, supply = problem.devices, problem.supply
    cone = np.searchsorted([own.zeros, own.zeros + own.signs], np.arange(len(own.rows)), "right")
    order = np.argsort(np.tile(cone, count), kind="stable")
    return replace(
        problem,
        circuit=problem.circuit.in_slots([0] * count),
        low=np.tile(problem.low, count),
        high=np.tile(problem.high, count),
        slot_of=np.arange(count).repeat(len(problem.low)),
        supply=sparse.hstack(
            [block_diagonal([supply[:, :-1]] * count), sparse.vstack([supply[:, -1:]] * count)], "csr"
        ),
        objective=Objective(
            problem.objective.plain.repeated(count), problem.objective.squares.repeated(count)
        ),
        limits=problem.limits.take(rows).repeated(count),
        devices=replace(
            own,
            rows=own.rows.repeated(count).take(order),
            zeros=own.zeros * count,
            signs=own.signs * count,
            coupling=np.zeros(len(order), bool),
        ),
    ), order
