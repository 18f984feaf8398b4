"""Cheap choices of the multipliers nu of step 5. The best nu, which are dear, come from `shor`.

Nothing here needs to be right. `Polytope.bound` and `SparseForm.bounds` say what any nu prove.
"""

import numpy as np

from edsdp.engine.proof.polytope import NEGLIGIBLE_CURVATURE, Polytope, Quadratic
from edsdp.engine.proof.slots import Slots
from edsdp.engine.proof.sparse_form import SparseForm

_SHIFTS = 10.0 ** np.arange(-8, 2.1, 0.25)
"""What may be added to each variable's curvature to make a slot convex, in the objective's unit."""
_OTHER_MACHINES_ROUNDING = 1e-9
"""The share of its own size by which a quadratic may differ when another machine computes it."""


def stationary_multipliers(slots: Slots, form: SparseForm, budget: float) -> list[np.ndarray]:
    """For each slot of the `form`, nu that cancel its slope at the ends that are reached.

    At an end of its row, a product's slope is the row's width. So nu is the KKT multiplier over the
    width. It lowers the bound by that multiplier times the distance to the end, which is its cost.

    Each slot may lose about `budget`, of which each row has an even share. A nu that would cost
    more is cut back to that share. A variable's bounds spend their share again on curvature.
    """
    is_bound = _is_variable_bound(slots, form)
    kkt = slots.kkt[form.rows]
    kkt[is_bound] = form.slope - kkt @ form.normals  # the slope that the other rows leave

    width = form.high - form.low
    share = budget / np.repeat(form.row_counts, form.row_counts)
    cost = abs(kkt * np.where(kkt > 0, form.low, form.high))
    for_slope = abs(kkt) * share / np.maximum(cost, share) / width
    for_curvature = np.where(is_bound, share / width**2, 0)
    return _by_slot(form, for_slope + for_curvature)


def convex_multipliers(slots: Slots, form: SparseForm, nu: list[np.ndarray]) -> list[np.ndarray]:
    """`nu`, raised evenly on the variables' bounds until each slot has a finite bound.

    A shift adds ``shift / width^2`` to the nu of each bound. Bisection finds the least of `_SHIFTS`
    that works, in all slots at once. The next larger one is then taken, since at the very edge of
    convexity the minimum lies far away.
    """
    width = form.high - form.low
    per_shift = _by_slot(form, np.where(_is_variable_bound(slots, form), 1 / width**2, 0))

    def shifted(choices: np.ndarray) -> list[np.ndarray]:
        """nu with each slot's choice among the shifts."""
        return [nu[k] + _SHIFTS[choice] * per_shift[k] for k, choice in enumerate(choices)]

    def has_bound(choices: np.ndarray) -> np.ndarray:
        """For each slot, whether its choice gives a finite bound."""
        return np.isfinite(form.bounds(shifted(choices)))

    too_small = np.full(len(nu), -1)
    large_enough = np.full(len(nu), len(_SHIFTS) - 2)
    if has_bound(large_enough).any():
        while (large_enough - too_small > 1).any():
            middle = (too_small + large_enough + 1) // 2
            works = has_bound(middle)
            too_small = np.where(works, too_small, middle)
            large_enough = np.where(works, middle, large_enough)
    return shifted(large_enough + 1)


def portable_multipliers(polytope: Polytope, quadratic: Quadratic, nu: np.ndarray) -> np.ndarray:
    """`nu`, raised to hold even where another machine computes the quadratic a little differently.

    The bounds of each variable gain curvature: a share of the quadratic's own size, and a least
    amount for a quadratic that is all rounding.
    """
    variable_count = len(quadratic.slope)
    width = polytope.width[:variable_count]
    size = abs(quadratic.slope) / width + abs(quadratic.curvature) @ width / width
    added = _OTHER_MACHINES_ROUNDING * size + NEGLIGIBLE_CURVATURE / np.maximum(width, 1) ** 2
    return nu + np.pad(added, (0, len(nu) - variable_count))


def _is_variable_bound(slots: Slots, form: SparseForm) -> np.ndarray:
    """For each row of the `form`, whether it is a variable's bounds, which `Slots` lists first."""
    return form.rows < len(slots.problem.low)


def _by_slot(form: SparseForm, values: np.ndarray) -> list[np.ndarray]:
    """A value for each row of the `form`, as an array for each of its slots."""
    return np.split(values, np.cumsum(form.row_counts)[:-1])
