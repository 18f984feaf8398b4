"""Describe a feeder in Python. The description becomes an OpenDSS script, which is read like any other."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from edsdp.errors import InputError
from edsdp.readers.opendss.reader import read_script
from edsdp.readers.opendss.session import array
from edsdp.readers.opendss.topology import reach
from edsdp.scenario.feeder import PHASES, Feeder
from edsdp.scenario.values import Part, Range, key
from edsdp.wording import shown

_MODELS = {"power": 1, "impedance": 2, "current": 5}


def _name(value: Any) -> str:
    """A name that needs no quotes, in lower case as the engine keeps it."""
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


class _Branch(Part):
    """What lines and transformers have in common."""

    from_bus: Name = key("", "The bus at one end.")
    to_bus: Name = key("", "The bus at the other end.")
    name: Name | None = None

    @property
    def label(self) -> str:
        """Its name, or else those of its ends."""
        return self.name or f"{self.from_bus}_{self.to_bus}"


class _Line(_Branch):
    """A line, whose matrices are over its `phases`."""

    ohms: Matrix = key("ohm", "The impedance of the whole line.")
    phases: Phases = "abc"
    nanofarads: Matrix = 0
    length_km: Positive = 1


class _Transformer(_Branch):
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


class _Load(_Shunt):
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
    loads: tuple[_Load, ...]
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

    Each element is a dict. Powers are for each phase, `phases` defaults to ``"abc"``, and any element may
    have a `name`. A branch is otherwise called after its ends, as in ``source_town``, and a capacitor after
    its bus.

    - A line has `from_bus`, `to_bus` and `ohms`, a complex number or a symmetric matrix over its phases. It
      may have `phases`, `nanofarads` (likewise) and `length_km`, which only places it in plots.
    - A load has `bus` and `kw`. It may have `kvar`, `phases`, `connection` (``"wye"`` or ``"delta"``) and
      `model` (constant ``"power"``, ``"current"`` or ``"impedance"``).
    - A capacitor has `bus` and `kvar`, and may have `phases`.
    - A transformer has `from_bus`, `to_bus`, `kv` (at `to_bus`) and `kva`. It may have `percent` (its
      impedance, 1+6j by default) and `connections` (two, each ``"wye"`` or ``"delta"``).

    >>> build_feeder(
    ...     4.16,
    ...     lines=[{"from_bus": "source", "to_bus": "town", "ohms": 0.3 + 0.9j}],
    ...     loads=[{"bus": "town", "phases": "ab", "kw": 200, "kvar": 60}],
    ... )
    <Feeder 'feeder': 2 buses, 1 loads>
    """
    design = _Design(**locals())
    return read_script("\n".join(_script(design)), design.frequency_hz)


def _levels(design: _Design) -> dict[str, float]:
    """The kV between phases of each bus that the source reaches."""
    lines = [(line.from_bus, line.to_bus) for line in design.lines]
    steps = {(unit.from_bus, unit.to_bus): unit.kv for unit in reversed(design.transformers)}
    steps |= dict.fromkeys(
        [*lines, *(ends[::-1] for ends in lines)], 0.0
    )  # A line keeps the level.
    levels = {design.source_bus: design.kv}
    for bus, before in reach([design.source_bus], steps).items():
        levels.setdefault(bus, steps.get((before, bus)) or levels[before])
    named = {
        *(bus for bus, _ in steps),
        *(shunt.bus for shunt in (*design.loads, *design.capacitors)),
    }
    if lost := sorted(named - set(levels)):
        raise InputError(
            f"no branch leads from {design.source_bus} to {', '.join(lost)}: add one, or set source_bus"
        )
    return levels


