"""The work on one region of a slot: choose its quadratics, narrow it, and say where to split it.

`edsdp.engine.proof.regions` says what a region proves. The choices here only decide how soon the
gap closes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.cuts import NEAR_REACH, VoltageRanges, tightened
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.regions import SIDES, Narrowing, Region, RegionBound, RootSlot, off_step
from edsdp.engine.proof.slots import Slots
from edsdp.engine.search.shor import shor_multipliers
from edsdp.engine.search.tactics import tactics_for

_STRENGTHS = np.array([0.1, 0.4, 1.2, 4, 15])
"""The strengths of cut that a region tries."""
_STRENGTH_FACTORS = (1, 4)
"""Where not every strength is tried, the other quadratics try these multiples of the first's."""
_MOST_LIMITS = 8
"""So many binding limits get a row along their gradient, and quadratics at 0 and 2 times their
multiplier."""
_LEAST_PRESSURE = 1e-4
"""A limit gets neither if its multiplier times its gradient is below this share of the largest."""
_PARALLEL = 0.999
"""The cosine beyond which a gradient gets no row, since an earlier one serves."""

_MOST_PASSES = 6
"""The most narrowings of one region."""
_MOST_ENDS = 30
"""A narrowing tries so many ends, and any that tie with the last. Each costs a small SDP. At first
all of them tie."""
_AGEING = 0.05
"""What the priority of an end grows by in each narrowing that passes it over."""
_ROOM = 1e-5
"""What a narrowed end gives back, beside that share of its width, to hold on another machine."""

_GOOD_PASS = 1
"""The fall in the logarithm of the volume that is worth another pass."""
_GOOD_REGION = 3
"""The fall over all passes that is worth another region with no split."""
_THIN = 1e-2
"""A row that is narrower than this share of the widest variable gains nothing by narrowing."""
_POWER_WEIGHT = 1e-9
"""A variable matters by its curvature. Its power, at this weight, only decides where none has."""


@dataclass(frozen=True)
class Leaf:
    """A `region` with no parts yet, the `polytope` left of it, and where to `split` that."""

    region: Region
    polytope: Polytope
    point: Point
    bound: float
    split: int | None
    """None if narrowing still gains enough, so that the next region takes all of the polytope."""


def spread_strength(
    problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
) -> float:
    """The least strength that gives a `RootSlot` a quadratic, or 0 if there is none or no need.

    There is no need if the impedances alone keep every voltage near the point's.
    """
    ranges = VoltageRanges(*problem.port_range(assumed))
    if (tightened(problem, point, ranges).reach < NEAR_REACH * abs(point.flow.voltage)).all():
        return 0
    slots = Slots(problem, point, multipliers, ranges)
    for strength in _STRENGTHS:
        if any(slots.quadratics(np.arange(1), np.full(1, strength))):
            return strength
    return 0


def narrowed(
    root: RootSlot,
    polytope: Polytope,
    point: Point,
    multipliers: Multipliers,
    gradients: np.ndarray,
    cutoff: float,
    known: float,
    tolerance: float,
) -> Leaf:
    """Narrow `polytope` for as long as that pays, or until its bound reaches the cutoff.

    Only dispatches whose objective is at most `cutoff` matter, since no higher bound is sought.
    `known` is a bound already. `gradients` are those of the limits that have a multiplier, by the
    variables.

    Each of the region's quadratics lies below the objective less the cutoff or, with no objective,
    below the weighted violation. So all are at most zero where a dispatch matters. A bound of zero
    on the first, under the others, closes the region; with no objective it must be above zero.
    Shor's relaxation aims at `tolerance` more, for room.

    Short of that, the polytope's ends are moved in, for as long as its *volume* falls well, and at
    most `_MOST_PASSES` times. The volume is the product of the widths of all its rows, where none
    counts as thinner than a floor that goes by how much its variables matter. If it fell by little
    in all, the leaf is marked to be split.
    """
    count = len(point.variables)
    on_binding = multipliers.limits[multipliers.limits != 0]
    normals, factors = _normals_and_factors(gradients, on_binding, polytope.normals[count:])
    region = Region(point.variables, multipliers, cutoff, normals, factors, np.zeros(len(factors)))
    work = RegionBound(root, polytope, point, region)
    _choose_quadratics(work, tactics_for(root.problem).tries_every_strength)

    importance = root.problem.power_per_variable
    if work.quadratics:
        curvature = abs(work.quadratics[0].curvature).max(axis=0)
        importance = _POWER_WEIGHT * importance + np.sqrt(curvature)
    row_importance = np.sqrt(work.polytope.normals**2 @ importance**2)
    row_count = len(row_importance)
    widest = (importance * polytope.width[:count]).max(initial=0)
    thinnest = _THIN * widest + 1e-100  # never zero, for the logarithm

    def log_volume() -> float:
        """The logarithm of the product of the rows' weighted widths."""
        return np.log((work.polytope.width * row_importance).clip(min=thinnest)).sum()

    precision = tolerance
    if np.isfinite(cutoff - known):  # far from the cutoff, three digits of the distance will do
        precision = max(tolerance, (cutoff - known) / 1e3)
    priority = np.ones((2, row_count))
    first_volume = log_volume()
    volume = first_volume
    previous_volume = np.inf
    while work.quadratics and not work.polytope.is_empty:
        first, *others = work.quadratics
        (nu,) = shor_multipliers(
            [first], work.relative, others, enough=tolerance, tolerance=precision
        )
        region.nu = np.insert(nu, row_count, 0)  # the first quadratic is no constraint on itself
        has_stalled = volume > previous_volume - _GOOD_PASS
        if work.bound() >= cutoff or has_stalled or len(region.narrowings) == _MOST_PASSES:
            break
        narrowing = _narrowing(work, priority)
        region.narrowings.append(narrowing)
        work.narrow(narrowing)
        previous_volume = volume
        volume = log_volume()

    split = None
    if not volume < first_volume - _GOOD_REGION:
        split = _to_split(work, root.problem.step, importance, on_binding @ abs(gradients))
    bound = max(known, min(cutoff, work.bound()))
    return Leaf(region, work.polytope, point, bound, split)


