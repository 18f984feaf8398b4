"""The convex quadratic program behind each step s of the local solve: its scale, its start and its end.

minimise    gradient @ s + s @ H @ s / 2 + penalty @ (each group's worst violation of the soft rows)
subject to  the devices' constraints and bounds at start + s,   |s| <= radius
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from edsdp.engine.local.interior import Hessian, Iterate, Program, Residuals, iterates
from edsdp.engine.network.matrices import group_maximum
from edsdp.engine.problem.problem import Problem

_ON_BOUND = 1e-9
"""A variable that ends so near a bound is put on it."""
_HARDLY = 1e-8
"""The weight of a variable that supplies no power, where one that does has 1."""
_STICKY = 1e-3
"""The cost of leaving a bound. With none, an interior-point method would end a trace away from it."""
_ACCURATE = 1e-12
"""The distance, as `ScaledStep.solve` measures it, at which a program is solved."""
_GOOD, _ACCEPTABLE = 1e-9, 1e-7
"""The same where rounding stops the iterations short of that: from any start, and from the last."""
_ITERATIONS = 100
_PATIENCE = 6
"""A start is given up when so many iterations do not halve the error."""
_FORCING = 0.03
"""A step may stop early when its error is this share of the reduction that it predicts."""


class SubproblemError(RuntimeError):
    """A step was not solved. `multipliers` prove that the devices conflict, if that is why."""

    def __init__(self, text: str, multipliers: np.ndarray | None) -> None:
        """`multipliers` are those of the device rows at the last iterate."""
        super().__init__(text)
        self.multipliers = multipliers


@dataclass(frozen=True)
class SoftRows:
    """``values + jacobian @ step <= 0``, for the limit `rows`.

    Each of the `groups` pays `penalty` times its worst violation.
    """

    rows: np.ndarray
    values: np.ndarray
    jacobian: sparse.csr_array
    groups: np.ndarray
    penalty: np.ndarray

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Each group's worst violation, where the rows have these `values`."""
        return group_maximum(self.groups, values, len(self.penalty))


@dataclass(frozen=True)
class WarmStart:
    """An iterate in the problem's own scale, with the variables for x, and a label for each slack.

    `price` is the mean multiplier of a variable's bounds.
    """

    point: Iterate
    labels: np.ndarray
    price: float


@dataclass(frozen=True)
class EarlyStop:
    """Lets a step stop early, since the next one goes on from where it stopped.

    Once a step's error in the objective is below `negligible`, it is solved to the end. Until then it may
    stop at a share of its reduction, or at the `remaining` share of a lasting violation. `weights` are the
    merit function's. If it does not, `outdated` is called, every other time with the variables, and stops it
    by returning True. `warm` is where the last step stopped.
    """

    negligible: float
    remaining: float
    weights: np.ndarray
    outdated: Callable[[np.ndarray | None], bool]
    warm: WarmStart | None


@dataclass(frozen=True)
class Step:
    """The new variables and multipliers. A step that is not `exact` stopped early, perhaps infeasible."""

    variables: np.ndarray
    limit_multipliers: np.ndarray
    device_multipliers: np.ndarray
    exact: bool = True
    warm: WarmStart | None = None


def best_step(
    problem: Problem,
    start: np.ndarray,
    hessian: Hessian,
    gradient: np.ndarray,
    soft: SoftRows | None = None,
    radius: float = np.inf,
    early: EarlyStop | None = None,
) -> Step:
    """Minimise a quadratic in the step from `start`, within the device constraints and a box of `radius`."""
    count, none = len(start), np.empty(0, int)
    soft = soft or SoftRows(none, np.empty(0), sparse.csr_array((0, count)), none, np.empty(0))
    if count + len(soft.values) == 0:
        return Step(start, np.empty(0), np.zeros(len(problem.devices.rows)))
    start = np.where(problem.low < problem.high, start, problem.low)
    scaled = ScaledStep(problem, start, hessian, gradient, soft, radius)
    with np.errstate(all="ignore"):  # at the limit of precision: such an iterate is never the best
        found, exact, warm = scaled.solve(early)
    variables = start + found.x[:count]
    variables[abs(variables) < _ON_BOUND / 100] = 0
    for bound, distance in (
        (problem.low, variables - problem.low),
        (problem.high, problem.high - variables),
    ):
        variables = np.where(distance < _ON_BOUND, bound, variables)
    on_limits, on_devices = scaled.multipliers(found)
    return Step(variables, _cleaned(soft, on_limits), on_devices, exact, warm)


