"""The OpenDSS engine. All that uses it runs in the child process, so the parent never loads the library."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from edsdp.readers import child
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import Node

SECONDS = 20
"""The processor time that the shortest script gets, and each slot of its run."""
CHARACTERS_A_SECOND = 100_000
"""A longer script gets a second more for each so many characters. It needs about a fiftieth of that."""

_CONTROLS_UNSETTLED = 485
_MEMORY_FAULT = re.compile("access violation|out of memory|invalid pointer|bus error", re.IGNORECASE)


class Engine:
    """The few things that the reader asks of OpenDSS."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self.circuit = context.ActiveCircuit
        self.element = self.circuit.ActiveCktElement
        self.controls_settled = True
        self._error = _library().DSSException

    def run(self, command: str) -> str:
        try:
            self.context.Text.Command = command
        except self._error as error:
            self._unless_unsettled(error)
        return str(self.context.Text.Result)

    def solve_in_place(self) -> None:
        """Solve with the control actions, but neither advance the clock nor use up stored energy."""
        try:
            self.circuit.Solution.SolveSnap()
        except self._error as error:
            self._unless_unsettled(error)

    def _unless_unsettled(self, error: Exception) -> None:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise _reworded(error) from None
        self.controls_settled = False
        self.context.YMatrix.SystemYChanged = True

    def run_all(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.run(command)

    def solve(self) -> bool:
        """One snapshot, or one step in time, with its control actions. Tell whether it converged."""
        self.controls_settled = True
        self.run("solve")
        return bool(self.circuit.Solution.Converged)

    def get(self, name: str, key: str) -> str:
        """A property of any object, as text."""
        return self.run(f"? {quote(f'{name}.{key}')}").strip()

    def set(self, name: str, key: str, value: object) -> None:
        self.run(f"edit {quote(name)} {key}={value}")

    def numbers(self, name: str, key: str) -> list[float]:
        with suppress(ValueError):  # The engine prints dashes for what is not a number.
            values = [float(word) for word in self.get(name, key).strip("[]()").replace(",", " ").split()]
            if values and all(map(math.isfinite, values)):
                return values
        raise ScriptError(f"{name} has no finite {key}: give it a number")

    def number(self, name: str, key: str) -> float:
        return self.numbers(name, key)[0]

    def names(self, kind: str) -> list[str]:
        """Full names of all objects of a class."""
        self.context.SetActiveClass(kind)
        objects = self.context.ActiveClass
        return [f"{kind}.{name}" for name in objects.AllNames] if objects.Count else []

    def enabled(self, kind: str) -> Iterator[str]:
        """Make each enabled element of a class active in turn, and give its full name."""
        for name in self.names(kind):
            self.select(name)
            if self.element.Enabled:
                yield name

    def select(self, name: str) -> None:
        self.circuit.SetActiveElement(name)

    def buses(self) -> list[str]:
        """The bus at each terminal of the active element."""
        return [bus.partition(".")[0].strip().lower() for bus in self.element.BusNames]

    def nodes(self) -> tuple[Node, ...]:
        """The conductors of the active element, terminal by terminal."""
        buses = self.buses()
        numbers = self.element.NodeOrder.tolist()
        each = len(numbers) // len(buses)
        return tuple((buses[index // each], number) for index, number in enumerate(numbers))

    def phasors(self) -> tuple[np.ndarray, np.ndarray]:
        """The volts of each conductor of the active element, and the amperes that enter by it."""
        return np.asarray(self.element.Voltages).view(complex), np.asarray(self.element.Currents).view(
            complex
        )

    def admittance(self) -> np.ndarray:
        """The primitive admittance of the active element, which the engine stores by columns."""
        values = np.asarray(self.element.Yprim).view(complex)
        size = round(values.size**0.5)
        return values.reshape(size, size).T.copy()

    def refresh(self) -> None:
        """Bring the primitive admittances up to date with taps, switches and capacitor states."""
        self.run("makebuslist")
        self.circuit.Solution.BuildYMatrix(2, True)


def allow_for(script: str) -> None:
    """Give the engine its time for this script, or for one slot of its run."""
    child.allow(SECONDS + len(script) / CHARACTERS_A_SECOND)


def _library() -> Any:
    import dss

    return dss


def _reworded(error: Exception) -> Exception:
    text = " ".join(str(error.args[-1]).split())[:400]
    if _MEMORY_FAULT.search(text):
        return child.EngineFaultError(text)
    return ScriptError(f"{child.COMPLAINT}: {text}")


@cache
def context() -> Any:
    """The one engine of this process. It may start no program and change no directory."""
    main = _library().DSS
    main.AllowChangeDir = main.AllowDOScmd = main.AllowEditor = main.AllowForms = False
    return main.NewContext()


@contextmanager
def open_engine() -> Iterator[Engine]:
    """An empty engine, whose errors become ScriptError."""
    engine = Engine(context())
    try:
        engine.context.ClearAll()
        # These two settings outlive `clear`.
        engine.run_all(["new circuit.blank", "set earthmodel=deri defaultbasefrequency=60", "clear"])
        yield engine
    except _library().DSSException as error:
        raise _reworded(error) from None


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The engine's commands and options, in the order in which it tries abbreviations."""
    with open_engine() as engine:
        executive = engine.context.Executive
        return (
            tuple(executive.Command(index + 1).lower() for index in range(executive.NumCommands)),
            tuple(executive.Option(index + 1).lower() for index in range(executive.NumOptions)),
        )


@cache
def property_names(kind: str) -> tuple[str, ...]:
    with open_engine() as engine:
        engine.run("new circuit.blank")
        try:
            engine.run(f"new {kind}.blank")
        except ScriptError:  # A control with nothing to control complains, but is made.
            engine.context.SetActiveClass(kind)
        engine.context.ActiveClass.Name = "blank"
        return tuple(name.lower() for name in engine.circuit.ActiveDSSElement.AllPropertyNames)
