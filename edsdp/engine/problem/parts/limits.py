"""Limits on the network: those of the paper's (P1) and its Section V, ratings and unbalance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from edsdp.engine.network.currents import Conductors
from edsdp.engine.problem.algebra import Expression, side_by_side
from edsdp.engine.problem.model import Extra, Model
from edsdp.engine.problem.quantities import Power
from edsdp.errors import InputError
from edsdp.scenario import Limits, LineLimits, Series
from edsdp.scenario.elements import PHASES, Node, Port, phase_name

_LEAST_UNBALANCE_SIZE = 0.1
"""In per cent. A tighter limit on unbalance has its violation measured against this."""


def limits_of(limits: Limits) -> Iterator[Extra]:
    """The limits that a scenario sets. Certificates of formats 1 and 2 rely on their order."""
    yield VoltageBand(None, *limits.voltage_pu)
    for bus, band in limits.voltage_pu_by_bus.items():
        yield VoltageBand(bus, *band)
    if limits.pcc_pf_min is not None:
        yield SubstationPowerFactor(limits.pcc_pf_min)
    for bus, least in limits.bus_pf_min.items():
        yield BusPowerFactor(bus, least)
    for line, settings in limits.lines.items():
        yield ConductorLimits(line, settings)
    yield Ratings(limits)
    if limits.unbalance_percent is not None:
        yield Unbalance(limits.unbalance_percent)
    if limits.import_kw is not None:
        yield SubstationCap("import", 1, limits.import_kw)
    if limits.export_kw is not None:
        yield SubstationCap("export", -1, limits.export_kw)


@dataclass(frozen=True)
class VoltageBand:
    """Voltage magnitudes within a band: at one bus, or with None at all that have no other band."""

    bus: str | None
    low: Series
    high: Series

    def add_to(self, model: Model) -> None:
        """``low^2 <= |v|^2 <= high^2``, which also tells the bound how far each voltage can go."""
        scenario = model.scenario
        if self.bus is None:
            key = "limits.voltage_pu"
            excepted = scenario.limits.voltage_pu_by_bus
            buses = [bus for bus in scenario.feeder.buses if bus not in excepted]
        else:
            key = f"limits.voltage_pu_by_bus.{self.bus}"
            buses = [str(self.bus)]
        voltage, ports, nominal = model.judged_voltage(buses)
        if not ports:
            return
        places = [_port_place(port) for port in ports]
        limit = partial(
            model.limit_magnitude, squared=voltage.squared(), unit="pu", places=places, scale=1
        )
        lower = limit(f"{key}.0", self.low, is_lower=True, title="lower voltage limit")
        upper = limit(f"{key}.1", self.high, title="upper voltage limit")
        model.know_voltage_range(ports, lower.in_force * nominal, upper.in_force * nominal)


def _port_place(port: Port) -> tuple[str, str]:
    """The bus of a port, and the names of its two conductors. Ground goes without saying."""
    (bus, first), (_, second) = port
    if second:
        return bus, phase_name(first) + phase_name(second)
    return bus, phase_name(first)


def _limit_power_factor(
    model: Model, key: str, setting: Series, nodes: Sequence[Node], power: Power, scale_kva: float
) -> None:
    """``P / |S| >= pf`` as ``|Q| pf <= P sqrt(1 - pf^2)``: Lemmas 3 and 4, corrected.

    That rules out a negative P, except at a power factor of 1, which needs a row of its own.
    """
    p, q = power
    excesses = {
        "lagging": lambda pf: q * pf - p * np.sqrt(1 - pf**2),
        "leading": lambda pf: -q * pf - p * np.sqrt(1 - pf**2),
    }
    if (model.scenario.series(setting) == 1).any():
        excesses["reversed"] = lambda pf: -p
    places = [(bus, phase_name(number)) for bus, number in nodes]
    for side, excess in excesses.items():
        model.limit(
            key,
            setting,
            excess,
            "PF",
            places,
            loosest=0,
            scale=scale_kva,
            title="power-factor limit",
            label=f"{key} {side}",
        )


@dataclass(frozen=True)
class SubstationPowerFactor:
    """The least power factor on each phase at the substation."""

    least: Series

    def add_to(self, model: Model) -> None:
        """Two rows for each phase: see `_limit_power_factor`."""
        nodes = model.substation_nodes()
        power = model.substation_power()
        _limit_power_factor(model, "limits.pcc_pf_min", self.least, nodes, power, model.base_kva)


@dataclass(frozen=True)
class SubstationCap:
    """The most real power over all phases in one `direction`. Its `sign` is 1 for import."""

    direction: str
    sign: int
    kw: Series

    def add_to(self, model: Model) -> None:
        """``sign * P <= kw``."""
        flow_kw = model.substation_power()[0].sum() * self.sign
        key = f"limits.{self.direction}_kw"
        title = f"{self.direction} limit"
        model.limit(key, self.kw, lambda most: flow_kw - most, "kW", [("pcc", "")], title=title)


@dataclass(frozen=True)
class BusPowerFactor:
    """On the bus's own loads less its capacitors, as in the paper. Devices do not count."""

    bus: str
    least: Series

    def add_to(self, model: Model) -> None:
        """Two rows for each phase that has a load or a capacitor: see `_limit_power_factor`."""
        key = f"limits.bus_pf_min.{self.bus}"
        nodes = self._loaded_nodes(model)
        if not nodes:
            raise InputError(
                f"{key}: bus {self.bus} has no load and no capacitor, so it has no power factor. "
                "Name the bus where they are connected."
            )
        loads = [model.load_power(node) for node in nodes]
        p = side_by_side([kw for kw, _ in loads])
        q = side_by_side([kvar for _, kvar in loads])
        q -= side_by_side([model.capacitor_kvar(node) for node in nodes])
        scale_kva = model.base_kva / 100  # one bus has a small share of the feeder's load
        _limit_power_factor(model, key, self.least, nodes, (p, q), scale_kva)

    def _loaded_nodes(self, model: Model) -> list[Node]:
        """The bus's phase nodes that have a load or a capacitor."""
        loaded: set[Node] = set()
        for load in model.scenario.fixed_loads:
            loaded.update(*load.ports)
        for element in model.scenario.feeder.elements:
            if element.kind == "capacitor":
                loaded.update(element.nodes)
        return [node for node in model.nodes(self.bus) if node in loaded]


