"""The search for the proof of one region: its quadratics, and the weights that narrow it and bound it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.cuts import NEAR, Ranges, tightened
from edsdp.proof.envelope import Quadratic
from edsdp.proof.regions import SIDES, Box, Narrowing, Region, Slot, off_step
from edsdp.proof.shor import best_weights
from edsdp.proof.slabs import Slabs
from edsdp.proof.slots import Slots

_STRENGTHS = np.array([0.1, 0.4, 1.2, 4, 15])
"""The strengths of cut that a region tries."""
_LARGE = 500
"""With more states than this, or with taps, a region's later quadratics start from the first's strength."""
_MOST_LIMITS = 8
"""So many binding limits get a slab along their gradient, and quadratics at 0 and 2 times their weight."""
_PARALLEL = 0.999
"""The cosine beyond which a gradient gets no slab, since an earlier one serves."""
_PASSES, _MOST_ENDS = 6, 30
"""The most narrowings of one region, and the most ends that one tries: each end costs a small SDP."""
_ROOM = 1e-5
"""What a narrowed end gives back, beside that share of its slab, so that it holds on another machine too."""
_GOOD_PASS, _GOOD_REGION = 1, 3
"""The fall in the logarithm of the volume that is worth another pass, and another region with no split."""


@dataclass(frozen=True)
class Leaf:
    """A `region` with no parts yet, the `slabs` that are left of it, and where to `split` them, if at all."""

    region: Region
    slabs: Slabs
    point: Point
    bound: float
    split: int | None


def spread_strength(
    problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
) -> float:
    """The least strength that gives a `Slot` an envelope, or 0 if the impedances alone confine it."""
    ranges = Ranges(*problem.port_range(assumed))
    if (tightened(problem, point, ranges).reach < NEAR * abs(point.flow.voltage)).all():
        return 0
    slots = Slots(problem, point, multipliers, ranges)
    return next((each for each in _STRENGTHS if any(slots.quadratics(np.arange(1), np.full(1, each)))), 0)


def narrowed(
    slot: Slot,
    slabs: Slabs,
    point: Point,
    multipliers: Multipliers,
    gradients: np.ndarray,
    cutoff: float,
    known: float,
    tolerance: float,
) -> Leaf:
    """Narrow `slabs` for as long as that pays, or until their bound reaches the cutoff to within `tolerance`.

    `gradients` are those of the limits that have a multiplier, by the variables. `known` is a bound already.
    """
    count = len(point.variables)
    normals, tilts = _by_limits(gradients, multipliers.limits[multipliers.limits != 0], slabs.normals[count:])
    region = Region(point.variables, multipliers, cutoff, normals, tilts, np.zeros(len(tilts)))
    box = Box(slot, slabs, point, region)
    _choose_quadratics(box, slot.problem.circuit.size > _LARGE or bool(slot.problem.step.any()))
    # A variable matters by its curvature, or failing that by its power.
    pull = abs(slot.problem.supply).sum(axis=0)[:-1] * (1e-9 if box.quadratics else 1)
    pull += np.sqrt(abs(box.quadratics[0].curvature).max(axis=0)) if box.quadratics else 0
    on_slabs, least = (
        np.sqrt(box.slabs.normals**2 @ pull**2),
        1e-2 * (pull * slabs.width[:count]).max(initial=0) + 1e-100,
    )

    def volume() -> float:
        return np.log((box.slabs.width * on_slabs).clip(min=least)).sum()

    volumes, hope = [np.inf, volume()], np.ones((2, len(on_slabs)))
    while box.quadratics and not box.slabs.is_empty:
        first, *others = box.quadratics
        within = max(tolerance, (cutoff - known) / 1e3) if np.isfinite(cutoff - known) else tolerance
        (weights,) = best_weights([first], box.relative, others, np.full(1, tolerance), np.full(1, within))
        region.weights = np.insert(weights, len(on_slabs), 0)
        if (
            box.bound() >= cutoff
            or len(region.narrowings) == _PASSES
            or volumes[-1] > volumes[-2] - _GOOD_PASS
        ):
            break
        region.narrowings.append(_narrowing(box, hope))
        box.narrow(region.narrowings[-1])
        volumes.append(volume())
    forces = multipliers.limits[multipliers.limits != 0] @ abs(gradients)
    is_narrowing = volumes[-1] < volumes[1] - _GOOD_REGION
    split = None if is_narrowing else _to_split(box, slot.problem.step, pull, forces)
    return Leaf(region, box.slabs, point, max(known, min(cutoff, box.bound())), split)


def _to_split(box: Box, step: np.ndarray, pull: np.ndarray, forces: np.ndarray) -> int:
    """The variable whose rounding would cost most against the limits' `forces`, or the widest by `pull`.

    Variables with steps come first, for as long as any has more than one step left.
    """
    low, high = box.slabs.low[: len(step)], box.slabs.high[: len(step)]
    undecided = (high - low > step / 2) & (step > 0)
    rounding = off_step(box.point.variables.clip(low, high), step) * step * forces * undecided
    widths = (high - low) * pull * (undecided if undecided.any() else step == 0)
    return int((rounding if rounding.any() else widths).argmax())


def _by_limits(
    gradients: np.ndarray, multipliers: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the limits that press most, the normals of slabs that are not `known` yet, and the tilts."""
    lengths, one = np.linalg.norm(gradients, axis=1), np.ones((1, len(multipliers)))
    forces = lengths * multipliers
    chosen = np.argsort(-forces)[: min(_MOST_LIMITS, (forces > 1e-4 * forces.max(initial=0)).sum())]
    normals, own = gradients[chosen] / lengths[chosen, None], np.eye(len(multipliers))[chosen]
    is_new = (abs(normals @ known.T) <= _PARALLEL * np.linalg.norm(known, axis=1)).all(axis=1)
    return normals[is_new], np.vstack([one, *[0 * one] * (len(chosen) > 1), 1 - own, 1 + own])


