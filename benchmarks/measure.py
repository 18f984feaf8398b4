"""Run a process for its time and memory, and judge a figure against its target.

A child inherits its parent's peak memory, so the modules that start children import nothing heavy.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

ROOT = Path(__file__).resolve().parent.parent
Row = dict[str, Any]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), "1")


class BenchmarkError(Exception):
    """A part could not be measured."""


@dataclass(frozen=True)
class Measure:
    """A figure and its target. A figure that is missing does not meet it.

    `form` prints either, as in ``"{:.0f} MB"``.
    """

    name: str
    value: float | None
    relation: Literal["at most", "at least"]
    target: float
    form: str
    aim: float | None = None
    """A harder target, hoped for but not required."""

    def meets(self, target: float) -> bool:
        if self.value is None:
            return False
        return self.value <= target if self.relation == "at most" else self.value >= target

    def row(self) -> Row:
        aim_met = None if self.aim is None else self.meets(self.aim)
        return vars(self) | {"met": self.meets(self.target), "aim_met": aim_met}


def megabytes(maxrss: int) -> float:
    """Linux counts peak memory in kibibytes, and macOS in bytes."""
    return maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def run(
    *arguments: object, python: str = sys.executable, address_kb: int | None = None
) -> tuple[Row, str]:
    """Run Python with these arguments. Return its wall time and peak memory, and its output."""
    command = [python, *map(str, arguments)]
    if address_kb and sys.platform == "linux":
        command = ["sh", "-c", f'ulimit -v {address_kb} && exec "$@"', "sh", *command]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        with subprocess.Popen(
            command, stdout=output, stderr=errors, cwd=ROOT, env=os.environ | _ONE_THREAD
        ) as child:
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
        seconds = time.perf_counter() - start
        if child.returncode:
            errors.seek(0)
            raise BenchmarkError(
                f"{' '.join(command)} ended with {child.returncode}:\n{errors.read()[-2000:]}"
            )
        output.seek(0)
        return {"process_seconds": seconds, "peak_mb": megabytes(usage.ru_maxrss)}, output.read()


def reported(*arguments: object, python: str = sys.executable) -> Row:
    """The same for a script whose last line of output is a JSON object, which joins the row."""
    row, output = run(*arguments, python=python)
    return row | json.loads(output.splitlines()[-1])


def job(name: str, **options: Any) -> Row:
    """Call a function of :mod:`benchmarks.jobs` in a fresh process."""
    return reported("-m", "benchmarks.jobs", name, json.dumps(options))


def median_run(rows: Iterable[Row]) -> Row:
    """The run of median time, with the times of all."""
    ordered = sorted(rows, key=lambda row: row["seconds"])
    return ordered[len(ordered) // 2] | {"all_seconds": [row["seconds"] for row in ordered]}
