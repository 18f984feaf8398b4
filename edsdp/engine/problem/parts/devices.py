"""What is dispatched and what is paid: the devices and costs of (P1), and those that go past the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.model import Extra, Model, Value
from edsdp.scenario import ElasticLoad, Generator, Solar, Storage

_ROUNDING = 1e-9
"""The share of an energy by which it may be out of reach and still count as reached."""


def _columns(model: Model, unit: Generator | Storage | Solar) -> int:
    """How many of its phases have a power of their own. Two phases on one port carry one current."""
    return 1 if unit.balanced else len(set(model.scenario.ports(unit)))


def _inject(model: Model, unit: Generator | Storage | Solar, p: Expression, q: Value) -> None:
    """Put the unit's power on its ports."""
    model.inject(unit.name, unit.bus, unit.phases, p, q, unit.kind, model.scenario.ports(unit))


@dataclass(frozen=True)
class Generation:
    """Real power at a linear or quadratic cost, with reactive power and ramps within their limits."""

    unit: Generator

    def add_to(self, model: Model) -> None:
        """With P in MW over all phases, a slot costs ``(c P + c2 P^2) hours``."""
        unit = self.unit
        series, hours = model.scenario.series, model.scenario.slot_hours
        columns = _columns(model, unit)
        p = model.variable(series(unit.p_min_kw), series(unit.p_max_kw), columns)
        _inject(model, unit, p, _reactive_power(model, unit, p))
        megawatts = p.sum() * (len(unit.phases) / columns / 1e3)
        model.add_cost(megawatts * series(unit.cost_per_mwh) * hours)
        if series(unit.quadratic_cost_per_mw2h).any():
            model.add_squared_cost(
                megawatts * np.sqrt(series(unit.quadratic_cost_per_mw2h) * hours)
            )
        if unit.ramp_kw_per_hour is not None:
            rise = (p - p.previous()) * (np.arange(p.shape[0]) > 0)
            for change in (rise, -rise):
                model.require_at_most(unit.name, change, unit.ramp_kw_per_hour * hours)


def _reactive_power(model: Model, unit: Generator, p: Expression) -> Expression:
    """Within the stated limits, and within ``|q| <= p tan(arccos(pf_min))``."""
    series = model.scenario.series
    largest = np.maximum(abs(series(unit.p_min_kw)), abs(series(unit.p_max_kw)))
    stated = unit.q_min_kvar is not None or unit.q_max_kvar is not None
    if unit.pf_min is None and stated:
        least = series(unit.q_min_kvar or 0)
        high = series(unit.q_max_kvar) if unit.q_max_kvar is not None else least.clip(min=0)
        low = least if unit.q_min_kvar is not None else high.clip(max=0)
        return model.variable(low, high, p.shape[1])
    slope = np.tan(np.arccos(series(1.0 if unit.pf_min is None else unit.pf_min).clip(min=1e-3)))
    low, high = -slope * largest, slope * largest
    if unit.q_min_kvar is not None:
        low = np.maximum(low, series(unit.q_min_kvar))
    if unit.q_max_kvar is not None:
        high = np.minimum(high, series(unit.q_max_kvar))
    if (low > high).any():
        model.impossible(
            f"Generator {unit.name} cannot reach its reactive limits in slot {np.argmax(low > high) + 1} "
            "at a power factor of pf_min or more. Lower pf_min, or widen q_min_kvar and q_max_kvar."
        )
    q = model.variable(np.minimum(low, high), high, p.shape[1])
    if slope.any():
        for signed in (q, -q):
            model.require_at_most(unit.name, signed, p * slope)
    return q


@dataclass(frozen=True)
class ElasticDemand:
    """Takes its energy within its window. The cap shrinks in a slot that the window covers in part."""

    load: ElasticLoad

    def add_to(self, model: Model) -> None:
        """In each window, the power times the slot's hours sums to the energy."""
        load = self.load
        hours, key = model.scenario.slot_hours, f"elastic_loads.{load.name}"
        drawn = Expression(np.zeros((model.scenario.slot_count, 1)))
        for share in model.scenario.windows(load.start, load.end):
            most = np.where(share > 0, load.energy_kwh / hours, 0)
            if load.p_max_kw is not None:
                most = np.minimum(most, load.p_max_kw * share)
            room, span = most.sum() * hours, share.sum() * hours
            if room < load.energy_kwh * (1 - _ROUNDING):
                cures = (
                    [{f"{key}.p_max_kw": np.ceil(1e3 * load.energy_kwh / span) / 1e3}]
                    if span
                    else []
                )
                model.impossible(
                    f"Elastic load {load.name} needs {load.energy_kwh:g} kWh, but at most {room:g} kWh fit "
                    f"in the {span:g} hours of its window, {load.start} to {load.end}, within the horizon.",
                    *cures,
                    {f"{key}.energy_kwh": np.floor(1e3 * room) / 1e3},
                )
            p = model.variable(0, most)
            model.require_equal(load.name, p.total() * hours, load.energy_kwh)
            drawn += p
        model.inject(load.name, load.bus, load.phase, -drawn, kind=load.kind)