def _choose_quadratics(box: Box, is_large: bool) -> None:
    """Give each tilt the strength at which its quadratic curves down least, and drop those that have none."""
    region, best, count = box.region, dict[int, Quadratic](), len(box.region.tilts)
    width = box.slabs.width[: len(region.variables)]

    def attempt(tilts: Sequence[int], strengths: np.ndarray) -> None:
        rows, strengths = np.repeat(tilts, len(strengths)).astype(int), np.tile(strengths, len(tilts))
        found = box.candidates(region.tilts[rows], strengths)
        for k in sorted(
            found, key=lambda k: np.linalg.eigvalsh(found[k].curvature * np.outer(width, width))[0]
        ):
            best[rows[k]], region.strengths[rows[k]] = found[k], strengths[k]

    attempt(range(1 if is_large else count), _STRENGTHS)
    for factor in (1, 4) if is_large else ():
        attempt(
            [k for k in range(1, count) if k not in best], np.full(1, factor * (region.strengths[0] or 1))
        )
    kept = sorted(best)
    box.quadratics, region.tilts, region.strengths = (
        [best[k] for k in kept],
        region.tilts[kept],
        region.strengths[kept],
    )


def _narrowing(box: Box, hope: np.ndarray) -> Narrowing:
    """Move ends of the slabs as far in as Shor's relaxation proves.

    An end that the reference point is near can hardly move. Of the others, those of most `hope` are tried.
    That is then set to the share of its slab that an end gained, and it grows while an end is passed over.
    """
    ends, width = np.stack([box.slabs.low, box.slabs.high]) * SIDES, np.stack([box.slabs.width] * 2)
    is_free = box.slabs.normals @ box.point.variables * SIDES - ends > np.maximum(width / 20, 10 * _ROOM)
    chosen = is_free & (hope >= np.sort((hope * is_free).ravel())[-_MOST_ENDS:][0])
    if not chosen.any():
        return Narrowing(ends * SIDES, np.empty((0, 0)))
    objectives, old, width = list(box.ends(chosen)), ends[chosen], width[chosen]
    weights = best_weights(objectives, box.relative, box.quadratics, old + 2 * width, width / 100)
    proved = np.array([box.least(*pair) for pair in zip(objectives, weights, strict=True)]) - _ROOM * (
        1 + width
    )
    hope += 0.05
    hope[chosen], moves = ((proved - old) / width).clip(0, 1), proved > old + width / 100
    ends[chosen] = np.where(moves, proved, old)
    return Narrowing(ends * SIDES, weights[moves])
