"""Loads and units as powers of the voltage on ports, and the shapes that they follow.

A unit is one of the script's own generators, PV systems and storage units. A load's power is as declared,
but a unit's is measured in the engine's solution.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar

import numpy as np

from edsdp.findings import Code
from edsdp.readers.opendss.session import Engine, ScriptError, Snapshot, quote
from edsdp.scenario.feeder import SHAPE_KINDS, UNIT_KINDS, Bus, Load, Shape, Unit

T = TypeVar("T")

WIDE = "vminpu=0.001 vmaxpu=1000"
"""Outside these voltages the engine turns a load into an impedance."""
BEYOND_RANGE = (
    "Loads beyond their vminpu or vmaxpu keep their model, where OpenDSS makes them impedances"
)
FITS = 0.1
"""How far a listed base, or a load's kv, may be from the rating: 400 V for 433 V, not 208 V for 240 V."""

_LOAD_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""Of real and reactive power, by the engine's load model. Model 4 states its own, and 8 is a ZIP load."""
_UNIT_EXPONENTS = {"2": (2, 2), "5": (0, 2)}
"""The same for a unit. Its other models are of constant power."""
_FIXED_REACTIVE = {6: 1, 7: 3}
"""Load models whose reactive power ignores multipliers and shapes, and their twins that do not."""
_VARIABLE, _FIXED, _EXEMPT = 0, 1, 2
"""The values of a load's `status`."""
_TRACE_KW = 1e-6
"""Stands for a nominal power of 0 under a shape in actual kW, which is held as a factor on that power."""
_EQUAL = 1e-6
"""The share of a unit's current by which its ports may differ and still count as equal."""
_MOST_POINTS = 20_000
"""A shape with hours of its own is sampled every minute, or at this many points if that is fewer."""


def ports_of(conductors: Sequence[T], phases: int, delta: bool) -> tuple[tuple[T, T], ...]:
    """Pair each phase's conductor with the next in a delta, and with the last in a wye."""
    return tuple(
        (conductors[k], conductors[(k + 1) % len(conductors) if delta else -1])
        for k in range(phases)
    )


def _rated_volts(name: str, kv: float, phases: int, delta: bool) -> float:
    """The rating of one port. In a wye of two or three phases, `kv` is between lines."""
    if not kv > 0:
        raise ScriptError(f"{name} has kv={kv:g}: give its rated voltage")
    return 1e3 * kv / (3**0.5 if phases in (2, 3) and not delta else 1)


def _terms(
    exponents: Iterable[float], volt_amperes: Iterable[complex]
) -> tuple[tuple[float, complex], ...]:
    """A load's `terms`: the volt-amperes that follow each exponent, summed."""
    terms: dict[float, complex] = {}
    for exponent, amount in zip(exponents, volt_amperes, strict=True):
        if amount:
            terms[float(exponent)] = terms.get(exponent, 0j) + complex(amount)
    return tuple(sorted(terms.items())) or ((0.0, 0j),)


def out_of_range(engine: Engine) -> list[str]:
    """The loads that the engine, in its present solution, has turned into impedances."""
    names = []
    for load in engine.circuit.Loads:
        name, phases, delta = f"load.{load.Name}", engine.element.NumPhases, load.IsDelta
        voltages = np.asarray(engine.element.Voltages).view(complex).tolist()
        rated = _rated_volts(name, load.kV, phases, delta)
        levels = [abs(one - other) / rated for one, other in ports_of(voltages, phases, delta)]
        if load.Model != 2 and any(
            0 < level < load.Vminpu or level > load.Vmaxpu for level in levels
        ):
            names.append(name)
    return names


