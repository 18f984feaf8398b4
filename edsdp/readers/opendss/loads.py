"""Loads as powers of the voltage on ports, and the script's generators, PV and storage as negative loads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import Load, Shape

INJECTIONS = ("generator", "pvsystem", "storage")
_WIDE = "vminpu=0.001 vmaxpu=1000"
"""Outside these voltages the engine turns a load into an impedance."""

_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""Of real and reactive power, by the engine's load model. Model 4 states its own, and 8 is a ZIP load."""
_FIXED_REACTIVE = {6: 1, 7: 3}
"""Models whose reactive power ignores multipliers and shapes, and their twins that do not."""
_VARIABLE, _FIXED = 0, 1

T = TypeVar("T")
Parts = Iterable[tuple[float, float]]
"""Pairs of an exponent and the watts or vars that follow it."""


def ports_of(nodes: Sequence[T], phases: int, delta: bool) -> tuple[tuple[T, T], ...]:
    return tuple((nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(phases))


def _rated_volts(name: str, kv: float, phases: int, delta: bool) -> float:
    if not kv > 0:
        raise ScriptError(f"{name} has kv={kv:g}: give its rated voltage")
    return 1e3 * kv / (3**0.5 if phases in (2, 3) and not delta else 1)


def _terms(real: Parts, reactive: Parts) -> tuple[tuple[float, complex], ...]:
    terms: dict[float, complex] = {}
    for unit, parts in ((1, real), (1j, reactive)):
        for exponent, amount in parts:
            if amount:
                terms[float(exponent)] = terms.get(exponent, 0j) + unit * float(amount)
    return tuple(sorted(terms.items())) or ((0.0, 0j),)


def check_loads(engine: Engine) -> None:
    """The engine objects to this too, but does not say which load is at fault."""
    for load in engine.circuit.Loads:
        if load.Model == 8 and not load.ZIPV[:6].any():
            raise ScriptError(f"load.{load.Name} has model=8 but no coefficients: give zipv its seven values")


def loads_out_of_range(engine: Engine) -> list[str]:
    """The loads that the engine, in its present solution, has turned into impedances."""
    names = []
    for load in engine.circuit.Loads:
        phases, delta = engine.element.NumPhases, load.IsDelta
        voltages = np.asarray(engine.element.Voltages).view(complex).tolist()
        rated = _rated_volts(f"load.{load.Name}", load.kV, phases, delta)
        levels = [abs(one - other) / rated for one, other in ports_of(voltages, phases, delta)]
        if load.Model != 2 and any(0 < level < load.Vminpu or level > load.Vmaxpu for level in levels):
            names.append(f"load.{load.Name}")
    return names


def read_loads(engine: Engine, commands: list[str], notes: list[str]) -> list[Load]:
    """Read the loads. The added commands make each draw its `nominal_kva` times `loadmult`."""
    solution = engine.circuit.Solution
    year = solution.Year
    growth = (1 + solution.pctGrowth / 100) ** (year - 1) if year else 1.0
    multiplier = solution.LoadMult
    shapes = _Shapes(engine)
    loads, cut_off, earthed = [], [], []
    for load in engine.circuit.Loads:
        name, model, status = f"load.{load.Name}", int(load.Model), int(load.Status)
        nodes, phases, delta = engine.nodes(), engine.element.NumPhases, load.IsDelta
        if year and load.Growth:
            raise ScriptError(f"{name} grows by a shape, which cannot be represented: remove `set year`")
        factor = growth * (multiplier if status == _VARIABLE else 1)
        nominal = complex(load.kW * factor, load.kvar * (1 if model in _FIXED_REACTIVE else factor))
        if not np.isfinite(nominal):
            raise ScriptError(f"{name} has no finite power: check its kw and pf")
        p, q = 1e3 * nominal.real / phases, 1e3 * nominal.imag / phases
        if model == 8:
            zipv = load.ZIPV
            terms = _terms(
                zip((2, 1, 0), p * zipv[:3], strict=True), zip((2, 1, 0), q * zipv[3:6], strict=True)
            )
            if zipv[6] > 0:
                cut_off.append(name)
                commands.append(f"edit {quote(name)} zipv=[{' '.join(map(str, zipv[:6]))} 0]")
        else:
            real, reactive = (load.CVRwatts, load.CVRvars) if model == 4 else _EXPONENTS[model]
            terms = _terms([(real, p)], [(reactive, q)])
        if year or multiplier != 1:
            commands.append(f"edit {quote(name)} kw={nominal.real!r} kvar={nominal.imag!r}")
        if model in _FIXED_REACTIVE:
            commands.append(f"edit {quote(name)} model={_FIXED_REACTIVE[model]}")
        if not delta and nodes[-1][1] and load.Rneut >= 0:
            earthed.append(name)
        daily = shapes.read(load.daily, nominal, model) if status != _FIXED else None
        volts = _rated_volts(name, load.kV, phases, delta)
        loads.append(Load(name, nodes[0][0], ports_of(nodes, phases, delta), volts, terms, daily, nominal))
    if loads:
        commands.append(f"batchedit load..* {_WIDE} vlowpu=0 status=variable")
    if year or multiplier != 1:
        commands.append("set year=0 loadmult=1")
    if earthed:
        notes.append(
            f"As in OpenDSS's power flow, rneut earths nothing (a reactor would): {listing(earthed)}."
        )
    if cut_off:
        notes.append(f"ZIP loads stay on below their cut-off voltage: {listing(cut_off)}.")
    return loads


class _Shapes:
    """Daily shapes as factors. Loads that follow a shape in the same way share one object."""

    def __init__(self, engine: Engine) -> None:
        self._shapes = engine.circuit.LoadShapes
        self._read: dict[tuple[str, complex, bool], Shape] = {}

    def read(self, name: str, nominal: complex, model: int) -> Shape | None:
        if not name:
            return None
        shape = self._shapes
        shape.Name = name
        actual, fixed = shape.UseActual, model in _FIXED_REACTIVE
        key = name, nominal if actual else 0, fixed
        if key not in self._read:
            count = shape.Npts
            p, q = np.array(shape.Pmult), np.array(shape.Qmult)
            if count == 0 or len(p) != count or not np.isfinite(p).all():
                raise ScriptError(f"loadshape.{name} has no values: give it npts and mult")
            has_q = len(q) == count and (count > 1 or q[0] != 0)
            if actual:  # The values are kW and kvar.
                p, q = p / (nominal.real or 1), q / (nominal.imag or 1)
            q = np.ones(count) if fixed else q if has_q else p
            hours = shape.HrInterval * np.arange(1, count + 1)
            if shape.HrInterval <= 0:  # The engine draws straight lines between points at stated hours.
                given = np.array(shape.TimeArray)
                if len(given) != count or not given[-1] > 0:
                    raise ScriptError(f"loadshape.{name} has interval=0 but no hours: give it `hour`")
                hours = np.linspace(0, given[-1], int(np.clip(60 * given[-1], 1, 20_000)) + 1)[1:]
                p, q = (np.interp(hours - hours[0] / 2, given, values) for values in (p, q))
            self._read[key] = Shape(hours, p, q)
        return self._read[key]


def read_injections(
    engine: Engine, ungrounded: Callable[[], frozenset[str]], commands: list[str], notes: list[str]
) -> list[Load]:
    """Measure each unit's output in a power flow, which covers inverter limits, losses and idling.

    The added commands keep it at that output at any voltage.
    """
    names = [name for kind in INJECTIONS for name in engine.enabled(kind)]
    if not names:
        return []
    commands += [f"edit {quote(name)} {_WIDE}" for name in names]
    engine.run_all(commands[-len(names) :])
    if not engine.solve() and not _solve_floating(engine, names, ungrounded(), commands, notes):
        raise ScriptError(
            f"OpenDSS finds no power flow, so the output of {listing(names)} is unknown: "
            "lower the load or the output in the script"
        )
    units = [_measure(engine, name) for name in names]
    regulating = [
        unit for unit in units if unit.kind == "generator" and engine.get(unit.name, "model") == "3"
    ]
    commands += [f"edit {quote(unit.name)} model=4 kvar={-unit.nominal_kva.imag!r}" for unit in regulating]
    if regulating:
        held = listing([unit.name for unit in regulating])
        notes.append(f"Generators that hold a voltage keep the reactive power of the snapshot: {held}.")
    return units


def _solve_floating(
    engine: Engine, names: list[str], ungrounded: frozenset[str], commands: list[str], notes: list[str]
) -> bool:
    """Try again, allowing for parts with no ground, where only stray admittance fixes the voltage to ground.

    There a unit in grounded wye drives that voltage away, and beside a switch rounding keeps it trembling.
    """
    wyes = []
    for name in names:
        engine.select(name)
        nodes = engine.nodes()
        if len(nodes) == 4 and nodes[0][0] in ungrounded and not nodes[-1][1]:
            wyes.append(name)
    added = [f"edit {quote(name)} conn=delta" for name in wyes] + ["set tolerance=1e-4 miniterations=200"]
    commands += added
    engine.run_all([*added, "init"])
    if wyes:
        notes.append(f"No current can return by ground from these, so they are in delta: {listing(wyes)}.")
    notes.append("OpenDSS converges here only to 1e-4 pu, so replay.dss confirms the voltages no closer.")
    return engine.solve()


def _measure(engine: Engine, name: str) -> Load:
    model, kv = engine.get(name, "model"), float(engine.get(name, "kv"))
    delta = engine.get(name, "conn").lower() in ("delta", "ll")
    engine.select(name)
    nodes, phases = engine.nodes(), engine.element.NumPhases
    voltages, currents = (
        np.asarray(x).view(complex) for x in (engine.element.Voltages, engine.element.Currents)
    )
    volts = _rated_volts(name, kv, phases, delta)
    real, reactive = {"2": (2, 2), "5": (0, 2)}.get(model, (0, 0))

    incidence = np.zeros((phases, len(nodes)))
    for k in range(phases):
        incidence[k, k], incidence[k, (k + 1) % len(nodes) if delta else -1] = 1, -1
    u = incidence @ voltages
    p_law, q_law = (np.abs(u / volts) ** exponent for exponent in (real, reactive))
    total = voltages @ currents.conj()
    p, q = total.real / p_law.sum(), total.imag / q_law.sum()
    expected = incidence.T @ ((p * p_law + 1j * q * q_law) / u).conj()
    if not np.allclose(expected, currents, rtol=0, atol=1e-6 * np.abs(currents).max() + 1e-7):
        raise ScriptError(
            f"{name} does not share its power equally among its phases, which cannot be represented: "
            "give it model=1, balanced=no and no current limit"
        )
    terms = _terms([(real, round(p, 6))], [(reactive, round(q, 6))])
    return Load(
        name, nodes[0][0], ports_of(nodes, phases, delta), volts, terms, None, complex(p, q) * phases / 1e3
    )


def listing(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
