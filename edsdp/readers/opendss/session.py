"""A session with OpenDSS: run commands, ask about the circuit, and turn its errors into ours.

A `Session` is made only in the child process, so the caller never loads the library.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from edsdp.errors import InputError
from edsdp.findings import Code, Finding
from edsdp.formats import Rules
from edsdp.readers import child
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.elements import Node
from edsdp.wording import name_list

SECONDS = 20
"""The processor time that the shortest script gets, and each slot of its run."""
CHARACTERS_A_SECOND = 100_000
"""A longer script gets a second more for so many characters. It needs about a fiftieth of that."""

STATIC = 0
"""The control mode in which controls act until they rest, whatever their delays."""
OFF = -1
"""The control mode in which no control acts."""
LOOSE = 1e-4
"""OpenDSS's default tolerance, in per unit, which is all that it reaches on some feeders."""

NETWORK_CONTROLS = ("regcontrol", "capcontrol")
"""The classes that move taps and capacitors."""
UNIT_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
"""The classes that set the output of generators, PV systems and storage."""

DUPLICATE_ELEMENT = 266
"""The number of OpenDSS's error for a second ``new`` of one element."""
_CONTROLS_UNSETTLED = 485
"""The number of its error for controls that still move at their last iteration."""
_MEMORY_FAULT = re.compile(
    "access violation|out of memory|invalid pointer|bus error", re.IGNORECASE
)
"""A fault in memory takes the number of whichever routine caught it, so only its words tell."""
_WHOLE_MATRIX = 2
"""The option of `BuildYMatrix` for shunt elements as well as those in series."""


class OpenDSSError(ScriptError):
    """A fault that OpenDSS itself reported, with its `number` for that kind of fault."""

    number: int = 0


