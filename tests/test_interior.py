"""The interior-point method against Clarabel, on random programs in the form of a step."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from edsdp.engine.local.quadratic_program import Hessian
from edsdp.engine.local.rough_step import EarlyStop, rough_step
from edsdp.engine.local.step import SubproblemError, best_step
from edsdp.engine.local.subproblem import SoftRows, Subproblem
from edsdp.engine.problem.cones import Cones
from edsdp.engine.problem.rows import Rows
from edsdp.engine.proof.stages import devices_conflict

SIZE = 14
ZEROS = 2
SIGNS = 3
CIRCLES = 3
SOFT = 6


class Case:
    """Odd seeds have soft rows that cannot be met. Every third has a variable whose bounds meet."""

    def __init__(self, seed, short=0.0):
        random = np.random.default_rng(seed)
        self.start = random.uniform(0, 0.3, SIZE)
        low = -random.integers(0, 2, SIZE).astype(float)
        high = np.ones(SIZE)
        if seed % 3 == 0:
            low[-1] = high[-1] = self.start[-1]
        flat = random.normal(size=(ZEROS + SIGNS, SIZE))
        circles = np.zeros((CIRCLES, 3, SIZE))
        circles[:, 1:, : 2 * CIRCLES] = np.eye(2 * CIRCLES).reshape(CIRCLES, 2, -1)
        room = np.append(np.zeros(ZEROS), random.uniform(0, 1, SIGNS) - short)
        self.linear = np.vstack([flat, circles.reshape(-1, SIZE)])
        self.constant = np.append(room - flat @ self.start, [1.0, 0, 0] * CIRCLES)
        rows = Rows(self.constant, None, sparse.csr_array(self.linear), None, None, None, None, 0)
        self.problem = SimpleNamespace(
            low=low, high=high, devices=Cones(rows, ZEROS, SIGNS, None, None)
        )
        self.unit = 10 ** random.uniform(-3, 0)
        self.roots = random.normal(size=(random.integers(1, SIZE), SIZE)) * np.sqrt(self.unit / 10)
        self.gradient = random.normal(size=SIZE) * self.unit
        values = random.uniform(-0.05, 0, SOFT) + seed % 2
        jacobian = sparse.csr_array(random.normal(size=(SOFT, SIZE)) / 50)
        self.soft = SoftRows(
            np.arange(SOFT), values, jacobian, np.arange(SOFT) % 2, np.full(2, 100.0)
        )

    def value(self, step):
        worst = self.soft.worst(self.soft.values + self.soft.jacobian @ step)
        return (
            self.gradient @ step + ((self.roots @ step) ** 2).sum() / 2 + self.soft.penalty @ worst
        )

    def by_clarabel(self):
        """The least value, and the multipliers of the soft rows."""
        soft = self.soft
        step = cp.Variable(SIZE)
        worst = cp.Variable(2, nonneg=True)
        rows = self.constant + self.linear @ (self.start + step)
        first_circle = ZEROS + SIGNS
        radii = range(first_circle, first_circle + 3 * CIRCLES, 3)
        constraints = [
            soft.values + soft.jacobian @ step <= worst[soft.groups],
            self.problem.low <= self.start + step,
            self.start + step <= self.problem.high,
            rows[:ZEROS] == 0,
            rows[ZEROS:first_circle] >= 0,
            *(cp.norm(rows[k + 1 : k + 3]) <= 1 for k in radii),
        ]
        cost = self.gradient @ step + cp.sum_squares(self.roots @ step) / 2 + soft.penalty @ worst
        least = cp.Problem(cp.Minimize(cost), constraints).solve(
            "CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10
        )
        return least, constraints[0].dual_value

    def subproblem(self, hessian):
        return Subproblem(self.problem, self.start, hessian, self.gradient, self.soft)

    def solve(self):
        hessian = Hessian.of(sparse.csr_array(self.roots.T @ self.roots))
        return best_step(self.subproblem(hessian))


@pytest.mark.parametrize("seed", range(30))
def test_the_value_and_the_multipliers_are_clarabels(seed):
    case = Case(seed)
    step = case.solve()
    least, multipliers = case.by_clarabel()
    assert case.problem.devices.violation(step.variables) < 1e-8
    assert case.value(step.variables - case.start) == pytest.approx(
        least, rel=1e-7, abs=1e-7 * case.unit
    )
    assert step.limit_multipliers == pytest.approx(multipliers, rel=1e-3, abs=1e-3 * case.unit)


@pytest.mark.parametrize("seed", range(0, 30, 2))
def test_steps_that_stop_early_resume_to_the_same_value_with_part_of_the_hessian_factorised(seed):
    case = Case(seed)
    known = case.roots[:2]
    rest = case.roots[2:].T @ case.roots[2:]
    diagonal = np.linalg.norm(rest, axis=1)
    hessian = Hessian(
        sparse.diags_array(diagonal, format="csr"),
        sparse.csr_array(known),
        lambda x: rest @ x - diagonal * x,
    )
    early_stop = EarlyStop(
        negligible=1e-10 * case.unit,
        lasting_share=0,
        weights=np.ones(2),
        is_outdated=lambda _: False,
    )
    steps = []
    warm = None
    while not (steps and steps[-1].exact):
        step, warm = rough_step(case.subproblem(hessian), early_stop, warm)
        steps.append(step)
        assert len(steps) < 40
    assert len(steps) > 1
    assert case.value(steps[-1].variables - case.start) == pytest.approx(
        case.by_clarabel()[0], abs=1e-7 * case.unit
    )


@pytest.mark.parametrize("seed", range(10))
def test_constraints_that_conflict_come_with_multipliers_that_prove_it(seed):
    case = Case(seed, short=30)
    assert case.by_clarabel()[0] == np.inf
    with pytest.raises(SubproblemError) as refusal:
        case.solve()
    assert devices_conflict(case.problem, refusal.value.multipliers)
