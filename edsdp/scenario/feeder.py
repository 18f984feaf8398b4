"""A feeder in volts, siemens and volt-amperes, and the ports at which its voltages count."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from edsdp.findings import Finding, texts
from edsdp.formats import CURRENT, Rules
from edsdp.scenario.controls import Controls, TapChanger, Threshold
from edsdp.scenario.elements import (
    NEUTRAL,
    PHASES,
    UNIT_KINDS,
    WIRES,
    Bus,
    Element,
    Load,
    Node,
    Port,
    Shape,
    Source,
    Unit,
)

_LEAST_LIVE_VOLTAGE = 0.1
"""The nominal voltage, in per unit, below which a node is a neutral whatever its number."""


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A feeder as OpenDSS leaves it after its script and one snapshot solve."""

    name: str
    buses: Mapping[str, Bus]
    sources: tuple[Source, ...]
    elements: tuple[Element, ...]
    loads: tuple[Load, ...]
    controls: Controls
    capacitors_on: Mapping[str, np.ndarray]
    """Each capacitor's admittance with every step on."""
    frequency_hz: float
    script: str
    """One self-contained OpenDSS script that defines it again, with no other file."""
    findings: tuple[Finding, ...] = ()
    """What the reader wants the user to know, such as buses that it dropped."""
    setup: tuple[str, ...] = ()
    """Commands that, after `script`, give OpenDSS this network, and make it keep these models at
    every voltage."""
    pinning: tuple[str, ...] = ()
    """Commands that then make each load draw its `nominal_kva` times `loadmult`."""
    tolerance: float = 1e-10
    """How closely OpenDSS converges on this feeder, in per unit."""
    has_controls: bool = False
    """Whether any regulator or capacitor control is active."""
    reacting: tuple[str, ...] = ()
    """The other controls, and the units, that would answer a change of the voltages or flows."""
    shapes: Mapping[str, Mapping[str, Shape]] = field(default_factory=dict)
    """For each element that has any, its shapes by kind: daily, yearly or duty."""
    mode: str | None = None
    """The kind of shape that the script's own time-series run would follow, if it sets one up."""
    ungrounded: frozenset[str] = frozenset()
    """Buses from which no current returns by ground, such as those behind a delta winding."""
    unserved_kw: float = 0.0
    """The nominal power of the loads that no source reaches."""
    rules: Rules = CURRENT
    """The rules under which it was read. Only a result of an earlier format has other rules."""
    automatic: Mapping[str, str] = field(default_factory=dict)
    """Each active regulator or capacitor control, and the element that it moves."""
    tap_changers: Mapping[tuple[str, int], TapChanger] = field(default_factory=dict)
    """The range of each tap in `controls`."""
    thresholds: tuple[Threshold, ...] = ()
    """What makes the `automatic` controls act."""

    def __repr__(self) -> str:
        """Its name and size, in place of every matrix."""
        return f"<Feeder {self.name!r}: {len(self.buses)} buses, {len(self.loads)} loads>"

    @property
    def format(self) -> int:
        """The number of the format of results to which its `rules` belong."""
        return self.rules.format

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings`."""
        return texts(self.findings)

    @cached_property
    def units(self) -> Mapping[str, Unit]:
        """The script's generators, PV systems and storage units, by full name."""
        return {load.name: load for load in self.loads if isinstance(load, Unit)}

    def units_named(self, name: str) -> list[Unit]:
        """The script's units of that name, which may have its class before it."""
        name = name.lower()
        full_names = [name, *(f"{kind}.{name}" for kind in UNIT_KINDS)]
        return [self.units[full_name] for full_name in full_names if full_name in self.units]

    @cached_property
    def free_taps(self) -> tuple[TapChanger, ...]:
        """The taps that can be decisions.

        Each has steps to move by, and is the only tap of a transformer with separate coils.
        """
        transformers = {element.name for element in self.elements if element.kind == "transformer"}
        tapped = [name for name, _ in self.tap_changers]
        free = []
        for (name, _), changer in self.tap_changers.items():
            can_move = changer.steps and changer.low < changer.high
            if can_move and name in transformers and tapped.count(name) == 1:
                free.append(changer)
        return tuple(free)

    def device_port(self, bus: str, phase: str) -> Port:
        """The port of a device on one phase.

        It returns to the bus's wired neutral, if there is one. Else it returns to ground or, in an
        ungrounded part, to the next phase that the bus has.
        """
        number = PHASES[phase]
        bus_numbers = self.buses[bus].numbers
        if bus in self._wired_neutrals:
            return (bus, number), (bus, NEUTRAL)
        if bus in self.ungrounded:
            following = _next_phase(number)
            for other in (following, _next_phase(following)):
                if other in bus_numbers:
                    return (bus, number), (bus, other)
        return (bus, number), (bus, 0)

    def is_three_wire(self, bus: str) -> bool:
        """Whether only the voltages between a bus's lines mean anything."""
        return bus in self.ungrounded and bus not in self._wired_neutrals

    def node_base(self, node: Node) -> float:
        """A node's base for its voltage to ground, in volts. A neutral has that of its bus."""
        name, number = node
        bus = self.buses[name]
        nominal = 1.0 if bus.name in self.ungrounded else bus.across(number, 0)
        is_live = nominal > _LEAST_LIVE_VOLTAGE
        return bus.base_volts * (nominal if is_live else 1.0)

    def voltage_ports(self, between: str) -> Mapping[str, list[tuple[int, int, float]]]:
        """For each bus, the pairs of nodes between which its voltage is judged.

        An entry has the two node numbers, and the nominal voltage between them in per unit.
        `between` is ``ground`` or ``neutral``, as in the scenario's limits.
        """
        if between not in self._voltage_ports_cache:
            self._voltage_ports_cache[between] = {
                name: self._voltage_ports_of(bus, between) for name, bus in self.buses.items()
            }
        return self._voltage_ports_cache[between]

    def _voltage_ports_of(self, bus: Bus, between: str) -> list[tuple[int, int, float]]:
        """One bus's entry in `voltage_ports`, without the pairs that have no nominal voltage."""
        phases = [number for number in bus.numbers if number < NEUTRAL]
        if not self.rules.judges_between_conductors:
            return [(number, 0, 1.0) for number in phases]
        if self.is_three_wire(bus.name):
            pairs = [
                (number, _next_phase(number)) for number in phases if _next_phase(number) in phases
            ]
        elif between == "neutral" and bus.name in self._wired_neutrals:
            pairs = [(number, NEUTRAL) for number in phases]
        else:
            pairs = [(number, 0) for number in phases]
        ports = []
        for first, second in pairs:
            nominal = bus.across(first, second)
            if nominal > _LEAST_LIVE_VOLTAGE:
                ports.append((first, second, nominal))
        return ports

    @cached_property
    def _voltage_ports_cache(self) -> dict[str, Mapping[str, list[tuple[int, int, float]]]]:
        """The answers that `voltage_ports` has given so far."""
        return {}

    @cached_property
    def _wired_neutrals(self) -> frozenset[str]:
        """The buses whose neutral has a wire or a load on it.

        Any other neutral is just the floating star point of a transformer or a capacitor.
        """
        wires = [element for element in self.elements if element.kind in WIRES]
        wire_nodes = [node for wire in wires for node in wire.nodes]
        load_nodes = [node for load in self.loads for port in load.ports for node in port]
        return frozenset(bus for bus, number in wire_nodes + load_nodes if number == NEUTRAL)


def _next_phase(number: int) -> int:
    """The node number of the phase that follows, in the order a, b, c, a."""
    return number % 3 + 1
