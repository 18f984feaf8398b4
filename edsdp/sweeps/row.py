"""Solve one run of a sweep, and turn its result into a row of the table. This runs in a worker."""

import math
import threading
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from edsdp.errors import InputError
from edsdp.results.display import remarks
from edsdp.results.result import Result
from edsdp.runtime import one_thread
from edsdp.scenario import Scenario

Row = dict[str, Any]
"""A run's cells, by the names of their columns."""
Columns = Callable[[Result], Mapping[str, Any]]
"""The user's function that gives extra cells for a result."""

OUTCOME_COLUMNS = ("status", "cost", "lower_bound", "gap", "cause")
"""The columns that every row has."""

_SCALAR = str | int | float | np.integer | np.floating | np.bool_ | None
"""What a cell may hold."""
_ONE_RUN_AT_A_TIME = threading.Lock()
"""The number of BLAS threads belongs to the process, and a Dask worker may have several threads."""


def solve_run(
    base: Scenario | InputError,
    changes: Mapping[str, Any],
    options: Mapping[str, Any],
    columns: Columns | None,
) -> Row:
    """The row of the scenario `base` with `changes` made to it, also if the solve fails.

    BLAS gets one thread, so that the row is the same wherever it is solved.
    """
    if isinstance(base, InputError):
        return error_row(describe_error(base))
    from edsdp.run.solve import solve

    with _ONE_RUN_AT_A_TIME, _thread_controller().limit(limits=1), one_thread():
        try:
            scenario = base.replace(changes) if changes else base
            result = solve(scenario, **options)
        except Exception as error:
            return error_row(describe_error(error))
        row = _result_row(result)
        try:
            if columns:
                row |= _extra_cells(columns(result))
        except Exception as error:
            failure = f"The extra columns failed: {describe_error(error)}"
            row["cause"] = f"{row['cause']} {failure}".strip()
    return {name: _json_cell(value) for name, value in row.items()}


def error_row(cause: str) -> Row:
    """The row of a run that was refused or that failed."""
    return dict.fromkeys(OUTCOME_COLUMNS) | {"status": "error", "cause": cause}


def describe_error(error: BaseException) -> str:
    """An error on one line, after the name of its class unless it is about the input."""
    text = _one_line(str(error))
    if isinstance(error, InputError):
        return text
    return f"{type(error).__name__}: {text}".removesuffix(": ")


@cache
def _thread_controller() -> ThreadpoolController:
    """The controller of the loaded libraries' threads. Finding those is slow, so it is kept."""
    return ThreadpoolController()


def _result_row(result: Result) -> Row:
    """The outcome of a solve, followed by those of its details that are scalars."""
    cause = ""
    if result.status in ("infeasible", "unknown"):
        cause = _one_line(" ".join(remarks(result) or result.notes))
    row: Row = {
        "status": result.status,
        "cost": result.cost,
        "lower_bound": result.lower_bound,
        "gap": result.gap,
        "cause": cause,
    }
    for name, value in result.details.items():
        if isinstance(value, _SCALAR):
            row.setdefault(name, value)
    return row


def _extra_cells(cells: Mapping[str, Any]) -> Row:
    """The cells from the user's function, once it is checked that they fit the table."""
    for name, value in cells.items():
        if name in OUTCOME_COLUMNS:
            raise InputError(f"the table already has a column {name}. Choose another name.")
        if not isinstance(value, _SCALAR):
            kind = type(value).__name__
            raise InputError(f"{name} is a {kind}. A cell holds a number, a truth value or text.")
    return {str(name): value for name, value in cells.items()}


def _json_cell(value: Any) -> Any:
    """A scalar as JSON can hold it: of Python's own type, and None for NaN."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return None
    return value


def _one_line(text: str) -> str:
    """The text with each stretch of white space made a single space."""
    return " ".join(text.split())
