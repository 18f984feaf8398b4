"""Loads as powers of the voltage on ports, and the shapes that loads and other elements follow."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import SHAPE_KINDS, Load, Shape
from edsdp.scenario.problems import listing

WIDE = "vminpu=0.001 vmaxpu=1000"
"""Outside these voltages the engine turns a load into an impedance."""
BEYOND_RANGE = "Loads beyond their vminpu or vmaxpu keep their model, where OpenDSS makes them impedances"

_TRACE_KW = 1e-6
"""Stands for a nominal power of 0 under a shape in actual kW, which is held as a factor on that power."""
_PROBE = "edsdp_probe"
_SHAPED = ("vsource", "generator", "pvsystem", "storage", "storagecontroller")

_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""Of real and reactive power, by the engine's load model. Model 4 states its own, and 8 is a ZIP load."""
_FIXED_REACTIVE = {6: 1, 7: 3}
"""Models whose reactive power ignores multipliers and shapes, and their twins that do not."""
_VARIABLE, _FIXED, _EXEMPT = 0, 1, 2

T = TypeVar("T")
Parts = Iterable[tuple[float, float]]
"""Pairs of an exponent and the watts or vars that follow it."""


def ports_of(nodes: Sequence[T], phases: int, delta: bool) -> tuple[tuple[T, T], ...]:
    return tuple((nodes[k], nodes[(k + 1) % len(nodes) if delta else -1]) for k in range(phases))


def rated_volts(name: str, kv: float, phases: int, delta: bool) -> float:
    if not kv > 0:
        raise ScriptError(f"{name} has kv={kv:g}: give its rated voltage")
    return 1e3 * kv / (3**0.5 if phases in (2, 3) and not delta else 1)


def terms_of(real: Parts, reactive: Parts) -> tuple[tuple[float, complex], ...]:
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
        rated = rated_volts(f"load.{load.Name}", load.kV, phases, delta)
        levels = [abs(one - other) / rated for one, other in ports_of(voltages, phases, delta)]
        if load.Model != 2 and any(0 < level < load.Vminpu or level > load.Vmaxpu for level in levels):
            names.append(f"load.{load.Name}")
    return names


def read_loads(
    engine: Engine, shapes: Shapes, setup: list[str], pinning: list[str], notes: list[str]
) -> list[Load]:
    """Read the loads and their shapes, and add to the feeder's `setup` and `pinning`."""
    solution = engine.circuit.Solution
    year = solution.Year
    growth = (1 + solution.pctGrowth / 100) ** (year - 1) if year else 1.0
    multiplier = solution.LoadMult
    loads, cut_off, earthed = [], [], []
    for load in engine.circuit.Loads:
        name, model, status = f"load.{load.Name}", int(load.Model), int(load.Status)
        nodes, phases, delta = engine.nodes(), engine.element.NumPhases, load.IsDelta
        if year and load.Growth:
            raise ScriptError(f"{name} grows by a shape, which cannot be represented: remove `set year`")
        factor = growth * (multiplier if status == _VARIABLE else 1)
        stated = complex(load.kW, load.kvar)
        nominal = complex(stated.real * factor, stated.imag * (1 if model in _FIXED_REACTIVE else factor))
        if not np.isfinite(nominal):
            raise ScriptError(f"{name} has no finite power: check its kw and pf")
        if status != _FIXED and shapes.add_load(name, (load.daily, load.Yearly, load.duty), stated, model):
            nominal = complex(nominal.real or _TRACE_KW, nominal.imag or _TRACE_KW)
        p, q = 1e3 * nominal.real / phases, 1e3 * nominal.imag / phases
        if model == 8:
            zipv = load.ZIPV
            terms = terms_of(
                zip((2, 1, 0), p * zipv[:3], strict=True), zip((2, 1, 0), q * zipv[3:6], strict=True)
            )
            if zipv[6] > 0:
                cut_off.append(name)
                setup.append(f"edit {quote(name)} zipv=[{' '.join(map(str, zipv[:6]))} 0]")
        else:
            real, reactive = (load.CVRwatts, load.CVRvars) if model == 4 else _EXPONENTS[model]
            terms = terms_of([(real, p)], [(reactive, q)])
        if nominal != stated:
            pinning.append(f"edit {quote(name)} kw={nominal.real!r} kvar={nominal.imag!r}")
        if model in _FIXED_REACTIVE:
            pinning.append(f"edit {quote(name)} model={_FIXED_REACTIVE[model]}")
        if not delta and nodes[-1][1] and load.Rneut >= 0:
            earthed.append(name)
        volts, ports = rated_volts(name, load.kV, phases, delta), ports_of(nodes, phases, delta)
        model_range = (0.0, np.inf) if model == 2 else (load.Vminpu, load.Vmaxpu)
        yearly = multiplier if status == _EXEMPT else 1.0
        in_yearly_mode = yearly, 1.0 if model in _FIXED_REACTIVE else yearly
        loads.append(Load(name, nodes[0][0], ports, volts, terms, nominal, model_range, in_yearly_mode))
    if loads:
        setup.append(f"batchedit load..* {WIDE} vlowpu=0")
        pinning.append("batchedit load..* status=variable")
    if year or multiplier != 1:
        pinning.append("set year=0 loadmult=1")
    if earthed:
        notes.append(
            f"As in OpenDSS's power flow, rneut earths nothing (a reactor would): {listing(earthed)}."
        )
    if cut_off:
        notes.append(f"ZIP loads stay on below their cut-off voltage: {listing(cut_off)}.")
    return loads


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
        hours = np.linspace(0, given[-1], int(np.clip(60 * given[-1], 1, 20_000)) + 1)[1:]
        p, q = (np.interp(hours - hours[0] / 2, given, values) for values in (p, q))
    return Shape(name, hours, p, q, 60 * max(interval, 0), actual)


