"""What the search knows so far. Each attempt returns a new value, and changes none."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from edsdp.engine.local.merit import LocalSolution
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.certificate import Certificate
from edsdp.engine.relaxation.solvers import Relaxed
from edsdp.findings import Easing, Finding


@dataclass(frozen=True)
class Candidate:
    """The best that is known of one problem."""

    problem: StatedProblem
    configurations: np.ndarray
    """The configuration of the switched capacitors in each slot of the problem."""
    local: LocalSolution | None = None
    """The best local solution. Like the bound, it ignores steps and complementary pairs."""
    stepped: LocalSolution | None = None
    """Where variables have steps, the best local solution with each of them on a step."""
    dispatch: LocalSolution | None = None
    """The best solution that meets every constraint."""
    relaxed: Relaxed | None = None
    case: Case | None = None
    """The proof of a bound, or of a conflict."""
    findings: tuple[Finding, ...] = ()

    @property
    def value(self) -> float:
        """The objective of the dispatch, or infinity if there is none."""
        if self.dispatch is None:
            return np.inf
        return float(self.problem.objective(self.dispatch.point).sum()) * self.problem.unit

    @property
    def bound(self) -> float:
        """The lower bound on the objective, which is infinite if there can be no dispatch."""
        return self.case.total if self.case else -np.inf

    @property
    def nearest(self) -> LocalSolution | None:
        """Short of a dispatch, the solution that comes nearest to being one."""
        return self.stepped or self.local

    def noting(self, *findings: Finding) -> Self:
        """The same with further findings."""
        return replace(self, findings=(*self.findings, *findings))


@dataclass(frozen=True)
class Refutation:
    """A proof that there is no dispatch, with the builder and the problem that it is about."""

    builder: ProblemBuilder
    problem: StatedProblem
    certificate: Certificate


@dataclass(frozen=True)
class Conflict:
    """A point of least violation, and the limit `rows` that it breaks or that hold it back."""

    problem: StatedProblem
    solution: LocalSolution
    rows: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """The best that is known of a scenario, over every configuration of its switched capacitors."""

    builder: ProblemBuilder
    """What built the best candidate's problem, with the controls as they stand in it."""
    best: Candidate
    cases: tuple[Case, ...] = ()
    """The cases of the certificate, which together cover the configurations."""
    coupling: np.ndarray | None = None
    """The prices at which the cases decouple the slots, where capacitors switch by slot."""
    pruned: int = 0
    """The number of configurations that a bound ruled out unsolved."""

    # The rest is for an outcome with no dispatch.
    refutation: Refutation | None = None
    conflict: Conflict | None = None
    easings: tuple[Easing, ...] = ()
    blames_devices: bool = False
    """Whether the search ended at the devices' own constraints, before any power flow."""

    def noting(self, *findings: Finding) -> Self:
        """The same with further findings on its best candidate."""
        return replace(self, best=self.best.noting(*findings))