def read_loads(engine: Snapshot, shapes: Shapes) -> list[Load]:
    """Read the loads and their shapes, and add to the feeder's `setup` and `pinning` without running them."""
    loads, cut_off, earthed = [], [], []
    for load in engine.circuit.Loads:
        name = f"load.{load.Name}"
        loads.append(_read_load(engine, load, shapes))
        if load.Model == 8 and load.ZIPV[6] > 0:
            cut_off.append(name)
            engine.setup.append(f"edit {quote(name)} zipv=[{' '.join(map(str, load.ZIPV[:6]))} 0]")
        if not load.IsDelta and engine.element.NodeOrder[-1] and load.Rneut >= 0:
            earthed.append(name)
    if loads:
        engine.setup.append(f"batchedit load..* {WIDE} vlowpu=0")
        engine.pinning.append("batchedit load..* status=variable")
    if engine.solution.Year or engine.solution.LoadMult != 1:
        engine.pinning.append("set year=0 loadmult=1")
    engine.note(
        Code.NEUTRAL_NOT_EARTHED,
        "As in OpenDSS's power flow, rneut earths nothing (a reactor would)",
        earthed,
    )
    engine.note(Code.ZIP_CUTOFF_IGNORED, "ZIP loads stay on below their cut-off voltage", cut_off)
    return loads


def _read_load(engine: Snapshot, load: Any, shapes: Shapes) -> Load:
    """The active `load`, whose nominal power includes the script's growth and multiplier."""
    name, model, status = f"load.{load.Name}", int(load.Model), int(load.Status)
    nodes, phases, delta = engine.nodes(), engine.element.NumPhases, load.IsDelta
    year, multiplier, fixed_kvar = (
        engine.solution.Year,
        engine.solution.LoadMult,
        model in _FIXED_REACTIVE,
    )
    if year and load.Growth:
        raise ScriptError(
            f"{name} grows by a shape, which cannot be represented: remove `set year`"
        )
    growth = (1 + engine.solution.pctGrowth / 100) ** (year - 1) if year else 1.0
    stated, factor = (
        complex(load.kW, load.kvar),
        growth * (multiplier if status == _VARIABLE else 1),
    )
    nominal = complex(stated.real * factor, stated.imag * (1 if fixed_kvar else factor))
    if not np.isfinite(nominal):
        raise ScriptError(f"{name} has no finite power: check its kw and pf")
    if status != _FIXED and shapes.add_load(
        name, (load.daily, load.Yearly, load.duty), stated, fixed_kvar
    ):
        nominal = complex(nominal.real or _TRACE_KW, nominal.imag or _TRACE_KW)
    if nominal != stated:
        engine.pinning.append(f"edit {quote(name)} kw={nominal.real!r} kvar={nominal.imag!r}")
    if fixed_kvar:
        engine.pinning.append(f"edit {quote(name)} model={_FIXED_REACTIVE[model]}")
    p, q = 1e3 * nominal.real / phases, 1j * (1e3 * nominal.imag / phases)
    if model == 8:
        terms = _terms((2, 1, 0) * 2, [*p * load.ZIPV[:3], *q * load.ZIPV[3:6]])
    else:
        terms = _terms(
            (load.CVRwatts, load.CVRvars) if model == 4 else _LOAD_EXPONENTS[model], (p, q)
        )
    volts, ports = _rated_volts(name, load.kV, phases, delta), ports_of(nodes, phases, delta)
    model_range = (0.0, np.inf) if model == 2 else (load.Vminpu, load.Vmaxpu)
    yearly = multiplier if status == _EXEMPT else 1.0
    in_yearly_mode = yearly, 1.0 if fixed_kvar else yearly
    return Load(name, nodes[0][0], ports, volts, terms, nominal, model_range, in_yearly_mode)


def note_misfits(engine: Snapshot, loads: Iterable[Load], buses: Mapping[str, Bus]) -> None:
    """Name the loads and units whose `kv` is far from the nominal voltage across them."""
    names = []
    for load in loads:
        bus, ((_, first), (_, second)) = buses[load.bus], load.ports[0]
        volts = bus.across(first, second) * bus.base_volts
        if volts and abs(load.rated_volts / volts - 1) > FITS:
            names.append(load.name)
    engine.note(
        Code.KV_MISFIT,
        "The kv of these does not fit their bus, so their power may not be what was meant",
        names,
    )


