"""Loads as their script declares them: on each port, a sum of powers of the voltage."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from edsdp.findings import Code
from edsdp.readers.opendss.session import ReadingSession, Session
from edsdp.readers.opendss.shapes import ShapeCollector
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.elements import Bus, Load

T = TypeVar("T")
Terms = tuple[tuple[float, complex], ...]
"""As in `Load.terms`: pairs of an exponent and the volt-amperes of a port that follow it."""

WIDE_RANGE = "vminpu=0.001 vmaxpu=1000"
"""Outside this range OpenDSS turns a load or a unit into an impedance, so we make it wide."""
BEYOND_RANGE = (
    "Loads beyond their vminpu or vmaxpu keep their model, where OpenDSS makes them impedances"
)
KV_FIT = 0.1
"""The share by which a listed base, or a load's kv, may differ from the rated voltage.

It lets 400 V stand for 433 V, but not 208 V for 240 V.
"""

# OpenDSS's load models.
_IMPEDANCE_MODEL = 2
_EXPONENTIAL_MODEL = 4
_ZIP_MODEL = 8
_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""Of the voltage in real and in reactive power, for the models that do not state their own."""
_ZIP_EXPONENTS = (2, 1, 0, 2, 1, 0)
"""Those that go with the first six values of `zipv`. The seventh is the cut-off voltage."""
_FIXED_KVAR_MODELS = {6: 1, 7: 3}
"""The models whose reactive power ignores multipliers and shapes, and their twins that do not."""

# The values of a load's `status`.
_VARIABLE = 0
_FIXED = 1
_EXEMPT = 2

_TRACE_KW = 1e-6
"""Replaces a nominal power of 0 under a shape in actual kW, which is held as a factor on it."""


def ports_of(conductors: Sequence[T], phases: int, is_delta: bool) -> tuple[tuple[T, T], ...]:
    """Pair each phase's conductor with the next in a delta, and with the last in a wye."""
    if is_delta:
        return tuple((conductors[k], conductors[(k + 1) % len(conductors)]) for k in range(phases))
    return tuple((conductors[k], conductors[-1]) for k in range(phases))


def rated_volts(name: str, kv: float, phases: int, is_delta: bool) -> float:
    """The rating of one port. In a wye of two or three phases, `kv` is between lines."""
    if not kv > 0:
        raise ScriptError(f"{name} has kv={kv:g}: give its rated voltage")
    if phases in (2, 3) and not is_delta:
        return 1e3 * kv / 3**0.5
    return 1e3 * kv


def summed_terms(exponents: Iterable[float], volt_amperes: Iterable[complex]) -> Terms:
    """Sum the volt-amperes that follow the same exponent. There is always at least one term."""
    totals: dict[float, complex] = {}
    for exponent, amount in zip(exponents, volt_amperes, strict=True):
        if amount:
            totals[float(exponent)] = totals.get(exponent, 0j) + complex(amount)
    if not totals:
        return ((0.0, 0j),)
    return tuple(sorted(totals.items()))


def out_of_range(dss: Session) -> list[str]:
    """The loads that OpenDSS, in its present solution, has turned into impedances."""
    names = []
    for load in dss.circuit.Loads:
        name = f"load.{load.Name}"
        phases = dss.element.NumPhases
        is_delta = load.IsDelta
        voltages = dss.voltages().tolist()
        rated = rated_volts(name, load.kV, phases, is_delta)
        if load.Model == _IMPEDANCE_MODEL:
            continue
        levels = [abs(start - end) / rated for start, end in ports_of(voltages, phases, is_delta)]
        if any(0 < level < load.Vminpu or level > load.Vmaxpu for level in levels):
            names.append(name)
    return names


def check_zip_loads(dss: Session) -> None:
    """Refuse a ZIP load with no coefficients. OpenDSS does too, but does not name the load."""
    for load in dss.circuit.Loads:
        if load.Model == _ZIP_MODEL and not load.ZIPV[:6].any():
            raise ScriptError(
                f"load.{load.Name} has model=8 but no coefficients: give zipv its seven values"
            )