def _cleaned(soft: SoftRows, multipliers: np.ndarray) -> np.ndarray:
    """The soft rows' multipliers without noise, and without the common part of two opposite rows.

    Such rows, as at a power factor of 1, make an equation, and only the difference of their multipliers
    counts. They are found by their products with a random vector.
    """
    large = np.flatnonzero(multipliers > 10)
    prints = soft.jacobian[large] @ np.random.default_rng(0).normal(size=soft.jacobian.shape[1])
    for i, j in large[np.argwhere(np.triu(abs(prints[:, None] + prints) < 1e-9 * abs(prints), 1))]:
        if abs(soft.values[i] + soft.values[j]) < 1e-12:
            multipliers[[i, j]] -= multipliers[[i, j]].min()
    return np.where(multipliers > 1e-9, multipliers, 0)


def nearest(problem: Problem, variables: np.ndarray) -> np.ndarray:
    """The point whose powers are nearest to those of `variables`, within the devices' convex constraints.

    Variables that supply no power, such as stored energy, hardly count. So an idle battery stays idle.
    """
    weights = np.where(problem.power_per_variable > 0, 1, _HARDLY)
    diagonal = sparse.diags_array(weights, shape=(len(weights),) * 2, format="csr")
    hessian = Hessian(diagonal, sparse.csr_array((0, len(weights))))
    inwards = 1.0 * (variables <= problem.low) - (variables >= problem.high)
    return best_step(problem, variables, hessian, _STICKY * weights * inwards).variables