def read_shape(engine: Engine, name: str) -> Shape:
    """A shape's points. Without `qmult`, the engine takes the factors of real power, or no kvar at all."""
    shape = engine.circuit.LoadShapes
    shape.Name = name
    count, actual, interval = shape.Npts, shape.UseActual, shape.HrInterval
    p, q = np.array(shape.Pmult), np.array(shape.Qmult)
    if count == 0 or len(p) != count or not np.isfinite(p).all():
        raise ScriptError(f"loadshape.{name} has no values: give it npts and mult")
    if len(q) != count or (count == 1 and q[0] == 0):
        q = 0 * p if actual else p
    hours = interval * np.arange(1, count + 1)
    if interval <= 0:  # The engine draws straight lines between points at stated hours.
        given = np.array(shape.TimeArray)
        if len(given) != count or not given[-1] > 0:
            raise ScriptError(f"loadshape.{name} has interval=0 but no hours: give it `hour`")
        hours = np.linspace(0, given[-1], int(np.clip(60 * given[-1], 1, _MOST_POINTS)) + 1)[1:]
        p, q = (np.interp(hours - hours[0] / 2, given, values) for values in (p, q))
    return Shape(name, hours, p, q, 60 * max(interval, 0), actual)


class Shapes:
    """Gathers the shapes of each element in `found`. Format 1 knew only the daily shapes of loads."""

    def __init__(self, engine: Snapshot) -> None:
        """Each shape is read once, and loads that follow it in the same way share it."""
        self.found: dict[str, dict[str, Shape]] = {}
        self._engine, self._is_old = engine, not engine.rules.follows_every_shape
        self._read, self._shared = cache(partial(read_shape, engine)), cache(self._as_followed)

    def add_load(self, name: str, names: Sequence[str], stated: complex, fixed_kvar: bool) -> bool:
        """Add a load's shapes, in the order of SHAPE_KINDS. Tell whether it needs a nominal power."""
        kinds = SHAPE_KINDS[:1] if self._is_old else SHAPE_KINDS
        own = {kind: shape for kind, shape in zip(kinds, names, strict=False) if shape}
        actual = any(self._read(shape).actual for shape in own.values())
        slope = round(self._kvar_a_kw(name, stated), 12) if actual else 0.0
        kvar = (stated.imag if actual else 1.0) if fixed_kvar else None
        if own:
            self.found[name] = {
                kind: self._shared(shape, slope, kvar) for kind, shape in own.items()
            }
        return actual and not self._is_old

    def add_others(self) -> None:
        """Add the shapes of sources, units and their controllers, which the engine will follow itself."""
        engine = self._engine
        for name in (
            () if self._is_old else engine.enabled("vsource", *UNIT_KINDS, "storagecontroller")
        ):
            if own := {
                kind: self._read(shape) for kind in SHAPE_KINDS if (shape := engine.get(name, kind))
            }:
                self.found[name] = own

    def _kvar_a_kw(self, name: str, stated: complex) -> float:
        """What the engine takes where an actual shape has no kvar: 0, unless it holds that `pf` was given.

        No property shows that, so the load is given such a shape for a moment.
        """
        if self._is_old:
            return stated.imag / (stated.real or 1)
        self._engine.run(f"edit {quote(name)} duty={self._one_kw}")
        slope = self._engine.number(name, "kvar")
        self._engine.run(f"edit {quote(name)} kw={stated.real!r} kvar={stated.imag!r}")
        return slope

    @cached_property
    def _one_kw(self) -> str:
        """The name of a shape of 1 kW, which is defined on first use."""
        self._engine.run("new loadshape.edsdp_probe npts=1 mult=[1] useactual=yes")
        return "edsdp_probe"

    def _as_followed(self, name: str, slope: float, fixed_kvar: float | None) -> Shape:
        """A shape as one load follows it. `slope` is its kvar a kW wherever an actual shape has no kvar."""
        shape = self._read(name)
        if fixed_kvar is not None:
            return replace(shape, q=np.full(len(shape.p), fixed_kvar if shape.actual else 1.0))
        if not (shape.actual and slope) or (self._is_old and shape.q.any()):
            return shape
        return replace(shape, q=np.where(shape.q == 0, slope * shape.p, shape.q))


def is_delta(engine: Engine, name: str) -> bool:
    """Whether a unit is connected between lines."""
    return engine.get(name, "conn").lower() in ("delta", "ll")


def damping(engine: Engine) -> list[str]:
    """Commands that shorten to a fifth the steps of generators that hold a voltage, which can circle."""
    holding = [name for name in engine.enabled("generator") if engine.get(name, "model") == "3"]
    return [f"edit {quote(name)} pvfactor=0.02" for name in holding]


