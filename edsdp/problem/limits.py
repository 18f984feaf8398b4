"""Limits on voltages, currents and power factors: the paper's (P1) and its Section V, and unbalance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from edsdp.errors import InputError
from edsdp.network.conductors import conductors
from edsdp.problem.algebra import Expression, side_by_side
from edsdp.problem.model import Model
from edsdp.scenario import LineLimits, Series
from edsdp.scenario.feeder import NEUTRAL, Node, phase_name


def phase_nodes(model: Model) -> list[Node]:
    return [node for node in model.network.nodes if node[1] < NEUTRAL]


def add_limits(model: Model) -> None:
    limits = model.scenario.limits
    others = [node for node in phase_nodes(model) if node[0] not in limits.voltage_pu_by_bus]
    _limit_voltage(model, "limits.voltage_pu", others, *limits.voltage_pu)
    for bus, (low, high) in limits.voltage_pu_by_bus.items():
        _limit_voltage(model, f"limits.voltage_pu_by_bus.{bus}", model.nodes(bus), low, high)
    if limits.pcc_pf_min is not None:
        _limit_power_factor(
            model, "limits.pcc_pf_min", limits.pcc_pf_min, model.substation_nodes(), *model.substation_power()
        )
    for bus, setting in limits.bus_pf_min.items():
        _limit_bus_power_factor(model, bus, setting)
    for line, settings in limits.lines.items():
        _limit_line(model, line, settings)
    if limits.unbalance_percent is not None:
        _limit_unbalance(model, limits.unbalance_percent)


def _places(nodes: Sequence[Node]) -> list[tuple[str, str]]:
    return [(bus, phase_name(number)) for bus, number in nodes]


def _limit_voltage(model: Model, key: str, nodes: Sequence[Node], low: Series, high: Series) -> None:
    if nodes:
        squared, places, series = model.voltage(nodes).squared(), _places(nodes), model.scenario.series
        model.limit(
            f"{key}.0",
            low,
            lambda least: least**2 - squared,
            "pu",
            places,
            loosest=0,
            scale=1,
            title="lower voltage limit",
        )
        model.limit(
            f"{key}.1",
            high,
            lambda most: squared - most**2,
            "pu",
            places,
            scale=1,
            title="upper voltage limit",
        )
        model.know_voltage_range(model.network.index(nodes), series(low), series(high))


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


def _limit_bus_power_factor(model: Model, bus: str, setting: Series) -> None:
    """On the bus's own loads less its capacitors, as in the paper: dispatched devices do not count."""
    feeder = model.scenario.feeder
    loaded = {node for load in model.scenario.fixed_loads for port in load.ports for node in port}
    loaded |= {node for element in feeder.elements if element.kind == "capacitor" for node in element.nodes}
    nodes = [node for node in model.nodes(bus) if node in loaded]
    if not nodes:
        raise InputError(
            f"limits.bus_pf_min.{bus}: bus {bus} has no load and no capacitor, so it has no power factor. "
            "Name the bus where they are connected."
        )
    p, q = (side_by_side(parts) for parts in zip(*map(model.load_power, nodes), strict=True))
    q -= side_by_side([model.capacitor_kvar(node) for node in nodes])
    _limit_power_factor(model, f"limits.bus_pf_min.{bus}", setting, nodes, p, q, model.base_kva / 100)


def _limit_line(model: Model, line: str, settings: LineLimits) -> None:
    """Lemma 2 and the neutral limit, with the limit on a current squared."""
    found, squared = conductors(model.scenario, model.network, [line]), model.current(line).squared()
    for name, title, unit, chosen, factor, power in [
        ("current_a", "current limit", "A", ~found.is_neutral, 1, 2),
        ("neutral_a", "neutral current limit", "A", found.is_neutral, 1, 2),
        ("loss_kw", "loss limit", "kW", ~found.is_neutral, found.ohms[None, ~found.is_neutral] / 1e3, 1),
    ]:
        setting, columns = getattr(settings, name), np.flatnonzero(chosen).tolist()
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


def _above(value: Expression, power: int, setting: np.ndarray) -> Expression:
    return value - setting**power


def _limit_unbalance(model: Model, setting: Series) -> None:
    """Negative over positive sequence at each three-phase bus. Positive is the way its phases turn."""
    buses = [bus.name for bus in model.scenario.feeder.buses.values() if bus.numbers[:3] == (1, 2, 3)]
    if not buses:
        return
    voltages = model.voltage([node for bus in buses for node in model.nodes(bus)])
    forward = np.exp(2j * np.pi / 3 * np.arange(3)) / 3
    idle = model.idle_voltages()[voltages.signals.reshape(-1, 3)]
    turning = np.where((abs(idle @ forward) >= abs(idle @ forward.conj()))[:, None], forward, forward.conj())
    positive, negative = (voltages.sum_in_groups(weights).squared() for weights in (turning, turning.conj()))
    scale = (model.scenario.series(setting).clip(min=0.1) / 100) ** 2
    places = [(bus, "abc") for bus in buses]
    model.limit(
        "limits.unbalance_percent",
        setting,
        lambda most: negative - positive * (most / 100) ** 2,
        "%",
        places,
        scale=scale,
        title="unbalance limit",
    )
