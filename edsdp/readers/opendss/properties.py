"""Rewrite the properties that OpenDSS must not get as they stand.

Data files are written in, and whatever else reaches outside the script is dropped or refused. Names
from older versions of OpenDSS become today's, and ordinary definitions that would crash it are
reworded.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edsdp.readers.opendss.files import ScriptFiles
from edsdp.readers.opendss.session import property_names
from edsdp.readers.opendss.syntax import (
    Parameter,
    ScriptError,
    array,
    named,
    non_negative,
    parameters,
)

MAX_POINTS = 10_000_000
"""Of a curve."""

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
"""The two columns of each class of curve. With a fixed interval, a shape's file has no hours."""
_METERS = {"monitor", "energymeter"}
_TRACED = {"regcontrol", "capcontrol", "generator", "storage", "pvsystem", "relay", "indmach012"}
"""The classes that can write a trace to a file."""
_GUARDED = {*_CURVES, *_METERS, *_TRACED, "spectrum", "invcontrol"}
"""The classes with a property that touches a file, loads a program or was renamed."""
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}
"""The properties that load a program."""
_DROPPED = {"debugtrace", "memorymapping", *_PROGRAMS}
_NAMES_FILE = re.compile(r"""[\[("'{]\s*[A-Za-z]+\s*=""")
"""The start of a value such as ``(file=day.csv)``, which an array of any class may have."""


class _LoadWiring(NamedTuple):
    """The `phases` and `conn` that a load has so far. The defaults are OpenDSS's."""

    phases: float = 3
    connection: str = "wye"


class PropertyGuard:
    """Rewrites the properties of one script, and remembers what later lines depend on."""

    def __init__(self, files: ScriptFiles) -> None:
        """Start with no curve and no load."""
        self._files = files
        self._point_counts: dict[str, int] = {}
        self._has_hours: dict[str, bool] = {}
        self._wirings: dict[str, _LoadWiring | None] = {}  # None where a load's is in doubt.

    def rewrite(self, command: str, name: str, text: str) -> str:
        """The properties `text` of the object `name`, as `command` should give them to OpenDSS."""
        kind = name.partition(".")[0]
        if kind == "load":
            text = self._with_room_for_phases(command, name, text)
        given = parameters(text)
        if kind in _GUARDED:
            given = named(_renamed(given), property_names(kind), f"a property of a {kind}")
        elif not _NAMES_FILE.search(text):
            return text
        return " ".join(str(new) for old in given for new in self._replacements(kind, name, old))

    def _with_room_for_phases(self, command: str, name: str, text: str) -> str:
        """Repeat a load's `conn` after its `phases` have grown.

        OpenDSS sizes the memory of a load when it is given `conn`, and not when it is given
        `phases`.
        """
        given = list(named(parameters(text), property_names("load"), "a property of a load"))
        if command == "new":
            # A second `new` edits the first load or, with allowduplicates, makes another.
            self._wirings[name] = None if name in self._wirings else _LoadWiring()
        elif command == "batchedit" and any(p.name in ("phases", "conn", "like") for p in given):
            self._wirings = dict.fromkeys(self._wirings, None)

        wiring = self._wirings.get(name)
        has_grown = False
        for item in given:
            if item.name == "like":
                wiring = self._wirings.get(f"load.{item.value.lower()}")
                has_grown = False
            elif wiring and item.name == "conn":
                wiring = _LoadWiring(wiring.phases, item.raw)
                has_grown = False
            elif wiring and item.name == "phases":
                phases = non_negative(item.value)
                has_grown = has_grown or phases > wiring.phases
                wiring = _LoadWiring(phases, wiring.connection)
        self._wirings[name] = wiring

        if wiring and has_grown:
            return " ".join(map(str, [*given, Parameter("conn", wiring.connection)]))
        return text

    def _replacements(self, kind: str, name: str, given: Parameter) -> list[Parameter]:
        """What stands for one property: itself, nothing, or the values of its file."""
        key = given.name
        value = given.value
        if key in _PROGRAMS and value.strip().lower() not in ("", "none"):
            raise ScriptError(
                f"{name} loads a program ({key}), which cannot be represented: remove {key}"
            )
        if _is_dropped(kind, key, value):
            return []
        if kind in _CURVES:
            return self._curve_replacements(kind, name, given)
        values = self._files.array(value)
        if values is None:
            return [given]
        return [Parameter(key, array(values))]

    def _curve_replacements(self, kind: str, name: str, given: Parameter) -> list[Parameter]:
        """The same for a property of a curve, whose size must agree with what is written in."""
        key = given.name
        value = given.value
        if key == "npts":
            self._point_counts[name] = int(min(non_negative(value), MAX_POINTS))
        elif key in ("interval", "sinterval", "minterval"):
            self._has_hours[name] = non_negative(value, otherwise=1) == 0
        elif key.endswith("file"):
            return self._curve_from_file(kind, name, key, value)

        values = self._files.array(value)
        if kind == "xycurve" and key == "points":  # These crash OpenDSS, so they become two arrays.
            words = [item.raw for item in parameters(value)] if values is None else list(values)
            if not words or len(words) % 2:
                raise ScriptError(
                    f"{name} has {len(words)} values in points: give an x and a y for each point"
                )
            return self._curve(name, _CURVES[kind], np.reshape(words, (-1, 2)))
        if values is None:
            return [given]
        return self._curve(name, [key], values[:, None])

    def _curve_from_file(self, kind: str, name: str, key: str, file: str) -> list[Parameter]:
        """What stands for a `key` of ``csvfile``, ``pqcsvfile``, ``sngfile`` or ``dblfile``."""
        columns = list(_CURVES[kind])
        if key == "pqcsvfile":
            columns.append("qmult")
        if columns[0] == "hour" and not self._has_hours.get(name):
            del columns[0]
        form = key.removeprefix("pq")[:3]
        return self._curve(name, columns, self._files.table(file, form, len(columns)))

    def _curve(self, name: str, keys: Sequence[str], table: np.ndarray) -> list[Parameter]:
        """`npts`, and each column of the table under its key.

        A curve has as many points as it declared, or fewer if the table is short.
        """
        if not len(table):
            raise ScriptError(f"the file of {name} is empty: give it its values")
        declared = self._point_counts.get(name) or len(table)
        count = min(declared, len(table))
        self._point_counts[name] = count
        columns = (f"[{' '.join(map(str, column))}]" for column in table[:count].T.tolist())
        return [Parameter("npts", str(count)), *map(Parameter, keys, columns)]


def _is_dropped(kind: str, key: str, value: str) -> bool:
    """Whether a property only touches a file that a power flow has no use for."""
    if key == "action":  # Every action of a meter or a curve saves a file, but for `normalize`.
        return kind in _METERS or (kind in _CURVES and value[:1].lower() != "n")
    return key in _DROPPED or (kind == "spectrum" and key == "csvfile")


def _renamed(given: Iterator[Parameter]) -> Iterator[Parameter]:
    """The same properties under today's names."""
    for item in given:
        raw = item.raw
        if item.name == "vv_refreactivepower":  # VARAVAL_WATTS and VARMAX_VARS lost their ends.
            raw = item.value.partition("_")[0]
        for name in _RENAMED.get(item.name, [item.name]):
            yield Parameter(name, raw)
