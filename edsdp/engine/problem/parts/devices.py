"""What is dispatched: the generators and elastic loads of (P1), and storage and solar plants."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.model import Extra, Model, Value
from edsdp.scenario import ElasticLoad, Generator, Solar, Storage

_ROUNDING = 1e-9
"""The share of an energy by which it may be out of reach and still count as reached."""
_LEAST_POWER_FACTOR = 1e-3
"""A lower `pf_min` counts as this, so that reactive power keeps a finite bound."""


def _columns(model: Model, unit: Generator | Storage | Solar) -> int:
    """How many phases have a power of their own. Two phases on one port carry one current."""
    if unit.balanced:
        return 1
    return len(set(model.scenario.ports(unit)))


def _inject(model: Model, unit: Generator | Storage | Solar, p: Expression, q: Value) -> None:
    """Put the unit's power on its ports."""
    model.inject(unit.name, unit.bus, unit.phases, p, q, unit.kind, model.scenario.ports(unit))


@dataclass(frozen=True)
class Generation:
    """Real power at a linear or quadratic cost, with reactive power and ramps within limits."""

    unit: Generator

    def add_to(self, model: Model) -> None:
        """With P in MW over all phases, a slot costs ``(c P + c2 P^2) hours``."""
        unit = self.unit
        series = model.scenario.series
        hours = model.scenario.slot_hours
        columns = _columns(model, unit)
        p = model.variable(series(unit.p_min_kw), series(unit.p_max_kw), columns, label="p_kw")
        _inject(model, unit, p, self._reactive_power(model, p))

        megawatts = p.sum() * (len(unit.phases) / columns / 1e3)
        model.add_cost(megawatts * series(unit.cost_per_mwh) * hours)
        quadratic_cost = series(unit.quadratic_cost_per_mw2h)
        if quadratic_cost.any():
            model.add_squared_cost(megawatts * np.sqrt(quadratic_cost * hours))

        if unit.ramp_kw_per_hour is not None:
            is_later = np.arange(model.scenario.slot_count) > 0
            rise = (p - p.previous()) * is_later
            most_change = unit.ramp_kw_per_hour * hours
            model.require_at_most(unit.name, rise, most_change, label="ramp up")
            model.require_at_most(unit.name, -rise, most_change, label="ramp down")

    def _reactive_power(self, model: Model, p: Expression) -> Expression:
        """Within the stated limits, and within ``|q| <= p tan(arccos(pf_min))``.

        With neither, the power factor is 1.
        """
        unit = self.unit
        series = model.scenario.series
        has_limits = unit.q_min_kvar is not None or unit.q_max_kvar is not None
        if unit.pf_min is None and has_limits:
            # A limit that is not stated is zero, or the other limit if that lies beyond zero.
            least = series(unit.q_min_kvar or 0)
            high = least.clip(min=0) if unit.q_max_kvar is None else series(unit.q_max_kvar)
            low = high.clip(max=0) if unit.q_min_kvar is None else least
            return model.variable(low, high, p.shape[1], label="q_kvar")

        power_factor = series(1.0 if unit.pf_min is None else unit.pf_min)
        kvar_per_kw = np.tan(np.arccos(power_factor.clip(min=_LEAST_POWER_FACTOR)))
        most_kw = np.maximum(abs(series(unit.p_min_kw)), abs(series(unit.p_max_kw)))
        low = -kvar_per_kw * most_kw
        high = kvar_per_kw * most_kw
        if unit.q_min_kvar is not None:
            low = np.maximum(low, series(unit.q_min_kvar))
        if unit.q_max_kvar is not None:
            high = np.minimum(high, series(unit.q_max_kvar))
        if (low > high).any():
            slot = np.argmax(low > high) + 1
            model.impossible(
                f"Generator {unit.name} cannot reach its reactive limits in slot {slot} at a power "
                "factor of pf_min or more. Lower pf_min, or widen q_min_kvar and q_max_kvar."
            )
        q = model.variable(np.minimum(low, high), high, p.shape[1], label="q_kvar")
        if kvar_per_kw.any():
            model.require_at_most(unit.name, q, p * kvar_per_kw, label="pf_min supplying")
            model.require_at_most(unit.name, -q, p * kvar_per_kw, label="pf_min absorbing")
        return q


@dataclass(frozen=True)
class ElasticDemand:
    """Takes its energy within its window. The cap shrinks in a slot that is covered in part."""

    load: ElasticLoad

    def add_to(self, model: Model) -> None:
        """In each window, the power times the slot's hours sums to the energy."""
        load = self.load
        hours = model.scenario.slot_hours
        drawn = Expression(np.zeros((model.scenario.slot_count, 1)))
        for covered_share in model.scenario.windows(load.start, load.end):
            most_kw = np.where(covered_share > 0, load.energy_kwh / hours, 0)
            if load.p_max_kw is not None:
                most_kw = np.minimum(most_kw, load.p_max_kw * covered_share)
            most_kwh = most_kw.sum() * hours
            if most_kwh < load.energy_kwh * (1 - _ROUNDING):
                self._report_short_window(model, most_kwh, covered_share.sum() * hours)
            p = model.variable(0, most_kw, label="p_kw")
            model.require_equal(load.name, p.total() * hours, load.energy_kwh, label="energy")
            drawn += p
        model.inject(load.name, load.bus, load.phase, -drawn, kind=load.kind)

    def _report_short_window(self, model: Model, most_kwh: float, window_hours: float) -> None:
        """Say that the energy does not fit, and offer more power or less energy."""
        load = self.load
        key = f"elastic_loads.{load.name}"
        cures = []
        if window_hours:
            cures.append({f"{key}.p_max_kw": np.ceil(1e3 * load.energy_kwh / window_hours) / 1e3})
        cures.append({f"{key}.energy_kwh": np.floor(1e3 * most_kwh) / 1e3})
        model.impossible(
            f"Elastic load {load.name} needs {load.energy_kwh:g} kWh, but at most {most_kwh:g} kWh "
            f"fit in the {window_hours:g} hours of its window, {load.start} to {load.end}, within "
            "the horizon.",
            *cures,
        )


