"""Turn a script and the files that it names into one text that only defines and solves a circuit.

Only commands and options that are known to be harmless get through, each under its full name, and
data files are written in. So the flattened text runs no program and touches no file, in our OpenDSS
or in anyone else's. Flattening it again changes nothing, which a saved result relies on.

What OpenDSS need not see travels in the text as *remarks*: comments that begin with `NOTE`, `PLACE`
or `MODE`. So a saved text reads as the same feeder.
"""

from __future__ import annotations

import re
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

from edsdp.errors import InputError
from edsdp.readers.opendss.commands import (
    FREQUENCY_OPTIONS,
    KEPT_COMMANDS,
    KEPT_OPTIONS,
    REFUSED_COMMANDS,
    kept_value,
    positive_value,
)
from edsdp.readers.opendss.files import ScriptFiles, split_lines
from edsdp.readers.opendss.properties import PropertyGuard
from edsdp.readers.opendss.session import command_and_option_names
from edsdp.readers.opendss.syntax import (
    Parameter,
    ScriptError,
    comment,
    expand,
    first_parameter,
    named,
    parameters,
    quote,
)
from edsdp.scenario.elements import SHAPE_KINDS

MAX_LINES = 2_000_000
"""Of a script and all that it includes, counting a file each time that it is read."""
MAX_DEPTH = 30
"""Of included scripts."""

NOTE = "! note: "
"""Begins a remark that tells the user how the script was adapted."""
PLACE = "! xy: "
"""Begins a remark with the x, the y and the name of a bus."""
MODE = "! shapes: "
"""Begins a remark with the kind of shape that the script's own run in time would follow."""

_VARIABLE = re.compile(r"""(?<![^\s,=\[("'{])@[^\s,=.^\])"'}!]+""")
"""A script variable, such as ``@kw``, at the start of a word."""
_PREAMBLE = re.compile(r"clear|set defaultbasefrequency=\S+")


class ScriptLine(NamedTuple):
    """A line for OpenDSS, and the file and line from which it came."""

    text: str
    origin: str = "script"


def flatten(
    source: Path | str, frequency_hz: float, encoding: str | None = None
) -> list[ScriptLine]:
    """Flatten a file, or a script given as text. `frequency_hz` serves if it states none."""
    files = ScriptFiles(source.parent if isinstance(source, Path) else None, encoding)
    flattener = _Flattener(files, frequency_hz)
    if isinstance(source, Path):
        flattener.include(source)
    else:
        flattener.read("script", source)
    if files.has_spelt_out_bytes(text_of(flattener.lines)):
        flattener.note(
            "Some names are neither UTF-8 nor Windows-1252, so their bytes are spelt out, as in "
            "%c0. To read them as text, set encoding, such as cp1251 or gbk."
        )
    return with_frequency(flattener.lines, flattener.frequency_hz)


def with_frequency(lines: list[ScriptLine], frequency_hz: float) -> list[ScriptLine]:
    """The same script, starting from an empty OpenDSS at this frequency."""
    preamble = [ScriptLine("clear"), ScriptLine(f"set defaultbasefrequency={frequency_hz:.12g}")]
    return [*preamble, *dropwhile(lambda line: _PREAMBLE.fullmatch(line.text), lines)]


def text_of(lines: list[ScriptLine]) -> str:
    """The script as a feeder carries it."""
    return "".join(line.text + "\n" for line in lines)


def remark(line: str) -> str:
    """A line that begins with NOTE, PLACE or MODE, made one comment whatever it holds."""
    return comment(line.removeprefix("! "))


def remarks(text: str, mark: str) -> list[str]:
    """What follows the `mark`, which is NOTE, PLACE or MODE, on each line that begins with it."""
    return [rest.partition("\n")[0] for rest in text.split("\n" + mark)[1:]]