def read_loads(dss: ReadingSession, shapes: ShapeCollector) -> list[Load]:
    """Read the loads and their shapes. Add to `setup` and `pinning`, but do not run them."""
    loads = []
    with_cutoff = []
    with_rneut = []
    for load in dss.circuit.Loads:
        name = f"load.{load.Name}"
        loads.append(_read_load(dss, load, shapes))
        if load.Model == _ZIP_MODEL and load.ZIPV[6] > 0:
            with_cutoff.append(name)
            coefficients = " ".join(map(str, load.ZIPV[:6]))
            dss.setup.append(f"edit {quote(name)} zipv=[{coefficients} 0]")
        has_neutral_off_ground = not load.IsDelta and dss.element.NodeOrder[-1] != 0
        if has_neutral_off_ground and load.Rneut >= 0:
            with_rneut.append(name)
    if loads:
        dss.setup.append(f"batchedit load..* {WIDE_RANGE} vlowpu=0")
        dss.pinning.append("batchedit load..* status=variable")
    if dss.solution.Year or dss.solution.LoadMult != 1:
        dss.pinning.append("set year=0 loadmult=1")
    dss.note_names(
        Code.NEUTRAL_NOT_EARTHED,
        "As in OpenDSS's power flow, rneut earths nothing (a reactor would)",
        with_rneut,
    )
    dss.note_names(
        Code.ZIP_CUTOFF_IGNORED, "ZIP loads stay on below their cut-off voltage", with_cutoff
    )
    return loads


def _read_load(dss: ReadingSession, load: Any, shapes: ShapeCollector) -> Load:
    """The active `load`, whose nominal power includes the script's growth and multiplier."""
    name = f"load.{load.Name}"
    model = int(load.Model)
    status = int(load.Status)
    nodes = dss.nodes()
    phases = dss.element.NumPhases
    is_delta = load.IsDelta
    has_fixed_kvar = model in _FIXED_KVAR_MODELS
    multiplier = dss.solution.LoadMult

    factor = _growth(dss, load, name)
    if status == _VARIABLE:
        factor *= multiplier
    stated = complex(load.kW, load.kvar)
    nominal = complex(stated.real * factor, stated.imag if has_fixed_kvar else stated.imag * factor)
    if not np.isfinite(nominal):
        raise ScriptError(f"{name} has no finite power: check its kw and pf")
    if status != _FIXED:
        shape_names = (load.daily, load.Yearly, load.duty)
        needs_nominal_power = shapes.add_load(name, shape_names, stated, has_fixed_kvar)
        if needs_nominal_power:
            nominal = complex(nominal.real or _TRACE_KW, nominal.imag or _TRACE_KW)

    if nominal != stated:
        dss.pinning.append(f"edit {quote(name)} kw={nominal.real!r} kvar={nominal.imag!r}")
    if has_fixed_kvar:
        dss.pinning.append(f"edit {quote(name)} model={_FIXED_KVAR_MODELS[model]}")

    yearly_factor = multiplier if status == _EXEMPT else 1.0
    return Load(
        name=name,
        bus=nodes[0][0],
        terms=_port_terms(load, model, nominal, phases),
        rated_volts=rated_volts(name, load.kV, phases, is_delta),
        ports=ports_of(nodes, phases, is_delta),
        nominal_kva=nominal,
        model_range=(0.0, np.inf) if model == _IMPEDANCE_MODEL else (load.Vminpu, load.Vmaxpu),
        in_yearly_mode=(yearly_factor, 1.0 if has_fixed_kvar else yearly_factor),
    )


def _growth(dss: Session, load: Any, name: str) -> float:
    """The factor by which the active `load` has grown in the year that the script sets."""
    year = dss.solution.Year
    if not year:
        return 1.0
    if load.Growth:
        raise ScriptError(
            f"{name} grows by a shape, which cannot be represented: remove `set year`"
        )
    return (1 + dss.solution.pctGrowth / 100) ** (year - 1)


def _port_terms(load: Any, model: int, nominal_kva: complex, phases: int) -> Terms:
    """What each port of the active `load` draws, by exponent of the voltage."""
    real = 1e3 * nominal_kva.real / phases
    reactive = 1j * (1e3 * nominal_kva.imag / phases)
    if model == _ZIP_MODEL:
        return summed_terms(_ZIP_EXPONENTS, [*(real * load.ZIPV[:3]), *(reactive * load.ZIPV[3:6])])
    if model == _EXPONENTIAL_MODEL:
        return summed_terms((load.CVRwatts, load.CVRvars), (real, reactive))
    return summed_terms(_EXPONENTS[model], (real, reactive))


def note_misfits(dss: ReadingSession, loads: Iterable[Load], buses: Mapping[str, Bus]) -> None:
    """Name the loads and units whose `kv` is far from the nominal voltage across them."""
    names = []
    for load in loads:
        bus = buses[load.bus]
        (_, start), (_, end) = load.ports[0]
        volts = bus.across(start, end) * bus.base_volts
        if volts and abs(load.rated_volts / volts - 1) > KV_FIT:
            names.append(load.name)
    dss.note_names(
        Code.KV_MISFIT,
        "The kv of these does not fit their bus, so their power may not be what was meant",
        names,
    )
