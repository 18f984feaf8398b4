"""A feeder in volts, siemens and volt-amperes: linear elements, sources, and loads on ports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

Node = tuple[str, int]
"""A bus, in lower case, and an OpenDSS node number. Number 0 is ground at every bus."""

Port = tuple[Node, Node]
"""The two nodes between which a load or a device sits."""

PHASES = {"a": 1, "b": 2, "c": 3}
NEUTRAL = 4
_WIRES = ("line", "reactor")


def phase_name(number: int) -> str:
    """Name OpenDSS nodes 1 to 4 as a, b, c and n, and any other by its number."""
    return "abcn"[number - 1] if 1 <= number <= NEUTRAL else str(number)


@dataclass(frozen=True, eq=False)
class Bus:
    """`base_volts` is phase to ground. `numbers` are the live nodes, ascending, without ground."""

    name: str
    numbers: tuple[int, ...]
    base_volts: float
    xy: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class _Named:
    """A part of a feeder under the engine's name for it, in lower case, such as ``line.650_632``."""

    name: str

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]

    @property
    def label(self) -> str:
        """The name without its kind."""
        return self.name.partition(".")[2]


@dataclass(frozen=True, eq=False)
class Element(_Named):
    """A line, transformer, capacitor or reactor.

    `nodes` lists the conductors terminal by terminal, and `admittance` maps their voltages to the currents
    that enter the element. A dead node behind an open conductor is given as ground. For a line,
    `neutral_matrix` maps the currents of its conductors to those of the neutrals that Kron reduction
    removed, where that is known.
    """

    nodes: tuple[Node, ...]
    admittance: np.ndarray
    length_km: float = 0.0
    is_switch: bool = False
    neutral_matrix: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage source behind its impedance.

    The current from it into `nodes` is ``admittance @ (voltage_pu * phasors - (v[nodes] - v[returns]))``,
    where `phasors` are in volts at 1 pu and `returns` are usually ground.
    """

    name: str
    nodes: tuple[Node, ...]
    returns: tuple[Node, ...]
    admittance: np.ndarray
    phasors: np.ndarray
    voltage_pu: float


@dataclass(frozen=True, eq=False)
class Shape:
    """A daily shape: factors on real and reactive power, each held from the previous hour to its own."""

    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray


@dataclass(frozen=True, eq=False)
class Load(_Named):
    """A load, or a generator, PV system or storage unit of the script as a negative one.

    Each port draws the sum, over `terms`, of ``volt_amperes * (abs(u) / rated_volts) ** exponent``.
    """

    bus: str
    ports: tuple[Port, ...]
    rated_volts: float
    terms: tuple[tuple[float, complex], ...]
    """Pairs of exponent and volt-amperes a port."""
    daily: Shape | None = None
    nominal_kva: complex = 0j
    """The kW and kvar of all ports together, as a script would state them."""


@dataclass(frozen=True, eq=False)
class Controls:
    """Where taps and capacitors stand.

    `taps` has the per-unit tap of each regulated winding, by transformer and winding number. `capacitors`
    has the state of each step of each capacitor. `admittances` replaces that of the elements it names.
    All names are full, such as ``capacitor.675``.
    """

    taps: Mapping[tuple[str, int], float] = field(default_factory=dict)
    capacitors: Mapping[str, tuple[bool, ...]] = field(default_factory=dict)
    admittances: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A feeder as OpenDSS leaves it after its script and one snapshot solve.

    `script` is one self-contained OpenDSS script that defines it again, with no other file.
    `capacitors_on` has each capacitor's admittance with every step on. `notes` are what the reader wants
    the user to know, such as buses that it dropped.
    """

    name: str
    buses: Mapping[str, Bus]
    sources: tuple[Source, ...]
    elements: tuple[Element, ...]
    loads: tuple[Load, ...]
    controls: Controls
    capacitors_on: Mapping[str, np.ndarray]
    frequency_hz: float
    script: str
    notes: tuple[str, ...] = ()
    setup: tuple[str, ...] = ()
    """Commands that, after `script`, take the snapshot and hold OpenDSS to this model at every voltage."""
    has_controls: bool = False
    """Whether any regulator or capacitor control is active."""

    def __repr__(self) -> str:
        return f"<Feeder {self.name!r}: {len(self.buses)} buses, {len(self.loads)} loads>"

    def device_port(self, bus: str, phase: str) -> Port:
        """Where a device on one phase sits: to a wired neutral, else to ground, else to the next phase."""
        number, others = PHASES[phase], self.buses[bus].numbers
        following = [n for n in (number % 3 + 1, (number + 1) % 3 + 1) if n in others]
        if bus in self._wired_neutrals:
            return (bus, number), (bus, NEUTRAL)
        return (bus, number), (bus, following[0] if following and bus in self.ungrounded else 0)

    @cached_property
    def _wired_neutrals(self) -> frozenset[str]:
        """Buses whose neutral is more than the floating star point of a transformer or a capacitor."""
        nodes = [node for element in self.elements if element.kind in _WIRES for node in element.nodes]
        nodes += [node for load in self.loads for port in load.ports for node in port]
        return frozenset(bus for bus, number in nodes if number == NEUTRAL)

    @cached_property
    def ungrounded(self) -> frozenset[str]:
        """Buses of three-wire parts, such as those behind a delta winding: no current returns by ground."""
        return ungrounded_buses(self.buses, self.sources, self.elements)


def ungrounded_buses(
    buses: Iterable[str], sources: Sequence[Source], elements: Sequence[Element]
) -> frozenset[str]:
    zone = {name: {name} for name in buses}
    for element in elements:
        if element.kind in _WIRES and (ends := [zone[bus] for bus, number in element.nodes if number]):
            largest = max(ends, key=len)
            for other in ends:
                if other is not largest:
                    largest |= other
                    zone.update(dict.fromkeys(other, largest))
    grounded = {id(zone[bus]) for source in sources for bus, number in source.nodes if number}
    for element in elements:
        zones = [id(zone[bus]) if number else 0 for bus, number in element.nodes]
        for key in set(zones) - grounded - {0}:
            # Raising a whole zone draws current only through a path to ground.
            raised = np.equal(zones, key)
            own = element.admittance[raised][:, raised]
            if abs(own.sum(axis=1)).max() > 1e-2 * abs(own).max():
                grounded.add(key)
    return frozenset(name for name, members in zone.items() if id(members) not in grounded)