class _Flattener:
    """Goes through a script as OpenDSS would, and gathers the `lines` that OpenDSS is to get."""

    def __init__(self, files: ScriptFiles, frequency_hz: float) -> None:
        """Start in snapshot mode, with no active object."""
        self.lines: list[ScriptLine] = []
        self.frequency_hz = frequency_hz
        self._files = files
        self._properties = PropertyGuard(files)
        self._command_names, self._option_names = command_and_option_names()

        # Where the walk is.
        self._open_scripts: list[Path] = []
        self._origin = "script"
        self._lines_read = 0

        # What OpenDSS would remember at this point.
        self._variables: dict[str, str] = {}
        self._mode = "snapshot"
        self._active_object = ""
        self._is_editing = False  # Whether the last line edited that object, so `~` can go on.

    def include(self, path: Path) -> None:
        """Read a script file, whose folder becomes the current one."""
        if path.resolve() in self._open_scripts:
            raise ScriptError(f"{path.name} includes itself: remove this line")
        if len(self._open_scripts) >= MAX_DEPTH:
            raise ScriptError(
                f"scripts are nested more than {MAX_DEPTH} deep: include them from one file"
            )
        self._open_scripts.append(path.resolve())
        self._files.folder = path.parent
        self.read(str(path), self._files.text(path))
        self._open_scripts.pop()

    def read(self, file: str, text: str) -> None:
        """Read each line that is not in a block comment."""
        lines = split_lines(text)
        self._lines_read += len(lines)
        if self._lines_read > MAX_LINES:
            raise ScriptError(f"the script has more than {MAX_LINES} lines: reduce the feeder")
        in_comment = False
        for number, line in enumerate(map(str.strip, lines), 1):
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
            elif line:
                origin = f"{file}, line {number}"
                self._origin = origin
                try:
                    self._line(line)
                except ScriptError as error:
                    raise InputError(f"{origin}: {error}") from None

    def note(self, text: str) -> None:
        """Add a remark that tells the user how the script was adapted."""
        self._emit(remark(NOTE + text))

    def _emit(self, line: str, is_edit: bool = False) -> None:
        """Add a line for OpenDSS."""
        self.lines.append(ScriptLine(line.rstrip(), self._origin))
        self._is_editing = is_edit

    def _line(self, line: str) -> None:
        """A line is a remark, a continuation, an assignment (``load.x.kw=3``) or a command."""
        if line.startswith((NOTE, PLACE, MODE)):
            self._emit(remark(line))
            return
        if "@" in line and not line.lower().startswith("var"):
            line = _VARIABLE.sub(self._value_of_variable, line)
        first = next(parameters(line), Parameter("", ""))
        rest = line[first.end :]
        if line.startswith("~"):
            self._more(line[1:].lstrip())
        elif first.name:
            target, _, key = first.name.rpartition(".")
            if target:
                self._edit("select", target, "")  # Unlike `edit`, this objects to a wrong name.
            self._more(f"{key}={first.raw} {rest}")
        elif first.value:
            command = expand(first.value, self._command_names)
            if not command:
                raise ScriptError(
                    f"{first.value[:40]!r} is not an OpenDSS command: correct or remove it"
                )
            self._command(command, rest)

    def _command(self, command: str, rest: str) -> None:
        """Carry a command out here, pass it on or refuse it. Any other is left out."""
        if command in ("new", "edit", "batchedit", "select"):
            target = first_parameter(rest, "an object, such as line.feeder1")
            self._edit(command, target.value, rest[target.end :])
            if self._active_object.startswith("circuit."):
                self._active_object = "vsource.source"
        elif command in ("more", "m"):
            self._more(rest)
        elif command == "set":
            self._set(rest)
        elif command in ("solve", "solveall"):
            self._set(rest)
            self._solve()
        elif command in ("redirect", "compile"):
            folder = self._files.folder
            self.include(self._files.find(first_parameter(rest, "a file").value, ".dss"))
            if command == "redirect":  # `compile` stays in the folder of its script.
                self._files.folder = folder
        elif command == "cd":
            self._files.change_folder(first_parameter(rest, "a folder").value)
        elif command in ("clear", "clearall"):
            self._mode = "snapshot"
            self._emit("clear")
        elif command == "var":
            self._define_variables(rest)
        elif command == "setbusxy":
            self._place_one_bus(rest)
        elif command in ("buscoords", "latlongcoords"):
            self._place_buses(rest, has_y_first=command == "latlongcoords")
        elif command == "doscmd":
            self.note("The script's shell command was not run.")
        elif command in KEPT_COMMANDS:
            self._emit(f"{command} {rest}")
        elif command in REFUSED_COMMANDS:
            raise ScriptError(
                f"{command} rewrites the circuit in a way that cannot be read: remove it"
            )

    # Objects.

    def _activate(self, target: str) -> None:
        """Make an object the active one. Without a class, it is of the class last used."""
        if "." not in target:
            last_kind = self._active_object.partition(".")[0]
            target = f"{last_kind}.{target}"
        kind, _, label = target.partition(".")
        if not kind.isalnum() and kind.lower() != "tcc_curve":
            raise ScriptError(
                f"{target[:40]!r} is not a class and a name: write it like line.feeder1"
            )
        self._active_object = f"{kind.lower()}.{label}"
        self._is_editing = False

    def _edit(self, command: str, target: str, rest: str) -> None:
        """Activate an object and, unless the command only selects it, give it properties."""
        self._activate(target)
        if command == "select":
            self._emit(f"select {quote(self._active_object)}")
        else:
            text = self._properties.rewrite(command, self._active_object.lower(), rest)
            self._emit(f"{command} {quote(self._active_object)} {text}", is_edit=True)

    def _more(self, rest: str) -> None:
        """Give more properties to the active object."""
        if not self._active_object:
            raise ScriptError("this line continues no definition: begin with `new circuit.NAME`")
        text = self._properties.rewrite("edit", self._active_object.lower(), rest)
        start = "~" if self._is_editing else f"edit {quote(self._active_object)}"
        self._emit(f"{start} {text}", is_edit=True)

    # Options and solves.

    def _set(self, rest: str) -> None:
        """Take each option of a ``set`` or a ``solve`` in turn."""
        for option in named(parameters(rest), self._option_names, "an OpenDSS option"):
            self._set_option(option)

    def _set_option(self, option: Parameter) -> None:
        """Take note of an option here, or pass it on. OpenDSS itself stays in snapshot mode."""
        key = option.name
        value = option.value
        if key == "mode":
            self._remark_on_shapes(value)
            is_snapshot = value.lower().startswith(("s", "di"))  # "snapshot" or "direct"
            self._mode = "snapshot" if is_snapshot else value.lower()[:20]
        elif key == "loadshapeclass":
            self._remark_on_shapes(value)
        elif key in ("element", "object"):
            self._activate(value)
        elif key in ("type", "class"):
            self._activate(value + ".")
        elif key == "datapath":
            self._files.change_folder(value)
        elif key == "loadmodel" and value.lower().startswith("a"):
            self.note("loadmodel=admittance was left out: each load keeps its declared model.")
        elif key in KEPT_OPTIONS:
            if key in FREQUENCY_OPTIONS:
                self.frequency_hz = positive_value(option)
            self._emit(f"set {key}={kept_value(option, self._files)}")

    def _remark_on_shapes(self, mode: str) -> None:
        """Keep the kind of shape that a mode follows, if it follows any."""
        if mode and (kind := expand(mode[:4], SHAPE_KINDS)):
            self._emit(remark(MODE + kind))

    def _solve(self) -> None:
        """Pass on the solve of a snapshot, and leave out that of any other mode."""
        if self._mode == "snapshot":
            self._emit("solve")
        else:
            self.note(f"The script's solve in {self._mode} mode was left out.")

    # Variables.

    def _define_variables(self, rest: str) -> None:
        """Take each ``@name=value``. The value may be another variable."""
        for item in parameters(rest):
            if item.name.startswith("@"):
                self._variables[item.name] = self._variables.get(item.value.lower(), item.raw)

    def _value_of_variable(self, match: re.Match[str]) -> str:
        """What replaces a variable. One that was never defined stays as it is."""
        return self._variables.get(match[0].lower(), match[0])

    # Coordinates.

    def _place_one_bus(self, rest: str) -> None:
        """Keep the coordinates that ``setbusxy`` gives."""
        items = named(parameters(rest), ("bus", "x", "y"), "bus, x or y")
        given = {item.name: item.value for item in items}
        self._place(given.get("bus", ""), given.get("x", "0"), given.get("y", "0"))

    def _place_buses(self, rest: str, has_y_first: bool) -> None:
        """Keep the coordinates in a file. They serve only plots, so a lost file is no error."""
        name = first_parameter(rest, "a file").value
        try:
            rows = self._files.rows(name)
        except ScriptError:
            self.note(f"The bus coordinates in {name} could not be read.")
            return
        for bus, first, second in (row[:3] for row in rows if len(row) >= 3):
            if has_y_first:
                self._place(bus, x=second, y=first)
            else:
                self._place(bus, x=first, y=second)

    def _place(self, bus: str, x: str, y: str) -> None:
        """Keep the coordinates of one bus as a remark."""
        self._emit(remark(f"{PLACE}{x} {y} {bus.lower()}"))
