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
    from_script,
    script_names,
    size_warnings,
    sunlit_units,
    takeover_findings,
)
from edsdp.scenario.faults import Fault, KeyPath, ScenarioError
from edsdp.scenario.feeder import Feeder, Load, Port, TapChanger, Unit
from edsdp.scenario.overrides import override
from edsdp.scenario.settings import Followed, Limits, Loads, Shapes, SourceSettings
from edsdp.scenario.values import (
    Amount,
    AnyCase,
    ByName,
    CapacitorName,
    Context,
    LineName,
    Part,
    Range,
    Series,
    Values,
    check_order,
    context_of,
    key,
    looks_like,
    optional,
    peak,
    plain,
    repeated,
    to_name,
    to_values,
)
from edsdp.wording import listing, shown

MAX_SLOTS = 40_000
"""More than a year of quarter-hours."""
MAX_DAYS = 1_000
MAX_SWITCHES = 8
SLOT_MINUTES = Range(1 / 60, DAY)
TOLD = ("findings", "readings")
"""The fields that tell of the input, and are no part of it."""
_GRID_PRICES = ("prices", "export_prices", "loss_price_floor")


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
    if np.size(values) > MAX_SLOTS:
        raise ValueError(
            f"{np.size(values)} slots are more than the limit of {MAX_SLOTS}. Split the horizon."
        )
    return (values,) if isinstance(values, float) else values


def _start(value: Any) -> str:
    """A date and time as YYYY-MM-DD HH:MM."""
    try:
        return datetime.datetime.fromisoformat(str(value)).isoformat(" ")[:16]
    except ValueError:
        raise ValueError(f"{shown(value)} is not a date and time like 2025-11-02 18:00.") from None


def _as_list(value: Any) -> Any:
    """Let one name stand for a list of one."""
    return [value] if isinstance(value, str | int) else value


def _matrix(value: Any) -> tuple[tuple[complex, ...], ...]:
    """Rows of finite complex numbers, written with i or j. One row needs no outer list."""
    try:
        entries = np.atleast_2d(np.array(value, dtype=object))
        rows = tuple(
            tuple(complex(str(entry).replace(" ", "").replace("i", "j")) for entry in row)
            for row in entries
        )
        if entries.size and all(cmath.isfinite(entry) for row in rows for entry in row):
            return rows
    except ValueError:
        pass
    raise ValueError(
        "expected a row of complex numbers for each neutral, such as [[-0.45-0.14j, ...]]."
    )


