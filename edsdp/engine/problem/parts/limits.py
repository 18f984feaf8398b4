"""Limits on the network: those of the paper's (P1) and its Section V, unbalance, and controls at rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from edsdp.engine.network.currents import Conductors
from edsdp.engine.problem.algebra import Expression, side_by_side
from edsdp.engine.problem.model import Extra, Model
from edsdp.engine.problem.quantities import Power
from edsdp.errors import InputError
from edsdp.scenario import Limits, LineLimits, Series
from edsdp.scenario.feeder import PHASES, Node, Reading, Threshold, phase_name

RESTING = "controls"
"""The key of the limit that keeps controls at rest."""
MARGIN = 2e-5
"""How far, for its size, a reading stays short of its threshold: enough for OpenDSS to agree that it does."""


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
    """The bus and the phase's name of each node, for the result's tables."""
    return [(bus, phase_name(number)) for bus, number in nodes]


@dataclass(frozen=True)
class VoltageBand:
    """Voltage magnitudes within a band: at one bus, or with None at all that have no band of their own."""

    bus: str | None
    low: Series
    high: Series

    def add_to(self, model: Model) -> None:
        """``low^2 <= |v|^2 <= high^2``, which also tells the bound how far each port's voltage can go."""
        key, buses = f"limits.voltage_pu_by_bus.{self.bus}", [str(self.bus)]
        if self.bus is None:
            own = model.scenario.limits.voltage_pu_by_bus
            key, buses = (
                "limits.voltage_pu",
                [bus for bus in model.scenario.feeder.buses if bus not in own],
            )
        voltage, ports, nominal = model.judged_voltage(buses)
        if ports:
            places = [
                (bus, phase_name(a) + (phase_name(b) if b else "")) for (bus, a), (_, b) in ports
            ]
            squared = voltage.squared()
            limit = partial(
                model.limit_magnitude, squared=squared, unit="pu", places=places, scale=1
            )
            lower = limit(f"{key}.0", self.low, is_lower=True, title="lower voltage limit")
            upper = limit(f"{key}.1", self.high, title="upper voltage limit")
            model.know_voltage_range(ports, lower.in_force * nominal, upper.in_force * nominal)


def _limit_power_factor(
    model: Model, key: str, setting: Series, nodes: Sequence[Node], power: Power, scale_kva: float
) -> None:
    """``P / |S| >= pf`` as ``|Q| pf <= P sqrt(1 - pf^2)``: Lemmas 3 and 4, corrected.

    That rules out a negative P, except at a power factor of 1, which needs a row of its own.
    """
    p, q = power
    excesses = [
        lambda pf: q * pf - p * np.sqrt(1 - pf**2),
        lambda pf: -q * pf - p * np.sqrt(1 - pf**2),
    ]
    if (model.scenario.series(setting) == 1).any():
        excesses.append(lambda pf: -p)
    for excess in excesses:
        model.limit(key, setting, excess, "PF", _places(nodes), 0, scale_kva, "power-factor limit")


@dataclass(frozen=True)
class SubstationPowerFactor:
    """The least power factor on each phase at the substation."""

    least: Series

    def add_to(self, model: Model) -> None:
        """Two rows for each phase: see `_limit_power_factor`."""
        nodes, power = model.substation_nodes(), model.substation_power()
        _limit_power_factor(model, "limits.pcc_pf_min", self.least, nodes, power, model.base_kva)


@dataclass(frozen=True)
class SubstationCap:
    """The most real power, summed over the phases, in one `direction`. Its `sign` is 1 for import."""

    direction: str
    sign: int
    kw: Series

    def add_to(self, model: Model) -> None:
        """``sign * P <= kw``."""
        flow = model.substation_power()[0].sum() * self.sign
        key, title = f"limits.{self.direction}_kw", f"{self.direction} limit"
        model.limit(key, self.kw, lambda most: flow - most, "kW", [("pcc", "")], title=title)


@dataclass(frozen=True)
class BusPowerFactor:
    """On the bus's own loads less its capacitors, as in the paper: dispatched devices do not count."""

    bus: str
    least: Series

    def add_to(self, model: Model) -> None:
        """Two rows for each phase that has a load or a capacitor: see `_limit_power_factor`."""
        feeder, bus = model.scenario.feeder, self.bus
        loaded = {
            node for load in model.scenario.fixed_loads for port in load.ports for node in port
        }
        loaded |= {
            node for each in feeder.elements if each.kind == "capacitor" for node in each.nodes
        }
        nodes = [node for node in model.nodes(bus) if node in loaded]
        if not nodes:
            raise InputError(
                f"limits.bus_pf_min.{bus}: bus {bus} has no load and no capacitor, so it has no power "
                "factor. Name the bus where they are connected."
            )
        p, q = (side_by_side(parts) for parts in zip(*map(model.load_power, nodes), strict=True))
        q -= side_by_side([model.capacitor_kvar(node) for node in nodes])
        scale_kva = model.base_kva / 100  # one bus has a small share of the feeder's load
        _limit_power_factor(model, f"limits.bus_pf_min.{bus}", self.least, nodes, (p, q), scale_kva)


