"""The script's generators, PV systems and storage units: their ratings, and their output in the engine."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.loads import ports_of, rated_volts, terms_of
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import UNIT_KINDS, Unit

_EXPONENTS = {"2": (2, 2), "5": (0, 2)}
"""Of real and reactive power, by the engine's model. The other models are of constant power."""
_EQUAL = 1e-6
"""The share of a unit's current by which its ports may differ and still count as equal."""


def unit_names(engine: Engine) -> list[str]:
    return [name for kind in UNIT_KINDS for name in engine.enabled(kind)]


def is_delta(engine: Engine, name: str) -> bool:
    return engine.get(name, "conn").lower() in ("delta", "ll")


def damping(engine: Engine) -> list[str]:
    """Commands that shorten the steps of generators that hold a voltage, which can circle for ever."""
    holding = [name for name in engine.enabled("generator") if engine.get(name, "model") == "3"]
    return [f"edit {quote(name)} pvfactor=0.02" for name in holding]  # a fifth of the default


def reacts(engine: Engine, name: str) -> bool:
    """Whether a unit's output answers its voltage in a way that a power of that voltage does not describe."""
    if name.startswith("generator."):
        return engine.get(name, "model") in ("3", "7") or engine.get(name, "balanced") == "Yes"
    return "Yes" in (engine.get(name, "balanced"), engine.get(name, "limitcurrent"))


def read_unit(engine: Engine, name: str, model_range: tuple[float, float]) -> Unit:
    """A unit with its output in the engine's solution, which covers inverter limits, losses and idling."""
    delta, exponents = is_delta(engine, name), _EXPONENTS.get(engine.get(name, "model"), (0, 0))
    engine.select(name)
    nodes, phases = engine.nodes(), engine.element.NumPhases
    volts = rated_volts(name, engine.number(name, "kv"), phases, delta)
    unit = Unit(
        name, nodes[0][0], ports_of(nodes, phases, delta), volts, (), 0j, model_range, exponents=exponents
    )
    drawn = measure(engine, unit, incidence(engine, unit))
    if not np.isfinite(drawn).all():
        raise ScriptError(f"{name} has no finite output: check its bus and its ratings")
    mean = complex(drawn.mean())
    return replace(
        unit,
        terms=terms_of([(exponents[0], mean.real)], [(exponents[1], mean.imag)]),
        nominal_kva=mean * phases / 1e3,
        drawn=tuple(drawn.tolist()),
        nameplate=_nameplate(engine, unit),
    )


def incidence(engine: Engine, unit: Unit) -> np.ndarray:
    """The matrix A, ports by conductors, for which A v are the voltages of a unit's ports."""
    delta = is_delta(engine, unit.name)
    engine.select(unit.name)
    conductors = np.eye(engine.element.NumConductors)
    return np.array([start - end for start, end in ports_of(list(conductors), len(unit.ports), delta)])


def measure(engine: Engine, unit: Unit, matrix: np.ndarray) -> np.ndarray:
    """The volt-amperes that each port of a unit draws in the engine, referred to its rated voltage.

    The ports share the power equally if that gives the currents of the conductors. If not, as under
    ``balanced=yes``, they get the least change of current that does. `matrix` is the unit's `incidence`.
    """
    engine.select(unit.name)
    voltages, currents = engine.phasors()
    u, total = matrix @ voltages, voltages @ currents.conj()
    with np.errstate(all="ignore"):  # The caller checks that the result is finite.
        p_law, q_law = (abs(u / unit.rated_volts) ** exponent for exponent in unit.exponents)
        power = total.real * p_law / p_law.sum() + 1j * total.imag * q_law / q_law.sum()
        missing = currents - matrix.T @ (power / u).conj()
        if abs(missing).max() > _EQUAL * abs(currents).max():
            power += u * (np.linalg.pinv(matrix.T) @ missing).conj()
        return (power.real / p_law + 1j * power.imag / q_law).round(6)


def sunshine_kw(engine: Engine, name: str) -> float:
    """What a disabled PV system could deliver at the engine's present time, if nothing curtailed it."""
    engine.run(f"edit {quote(name)} pf=1")  # An edit makes it look up its shapes.
    engine.select(name)
    _, panel_kw, _, efficiency = engine.element.AllVariableValues[:4]
    most = engine.number(name, "pmpp") * engine.number(name, "%pmpp") / 100
    systems = engine.circuit.PVSystems
    systems.Name = name.partition(".")[2]
    return min(panel_kw * efficiency, most) if systems.kW > 0 else 0.0  # It is 0 below the cut-in.


def _nameplate(engine: Engine, unit: Unit) -> dict[str, Any]:
    """The keys of the device that would take a unit over."""

    def value(key: str) -> float:
        return engine.number(unit.name, key)

    def each(key: str) -> float:
        return value(key) / max(1, len(unit.phases))

    if unit.kind == "generator":
        if engine.get(unit.name, "model") == "3":
            return {"p_max_kw": each("kw"), "q_min_kvar": each("minkvar"), "q_max_kvar": each("maxkvar")}
        return {"p_max_kw": each("kw"), "pf_min": abs(value("pf")) or 1.0}
    inverter = {"kva": each("kva"), "q_min_kvar": -each("kvarmaxabs"), "q_max_kvar": each("kvarmax")}
    inverter = {key: size for key, size in inverter.items() if key == "kva" or abs(size) < inverter["kva"]}
    if unit.kind == "pvsystem":
        return inverter
    stored = min(value("kwhstored"), value("kwhrated"))
    return inverter | {
        "p_max_kw": each("kwrated"),
        "capacity_kwh": value("kwhrated"),
        "initial_kwh": stored,
        "min_kwh": min(value("kwhrated") * value("%reserve") / 100, stored),
        "efficiency": value("%effcharge") / 100,
        "discharge_efficiency": value("%effdischarge") / 100,
    }