class Scenario(Part):
    """Everything that a dispatch depends on, checked, in users' units, and with no file left to read."""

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
        "The local start of each slot. A price file's timestamps set it; else slots run from 00:00.",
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
        "With follow, taps and capacitors stand where the feeder's controls rest under the dispatch. With "
        "frozen, they stay where the script leaves them. With dispatch, the regulators' taps are chosen.",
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
    from_script: Annotated[str | tuple[str, ...], PlainValidator(script_names)] = key(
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
    neutral_matrices: ByName[
        dict[LineName, Annotated[tuple[tuple[complex, ...], ...], PlainValidator(_matrix)]]
    ] = key(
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
        """Check all the keys, then add the devices of `from_script` and the warnings.

        The key ``notes`` is how `read_prices` passes on what it assumed of its file.
        """
        data = dict(data)
        context.remarks += data.pop("notes", None) or ()
        context.whole = True
        if isinstance(matrices := data.get("neutral_matrices"), Mapping):
            given = (name for name, matrix in matrices.items() if matrix is not None)
            context.neutral_lines = {
                str(name).strip().lower().removeprefix("line.") for name in given
            }
        scenario = super().checked(data, context)
        lists = {name: getattr(scenario, name) for name in DEVICE_LISTS}
        for device in from_script(
            scenario.from_script, scenario.feeder, scenario._taken(), context
        ):
            lists[device.listed_under] += (device,)
        findings = list(scenario.findings)
        findings += map(Code.SERIES_ASSUMED.says, context.remarks)
        findings += [Code.UNIT_IN_DOUBT.says(str(fault)) for fault in scenario.unit_warnings()]
        return scenario.model_copy(update=lists | {"findings": distinct(findings)})

    def given(self) -> dict[str, Any]:
        """Without what is only told of the input, and without the devices that `from_script` made."""
        data = {name: item for name, item in super().given().items() if name not in TOLD}
        for name in set(DEVICE_LISTS) & set(data):
            data[name] = [device for device in data[name] if device.model_fields_set]
        return {name: item for name, item in data.items() if item != []}

    @classmethod
    def file_keys(cls) -> list[str]:
        """The keys of a scenario file, two of which only say how to read the feeder's script."""
        return [
            *(name for name in cls.model_fields if name not in TOLD),
            "frequency_hz",
            "encoding",
        ]

    @field_validator("starts")
    @classmethod
    def _set_clock(
        cls, starts: tuple[str, ...] | None, info: ValidationInfo
    ) -> tuple[str, ...] | None:
        """Check the horizon, and keep its clock in the context for the series that follow."""
        if "prices" in info.data and "slot_minutes" in info.data:
            count, context = len(info.data["prices"]), context_of(info)
            if starts is not None and len(starts) != count:
                raise ValueError(
                    f"has {len(starts)} times, but prices has {count} slots. Give one for each."
                )
            clock = Clock.of(count, info.data["slot_minutes"], starts)
            if clock.begins.max() >= MAX_DAYS * DAY:
                raise ValueError(
                    f"the slots span more than the limit of {MAX_DAYS} days. Split the horizon."
                )
            context.clock, context.starts = clock, starts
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
        if twice := repeated(names):
            raise ValueError(f"{shown(twice[0])} is listed twice. Keep one.")
        if len(names) > MAX_SWITCHES:
            raise ValueError(
                f"{len(names)} capacitors are more than the limit of {MAX_SWITCHES}, as each doubles the "
                "search. List fewer; the rest stay under the feeder's own controls."
            )
        return names

    @field_validator("neutral_matrices")
    @classmethod
    def _column_a_conductor(cls, matrices: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        """Each neutral matrix has a column for each conductor of its line."""
        feeder = context_of(info).feeder
        for line in feeder.elements if feeder and matrices else ():
            rows, count = matrices.get(line.label), len(line.nodes) // 2
            if line.kind == "line" and rows and len(rows[0]) != count:
                raise ValueError(
                    f"line {line.label} has {count} conductors, so each row of its matrix needs {count} "
                    f"numbers, not {len(rows[0])}."
                )
        return matrices

    def __repr__(self) -> str:
        """Its name and size, in place of every series."""
        return (
            f"<Scenario {self.name!r}: feeder {self.feeder.name!r}, {self.slot_count} slots of "
            f"{self.slot_minutes:g} minutes, {len(self.devices)} devices>"
        )

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal whichever files their series came from."""
        names = set(Scenario.model_fields) - {"readings"}
        return isinstance(other, Scenario) and all(
            getattr(self, n) == getattr(other, n) for n in names
        )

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

    @property
    def devices(self) -> tuple[Device, ...]:
        """All that is dispatched, in the order of `DEVICE_LISTS`."""
        return tuple(device for name in DEVICE_LISTS for device in getattr(self, name))

    @property
    def fixed_loads(self) -> tuple[Load, ...]:
        """The script's loads, and its units that no device takes over."""
        taken = self._taken()
        return tuple(load for load in self.feeder.loads if load.name not in taken)

    @property
    def fixed_units(self) -> tuple[Unit, ...]:
        """The units among `fixed_loads`."""
        taken = self._taken()
        return tuple(unit for name, unit in self.feeder.units.items() if name not in taken)

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings`."""
        return texts(self.findings)

    @property
    def input_findings(self) -> tuple[Finding, ...]:
        """The findings of the feeder and the scenario, and those on how the scenario treats the script."""
        feeder, treated = self.feeder, []
        if feeder.rules.runs_in_time:
            treated = [
                *self.followed.findings,
                *takeover_findings(feeder, self.takers, self.fixed_units),
            ]
            used = {device.bus for device in self.devices} | {load.bus for load in feeder.loads}
            if bus := min(filter(feeder.is_three_wire, used), default=None):
                treated.append(
                    Code.THREE_WIRE.says(
                        f"Bus {bus} is in a three-wire part of the feeder. There voltages are judged between the "
                        "lines, and a device's phases a, b and c sit across ab, bc and ca."
                    )
                )
        if self.controls == "dispatch":
            if held := sorted({name for name, _ in feeder.tap_changers} - self.decided):
                treated.append(
                    Code.TAPS_NOT_CHOSEN.says(
                        f"These taps are not chosen, as they are on an autotransformer, share a transformer "
                        f"or have no steps: {listing(held)}."
                    )
                )
            elif not self.free_taps:
                treated.append(
                    Code.TAPS_NOT_CHOSEN.says(
                        "There is no tap to choose: the script has no RegControl."
                    )
                )
        return distinct([*feeder.findings, *self.findings, *treated])

    @property
    def input_notes(self) -> tuple[str, ...]:
        """The texts of the `input_findings`."""
        return texts(self.input_findings)

    def unit_warnings(self) -> Iterator[Fault]:
        """Values that are allowed, and used as written, but look as if they were in another unit."""
        yield from self._price_warnings()
        yield from size_warnings(dict(self), self.feeder)
        yield from self.loads.unit_warnings(self.feeder)
        for n, plant in enumerate(self.solar):
            text = "kW or per cent. It is a share of kva."
            yield from looks_like(("solar", n, "available"), plant.available, 2, np.inf, text)
        yield from self.limits.unit_warnings()
        if self.slot_minutes < 1 or (self.slot_minutes == 1 and self.slot_count == 24):
            yield Fault(
                ("slot_minutes",), f"{self.slot_minutes:g} looks like hours. The unit is minutes."
            )

    def _price_warnings(self) -> Iterator[Fault]:
        """Prices that look like prices per kWh, and costs that are out of scale with the grid's price."""
        paths: list[tuple[KeyPath, Part]] = [((name,), self) for name in _GRID_PRICES]
        paths += [
            (("storage", n, "wear_cost_per_mwh"), unit) for n, unit in enumerate(self.storage)
        ]
        paths += [
            (("generators", n, "cost_per_mwh"), unit) for n, unit in enumerate(self.generators)
        ]
        price = peak(self.prices)
        for path, part in paths:
            size = peak(getattr(part, str(path[-1])))
            if 0 < size < 1 and (path == ("prices",) or price >= 1):
                text = f"at most {size:g} looks like a price per kWh. The unit is per MWh: 1000 times that."
                yield Fault(path, text)
            elif path[0] == "generators" and size > 1000 * price >= 1000:
                yield Fault(
                    path, f"{size:g} is over 1000 times the highest price. Both are per MWh."
                )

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
        """The full names of those that the script's own controls move."""
        is_on = self.feeder.has_controls and self.controls != "frozen"
        return set(self.feeder.automatic.values()) - self.decided if is_on else set()

    @property
    def followed(self) -> Followed:
        """The script's shapes that count: those of all that the scenario does not itself give a series."""
        return self._followed

    @cached_property
    def _followed(self) -> Followed:
        """`followed`, worked out once. The underscore keeps it out of ``dict(scenario)``."""
        feeder, loads = self.feeder, self.loads
        own = self._taken() - {unit.name for unit in self.sunlit_units().values()}
        own |= {source.name for source in feeder.sources if self.source.voltage_pu is not None}
        own |= {
            load.name
            for load in feeder.loads
            if load.kind == "load" and (loads.profile is not None or load.bus in loads.by_bus)
        }
        offered = {name: shapes for name, shapes in feeder.shapes.items() if name not in own}
        mode = feeder.mode if feeder.rules.follows_every_shape else "daily"
        return self.shapes.follow(offered, mode, self.clock, self.starts)

    @property
    def takers(self) -> tuple[Taker, ...]:
        """The devices that can take over a unit of the script."""
        return tuple(device for device in self.devices if isinstance(device, Taker))

    def _taken(self) -> set[str]:
        """The full names of the script's units that devices take over."""
        return {unit.name for device in self.takers for unit in device.units(self.feeder)}

    def sunlit_units(self) -> dict[str, Unit]:
        """For each solar device that takes its sunshine from the script, the script's unit."""
        return sunlit_units(self.takers, self.feeder)

    def ports(self, device: Taker) -> list[Port]:
        """The port of each phase. A device keeps its unit's wiring if it goes by name or spans two phases."""
        feeder = self.feeder
        for unit in device.units(feeder) if feeder.rules.keeps_unit_wiring else ():
            is_across = len(unit.ports) < len(unit.phases)
            fits = unit.bus == device.bus and set(device.phases) <= set(unit.phases)
            is_grounded = any(number == 0 for port in unit.ports for _, number in port)
            needs_ground = is_grounded and feeder.is_three_wire(unit.bus)
            if fits and (is_across or device.is_by_name) and not needs_ground:
                return [unit.port_of[phase] for phase in device.phases]
        return [feeder.device_port(device.bus, phase) for phase in device.phases]

    def series(self, value: Values) -> np.ndarray:
        """A series as an array with a number for each slot."""
        return np.full(self.slot_count, value, dtype=float)

    def window(self, start: str, end: str) -> np.ndarray:
        """The share of each slot inside a daily window, which may wrap midnight."""
        return np.sum(self.windows(start, end), axis=0)

    def windows(self, start: str, end: str) -> list[np.ndarray]:
        """The same, split into one array for each day's delivery of energy."""
        return self.clock.windows(start, end)

    def load_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the real and on the reactive power of `fixed_loads`, by slot and load."""
        return self.loads.factors(self.fixed_loads, self.followed)

    def replace(self, changes: Mapping[str, Any]) -> Scenario:
        """A checked copy with changes by dotted key, such as ``{"generators.dg680.pf_min": 0.5}``.

        A list's items go by name, by position from 0, or all at once by ``*``. None gives the default.
        """
        data = plain(self)
        if "slot_minutes" in changes and changes["slot_minutes"] != self.slot_minutes:
            data.pop("starts", None)
        problems: list[Fault] = override(data, changes)[1]
        prices = data.get("prices")
        if "starts" not in changes and not (
            isinstance(prices, Sized) and len(prices) == self.slot_count
        ):
            data.pop("starts", None)
        try:
            scenario = Scenario(**data)
        except ScenarioError as error:
            problems += error.found
        if problems:
            raise ScenarioError(*problems)
        return scenario
