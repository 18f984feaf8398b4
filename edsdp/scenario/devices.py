"""The devices that are dispatched."""

from __future__ import annotations

import re
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo, field_validator

from edsdp.scenario.feeder import PHASES
from edsdp.scenario.part import Part, key
from edsdp.scenario.problems import shown
from edsdp.scenario.values import (
    Amount,
    AmountSeries,
    BusName,
    ClockTime,
    Fraction,
    FractionSeries,
    Series,
    check_order,
    context_of,
    to_name,
)


def _device_name(value: Any, info: ValidationInfo) -> str:
    name, taken = to_name(value), context_of(info).device_names
    if name.casefold() == "pcc":
        raise ValueError("pcc is the name of the substation in the results. Choose another.")
    if name.casefold() in taken:
        raise ValueError(f"another device is already named {shown(name)}. Give each a name of its own.")
    taken.add(name.casefold())
    return name


def _phases(value: Any, info: ValidationInfo) -> str:
    items = value if isinstance(value, list | tuple) else [value]
    letters = re.sub(r"[\s,]", "", "".join(map(str, items))).lower()
    if not letters or not set(letters) <= set(PHASES) or len(set(letters)) < len(letters):
        raise ValueError(f"{shown(value)} does not name phases. Use the letters a, b and c, each once.")
    if info.field_name == "phase" and len(letters) > 1:
        raise ValueError("an elastic load sits on one phase. Add a load for each phase.")
    feeder, bus = context_of(info).feeder, info.data.get("bus")
    if feeder and bus:
        present = [phase for phase, number in PHASES.items() if number in feeder.buses[bus].numbers]
        if absent := sorted(set(letters) - set(present)):
            raise ValueError(
                f"bus {bus} has no phase {' or '.join(absent)}. It has {', '.join(present) or 'none'}."
            )
    return "".join(sorted(letters))


Phases = Annotated[str, PlainValidator(_phases)]


class Device(Part):
    name: Annotated[str, PlainValidator(_device_name)] = key("", "A name of its own, for the results.")
    bus: BusName = key("", "The bus that it sits at.")


class Generator(Device):
    """A dispatchable generator. Each phase is dispatched alone unless it is `balanced`."""

    phases: Phases = key("", "Its phases, such as abc or b.")
    p_max_kw: AmountSeries = key("kW a phase", "The most real power.")
    cost_per_mwh: Series = key("per MWh", "The cost of its energy.")
    p_min_kw: AmountSeries = key("kW a phase", "The least real power.", default=0.0)
    q_min_kvar: Series | None = key("kvar a phase", "The least reactive power.", default=None)
    q_max_kvar: Series | None = key("kvar a phase", "The most reactive power.", default=None)
    pf_min: FractionSeries | None = key(
        "",
        "The lowest power factor. Left out, it is 1 (no reactive power) unless a reactive limit is given.",
        default=None,
    )
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    ramp_kw_per_hour: Amount | None = key(
        "kW an hour, a phase", "The fastest change of real power between slots.", default=None
    )
    quadratic_cost_per_mw2h: AmountSeries = key(
        "per MW² and hour", "A further cost on the square of its total output.", default=0.0
    )

    @field_validator("p_min_kw")
    @classmethod
    def _real_range(cls, value: Any, info: ValidationInfo) -> Any:
        check_order("p_min_kw", value, "p_max_kw", info.data.get("p_max_kw"))
        return value

    @field_validator("q_max_kvar")
    @classmethod
    def _reactive_range(cls, value: Any, info: ValidationInfo) -> Any:
        check_order("q_min_kvar", info.data.get("q_min_kvar"), "q_max_kvar", value)
        return value


class ElasticLoad(Device):
    """A load that must take a given energy inside a daily window, at times of the dispatcher's choosing."""

    phase: Phases = key("", "Its phase: a, b or c.")
    energy_kwh: Amount = key("kWh", "The energy that it takes in each day's window.")
    start: ClockTime = key("HH:MM", "When the window opens, by the local clock.")
    end: ClockTime = key("HH:MM", "When it closes. It may wrap midnight; equal times mean all day.")
    p_max_kw: Amount | None = key("kW", "The most power that it draws.", default=None)


class Storage(Device):
    """A battery whose phases share one store of energy."""

    phases: Phases = key("", "Its phases, such as abc or b.")
    p_max_kw: Amount = key("kW a phase", "The most power, charging or discharging.")
    capacity_kwh: Amount = key("kWh", "The most energy that it holds.")
    initial_kwh: Amount = key("kWh", "The energy that it holds at the start.")
    efficiency: Fraction = key("", "The efficiency each way, such as 0.95.")
    final_kwh: Amount | None = key(
        "kWh", "The energy at the end. Left out, it ends as it began.", default=None
    )

    @field_validator("initial_kwh", "final_kwh")
    @classmethod
    def _fits(cls, value: Any, info: ValidationInfo) -> Any:
        check_order(str(info.field_name), value, "capacity_kwh", info.data.get("capacity_kwh"))
        return value


class Solar(Device):
    """Solar panels that may be curtailed, behind an inverter that gives reactive power within its rating."""

    phases: Phases = key("", "Its phases, such as abc or b.")
    kva: Amount = key("kVA a phase", "The inverter's rating.")
    available: AmountSeries = key("share of kva", "The real power that the sun offers.")
