"""Definitions that would exhaust the engine's memory or crash it: refuse them, or word them safely."""

from __future__ import annotations

import re
from collections.abc import Iterable

from edsdp.readers.opendss.engine import property_names
from edsdp.readers.opendss.syntax import Parameter, ScriptError, named, number, parameters

MAX_CONDUCTORS = 100
MAX_POINTS = 10_000_000

_SIZE = re.compile(r"\b(n?phases|nconds|windings|numsteps|seasons|npts|numharm)\s*=\s*([\d.e+]+)")
_WIRE_LISTS = ("wires", "cncables", "tscables")
_SIZED_FIRST = {
    "linegeometry": ("nconds", {"cond", "x", "h", "units", "wire", "cncable", "tscable", *_WIRE_LISTS}),
    "xycurve": ("npts", {"xarray", "yarray"}),
}
"""The property that gives an object its size, and those that write into that space."""
_WATCHERS = {"regcontrol", "capcontrol", "swtcontrol", "fuse", "recloser", "relay", "monitor", "energymeter"}
_ORDINALS = {"winding", "terminal", "monitoredterm", "switchedterm"}


class Guards:
    """Checks one definition after another, remembering what later ones build on."""

    def __init__(self) -> None:
        self._defined: set[str] = set()
        self._sizes: dict[str, float] = {}
        self._loads: dict[str, tuple[float, str]] = {}
        """The phases and connection of each load. Like a size, they are forgotten when in doubt."""

    def check(self, command: str, name: str, text: str) -> str:
        """The properties `text` of the object `name`, in a form that the engine survives."""
        kind = name.partition(".")[0]
        _check_sizes(kind, text)
        if kind != "load" and kind not in _SIZED_FIRST and kind not in _WATCHERS:
            return text
        given = list(named(parameters(text), property_names(kind), f"a property of a {kind}"))
        if kind in _WATCHERS:
            _check_ordinals(given)
            return text
        is_new = command == "new" and name not in self._defined
        self._defined.add(name)
        if kind in _SIZED_FIRST:
            if is_new:
                self._sizes[name] = 0
            self._check_space(name, given, *_SIZED_FIRST[kind])
            if command == "batchedit":
                self._sizes.clear()
            return text
        if is_new:
            self._loads[name] = 3, "wye"
        elif command == "new":  # It edits the first load, or with allowduplicates makes another.
            self._loads.pop(name, None)
        elif command == "batchedit" and any(item.name in ("phases", "conn", "like") for item in given):
            self._loads.clear()
        restated = self._regrow(name, given)
        return " ".join(map(str, [*given, restated])) if restated else text

    def _check_space(self, name: str, given: Iterable[Parameter], key: str, fillers: set[str]) -> None:
        for item in given:
            size = self._sizes.get(name)
            if item.name == key and item.value.isdecimal():
                self._sizes[name] = number(item.value)
            elif item.name in (key, "like", "points") or item.name.endswith("file"):
                self._sizes.pop(name, None)
            elif size == 0 and item.name in fillers:
                raise ScriptError(f"{name} has no size yet: give {key} before {item.name}")
            elif item.name in ("cncable", "cncables", "tscable", "tscables"):
                self._sizes.pop(name, None)  # A list of wires may now hold only the neutrals.
            elif size and item.name == "wires" and "=" not in item.value:
                count = sum(1 for _ in parameters(item.value))
                if count != size:
                    raise ScriptError(f"{name} has {size:g} conductors but {count} wires: list one for each")

    def _regrow(self, name: str, given: Iterable[Parameter]) -> Parameter | None:
        """The engine sizes a load's memory on `conn`, not on `phases`. So repeat `conn` if it grew."""
        state, grown = self._loads.pop(name, None), False
        for item in given:
            if item.name == "like":
                state, grown = self._loads.get(f"load.{item.value.lower()}"), False
            elif state and item.name == "conn":
                state, grown = (state[0], item.raw), False
            elif state and item.name == "phases":
                phases = number(item.value)
                state, grown = (phases, state[1]), grown or phases > state[0]
        if state is None:
            return None
        self._loads[name] = state
        return Parameter("conn", state[1]) if grown else None


def _check_ordinals(given: Iterable[Parameter]) -> None:
    for item in given:
        if item.name in _ORDINALS and re.match(r"-|0+$", item.value):
            raise ScriptError(f"there is no {item.name} {item.value[:40]}: count from 1")


def _check_sizes(kind: str, text: str) -> None:
    text = text.lower().partition("!")[0].partition("//")[0]
    for key, size in _SIZE.findall(text):
        limit = MAX_POINTS if key in ("npts", "numharm") else MAX_CONDUCTORS
        if key == "phases" and kind in ("load", "transformer", "autotrans", "xfmrcode"):
            limit = 3
        if number(size) > limit:
            raise ScriptError(f"{key}={size} is above the limit of {limit}: correct it")
        if key == "windings" and number(size) < 2:
            raise ScriptError(f"windings={size} is too few: give at least 2")
    if ".-" in text and re.search(r"\w\.-\d", text):
        raise ScriptError("a node has a negative number: number nodes from 0, as in bus1=name.1.2.3")
