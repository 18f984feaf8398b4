"""The convex problem behind each step d of the local solve, and its form as a `QuadraticProgram`.

    minimise    gradient @ d + d @ H @ d / 2 + penalty @ v
    subject to  values + jacobian @ d <= v of the row's group,   v >= 0        the soft rows
                the devices' constraints and bounds at start + d
                |d| <= radius in every entry                                   the trust region

At the solution, v is each group's worst violation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from edsdp.engine.local.quadratic_program import Hessian, Iterate, QuadraticProgram
from edsdp.engine.network.matrices import group_maximum
from edsdp.engine.problem.problem import Problem

_INERT = 1e-10
"""A soft row whose value and slopes are all below this is met, and nothing moves it."""
_VALUE_SHARE = 10
"""A soft row's size includes its value over this, so that a flat row far from zero is not huge."""
_LEAST_ROW_SIZE = 1e-9
"""Added to each soft row's size, so that none is zero."""
_LEAST_HALF_WIDTH = 1e-6
"""The box counts as at least so wide each way, so that the slacks of a cold start are not zero."""


@dataclass(frozen=True)
class SoftRows:
    """Linearised limit rows, ``values + jacobian @ step <= 0``, which a step may break at a price.

    Attributes:
        rows: Their numbers among the problem's limit rows.
        groups: The group of each. A group pays for its worst violation.
        penalty: The price of that violation, for every group, also those with no row here.
    """

    rows: np.ndarray
    values: np.ndarray
    jacobian: sparse.csr_array
    groups: np.ndarray
    penalty: np.ndarray

    @classmethod
    def empty(cls, variable_count: int) -> SoftRows:
        """No rows at all."""
        return cls(
            rows=np.empty(0, int),
            values=np.empty(0),
            jacobian=sparse.csr_array((0, variable_count)),
            groups=np.empty(0, int),
            penalty=np.empty(0),
        )

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Each group's worst violation, where the rows have these `values`."""
        return group_maximum(self.groups, values, len(self.penalty))


@dataclass(frozen=True)
class Subproblem:
    """See the module. Of the `problem`, only the devices' constraints and bounds are used."""

    problem: Problem
    start: np.ndarray
    hessian: Hessian
    gradient: np.ndarray
    soft: SoftRows
    radius: float = np.inf

    @property
    def is_empty(self) -> bool:
        """Whether there is neither a variable nor a soft row, and so nothing to solve."""
        return len(self.start) + len(self.soft.values) == 0


