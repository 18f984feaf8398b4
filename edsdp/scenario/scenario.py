"""The scenario: a feeder, a horizon with its prices, the devices to dispatch, and the limits."""

from __future__ import annotations

import cmath
import datetime
from collections.abc import Iterator, Mapping, Sized
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, field_validator

from edsdp.findings import Code, Finding, distinct, texts
from edsdp.scenario.clock import DAY, Clock, clock_text
from edsdp.scenario.devices import (
    DEVICE_LISTS,
    Device,
    ElasticLoad,
    Generator,
    Solar,
    Storage,
    Taker,
)
from edsdp.scenario.faults import Fault, ScenarioError
from edsdp.scenario.feeder import Feeder, Load, Port, TapChanger, Unit
from edsdp.scenario.limits import Limits
from edsdp.scenario.loads import Loads
from edsdp.scenario.names import ByName, CapacitorName, LineName, duplicate_names
from edsdp.scenario.overrides import override
from edsdp.scenario.plausibility import (
    limit_warnings,
    load_warnings,
    price_warnings,
    size_warnings,
    slot_warnings,
    sunshine_warnings,
)
from edsdp.scenario.shapes import Followed, Shapes
from edsdp.scenario.source import SourceSettings
from edsdp.scenario.takeover import (
    UnitNames,
    device_ports,
    devices_from_script,
    sunlit_units,
    takeover_findings,
)
from edsdp.scenario.values import (
    Amount,
    AnyCase,
    Context,
    Part,
    Range,
    Series,
    Values,
    check_order,
    context_of,
    key,
    optional,
    plain,
    to_name,
    to_values,
)
from edsdp.wording import listing, shown

MAX_SLOTS = 40_000
"""More than a year of quarter-hours."""
MAX_DAYS = 1_000
"""The longest horizon."""
MAX_SWITCHES = 8
"""The most switched capacitors. Each doubles the search."""
SLOT_MINUTES = Range(1 / 60, DAY)
"""A slot lasts from a second to a day."""
TOLD = ("findings", "readings")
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
        stored = [name for name in cls.model_fields if name not in TOLD]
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


