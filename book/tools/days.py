"""The study's days, with and without load noise, and the verdicts on the paper's claims."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cache

import pandas as pd

import edsdp
from edsdp import Result, Scenario, study
from edsdp.study import CLAIMS, HOLDS, LIMIT, NO_LIMIT, UNTESTED, VARIABLE

RUNS = (LIMIT, NO_LIMIT, VARIABLE)
ON_THE_RELAXATION = tuple(CLAIMS)[:2]
"""The claims about rank and optimality. The others are about the cheapest dispatch, however it is
found."""


@dataclass(frozen=True)
class Day:
    """A day of the study, by the book's parameters. Each run is solved once in a process."""

    pf_limit: float | None = 0.8
    generator_pf: float = 1.0
    generator_cost: float = 30.0
    seed: int = 0
    noise: float = 0.1
    price_file: str | None = None
    price_node: str | None = None
    price_date: str | None = None
    sequence: str = "acb"
    variable_pf: float = 0.5
    method: str = "sdp"
    solver: str | None = None

    @property
    def scenario(self) -> Scenario:
        """The inputs of the run with the PF limit."""
        return _cases(self.proved)[LIMIT]

    @property
    def calm(self) -> Day:
        """The same day without load noise."""
        return replace(self, noise=0, seed=0)

    @property
    def proved(self) -> Day:
        """The same day by the method `auto`, whose proof needs no exact relaxation."""
        return replace(self, method="auto", solver=None)

    @property
    def has_dispatch(self) -> bool:
        """Whether all three runs have one."""
        return all(self.outcome(name).cost is not None for name in RUNS)

    def outcome(self, name: str) -> Result:
        """The result of one run, with or without a dispatch."""
        return _solved(self, name)

    def run(self, name: str = LIMIT) -> Result:
        """The result of one run, or an error that says why it has no dispatch."""
        return study.dispatched(self.outcome(name), name)

    def runs(self) -> dict[str, Result]:
        """The paper's three runs, by name."""
        return {name: self.run(name) for name in RUNS}


@cache
def _cases(day: Day) -> dict[str, Scenario]:
    """The scenario of each run of a day."""
    inputs = {
        key: v for key, v in asdict(day).items() if key not in ("variable_pf", "method", "solver")
    }
    return study.three_cases(study.scenario(**inputs), day.variable_pf)


@cache
def _solved(day: Day, name: str) -> Result:
    """One run of a day. The pages that share a kernel share it."""
    return edsdp.solve(_cases(day.proved)[name], day.method, day.solver)


@dataclass(frozen=True)
class Judged:
    """A day's runs by `auto` and by the relaxation, and each claim's verdict and evidence."""

    runs: dict[str, Result]
    relaxed: dict[str, Result]
    claims: pd.DataFrame


def judge(day: Day, relax: bool = True) -> Judged:
    """Test each claim on a day that has a dispatch.

    Without `relax`, those on the relaxation go untested. One run is enough to refute a claim about
    all three, so the relaxation stops once both its claims are refuted. It starts with the run that
    refutes them most often.
    """
    runs = day.proved.runs()
    relaxed = {}
    claims = study.verdicts(runs).set_index("claim")
    if not relax or day.method == "auto":
        return Judged(runs, relaxed, claims)
    for name in (NO_LIMIT, LIMIT, VARIABLE):
        relaxed[name] = day.run(name)
        for claim in ON_THE_RELAXATION:
            claims.loc[claim] = CLAIMS[claim](relaxed)
        if HOLDS not in claims.verdict[list(ON_THE_RELAXATION)].to_numpy():
            break
    return Judged(runs, relaxed, claims)


@dataclass(frozen=True)
class Survey:
    """The claims on the noise-free day and on seeded days.

    The seeds of days that have no dispatch are `refused`.
    """

    calm: Judged
    noisy: dict[int, Judged]
    refused: dict[int, Result]

    @property
    def days(self) -> list[Judged]:
        """The noise-free day, and then the noisy ones."""
        return [self.calm, *self.noisy.values()]

    @property
    def verdicts(self) -> pd.DataFrame:
        """A row for each claim, and a column for each seed that has a dispatch."""
        return pd.DataFrame(
            {seed: day.claims.verdict for seed, day in self.noisy.items()}, index=list(CLAIMS)
        )

    @property
    def counts(self) -> pd.DataFrame:
        """For each claim, the noisy days on which it was ``tested``, and ``held`` in full."""
        verdicts = self.verdicts
        return pd.DataFrame(
            {"held": verdicts.eq(HOLDS).sum(axis=1), "tested": verdicts.ne(UNTESTED).sum(axis=1)}
        )


def survey(day: Day, days: int, relaxed_days: int) -> Survey:
    """Judge the noise-free day and the seeds below `days`, and relax those below `relaxed_days`."""
    noisy = {}
    refused = {}
    for seed in range(days if day.noise else 0):
        drawn = replace(day, seed=seed)
        if drawn.proved.has_dispatch:
            noisy[seed] = judge(drawn, relax=seed < relaxed_days)
        else:
            refused[seed] = next(
                run for name in RUNS if (run := drawn.proved.outcome(name)).cost is None
            )
    return Survey(judge(day.calm), noisy, refused)
