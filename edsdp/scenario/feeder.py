"""A feeder in volts, siemens and volt-amperes: linear elements, sources, loads on ports, and controls."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle
from typing import Any, Literal

import numpy as np

from edsdp.findings import Finding, texts
from edsdp.formats import CURRENT, Rules

Node = tuple[str, int]
"""A bus, in lower case, and an OpenDSS node number. Number 0 is ground at every bus."""

Port = tuple[Node, Node]
"""The two nodes between which a load or a device sits."""

PHASES = {"a": 1, "b": 2, "c": 3}
NEUTRAL = 4
TRANSFORMERS = ("transformer", "autotrans")
UNIT_KINDS = ("generator", "pvsystem", "storage")
SHAPE_KINDS = ("daily", "yearly", "duty")
WIRES = ("line", "reactor")
_USUAL, _NEAR_USUAL = (1.0, 3**0.5, 2.0), 0.01
"""Nominal voltages to ground, between phases and between two legs, and how far rounded ratings miss them."""
_LIVE = 0.1
"""The nominal voltage, in per unit, below which a node is a neutral whatever its number."""


def phase_name(number: int) -> str:
    """Name OpenDSS nodes 1 to 4 as a, b, c and n, and any other by its number."""
    return "abcn"[number - 1] if 1 <= number <= NEUTRAL else str(number)


@dataclass(frozen=True, eq=False)
class Bus:
    """`base_volts` is phase to ground. `numbers` are the live nodes, ascending, without ground.

    `nominal` has the phasor of each node at no load, by the ratings and in per unit of that base. Its
    magnitude is 1 but for neutrals and such nodes as the high leg of a four-wire delta.
    """

    name: str
    numbers: tuple[int, ...]
    base_volts: float
    xy: tuple[float, float] | None = None
    nominal: Mapping[int, complex] = field(default_factory=dict)

    def across(self, first: int, second: int) -> float:
        """The nominal voltage between two of its nodes, in per unit. Ground is node 0."""
        size = abs(self.nominal.get(first, 0) - self.nominal.get(second, 0))
        return next((usual for usual in _USUAL if abs(size - usual) < _NEAR_USUAL), size)


@dataclass(frozen=True, eq=False)
class _Named:
    """A part of a feeder under the engine's name for it, in lower case, such as ``line.650_632``."""

    name: str

    @property
    def kind(self) -> str:
        """The OpenDSS class, such as line or capacitor."""
        return self.name.partition(".")[0]

    @property
    def label(self) -> str:
        """The name without its kind."""
        return self.name.partition(".")[2]


@dataclass(frozen=True)
class Winding:
    """The ratings of a transformer's winding. `kv` is between lines unless it has one phase."""

    kv: float
    kva: float
    is_delta: bool


@dataclass(frozen=True, eq=False)
class Element(_Named):
    """A line, transformer, capacitor or reactor.

    `nodes` lists the conductors terminal by terminal, and `admittance` maps their voltages to the currents
    that enter the element. A dead node behind an open conductor is given as ground. For a line,
    `neutral_matrix` maps the currents of its conductors to those of the neutrals that Kron reduction
    removed, where that is known.

    `ratings` are the normal and the emergency one, in amperes for a line and in kVA for a transformer.
    One that the script does not state is 0.
    """

    nodes: tuple[Node, ...]
    admittance: np.ndarray
    length_km: float = 0.0
    is_switch: bool = False
    neutral_matrix: np.ndarray | None = None
    ratings: tuple[float, float] = (0.0, 0.0)
    windings: tuple[Winding, ...] = ()
    phases: int = 0
    """Of a transformer."""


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
    """A load shape: factors on real and reactive power, each held from the previous hour to its own.

    If it is `actual`, they are kW and kvar. `step_minutes` is 0 for points at hours of their own.
    """

    name: str
    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray
    step_minutes: float
    actual: bool = False