class ScaledStep:
    """A `Subproblem` as a `program` whose rows, and whose costs of d, are of a size near 1.

    The program's x is d, followed by ``v / group_size`` for each group that has a row. Its rows are

                               d                       v / group_size
        equations   [ the devices' equations                                   ]   = 0
        signs       [ the devices' signs                                       ]  >= 0
                    [ -jacobian / row_size      group_size / row_size, or 0    ]  >= 0
        circles     [ the devices' p, and then their q                         ]

    Attributes:
        start: The variables at d = 0. One whose bounds meet is put on them.
        groups: The groups that have a soft row, in the order of their entries in x.
        row_size: What each soft row is divided by, which is about its norm.
        group_size: The largest `row_size` in each of the `groups`.
        unit: What the objective is divided by: its largest curvature plus its largest slope.
        steps: The slice of x that holds d.
        violations: The slice of x that holds the groups' violations.
    """

    def __init__(self, subproblem: Subproblem) -> None:
        """Choose the scales, and state the program."""
        problem = subproblem.problem
        gradient = subproblem.gradient
        soft = subproblem.soft
        self.problem = problem
        self.soft = soft
        self.start = np.where(problem.low < problem.high, subproblem.start, problem.low)
        self.steps = slice(len(self.start))
        self.violations = slice(len(self.start), None)
        self.groups, group_of_row = np.unique(soft.groups, return_inverse=True)
        group_count = len(self.groups)

        # An inert row says nothing, but at zero it would leave its multiplier free. Give it room.
        total_slope = abs(soft.jacobian).sum(axis=1)
        is_inert = (total_slope < _INERT) & (soft.values < _INERT)
        values = np.where(is_inert, -1, soft.values)

        norms = np.sqrt(soft.jacobian.power(2).sum(axis=1))
        self.row_size = norms + abs(values) / _VALUE_SHARE + _LEAST_ROW_SIZE
        self.group_size = group_maximum(group_of_row, self.row_size, group_count)
        penalties = soft.penalty[self.groups] * self.group_size
        self.unit = subproblem.hessian.diagonal().max(initial=0) + abs(gradient).max(initial=0)
        if not gradient.any():
            self.unit += penalties.min(initial=1)

        # The method needs finite bounds. That on v lies beyond what a move of 2 in every variable
        # could cause, which is the whole range of a variable of ordinary size.
        most_violation = group_maximum(group_of_row, values + 2 * total_slope, group_count)
        least_step = np.maximum(problem.low - self.start, -subproblem.radius)
        most_step = np.minimum(problem.high - self.start, subproblem.radius)

        rows, constant = self._affine_rows(values, group_of_row)
        self.program = QuadraticProgram(
            gradient=np.append(gradient, penalties) / self.unit,
            hessian=_scaled_hessian(subproblem.hessian, group_count, self.unit),
            low=np.append(least_step, np.zeros(group_count)),
            high=np.append(most_step, 1 + most_violation / self.group_size),
            rows=rows,
            constant=constant,
            equation_count=problem.devices.zeros,
            sign_count=problem.devices.signs + len(values),
        )
        is_fixed = np.append(problem.low >= problem.high, np.zeros(group_count, bool))
        if is_fixed.any():
            self.program = _with_variables_fixed(self.program, is_fixed)

    def centre(self, price: float) -> Iterate:
        """A cold start in the middle of the box, with the multipliers of its bounds near `price`.

        Every product s z is ``mu = price * half_width``, where that is half the box's longest side.
        A violation starts at ``mu / its penalty``, if that is less than its middle. The multiplier
        of its lower bound is then the penalty, as it is when the group is met.
        """
        program = self.program
        x = (program.low + program.high) / 2
        half_width = (program.high - x)[self.steps].max(initial=_LEAST_HALF_WIDTH)
        mu = price * half_width
        penalties = program.gradient[self.violations]
        x[self.violations] = np.minimum(mu / penalties, x[self.violations])

        # Slacks start well inside their cones, whether or not x meets the constraints.
        _, s = program.constraints(x)
        slacks = program.blocks(s)
        slacks.signs[:] = slacks.signs.clip(min=half_width / 2)
        slacks.circles[1:] = 0
        z = mu / np.where(s > 0, s, np.inf)
        return Iterate(x, np.zeros(program.equation_count), s, z, np.zeros_like(x))

    def limit_multipliers(self, point: Iterate) -> np.ndarray:
        """The multipliers of the soft rows, in the problem's own scale."""
        on_soft_rows = self.program.blocks(point.z).signs[self.problem.devices.signs :]
        return on_soft_rows * self.unit / self.row_size

    def device_multipliers(self, point: Iterate) -> np.ndarray:
        """The multipliers of the device rows, in the problem's own scale and order."""
        z = self.program.blocks(point.z)
        on_signs = z.signs[: self.problem.devices.signs]
        return np.concatenate([point.y, on_signs, z.circles.T.ravel()]) * self.unit

    def _affine_rows(
        self, values: np.ndarray, group_of_row: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix that the class draws, and the value of each of its rows at x = 0."""
        row_count = len(values)
        group_count = len(self.groups)
        on_violations = sparse.csr_array(
            (self.group_size[group_of_row], (np.arange(row_count), group_of_row)),
            shape=(row_count, group_count),
        )
        unscaled = sparse.hstack([-self.soft.jacobian, on_violations], format="csr")
        soft_rows = unscaled / self.row_size[:, None]

        # The devices have a triple (r, p, q) for each circle. Each r is 1, and needs no row.
        devices = self.problem.devices
        device_rows = _padded(devices.rows.linear, rows=0, columns=group_count)
        at_start = devices.rows.linear_value(self.start)
        flat = slice(devices.first_circle)
        at_r = devices.first_circle + 3 * np.arange(devices.circles)
        p_and_q = np.concatenate([at_r + 1, at_r + 2])

        matrix = sparse.vstack([device_rows[flat], soft_rows, device_rows[p_and_q]], format="csr")
        constant = np.concatenate([at_start[flat], -values / self.row_size, at_start[p_and_q]])
        return matrix, constant


def _scaled_hessian(hessian: Hessian, extra: int, unit: float) -> Hessian:
    """The Hessian over `unit`, with zeros for so many `extra` variables at the end."""
    matrix = _padded(hessian.matrix, rows=extra, columns=extra) / unit
    roots = _padded(hessian.roots, rows=0, columns=extra) / np.sqrt(unit)
    remainder = hessian.remainder
    if remainder is None:
        return Hessian(matrix, roots)
    size = hessian.matrix.shape[0]
    # This closure must not hold the `ScaledStep`: that cycle would keep old factors alive.
    return Hessian(matrix, roots, lambda x: np.pad(remainder(x[:size]), (0, extra)) / unit)


def _with_variables_fixed(program: QuadraticProgram, is_fixed: np.ndarray) -> QuadraticProgram:
    """The program with some variables fixed at 0.

    Bounds that meet would leave no interior, and their multipliers would grow without end. So such
    a variable gets the bounds -1 and 1 instead. Nothing depends on it, and it stays in the middle.
    """
    mask = sparse.diags_array(np.where(is_fixed, 0.0, 1.0))
    hessian = Hessian(mask @ program.hessian.matrix @ mask, program.hessian.roots @ mask)
    remainder = program.hessian.remainder
    if remainder is not None:
        hessian = replace(hessian, remainder=lambda x: mask @ remainder(x))
    return replace(
        program,
        gradient=mask @ program.gradient,
        hessian=hessian,
        low=np.where(is_fixed, -1, program.low),
        high=np.where(is_fixed, 1, program.high),
        rows=program.rows @ mask,
    )


def _padded(matrix: sparse.csr_array, rows: int, columns: int) -> sparse.csr_array:
    """The matrix with so many more `rows` and `columns` of zeros."""
    row_starts = np.pad(matrix.indptr, (0, rows), mode="edge")
    shape = (matrix.shape[0] + rows, matrix.shape[1] + columns)
    return sparse.csr_array((matrix.data, matrix.indices, row_starts), shape)