class Shapes:
    """Gathers the shapes of each element in `found`. Loads that follow one in the same way share it."""

    def __init__(self, engine: Engine, format: int) -> None:
        self.found: dict[str, dict[str, Shape]] = {}
        self._engine, self._format, self._has_probe = engine, format, False
        self._read = cache(lambda name: read_shape(engine, name))
        self._as_followed = cache(self._followed)

    def add_load(self, name: str, names: Sequence[str], stated: complex, model: int) -> bool:
        """Add a load's shapes, in the order of SHAPE_KINDS. Tell whether it needs a nominal power."""
        names = names[:1] if self._format == 1 else names
        if not any(names):
            return False
        actual = any(self._read(shape).actual for shape in names if shape)
        slope = self._kvar_a_kw(name, stated) if actual else 0.0
        kvar = stated.imag if actual else 1.0
        self.found[name] = {
            kind: self._as_followed(shape, round(slope, 12), kvar if model in _FIXED_REACTIVE else None)
            for kind, shape in zip(SHAPE_KINDS, names, strict=False)
            if shape
        }
        return actual and self._format > 1

    def add_others(self) -> None:
        """Add the shapes of sources, units and their controllers, which the engine will follow itself."""
        engine = self._engine
        for name in [name for kind in _SHAPED for name in engine.enabled(kind)] * (self._format > 1):
            if own := {kind: self._read(shape) for kind in SHAPE_KINDS if (shape := engine.get(name, kind))}:
                self.found[name] = own

    def _kvar_a_kw(self, name: str, stated: complex) -> float:
        """What the engine takes where an actual shape has no kvar: 0, unless it holds that `pf` was given.

        No property shows that, so the load is given such a shape for a moment.
        """
        if self._format == 1:
            return stated.imag / (stated.real or 1)
        engine = self._engine
        if not self._has_probe:
            engine.run(f"new loadshape.{_PROBE} npts=1 mult=[1] useactual=yes")
            self._has_probe = True
        engine.run(f"edit {quote(name)} duty={_PROBE}")
        slope = engine.number(name, "kvar")
        engine.run(f"edit {quote(name)} kw={stated.real!r} kvar={stated.imag!r}")
        return slope

    def _followed(self, name: str, slope: float, fixed_kvar: float | None) -> Shape:
        """A shape as one load follows it. `slope` is its kvar a kW wherever an actual shape has no kvar."""
        shape = self._read(name)
        if fixed_kvar is not None:
            return replace(shape, q=np.full(len(shape.p), fixed_kvar if shape.actual else 1.0))
        if not (shape.actual and slope) or (self._format == 1 and shape.q.any()):
            return shape
        return replace(shape, q=np.where(shape.q == 0, slope * shape.p, shape.q))
