"""How to talk to OpenDSS: the words of its language, and the engine that gives them their meaning.

An `Engine` is made only in the child process, so the caller never loads the library.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from edsdp.errors import InputError
from edsdp.findings import Code, Finding
from edsdp.formats import Rules
from edsdp.readers import child
from edsdp.scenario.feeder import Node
from edsdp.wording import listing

SECONDS = 20
"""The processor time that the shortest script gets, and each slot of its run."""
CHARACTERS_A_SECOND = 100_000
"""A longer script gets a second more for each so many characters. It needs about a fiftieth of that."""
STATIC, OFF = 0, -1
"""Two of the engine's control modes."""
LOOSE = 1e-4
"""The engine's default tolerance, which is all that it reaches on some feeders."""
UNIT_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
"""The classes that set the output of generators, PV systems and storage."""

_CONTROLS_UNSETTLED = 485
"""The number of the engine's error for controls that still move at their last iteration."""
_MEMORY_FAULT = re.compile(
    "access violation|out of memory|invalid pointer|bus error", re.IGNORECASE
)
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]+|/(?!/))*)[ \t]*([,=]?)"""
)
"""A quoted or a bare word, and the comma or equals sign after it."""


class ScriptError(Exception):
    """A fault in a script. The caller adds its place."""


class Parameter(NamedTuple):
    """``name=raw``, or a bare value if `name` is empty. `end` is where it stops in its line."""

    name: str
    raw: str
    end: int = 0

    @property
    def value(self) -> str:
        """The value without its quotes or brackets."""
        return unquote(self.raw)

    def __str__(self) -> str:
        """As a script has it."""
        return f"{self.name}={self.raw}" if self.name else self.raw


def quote(text: str) -> str:
    """Write a name so that the engine reads it as one value, whatever it holds."""
    if re.fullmatch(r"[\w.\-]+", text):
        return text
    for opening, closing in _QUOTES.items():
        if closing not in text and text.isprintable():
            return opening + text + closing
    raise ScriptError(f"the name {text!r} cannot be written in an OpenDSS script: rename it")


def unquote(token: str) -> str:
    """What stands between any of the five kinds of quotes. The closing one may be missing."""
    closing = _QUOTES.get(token[:1])
    return token[1:].removesuffix(closing) if closing else token


def comment(text: str) -> str:
    """One comment line, whatever the text holds."""
    return "! " + "".join(letter if letter.isprintable() else " " for letter in text)


def array(values: Iterable[float]) -> str:
    """Numbers in brackets, to their last digit."""
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


def parameters(line: str) -> Iterator[Parameter]:
    """The parameters of a line, up to its comment."""
    name, start = "", 0
    while (match := _TOKEN.match(line, start)) and (match[1] or match[2]):
        start = match.end()
        if match[2] == "=" and not name:
            name = unquote(match[1]).lower()
        else:
            yield Parameter(name, match[1], start)
            name = ""
    if name:
        yield Parameter(name, "", start)


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that the engine takes a word for: itself, or else the first that begins with it."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def named(given: Iterable[Parameter], names: Sequence[str], what: str) -> Iterator[Parameter]:
    """Give each parameter its full name. A bare value goes to the name after the previous one."""
    index = -1
    for parameter in given:
        name = parameter.name and expand(parameter.name, names)
        if name is None:
            raise ScriptError(f"{parameter.name!r} is not {what}: correct or remove it")
        index = names.index(name) if name else index + 1
        if index >= len(names):
            raise ScriptError(f"{parameter.raw[:40]!r} is one value too many: name it or remove it")
        if parameter.raw:
            yield parameter._replace(name=names[index])


class Engine:
    """The few things that the reader asks of OpenDSS. Making one empties the engine of this process.

    Objects go by their full names, such as ``line.650_632``. `element` is whichever is active.
    """

    def __init__(self) -> None:
        """Clear the circuit, and the two settings that outlive it."""
        self.context = context()
        self.circuit = self.context.ActiveCircuit
        self.element, self.solution = self.circuit.ActiveCktElement, self.circuit.Solution
        self.controls_settled = True
        self.context.ClearAll()
        self.run("new circuit.blank", "set earthmodel=deri defaultbasefrequency=60", "clear")

    def run(self, *commands: str) -> None:
        """Run each command in turn."""
        for command in commands:
            try:
                self.context.Text.Command = command
            except import_module("dss").DSSException as error:
                self._unless_unsettled(error)

    def solve(self) -> bool:
        """One snapshot, or one step in time, with its control actions. Tell whether it converged."""
        self.controls_settled = True
        self.run("solve")
        return bool(self.solution.Converged)

    def solve_in_place(self) -> None:
        """Solve with the control actions, but neither advance the clock nor use up stored energy."""
        try:
            self.solution.SolveSnap()
        except import_module("dss").DSSException as error:
            self._unless_unsettled(error)

    def _unless_unsettled(self, error: Exception) -> None:
        """Raise the engine's error, unless it only says that controls are still moving."""
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise _reworded(error) from None
        self.controls_settled = False
        self.context.YMatrix.SystemYChanged = True

    def refresh(self) -> None:
        """Bring the primitive admittances up to date with taps, switches and capacitor states."""
        self.run("makebuslist")
        self.solution.BuildYMatrix(2, True)

    def get(self, name: str, key: str) -> str:
        """A property of any object, as text."""
        self.run(f"? {quote(f'{name}.{key}')}")
        return str(self.context.Text.Result).strip()

    def numbers(self, name: str, key: str) -> list[float]:
        """A property that is a list of finite numbers."""
        with suppress(ValueError):  # The engine prints dashes for what is not a number.
            values = [
                float(word) for word in self.get(name, key).strip("[]()").replace(",", " ").split()
            ]
            if values and all(map(math.isfinite, values)):
                return values
        raise ScriptError(f"{name} has no finite {key}: give it a number")

    def number(self, name: str, key: str) -> float:
        """A property that is one finite number."""
        return self.numbers(name, key)[0]

    def names(self, *kinds: str) -> list[str]:
        """All objects of these classes."""
        names = []
        for kind in kinds:
            self.context.SetActiveClass(kind)
            if self.context.ActiveClass.Count:
                names += [f"{kind}.{name}" for name in self.context.ActiveClass.AllNames]
        return names

    def enabled(self, *kinds: str) -> Iterator[str]:
        """Make each enabled element of these classes active in turn, and give its name."""
        return (name for name in self.names(*kinds) if self.select(name) and self.element.Enabled)

    def select(self, name: str) -> bool:
        """Make an element active, and tell whether there is one of that name."""
        return bool(name) and self.circuit.SetActiveElement(name) >= 0

    def buses(self) -> list[str]:
        """The bus at each terminal of the active element."""
        return [bus.partition(".")[0].strip().lower() for bus in self.element.BusNames]

    def nodes(self) -> tuple[Node, ...]:
        """The conductors of the active element, terminal by terminal."""
        buses, numbers = self.buses(), self.element.NodeOrder.tolist()
        each = len(numbers) // len(buses)
        return tuple((buses[index // each], number) for index, number in enumerate(numbers))

    def admittance(self) -> np.ndarray:
        """The primitive admittance of the active element, which the engine stores by columns."""
        values = np.asarray(self.element.Yprim).view(complex)
        return values.reshape([math.isqrt(values.size)] * 2).T.copy()


class Snapshot(Engine):
    """The engine while a feeder is read from it, with the `Feeder` fields that every step may add to."""

    def __init__(self, rules: Rules) -> None:
        """`rules` say how the script is to be read."""
        super().__init__()
        self.rules = rules
        self.findings: list[Finding] = []
        self.setup: list[str] = []
        self.pinning: list[str] = []

    def apply(self, *commands: str) -> None:
        """Change the circuit now, and again whenever the feeder's script is run."""
        self.run(*commands)
        self.setup += commands

    def note(self, code: Code, text: str, names: Sequence[str]) -> None:
        """Tell the user of these names, if there are any."""
        if names:
            self.findings.append(code.says(f"{text}: {listing(names)}."))


@cache
def context() -> Any:
    """The one engine of this process. It may start no program and change no directory."""
    main = import_module("dss").DSS
    main.AllowChangeDir = main.AllowDOScmd = main.AllowEditor = main.AllowForms = False
    return main.NewContext()


def allow_for(script: str) -> None:
    """Give the engine its time for this script, or for one slot of its run."""
    child.allow(SECONDS + len(script) / CHARACTERS_A_SECOND)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Blame this place, such as a file and a line, for an error in the block or the engine's death in it."""
    child.reach(place)
    try:
        yield
    except ScriptError as error:
        raise InputError(f"{place}: {error}") from None
    except import_module("dss").DSSException as error:
        raise InputError(f"{place}: {_reworded(error)}") from None


def _reworded(error: Exception) -> ScriptError:
    """The engine's complaint in one line. A fault in its memory ends the child instead."""
    text = " ".join(str(error.args[-1]).split())[:400]
    if _MEMORY_FAULT.search(text):
        raise child.EngineFaultError(text)
    return ScriptError(f"{child.COMPLAINT}: {text}")


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The engine's commands and options, in the order in which it tries abbreviations."""
    executive = Engine().context.Executive
    return (
        tuple(executive.Command(index + 1).lower() for index in range(executive.NumCommands)),
        tuple(executive.Option(index + 1).lower() for index in range(executive.NumOptions)),
    )


@cache
def property_names(kind: str) -> tuple[str, ...]:
    """The properties of a class, in the order in which the engine gives bare values to them."""
    engine = Engine()
    with suppress(ScriptError):  # A control with nothing to control complains, but is made.
        engine.run("new circuit.blank", f"new {kind}.blank")
    engine.context.SetActiveClass(kind)
    engine.context.ActiveClass.Name = "blank"
    return tuple(name.lower() for name in engine.circuit.ActiveDSSElement.AllPropertyNames)
