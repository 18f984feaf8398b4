"""The keys of a scenario, each with its type, its unit, its default and its check."""

from __future__ import annotations

import cmath
import datetime
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, field_validator

from edsdp.findings import Finding
from edsdp.scenario.clock import DAY, Clock
from edsdp.scenario.devices import ElasticLoad, Generator, Solar, Storage
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.limits import Limits
from edsdp.scenario.loads import Loads
from edsdp.scenario.names import ByName, CapacitorName, LineName, duplicate_names
from edsdp.scenario.part import Context, Part, context_of, key, optional
from edsdp.scenario.shapes import Shapes
from edsdp.scenario.source import SourceSettings
from edsdp.scenario.takeover import UnitNames
from edsdp.scenario.values import Amount, AnyCase, Range, Series, check_order, to_name, to_values
from edsdp.wording import shown

MAX_SLOTS = 40_000
"""More than a year of quarter-hours."""
MAX_DAYS = 1_000
"""The longest horizon."""
MAX_SWITCHES = 8
"""The most switched capacitors. Each doubles the search."""
SLOT_MINUTES = Range(1 / 60, DAY)
"""A slot lasts from a second to a day."""
REPORTING_FIELDS = ("findings", "readings")
"""The fields that tell of how the input was read, and are no part of it."""


def _feeder(value: Any, info: ValidationInfo) -> Feeder:
    """The feeder, which is kept in the context for the checks of later keys."""
    if not isinstance(value, Feeder):
        raise ValueError(
            f"expected a Feeder, as read_feeder and build_feeder give, not {shown(value)}."
        )
    context_of(info).feeder = value
    return value


def _prices(value: Any) -> tuple[float, ...]:
    """A price for each slot. One number makes a horizon of one slot."""
    if isinstance(value, Mapping):
        raise ValueError("expected a number or a list. Only load_scenario reads files.")
    values = to_values(value)
    prices = (values,) if isinstance(values, float) else values
    if len(prices) > MAX_SLOTS:
        raise ValueError(
            f"{len(prices)} slots are more than the limit of {MAX_SLOTS}. Split the horizon."
        )
    return prices


def _start(value: Any) -> str:
    """A date and time as YYYY-MM-DD HH:MM."""
    try:
        moment = datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"{shown(value)} is not a date and time like 2025-11-02 18:00.") from None
    return moment.isoformat(" ")[: len("YYYY-MM-DD HH:MM")]


def _as_list(value: Any) -> Any:
    """Let one name stand for a list of one."""
    return [value] if isinstance(value, str | int) else value


def _complex_number(value: Any) -> complex:
    """A complex number, from a number or from its text with i or j."""
    text = str(value).replace(" ", "").replace("i", "j")
    return complex(text)


def _neutral_matrix(value: Any) -> tuple[tuple[complex, ...], ...]:
    """Rows of finite complex numbers. One row needs no outer list."""
    message = "expected a row of complex numbers for each neutral, such as [[-0.45-0.14j, ...]]."
    try:
        entries = np.atleast_2d(np.array(value, dtype=object))
        rows = tuple(tuple(map(_complex_number, row)) for row in entries)
    except ValueError:
        raise ValueError(message) from None
    is_finite = all(cmath.isfinite(entry) for row in rows for entry in row)
    if not entries.size or not is_finite:
        raise ValueError(message)
    return rows


_NeutralMatrix = Annotated[tuple[tuple[complex, ...], ...], PlainValidator(_neutral_matrix)]


