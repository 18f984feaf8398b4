"""Turn a script and the files that it names into one text that only defines and solves a circuit.

Only commands and options that are known to be harmless get through, each under its full name, and data
files are written in. So the result runs no program and touches no file, in our engine or in anyone else's.
Flattening it again changes nothing, which a saved result relies on.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edsdp.errors import InputError
from edsdp.readers.opendss import session as engine
from edsdp.readers.opendss.session import (
    Parameter,
    ScriptError,
    array,
    expand,
    named,
    parameters,
    quote,
)
from edsdp.readers.text import characters
from edsdp.scenario.feeder import SHAPE_KINDS

MAX_BYTES, MAX_FILES, MAX_LINES = 200_000_000, 20_000, 2_000_000
"""Of a script and all that it names, counting a file each time that it is read."""
MAX_DEPTH, MAX_ITERATIONS, MAX_POINTS = 30, 10_000, 10_000_000
"""Of included scripts, of any solve, and of a curve."""
NOTE, PLACE, MODE = "! note: ", "! xy: ", "! shapes: "
"""Notes, bus coordinates and the kind of shape travel as comments, so that the result reads the same."""

_COMMANDS = {
    *(
        "enable",
        "disable",
        "open",
        "close",
        "calcvoltagebases",
        "setkvbase",
        "buildy",
        "init",
        "reset",
    ),
    *("allocateloads", "makebuslist", "reprocessbuses", "reduce", "remove", "reconductor"),
    *("setloadandgenkv", "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
    *("_solvedirect", "_solvepflow"),
}
_OPTIONS = {
    *("tolerance", "maxiterations", "miniterations", "maxcontroliter", "algorithm", "controlmode"),
    *(
        "loadmult",
        "genmult",
        "year",
        "%growth",
        "allocationfactors",
        "cfactors",
        "numallociterations",
    ),
    *(
        "voltagebases",
        "earthmodel",
        "longlinecorrection",
        "neglectloady",
        "cktmodel",
        "allowduplicates",
    ),
    *("keeplist", "reduceoption", "keepload", "zmag", "zonelock", "pricesignal"),
    *("defaultbasefrequency", "basefrequency", "defaultdaily", "defaultyearly", "pricecurve"),
}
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
_METERS = {"monitor", "energymeter"}
_TRACED = {"regcontrol", "capcontrol", "generator", "storage", "pvsystem", "relay", "indmach012"}
_SCREENED = {*_CURVES, *_METERS, *_TRACED, "spectrum", "invcontrol"}
"""The classes with a property that touches a file, loads a program or was renamed."""
_PROGRAMS = {"usermodel", "shaftmodel", "dynadll"}
_NAMES_FILE = re.compile(r"""[\[("'{]\s*[A-Za-z]+\s*=""")
_VARIABLE = re.compile(r"""(?<![^\s,=\[("'{])@[^\s,=.^\])"'}!]+""")
_START = re.compile(r"clear|set defaultbasefrequency=\S+")

_LETTER, _STRAY = r"""^\0- ,.=!/"'()\[\]""", "\udc80-\udcff"
"""What a word is made of, and the bytes that are not UTF-8, as Python's `surrogateescape` holds them."""
_WORD = re.compile(f"(?<![{_LETTER}])[{_LETTER}{_STRAY}]*[{_STRAY}][{_LETTER}]*")
_NOT_WESTERN = re.compile(
    rb"[\x81-\x89\x8b\x8d\x8f\x90\x9b\x9d\xad]|[\x80-\xff]{3}|[\x80-\xbf][\x80-\xff]|[\x80-\xff][\x80-\xbf]"
)
"""Signs and runs of accents that no name in Windows-1252 has."""
_NOT_ASCII = re.compile(rb"(?:[\x81-\x9f][A-Za-z]|[\x80-\xff])+")
"""In Shift JIS the second byte of a character may be a letter, whose case then matters."""
_SPELT_OUT = re.compile(r"(?:%[0-9a-f]{2})+")
_NOT_PLAIN = re.compile(r"""[,"'!/]""")
"""A row of data with none of these is split at its blanks, which is faster."""


class Line(NamedTuple):
    """A line for the engine, and the file and line from which it came."""

    text: str
    origin: str = "script"


def flatten(source: Path | str, frequency_hz: float, encoding: str | None = None) -> list[Line]:
    """Flatten a file, or a script given as text. `frequency_hz` serves if it states none."""
    files = _Files(source.parent if isinstance(source, Path) else None, encoding)
    flattener = _Flattener(files, frequency_hz)
    if isinstance(source, Path):
        flattener.include(source)
    else:
        flattener.read("script", source)
    if files.spelt_out and files.spelt_out.intersection(
        _SPELT_OUT.findall(text_of(flattener.lines))
    ):
        flattener.remark(
            f"{NOTE}Some names are neither UTF-8 nor Windows-1252, so their bytes are spelt out, as in %c0. "
            "To read them as text, set encoding, such as cp1251 or gbk."
        )
    return with_frequency(flattener.lines, flattener.frequency_hz)


def with_frequency(lines: list[Line], frequency_hz: float) -> list[Line]:
    """The same script, starting from an empty engine at this frequency."""
    rest = dropwhile(lambda line: _START.fullmatch(line.text), lines)
    return [Line("clear"), Line(f"set defaultbasefrequency={frequency_hz:.12g}"), *rest]


def text_of(lines: list[Line]) -> str:
    """The script as a feeder carries it."""
    return "".join(line.text + "\n" for line in lines)


def ignoring_case(folder: Path, name: str) -> Path:
    """The path that Windows would open, where that exists."""
    path = Path("/") if name.startswith("/") else folder
    for part in filter(None, name.split("/")):
        if not os.path.exists(path / part) and os.path.isdir(path) and os.access(path, os.R_OK):
            part = next(
                (entry for entry in sorted(os.listdir(path)) if entry.lower() == part.lower()), part
            )
        path = path / part
    return path


class _Flattener:
    """Goes through a script as the engine would, and gathers the `lines` that the engine is to get."""

    def __init__(self, files: _Files, frequency_hz: float) -> None:
        """Start with no object taken up, in snapshot mode."""
        self.lines: list[Line] = []
        self.frequency_hz, self._files, self._properties = frequency_hz, files, _Properties(files)
        self._commands, self._options = engine.vocabulary()
        self._including: list[Path] = []
        self._variables: dict[str, str] = {}
        self._origin, self._count, self._mode = "script", 0, "snapshot"
        self._object, self._editing = (
            "",
            False,
        )  # If the last line edited the object, `~` can continue it.

    def include(self, path: Path) -> None:
        """Read a script file, whose folder becomes the current one."""
        if path.resolve() in self._including:
            raise ScriptError(f"{path.name} includes itself: remove this line")
        if len(self._including) >= MAX_DEPTH:
            raise ScriptError(
                f"scripts are nested more than {MAX_DEPTH} deep: include them from one file"
            )
        self._including.append(path.resolve())
        self._files.folder = path.parent
        self.read(str(path), self._files.text(path))
        self._including.pop()

    def read(self, file: str, text: str) -> None:
        """Read each line that is not in a block comment."""
        lines, in_comment = _split(text), False
        self._count += len(lines)
        if self._count > MAX_LINES:
            raise ScriptError(f"the script has more than {MAX_LINES} lines: reduce the feeder")
        for number, line in enumerate(map(str.strip, lines), 1):
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif line:
                self._origin = origin = f"{file}, line {number}"
                try:
                    self._line(line)
                except ScriptError as error:
                    raise InputError(f"{origin}: {error}") from None

    def remark(self, line: str) -> None:
        """Add a line that begins with NOTE, PLACE or MODE, as one comment whatever it holds."""
        self._emit(engine.comment(line.removeprefix("! ")))

    def _emit(self, line: str, editing: bool = False) -> None:
        """Add a line for the engine."""
        self.lines.append(Line(line.rstrip(), self._origin))
        self._editing = editing

    def _line(self, line: str) -> None:
        """A line is a remark, a continuation, an assignment such as ``load.x.kw=3``, or a command."""
        if line.startswith((NOTE, PLACE, MODE)):
            return self.remark(line)
        if "@" in line and not line.lower().startswith("var"):
            line = _VARIABLE.sub(
                lambda match: self._variables.get(match[0].lower(), match[0]), line
            )
        first = next(parameters(line), Parameter("", ""))
        if line.startswith("~"):
            self._more(line[1:].lstrip())
        elif first.name:
            target, _, key = first.name.rpartition(".")
            if target:
                self._edit("select", target, "")  # Unlike `edit`, this objects to a wrong name.
            self._more(f"{key}={first.raw} {line[first.end :]}")
        elif first.value:
            if not (command := expand(first.value, self._commands)):
                raise ScriptError(
                    f"{first.value[:40]!r} is not an OpenDSS command: correct or remove it"
                )
            self._command(command, line[first.end :])

    def _command(self, command: str, rest: str) -> None:
        """Pass a command on, carry it out here or refuse it. Any other only reports, and is left out."""
        if command in ("new", "edit", "batchedit", "select"):
            target = _first(rest, "an object, such as line.feeder1")
            self._edit(command, target.value, rest[target.end :])
            if self._object.startswith("circuit."):
                self._object = "vsource.source"
        elif command in ("more", "m"):
            self._more(rest)
        elif command in ("set", "solve", "solveall"):
            for option in named(parameters(rest), self._options, "an OpenDSS option"):
                self._set(option)
            if command != "set" and self._mode == "snapshot":
                self._emit("solve")
            elif command != "set":
                self.remark(f"{NOTE}The script's solve in {self._mode} mode was left out.")
        elif command in ("redirect", "compile"):
            folder = self._files.folder
            self.include(self._files.find(_first(rest, "a file").value, ".dss"))
            if command == "redirect":
                self._files.folder = folder
        elif command == "cd":
            self._files.change_folder(_first(rest, "a folder").value)
        elif command in ("clear", "clearall"):
            self._mode = "snapshot"
            self._emit("clear")
        elif command == "var":
            for variable in (item for item in parameters(rest) if item.name.startswith("@")):
                self._variables[variable.name] = self._variables.get(
                    variable.value.lower(), variable.raw
                )
        elif command in ("buscoords", "latlongcoords", "setbusxy"):
            self._coordinates(command, rest)
        elif command in _COMMANDS:
            self._emit(f"{command} {rest}")
        elif command in ("makeposseq", "obfuscate"):
            raise ScriptError(
                f"{command} rewrites the circuit in a way that cannot be read: remove it"
            )
        elif command == "doscmd":
            self.remark(f"{NOTE}The script's shell command was not run.")

    def _select(self, target: str) -> None:
        """Take up an object. Without a class it is of the class last used."""
        if "." not in target:
            target = f"{self._object.partition('.')[0]}.{target}"
        kind, _, label = target.partition(".")
        if not kind.isalnum() and kind.lower() != "tcc_curve":
            raise ScriptError(
                f"{target[:40]!r} is not a class and a name: write it like line.feeder1"
            )
        self._object, self._editing = f"{kind.lower()}.{label}", False

    def _edit(self, command: str, target: str, rest: str) -> None:
        """Take up an object, and unless the command only selects it, give it the properties in `rest`."""
        self._select(target)
        text = (
            ""
            if command == "select"
            else self._properties.rewrite(command, self._object.lower(), rest)
        )
        self._emit(f"{command} {quote(self._object)} {text}", editing=command != "select")

    def _more(self, rest: str) -> None:
        """Give more properties to the object last taken up."""
        if not self._object:
            raise ScriptError("this line continues no definition: begin with `new circuit.NAME`")
        text = self._properties.rewrite("edit", self._object.lower(), rest)
        self._emit(
            f"~ {text}" if self._editing else f"edit {quote(self._object)} {text}", editing=True
        )

    def _set(self, option: Parameter) -> None:
        """Pass an option on, or take note of it here. The engine stays in snapshot mode."""
        key, value = option.name, option.value
        if key in ("mode", "loadshapeclass") and (kind := expand(value[:4] or "?", SHAPE_KINDS)):
            self.remark(MODE + kind)
        if key == "mode":
            self._mode = "snapshot" if value.lower().startswith(("s", "di")) else value.lower()[:20]
        elif key in ("element", "object", "type", "class"):
            self._select(value if key in ("element", "object") else value + ".")
        elif key == "datapath":
            self._files.change_folder(value)
        elif key == "loadmodel" and value.lower().startswith("a"):
            self.remark(
                f"{NOTE}loadmodel=admittance was left out: each load keeps its declared model."
            )
        elif key in _OPTIONS:
            raw = option.raw
            if key.endswith("basefrequency"):
                self.frequency_hz = _positive(option)
            elif "iter" in key:
                raw = str(round(min(_positive(option), MAX_ITERATIONS)))
            elif key == "keeplist" and value.lower().startswith("file"):
                raw = quote(
                    " ".join(row[0] for row in self._files.rows(_first(value, "a file").value))
                )
            elif (values := self._files.array(value)) is not None:
                raw = quote(" ".join(map(str, values)))
            self._emit(f"set {key}={raw}")

    def _coordinates(self, command: str, rest: str) -> None:
        """Keep the place of each bus as a remark. They serve only plots, so a lost file is no error."""
        if command == "setbusxy":
            given = {
                p.name: p.value for p in named(parameters(rest), ("bus", "x", "y"), "bus, x or y")
            }
            rows = [[given.get("bus", ""), given.get("x", "0"), given.get("y", "0")]]
        else:
            name = _first(rest, "a file").value
            try:
                rows = self._files.rows(name)
            except ScriptError:
                return self.remark(f"{NOTE}The bus coordinates in {name} could not be read.")
        for bus, x, y in (row[:3] for row in rows if len(row) >= 3):
            x, y = (y, x) if command == "latlongcoords" else (x, y)
            self.remark(f"{PLACE}{x} {y} {bus.lower()}")


class _Properties:
    """Rewrites the properties that the engine cannot take as they stand.

    Data files are written in, and whatever else reaches outside the script goes. Names from older versions
    of OpenDSS become today's, and ordinary definitions that would crash the engine are reworded.
    """

    def __init__(self, files: _Files) -> None:
        """Remember the size of each curve, whether it has its own hours, and each load's wiring."""
        self._files = files
        self._points: dict[str, int] = {}
        self._has_hours: dict[str, bool] = {}
        self._loads: dict[
            str, tuple[float, str] | None
        ] = {}  # Phases and connection, or None in doubt.

    def rewrite(self, command: str, name: str, text: str) -> str:
        """The properties `text` of the object `name`, as `command` should give them to the engine."""
        kind = name.partition(".")[0]
        if kind == "load":
            text = self._with_room_for_phases(command, name, text)
        given = parameters(text)
        if kind in _SCREENED:
            given = named(_renamed(given), engine.property_names(kind), f"a property of a {kind}")
        elif not _NAMES_FILE.search(text):
            return text
        return " ".join(str(new) for old in given for new in self._replace(kind, name, old))

    def _with_room_for_phases(self, command: str, name: str, text: str) -> str:
        """The engine sizes a load's memory on `conn`, not on `phases`. So repeat `conn` if it grew."""
        given = list(named(parameters(text), engine.property_names("load"), "a property of a load"))
        if (
            command == "new"
        ):  # A second one edits the first load, or with allowduplicates makes another.
            self._loads[name] = None if name in self._loads else (3, "wye")
        elif command == "batchedit" and any(
            item.name in ("phases", "conn", "like") for item in given
        ):
            self._loads = dict.fromkeys(self._loads)
        state, grown = self._loads.get(name), False
        for item in given:
            if item.name == "like":
                state, grown = self._loads.get(f"load.{item.value.lower()}"), False
            elif state and item.name == "conn":
                state, grown = (state[0], item.raw), False
            elif state and item.name == "phases":
                state, grown = (_size(item.value), state[1]), grown or _size(item.value) > state[0]
        self._loads[name] = state
        return (
            " ".join(map(str, [*given, Parameter("conn", state[1])])) if state and grown else text
        )

    def _replace(self, kind: str, name: str, given: Parameter) -> list[Parameter]:
        """What stands for one property: itself, nothing, or the values of its file."""
        key, value, is_curve = given.name, given.value, kind in _CURVES
        if key in _PROGRAMS and value.strip().lower() not in ("", "none"):
            raise ScriptError(
                f"{name} loads a program ({key}), which cannot be represented: remove {key}"
            )
        if key in {"debugtrace", "memorymapping", *_PROGRAMS} or (kind, key) == (
            "spectrum",
            "csvfile",
        ):
            return []
        if key == "action" and (kind in _METERS or (is_curve and value[:1].lower() != "n")):
            return []  # Every action but a shape's `normalize` saves a file.
        if is_curve and key == "npts":
            self._points[name] = int(min(_size(value), MAX_POINTS))
        elif is_curve and key in ("interval", "sinterval", "minterval"):
            self._has_hours[name] = _size(value, otherwise=1) == 0
        elif is_curve and key.endswith("file"):
            keys = [*_CURVES[kind], *["qmult"] * (key == "pqcsvfile")]
            if keys[0] == "hour" and not self._has_hours.get(name):
                del keys[0]
            return self._curve(
                name, keys, self._files.table(value, key.removeprefix("pq")[:3], len(keys))
            )
        values = self._files.array(value)
        if (kind, key) == (
            "xycurve",
            "points",
        ):  # These crash the engine, so they become two arrays.
            words = [item.raw for item in parameters(value)] if values is None else list(values)
            if not words or len(words) % 2:
                raise ScriptError(
                    f"{name} has {len(words)} values in points: give an x and a y for each point"
                )
            return self._curve(name, _CURVES[kind], np.reshape(words, (-1, 2)))
        if values is None:
            return [given]
        return (
            self._curve(name, [key], values[:, None])
            if is_curve
            else [Parameter(key, array(values))]
        )

    def _curve(self, name: str, keys: Sequence[str], table: np.ndarray) -> list[Parameter]:
        """`npts` and each column. A curve has the points that it declared, or fewer if the table is short."""
        if not len(table):
            raise ScriptError(f"the file of {name} is empty: give it its values")
        count = self._points[name] = min(self._points.get(name) or len(table), len(table))
        columns = (f"[{' '.join(map(str, column))}]" for column in table[:count].T.tolist())
        return [Parameter("npts", str(count)), *map(Parameter, keys, columns)]


class _Files:
    """The files that a script names: found as Windows would find them, and read within limits."""

    def __init__(self, folder: Path | None, encoding: str | None) -> None:
        """With no `folder` no file can be read. Those that are not in Unicode have the `encoding`."""
        self.folder, self._encoding = folder, encoding
        self.spelt_out: set[str] = set()
        self._bytes = self._count = 0

    def change_folder(self, name: str) -> None:
        """A folder of another computer is passed over: its files are then sought beside the script."""
        if self.folder and (folder := ignoring_case(self.folder, name.replace("\\", "/"))).is_dir():
            self.folder = folder

    def find(self, name: str, suffix: str = "") -> Path:
        """An absolute path from another computer is tried by ever shorter tails in the script's folder."""
        if self.folder is None:
            raise ScriptError(
                f"a script given as text cannot name the file {name!r}: use read_feeder"
            )
        name = name.strip().replace("\\", "/")
        parts = name.split("/")
        for start in range(len(parts) if re.match(r"[A-Za-z]:|/", name) else 1):
            for ending in dict.fromkeys(["", suffix]):
                if os.path.isfile(
                    path := ignoring_case(self.folder, "/".join(parts[start:]) + ending)
                ):
                    return path
        raise ScriptError(
            f"there is no file {name!r} in {self.folder}: correct the name or add the file"
        )

    def text(self, path: Path) -> str:
        """The characters of a file, however it was saved."""
        return characters(self._read(path), self._decode)

    def rows(self, name: str) -> list[list[str]]:
        """The cells of a text table, parted by commas or blanks."""
        rows = (
            [cell.value for cell in parameters(line)] if _NOT_PLAIN.search(line) else line.split()
            for line in _split(self.text(self.find(name)))
        )
        return [row for row in rows if row]

    def table(self, name: str, form: str, columns: int) -> np.ndarray:
        """The first columns of a text file (`form` ``csv``) or of a binary one (``sng``, ``dbl``)."""
        if form == "csv":
            rows = self.rows(name)
            return np.column_stack([_column(rows, index, name) for index in range(columns)])
        data, kind = self._read(self.find(name)), np.dtype("<f4" if form == "sng" else "<f8")
        count = len(data) // (kind.itemsize * columns)
        return np.frombuffer(data, kind, count * columns).reshape(count, columns).astype(float)

    def array(self, value: str) -> np.ndarray | None:
        """The numbers meant by a value such as ``file=day.csv col=2``, or None if it names no file."""
        if "=" not in value:
            return None
        first, *rest = parameters(value)
        form = first.name and expand(first.name, ("file", "sngfile", "dblfile"))
        if form != "file":
            return self.table(first.value, form[:3], 1)[:, 0] if form else None
        options = {
            expand(item.name, ("column", "header")): item.value for item in rest if item.name
        }
        column = options.get("column", "1")
        if not column.isdecimal() or int(column) < 1:
            raise ScriptError(f"the column of {first.value} is {column!r}: give a number from 1")
        header = options.get("header", "no").lower().startswith(("y", "t"))
        return _column(self.rows(first.value)[header:], int(column) - 1, first.value)

    def _read(self, path: Path) -> bytes:
        """The bytes of a file, which count towards the limits."""
        try:
            self._bytes += path.stat().st_size
            self._count += 1
            if self._bytes > MAX_BYTES or self._count > MAX_FILES:
                raise ScriptError(
                    f"the script reads more than {MAX_BYTES // 10**6} MB or {MAX_FILES} files: "
                    "leave out what the feeder does not need, such as yearly load shapes"
                )
            return path.read_bytes()
        except OSError as error:
            raise ScriptError(
                f"{path} cannot be read ({error.strerror}): check its permissions"
            ) from None

    def _decode(self, data: bytes) -> str:
        """A file that is not in Unicode: by the stated encoding, or else word by word."""
        if self._encoding is None:
            return _WORD.sub(self._decode_word, data.decode(errors="surrogateescape"))
        try:
            return data.decode(self._encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ScriptError(
                f"line {line} of a file is not in {self._encoding}: correct encoding"
            ) from None

    def _decode_word(self, match: re.Match[str]) -> str:
        """A word in Windows-1252 if it can be that, and else with its bytes spelt out.

        A wrong code page would make two names one, by a missing letter or by letter case. Going word by
        word gives a name the same spelling in every file.
        """
        word = match[0].encode(errors="surrogateescape")
        spaced = word.replace(b"\xa0", b" ") if word.replace(b"\xa0", b"").isascii() else word
        accents = sum(byte > 127 for byte in spaced)
        if not _NOT_WESTERN.search(spaced) and accents <= max(1, len(spaced) - accents):
            return word.decode("cp1252")
        text = _NOT_ASCII.sub(lambda run: b"%" + run[0].hex("%").encode(), word).decode()
        self.spelt_out.update(_SPELT_OUT.findall(text))
        return text


def _split(text: str) -> list[str]:
    """The lines of a text, without the NUL, Ctrl-Z and no-break spaces that editors and pages leave."""
    if text[:1000].rstrip("\0\r\n ").count("\0") > 2:
        raise ScriptError("this is not a text file: give an OpenDSS script")
    text = text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _column(rows: list[list[str]], index: int, name: str) -> np.ndarray:
    """The numbers in one column of the file `name`."""
    values = np.empty(len(rows))
    for number, row in enumerate(rows):
        try:
            values[number] = float(row[index])
        except (ValueError, IndexError):
            raise ScriptError(
                f"row {number + 1} of the data in {name} has no number in column {index + 1}: "
                "mend it, or give header=yes if it is a title"
            ) from None
    return values


def _renamed(given: Iterator[Parameter]) -> Iterator[Parameter]:
    """The same properties under today's names."""
    for item in given:
        old_choice = (
            item.name == "vv_refreactivepower"
        )  # VARAVAL_WATTS and VARMAX_VARS lost their ends.
        for name in _RENAMED.get(item.name, [item.name]):
            yield Parameter(name, item.value.partition("_")[0] if old_choice else item.raw)


def _first(text: str, what: str) -> Parameter:
    """The first parameter of a command, which must be there."""
    first = next(parameters(text), None)
    if first is None or not first.value:
        raise ScriptError(f"this command needs {what}: add it")
    return first


def _size(text: str, otherwise: float = 0) -> float:
    """A count or a size, unless the text is negative or no plain number."""
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    return otherwise


def _positive(option: Parameter) -> float:
    """The value of an option that must be a positive number."""
    if not 0 < _size(option.value) < math.inf:
        raise ScriptError(f"{option.name} is {option.value[:40]!r}: give a positive number")
    return float(option.value)