def _script(design: _Design) -> Iterator[str]:
    """The lines of the OpenDSS script."""
    levels = _levels(design)
    used: set[str] = set()

    def new(kind: str, given: str | None, default: str) -> str:
        """The start of a definition. A default name that is taken gets a number."""
        name, count = f"{kind}.{given or default}", 1
        if given and name in used:
            raise InputError(f"two of the {kind}s are called {given}: give each its own name")
        while name in used:
            count += 1
            name = f"{kind}.{default}_{count}"
        used.add(name)
        return f"new {name}"

    source = array([design.source_ohms.real, design.source_ohms.imag])
    yield f"new circuit.{design.name} bus1={design.source_bus} basekv={design.kv} pu={design.voltage_pu}"
    yield f"~ z1={source} z0={source}"
    for line in design.lines:
        ohms, charge = (_square(line, field) / line.length_km for field in ("ohms", "nanofarads"))
        if np.linalg.matrix_rank(ohms) < len(ohms):
            raise InputError(
                f"line {line.label}: ohms has no inverse: give each phase an impedance"
            )
        yield f"{new('line', line.name, line.label)} phases={len(line.phases)}"
        yield f"~ bus1={_nodes(line.from_bus, line.phases)} bus2={_nodes(line.to_bus, line.phases)}"
        yield f"~ rmatrix={_triangle(ohms.real)} xmatrix={_triangle(ohms.imag)}"
        yield f"~ cmatrix={_triangle(charge.real)} units=km length={line.length_km}"
    for unit in design.transformers:
        yield f"{new('transformer', unit.name, unit.label)} buses=[{unit.from_bus} {unit.to_bus}]"
        yield f"~ conns=[{' '.join(unit.connections)}] kvs={array([levels[unit.from_bus], unit.kv])}"
        yield f"~ kvas={array([unit.kva] * 2)} %loadloss={unit.percent.real} xhl={unit.percent.imag}"
    for load in design.loads:
        yield f"{new('load', load.name, load.bus + load.phases)} {_shunt(load, load.connection, levels)}"
        count = 1 if load.connection == "delta" and len(load.phases) == 2 else len(load.phases)
        yield f"~ kw={load.kw * count} kvar={load.kvar * count} model={_MODELS[load.model]}"
        yield "~ vminpu=0.001 vmaxpu=1000 vlowpu=0"
    for bank in design.capacitors:
        yield f"{new('capacitor', bank.name, bank.bus)} {_shunt(bank, 'wye', levels)}"
        yield f"~ kvar={bank.kvar * len(bank.phases)}"
    yield "makebuslist"
    yield from (f"setkvbase bus={bus} kvln={kv / 3**0.5}" for bus, kv in levels.items())


def _nodes(bus: str, phases: str) -> str:
    """A terminal as OpenDSS writes it, such as ``town.1.3``."""
    return ".".join([bus, *(str(PHASES[phase]) for phase in phases)])


def _shunt(shunt: _Shunt, connection: Connection, levels: dict[str, float]) -> str:
    """The properties that connect a load or a capacitor. A delta on two phases is one port."""
    count, kv = len(shunt.phases), levels[shunt.bus]
    if count == 1 and connection == "delta":
        raise InputError(f"the delta load at {shunt.bus} has one phase: give it two or three")
    if count == 1:
        kv /= 3**0.5
    elif count == 2 and connection == "delta":
        count = 1
    return f"phases={count} bus1={_nodes(shunt.bus, shunt.phases)} conn={connection} kv={kv}"


def _square(line: _Line, field: str) -> np.ndarray:
    """One of a line's matrices. A single number stands for a diagonal."""
    values, count = np.asarray(getattr(line, field)), len(line.phases)
    if values.ndim == 0:
        return values * np.eye(count)
    if values.shape != (count, count) or not np.allclose(values, values.T, rtol=1e-9, atol=0):
        raise InputError(
            f"line {line.label}: give {field} as one number or a symmetric {count} by {count} matrix"
        )
    return values


def _triangle(matrix: np.ndarray) -> str:
    """The lower triangle, as OpenDSS takes a symmetric matrix."""
    return "[" + " | ".join(array(row[: k + 1])[1:-1] for k, row in enumerate(matrix)) + "]"
