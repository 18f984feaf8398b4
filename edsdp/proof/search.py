"""The search for the strengths and the multipliers nu: cheap tries in every slot, then dearer ones.

Nothing here needs to be right. `Polytope.bound` and `SparseForm.bounds` say what each try proves.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from edsdp.network.matrices import batches
from edsdp.problem import Multipliers, Problem
from edsdp.problem.algebra import Point
from edsdp.proof import PARTS, PROVED, STAGES, Proof, SlotBound, Stages
from edsdp.proof.polytope import Polytope, Quadratic
from edsdp.proof.slots import SparseForm
from edsdp.runtime import Timer, threaded

_MOST_WORK = 1e9
"""Shor's relaxation is no longer solved beyond this sum of the cubes of its sizes, which its time goes by."""
_MOST_DENSE = 300
"""A slot with more variables than this is bounded in its sparse form alone."""
LEAST_TOLERANCE = 1e-9
"""In a slot, and in the objective's unit. Less is lost in the allowances for rounding."""
_FAR = 100
"""Only a slot that is short by so many tolerances can gain from multipliers that are raised evenly."""
_ITERATIONS = 40
"""Of the interior-point method, which mostly needs under twenty."""
_WORTH_THREADS = 500
"""Variables times objectives."""
_THINNEST = 1e-9
"""The least half-width of a row, so that one of no width can still be scaled to [-1, 1]."""
_TO_BOUNDARY = 0.9
"""The share of the way to the edge of its cone that an iterate may go in one step."""


def prove(
    problem: Problem,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    timer: Timer,
    enough: np.ndarray | float = np.inf,
    using: Sequence[str] = tuple(STAGES),
) -> tuple[Proof, np.ndarray]:
    """Find a proof, and its bound for each slot.

    Slots pay for more only while the bounds lose more than `tolerance` in all, against the Lagrangian's
    value at the point or against what would be `enough` in each slot. `using` names the stages to try.
    """
    assumed, count = _assumed_range(problem, point), problem.slot_count
    stages = Stages(problem, point, multipliers, assumed)
    aims = np.minimum(stages.slots("plain").values, enough)
    search = _Search(stages, aims, max(tolerance / count, LEAST_TOLERANCE), timer)
    tries = [(stage, strength) for stage in using for strength in STAGES[stage]]
    plan = []
    if problem.has_many_devices:
        # A least violation is found only roughly, so its multipliers are not those of a stationary point.
        ways = [search.stationary, search.shifted] if multipliers.objective else [search.shifted]
        plan += [(way, stage, strength) for way in ways for stage, strength in tries if stage not in PARTS]
    if problem.most_variables <= _MOST_DENSE:
        plan += [(search.dense, *each) for each in tries]
    for way, stage, strength in plan:
        if search.is_over():
            break
        if len(open_slots := search.open_slots(stage)):
            timer.say(f"bound, {len(open_slots)} of {count} slots open: {search.progress()}")
            way(stage, strength, open_slots)
    best = stages.best
    needed = {
        stage: [each for t, each in found.items() if stages.bounds[stage][t] >= best[t]]
        for stage, found in search.found.items()
    }
    return Proof(point.variables, multipliers, assumed, needed), best


