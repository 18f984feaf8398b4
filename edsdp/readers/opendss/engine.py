"""A private OpenDSS engine that leaves the process as it found it."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from dss import DSS, DSSException

from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import Node

_SWITCHES = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")
_CONTROLS_UNSETTLED = 485
_lock = threading.RLock()
_idle: list[Any] = []


class Engine:
    """The few things that the reader asks of OpenDSS."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self.circuit = context.ActiveCircuit
        self.element = self.circuit.ActiveCktElement
        self.controls_settled = True

    def run(self, command: str) -> str:
        try:
            self.context.Text.Command = command
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise ScriptError("OpenDSS says: " + " ".join(str(error.args[1]).split())[:400]) from None
            self.controls_settled = False
            self.context.YMatrix.SystemYChanged = True
        return str(self.context.Text.Result)

    def run_all(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.run(command)

    def solve(self) -> bool:
        """One snapshot with its control actions. Tell whether the power flow converged."""
        self.controls_settled = True
        self.run("solve")
        return bool(self.circuit.Solution.Converged)

    def get(self, name: str, key: str) -> str:
        """A property of any object, as text."""
        return self.run(f"? {quote(f'{name}.{key}')}").strip()

    def numbers(self, name: str, key: str) -> list[float]:
        return [float(word) for word in self.get(name, key).strip("[]()").replace(",", " ").split()]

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

    def admittance(self) -> np.ndarray:
        """The primitive admittance of the active element, which the engine stores by columns."""
        values = np.asarray(self.element.Yprim).view(complex)
        size = round(values.size**0.5)
        return values.reshape(size, size).T.copy()

    def refresh(self) -> None:
        """Bring the primitive admittances up to date with taps, switches and capacitor states."""
        self.run("makebuslist")
        try:
            self.circuit.Solution.BuildYMatrix(2, True)
        except DSSException as error:
            raise ScriptError("OpenDSS says: " + " ".join(str(error.args[1]).split())[:400]) from None


@contextmanager
def open_engine() -> Iterator[Engine]:
    """An empty engine. Contexts are reused, since the library never frees one."""
    with _lock:
        # These switches are shared by every context of the process, the user's own included.
        before = {name: getattr(DSS, name) for name in _SWITCHES}
        for name in _SWITCHES:
            setattr(DSS, name, False)
        context = _idle.pop() if _idle else DSS.NewContext()
        try:
            engine = Engine(context)
            # These two settings outlive `clear`.
            engine.run_all(["new circuit.blank", "set earthmodel=deri defaultbasefrequency=60", "clear"])
            yield engine
        finally:
            context.ClearAll()
            _idle.append(context)
            for name, value in before.items():
                setattr(DSS, name, value)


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
