"""What a feeder is made of: buses, linear elements, sources, loads and the script's own units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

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
