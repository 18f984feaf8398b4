"""One run of a sweep, with all that it needs, so that any process on any machine can do it."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

import edsdp
from edsdp.errors import InputError
from edsdp.network.threads import one_thread
from edsdp.results.display import remarks
from edsdp.results.result import Result
from edsdp.scenario import Scenario

Row = dict[str, Any]
Columns = Callable[[Result], Mapping[str, Any]]

OUTCOME = ("status", "cost", "lower_bound", "gap", "cause")

# The OpenDSS engine and the number of BLAS threads belong to the process, and a Dask worker may have threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Task:
    scenario: Scenario
    changes: Mapping[str, Any]
    options: Mapping[str, Any]
    """Keyword arguments of `solve`."""
    columns: Columns | None

    def run(self) -> Row:
        """Solve with one BLAS thread, so that the figures do not depend on where. Any failure is a row."""
        solve = edsdp.solve
        with _ONE_AT_A_TIME, _thread_pools().limit(limits=1), one_thread():
            try:
                scenario = self.scenario.replace(self.changes) if self.changes else self.scenario
                result = solve(scenario, **self.options)
            except Exception as error:
                return error_row(describe(error))
            row = _row(result)
            try:
                row |= _extra_cells(self.columns(result)) if self.columns else {}
            except Exception as error:
                row["cause"] = f"{row['cause']} The extra columns failed: {describe(error)}".strip()
            return row


def error_row(cause: str) -> Row:
    return dict.fromkeys(OUTCOME) | {"status": "error", "cause": cause}


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}".removesuffix(": ")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _row(result: Result) -> Row:
    cause = ""
    if result.status in ("infeasible", "unknown"):
        cause = " ".join(" ".join(remarks(result) or result.notes).split())
    outcome = (result.status, result.cost, result.lower_bound, result.gap, cause)
    row = dict(zip(OUTCOME, map(_cell, outcome), strict=True))
    return row | {
        name: _cell(value) for name, value in result.details.items() if name not in row and _is_scalar(value)
    }


def _extra_cells(extra: Mapping[str, Any]) -> Row:
    for name, value in extra.items():
        if name in OUTCOME:
            raise InputError(f"the table already has a column {name}. Choose another name.")
        if not _is_scalar(value):
            raise InputError(
                f"{name} is a {type(value).__name__}. A cell holds a number, a truth value or text."
            )
    return {str(name): _cell(value) for name, value in extra.items()}


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, str | int | float | np.integer | np.floating | np.bool_)


def _cell(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and math.isnan(value) else value