class _Search:
    """Three ways to bound the *open* slots: those whose bound is more than `tolerance` below their aim."""

    def __init__(self, stages: Stages, aims: np.ndarray, tolerance: float, timer: Timer) -> None:
        """`found` will hold the best try of each stage in each slot."""
        self._stages, self._aims, self._tolerance, self._timer = stages, aims, tolerance, timer
        self._problem, self._work = stages.problem, 0
        self.found: dict[str, dict[int, SlotBound]] = {stage: {} for stage in STAGES}

    @property
    def _shortfalls(self) -> np.ndarray:
        """How far each slot's bound is below its aim."""
        return shortfall(self._aims, self._stages.best)

    def is_over(self) -> bool:
        """Whether the bound is close enough, or time or work has run out. Few devices always get one try."""
        problem, multipliers, best = self._problem, self._stages.multipliers, self._stages.best
        # A conflict that is sought in each slot alone is proved by any one of them.
        is_by_slot = not (multipliers.objective or multipliers.devices[problem.devices.coupling].any())
        if problem.has_many_devices and is_by_slot and (best > PROVED).any():
            return True
        has_tried = problem.has_many_devices or np.isfinite(best).any()
        return bool(self._shortfalls.mean() <= self._tolerance or (self._is_spent and has_tried))

    @property
    def _is_spent(self) -> bool:
        """Whether the time, or the work allowed for Shor's relaxation, has run out."""
        return self._timer.expired or self._work > _MOST_WORK

    def open_slots(self, stage: str) -> np.ndarray:
        """The slots that are open, and that this stage could still improve."""
        is_short = self._stages.bounds[stage] < self._aims - self._tolerance
        return np.flatnonzero((self._shortfalls > self._tolerance) & is_short & self._stages.can_gain(stage))

    def progress(self) -> str:
        """The cost, and the gap if there is one yet."""
        problem, point = self._problem, self._stages.point
        gap = self._shortfalls.sum() / max(abs(problem.objective(point)).sum(), 1e-3)
        return f"cost {problem.slot_costs(point).sum():,.2f}" + (f", gap {gap:.1e}" if gap < np.inf else "")

    def stationary(self, stage: str, strength: float, open_slots: np.ndarray, shift: bool = False) -> None:
        """In sparse form, with the nu that the KKT multipliers give. They close a slot that is convex."""
        slots = self._stages.slots(stage)

        def tries(batch: np.ndarray) -> list[tuple[SlotBound, float]]:
            """One try in each slot of the batch, with its bound."""
            if self._timer.expired:
                return []
            form = SparseForm(slots, batch, np.full(len(batch), strength))
            nu = form.stationary_multipliers(self._tolerance / 2)
            nu = form.convex_multipliers(nu) if shift else nu
            found = zip(batch.tolist(), nu, form.bounds(nu), strict=True)
            return [(SlotBound(t, strength, own, is_sparse=True), bound) for t, own, bound in found]

        for tried, bound in chain(*threaded(tries, batches(open_slots, self._problem.circuit.size))):
            self._keep(stage, tried, bound)

    def shifted(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """The same with nu raised evenly, which gives a weaker bound where a slot is not convex."""
        is_far = self._shortfalls[open_slots] > _FAR * self._tolerance
        self.stationary(stage, strength, open_slots[is_far], shift=True)

    def dense(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """In dense form: with the initial nu and, if those fall short, with the best."""
        slots, best, tolerance = self._stages.slots(stage), self._stages.best, self._tolerance
        for t, quadratic in slots.quadratics(open_slots, np.full(len(best), strength)):
            (polytope, kkt), aim = slots.polytope(t), self._aims[t] - tolerance
            tried = [polytope.initial_multipliers(quadratic, kkt)]
            if polytope.bound(quadratic, tried[0]) < aim and len(tried[0]) and not self._is_spent:
                self._work += len(tried[0]) ** 3
                known = max(best[t], self._stages.bounds[stage][t])
                tried.extend(shor_multipliers([quadratic], polytope, [], aim, tolerance / 10, known))
            for nu in (polytope.portable(quadratic, each) for each in tried):
                self._keep(stage, SlotBound(t, strength, nu), polytope.bound(quadratic, nu))

    def _keep(self, stage: str, tried: SlotBound, bound: float) -> None:
        """Keep a try if its bound is the best of its stage and slot."""
        bounds = self._stages.bounds[stage]
        if bound > bounds[tried.slot]:
            bounds[tried.slot], self.found[stage][tried.slot] = bound, tried


def shortfall(aims: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How far each bound is below its aim, and 0 if it is not. Either may be infinite."""
    return np.subtract(aims, bounds, out=np.zeros(len(aims)), where=aims > bounds)


def _assumed_range(problem: Problem, point: Point) -> tuple[float, float]:
    """The scenario's range, widened in steps of 0.05 where the point itself comes near its ends."""
    shares = (abs(point.flow.voltage) / problem.circuit.nominal_voltage)[problem.unconfined]
    low = min(problem.assumed_range[0], np.floor(shares.min(initial=1) * 20 - 1) / 20)
    high = max(problem.assumed_range[1], np.ceil(shares.max(initial=1) * 20 + 1) / 20)
    return max(float(low), 0.01), float(high)


def shor_multipliers(
    objectives: Sequence[Quadratic],
    polytope: Polytope,
    others: Sequence[Quadratic],
    enough: np.ndarray | float,
    tolerance: np.ndarray | float,
    known: float = -np.inf,
) -> np.ndarray:
    """For each objective, the best nu: on the `polytope`'s rows, then on `others`, which are at most zero.

    They are the dual solution of Shor's relaxation. With y = (d, 1), a quadratic is ``y' A y``, and a row of
    the polytope is ``(c' y)^2 <= 1``, which is its product in `Polytope.products` over its half-width
    squared. Multipliers w >= 0 bound the objective by ``t - sum of w_i`` if

        S = A + sum of w_i c_i c_i' + sum of w_k A_k - t e e'  is positive semidefinite,  e = (0, ..., 0, 1).

    Work on an objective ends when its bound is `enough`. It also ends when the duality gap suggests that the
    bound is within `tolerance` of the best, or will not beat one that is `known`.
    """
    count, half, middle = len(objectives[0].slope), polytope.width / 2, (polytope.high + polytope.low) / 2
    # In this frame the box is [-1, 1] in every variable. Each matrix is then scaled to a norm of 1.
    frame = np.diag(np.append(half[:count], 1))
    frame[:-1, -1], half = middle[:count], half.clip(min=_THINNEST)
    matrices = frame.T @ np.array([_homogeneous(each) for each in (*objectives, *others)]) @ frame
    offsets = matrices[: len(objectives), -1, -1].copy()
    matrices[: len(objectives), -1, -1] = 0
    norms = np.linalg.norm(matrices, axis=(1, 2)).clip(min=1e-100)
    a, a_k = np.split(matrices / norms[:, None, None], [len(objectives)])
    norm, norm_k = np.split(norms, [len(objectives)])
    c = np.column_stack([polytope.normals, -middle]) @ frame / half[:, None]
    stops = np.stack([enough - offsets, tolerance + 0 * offsets, known - offsets]) / norm
    parts = np.array_split(np.arange(len(a)), 2 if count * len(a) > _WORTH_THREADS else 1)
    w = np.vstack(threaded(lambda k: _solve_sdps(a[k], c, a_k, stops[:, k]), parts))
    return w * norm[:, None] / np.append(half**2, norm_k)


def _homogeneous(quadratic: Quadratic) -> np.ndarray:
    """The matrix A for which the quadratic is ``y' A y``, with y = (d, 1)."""
    half = quadratic.slope / 2
    return np.block([[quadratic.curvature, half[:, None]], [half, quadratic.constant]])


def _solve_sdps(a: np.ndarray, c: np.ndarray, a_k: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """w for each matrix in `a`, by a primal-dual interior-point method with the HKM direction.

    The symbols are those of `shor_multipliers`. The rows of `stops` are its enough, tolerance and known, in
    the scale of `a`. Every array has a first axis for the objectives still at work. The dual unknown x holds
    -t and then w, and keeps S definite, so any iterate gives a bound. The primal X is the relaxed ``y y'``,
    with the slack z in each constraint. Each step aims at ``S X = target I`` and ``w z = target``. X starts
    infeasible, so `gap` only estimates what is left to gain, and is doubled before an objective is given up.
    """
    size = a.shape[1]
    vectors, flat = np.vstack([np.eye(size)[-1], c]), a_k.reshape(len(a_k), size**2)  # e, then the c_i
    first, count = len(vectors), len(c) + len(a_k)
    to_bound = -np.append(np.ones(first), np.zeros(len(a_k)))

    def combined(x: np.ndarray) -> np.ndarray:
        """S less A."""
        return (vectors.T * x[:, None, :first]) @ vectors + (x[:, first:] @ flat).reshape(-1, size, size)

    def traces(matrices: np.ndarray) -> np.ndarray:
        """The inner products of matrices with each term of S. This is the adjoint of `combined`."""
        on_others = matrices.reshape(*matrices.shape[:-2], size**2) @ flat.T
        return np.concatenate([((vectors @ matrices) * vectors).sum(axis=-1), on_others], axis=-1)

    # With 2 on e and on the box's rows, S starts as 2 I. A and the A_k take at most 1.5 from that.
    start = np.append(0.1 / (vectors**2).sum(axis=1), np.full(len(a_k), 0.5 / max(1, len(a_k))))
    start[:size] = 2
    x, X = np.tile(start, (len(a), 1)), np.tile(np.eye(size), (len(a), 1, 1))
    z, found, live, centring = 1 / x[:, 1:], x.copy(), np.arange(len(a)), np.full(len(a), 0.3)
    with suppress(np.linalg.LinAlgError):  # at the limit of precision: the multipliers so far will do
        for _ in range(_ITERATIONS):
            S, w = a[live] + combined(x), x[:, 1:]
            whiten = np.linalg.inv(np.linalg.cholesky(np.stack([S, X])))
            inverse, gap = whiten[0].mT @ whiten[0], (S * X).sum(axis=(1, 2)) + (w * z).sum(axis=1)
            found[live], bound, (enough, tolerance, known) = x, x @ to_bound, stops[:, live]
            if not (going := (bound < enough) & (gap > tolerance) & (bound + 2 * gap > known)).any():
                break
            # Newton's equations, reduced to dx. Entry (i, j) is Tr(T_i X T_j S^-1) for terms T of S.
            schur, target = np.empty((*x.shape, count + 1)), (centring * gap / (count + size))[:, None]
            schur[:, :first, :first] = (vectors @ X @ vectors.T) * (vectors @ inverse @ vectors.T)
            schur[:, first:] = traces(X[:, None] @ a_k @ inverse[:, None])
            schur[:, :first, first:] = schur[:, first:, :first].mT
            schur[:, range(1, count + 1), range(1, count + 1)] += z / w
            right = target * (traces(inverse) + np.pad(1 / w, [(0, 0), (1, 0)])) + to_bound
            dx = np.linalg.solve(schur, right[..., None])[..., 0]
            dS, dz = combined(dx), (target - z * dx[:, 1:]) / w - z
            dX = target[..., None] * inverse - X - X @ dS @ inverse
            dX = (dX + dX.mT) / 2
            # The longest dual and primal steps that stay inside the cones. After short ones, centre more.
            on_cones = np.linalg.eigvalsh(whiten @ np.stack([dS, dX]) @ whiten.mT)[..., 0]
            fastest = np.minimum(on_cones, np.stack([dx[:, 1:] / w, dz / z]).min(axis=2))
            dual, primal = _TO_BOUNDARY / (-fastest[..., None]).clip(min=_TO_BOUNDARY)
            centring = (1 - np.minimum(dual, primal)[:, 0]).clip(0.1, 0.9)
            moved = x + dual * dx, X + primal[..., None] * dX, z + primal * dz, centring, live
            x, X, z, centring, live = (part[going] for part in moved)
    return found[:, 1:]