class Scenario(ScenarioKeys):
    """Everything that a dispatch depends on, checked, in users' units, with all files read."""

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        """Check all the keys, then add the devices of `from_script` and the warnings."""
        scenario = super().checked(data, context)
        lists = scenario._device_lists()
        taken = scenario._taken_units()
        for device in devices_from_script(scenario.from_script, scenario.feeder, taken, context):
            lists[device.listed_under] += (device,)
        findings = [
            *scenario.findings,
            *(Code.SERIES_ASSUMED.says(remark) for remark in context.remarks),
            *(Code.UNIT_IN_DOUBT.says(str(fault)) for fault in scenario.unit_warnings()),
        ]
        return scenario.model_copy(update={**lists, "findings": distinct(findings)})

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again.

        They leave out the findings and readings, and the devices that `from_script` made.
        """
        data = {name: value for name, value in super().given().items() if name not in TOLD}
        for name in DEVICE_LISTS:
            if name in data:
                data[name] = [device for device in data[name] if device.model_fields_set]
        return {name: value for name, value in data.items() if value != []}

    def replace(self, changes: Mapping[str, Any]) -> Scenario:
        """A checked copy with changes by dotted key, such as ``{"generators.dg680.pf_min": 0.5}``.

        A list's items go by name, by position from 0, or all at once by ``*``. None gives the
        default.
        """
        data = plain(self)
        # The old start times do not fit slots of another length, or another number of slots.
        if "slot_minutes" in changes and changes["slot_minutes"] != self.slot_minutes:
            data.pop("starts", None)
        _, faults = override(data, changes)
        prices = data.get("prices")
        has_as_many_slots = isinstance(prices, Sized) and len(prices) == self.slot_count
        if not has_as_many_slots and "starts" not in changes:
            data.pop("starts", None)
        try:
            scenario = Scenario(**data)
        except ScenarioError as error:
            faults += error.found
        if faults:
            raise ScenarioError(*faults)
        return scenario

    def __repr__(self) -> str:
        """Its name and size, in place of every series."""
        return (
            f"<Scenario {self.name!r}: feeder {self.feeder.name!r}, {self.slot_count} slots of "
            f"{self.slot_minutes:g} minutes, {len(self.devices)} devices>"
        )

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal whichever files their series came from."""
        if not isinstance(other, Scenario):
            return False
        names = set(Scenario.model_fields) - {"readings"}
        return all(getattr(self, name) == getattr(other, name) for name in names)

    # The horizon.

    @property
    def slot_count(self) -> int:
        """The number of slots, which is that of the prices."""
        return len(self.prices)

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours."""
        return self.slot_minutes / 60

    @property
    def clock(self) -> Clock:
        """The local time at which each slot begins."""
        return Clock.of(self.slot_count, self.slot_minutes, self.starts)

    @property
    def slot_labels(self) -> tuple[str, ...]:
        """When each slot starts, for tables."""
        return self.starts or tuple(map(clock_text, self.clock.begins))

    def series(self, value: Values) -> np.ndarray:
        """A series as an array with a number for each slot."""
        return np.full(self.slot_count, value, dtype=float)

    def window(self, start: str, end: str) -> np.ndarray:
        """The share of each slot inside a daily window, which may wrap midnight."""
        return np.sum(self.windows(start, end), axis=0)

    def windows(self, start: str, end: str) -> list[np.ndarray]:
        """The shares of `window`, split into one array for each day's delivery of energy."""
        return self.clock.windows(start, end)

    # The devices, and the script's units that they take over.

    @property
    def devices(self) -> tuple[Device, ...]:
        """All that is dispatched, in the order of `DEVICE_LISTS`."""
        return tuple(device for name in DEVICE_LISTS for device in getattr(self, name))

    def _device_lists(self) -> dict[str, tuple[Device, ...]]:
        """The devices, by the key that lists them."""
        return {name: getattr(self, name) for name in DEVICE_LISTS}

    @property
    def takers(self) -> tuple[Taker, ...]:
        """The devices that can take over a unit of the script."""
        return tuple(device for device in self.devices if isinstance(device, Taker))

    def _taken_units(self) -> set[str]:
        """The full names of the script's units that devices take over."""
        return {unit.name for device in self.takers for unit in device.units(self.feeder)}

    def sunlit_units(self) -> dict[str, Unit]:
        """For each solar device that takes its sunshine from the script, the script's unit."""
        return sunlit_units(self.takers, self.feeder)

    def ports(self, device: Taker) -> list[Port]:
        """The port of each of a device's phases."""
        return device_ports(device, self.feeder)

    # The script's loads and shapes.

    @property
    def fixed_loads(self) -> tuple[Load, ...]:
        """The script's loads, and its units that no device takes over."""
        taken = self._taken_units()
        return tuple(load for load in self.feeder.loads if load.name not in taken)

    @property
    def fixed_units(self) -> tuple[Unit, ...]:
        """The units among `fixed_loads`."""
        taken = self._taken_units()
        return tuple(unit for name, unit in self.feeder.units.items() if name not in taken)

    def load_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the real and on the reactive power of `fixed_loads`, by slot and load."""
        return self.loads.factors(self.fixed_loads, self.followed)

    @property
    def followed(self) -> Followed:
        """The script's shapes that count: those that the scenario does not put aside."""
        return self._followed

    @cached_property
    def _followed(self) -> Followed:
        """`followed`, worked out once. The underscore keeps it out of ``dict(scenario)``."""
        feeder = self.feeder
        put_aside = self._with_shapes_put_aside()
        offered = {name: shapes for name, shapes in feeder.shapes.items() if name not in put_aside}
        mode = feeder.mode if feeder.rules.follows_every_shape else "daily"
        return self.shapes.follow(offered, mode, self.clock, self.starts)

    def _with_shapes_put_aside(self) -> set[str]:
        """The full names of the units, sources and loads whose course the scenario itself sets."""
        sunlit = {unit.name for unit in self.sunlit_units().values()}
        names = self._taken_units() - sunlit
        if self.source.voltage_pu is not None:
            names.update(source.name for source in self.feeder.sources)
        for load in self.feeder.loads:
            has_profile = self.loads.profile is not None or load.bus in self.loads.by_bus
            if has_profile and load.kind == "load":
                names.add(load.name)
        return names

    # Taps and capacitors.

    @property
    def free_taps(self) -> tuple[TapChanger, ...]:
        """The taps that are decisions."""
        return self.feeder.free_taps if self.controls == "dispatch" else ()

    @property
    def decided(self) -> set[str]:
        """The full names of the transformers and capacitors whose state is a decision."""
        capacitors = {f"capacitor.{name}" for name in self.switched_capacitors}
        return capacitors | {changer.transformer for changer in self.free_taps}

    @property
    def automatic(self) -> set[str]:
        """The full names of the transformers and capacitors that the script's own controls move."""
        if self.controls == "frozen" or not self.feeder.has_controls:
            return set()
        return set(self.feeder.automatic.values()) - self.decided

    # What the user is told of the input.

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings`."""
        return texts(self.findings)

    @property
    def input_notes(self) -> tuple[str, ...]:
        """The texts of the `input_findings`."""
        return texts(self.input_findings)

    @property
    def input_findings(self) -> tuple[Finding, ...]:
        """The findings of the feeder and the scenario, and on how the one treats the other."""
        findings = [*self.feeder.findings, *self.findings]
        if self.feeder.rules.runs_in_time:
            findings += self.followed.findings
            findings += takeover_findings(self.feeder, self.takers, self.fixed_units)
            findings += self._three_wire_findings()
        if self.controls == "dispatch":
            findings += self._tap_findings()
        return distinct(findings)

    def _three_wire_findings(self) -> Iterator[Finding]:
        """Say what voltages and phases mean, if a device or a load is in a three-wire part."""
        buses = {device.bus for device in self.devices} | {load.bus for load in self.feeder.loads}
        if three_wire := [bus for bus in buses if self.feeder.is_three_wire(bus)]:
            yield Code.THREE_WIRE.says(
                f"Bus {min(three_wire)} is in a three-wire part of the feeder. There voltages are "
                "judged between the lines, and a device's phases a, b and c sit across ab, bc and "
                "ca."
            )

    def _tap_findings(self) -> Iterator[Finding]:
        """Say which taps cannot be chosen, although the scenario asks for that."""
        regulated = {name for name, _ in self.feeder.tap_changers}
        if not_chosen := sorted(regulated - self.decided):
            yield Code.TAPS_NOT_CHOSEN.says(
                "These taps are not chosen, as they are on an autotransformer, share a transformer "
                f"or have no steps: {listing(not_chosen)}."
            )
        elif not self.free_taps:
            yield Code.TAPS_NOT_CHOSEN.says(
                "There is no tap to choose: the script has no RegControl."
            )

    def unit_warnings(self) -> Iterator[Fault]:
        """Values that are allowed, and used as written, but look to be in another unit."""
        other_prices = {
            "export_prices": self.export_prices,
            "loss_price_floor": self.loss_price_floor,
        }
        yield from price_warnings(self.prices, other_prices, self.storage, self.generators)
        yield from size_warnings(self._device_lists(), self.storage, self.feeder)
        yield from load_warnings(self.loads, self.feeder)
        yield from sunshine_warnings(self.solar)
        yield from limit_warnings(self.limits)
        yield from slot_warnings(self.slot_minutes, self.slot_count)
