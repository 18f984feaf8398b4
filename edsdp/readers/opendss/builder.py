"""Describe a feeder in Python. That becomes an OpenDSS script, which is read like any other."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from edsdp.errors import InputError
from edsdp.readers.opendss.graph import reach
from edsdp.readers.opendss.reader import read_script
from edsdp.readers.opendss.syntax import array
from edsdp.scenario.elements import PHASES
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.part import Part, key
from edsdp.scenario.values import Range
from edsdp.wording import shown

_MODELS = {"power": 1, "impedance": 2, "current": 5}
"""OpenDSS's number for each model of a load."""
_SYMMETRY = 1e-9
"""The share by which rounding may part the two halves of a symmetric matrix."""


def _name(value: Any) -> str:
    """A name that needs no quotes, in lower case as OpenDSS keeps it."""
    if not re.fullmatch(r"[\w-]+", str(value)):
        raise ValueError(f"expected a name of letters, digits, _ and -, not {shown(value)}.")
    return str(value).lower()


def _phases(value: Any) -> str:
    """Distinct letters of phases, in the order given."""
    text = str(value).lower()
    if not text or set(text) - set(PHASES) or len(set(text)) < len(text):
        raise ValueError(f"expected phases such as abc, bc or a, not {shown(value)}.")
    return text


def _complex(value: Any) -> np.ndarray:
    """A finite complex number, or a matrix of them."""
    try:
        values = np.array(value, dtype=complex)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"expected a number such as 0.3+0.9j, or a matrix of them, not {shown(value)}."
        )
    return values


def _scalar(value: Any) -> complex:
    """One complex number other than 0."""
    values = _complex(value)
    if values.ndim or not values:
        raise ValueError(f"expected one number other than 0, such as 1+6j, not {shown(value)}.")
    return complex(values)


Name = Annotated[str, PlainValidator(_name)]
Phases = Annotated[str, PlainValidator(_phases)]
Matrix = Annotated[Any, PlainValidator(_complex)]
Impedance = Annotated[complex, PlainValidator(_scalar)]
Number = Annotated[float, PlainValidator(Range().number)]
Positive = Annotated[float, PlainValidator(Range(0, open=True).number)]
Connection = Literal["wye", "delta"]


class _BranchKeys(Part):
    """What lines and transformers have in common."""

    from_bus: Name = key("", "The bus at one end.")
    to_bus: Name = key("", "The bus at the other end.")
    name: Name | None = None

    @property
    def label(self) -> str:
        """Its name, or else those of its ends."""
        return self.name or f"{self.from_bus}_{self.to_bus}"


class _Line(_BranchKeys):
    """A line, whose matrices are over its `phases`."""

    ohms: Matrix = key("ohm", "The impedance of the whole line.")
    phases: Phases = "abc"
    nanofarads: Matrix = 0
    length_km: Positive = 1


class _Transformer(_BranchKeys):
    """A three-phase transformer with two windings."""

    kv: Positive = key("kV", "The voltage between phases at to_bus.")
    kva: Positive = key("kVA", "The rating of all three phases.")
    percent: Impedance = 1 + 6j
    connections: tuple[Connection, Connection] = ("wye", "wye")


class _Shunt(Part):
    """What loads and capacitors have in common."""

    bus: Name = key("", "Its bus.")
    phases: Phases = "abc"
    name: Name | None = None


class _LoadKeys(_Shunt):
    """A load that is the same on each of its phases."""

    kw: Number = key("kW", "The real power of each phase.")
    kvar: Number = 0
    connection: Connection = "wye"
    model: Literal["power", "current", "impedance"] = "power"


class _Capacitor(_Shunt):
    """A capacitor bank in grounded wye."""

    kvar: Positive = key("kvar", "The rating of each phase.")


class _Design(Part):
    """The arguments of `build_feeder`, checked."""

    kv: Positive
    lines: tuple[_Line, ...]
    loads: tuple[_LoadKeys, ...]
    capacitors: tuple[_Capacitor, ...]
    transformers: tuple[_Transformer, ...]
    source_bus: Name
    voltage_pu: Positive
    source_ohms: Impedance
    frequency_hz: Positive
    name: Name