@dataclass(frozen=True, eq=False)
class Load(_Named):
    """Each port draws the sum, over `terms`, of ``volt_amperes * (abs(u) / rated_volts) ** exponent``."""

    bus: str
    ports: tuple[Port, ...]
    rated_volts: float
    terms: tuple[tuple[float, complex], ...]
    """Pairs of exponent and volt-amperes a port."""
    nominal_kva: complex = 0j
    """The kW and kvar of all ports together, as a script would state them."""
    model_range: tuple[float, float] = (0.0, np.inf)
    """The voltages, over `rated_volts`, outside which OpenDSS would turn it into an impedance."""
    in_yearly_mode: tuple[float, float] = (1.0, 1.0)
    """Further factors on real and reactive power, since OpenDSS then exempts no load from `loadmult`."""


@dataclass(frozen=True, eq=False)
class Unit(Load):
    """A generator, PV system or storage unit of the script. Its `terms` are the mean of `drawn`."""

    exponents: tuple[float, float] = (0, 0)
    """Of the voltage, in its real and in its reactive power."""
    drawn: tuple[complex, ...] = ()
    """The volt-amperes that each port draws in the snapshot, at `rated_volts`."""
    nameplate: Mapping[str, Any] = field(default_factory=dict)
    """Its ratings, as the keys of a scenario's device. Powers are for each of its `phases`."""

    @property
    def phases(self) -> str:
        """One letter for each port, or two for a single port across two phases."""
        return "".join(sorted(self.port_of))

    @cached_property
    def port_of(self) -> Mapping[str, Port]:
        """The port of each of its phases. It is empty if a port is on none of the nodes 1 to 3."""
        ends = (
            self.ports[0]
            if len(self.ports) == 1
            else [max(port, key=_is_phase) for port in self.ports]
        )
        found = {
            phase_name(end[1]): port for end, port in zip(ends, cycle(self.ports)) if _is_phase(end)
        }
        return found if len(found) >= len(self.ports) else {}


def _is_phase(node: Node) -> bool:
    """Whether a node is one of a, b and c, and so neither ground nor a neutral."""
    return 0 < node[1] < NEUTRAL


@dataclass(frozen=True)
class TapChanger:
    """The tap of one winding, which moves from `low` to `high` per unit in so many equal `steps`."""

    transformer: str
    winding: int
    low: float
    high: float
    steps: int

    @property
    def key(self) -> tuple[str, int]:
        """Its entry in `Controls.taps`."""
        return self.transformer, self.winding

    @property
    def positions(self) -> np.ndarray:
        """Every tap that it can stand at, in per unit and ascending."""
        return np.linspace(self.low, self.high, self.steps + 1)


@dataclass(frozen=True)
class Reading:
    """What a control measures at some `conductors` of an `element`, each with the voltage of one port.

    A power is summed over them, and counts into the element. A magnitude has one conductor, and is
    ``|on_volts * voltage + on_amps * current|``, with the current into the element.
    """

    quantity: Literal["magnitude", "kw", "kvar"]
    element: str
    conductors: tuple[int, ...]
    ports: tuple[Port, ...]
    on_volts: float = 0
    on_amps: complex = 0

    @property
    def needs_current(self) -> bool:
        """Whether it depends on the element's current, and not on voltages alone."""
        return self.quantity != "magnitude" or self.on_amps != 0


