"""Properties that the engine cannot take as they stand.

Data files are written in, and whatever else reaches outside the script goes. Names from older versions of
OpenDSS become today's, and ordinary definitions that would crash the engine are reworded.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

from edsdp.readers.opendss.engine import property_names
from edsdp.readers.opendss.files import Files
from edsdp.readers.opendss.syntax import Parameter, ScriptError, array, named, number, parameters

MAX_POINTS = 10_000_000

_RENAMED = {
    "kvarlimit": ("kvarmax", "kvarmaxabs"),
    "pctpmpp": ("%pmpp",),
    "vv_refreactivepower": ("refreactivepower",),
}
"""What replaces each property of OpenDSS before version 9."""
_CURVES = {
    "loadshape": ("hour", "mult"),
    "tshape": ("hour", "temp"),
    "priceshape": ("hour", "price"),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
}
"""The two columns of each class of curve. A shape with a fixed interval has no hours in its file."""
_TRACED = {"regcontrol", "capcontrol", "generator", "storage", "pvsystem", "relay", "indmach012"}
_METERS = {"monitor", "energymeter"}
_WATCHED = {*_CURVES, *_TRACED, *_METERS, "spectrum", "invcontrol"}
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}

_NAMES_FILE = re.compile(r"""[\[("'{]\s*[A-Za-z]+\s*=""")


class Properties:
    """Rewrites the properties of one object after another, remembering the size of each curve."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._points: dict[str, int] = {}
        self._timed: dict[str, bool] = {}
        self._loads: dict[str, tuple[float, str] | None] = {}
        """The phases and connection of each load, or None when in doubt."""

    def rewrite(self, command: str, name: str, text: str) -> str:
        """The properties `text` of the object `name`, as `command` should give them to the engine."""
        kind = name.partition(".")[0]
        if kind == "load":
            text = self._regrown(command, name, text)
        if kind in _WATCHED:
            given = named(_renamed(parameters(text)), property_names(kind), f"a property of a {kind}")
        elif _NAMES_FILE.search(text):
            given = parameters(text)
        else:
            return text
        return " ".join(str(new) for old in given for new in self._replace(kind, name, old))

    def _regrown(self, command: str, name: str, text: str) -> str:
        """The engine sizes a load's memory on `conn`, not on `phases`. So repeat `conn` if it grew."""
        given = list(named(parameters(text), property_names("load"), "a property of a load"))
        if command == "new":  # A second one edits the first load, or with allowduplicates makes another.
            self._loads[name] = None if name in self._loads else (3, "wye")
        elif command == "batchedit" and any(item.name in ("phases", "conn", "like") for item in given):
            self._loads = dict.fromkeys(self._loads)
        state, grown = self._loads.get(name), False
        for item in given:
            if item.name == "like":
                state, grown = self._loads.get(f"load.{item.value.lower()}"), False
            elif state and item.name == "conn":
                state, grown = (state[0], item.raw), False
            elif state and item.name == "phases":
                state, grown = (number(item.value), state[1]), grown or number(item.value) > state[0]
        self._loads[name] = state
        return " ".join(map(str, [*given, Parameter("conn", state[1])])) if state and grown else text

    def _replace(self, kind: str, name: str, given: Parameter) -> Iterator[Parameter]:
        key, value = given.name, given.value
        if key in _PROGRAMS and value.strip().lower() not in ("", "none"):
            raise ScriptError(f"{name} loads a program ({key}), which cannot be represented: remove {key}")
        if key in {"debugtrace", "memorymapping", *_PROGRAMS} or (kind, key) == ("spectrum", "csvfile"):
            return
        if key == "action" and (kind in _METERS or (kind in _CURVES and value[:1].lower() != "n")):
            return  # Every action but a shape's `normalize` saves a file.
        if kind in _CURVES:
            if key == "npts":
                self._points[name] = int(min(number(value), MAX_POINTS))
            elif key in ("interval", "sinterval", "minterval"):
                self._timed[name] = number(value, otherwise=1) == 0
            elif key.endswith("file"):
                yield from self._table(kind, name, key, value)
                return
        values = self._files.read_array(value)
        if (kind, key) == ("xycurve", "points"):
            words = [item.raw for item in parameters(value)] if values is None else list(map(str, values))
            yield from self._pairs(name, words)
            return
        if values is None:
            yield given
            return
        if kind in _CURVES:
            yield self._fit(name, len(values))
        yield Parameter(key, array(values[: self._points.get(name)]))

    def _pairs(self, name: str, words: list[str]) -> Iterator[Parameter]:
        """A curve's `points` crash the engine, so give them as two arrays."""
        if not words or len(words) % 2:
            raise ScriptError(f"{name} has {len(words)} values in points: give an x and a y for each point")
        yield self._fit(name, len(words) // 2)
        for start, column in enumerate(_CURVES["xycurve"]):
            yield Parameter(column, f"[{' '.join(words[start::2][: self._points[name]])}]")

    def _table(self, kind: str, name: str, key: str, file: str) -> Iterator[Parameter]:
        columns = [*_CURVES[kind], *(["qmult"] if key == "pqcsvfile" else [])]
        if columns[0] == "hour" and not self._timed.get(name):
            del columns[0]
        table = self._files.read_table(file, key.removeprefix("pq")[:3], len(columns))
        yield self._fit(name, len(table))
        for column, values in zip(columns, table[: self._points[name]].T, strict=True):
            yield Parameter(column, array(values))

    def _fit(self, name: str, count: int) -> Parameter:
        """A curve has the points that it declared, or fewer if its file is shorter."""
        if not count:
            raise ScriptError(f"the file of {name} is empty: give it its values")
        self._points[name] = min(self._points.get(name) or count, count)
        return Parameter("npts", str(self._points[name]))


def _renamed(given: Iterator[Parameter]) -> Iterator[Parameter]:
    for item in given:
        for name in _RENAMED.get(item.name, [item.name]):
            old_choice = item.name == "vv_refreactivepower"  # VARAVAL_WATTS and VARMAX_VARS lost their ends.
            yield item._replace(name=name, raw=item.value.partition("_")[0] if old_choice else item.raw)
