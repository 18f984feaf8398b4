"""Run a sweep: solve the runs that are not yet recorded, and gather all the rows into a table."""

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from edsdp.errors import InputError
from edsdp.run.solve import checked_options
from edsdp.runtime import Timer
from edsdp.scenario import Scenario
from edsdp.sweeps.plan import Plan
from edsdp.sweeps.pools import Task, open_pool
from edsdp.sweeps.record import open_record, sweep_identity
from edsdp.sweeps.row import OUTCOME_COLUMNS, Columns, Row, solve_run

_RUNS_TO_ESTIMATE = 5
"""Fewer finished runs say little about the time that is left."""


def sweep(
    scenario: Scenario | str | os.PathLike[str],
    vary: Mapping[str, Iterable[Any] | str],
    *,
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    method: str = "auto",
    solver: str | None = None,
    cuts: bool = False,
    gap_tolerance: float = 1e-6,
    time_limit: float | None = None,
    columns: Columns | None = None,
    progress: Callable[[str], None] | None = None,
) -> pd.DataFrame:
    """Solve a scenario for every combination of some keys' values, and return a row for each.

    `vary` maps dotted keys to their values, as a list or as text such as ``0.5..1.5:0.25``.
    `overrides` hold for every run. To vary a key such as ``prices.date``, which picks from a file,
    give the scenario as a path.

    The runs share `jobs` local processes, by default one a core; with ``jobs=1`` they stay in this
    process. `scheduler` is the address of a Dask scheduler, or a Dask client. With `out`, each run
    is recorded in that folder as it finishes, and the same call goes on from there after an
    interruption.

    A row holds the varied keys, `status`, `cost`, `lower_bound`, `gap`, `cause`, the result's
    scalar details, and what `columns` returns for the result. A run that fails has the status
    ``error``. The other arguments are those of :func:`edsdp.solve`.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"The number of jobs is {jobs}. It must be at least 1.")
    progress = progress or (lambda text: None)
    # Bad options are refused here, and not in every row.
    checked_options(method, solver, cuts, gap_tolerance, Timer())
    options = {
        "method": method,
        "solver": solver,
        "cuts": cuts,
        "gap_tolerance": gap_tolerance,
        "time_limit": time_limit,
    }
    plan = Plan(scenario, vary, overrides or {}, progress)
    run_count = len(plan.combinations)

    def make_task(run: int) -> Task:
        base, changes = plan.inputs(run)
        return partial(solve_run, base, changes, options, columns)

    rows: dict[int, Row] = {}
    with closing(open_pool(jobs, scheduler, progress)) as pool, ExitStack() as stack:
        record = None
        if out is not None:
            folder = Path(out).expanduser()
            identity = sweep_identity(plan, options, columns)
            record = stack.enter_context(open_record(folder, identity))
            rows.update(record.earlier_rows)
            # The table is written however the sweep ends, with the runs that have finished.
            stack.callback(lambda: record.write_table(_table(plan, rows)))

        unsolved = [run for run in range(run_count) if run not in rows]
        tally = _SweepTally(run_count, rows.values())
        progress(tally.text())
        for run, row in pool.rows(unsolved, make_task):
            if record is not None:
                record.add(run, row)
            rows[run] = row
            tally.add(row)
            progress(tally.text())
    return _table(plan, rows)


class _SweepTally:
    """How far a sweep has come: the finished runs by status, and the time that they took."""

    def __init__(self, run_count: int, earlier_rows: Iterable[Row]) -> None:
        self._run_count = run_count
        self._statuses = Counter(row["status"] for row in earlier_rows)
        self._start = time.monotonic()
        self._solved_since_start = 0

    def add(self, row: Row) -> None:
        """Count a run that has just finished."""
        self._statuses[row["status"]] += 1
        self._solved_since_start += 1

    def text(self) -> str:
        """The message of progress, such as ``6 of 9 runs, 6 optimal, about 0:00:04 left``."""
        finished = self._statuses.total()
        remaining = self._run_count - finished
        parts = [f"{finished:,} of {self._run_count:,} runs"]
        parts += [f"{count:,} {status}" for status, count in sorted(self._statuses.items())]
        if self._solved_since_start >= _RUNS_TO_ESTIMATE and remaining > 0:
            elapsed = time.monotonic() - self._start
            seconds_left = elapsed * remaining / self._solved_since_start
            parts.append(f"about {timedelta(seconds=round(seconds_left))} left")
        return ", ".join(parts)


def _table(plan: Plan, rows: Mapping[int, Row]) -> pd.DataFrame:
    """The finished runs in the plan's order, each after its values of the varied keys."""
    table_rows = []
    for run, combination in enumerate(plan.combinations):
        if run in rows:
            varied = {key: _varied_cell(value) for key, value in combination.items()}
            # The varied keys come first, and they prevail over a cell of the same name.
            table_rows.append(varied | rows[run] | varied)
    if table_rows:
        table = pd.DataFrame(table_rows)
    else:
        table = pd.DataFrame(columns=[*plan.axes, *OUTCOME_COLUMNS])

    # A column of truth values stays usable as a mask where failed runs leave holes in it.
    with_holes = table.columns[table.isna().any()]
    dtypes = {name: "boolean" for name in with_holes if infer_dtype(table[name]) == "boolean"}
    dtypes |= {"cost": "float", "lower_bound": "float", "gap": "float"}
    return table.astype(dtypes)


def _varied_cell(value: Any) -> Any:
    """A varied key's value as one cell. A list or a mapping becomes its JSON text."""
    return json.dumps(value) if isinstance(value, list | dict) else value
