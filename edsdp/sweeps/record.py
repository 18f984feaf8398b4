"""The record of a sweep: the file in its folder from which it can be resumed.

The record is a file of JSON lines. The first is the sweep's identity, and each later one holds a
finished run, as ``{"run": number, "row": cells}``. Lines are only ever added, so a process that is
killed spoils no more than the one that it was writing.
"""

import hashlib
import inspect
import json
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd

from edsdp.errors import InputError
from edsdp.results.csv import csv_text
from edsdp.results.files import cannot_write, check_folder, write_files
from edsdp.sweeps.plan import Plan
from edsdp.sweeps.row import OUTCOME_COLUMNS, Columns, Row
from edsdp.version import __version__

RECORD_FILE = "runs.jsonl"
TABLE_FILE = "runs.csv"
_MARKER_KEY = "edsdp_sweep"
"""The key in a record's first line that tells it from a user's own file."""


def sweep_identity(
    plan: Plan, options: Mapping[str, Any], columns: Columns | None
) -> dict[str, Any]:
    """All that decides a sweep's table. A folder is resumed only if this is the same.

    The keys are stored in the record, and they also name a difference to the user.
    """
    return {
        _MARKER_KEY: 1,
        "varied values": plan.axes,
        "scenario": plan.checksum(),
        "solve options": options,
        "extra columns": _fingerprint(columns) if columns else None,
        "version of edsdp": __version__,
    }


def _fingerprint(function: Columns) -> str:
    """A hash of a function's source, or its name if the source is not at hand."""
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)
    return hashlib.sha256(source.encode()).hexdigest()


class SweepRecord:
    """An open record, from `open_record`. `earlier_rows` are the runs that it already held."""

    def __init__(self, file: BinaryIO, folder: Path, identity: Mapping[str, Any]) -> None:
        """Read the file to its end. The record of another sweep is refused."""
        self._file = file
        self._folder = folder
        self.earlier_rows: dict[int, Row] = {}

        line = file.readline()
        self._check_identity(json.loads(line), identity)
        for line in file:
            # A spoilt line is skipped, so its run is solved again.
            with suppress(ValueError, LookupError, TypeError):
                entry = json.loads(line)
                outcome = {name: entry["row"][name] for name in OUTCOME_COLUMNS}
                self.earlier_rows[int(entry["run"])] = outcome | entry["row"]
        if not line.endswith(b"\n"):
            self._append("\n")  # The last line was cut short. The next must not join it.

    def add(self, run: int, row: Row) -> None:
        """Record a finished run."""
        self._append(json.dumps({"run": run, "row": row}) + "\n")

    def write_table(self, table: pd.DataFrame) -> None:
        """Write the sweep's table beside the record, in place of any earlier one."""
        write_files(self._folder, {TABLE_FILE: csv_text(table).encode()}, [TABLE_FILE])

    def _check_identity(self, recorded: Mapping[str, Any], identity: Mapping[str, Any]) -> None:
        """Refuse a record whose first line is not this sweep's identity."""
        # They are compared as text, because the order of the varied keys numbers the runs.
        differences = [
            name
            for name, value in identity.items()
            if json.dumps(recorded.get(name)) != json.dumps(value)
        ]
        if differences:
            raise InputError(
                f"{self._folder}: this holds another sweep, "
                f"which differs in its {' and '.join(differences)}. "
                "Choose another folder, or delete this one to start again."
            )

    def _append(self, text: str) -> None:
        """Add text to the file, and hand it to the operating system at once."""
        try:
            self._file.write(text.encode())
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._folder, error) from None


@contextmanager
def open_record(folder: Path, identity: Mapping[str, Any]) -> Iterator[SweepRecord]:
    """Open and lock the folder's record, or begin one. A user's own files are never replaced."""
    path = folder / RECORD_FILE
    names = (RECORD_FILE, TABLE_FILE)
    if _is_record(path):
        check_folder(folder, names, ours=names)
    else:
        check_folder(folder, names, ours=())
        write_files(folder, {RECORD_FILE: f"{json.dumps(identity)}\n".encode()})
    try:
        file = path.open("r+b")
    except OSError as error:
        raise cannot_write(folder, error) from None
    with file:
        _lock(file, folder)
        yield SweepRecord(file, folder, identity)


def _is_record(path: Path) -> bool:
    """Whether there is a file at `path` that a sweep wrote."""
    try:
        with path.open("rb") as file:
            return _MARKER_KEY in json.loads(file.readline())
    except (OSError, ValueError, TypeError):
        return False


def _lock(file: BinaryIO, folder: Path) -> None:
    """Keep a second sweep out until the file is closed, where the system has locks."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"{folder}: a sweep is running here. Wait for it, or choose another folder."
        ) from None
    except OSError:
        pass  # Some network disks have no locks.