def reacting_units(engine: Engine) -> Iterator[str]:
    """The units whose output answers their voltage in a way that no power of that voltage describes."""
    for name in engine.enabled(*UNIT_KINDS):
        key, values = (
            ("model", ("3", "7")) if name.startswith("generator.") else ("limitcurrent", ("Yes",))
        )
        if engine.get(name, key) in values or engine.get(name, "balanced") == "Yes":
            yield name


def read_unit(engine: Engine, name: str, model_range: tuple[float, float]) -> Unit:
    """A unit with its output in the engine's solution, which covers inverter limits, losses and idling."""
    delta, exponents = (
        is_delta(engine, name),
        _UNIT_EXPONENTS.get(engine.get(name, "model"), (0, 0)),
    )
    engine.select(name)
    nodes, phases = engine.nodes(), engine.element.NumPhases
    volts, ports = (
        _rated_volts(name, engine.number(name, "kv"), phases, delta),
        ports_of(nodes, phases, delta),
    )
    unit = Unit(name, nodes[0][0], ports, volts, (), 0j, model_range, exponents=exponents)
    drawn = measure(engine, unit)
    if not np.isfinite(drawn).all():
        raise ScriptError(f"{name} has no finite output: check its bus and its ratings")
    mean = complex(drawn.mean())
    return replace(
        unit,
        terms=_terms(exponents, (mean.real, 1j * mean.imag)),
        nominal_kva=mean * phases / 1e3,
        drawn=tuple(drawn.tolist()),
        nameplate=_nameplate(engine, unit),
    )


def measure(engine: Engine, unit: Unit) -> np.ndarray:
    """The volt-amperes that each port of a unit draws in the engine, referred to its rated voltage.

    The conductors have voltages v and currents i, and the ports u = A v. The ports share the power v . i*
    equally if their currents j then give A' j = i. If not, as under ``balanced=yes``, they get the least
    change of j that does.
    """
    engine.select(unit.name)
    v, i = (
        np.asarray(engine.element.Voltages).view(complex),
        np.asarray(engine.element.Currents).view(complex),
    )
    delta = len({end for _, end in unit.ports}) > 1  # The ports of a wye all end on its neutral.
    a = np.array(
        [start - end for start, end in ports_of(list(np.eye(len(v))), len(unit.ports), delta)]
    )
    u, total = a @ v, v @ i.conj()
    with np.errstate(all="ignore"):  # The caller checks that the result is finite.
        p_law, q_law = (abs(u / unit.rated_volts) ** exponent for exponent in unit.exponents)
        power = total.real * p_law / p_law.sum() + 1j * total.imag * q_law / q_law.sum()
        missing = i - a.T @ (power / u).conj()
        if abs(missing).max() > _EQUAL * abs(i).max():
            power += u * (np.linalg.pinv(a.T) @ missing).conj()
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
    """The keys of the device that would take a unit over. Its powers are for each of `n` phases."""
    value, n = partial(engine.number, unit.name), max(1, len(unit.phases))
    if unit.kind == "generator" and engine.get(unit.name, "model") == "3":
        keys = {"p_max_kw": "kw", "q_min_kvar": "minkvar", "q_max_kvar": "maxkvar"}
        return {ours: value(theirs) / n for ours, theirs in keys.items()}
    if unit.kind == "generator":
        return {"p_max_kw": value("kw") / n, "pf_min": abs(value("pf")) or 1.0}
    kva, kvars = (
        value("kva") / n,
        {"q_min_kvar": -value("kvarmaxabs") / n, "q_max_kvar": value("kvarmax") / n},
    )
    inverter = {"kva": kva} | {key: kvar for key, kvar in kvars.items() if abs(kvar) < kva}
    if unit.kind == "pvsystem":
        return inverter
    stored = min(value("kwhstored"), value("kwhrated"))
    return inverter | {
        "p_max_kw": value("kwrated") / n,
        "capacity_kwh": value("kwhrated"),
        "initial_kwh": stored,
        "min_kwh": min(value("kwhrated") * value("%reserve") / 100, stored),
        "efficiency": value("%effcharge") / 100,
        "discharge_efficiency": value("%effdischarge") / 100,
    }