@dataclass(frozen=True)
class Threshold:
    """A `control` acts on its `target`, a tap or a capacitor, once its `reading` passes a `value`.

    `side` is 1 if it acts above the value, and -1 if below. `move` is 1 if it then raises the tap or adds a
    step, and -1 if it does the reverse, which it cannot at the end of its range. With a `move` of 0 it turns
    a reversible regulator round, or does not, according to the way that this faced before.
    """

    control: str
    target: tuple[str, int] | str
    reading: Reading
    value: float
    side: int
    move: int
    times_tap: bool = False
    """Whether the value is for the reading over the tap, as in a regulator that looks back to the source."""
    only_within: Threshold | None = None
    """It applies only while that other threshold is not passed."""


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

    def positions(self, ignored: Collection[str] = ()) -> Hashable:
        """What tells it from another state. Taps are rounded, since steps need not cancel to the last bit."""
        return (
            tuple(round(tap, 10) for (name, _), tap in self.taps.items() if name not in ignored),
            tuple(states for name, states in self.capacitors.items() if name not in ignored),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Feeder:
    """A feeder as OpenDSS leaves it after its script and one snapshot solve.

    `script` is one self-contained OpenDSS script that defines it again, with no other file.
    `capacitors_on` has each capacitor's admittance with every step on. `findings` are what the reader wants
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
    findings: tuple[Finding, ...] = ()
    setup: tuple[str, ...] = ()
    """Commands that, after `script`, give OpenDSS this network, and these models at every voltage."""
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
    """Buses of parts, such as those behind a delta winding, from which no current returns by ground."""
    unserved_kw: float = 0.0
    """The nominal power of the loads that no source reaches."""
    rules: Rules = CURRENT
    """The rules under which it was read. Only a result of an earlier format has others than today's."""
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
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings`."""
        return texts(self.findings)

    @cached_property
    def free_taps(self) -> tuple[TapChanger, ...]:
        """The taps that can be decisions: each is the only one on a transformer with separate coils."""
        present = {element.name for element in self.elements if element.kind == "transformer"}
        names = [name for name, _ in self.tap_changers]
        return tuple(
            changer
            for (name, _), changer in self.tap_changers.items()
            if name in present
            and names.count(name) == 1
            and changer.steps
            and changer.low < changer.high
        )

    def device_port(self, bus: str, phase: str) -> Port:
        """Where a device on one phase sits: to a wired neutral, else to ground, else to the next phase."""
        number, others = PHASES[phase], self.buses[bus].numbers
        following = [n for n in (number % 3 + 1, (number + 1) % 3 + 1) if n in others]
        if bus in self._wired_neutrals:
            return (bus, number), (bus, NEUTRAL)
        return (bus, number), (bus, following[0] if following and bus in self.ungrounded else 0)

    def is_three_wire(self, bus: str) -> bool:
        """Whether only the voltages between its lines mean anything."""
        return bus in self.ungrounded and bus not in self._wired_neutrals

    def voltage_ports(self, between: str) -> Mapping[str, list[tuple[int, int, float]]]:
        """For each bus, the pairs of nodes between which its voltage is judged, and their nominal voltage."""
        if between not in self._voltage_ports:
            self._voltage_ports[between] = {
                name: self._judged(bus, between) for name, bus in self.buses.items()
            }
        return self._voltage_ports[between]

    def _judged(self, bus: Bus, between: str) -> list[tuple[int, int, float]]:
        """One bus's entry in `voltage_ports`. Pairs with no nominal voltage between them are left out."""
        phases = [number for number in bus.numbers if number < NEUTRAL]
        if not self.rules.judges_between_conductors:
            return [(number, 0, 1.0) for number in phases]
        if self.is_three_wire(bus.name):
            pairs = [(number, number % 3 + 1) for number in phases if number % 3 + 1 in phases]
        else:
            back = NEUTRAL if between == "neutral" and bus.name in self._wired_neutrals else 0
            pairs = [(number, back) for number in phases]
        return [(a, b, size) for a, b in pairs if (size := bus.across(a, b)) > _LIVE]

    def units_named(self, name: str) -> list[Unit]:
        """The script's units of that name, which may have its class before it."""
        names = [name.lower(), *(f"{kind}.{name.lower()}" for kind in UNIT_KINDS)]
        return [self.units[full] for full in names if full in self.units]

    def node_base(self, node: Node) -> float:
        """A node's base for its voltage to ground, in volts. A neutral has that of its bus."""
        bus = self.buses[node[0]]
        size = 1.0 if bus.name in self.ungrounded else bus.across(node[1], 0)
        return bus.base_volts * (size if size > _LIVE else 1.0)

    @cached_property
    def _voltage_ports(self) -> dict[str, Mapping[str, list[tuple[int, int, float]]]]:
        """The answers that `voltage_ports` has given so far."""
        return {}

    @cached_property
    def units(self) -> Mapping[str, Unit]:
        """The script's generators, PV systems and storage units, by full name."""
        return {load.name: load for load in self.loads if isinstance(load, Unit)}

    @cached_property
    def _wired_neutrals(self) -> frozenset[str]:
        """Buses whose neutral is more than the floating star point of a transformer or a capacitor."""
        nodes = [
            node for element in self.elements if element.kind in WIRES for node in element.nodes
        ]
        nodes += [node for load in self.loads for port in load.ports for node in port]
        return frozenset(bus for bus, number in nodes if number == NEUTRAL)
