"""Turn a script and the files that it names into one script that only defines and solves a circuit.

Only commands and options that are known to be harmless get through, each under its full name. So the
result runs no program and touches no file, in our engine or in anyone else's.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from edsdp.errors import InputError
from edsdp.readers.opendss.engine import vocabulary
from edsdp.readers.opendss.files import SPELT_OUT, Files, ignoring_case, split_lines
from edsdp.readers.opendss.properties import Properties
from edsdp.readers.opendss.syntax import Parameter, ScriptError, comment, expand, named, parameters, quote
from edsdp.scenario.feeder import SHAPE_KINDS

MAX_DEPTH = 30
MAX_LINES = 2_000_000
MAX_ITERATIONS = 10_000

NOTE = "! note: "
PLACE = "! xy: "
MODE = "! shapes: "
"""Notes, bus coordinates and the kind of shape travel as comments, so that the result reads the same."""

_COMMANDS = {
    *("enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "buildy", "init", "reset"),
    *("allocateloads", "makebuslist", "reprocessbuses", "reduce", "remove", "reconductor"),
    *("setloadandgenkv", "_initsnap", "_solvenocontrol", "_samplecontrols", "_docontrolactions"),
    *("_solvedirect", "_solvepflow"),
}
_OPTIONS = {
    *("tolerance", "maxiterations", "miniterations", "maxcontroliter", "algorithm", "controlmode"),
    *("loadmult", "genmult", "year", "%growth", "allocationfactors", "cfactors", "numallociterations"),
    *("voltagebases", "earthmodel", "longlinecorrection", "neglectloady", "cktmodel", "allowduplicates"),
    *("keeplist", "reduceoption", "keepload", "zmag", "zonelock", "pricesignal"),
    *("defaultbasefrequency", "basefrequency", "defaultdaily", "defaultyearly", "pricecurve"),
}
_REFUSED = {"makeposseq", "obfuscate"}
_VARIABLE = re.compile(r"""(?<![^\s,=\[("'{])@[^\s,=.^\])"'}!]+""")


@dataclass
class Script:
    """Lines for the engine, and where each came from."""

    lines: list[str] = field(default_factory=list)
    origins: list[tuple[str, int]] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def with_frequency(self, frequency_hz: float) -> Script:
        """The same script, starting from an empty engine at this frequency."""
        head = ["clear", f"set defaultbasefrequency={frequency_hz:.12g}"]
        skip = 0
        while skip < len(self.lines) and re.fullmatch(
            r"clear|set defaultbasefrequency=\S+", self.lines[skip]
        ):
            skip += 1
        return Script(head + self.lines[skip:], [("", 0)] * 2 + self.origins[skip:])


def flatten(source: Path | str, frequency_hz: float, encoding: str | None = None) -> Script:
    """Flatten a file, or a script given as text. `frequency_hz` serves if it states none."""
    files = Files(source.parent if isinstance(source, Path) else None, encoding)
    flattener = _Flattener(files)
    try:
        if isinstance(source, Path):
            flattener.include(source)
        else:
            flattener.read("script", split_lines(source))
    except ScriptError as error:
        raise InputError(f"{source if isinstance(source, Path) else 'script'}: {error}") from None
    if files.spelt_out.intersection(re.findall(SPELT_OUT, flattener.script.text) if files.spelt_out else ()):
        flattener.note(
            "Some names are neither UTF-8 nor Windows-1252, so their bytes are spelt out, as in %c0. "
            "To read them as text, set encoding, such as cp1251 or gbk."
        )
    return flattener.script.with_frequency(flattener.frequency_hz or frequency_hz)


class _Flattener:
    def __init__(self, files: Files) -> None:
        self.script = Script()
        self.frequency_hz: float | None = None
        self._files = files
        self._properties = Properties(files)
        self._commands, self._options = vocabulary()
        self._open: list[Path] = []
        self._origin = ("", 0)
        self._count = 0
        self._variables: dict[str, str] = {}
        self._object = ""
        self._editing = False
        self._mode = "snapshot"

    def include(self, path: Path) -> None:
        if path.resolve() in self._open:
            raise ScriptError(f"{path.name} includes itself: remove this line")
        if len(self._open) >= MAX_DEPTH:
            raise ScriptError(f"scripts are nested more than {MAX_DEPTH} deep: include them from one file")
        self._open.append(path.resolve())
        self._files.folder = path.parent
        self.read(str(path), self._files.read_lines(path))
        self._open.pop()

    def read(self, file: str, lines: list[str]) -> None:
        self._count += len(lines)
        if self._count > MAX_LINES:
            raise ScriptError(f"the script has more than {MAX_LINES} lines: reduce the feeder")
        in_comment = False
        for number, line in enumerate(lines, 1):
            line = line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif line:
                self._origin = file, number
                try:
                    self._line(line)
                except ScriptError as error:
                    raise InputError(f"{file}, line {number}: {error}") from None

    def _emit(self, line: str, editing: bool = False) -> None:
        self.script.lines.append(line.rstrip())
        self.script.origins.append(self._origin)
        self._editing = editing

    def note(self, text: str) -> None:
        self._emit(comment(NOTE[2:] + text))

    def _line(self, line: str) -> None:
        if line.startswith((NOTE, PLACE, MODE)):
            return self._emit(comment(line[2:]))
        if "@" in line and not line.lower().startswith("var"):
            line = _VARIABLE.sub(lambda match: self._variables.get(match[0].lower(), match[0]), line)
        if line.startswith("~"):
            return self._more(line[1:].lstrip())
        first = next(parameters(line), None)
        if first is None or not (first.name or first.value):
            return None
        if first.name:
            target, _, key = first.name.rpartition(".")
            if target:
                self._select(target)
                self._emit(f"select {quote(self._object)}")  # Unlike `edit`, this objects to a wrong name.
            return self._more(f"{key}={first.raw} {line[first.end :]}")
        command = expand(first.value, self._commands)
        if command is None:
            raise ScriptError(f"{first.value[:40]!r} is not an OpenDSS command: correct or remove it")
        return self._command(command, line[first.end :])

    def _command(self, command: str, rest: str) -> None:
        if command in ("new", "edit", "batchedit", "select"):
            self._edit(command, rest)
        elif command in ("more", "m"):
            self._more(rest)
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            if command != "set" and self._mode == "snapshot":
                self._emit("solve")
            elif command != "set":
                self.note(f"The script's solve in {self._mode} mode was left out.")
        elif command in ("redirect", "compile"):
            folder = self._files.folder
            self.include(self._files.find(_first(rest, "a file").value, ".dss"))
            if command == "redirect":
                self._files.folder = folder
        elif command == "cd":
            self._change_folder(_first(rest, "a folder").value)
        elif command in ("clear", "clearall"):
            self._mode = "snapshot"
            self._emit("clear")
        elif command == "var":
            self._define(rest)
        elif command in ("buscoords", "latlongcoords", "setbusxy"):
            self._coordinates(command, rest)
        elif command in _COMMANDS:
            self._emit(f"{command} {rest}")
        elif command in _REFUSED:
            raise ScriptError(f"{command} rewrites the circuit in a way that cannot be read: remove it")
        elif command == "doscmd":
            self.note("The script's shell command was not run.")

    def _select(self, target: str) -> None:
        """Take up an object. Without a class it is of the class last used."""
        if "." not in target:
            target = f"{self._object.partition('.')[0]}.{target}"
        kind, _, label = target.partition(".")
        if not kind.isalnum() and kind.lower() != "tcc_curve":
            raise ScriptError(f"{target[:40]!r} is not a class and a name: write it like line.feeder1")
        self._object = f"{kind.lower()}.{label}"
        self._editing = False

    def _edit(self, command: str, rest: str) -> None:
        target = _first(rest, "an object, such as line.feeder1")
        self._select(target.value)
        if command == "select":
            self._emit(f"select {quote(self._object)}")
        else:
            text = self._rewrite(command, rest[target.end :])
            self._emit(f"{command} {quote(self._object)} {text}", editing=True)
        if self._object.startswith("circuit."):
            self._object = "vsource.source"

    def _more(self, rest: str) -> None:
        if not self._object:
            raise ScriptError("this line continues no definition: begin with `new circuit.NAME`")
        text = self._rewrite("edit", rest)
        self._emit(f"~ {text}" if self._editing else f"edit {quote(self._object)} {text}", editing=True)

    def _rewrite(self, command: str, text: str) -> str:
        return self._properties.rewrite(command, self._object.lower(), text)

    def _set(self, rest: str) -> None:
        for option in named(parameters(rest), self._options, "an OpenDSS option"):
            key, value = option.name, option.value
            if key in ("mode", "loadshapeclass") and (kind := expand(value[:4] or "?", SHAPE_KINDS)):
                self._emit(MODE + kind)
            if key == "mode":
                snapshot = value.lower().startswith(("s", "di"))
                self._mode = "snapshot" if snapshot else value.lower()[:20]
            elif key in ("element", "object"):
                self._select(value)
            elif key in ("type", "class"):
                self._select(value + ".")
            elif key == "datapath":
                self._change_folder(value)
            elif key == "loadmodel" and value.lower().startswith("a"):
                self.note("loadmodel=admittance was left out: each load keeps its declared model.")
            elif key in _OPTIONS:
                if key.endswith("basefrequency"):
                    self.frequency_hz = _positive(option)
                elif "iter" in key:
                    option = Parameter(key, str(round(min(_positive(option), MAX_ITERATIONS))))
                elif key == "keeplist" and value.lower().startswith("file"):
                    rows = self._files.read_rows(_first(value, "a file").value)
                    option = Parameter(key, quote(" ".join(row[0] for row in rows)))
                elif (values := self._files.read_array(value)) is not None:
                    option = Parameter(key, quote(" ".join(map(str, values))))
                self._emit(f"set {option}")

    def _change_folder(self, name: str) -> None:
        """A folder of another computer is passed over: its files are then sought beside the script."""
        if self._files.folder is not None:
            folder = ignoring_case(self._files.folder, name.replace("\\", "/"))
            if folder.is_dir():
                self._files.folder = folder

    def _define(self, rest: str) -> None:
        for variable in parameters(rest):
            if variable.name.startswith("@"):
                self._variables[variable.name] = self._variables.get(variable.value.lower(), variable.raw)

    def _coordinates(self, command: str, rest: str) -> None:
        if command == "setbusxy":
            given = {
                item.name: item.value for item in named(parameters(rest), ("bus", "x", "y"), "bus, x or y")
            }
            rows = [[given.get("bus", ""), given.get("x", "0"), given.get("y", "0")]]
        else:
            name = _first(rest, "a file").value
            try:
                rows = self._files.read_rows(name)
            except ScriptError:
                return self.note(f"The bus coordinates in {name} could not be read.")
        for row in rows:
            if len(row) >= 3:
                x, y = (row[2], row[1]) if command == "latlongcoords" else (row[1], row[2])
                self._emit(comment(f"{PLACE[2:]}{x} {y} {row[0].lower()}"))
        return None


def _first(text: str, what: str) -> Parameter:
    first = next(parameters(text), None)
    if first is None or not first.value:
        raise ScriptError(f"this command needs {what}: add it")
    return first


def _positive(option: Parameter) -> float:
    try:
        if 0 < float(option.value) < math.inf:
            return float(option.value)
    except ValueError:
        pass
    raise ScriptError(f"{option.name} is {option.value[:40]!r}: give a positive number")