def build_feeder(
    kv: float,
    lines: Sequence[Mapping[str, Any]] = (),
    loads: Sequence[Mapping[str, Any]] = (),
    capacitors: Sequence[Mapping[str, Any]] = (),
    transformers: Sequence[Mapping[str, Any]] = (),
    *,
    source_bus: str = "source",
    voltage_pu: float = 1.0,
    source_ohms: complex = 1e-7j,
    frequency_hz: float = 60,
    name: str = "feeder",
) -> Feeder:
    """Make a feeder with no files, fed at `source_bus` with `kv` between phases.

    Each element is a dict. Powers are for each phase, `phases` defaults to ``"abc"``, and any
    element may have a `name`. A branch is otherwise called after its ends, as in ``source_town``,
    and a capacitor after its bus.

    - A line has `from_bus`, `to_bus` and `ohms`, a complex number or a symmetric matrix over its
      phases. It may have `phases`, `nanofarads` (likewise) and `length_km`, which only places it in
      plots.
    - A load has `bus` and `kw`. It may have `kvar`, `phases`, `connection` (``"wye"`` or
      ``"delta"``) and `model` (constant ``"power"``, ``"current"`` or ``"impedance"``).
    - A capacitor has `bus` and `kvar`, and may have `phases`.
    - A transformer has `from_bus`, `to_bus`, `kv` (at `to_bus`) and `kva`. It may have `percent`
      (its impedance, 1+6j by default) and `connections` (two, each ``"wye"`` or ``"delta"``).

    >>> build_feeder(
    ...     4.16,
    ...     lines=[{"from_bus": "source", "to_bus": "town", "ohms": 0.3 + 0.9j}],
    ...     loads=[{"bus": "town", "phases": "ab", "kw": 200, "kvar": 60}],
    ... )
    <Feeder 'feeder': 2 buses, 1 loads>
    """
    design = _Design(**locals())  # At this point the locals are just the arguments.
    return read_script("\n".join(_script(design)), design.frequency_hz)


def _kv_by_bus(design: _Design) -> dict[str, float]:
    """The kV between phases of each bus. The source must reach every one that is named."""
    # For each way along a branch, the kV at its far end, or None where a line keeps the level.
    far_kv: dict[tuple[str, str], float | None] = {}
    for transformer in reversed(design.transformers):  # Of several in parallel, the first decides.
        far_kv[transformer.from_bus, transformer.to_bus] = transformer.kv
    for line in design.lines:
        far_kv[line.from_bus, line.to_bus] = None
    for line in design.lines:
        far_kv[line.to_bus, line.from_bus] = None

    kv_by_bus = {design.source_bus: design.kv}
    for bus, previous in reach([design.source_bus], far_kv).items():
        if bus != design.source_bus:
            kv_by_bus[bus] = far_kv[previous, bus] or kv_by_bus[previous]

    named_buses = {start for start, _ in far_kv}
    named_buses |= {shunt.bus for shunt in (*design.loads, *design.capacitors)}
    if unreached := sorted(named_buses - set(kv_by_bus)):
        raise InputError(
            f"no branch leads from {design.source_bus} to {', '.join(unreached)}: "
            "add one, or set source_bus"
        )
    return kv_by_bus


def _script(design: _Design) -> Iterator[str]:
    """The lines of the OpenDSS script."""
    kv_by_bus = _kv_by_bus(design)
    taken: set[str] = set()
    source_ohms = array([design.source_ohms.real, design.source_ohms.imag])
    yield (
        f"new circuit.{design.name} bus1={design.source_bus} basekv={design.kv} "
        f"pu={design.voltage_pu}"
    )
    yield f"~ z1={source_ohms} z0={source_ohms}"
    for line in design.lines:
        yield from _line_script(line, taken)
    for transformer in design.transformers:
        yield from _transformer_script(transformer, kv_by_bus[transformer.from_bus], taken)
    for load in design.loads:
        yield from _load_script(load, kv_by_bus[load.bus], taken)
    for bank in design.capacitors:
        name = _claim_name("capacitor", bank.name, bank.bus, taken)
        yield f"new {name} {_shunt_wiring(bank, 'wye', kv_by_bus[bank.bus])}"
        yield f"~ kvar={bank.kvar * len(bank.phases)}"
    yield "makebuslist"
    for bus, kv in kv_by_bus.items():
        yield f"setkvbase bus={bus} kvln={kv / 3**0.5}"


