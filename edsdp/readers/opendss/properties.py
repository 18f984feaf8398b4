"""Properties that reach outside the script: data files are written in, and the rest go."""

from __future__ import annotations

import re
from collections.abc import Iterator

from edsdp.readers.opendss.engine import property_names
from edsdp.readers.opendss.files import Files
from edsdp.readers.opendss.guards import MAX_POINTS
from edsdp.readers.opendss.syntax import Parameter, ScriptError, array, named, number, parameters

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
_WATCHED = {*_CURVES, *_TRACED, *_METERS, "spectrum"}
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}

_NAMES_FILE = re.compile(r"""[\[("'{]\s*[A-Za-z]+\s*=""")


class Properties:
    """Rewrites the properties of one object after another, remembering the size of each curve."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._points: dict[str, int] = {}
        self._timed: dict[str, bool] = {}

    def rewrite(self, name: str, text: str) -> str:
        kind = name.partition(".")[0]
        if kind in _WATCHED:
            given = named(parameters(text), property_names(kind), f"a property of a {kind}")
        elif _NAMES_FILE.search(text):
            given = parameters(text)
        else:
            return text
        return " ".join(str(new) for old in given for new in self._replace(kind, name, old))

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
