"""Limits on voltages, currents and power factors: the paper's (P1) and its Section V, and unbalance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from edsdp.errors import InputError
from edsdp.network.conductors import conductors
from edsdp.problem.algebra import Expression, side_by_side
from edsdp.problem.model import Extra, Model
from edsdp.scenario import Limits, LineLimits, Series
from edsdp.scenario.feeder import PHASES, Node, phase_name


def limits_of(limits: Limits) -> Iterator[Extra]:
    """The limits that a scenario sets. Saved certificates rely on their order."""
    yield VoltageBand(None, *limits.voltage_pu)
    yield from (VoltageBand(bus, *band) for bus, band in limits.voltage_pu_by_bus.items())
    if limits.pcc_pf_min is not None:
        yield SubstationPowerFactor(limits.pcc_pf_min)
    yield from starmap(BusPowerFactor, limits.bus_pf_min.items())
    yield from starmap(ConductorLimits, limits.lines.items())
    yield Ratings(limits)
    if limits.unbalance_percent is not None:
        yield Unbalance(limits.unbalance_percent)
    if limits.import_kw is not None:
        yield SubstationCap("import", 1, limits.import_kw)
    if limits.export_kw is not None:
        yield SubstationCap("export", -1, limits.export_kw)


def _places(nodes: Sequence[Node]) -> list[tuple[str, str]]:
    return [(bus, phase_name(number)) for bus, number in nodes]


@dataclass(frozen=True)
class VoltageBand:
    """Voltage magnitudes within a band: at one bus, or with None at all that have no band of their own."""

    bus: str | None
    low: Series
    high: Series

    def add_to(self, model: Model) -> None:
        key, buses = f"limits.voltage_pu_by_bus.{self.bus}", [str(self.bus)]
        if self.bus is None:
            own = model.scenario.limits.voltage_pu_by_bus
            key, buses = "limits.voltage_pu", [bus for bus in model.scenario.feeder.buses if bus not in own]
        voltage, ports, nominal = model.judged_voltage(buses)
        if ports:
            places = [
                (bus, phase_name(first) + phase_name(second) * bool(second))
                for (bus, first), (_, second) in ports
            ]
            limit = partial(
                model.limit_magnitude, squared=voltage.squared(), unit="pu", places=places, scale=1
            )
            lower = limit(f"{key}.0", self.low, is_lower=True, title="lower voltage limit")
            upper = limit(f"{key}.1", self.high, title="upper voltage limit")
            model.know_voltage_range(ports, lower.in_force * nominal, upper.in_force * nominal)


def _limit_power_factor(
    model: Model,
    key: str,
    setting: Series,
    nodes: Sequence[Node],
    p: Expression,
    q: Expression,
    scale: float | None = None,
) -> None:
    """``P / |S| >= pf`` as ``|Q| pf <= P sqrt(1 - pf^2)``: Lemmas 3 and 4, corrected.

    That rules out a negative P, except at a power factor of 1, which needs a row of its own.
    """
    limit = partial(
        model.limit,
        key,
        setting,
        unit="PF",
        places=_places(nodes),
        loosest=0,
        scale=scale or model.base_kva,
        title="power-factor limit",
    )
    limit(lambda pf: q * pf - p * np.sqrt(1 - pf**2))
    limit(lambda pf: -q * pf - p * np.sqrt(1 - pf**2))
    if (model.scenario.series(setting) == 1).any():
        limit(lambda pf: -p)


@dataclass(frozen=True)
class SubstationPowerFactor:
    """The least power factor on each phase at the substation."""

    least: Series

    def add_to(self, model: Model) -> None:
        nodes, (p, q) = model.substation_nodes(), model.substation_power()
        _limit_power_factor(model, "limits.pcc_pf_min", self.least, nodes, p, q)


@dataclass(frozen=True)
class SubstationCap:
    """The most real power, summed over the phases, in one `direction`. Its `sign` is 1 for import."""

    direction: str
    sign: int
    kw: Series

    def add_to(self, model: Model) -> None:
        flow = model.substation_power()[0].sum() * self.sign
        key, title = f"limits.{self.direction}_kw", f"{self.direction} limit"
        model.limit(key, self.kw, lambda most: flow - most, "kW", [("pcc", "")], title=title)


@dataclass(frozen=True)
class BusPowerFactor:
    """On the bus's own loads less its capacitors, as in the paper: dispatched devices do not count."""

    bus: str
    least: Series

    def add_to(self, model: Model) -> None:
        feeder, bus = model.scenario.feeder, self.bus
        loaded = {node for load in model.scenario.fixed_loads for port in load.ports for node in port}
        loaded |= {
            node for element in feeder.elements if element.kind == "capacitor" for node in element.nodes
        }
        nodes = [node for node in model.nodes(bus) if node in loaded]
        if not nodes:
            raise InputError(
                f"limits.bus_pf_min.{bus}: bus {bus} has no load and no capacitor, so it has no power "
                "factor. Name the bus where they are connected."
            )
        p, q = (side_by_side(parts) for parts in zip(*map(model.load_power, nodes), strict=True))
        q -= side_by_side([model.capacitor_kvar(node) for node in nodes])
        _limit_power_factor(model, f"limits.bus_pf_min.{bus}", self.least, nodes, p, q, model.base_kva / 100)