class ScaledStep:
    """A step as a `Program` whose rows, and whose costs of ordinary variables, are of a size near 1.

    Its variables are the step, then the worst violation of each group of soft rows. Its rows are the devices'
    equations, their signs, the soft rows and the circles.
    """

    def __init__(
        self,
        problem: Problem,
        start: np.ndarray,
        hessian: Hessian,
        gradient: np.ndarray,
        soft: SoftRows,
        radius: float,
    ) -> None:
        """Each soft row is divided by its norm, and the objective by its largest slope and curvature."""
        devices = self._devices = problem.devices
        groups, member = np.unique(soft.groups, return_inverse=True)
        count, rows, slacks = len(start), len(member), len(groups)
        reach = abs(soft.jacobian).sum(axis=1)
        # A row that is met and that nothing moves says nothing, but would leave its multiplier free.
        values = np.where((reach < 1e-10) & (soft.values < 1e-10), -1, soft.values)
        self._row_size = np.sqrt(soft.jacobian.power(2).sum(axis=1)) + abs(values) / 10 + 1e-9
        group_size = group_maximum(member, self._row_size, slacks)
        most = group_maximum(member, values + 2 * reach, slacks)
        penalties = soft.penalty[groups] * group_size
        self._unit = hessian.diagonal().max(initial=0) + abs(gradient).max(initial=0)
        self._unit += 0 if gradient.any() else penalties.min(initial=1)

        worst = sparse.csr_array(
            (group_size[member], (np.arange(rows), member)), shape=(rows, slacks)
        )
        limits = sparse.hstack([-soft.jacobian, worst], format="csr") / self._row_size[:, None]
        flat, linear = devices.first_circle, _padded(devices.rows.linear, 0, slacks)
        sides = flat + (3 * np.arange(devices.circles) + np.c_[1:3]).ravel()  # each radius is 1
        here = devices.rows.linear_value(start)
        remainder, unit = (
            hessian.remainder,
            self._unit,
        )  # a closure on self would keep old factors alive
        self.program = Program(
            np.append(gradient, penalties) / self._unit,
            Hessian(
                _padded(hessian.matrix, slacks, slacks) / self._unit,
                _padded(hessian.roots, 0, slacks) / np.sqrt(self._unit),
                remainder and (lambda x: np.pad(remainder(x[:count]), (0, slacks)) / unit),
            ),
            np.append(np.maximum(problem.low - start, -radius), np.zeros(slacks)),
            np.append(np.minimum(problem.high - start, radius), 1 + most / group_size),
            sparse.vstack([linear[:flat], limits, linear[sides]], format="csr"),
            np.concatenate([here[:flat], -values / self._row_size, here[sides]]),
            devices.zeros,
            devices.signs + rows,
        )
        if (held := np.append(problem.low >= problem.high, np.zeros(slacks, bool))).any():
            self.program = _without(self.program, held)
        self._start, self._soft, self._group_size = start, soft, group_size
        # The labels of each group's two bounds, and of each soft row: negative, and all different.
        self._soft_labels = np.concatenate([-3 * groups - 1, -3 * groups - 2, -3 * soft.rows - 3])

    def solve(self, early: EarlyStop | None) -> tuple[Iterate, bool, WarmStart | None]:
        """The first iterate that is accurate enough, whether it is exact, and the start for the next step.

        An iterate's *distance* is the larger of its violation and of `Residuals.error`, in the objective's
        unit or as a share of a larger value. If that stalls short of the aim, the next start is tried, and
        the best iterate counts as exact if it is `_ACCEPTABLE`. SubproblemError says that none is. The next
        step starts from the last iterate whose error was not negligible, since later ones are too near the
        boundary to move.
        """
        unit, best, least = self._unit, None, _ACCEPTABLE
        accurate = np.clip(early.negligible / 1e5 if early else 0, _ACCURATE, _GOOD / 10)
        starts = self._starts(early.warm if early else None)
        for first in starts:
            kept, is_last = first, first is starts[-1]
            resumed = bool(early and early.warm) and first is starts[0]
            distances: list[float] = []
            for here in iterates(self.program, first, early.negligible / unit if early else np.inf):
                if early and here.error * unit > early.negligible:
                    kept = here.point
                    if distances and self._can_stop(here, early, resumed, len(distances)):
                        return kept, False, self._saved(kept)
                distances.append(
                    max(here.error * unit / max(1, abs(here.value) * unit), here.violation)
                )
                if distances[-1] < least:
                    best, least = here.point, distances[-1]
                stalled = (
                    min(distances[-_PATIENCE:]) > min(distances[:-_PATIENCE], default=np.inf) / 2
                )
                if (
                    least <= accurate
                    or len(distances) > _ITERATIONS
                    or (stalled and (best or not is_last))
                ):
                    break
            if best and (is_last or least <= _GOOD):
                return best, True, self._saved(kept) if early else None
        raise SubproblemError(
            "A step of the local solve did not converge.", self.multipliers(here.point)[1]
        )

    def _can_stop(self, here: Residuals, early: EarlyStop, resumed: bool, count: int) -> bool:
        """Whether the step may stop after `count` iterations: it is good enough, or lacks rows.

        New rows cost a new factorisation, so they are sought every other time. After a cold start they are
        sought only once the error is below the reduction, since earlier iterates break rows that the solution
        will not.
        """
        soft, (step, worst) = self._soft, np.split(here.point.x, [len(self._start)])
        priced = 2 * np.bincount(soft.groups, self.multipliers(here.point)[0], len(soft.penalty))
        weights = np.minimum(soft.penalty, np.maximum(early.weights, priced))
        before, after = (
            weights @ soft.worst(soft.values + change) / self._unit
            for change in (0, soft.jacobian @ step)
        )
        reduction = before - after - (here.value - self.program.gradient[len(step) :] @ worst)
        if here.error < max(_FORCING * reduction, early.remaining * after / 3):
            return True
        due = count % 2 == 0 and (resumed or here.error < abs(reduction))
        return early.outdated(self._start + step if due else None)

    def _starts(self, warm: WarmStart | None) -> list[Iterate]:
        """Iterates to try in turn. The last has multipliers as large as the penalties, and is the safest."""
        program, count = self.program, len(self._start)
        dearest = program.gradient[count:].max(initial=1)
        price = max(1, warm.price / self._unit) if warm else 1
        points = [self._resumed(warm, self._centre(price))] if warm else []
        return [*points, self._centre(price), self._centre(max(dearest, 100 * price))]

    def _centre(self, price: float) -> Iterate:
        """The middle of the box, with every s z alike and the multipliers of its bounds near `price`."""
        program, count = self.program, len(self._start)
        x = (program.low + program.high) / 2
        radius = (program.high - x)[:count].max(initial=1e-6)
        x[count:] = np.minimum(price * radius / program.gradient[count:], x[count:])
        s = program.constraints(x)[1]
        _, signs, circles = program.parts(s)
        signs[:], circles[1:] = signs.clip(min=radius / 2), 0
        return Iterate(
            x, np.zeros(program.zeros), s, price * radius / np.where(s > 0, s, np.inf), 0 * x
        )

    def _resumed(self, warm: WarmStart, centre: Iterate) -> Iterate:
        """The iterate that `warm` holds, with a share of the `centre` mixed in to keep it well inside.

        That share opens the duality gap as wide as the constraints have moved since, priced at their
        multipliers. The symbols are those of `edsdp.engine.local.interior`, where `Program.parts` gives views that
        can be written.
        """
        program, old, count = self.program, warm.point, len(self._start)
        labels, sizes = self._slacks()
        _, here, there = np.intersect1d(
            labels, warm.labels, assume_unique=True, return_indices=True
        )
        s, z = np.zeros((2, len(labels)))
        # A group that is new has no violation yet, so the multiplier of that bound is its whole penalty.
        program.parts(z)[0][0, count:] = program.gradient[count:]
        s[here], z[here] = old.s[there] / sizes[here], old.z[there] * sizes[here] / self._unit
        x = np.append(old.x - self._start, program.parts(s)[0][0, count:]).clip(
            program.low, program.high
        )
        g, scalars = program.constraints(x)[1], slice(len(s) - 3 * program.circles)
        # Old rows count by their own multipliers. New ones have none, so broken ones take the centre's.
        moved = abs(z) @ abs(g - s) + centre.z[scalars] @ (-g[scalars]).clip(min=0)
        s[scalars] = np.where(z > 0, s, g.clip(min=0))[
            scalars
        ]  # new rows take the slack that they have,
        program.parts(s)[0][:] = program.parts(g)[0]  # and so do all bounds
        share = np.clip(moved / (centre.s @ centre.z), 1e-12, 1)
        own = Iterate(x, old.y / self._unit, s, z, 0 * x)
        return Iterate(*(a + share * (b - a) for a, b in zip(own, centre, strict=True)))

    def _saved(self, point: Iterate) -> WarmStart:
        """An iterate as the start of the next step, which will have another scale and other rows."""
        (labels, sizes), unit = self._slacks(), self._unit
        x = self._start + point.x[: len(self._start)]
        own = Iterate(x, point.y * unit, point.s * sizes, point.z * unit / sizes, 0 * x)
        return WarmStart(own, labels, self.program.parts(own.z)[0][:, : len(x)].mean())

    def _slacks(self) -> tuple[np.ndarray, np.ndarray]:
        """For each slack, a label that is the same in every step, and what it was divided by."""
        program = self.program
        places = np.arange(2 * len(program.low) + program.signs + 3 * program.circles)
        bounds, signs, _ = program.parts(places)
        soft = np.append(bounds[:, len(self._start) :], signs[self._devices.signs :])
        labels, sizes = np.cumsum(~np.isin(places, soft)), np.ones(len(places))
        labels[soft] = self._soft_labels
        sizes[soft] = np.concatenate([self._group_size, self._group_size, self._row_size])
        return labels, sizes

    def multipliers(self, found: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Those of the soft rows, and those of the device rows, in the problem's own scale."""
        _, signs, circles = self.program.parts(found.z * self._unit)
        on_devices = [found.y * self._unit, signs[: self._devices.signs], circles.T.ravel()]
        return signs[self._devices.signs :] / self._row_size, np.concatenate(on_devices)


def _without(program: Program, held: np.ndarray) -> Program:
    """The program in which nothing depends on the `held` variables, so that they stay at 0 between -1 and 1.

    Bounds that meet would leave no interior, and their multipliers would grow without end.
    """
    keep, hessian = sparse.diags_array(1.0 * ~held), program.hessian
    remainder = hessian.remainder
    return replace(
        program,
        gradient=keep @ program.gradient,
        hessian=Hessian(
            keep @ hessian.matrix @ keep,
            hessian.roots @ keep,
            remainder and (lambda x: keep @ remainder(x)),
        ),
        low=np.where(held, -1, program.low),
        high=np.where(held, 1, program.high),
        rows=program.rows @ keep,
    )


def _padded(matrix: sparse.csr_array, rows: int, columns: int) -> sparse.csr_array:
    """With so many more `rows` and `columns` of zeros."""
    pointers = np.pad(matrix.indptr, (0, rows), mode="edge")
    shape = len(pointers) - 1, matrix.shape[1] + columns
    return sparse.csr_array((matrix.data, matrix.indices, pointers), shape)
