"""Many runs of one scenario, gathered into a table and recorded so that a sweep can be resumed.

`plan` lists the runs and reads their files, and `workers` solves them. The record is a file of JSON lines:
the first says which sweep this is, and each later one holds a finished run. Lines are only ever added, so a
process that is killed spoils no more than the one that it was writing.
"""

import hashlib
import inspect
import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
from pandas.api.types import infer_dtype

from edsdp.errors import InputError
from edsdp.results.csv import csv_text
from edsdp.results.files import cannot_write, check_folder, write_files
from edsdp.run.solve import checked_options
from edsdp.runtime import Timer
from edsdp.scenario import Scenario
from edsdp.sweeps.plan import Plan
from edsdp.sweeps.workers import OUTCOME, Columns, Row, open_pool, solve_run
from edsdp.version import __version__

RECORD, TABLE = "runs.jsonl", "runs.csv"
_MARK = "edsdp_sweep"
"""The key in a record's first line that tells it from a user's own file."""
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
    checked_options(
        method, solver, cuts, gap_tolerance, Timer()
    )  # Refuse them here, not in every row.
    options = dict(
        method=method, solver=solver, cuts=cuts, gap_tolerance=gap_tolerance, time_limit=time_limit
    )
    plan = Plan(scenario, vary, overrides or {}, say)
    rows: dict[int, Row] = {}
    with closing(open_pool(jobs, scheduler, say)) as pool, ExitStack() as stack:
        if out is not None:
            folder, identity = Path(out).expanduser(), _identity(plan, options, columns)
            record = stack.enter_context(_open_record(folder, identity))
            _lock(record, folder)
            rows = _recorded_rows(record, folder, identity)
            stack.callback(
                lambda: write_files(folder, {TABLE: csv_text(_table(plan, rows)).encode()}, [TABLE])
            )
        left = [run for run in range(len(plan.points)) if run not in rows]
        statuses, start = Counter(row["status"] for row in rows.values()), time.monotonic()
        say(_progress_text(statuses, len(plan.points), 0, start))
        finished = pool.rows(
            left, lambda run: partial(solve_run, *plan.inputs(run), options, columns)
        )
        for count, (run, row) in enumerate(finished, 1):
            if out is not None:
                _append(record, folder, json.dumps({"run": run, "row": row}))
            rows[run] = row
            statuses[row["status"]] += 1
            say(_progress_text(statuses, len(plan.points), count, start))
    return _table(plan, rows)


def _progress_text(statuses: Counter[str], total: int, solved: int, start: float) -> str:
    """How far a sweep has come. The time left goes by the runs that were `solved` since `start`."""
    done = statuses.total()
    parts = [
        f"{done:,} of {total:,} runs",
        *(f"{statuses[name]:,} {name}" for name in sorted(statuses)),
    ]
    if solved >= _RUNS_TO_ESTIMATE and done < total:
        seconds = (time.monotonic() - start) * (total - done) / solved
        parts.append(f"about {timedelta(seconds=round(seconds))} left")
    return ", ".join(parts)


def _table(plan: Plan, rows: Mapping[int, Row]) -> pd.DataFrame:
    """The finished runs in the plan's order, each after its values of the varied keys."""
    records = []
    for run, point in enumerate(plan.points):
        if run in rows:
            varied = {
                key: json.dumps(v) if isinstance(v, list | dict) else v for key, v in point.items()
            }
            records.append(varied | rows[run] | varied)
    table = pd.DataFrame(records) if records else pd.DataFrame(columns=[*plan.axes, *OUTCOME])
    # A column of truth values stays usable as a mask where failed runs leave holes in it.
    masks = [
        name for name in table.columns[table.isna().any()] if infer_dtype(table[name]) == "boolean"
    ]
    return table.astype(
        dict.fromkeys(masks, "boolean") | dict.fromkeys(("cost", "lower_bound", "gap"), "float")
    )


def _identity(plan: Plan, options: Mapping[str, Any], columns: Columns | None) -> dict[str, Any]:
    """All that decides the table. A folder is resumed only if this is the same."""
    function = None
    if columns:
        function = getattr(columns, "__qualname__", type(columns).__name__)
        with suppress(OSError, TypeError):  # Not every function has its source at hand.
            function = hashlib.sha256(inspect.getsource(columns).encode()).hexdigest()
    return {
        _MARK: 1,
        "varied values": plan.axes,
        "scenario": plan.checksum(),
        "solve options": options,
        "extra columns": function,
        "version of edsdp": __version__,
    }


def _open_record(folder: Path, identity: Mapping[str, Any]) -> BinaryIO:
    """The folder's record, which is begun if there is none. A user's own files are never replaced."""
    is_ours = False
    with suppress(OSError, ValueError, TypeError), (folder / RECORD).open("rb") as file:
        is_ours = _MARK in json.loads(file.readline())
    check_folder(folder, (RECORD, TABLE), ours=(RECORD, TABLE) if is_ours else ())
    if not is_ours:
        write_files(folder, {RECORD: f"{json.dumps(identity)}\n".encode()})
    try:
        return (folder / RECORD).open("r+b")
    except OSError as error:
        raise cannot_write(folder, error) from None


def _lock(record: BinaryIO, folder: Path) -> None:
    """Keep a second sweep out until the record is closed. Windows and some network disks have no locks."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            try:
                fcntl.flock(record, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                cure = "Wait for it, or choose another folder."
                raise InputError(f"{folder}: a sweep is running here. {cure}") from None


def _recorded_rows(record: BinaryIO, folder: Path, identity: Mapping[str, Any]) -> dict[int, Row]:
    """The finished runs by their numbers. The record of another sweep is refused."""
    found = json.loads(line := record.readline())
    # Compared as text, because the order of the varied keys numbers the runs.
    if changed := [
        name for name in identity if json.dumps(found.get(name)) != json.dumps(identity[name])
    ]:
        raise InputError(
            f"{folder}: this holds another sweep, which differs in its {' and '.join(changed)}. "
            "Choose another folder, or delete this one to start again."
        )
    rows = {}
    for line in record:
        with suppress(
            ValueError, LookupError, TypeError
        ):  # The run of a spoilt line is solved again.
            entry = json.loads(line)
            rows[int(entry["run"])] = {name: entry["row"][name] for name in OUTCOME} | entry["row"]
    if not line.endswith(b"\n"):
        _append(record, folder, "")
    return rows


def _append(record: BinaryIO, folder: Path, line: str) -> None:
    """Add a line to the record, and hand it to the system at once."""
    try:
        record.write(f"{line}\n".encode())
        record.flush()
    except OSError as error:
        raise cannot_write(folder, error) from None
