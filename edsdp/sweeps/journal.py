"""A sweep's folder: a record of each run as it finishes, and the table made from it."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from edsdp.errors import InputError
from edsdp.results.spreadsheet import csv_text
from edsdp.results.writing import cannot_write, check_folder, write_files
from edsdp.sweeps.task import OUTCOME, Row

RECORD, TABLE = "runs.jsonl", "runs.csv"
_MARK = "edsdp_sweep"


class Journal:
    """The first line of the record says which sweep this is, and each later one holds a finished run.

    Lines are only ever added, so a process that is killed can spoil no more than the one it was writing.
    """

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self.folder = folder
        header = (json.dumps({_MARK: 1, **identity}) + "\n").encode()
        if not _is_record(folder / RECORD):
            check_folder(folder, (RECORD, TABLE))
            write_files(folder, {RECORD: header})
        check_folder(folder, (RECORD, TABLE), ours=(RECORD, TABLE))
        try:
            self._file = (folder / RECORD).open("r+b")
        except OSError as error:
            raise cannot_write(folder, error) from None
        try:
            self._lock()
            self.rows = self._read(json.loads(header))
        except BaseException:
            self.close()
            raise

    def add(self, index: int, row: Row) -> None:
        try:
            self._file.write((json.dumps({"run": index, "row": row}) + "\n").encode())
            self._file.flush()
        except OSError as error:
            raise cannot_write(self.folder, error) from None

    def save_table(self, table: pd.DataFrame) -> None:
        write_files(self.folder, {TABLE: csv_text(table).encode()}, ours=(TABLE,))

    def close(self) -> None:
        self._file.close()

    def _lock(self) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{self.folder}: a sweep is running here. Wait for it, or choose another folder."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _read(self, expected: Mapping[str, Any]) -> dict[int, Row]:
        found = json.loads(self._file.readline())
        # As text, because the order of the varied keys numbers the runs.
        if changed := [
            name for name in expected if json.dumps(found.get(name)) != json.dumps(expected[name])
        ]:
            raise InputError(
                f"{self.folder}: this holds another sweep, which differs in its {' and '.join(changed)}. "
                "Choose another folder, or delete this one to start again."
            )
        rows, line = {}, b"\n"
        for line in self._file:
            try:
                entry = json.loads(line)
                rows[int(entry["run"])] = {name: entry["row"][name] for name in OUTCOME} | entry["row"]
            except (ValueError, LookupError, TypeError):
                continue  # That run is done again.
        if not line.endswith(b"\n"):
            self._file.write(b"\n")
        return rows


def _is_record(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _MARK in json.loads(file.readline())
    except (OSError, ValueError, TypeError):
        return False