@dataclass(frozen=True)
class ConductorLimits:
    """Lemma 2 and the neutral limit, on the series currents. Only format 1 has `current_a` there."""

    line: str
    settings: LineLimits

    def add_to(self, model: Model) -> None:
        """``|i|^2 <= amperes^2`` for a current, and ``r |i|^2 <= kW`` for a loss."""
        found = Conductors(model.scenario, model.network, [self.line])
        squared, is_phase = model.current(self.line).squared(), ~found.is_neutral
        if not model.scenario.feeder.rules.limits_terminal_currents:
            self._limit(model, "current_a", "current limit", "A", squared, found, is_phase)
        self._limit(
            model, "neutral_a", "neutral current limit", "A", squared, found, found.is_neutral
        )
        loss_kw = squared * (np.nan_to_num(found.ohms)[None] / 1e3)
        self._limit(model, "loss_kw", "loss limit", "kW", loss_kw, found, is_phase)

    def _limit(
        self,
        model: Model,
        name: str,
        title: str,
        unit: str,
        value: Expression,
        found: Conductors,
        on: np.ndarray,
    ) -> None:
        """If the setting `name` is given, keep the columns `on` of `value` below it, or in A its square."""
        setting, columns = getattr(self.settings, name), np.flatnonzero(on).tolist()
        if setting is not None and columns:
            key, power = f"limits.lines.{self.line}.{name}", 2 if unit == "A" else 1
            places = [found.places[k] for k in columns]
            model.limit(
                key, setting, lambda most: value[columns] - most**power, unit, places, title=title
            )


@dataclass(frozen=True)
class Ratings:
    """The current at both ends of a line, and in each winding: to a limit of its own, or to its rating."""

    limits: Limits

    def add_to(self, model: Model) -> None:
        """``|i|^2 <= limit^2`` at each terminal. All plain ratings share one key, and are set at 100%."""
        limits, terminals = self.limits, model.terminals
        own, rated = limits.own_limits(), np.zeros(len(terminals.elements))
        for k, element in enumerate(terminals.elements):
            if element.name not in own:
                rated[k] = limits.rating(element)
                continue
            chosen = np.flatnonzero(terminals.owner == k)
            chosen = chosen[
                [phase in PHASES or bool(element.windings) for phase in terminals.phases(chosen)]
            ]
            if len(chosen):
                key, unit, title = f"limits.lines.{element.label}.current_a", "A", "current limit"
                if element.windings:
                    key, unit, title = (
                        f"limits.transformers.{element.label}",
                        "kVA",
                        "transformer limit",
                    )
                squared = model.squared_loading(chosen)
                places = [(element.label, phase) for phase in terminals.phases(chosen)]
                model.limit_magnitude(
                    key, own[element.name], squared, unit=unit, places=places, title=title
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


@dataclass(frozen=True)
class Unbalance:
    """Negative over positive sequence at each three-phase bus. Positive is the way its phases turn."""

    percent: Series

    def add_to(self, model: Model) -> None:
        """``|v_negative|^2 <= (percent / 100)^2 |v_positive|^2``."""
        buses = [
            bus.name for bus in model.scenario.feeder.buses.values() if bus.numbers[:3] == (1, 2, 3)
        ]
        if not buses:
            return
        voltages = model.voltage([node for bus in buses for node in model.nodes(bus)])
        forward = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
        idle = model.idle_voltages()[voltages.index.reshape(-1, 3)]
        is_forward = abs(idle @ forward) >= abs(idle @ forward.conj())
        turning = np.where(is_forward[:, None], forward, forward.conj())
        positive, negative = (
            voltages.sum_in_groups(each).squared() for each in (turning, turning.conj())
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


@dataclass(frozen=True)
class Resting:
    """No reading passes its threshold, wherever that `applies`: a mask of slots by `thresholds`.

    The setting is the margin that each reading keeps, as a share of its size.
    """

    thresholds: Sequence[Threshold]
    applies: np.ndarray

    @property
    def watched(self) -> set[str]:
        """The elements whose currents it measures."""
        return {each.reading.element for each in self.thresholds if each.reading.needs_current}

    def add_to(self, model: Model) -> None:
        """``excess + margin <= 0`` where a threshold applies, and ``-1 <= 0`` elsewhere."""
        excess = side_by_side([_excess(model, threshold) for threshold in self.thresholds])
        model.limit(
            RESTING,
            100 * MARGIN,
            lambda margin: (excess + margin / 100) * self.applies - ~self.applies * 1.0,
            "%",
            [(threshold.control, "") for threshold in self.thresholds],
            loosest=-np.inf,
            scale=1,
            title="margin that keeps the feeder's controls at rest",
        )


def _excess(model: Model, threshold: Threshold) -> Expression:
    """How far the reading is past the threshold, over its size: the threshold's own, or the power base."""
    value = model.scenario.series(threshold.value)
    if threshold.times_tap and isinstance(threshold.target, tuple):
        value *= [controls.taps[threshold.target] for controls in model.network.controls]
    reading = _measured(model, threshold.reading)
    if threshold.reading.quantity != "magnitude":
        return (reading - value) * threshold.side / model.base_kva
    return (reading - value * abs(value)) * threshold.side / (2 * value**2).clip(min=1)


def _measured(model: Model, reading: Reading) -> Expression:
    """A power, or the square of a magnitude."""
    network, parts = model.network, []
    for conductor, port in zip(reading.conductors, reading.ports, strict=True):
        bases = np.append(network.base_volts, 0)[network.index(port)]
        volts = model.voltage(port).combine(bases[None] * [1, -1])
        if not reading.needs_current:
            return volts.squared() * reading.on_volts**2
        amps = model.terminal_current(reading.element, conductor)
        if reading.quantity == "magnitude":
            compensation = amps.combine(np.array([[reading.on_amps]]))
            return (volts.combine(np.array([[reading.on_volts]])) + compensation).squared()
        parts.append(volts.times_conjugate(amps)[reading.quantity == "kvar"])
    return side_by_side(parts).sum() / 1e3