@dataclass(frozen=True)
class Battery:
    """One store of energy behind all its phases, which loses a share on the way in and out."""

    unit: Storage

    @property
    def _discharge_efficiency(self) -> float:
        """The same as on the way in, unless it is stated."""
        return self.unit.discharge_efficiency or self.unit.efficiency

    @property
    def _final_kwh(self) -> float:
        """The same as at the start, unless it is stated."""
        return self.unit.initial_kwh if self.unit.final_kwh is None else self.unit.final_kwh

    def add_to(self, model: Model) -> None:
        """``energy[t] = energy[t-1] + (charge * efficiency - discharge / efficiency) * hours``."""
        unit = self.unit
        scenario = model.scenario
        rating_kw = unit.p_max_kw if unit.kva is None else min(unit.p_max_kw, unit.kva)
        most_kw = scenario.series(rating_kw)
        self._check_final_energy(model, most_kw)

        columns = _columns(model, unit)
        charge = model.variable(0, most_kw, columns, label="charge_kw")
        discharge = model.variable(0, most_kw, columns, label="discharge_kw")
        model.require_exclusive(charge, discharge)
        # The line above implies this one, which tightens the bound.
        model.require_at_most(unit.name, charge + discharge, most_kw, label="one direction")

        slots = np.arange(scenario.slot_count)
        is_last = slots == scenario.slot_count - 1
        least_kwh = np.where(is_last, self._final_kwh, unit.min_kwh)
        most_kwh = np.where(is_last, self._final_kwh, unit.capacity_kwh)
        energy = model.variable(least_kwh, most_kwh, label="energy_kwh")
        kwh_per_kw = scenario.slot_hours * len(unit.phases) / columns
        inflow_kw = charge * unit.efficiency - discharge / self._discharge_efficiency
        before = energy.previous() + np.where(slots == 0, unit.initial_kwh, 0)
        after = before + inflow_kw.sum() * kwh_per_kw
        model.require_equal(unit.name, energy, after, label="energy balance")

        p = discharge - charge
        _inject(model, unit, p, _inverter_kvar(model, unit, p))
        model.report_energy(unit.name, energy)
        delivered_mwh = discharge.sum() * (kwh_per_kw / 1e3)
        model.add_cost(delivered_mwh * scenario.series(unit.wear_cost_per_mwh))

    def _check_final_energy(self, model: Model, most_kw: np.ndarray) -> None:
        """Say so if full power in every slot does not reach the final energy."""
        unit = self.unit
        throughput_kwh = most_kw.sum() * len(unit.phases) * model.scenario.slot_hours
        lowest = unit.initial_kwh - throughput_kwh / self._discharge_efficiency
        highest = unit.initial_kwh + throughput_kwh * unit.efficiency
        reachable = np.clip(self._final_kwh, lowest, highest)
        if abs(reachable - self._final_kwh) > _ROUNDING * unit.capacity_kwh:
            model.impossible(
                f"Storage {unit.name} cannot go from {unit.initial_kwh:g} to {self._final_kwh:g} "
                f"kWh within the horizon: at p_max_kw it gets no further than {reachable:g} kWh.",
                {f"storage.{unit.name}.final_kwh": reachable},
            )


@dataclass(frozen=True)
class SolarPlant:
    """May be curtailed, and gives reactive power within the inverter's rating, by night too."""

    unit: Solar

    def add_to(self, model: Model) -> None:
        """Real power lies between zero and what the sun offers, and is free."""
        unit = self.unit
        if unit.available is None:
            offered_kw = model.operation.sunshine_kw[unit.name] / len(unit.phases)
        else:
            offered_kw = model.scenario.series(unit.available) * unit.kva
        p = model.variable(0, offered_kw.clip(0, unit.kva), _columns(model, unit), label="p_kw")
        _inject(model, unit, p, _inverter_kvar(model, unit, p))


def _inverter_kvar(model: Model, unit: Storage | Solar, p: Expression) -> Value:
    """Reactive power within the stated limits, and within ``hypot(p, q) <= kva``."""
    kva = unit.kva
    if not kva:
        return 0
    series = model.scenario.series
    low = series(-kva if unit.q_min_kvar is None else unit.q_min_kvar).clip(-kva, kva)
    high = series(kva if unit.q_max_kvar is None else unit.q_max_kvar).clip(-kva, kva)
    q = model.variable(low, high, p.shape[1], label="q_kvar")
    model.require_in_circle(unit.name, p, q, kva, label="kva")
    return q


DEVICES: dict[str, Callable[[Any], Extra]] = {
    Generator.kind: Generation,
    ElasticLoad.kind: ElasticDemand,
    Storage.kind: Battery,
    Solar.kind: SolarPlant,
}
"""What states each kind of device that a scenario describes."""
