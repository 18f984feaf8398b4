"""Hand out a sweep's runs, and gather their rows into a table."""

from __future__ import annotations

import hashlib
import inspect
import json
import os
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from datetime import timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from edsdp import __version__
from edsdp.errors import InputError
from edsdp.network.threads import cores
from edsdp.run.solve import checked_options
from edsdp.scenario import Scenario
from edsdp.sweeps.journal import Journal
from edsdp.sweeps.plan import Plan, make_plan
from edsdp.sweeps.pools import Cluster, LocalProcesses, Pool, ThisProcess, WorkerLostError
from edsdp.sweeps.task import OUTCOME, Columns, Row, Task, error_row
from edsdp.watch import Watch

_CRASHED = "The process that solved this run died, and again when it was retried. It may lack memory."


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

    `vary` maps dotted keys to their values, as a list or as text such as ``0.5..1.5:0.25``. `overrides` hold
    for every run. To vary a key such as ``prices.date``, which picks from a file, give a path.

    The runs share `jobs` local processes, by default one a core; with ``jobs=1`` they stay in this process.
    `scheduler` is the address of a Dask scheduler, or a Dask client. With `out`, each run is recorded in that
    folder as it finishes, and the same call goes on from there after an interruption.

    A row holds the varied keys, `status`, `cost`, `lower_bound`, `gap`, `cause`, the result's scalar details,
    and what `columns` returns for the result. A run that fails has the status ``error``.
    The other arguments are those of :func:`edsdp.solve`.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"The number of jobs is {jobs}. It must be at least 1.")
    say = progress or (lambda text: None)
    options = {
        "method": method,
        "solver": solver,
        "cuts": cuts,
        "gap_tolerance": gap_tolerance,
        "time_limit": time_limit,
    }
    checked_options(method, solver, cuts, gap_tolerance, Watch())  # Refuse them now, not in every row.
    plan = make_plan(scenario, vary, overrides or {}, say)

    def task(index: int) -> Task | Row:
        base, point = plan.bases[index], plan.points[index]
        if isinstance(base, str):
            return error_row(base)
        return Task(base, {key: point[key] for key in plan.late_keys}, options, columns)

    with ExitStack() as stack:
        pool = stack.enter_context(closing(_pool(jobs, scheduler, say)))
        rows: dict[int, Row] = {}
        journal = None
        if out is not None:
            journal = Journal(Path(out).expanduser(), _identity(plan, options, columns))
            stack.enter_context(closing(journal))
            rows = journal.rows
            stack.callback(lambda: journal.save_table(_table(plan, rows)))
        left = [index for index in range(len(plan.points)) if index not in rows]
        tally = _Tally(rows.values(), len(plan.points))
        say(tally.text())
        for index, row in _finish(pool, left, task):
            if journal:
                journal.add(index, row)
            rows[index] = row
            tally.add(row)
            say(tally.text())
    return _table(plan, rows)


def _pool(jobs: int | None, scheduler: Any, progress: Callable[[str], None]) -> Pool:
    if scheduler is not None:
        return Cluster(scheduler, jobs, progress)
    return ThisProcess() if jobs == 1 else LocalProcesses(jobs or cores())


def _finish(
    pool: Pool, indices: Iterable[int], task: Callable[[int], Task | Row], last_try: bool = False
) -> Iterator[tuple[int, Row]]:
    """Yield the runs as they finish. Those whose worker died get a last try, each alone."""
    waiting, lost = deque(indices), []
    running: dict[Future[Row], int] = {}
    capacity, next_look = 1, 0.0
    while waiting or running:
        if not last_try and time.monotonic() >= next_look:
            capacity, next_look = pool.capacity(), time.monotonic() + 1
        while waiting and len(running) < capacity:
            index = waiting.popleft()
            if isinstance(work := task(index), Task):
                running[pool.submit(work)] = index
            else:
                yield index, work
        wait(running, timeout=1, return_when=FIRST_COMPLETED)
        # Not the set that `wait` returns, which leaves out a run that a cluster has cancelled.
        for future in [future for future in running if future.done()]:
            index = running.pop(future)
            try:
                yield index, pool.outcome(future)
            except WorkerLostError:
                lost.append(index)
    if last_try:
        yield from ((index, error_row(_CRASHED)) for index in lost)
    elif lost:
        yield from _finish(pool, lost, task, last_try=True)


def _identity(plan: Plan, options: Mapping[str, Any], columns: Columns | None) -> dict[str, Any]:
    """All that decides the table. A folder is resumed only if this is the same."""
    function = None
    if columns:
        try:
            function = hashlib.sha256(inspect.getsource(columns).encode()).hexdigest()
        except (OSError, TypeError):
            function = getattr(columns, "__qualname__", type(columns).__name__)
    return {
        "varied values": plan.axes,
        "scenario": plan.checksum(),
        "solve options": options,
        "extra columns": function,
        "version of edsdp": __version__,
    }


def _table(plan: Plan, rows: Mapping[int, Row]) -> pd.DataFrame:
    records = []
    for index, point in enumerate(plan.points):
        if index in rows:
            varied = {key: json.dumps(v) if isinstance(v, list | dict) else v for key, v in point.items()}
            records.append(varied | rows[index] | varied)
    table = pd.DataFrame(records) if records else pd.DataFrame(columns=[*plan.axes, *OUTCOME])
    # A column of truth values stays usable as a mask where failed runs leave holes in it.
    holed = [
        name
        for name, column in table.items()
        if column.hasnans and pd.api.types.infer_dtype(column, skipna=True) == "boolean"
    ]
    return table.astype(
        dict.fromkeys(holed, "boolean") | dict.fromkeys(("cost", "lower_bound", "gap"), "float")
    )


class _Tally:
    """How far a sweep has come."""

    def __init__(self, rows: Iterable[Row], total: int) -> None:
        self._statuses = Counter(row["status"] for row in rows)
        self._total, self._resumed, self._start = total, self._statuses.total(), time.monotonic()

    def add(self, row: Row) -> None:
        self._statuses[row["status"]] += 1

    def text(self) -> str:
        done = self._statuses.total()
        parts = [f"{done:,} of {self._total:,} runs"]
        parts += [f"{count:,} {status}" for status, count in sorted(self._statuses.items())]
        if self._resumed + 5 <= done < self._total:
            seconds = (time.monotonic() - self._start) * (self._total - done) / (done - self._resumed)
            parts.append(f"about {timedelta(seconds=round(seconds))} left")
        return ", ".join(parts)