def _claim_name(kind: str, given: str | None, default: str, taken: set[str]) -> str:
    """An element's full name, which is added to `taken`. A default that is taken gets a number."""
    name = f"{kind}.{given or default}"
    if given and name in taken:
        raise InputError(f"two of the {kind}s are called {given}: give each its own name")
    number = 1
    while name in taken:
        number += 1
        name = f"{kind}.{default}_{number}"
    taken.add(name)
    return name


def _line_script(line: _Line, taken: set[str]) -> Iterator[str]:
    """The definition of a line, whose matrices OpenDSS takes for each km."""
    ohms = _square_matrix(line, "ohms") / line.length_km
    nanofarads = _square_matrix(line, "nanofarads") / line.length_km
    if np.linalg.matrix_rank(ohms) < len(ohms):
        raise InputError(f"line {line.label}: ohms has no inverse: give each phase an impedance")
    name = _claim_name("line", line.name, line.label, taken)
    start = _terminal(line.from_bus, line.phases)
    end = _terminal(line.to_bus, line.phases)
    yield f"new {name} phases={len(line.phases)}"
    yield f"~ bus1={start} bus2={end}"
    yield f"~ rmatrix={_triangle(ohms.real)} xmatrix={_triangle(ohms.imag)}"
    yield f"~ cmatrix={_triangle(nanofarads.real)} units=km length={line.length_km}"


def _transformer_script(
    transformer: _Transformer, from_kv: float, taken: set[str]
) -> Iterator[str]:
    """The definition of a transformer."""
    name = _claim_name("transformer", transformer.name, transformer.label, taken)
    kvs = array([from_kv, transformer.kv])
    kvas = array([transformer.kva, transformer.kva])
    yield f"new {name} buses=[{transformer.from_bus} {transformer.to_bus}]"
    yield f"~ conns=[{' '.join(transformer.connections)}] kvs={kvs}"
    yield f"~ kvas={kvas} %loadloss={transformer.percent.real} xhl={transformer.percent.imag}"


def _load_script(load: _LoadKeys, kv: float, taken: set[str]) -> Iterator[str]:
    """The definition of a load that keeps its model at every voltage."""
    name = _claim_name("load", load.name, load.bus + load.phases, taken)
    ports = _port_count(load, load.connection)
    yield f"new {name} {_shunt_wiring(load, load.connection, kv)}"
    yield f"~ kw={load.kw * ports} kvar={load.kvar * ports} model={_MODELS[load.model]}"
    yield "~ vminpu=0.001 vmaxpu=1000 vlowpu=0"


def _port_count(shunt: _Shunt, connection: Connection) -> int:
    """There is a port for each phase, except that a delta on two phases is one port."""
    if connection == "delta" and len(shunt.phases) == 2:
        return 1
    return len(shunt.phases)


def _shunt_wiring(shunt: _Shunt, connection: Connection, kv: float) -> str:
    """The properties that connect a load or a capacitor to a bus with `kv` between phases."""
    if len(shunt.phases) == 1:
        if connection == "delta":
            raise InputError(f"the delta load at {shunt.bus} has one phase: give it two or three")
        kv /= 3**0.5
    terminal = _terminal(shunt.bus, shunt.phases)
    return f"phases={_port_count(shunt, connection)} bus1={terminal} conn={connection} kv={kv}"


def _terminal(bus: str, phases: str) -> str:
    """A terminal as OpenDSS writes it, such as ``town.1.3``."""
    return ".".join([bus, *(str(PHASES[phase]) for phase in phases)])


def _square_matrix(line: _Line, field: str) -> np.ndarray:
    """One of a line's matrices. A single number stands for a diagonal."""
    values = np.asarray(getattr(line, field))
    count = len(line.phases)
    if values.ndim == 0:
        return values * np.eye(count)
    if values.shape != (count, count) or not np.allclose(values, values.T, rtol=_SYMMETRY, atol=0):
        raise InputError(
            f"line {line.label}: give {field} as one number or a symmetric {count} by {count} "
            "matrix"
        )
    return values


def _triangle(matrix: np.ndarray) -> str:
    """The lower triangle, as OpenDSS takes a symmetric matrix."""
    rows = (array(row[: k + 1]).strip("[]") for k, row in enumerate(matrix))
    return "[" + " | ".join(rows) + "]"