def _to_split(
    work: RegionBound, step: np.ndarray, importance: np.ndarray, prices: np.ndarray
) -> int:
    """The variable whose rounding costs most at the limits' `prices`, or else the widest.

    Widths are weighted by `importance`. Variables with steps come first, for as long as any has
    more than one step left.
    """
    low = work.polytope.low[: len(step)]
    high = work.polytope.high[: len(step)]
    is_undecided = (high - low > step / 2) & (step > 0)
    distance_to_step = off_step(work.point.variables.clip(low, high), step) * step
    rounding_costs = np.where(is_undecided, distance_to_step * prices, 0)
    if rounding_costs.any():
        return int(rounding_costs.argmax())
    is_candidate = is_undecided if is_undecided.any() else step == 0
    return int(np.where(is_candidate, (high - low) * importance, 0).argmax())


def _normals_and_factors(
    gradients: np.ndarray, multipliers: np.ndarray, earlier_normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the limits that press most: their normals, if new, and the `Region.limit_factors`.

    The factors are all 1; then all 0, if there are several such limits; then 0 on each of them in
    turn; and then 2 on each.
    """
    lengths = np.linalg.norm(gradients, axis=1)
    pressure = lengths * multipliers
    pressing_count = (pressure > _LEAST_PRESSURE * pressure.max(initial=0)).sum()
    chosen = np.argsort(-pressure)[: min(_MOST_LIMITS, pressing_count)]

    normals = gradients[chosen] / lengths[chosen, None]
    earlier_lengths = np.linalg.norm(earlier_normals, axis=1)
    is_new = (abs(normals @ earlier_normals.T) <= _PARALLEL * earlier_lengths).all(axis=1)

    factors = [np.ones((1, len(multipliers)))]
    if len(chosen) > 1:
        factors.append(np.zeros((1, len(multipliers))))
    one_limit = np.eye(len(multipliers))[chosen]
    factors += [1 - one_limit, 1 + one_limit]
    return normals[is_new], np.vstack(factors)


def _choose_quadratics(work: RegionBound, tries_every_strength: bool) -> None:
    """Give each row of limit factors the strength whose quadratic curves down least.

    A row that has no quadratic at any strength is dropped.
    """
    region = work.region
    count = len(region.limit_factors)
    width = work.polytope.width[: len(region.variables)]
    in_widths = np.outer(width, width)
    best: dict[int, Quadratic] = {}

    def try_all(rows: Sequence[int], strengths: np.ndarray) -> None:
        """Try each of these rows at each of these strengths. The best comes last, and stays."""
        row_of_try = np.repeat(rows, len(strengths)).astype(int)
        strength_of_try = np.tile(strengths, len(rows))
        quadratics = work.candidates(region.limit_factors[row_of_try], strength_of_try)

        def least_curvature(number: int) -> float:
            """The least eigenvalue of a try, with each variable measured in its width."""
            return np.linalg.eigvalsh(quadratics[number].curvature * in_widths)[0]

        for number in sorted(quadratics, key=least_curvature):
            best[row_of_try[number]] = quadratics[number]
            region.strengths[row_of_try[number]] = strength_of_try[number]

    if tries_every_strength:
        try_all(range(count), _STRENGTHS)
    else:
        try_all([0], _STRENGTHS)
        for factor in _STRENGTH_FACTORS:
            left = [row for row in range(1, count) if row not in best]
            try_all(left, np.full(1, factor * (region.strengths[0] or 1)))

    kept = sorted(best)
    work.quadratics = [best[row] for row in kept]
    region.limit_factors = region.limit_factors[kept]
    region.strengths = region.strengths[kept]


def _narrowing(work: RegionBound, priority: np.ndarray) -> Narrowing:
    """Move ends of the polytope's rows as far in as Shor's relaxation proves.

    An end within a twentieth of its row's width from the reference point can hardly move. Of the
    others, those of most `priority` are tried, and each moves if it gains a hundredth of the width.
    Its priority is then set to the share that it gained. All arrays on ends have the shape
    (2, rows), and the ends are taken times `SIDES`, as lower bounds.
    """
    polytope = work.polytope
    ends = np.stack([polytope.low, polytope.high]) * SIDES
    widths = np.stack([polytope.width, polytope.width])
    distance_to_point = polytope.normals @ work.point.variables * SIDES - ends
    can_move = distance_to_point > np.maximum(widths / 20, 10 * _ROOM)
    least_priority = np.sort(np.where(can_move, priority, 0).ravel())[-_MOST_ENDS:][0]
    is_tried = can_move & (priority >= least_priority)
    moved = np.zeros(ends.shape, dtype=bool)
    if not is_tried.any():
        return Narrowing(ends * SIDES, np.empty((0, 0)), moved)

    objectives = list(work.ends(is_tried))
    old = ends[is_tried]
    width = widths[is_tried]
    least_gain = width / 100
    nu = shor_multipliers(objectives, work.relative, work.quadratics, old + 2 * width, least_gain)
    bounds = np.array([work.least(*pair) for pair in zip(objectives, nu, strict=True)])
    proved = bounds - _ROOM * (1 + width)

    priority += _AGEING
    priority[is_tried] = ((proved - old) / width).clip(0, 1)
    gains = proved > old + least_gain
    moved[is_tried] = gains
    ends[moved] = proved[gains]
    return Narrowing(ends * SIDES, nu[gains], moved)