class ScenarioKeys(Part):
    """The keys of a scenario, and their checks. `Scenario` adds what follows from them.

    Keys are checked in the order in which they stand here. The feeder and the horizon come first,
    since names and series are checked against them.
    """

    name: Annotated[str, PlainValidator(to_name)] = key(
        "",
        "A name for the results. In a file, it defaults to the name of the file.",
        default="scenario",
    )
    feeder: Annotated[Feeder, PlainValidator(_feeder)] = key("", "The feeder's OpenDSS script.")
    prices: Annotated[tuple[float, ...], PlainValidator(_prices)] = key(
        "per MWh", "The price of energy at the substation. It sets the number of slots."
    )
    slot_minutes: Annotated[float, PlainValidator(SLOT_MINUTES.number)] = key(
        "minutes", "The length of a slot. A price file's timestamps set it.", default=60.0
    )
    starts: tuple[Annotated[str, PlainValidator(_start)], ...] | None = key(
        "YYYY-MM-DD HH:MM",
        "The local start of each slot. A price file's timestamps set it; else slots run from "
        "00:00.",
        default=None,
        validate_default=True,
    )
    export_prices: Series | None = optional(
        "per MWh", "What export earns, at most the price. Left out, it earns the price."
    )
    loss_price_floor: Series | None = optional(
        "per MWh", "The least that the feeder's losses cost, whatever the price."
    )
    demand_charge_per_kw: Amount | None = optional(
        "per kW", "A cost on the largest import of any slot, summed over the phases."
    )
    controls: AnyCase[Literal["follow", "frozen", "dispatch"]] = key(
        "",
        "With follow, taps and capacitors stand where the feeder's controls rest under the "
        "dispatch. With frozen, they stay where the script leaves them. With dispatch, the "
        "regulators' taps are chosen.",
        default="follow",
    )
    tap_move_cost: Amount | None = optional(
        "per step", "With controls: dispatch, a cost for each step that a tap moves between slots."
    )
    source: SourceSettings = key("", "Changes to the script's source.", default=SourceSettings())
    shapes: Shapes = key("", "Which of the script's shapes are followed.", default=Shapes())
    loads: Loads = key("", "How the fixed loads vary.", default=Loads())
    generators: tuple[Generator, ...] = key("", "A list of generators.", default=())
    elastic_loads: tuple[ElasticLoad, ...] = key("", "A list of elastic loads.", default=())
    storage: tuple[Storage, ...] = key("", "A list of batteries.", default=())
    solar: tuple[Solar, ...] = key("", "A list of solar plants.", default=())
    from_script: UnitNames = key(
        "",
        "The script's PV systems and storage units to dispatch as well: all, or a list of names.",
        default=(),
    )
    switched_capacitors: Annotated[tuple[CapacitorName, ...], BeforeValidator(_as_list)] = key(
        "", "The capacitors whose state, on or off, is to be chosen.", default=()
    )
    capacitor_switching: AnyCase[Literal["horizon", "slot"]] = key(
        "", "Whether they have one state for the horizon, or one for each slot.", default="horizon"
    )
    neutral_matrices: ByName[dict[LineName, _NeutralMatrix]] = key(
        "", "Line to the matrix that maps its conductors' currents to its neutrals'.", default={}
    )
    limits: Limits = key("", "The limits that the dispatch must keep.", default=Limits())
    findings: tuple[Finding, ...] = key(
        "", "Warnings about the input. It is not a key of the file.", default=()
    )
    readings: tuple[str, ...] = key(
        "", "How each series file was read. It is not a key either.", default=()
    )

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        """Check all the keys, after telling the context what the checks must know beforehand.

        The key ``notes`` is how `read_prices` passes on what it assumed of its file.
        """
        data = dict(data)
        context.remarks += data.pop("notes", None) or ()
        context.in_scenario = True
        matrices = data.get("neutral_matrices")
        if isinstance(matrices, Mapping):
            # From the raw names, so that a bad matrix does not make its line's limit a fault too.
            context.neutral_lines = {
                str(name).strip().lower().removeprefix("line.")
                for name, matrix in matrices.items()
                if matrix is not None
            }
        return super().checked(data, context)

    @classmethod
    def file_keys(cls) -> list[str]:
        """The keys of a scenario file, two of which only say how to read the feeder's script."""
        stored = [name for name in cls.model_fields if name not in REPORTING_FIELDS]
        return [*stored, "frequency_hz", "encoding"]

    @field_validator("starts")
    @classmethod
    def _set_clock(
        cls, starts: tuple[str, ...] | None, info: ValidationInfo
    ) -> tuple[str, ...] | None:
        """Check the horizon, and keep its clock in the context for the series that follow."""
        if "prices" not in info.data or "slot_minutes" not in info.data:
            return starts  # One of them has a fault, so there is no horizon.
        count = len(info.data["prices"])
        if starts is not None and len(starts) != count:
            raise ValueError(
                f"has {len(starts)} times, but prices has {count} slots. Give one for each."
            )
        clock = Clock.of(count, info.data["slot_minutes"], starts)
        if clock.begins.max() >= MAX_DAYS * DAY:
            raise ValueError(
                f"the slots span more than the limit of {MAX_DAYS} days. Split the horizon."
            )
        context = context_of(info)
        context.clock = clock
        context.starts = starts
        return starts

    @field_validator("export_prices")
    @classmethod
    def _below_prices(cls, value: Any, info: ValidationInfo) -> Any:
        """Export may not earn more than import costs, or the cost would not be convex."""
        check_order("the export price", value, "the price", info.data.get("prices"))
        return value

    @field_validator("tap_move_cost")
    @classmethod
    def _taps_are_chosen(cls, value: float | None, info: ValidationInfo) -> float | None:
        """Refuse a cost on tap moves that would count for nothing."""
        if value and info.data.get("controls", "dispatch") != "dispatch":
            raise ValueError(
                "it counts only where taps are chosen. Set controls to dispatch, or remove it."
            )
        return value

    @field_validator("switched_capacitors")
    @classmethod
    def _few_switches(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        """Each switched capacitor comes once, and there are few enough to search."""
        if duplicates := duplicate_names(names):
            raise ValueError(f"{shown(duplicates[0])} is listed twice. Keep one.")
        if len(names) > MAX_SWITCHES:
            raise ValueError(
                f"{len(names)} capacitors are more than the limit of {MAX_SWITCHES}, as each "
                "doubles the search. List fewer; the rest stay under the feeder's own controls."
            )
        return names

    @field_validator("neutral_matrices")
    @classmethod
    def _matrices_fit_lines(cls, matrices: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Each neutral matrix has a column for each conductor of its line."""
        feeder = context_of(info).feeder
        if feeder is None or not matrices:
            return matrices
        for line in feeder.elements:
            if line.kind != "line" or line.label not in matrices:
                continue
            conductors = len(line.nodes) // 2
            columns = len(matrices[line.label][0])
            if columns != conductors:
                raise ValueError(
                    f"line {line.label} has {conductors} conductors, so each row of its matrix "
                    f"needs {conductors} numbers, not {columns}."
                )
        return matrices
