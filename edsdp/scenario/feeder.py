"""A feeder in volts, siemens and volt-amperes: its elements, sources, loads and controls."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from edsdp.findings import Finding, texts
from edsdp.formats import CURRENT, Rules

Node = tuple[str, int]
"""A bus, in lower case, and an OpenDSS node number. Number 0 is ground at every bus."""

Port = tuple[Node, Node]
"""The two nodes between which a load or a device sits."""

PHASES = {"a": 1, "b": 2, "c": 3}
"""The node number of each phase."""
NEUTRAL = 4
"""The node number of a neutral."""
TRANSFORMERS = ("transformer", "autotrans")
"""The OpenDSS classes that have windings."""
WIRES = ("line", "reactor")
"""The OpenDSS classes that join nodes by a conductor."""
UNIT_KINDS = ("generator", "pvsystem", "storage")
"""The OpenDSS classes of the units, which a scenario's devices can take over."""
SHAPE_KINDS = ("daily", "yearly", "duty")

_STANDARD_VOLTAGES = (1.0, 3**0.5, 2.0)
"""The nominal voltages, in per unit, to ground, between phases, and between two legs."""
_RATING_ROUNDING = 0.01
"""In per unit. How far a voltage may miss a standard one because ratings are rounded."""
_LEAST_LIVE_VOLTAGE = 0.1
"""The nominal voltage, in per unit, below which a node is a neutral whatever its number."""


def phase_name(number: int) -> str:
    """Name OpenDSS nodes 1 to 4 as a, b, c and n, and any other by its number."""
    return "abcn"[number - 1] if 1 <= number <= NEUTRAL else str(number)


@dataclass(frozen=True, eq=False)
class Bus:
    """A bus, with its nodes and their nominal voltages."""

    name: str
    numbers: tuple[int, ...]
    """Its live nodes, ascending, without ground."""
    base_volts: float
    """Phase to ground."""
    xy: tuple[float, float] | None = None
    nominal: Mapping[int, complex] = field(default_factory=dict)
    """The phasor of each node at no load, by the ratings and in per unit of `base_volts`. Its
    magnitude is 1, except at neutrals and at such nodes as the high leg of a four-wire delta."""

    def across(self, first: int, second: int) -> float:
        """The nominal voltage between two of its nodes, in per unit. Ground is node 0."""
        voltage = abs(self.nominal.get(first, 0) - self.nominal.get(second, 0))
        for standard in _STANDARD_VOLTAGES:
            if abs(voltage - standard) < _RATING_ROUNDING:
                return standard
        return voltage


@dataclass(frozen=True, eq=False)
class _Named:
    """A part of a feeder under its full name in OpenDSS, in lower case: ``line.650_632``."""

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
    """A line, transformer, capacitor or reactor."""

    nodes: tuple[Node, ...]
    """Its conductors, terminal by terminal. A dead node behind an open one is given as ground."""
    admittance: np.ndarray
    """Maps the voltages of `nodes` to the currents that enter the element there."""
    length_km: float = 0.0
    is_switch: bool = False
    neutral_matrix: np.ndarray | None = None
    """Maps the currents of a line's conductors to those of the neutrals that Kron reduction
    removed, where that is known."""
    ratings: tuple[float, float] = (0.0, 0.0)
    """The normal and the emergency rating, in amperes for a line and in kVA for a transformer. One
    that the script does not state is 0."""
    windings: tuple[Winding, ...] = ()
    phases: int = 0
    """The number of a transformer's phases."""


@dataclass(frozen=True, eq=False)
class Source:
    """A voltage source behind its impedance.

    The current from it into `nodes` is::

        admittance @ (voltage_pu * phasors - (v[nodes] - v[returns]))

    where `phasors` are in volts at 1 pu, and `returns` are usually ground.
    """

    name: str
    nodes: tuple[Node, ...]
    returns: tuple[Node, ...]
    admittance: np.ndarray
    phasors: np.ndarray
    voltage_pu: float


@dataclass(frozen=True, eq=False)
class Shape:
    """A load shape: factors `p` and `q` on real and reactive power.

    Each point holds from the previous entry of `hours` until its own.
    """

    name: str
    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray
    step_minutes: float
    """The time between points, or 0 for points at hours of their own."""
    actual: bool = False
    """Whether `p` and `q` are kW and kvar, and not factors."""


@dataclass(frozen=True, eq=False)
class Load(_Named):
    """A load on one or more ports. At the voltage u, each port draws the sum, over `terms`, of::

        volt_amperes * (abs(u) / rated_volts) ** exponent

    An exponent of 0 is constant power, 1 is constant current, and 2 is constant impedance.
    """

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
    """Further factors on real and reactive power under yearly shapes, since OpenDSS then exempts no
    load from `loadmult`."""


@dataclass(frozen=True, eq=False)
class Unit(Load):
    """A generator, PV system or storage unit of the script. Its `terms` are the mean of `drawn`."""

    exponents: tuple[float, float] = (0, 0)
    """The exponents of the voltage in its real and in its reactive power."""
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
        by_phase = {}
        for port in self.ports:
            phase_nodes = [node for node in port if _is_phase(node)]
            # A lone port across two phases belongs to both. Of several, each belongs to its first.
            if len(self.ports) > 1:
                phase_nodes = phase_nodes[:1]
            for _, number in phase_nodes:
                by_phase[phase_name(number)] = port
        return by_phase if len(by_phase) >= len(self.ports) else {}


def _is_phase(node: Node) -> bool:
    """Whether a node is one of a, b and c, and so neither ground nor a neutral."""
    return 0 < node[1] < NEUTRAL


@dataclass(frozen=True)
class TapChanger:
    """The tap of one winding. It moves from `low` to `high`, in per unit, in equal `steps`."""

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
    """What a control measures at some `conductors` of an `element`.

    Each conductor goes with the voltage of one of the `ports`. A power is summed over them. A
    magnitude has one conductor, and is ``|on_volts * voltage + on_amps * current|``. Powers and
    currents count into the element.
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
    """A `control` acts on its `target` once its `reading` passes a `value`."""

    control: str
    target: tuple[str, int] | str
    """A tap, by its transformer and winding, or a capacitor."""
    reading: Reading
    value: float
    side: int
    """1 if the control acts above the value, and -1 if it acts below."""
    move: int
    """1 if it then raises the tap or adds a step, and -1 if it does the reverse. It can do neither
    beyond the end of its range. With 0 it turns a reversible regulator round, or does not,
    according to the way that the regulator faced before."""
    times_tap: bool = False
    """Whether the value is for the reading divided by the tap, as in a regulator that looks back to
    the source."""
    only_within: Threshold | None = None
    """It applies only while that other threshold is not passed."""


@dataclass(frozen=True, eq=False)
class Controls:
    """Where taps and capacitors stand. All names are full, such as ``capacitor.675``."""

    taps: Mapping[tuple[str, int], float] = field(default_factory=dict)
    """The tap of each regulated winding, in per unit, by transformer and winding number."""
    capacitors: Mapping[str, tuple[bool, ...]] = field(default_factory=dict)
    """For each capacitor, whether each of its steps is on."""
    admittances: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The admittance, in this state, of the elements that it names. It replaces their own."""

    def positions(self, ignored: Collection[str] = ()) -> Hashable:
        """A key that tells this state from another, apart from the `ignored` elements.

        Taps are rounded to ten decimals, since steps up and down need not cancel to the last bit.
        """
        taps = [round(tap, 10) for (name, _), tap in self.taps.items() if name not in ignored]
        steps = [states for name, states in self.capacitors.items() if name not in ignored]
        return tuple(taps), tuple(steps)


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
