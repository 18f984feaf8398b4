"""Units: the script's own generators, PV systems and storage.

A load's power is as declared, but a unit's is measured in OpenDSS's solution. That covers inverter
limits, losses and idling.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from edsdp.readers.opendss.loads import ports_of, rated_volts, summed_terms
from edsdp.readers.opendss.session import Session
from edsdp.readers.opendss.syntax import ScriptError, label_of, quote
from edsdp.scenario.elements import UNIT_KINDS, Unit

_EXPONENTS = {"2": (2, 2), "5": (0, 2)}
"""Of the voltage in real and in reactive power, by model. Other models are of constant power."""
_HOLDS_VOLTAGE = "3"
"""The model of a generator that holds its voltage."""
_LIMITS_CURRENT = "7"
"""The model of a generator that limits its current, as an inverter does."""
_EQUAL_SHARES = 1e-6
"""The share of a unit's current by which its ports may differ and still count as equal."""


def is_in_delta(dss: Session, name: str) -> bool:
    """Whether a unit is connected between lines."""
    return dss.get(name, "conn").lower() in ("delta", "ll")


def voltage_holders(dss: Session) -> list[str]:
    """The generators that hold a voltage."""
    return [name for name in dss.enabled("generator") if dss.get(name, "model") == _HOLDS_VOLTAGE]


def damping_commands(dss: Session) -> list[str]:
    """Shorten to a fifth the steps of generators that hold a voltage, whose iteration can cycle."""
    return [f"edit {quote(name)} pvfactor=0.02" for name in voltage_holders(dss)]


def reacting_units(dss: Session) -> Iterator[str]:
    """The units whose output answers their voltage in a way that no exponent describes."""
    for name in dss.enabled(*UNIT_KINDS):
        if name.startswith("generator."):
            reacts = dss.get(name, "model") in (_HOLDS_VOLTAGE, _LIMITS_CURRENT)
        else:
            reacts = dss.get(name, "limitcurrent") == "Yes"
        if reacts or dss.get(name, "balanced") == "Yes":
            yield name


def read_unit(dss: Session, name: str, model_range: tuple[float, float]) -> Unit:
    """A unit with its output in OpenDSS's present solution."""
    is_delta = is_in_delta(dss, name)
    exponents = _EXPONENTS.get(dss.get(name, "model"), (0, 0))
    dss.select(name)
    nodes = dss.nodes()
    phases = dss.element.NumPhases
    unit = Unit(
        name=name,
        bus=nodes[0][0],
        rated_volts=rated_volts(name, dss.number(name, "kv"), phases, is_delta),
        ports=ports_of(nodes, phases, is_delta),
        terms=(),
        model_range=model_range,
        exponents=exponents,
    )
    drawn = measure(dss, unit)
    if not np.isfinite(drawn).all():
        raise ScriptError(f"{name} has no finite output: check its bus and its ratings")
    mean = complex(drawn.mean())
    return replace(
        unit,
        terms=summed_terms(exponents, (mean.real, 1j * mean.imag)),
        nominal_kva=mean * phases / 1e3,
        drawn=tuple(drawn.tolist()),
        nameplate=_nameplate(dss, unit),
    )


def measure(dss: Session, unit: Unit) -> np.ndarray:
    """The volt-amperes that each port of a unit draws in OpenDSS, referred to its rated voltage.

    The conductors have voltages v and currents i. The ports have voltages u = A v, with A of ports
    by conductors. They share the power v . i* equally, once referred to rated voltage, if their
    currents j then give A' j = i. If not, as under ``balanced=yes``, they get the least change of j
    that does.
    """
    dss.select(unit.name)
    v = dss.voltages()
    i = dss.currents()
    is_delta = len({end for _, end in unit.ports}) > 1  # The ports of a wye all end on its neutral.
    ends = ports_of(list(np.eye(len(v))), len(unit.ports), is_delta)
    a = np.array([start - end for start, end in ends])
    u = a @ v
    total = v @ i.conj()
    real_exponent, reactive_exponent = unit.exponents
    with np.errstate(all="ignore"):  # The caller checks that the result is finite.
        level = abs(u / unit.rated_volts)
        p_factor = level**real_exponent
        q_factor = level**reactive_exponent
        power = total.real * p_factor / p_factor.sum() + 1j * total.imag * q_factor / q_factor.sum()
        unexplained_current = i - a.T @ (power / u).conj()
        if abs(unexplained_current).max() > _EQUAL_SHARES * abs(i).max():
            power += u * (np.linalg.pinv(a.T) @ unexplained_current).conj()
        return (power.real / p_factor + 1j * power.imag / q_factor).round(6)


def sunshine_kw(dss: Session, name: str) -> float:
    """What a disabled PV system could deliver at OpenDSS's present time, if not curtailed."""
    dss.run(f"edit {quote(name)} pf=1")  # An edit makes it look up its shapes.
    dss.select(name)
    _, panel_kw, _, efficiency = dss.element.AllVariableValues[:4]
    limit_kw = dss.number(name, "pmpp") * dss.number(name, "%pmpp") / 100
    system = dss.circuit.PVSystems
    system.Name = label_of(name)
    is_above_cut_in = system.kW > 0
    return min(panel_kw * efficiency, limit_kw) if is_above_cut_in else 0.0


def _nameplate(dss: Session, unit: Unit) -> dict[str, Any]:
    """The keys of the device that would take a unit over. Its powers are for each phase."""
    number = partial(dss.number, unit.name)
    phases = max(1, len(unit.phases))
    if unit.kind == "generator":
        if dss.get(unit.name, "model") == _HOLDS_VOLTAGE:
            return {
                "p_max_kw": number("kw") / phases,
                "q_min_kvar": number("minkvar") / phases,
                "q_max_kvar": number("maxkvar") / phases,
            }
        return {"p_max_kw": number("kw") / phases, "pf_min": abs(number("pf")) or 1.0}

    kva = number("kva") / phases
    kvar_limits = {
        "q_min_kvar": -number("kvarmaxabs") / phases,
        "q_max_kvar": number("kvarmax") / phases,
    }
    inverter = {"kva": kva} | {key: kvar for key, kvar in kvar_limits.items() if abs(kvar) < kva}
    if unit.kind == "pvsystem":
        return inverter

    stored_kwh = min(number("kwhstored"), number("kwhrated"))
    return inverter | {
        "p_max_kw": number("kwrated") / phases,
        "capacity_kwh": number("kwhrated"),
        "initial_kwh": stored_kwh,
        "min_kwh": min(number("kwhrated") * number("%reserve") / 100, stored_kwh),
        "efficiency": number("%effcharge") / 100,
        "discharge_efficiency": number("%effdischarge") / 100,
    }