@dataclass(frozen=True)
class Battery:
    """One store of energy behind all its phases, which loses a share on the way in and on the way out."""

    unit: Storage

    def add_to(self, model: Model) -> None:
        """``energy[t] = energy[t - 1] + (charge * inward - discharge / outward) * hours``."""
        unit = self.unit
        slots, hours = model.scenario.slot_count, model.scenario.slot_hours
        most = model.scenario.series(
            unit.p_max_kw if unit.kva is None else min(unit.p_max_kw, unit.kva)
        )
        inward, outward = unit.efficiency, unit.discharge_efficiency or unit.efficiency
        columns = _columns(model, unit)
        final = unit.initial_kwh if unit.final_kwh is None else unit.final_kwh
        through = most.sum() * len(unit.phases) * hours
        reachable = np.clip(
            final, unit.initial_kwh - through / outward, unit.initial_kwh + through * inward
        )
        if abs(reachable - final) > _ROUNDING * unit.capacity_kwh:
            model.impossible(
                f"Storage {unit.name} cannot go from {unit.initial_kwh:g} to {final:g} kWh within the "
                f"horizon: at p_max_kw it gets no further than {reachable:g} kWh.",
                {f"storage.{unit.name}.final_kwh": reachable},
            )
        charge, discharge = (model.variable(0, most, columns) for _ in range(2))
        model.require_exclusive(charge, discharge)
        model.require_at_most(
            unit.name, charge + discharge, most
        )  # implied, and tightens the bound
        first, last = np.arange(slots) == 0, np.arange(slots) == slots - 1
        energy = model.variable(
            np.where(last, final, unit.min_kwh), np.where(last, final, unit.capacity_kwh)
        )
        stored = (charge * inward - discharge / outward).sum() * (
            hours * len(unit.phases) / columns
        )
        model.require_equal(
            unit.name, energy, energy.previous() + first * unit.initial_kwh + stored
        )
        p = discharge - charge
        _inject(model, unit, p, _within_inverter(model, unit, p))
        model.report_energy(unit.name, energy)
        delivered_mwh = discharge.sum() * (hours * len(unit.phases) / columns / 1e3)
        model.add_cost(delivered_mwh * model.scenario.series(unit.wear_cost_per_mwh))


@dataclass(frozen=True)
class SolarPlant:
    """May be curtailed, and gives reactive power within the inverter's rating, by night too."""

    unit: Solar

    def add_to(self, model: Model) -> None:
        """Real power lies between zero and what the sun offers, and is free."""
        unit = self.unit
        if unit.available is None:
            offered = model.operation.sunshine_kw[unit.name] / len(unit.phases)
        else:
            offered = model.scenario.series(unit.available) * unit.kva
        p = model.variable(0, offered.clip(0, unit.kva), _columns(model, unit))
        _inject(model, unit, p, _within_inverter(model, unit, p))


def _within_inverter(model: Model, unit: Storage | Solar, p: Expression) -> Value:
    """Reactive power within the stated limits, and within ``hypot(p, q) <= kva``."""
    if not unit.kva:
        return 0
    low, high = (
        model.scenario.series(end if stated is None else stated).clip(-unit.kva, unit.kva)
        for stated, end in ((unit.q_min_kvar, -unit.kva), (unit.q_max_kvar, unit.kva))
    )
    q = model.variable(low, high, p.shape[1])
    model.require_in_circle(unit.name, p, q, unit.kva)
    return q


DEVICES: dict[str, Callable[[Any], Extra]] = {
    Generator.kind: Generation,
    ElasticLoad.kind: ElasticDemand,
    Storage.kind: Battery,
    Solar.kind: SolarPlant,
}
"""What states each kind of device that a scenario describes."""
