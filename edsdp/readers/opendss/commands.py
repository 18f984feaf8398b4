"""Which of OpenDSS's commands and options a flattened script keeps.

The commands and options that define objects, name files, set the mode or solve are carried out or
rewritten by `script`. Those listed here are passed on, or refused. Any other is left out, since it
only reports or serves another kind of study.
"""

from __future__ import annotations

import math

from edsdp.readers.opendss.files import ScriptFiles
from edsdp.readers.opendss.syntax import (
    Parameter,
    ScriptError,
    first_parameter,
    non_negative,
    quote,
)

MAX_ITERATIONS = 10_000
"""Of any solve."""

KEPT_COMMANDS = {
    # Switching.
    "enable",
    "disable",
    "open",
    "close",
    # Buses and their voltage bases.
    "calcvoltagebases",
    "setkvbase",
    "setloadandgenkv",
    "makebuslist",
    "reprocessbuses",
    # Changes to loads and lines.
    "allocateloads",
    "reduce",
    "remove",
    "reconductor",
    # The steps of a solve.
    "buildy",
    "init",
    "reset",
    "_initsnap",
    "_solvenocontrol",
    "_samplecontrols",
    "_docontrolactions",
    "_solvedirect",
    "_solvepflow",
}
"""The commands that are passed on with their parameters as they stand."""

REFUSED_COMMANDS = {"makeposseq", "obfuscate"}
"""These rewrite the circuit in a way that cannot be read."""

FREQUENCY_OPTIONS = {"defaultbasefrequency", "basefrequency"}
_ITERATION_OPTIONS = {"maxiterations", "miniterations", "maxcontroliter", "numallociterations"}
KEPT_OPTIONS = {
    *FREQUENCY_OPTIONS,
    *_ITERATION_OPTIONS,
    # The solve.
    "tolerance",
    "algorithm",
    "controlmode",
    # The level of load and generation.
    "loadmult",
    "genmult",
    "year",
    "%growth",
    "allocationfactors",
    "cfactors",
    # Default shapes, and the prices by which units start.
    "defaultdaily",
    "defaultyearly",
    "pricesignal",
    "pricecurve",
    # The model of the network.
    "voltagebases",
    "earthmodel",
    "longlinecorrection",
    "neglectloady",
    "cktmodel",
    "allowduplicates",
    # Meter zones and their reduction.
    "keeplist",
    "reduceoption",
    "keepload",
    "zmag",
    "zonelock",
}
"""The options of ``set`` and ``solve`` that are passed on, each with its `kept_value`."""


def kept_value(option: Parameter, files: ScriptFiles) -> str:
    """The value that OpenDSS gets for an option: iterations are capped, and files written in."""
    if option.name in FREQUENCY_OPTIONS:
        return option.raw
    if option.name in _ITERATION_OPTIONS:
        return str(round(min(positive_value(option), MAX_ITERATIONS)))
    if option.name == "keeplist" and option.value.lower().startswith("file"):
        rows = files.rows(first_parameter(option.value, "a file").value)
        return quote(" ".join(row[0] for row in rows))
    values = files.array(option.value)
    if values is None:
        return option.raw
    return quote(" ".join(map(str, values)))


def positive_value(option: Parameter) -> float:
    """The value of an option that must be a positive number."""
    if not 0 < non_negative(option.value) < math.inf:
        raise ScriptError(f"{option.name} is {option.value[:40]!r}: give a positive number")
    return float(option.value)