@dataclass(frozen=True)
class ConductorLimits:
    """Lemma 2 and the neutral limit, on a line's series currents.

    The limit `current_a` belongs to `Ratings`, except in the results of format 1.
    """

    line: str
    settings: LineLimits

    def add_to(self, model: Model) -> None:
        """``|i|^2 <= amperes^2`` for a current, and ``r |i|^2 <= kW`` for a loss."""
        conductors = Conductors(model.scenario, model.network, [self.line])
        phases = np.flatnonzero(~conductors.is_neutral).tolist()
        neutrals = np.flatnonzero(conductors.is_neutral).tolist()
        squared_amps = model.current(self.line).squared()
        loss_kw = squared_amps * (np.nan_to_num(conductors.ohms)[None] / 1e3)

        def limit(name: str, title: str, unit: str, value: Expression, columns: list[int]) -> None:
            """If the setting `name` is given, keep these columns below it, or in A its square."""
            setting = getattr(self.settings, name)
            if setting is None or not columns:
                return
            key = f"limits.lines.{self.line}.{name}"
            exponent = 2 if unit == "A" else 1
            places = [conductors.places[column] for column in columns]
            model.limit(
                key,
                setting,
                lambda most: value[columns] - most**exponent,
                unit,
                places,
                title=title,
            )

        if not model.scenario.feeder.rules.limits_terminal_currents:
            limit("current_a", "current limit", "A", squared_amps, phases)
        limit("neutral_a", "neutral current limit", "A", squared_amps, neutrals)
        limit("loss_kw", "loss limit", "kW", loss_kw, phases)


@dataclass(frozen=True)
class Ratings:
    """The current at both ends of a line, and in each winding: to its own limit, or its rating."""

    limits: Limits

    def add_to(self, model: Model) -> None:
        """``|i|^2 <= limit^2`` at each terminal."""
        elements = model.terminals.elements
        own_limits = self.limits.own_limits()
        ratings = np.zeros(len(elements))
        for number, element in enumerate(elements):
            if element.name in own_limits:
                self._add_own_limit(model, number, own_limits[element.name])
            else:
                ratings[number] = self.limits.rating(element)
        self._add_ratings(model, ratings)

    def _add_own_limit(self, model: Model, number: int, setting: Series) -> None:
        """The limit that the scenario sets on one metered element. A line's neutral is exempt."""
        terminals = model.terminals
        element = terminals.elements[number]
        limited = np.flatnonzero(terminals.owner == number)
        if element.windings:
            key = f"limits.transformers.{element.label}"
            unit = "kVA"
            title = "transformer limit"
        else:
            key = f"limits.lines.{element.label}.current_a"
            unit = "A"
            title = "current limit"
            limited = limited[[phase in PHASES for phase in terminals.phases(limited)]]
        if len(limited):
            squared = model.squared_loading(limited)
            places = [(element.label, phase) for phase in terminals.phases(limited)]
            model.limit_magnitude(key, setting, squared, unit=unit, places=places, title=title)

    def _add_ratings(self, model: Model, ratings: np.ndarray) -> None:
        """One limit, set at 100%, for all the metered elements whose rating is not zero."""
        terminals = model.terminals
        rated = np.flatnonzero(ratings[terminals.owner])
        if not len(rated):
            return
        owners = terminals.owner[rated]
        names = [terminals.elements[owner].name for owner in owners]
        squared_percent = model.squared_loading(rated) * (100 / ratings[None, owners]) ** 2
        model.limit_magnitude(
            "limits.ratings",
            100,
            squared_percent,
            unit="%",
            places=list(zip(names, terminals.phases(rated), strict=True)),
            scale=100**2,
            title=f"{self.limits.ratings} rating",
            is_adjustable=False,
        )


@dataclass(frozen=True)
class Unbalance:
    """Negative over positive sequence at each three-phase bus. Positive is how its phases turn."""

    percent: Series

    def add_to(self, model: Model) -> None:
        """``|v_negative|^2 <= (percent / 100)^2 |v_positive|^2``."""
        every_bus = model.scenario.feeder.buses.values()
        buses = [bus.name for bus in every_bus if bus.numbers[:3] == (1, 2, 3)]
        if not buses:
            return
        voltages = model.voltage([node for bus in buses for node in model.nodes(bus)])
        abc_weights = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
        idle = model.idle_voltages()[voltages.index.reshape(-1, 3)]
        turns_abc = abs(idle @ abc_weights) >= abs(idle @ abc_weights.conj())
        positive_weights = np.where(turns_abc[:, None], abc_weights, abc_weights.conj())
        positive = voltages.sum_in_groups(positive_weights).squared()
        negative = voltages.sum_in_groups(positive_weights.conj()).squared()
        size_percent = model.scenario.series(self.percent).clip(min=_LEAST_UNBALANCE_SIZE)
        model.limit(
            "limits.unbalance_percent",
            self.percent,
            lambda most: negative - positive * (most / 100) ** 2,
            "%",
            [(bus, "abc") for bus in buses],
            scale=(size_percent / 100) ** 2,
            title="unbalance limit",
        )
