"""What the book's notebooks share: the study's inputs, its claims, and ways to show results."""

from edsdp.study import measures
from edsdp.study.claims import verdicts, verdicts_without_noise
from edsdp.study.inputs import LIMIT, NO_LIMIT, PAPER_NODES, VARIABLE, NoDispatch, scenario, solve, three_runs
from edsdp.study.measures import hours, listed
from edsdp.study.page import literal, say, show, table

__all__ = [
    "LIMIT",
    "NO_LIMIT",
    "PAPER_NODES",
    "VARIABLE",
    "NoDispatch",
    "hours",
    "listed",
    "literal",
    "measures",
    "say",
    "scenario",
    "show",
    "solve",
    "table",
    "three_runs",
    "verdicts",
    "verdicts_without_noise",
]