@dataclass(frozen=True)
class ConductorLimits:
    """Lemma 2 and the neutral limit, on the series currents. Only format 1 has `current_a` there."""

    line: str
    settings: LineLimits

    def add_to(self, model: Model) -> None:
        line = self.line
        found, squared = conductors(model.scenario, model.network, [line]), model.current(line).squared()
        for name, title, unit, chosen, factor, power in [
            (
                "current_a",
                "current limit",
                "A",
                ~found.is_neutral & (model.scenario.feeder.format == 1),
                1,
                2,
            ),
            ("neutral_a", "neutral current limit", "A", found.is_neutral, 1, 2),
            ("loss_kw", "loss limit", "kW", ~found.is_neutral, found.ohms[None, ~found.is_neutral] / 1e3, 1),
        ]:
            setting, columns = getattr(self.settings, name), np.flatnonzero(chosen).tolist()
            if setting is not None and columns:
                excess = partial(_above, squared[columns] * factor, power)
                model.limit(
                    f"limits.lines.{line}.{name}",
                    setting,
                    excess,
                    unit,
                    [found.places[k] for k in columns],
                    title=title,
                )


@dataclass(frozen=True)
class Ratings:
    """The current at both ends of a line, and in each winding: to a limit of its own, or to its rating."""

    limits: Limits

    def add_to(self, model: Model) -> None:
        limits, terminals = self.limits, model.terminals
        own, rated = limits.own_limits(), np.zeros(len(terminals.elements))
        for k, element in enumerate(terminals.elements):
            if element.name not in own:
                rated[k] = limits.rating(element)
                continue
            chosen = np.flatnonzero(terminals.owner == k)
            chosen = chosen[[phase in PHASES or bool(element.windings) for phase in terminals.phases(chosen)]]
            if len(chosen):
                model.limit_magnitude(
                    f"limits.transformers.{element.label}"
                    if element.windings
                    else f"limits.lines.{element.label}.current_a",
                    own[element.name],
                    model.squared_loading(chosen),
                    unit="kVA" if element.windings else "A",
                    places=[(element.label, phase) for phase in terminals.phases(chosen)],
                    title="transformer limit" if element.windings else "current limit",
                )
        if len(chosen := np.flatnonzero(rated[terminals.owner])):
            names = [terminals.elements[k].name for k in terminals.owner[chosen]]
            model.limit_magnitude(
                "limits.ratings",
                100,
                model.squared_loading(chosen) * (100 / rated[None, terminals.owner[chosen]]) ** 2,
                unit="%",
                places=list(zip(names, terminals.phases(chosen), strict=True)),
                scale=100**2,
                title=f"{limits.ratings} rating",
                is_adjustable=False,
            )


def _above(value: Expression, power: int, setting: np.ndarray) -> Expression:
    return value - setting**power


@dataclass(frozen=True)
class Unbalance:
    """Negative over positive sequence at each three-phase bus. Positive is the way its phases turn."""

    percent: Series

    def add_to(self, model: Model) -> None:
        buses = [bus.name for bus in model.scenario.feeder.buses.values() if bus.numbers[:3] == (1, 2, 3)]
        if not buses:
            return
        voltages = model.voltage([node for bus in buses for node in model.nodes(bus)])
        forward = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
        idle = model.idle_voltages()[voltages.signals.reshape(-1, 3)]
        turning = np.where(
            (abs(idle @ forward) >= abs(idle @ forward.conj()))[:, None], forward, forward.conj()
        )
        positive, negative = (
            voltages.sum_in_groups(weights).squared() for weights in (turning, turning.conj())
        )
        scale = (model.scenario.series(self.percent).clip(min=0.1) / 100) ** 2
        places = [(bus, "abc") for bus in buses]
        model.limit(
            "limits.unbalance_percent",
            self.percent,
            lambda most: negative - positive * (most / 100) ** 2,
            "%",
            places,
            scale=scale,
            title="unbalance limit",
        )