class Session:
    """The few things that we ask of OpenDSS. Making a session empties the OpenDSS of this process.

    Objects go by their full names, such as ``line.650_632``. OpenDSS has one active element, which
    `element` stands for. Selecting, editing or asking about an object can make that the active one.
    """

    def __init__(self) -> None:
        """Clear the circuit, and the two settings that outlive it."""
        self.context = context()
        self.circuit = self.context.ActiveCircuit
        self.element = self.circuit.ActiveCktElement
        self.solution = self.circuit.Solution
        self.controls_settled = True
        self.context.ClearAll()
        self.run("new circuit.blank", "set earthmodel=deri defaultbasefrequency=60", "clear")

    def run(self, *commands: str) -> None:
        """Run each command in turn."""
        for command in commands:
            try:
                self.context.Text.Command = command
            except import_module("dss").DSSException as error:
                self._raise_unless_unsettled(error)

    def solve(self) -> bool:
        """Solve a snapshot or a step in time, with control actions. Tell whether it converged."""
        self.controls_settled = True
        self.run("solve")
        return bool(self.solution.Converged)

    def solve_in_place(self) -> None:
        """Solve with control actions, but neither advance the clock nor use up stored energy."""
        try:
            self.solution.SolveSnap()
        except import_module("dss").DSSException as error:
            self._raise_unless_unsettled(error)

    def _raise_unless_unsettled(self, error: Exception) -> None:
        """Raise OpenDSS's error, unless it only says that controls are still moving."""
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise _reworded(error) from None
        self.controls_settled = False
        self.context.YMatrix.SystemYChanged = True

    def refresh(self) -> None:
        """Bring the primitive admittances up to date with taps, switches and capacitor states."""
        self.run("makebuslist")
        self.solution.BuildYMatrix(_WHOLE_MATRIX, True)

    def get(self, name: str, key: str) -> str:
        """A property of any object, as text."""
        self.run(f"? {quote(f'{name}.{key}')}")
        return str(self.context.Text.Result).strip()

    def numbers(self, name: str, key: str) -> list[float]:
        """A property that is a list of finite numbers."""
        with suppress(ValueError):  # OpenDSS prints dashes for what is not a number.
            words = self.get(name, key).strip("[]()").replace(",", " ").split()
            values = [float(word) for word in words]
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
                names += [f"{kind}.{label}" for label in self.context.ActiveClass.AllNames]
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
        buses = self.buses()
        numbers = self.element.NodeOrder.tolist()
        per_terminal = len(numbers) // len(buses)
        return tuple((buses[index // per_terminal], number) for index, number in enumerate(numbers))

    def admittance(self) -> np.ndarray:
        """The primitive admittance of the active element, which OpenDSS stores by columns."""
        values = np.asarray(self.element.Yprim).view(complex)
        size = math.isqrt(values.size)
        return values.reshape(size, size).T.copy()

    def voltages(self) -> np.ndarray:
        """The voltage to ground of each conductor of the active element."""
        return np.asarray(self.element.Voltages).view(complex)

    def currents(self) -> np.ndarray:
        """The current that enters the active element by each conductor."""
        return np.asarray(self.element.Currents).view(complex)

    def supplied_kva(self) -> complex:
        """The kW + j kvar that the sources give in the present solution."""
        return -complex(*self.circuit.TotalPower)


class ReadingSession(Session):
    """The session in which a feeder is read.

    It gathers the fields of a `Feeder` that any step may add to: `findings`, `setup` and `pinning`.
    """

    def __init__(self, rules: Rules) -> None:
        """`rules` say how the script is to be read."""
        super().__init__()
        self.rules = rules
        self.findings: list[Finding] = []
        self.setup: list[str] = []
        self.pinning: list[str] = []

    def apply(self, *commands: str) -> None:
        """Change the circuit at once, and again whenever the feeder's script is run."""
        self.run(*commands)
        self.setup += commands

    def note(self, code: Code, text: str) -> None:
        """Tell the user something about the script."""
        self.findings.append(code.says(text))

    def note_names(self, code: Code, text: str, names: Sequence[str]) -> None:
        """Tell the user of these names, if there are any."""
        if names:
            self.note(code, f"{text}: {name_list(names)}.")


@cache
def context() -> Any:
    """The one instance of OpenDSS in this process. It may not start programs or change folder."""
    main = import_module("dss").DSS
    main.AllowChangeDir = False
    main.AllowDOScmd = False
    main.AllowEditor = False
    main.AllowForms = False
    return main.NewContext()


def allow_time_for(script: str) -> None:
    """Give OpenDSS its processor time for this script, or for one slot of its run."""
    child.allow(SECONDS + len(script) / CHARACTERS_A_SECOND)


@contextmanager
def at(place: str) -> Iterator[None]:
    """Blame a place, such as a file and a line, for an error in the block or a crash during it."""
    child.reach(place)
    try:
        yield
    except (ScriptError, import_module("dss").DSSException) as error:
        fault = error if isinstance(error, ScriptError) else _reworded(error)
        if isinstance(fault, OpenDSSError):
            child.retire()  # OpenDSS may have written outside an array before it complained.
        raise InputError(f"{place}: {fault}") from None


def _reworded(error: Exception) -> OpenDSSError:
    """OpenDSS's complaint in one line. A fault in its memory ends the child instead."""
    text = " ".join(str(error.args[-1]).split())[:400]
    if _MEMORY_FAULT.search(text):
        raise child.MemoryFaultError(text)
    reworded = OpenDSSError(f"OpenDSS says: {text}")
    reworded.number = error.args[0]
    return reworded


# OpenDSS's own lists of names.


@cache
def command_and_option_names() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """OpenDSS's commands and its options, each in the order in which it tries abbreviations."""
    executive = Session().context.Executive
    commands = tuple(executive.Command(k + 1).lower() for k in range(executive.NumCommands))
    options = tuple(executive.Option(k + 1).lower() for k in range(executive.NumOptions))
    return commands, options


@cache
def property_names(kind: str) -> tuple[str, ...]:
    """The properties of a class, in the order in which OpenDSS gives bare values to them."""
    dss = Session()
    with suppress(ScriptError):  # A control with nothing to control complains, but is made.
        dss.run("new circuit.blank", f"new {kind}.blank")
    dss.context.SetActiveClass(kind)
    dss.context.ActiveClass.Name = "blank"
    return tuple(name.lower() for name in dss.circuit.ActiveDSSElement.AllPropertyNames)
