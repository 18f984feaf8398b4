"""How the interior-point method resumes, in one step, from where it stopped in the step before.

The two steps differ in their origin, their scale and their soft rows. So the iterate is saved in
the problem's own scale, with a label on each slack by which the next step recognises it. The
symbols are those of `quadratic_program`, and not the problem's: x are the step's unknowns, y the
multipliers of its equations, g(x) its inequalities, s their slacks and z their multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.quadratic_program import Iterate
from edsdp.engine.local.subproblem import ScaledStep

_LEAST_SHARE = 1e-12
"""At least this share of the centre is mixed in, so that no slack or multiplier is zero."""


@dataclass(frozen=True)
class WarmStart:
    """An iterate of the interior-point method, in the problem's own scale."""

    variables: np.ndarray
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    labels: np.ndarray
    """For each entry of s and z, a number that is the same in every step."""
    price: float
    """The mean multiplier of the variables' bounds."""

    @classmethod
    def saved(cls, scaled: ScaledStep, point: Iterate) -> WarmStart:
        """From an iterate of the step `scaled`."""
        slacks = _SlackTable.of(scaled)
        z = point.z * scaled.unit / slacks.sizes
        return cls(
            variables=scaled.start + point.x[scaled.steps],
            y=point.y * scaled.unit,
            s=point.s * slacks.sizes,
            z=z,
            labels=slacks.labels,
            price=scaled.program.blocks(z).bounds[:, scaled.steps].mean(),
        )

    def resumed(self, scaled: ScaledStep, centre: Iterate) -> Iterate:
        """The first iterate of the step `scaled`: this one, with a share of the `centre` mixed in.

        `centre` is the iterate of a cold start, far inside every inequality. The old iterate is
        near the boundary of the old ones. Where those have moved, the method could take only tiny
        steps from it. So it is drawn inwards:

            first = old + share (centre - old),     share = shift / (centre.s @ centre.z)

        The share is kept between `_LEAST_SHARE` and 1. It is meant to open the duality gap by about
        the *shift*: how far the inequalities have moved, priced at their multipliers. A new row has
        no multiplier, so every broken linear row, old or new, is also priced at the centre's:

            shift = |z| @ |g(x) - s| + centre.z @ max(-g(x), 0)

        The last term leaves out the circles. The shift uses the saved s. After it, bounds take the
        slack g(x) in `old`, and new rows take max(g(x), 0).
        """
        program = scaled.program
        scalars = slice(program.scalar_count)

        # The old iterate, in this step's terms. A violation is the slack of its own lower bound.
        s, z = self._carried_over(scaled)
        violations = program.blocks(s).lower[scaled.violations]
        x = np.append(self.variables - scaled.start, violations).clip(program.low, program.high)
        _, g = program.constraints(x)

        # How far the constraints have moved.
        shift_of_old_rows = abs(z) @ abs(g - s)
        shift_of_broken_rows = centre.z[scalars] @ (-g[scalars]).clip(min=0)
        shift = shift_of_old_rows + shift_of_broken_rows
        share = np.clip(shift / (centre.s @ centre.z), _LEAST_SHARE, 1)

        # New rows take the slack that they have at x, and so do all bounds.
        is_old = z[scalars] > 0
        s[scalars] = np.where(is_old, s[scalars], g[scalars].clip(min=0))
        program.blocks(s).bounds[:] = program.blocks(g).bounds

        old = Iterate(x, self.y / scaled.unit, s, z, np.zeros_like(x))
        return old.towards(centre, share)

    def _carried_over(self, scaled: ScaledStep) -> tuple[np.ndarray, np.ndarray]:
        """s and z, in the order and the scale of the step `scaled`.

        Both are 0 for a new row, but for the lower bound on a new group's violation.
        """
        program = scaled.program
        slacks = _SlackTable.of(scaled)
        s = np.zeros(program.slack_count)
        z = np.zeros(program.slack_count)
        # A new group has no violation yet, so the multiplier of that bound is its whole penalty.
        # Those of the old groups are overwritten below.
        program.blocks(z).lower[scaled.violations] = program.gradient[scaled.violations]

        _, new_places, old_places = np.intersect1d(
            slacks.labels, self.labels, assume_unique=True, return_indices=True
        )
        sizes = slacks.sizes[new_places]
        s[new_places] = self.s[old_places] / sizes
        z[new_places] = self.z[old_places] * sizes / scaled.unit
        return s, z


@dataclass(frozen=True)
class _SlackTable:
    """For each slack of a step, its label, and the size that its row was divided by.

    The variables' bounds and the devices' rows are in every step. They are labelled 1, 2, 3... and
    are not scaled. The others come and go with the working set, and have negative labels:

        -3 k - 1    the lower bound on the violation of group k
        -3 k - 2    its upper bound
        -3 k - 3    the limit row k
    """

    labels: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, scaled: ScaledStep) -> _SlackTable:
        """The table of one step."""
        program = scaled.program
        soft_rows = slice(scaled.problem.devices.signs, None)

        labels = np.zeros(program.slack_count, dtype=int)
        label_blocks = program.blocks(labels)
        label_blocks.lower[scaled.violations] = -3 * scaled.groups - 1
        label_blocks.upper[scaled.violations] = -3 * scaled.groups - 2
        label_blocks.signs[soft_rows] = -3 * scaled.soft.rows - 3
        is_permanent = labels == 0
        labels[is_permanent] = 1 + np.arange(np.count_nonzero(is_permanent))

        sizes = np.ones(program.slack_count)
        size_blocks = program.blocks(sizes)
        size_blocks.bounds[:, scaled.violations] = scaled.group_size
        size_blocks.signs[soft_rows] = scaled.row_size
        return cls(labels, sizes)
