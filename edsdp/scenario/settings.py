"""The sections of a scenario that are not devices: its source, shapes, loads and limits."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edsdp.findings import Code, Finding
from edsdp.scenario.clock import DAY, ROUNDING, Clock
from edsdp.scenario.faults import Fault
from edsdp.scenario.feeder import PHASES, SHAPE_KINDS, TRANSFORMERS, Element, Feeder, Load, Shape
from edsdp.scenario.values import (
    VOLTAGE_LIMIT,
    AmountSeries,
    AnyCase,
    BusName,
    ByName,
    FractionSeries,
    Part,
    Range,
    Series,
    TransformerName,
    Values,
    VoltageSeries,
    check_order,
    context_of,
    feeder_name,
    key,
    looks_like,
    optional,
    peak,
)
from edsdp.wording import listing, shown

DEFAULT_BAND = (0.95, 1.05)
DEFAULT_LOAD_BAND = (0.7, 1.3)
SIDES = ("low", "high")
_PCC_PF = Range(0, 1, hint="Write a fraction, such as 0.9 for 90%.")
_SPREAD = Range(0, 1, hint="Write a fraction, such as 0.1 for 10%.")
_LARGEST_FACTOR = 10
"""On nominal load. A larger one gets a unit warning."""


class SourceSettings(Part):
    """Changes to the script's source."""

    voltage_pu: VoltageSeries | None = optional(
        "pu", "The source voltage, in place of the script's."
    )
    sequence: AnyCase[Literal["abc", "acb"]] | None = optional(
        "", "The phase sequence, abc or acb, in place of the script's."
    )


def _day(value: Any) -> int:
    """A whole day of the year, from 1."""
    day = Range(1, 366).number(value)
    if day != int(day):
        raise ValueError(f"expected a whole day of the year, not {day:g}.")
    return int(day)


@dataclass(frozen=True, eq=False)
class Followed:
    """The shape of each element that has one, and the `clock` by which shapes are read."""

    kind: str
    shapes: Mapping[str, Shape]
    clock: Clock
    averaged: Sequence[str]
    """The names of the shapes whose points are not the slots."""
    findings: Sequence[Finding]


class Shapes(Part):
    """The choice among the script's shapes."""

    kind: AnyCase[Literal["daily", "yearly", "duty"]] | None = optional(
        "",
        "Follow the daily, yearly or duty shapes. Left out, it is the script's own mode, or else the first "
        "of these that the most elements have.",
    )
    day: Annotated[int, PlainValidator(_day)] | None = optional(
        "",
        "The day of the year, from 1, on which the horizon starts. Left out, yearly shapes go by the dates "
        "of the prices, and all else starts on day 1.",
    )

    def follow(
        self,
        offered: Mapping[str, Mapping[str, Shape]],
        mode: str | None,
        clock: Clock,
        starts: Sequence[str] | None,
    ) -> Followed:
        """Choose among the shapes `offered` by each element. One without the kind takes its daily one."""
        by_kind = {
            kind: {
                name: shape
                for name, own in offered.items()
                if (shape := own.get(kind, own.get("daily")))
            }
            for kind in SHAPE_KINDS
        }
        kind = self.kind or mode or max(SHAPE_KINDS, key=lambda kind: len(by_kind[kind]))
        shapes, findings = by_kind[kind], []
        if flat := [name for name in offered if name not in shapes]:
            findings.append(
                Code.SHAPE_MISSING.says(
                    f"These have no {kind} shape, so they stay constant (see shapes.kind): {listing(flat)}."
                )
            )
        others = {
            k
            for name in shapes
            for k, shape in offered[name].items()
            if shape.name != shapes[name].name
        }
        if others and not self.kind:
            findings.append(
                Code.SHAPES_CHOSEN.says(
                    f"The script's {kind} shapes are followed. For its {' or '.join(sorted(others))} ones, set "
                    "shapes.kind."
                )
            )

        if kind == "yearly" and starts is not None and self.day is None:
            days = np.array(
                [datetime.date.fromisoformat(start[:10]).timetuple().tm_yday for start in starts]
            )
            clock = Clock(clock.begins % DAY + DAY * (days - 1), clock.slot_minutes)
        else:
            clock = Clock(clock.begins + DAY * ((self.day or 1) - 1), clock.slot_minutes)
        if (
            self.day is None
            and kind == "yearly"
            and any(shape.hours[-1] > 24 for shape in shapes.values())
        ):
            day = int(clock.begins[0] // DAY) + 1
            findings.append(
                Code.SHAPES_CHOSEN.says(
                    f"The script's yearly shapes are read from day {day}. For another, set shapes.day."
                )
            )

        is_aligned = not (clock.begins % clock.slot_minutes > ROUNDING).any()
        varying = [shape for shape in shapes.values() if len(shape.p) > 1]
        steps = {shape.name: abs(shape.step_minutes - clock.slot_minutes) for shape in varying}
        averaged = sorted(
            name for name, mismatch in steps.items() if mismatch >= ROUNDING or not is_aligned
        )
        if averaged:
            findings.append(
                Code.SHAPES_AVERAGED.says(
                    "Each slot takes the mean of these shapes, whose steps are not the slots, where OpenDSS "
                    f"would take one point: {listing(averaged)}."
                )
            )
        return Followed(kind, shapes, clock, averaged, findings)


def _seed(value: Any) -> int:
    """A whole number from 0 up, read as text so that a long one keeps every digit."""
    text = str(value).strip().removesuffix(".0")
    if not (text.isdecimal() and len(text) <= 40):
        raise ValueError(f"expected a whole number from 0 up, not {shown(value)}.")
    return int(text)


class Noise(Part):
    """A random factor for each bus and slot, normal with mean 1 and never below 0."""

    std: Annotated[float, PlainValidator(_SPREAD.number)] = key(
        "", "The standard deviation, such as 0.1."
    )
    seed: Annotated[int, PlainValidator(_seed)] = key(
        "", "The seed of NumPy's default generator.", default=0
    )


class Loads(Part):
    """Factors on the nominal loads of the script."""

    scale: AmountSeries = key("", "A factor on every load, on top of its profile.", default=1.0)
    profile: Series | None = optional(
        "", "Factors on nominal load. Left out, loads follow the script's shapes."
    )
    by_bus: ByName[dict[BusName, Series]] = key("", "Bus to a profile of its own.", default={})
    noise: Noise | None = optional("", "Random variation of the loads.")

    def factors(self, loads: Sequence[Load], followed: Followed) -> tuple[np.ndarray, np.ndarray]:
        """Factors on real and on reactive power, by slot and load. The script's units keep 1."""
        clock = followed.clock
        count = len(clock.begins)
        buses = {
            bus: k
            for k, bus in enumerate(sorted({load.bus for load in loads if load.kind == "load"}))
        }
        level = np.ones((count, len(buses))) * np.reshape(self.scale, (-1, 1))
        if self.noise:
            level *= (
                np.random.default_rng(self.noise.seed)
                .normal(1, self.noise.std, level.shape)
                .clip(0)
            )

        factors = np.ones((2, count, len(loads)))
        shapes: dict[Shape, list[np.ndarray]] = {}
        for column, load in enumerate(loads):
            if load.kind != "load":
                continue
            profile, shape = self.by_bus.get(load.bus, self.profile), followed.shapes.get(load.name)
            if profile is not None:
                factors[:, :, column] = profile
            elif shape is not None:
                if shape not in shapes:
                    shapes[shape] = [
                        clock.means(60 * shape.hours, values) for values in (shape.p, shape.q)
                    ]
                nominal = (
                    [[load.nominal_kva.real or 1], [load.nominal_kva.imag or 1]]
                    if shape.actual
                    else 1
                )
                factors[:, :, column] = np.divide(shapes[shape], nominal)
            if followed.kind == "yearly" and profile is None and not (shape and shape.actual):
                factors[:, :, column] *= np.reshape(load.in_yearly_mode, (2, 1))
            factors[:, :, column] *= level[:, buses[load.bus]]
        return factors[0], factors[1]

    def unit_warnings(self, feeder: Feeder) -> Iterator[Fault]:
        """Factors that look like kW or per cent, and profiles that apply to no load."""
        scale, cure = peak(self.scale), "It is a factor on nominal load."
        profiles = {("loads", "by_bus", bus): profile for bus, profile in self.by_bus.items()}
        for path, profile in [*profiles.items(), (("loads", "profile"), self.profile)]:
            if min(scale, 1) * peak(profile) > _LARGEST_FACTOR:
                yield Fault(path, f"{peak(profile):g} looks like kW or per cent. {cure}")
        yield from looks_like(
            ("loads", "scale"), scale, _LARGEST_FACTOR, np.inf, f"per cent. {cure}"
        )
        loaded = {load.bus for load in feeder.loads if load.kind == "load"}
        for path in profiles:
            if path[-1] not in loaded:
                yield Fault(path, "this bus has no load, so its profile changes nothing.")


def as_pair(band: Any, default: Any) -> Any:
    """Write a band as [low, high], taking a side that is left out from `default`."""
    if band is None:
        band = {}
    if isinstance(band, Mapping) and set(band) <= set(SIDES):
        band = [band.get(side) for side in SIDES]
    if isinstance(band, list | tuple) and len(band) == 2:
        return [usual if side is None else side for side, usual in zip(band, default, strict=True)]
    return band


def with_plain_bands(limits: Mapping[str, Any]) -> dict[str, Any]:
    """Bring every way of writing voltage limits to `voltage_pu` and `voltage_pu_by_bus` as pairs."""
    band, by_bus = limits.get("voltage_pu"), limits.get("voltage_pu_by_bus") or {}
    if isinstance(band, Mapping) and isinstance(by_bus, Mapping):
        general = SIDES if band.get("default") is None else ()
        by_bus = {**{bus: band[bus] for bus in band if bus not in ("default", *general)}, **by_bus}
        band = {side: band.get(side) for side in SIDES} if general else band["default"]
    band = as_pair(band, DEFAULT_BAND)
    if isinstance(by_bus, Mapping):
        usual = band if isinstance(band, list) and len(band) == 2 else DEFAULT_BAND
        by_bus = {bus: as_pair(pair, usual) for bus, pair in by_bus.items() if pair is not None}
    return {**limits, "voltage_pu": band, "voltage_pu_by_bus": by_bus}


def _sides(value: Any) -> list[Any]:
    """The two sides of a voltage band, not yet checked."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("expected a low and a high voltage in per unit, such as [0.95, 1.05].")
    return list(value)


def _band(value: Any, info: ValidationInfo) -> tuple[Values, Values]:
    """A low and a high voltage limit, each of which may be a series."""
    low, high = (VOLTAGE_LIMIT.series(side, info) for side in _sides(value))
    check_order("the low limit", low, "the high limit", high)
    return low, high


def _load_band(value: Any) -> tuple[float, float]:
    """The low and high voltage that the bound assumes for loads."""
    low, high = map(VOLTAGE_LIMIT.number, _sides(as_pair(value, DEFAULT_LOAD_BAND)))
    if not 0 < low < high:
        raise ValueError(
            "the low voltage must be above 0 and below the high one, as in [0.7, 1.3]."
        )
    return low, high


Band = Annotated[tuple[Values, Values], PlainValidator(_band)]


def _limited_line(value: Any, info: ValidationInfo) -> str:
    """A line's name, which is kept in the context for the checks of its limits. A bad one is not."""
    context = context_of(info)
    context.line = ""
    context.line = feeder_name(["line"], value, info)
    return context.line


def _kva(value: Any) -> Any:
    """A transformer's limit, whether it is written as 150 or as ``{kva: 150}``."""
    return value["kva"] if isinstance(value, Mapping) and set(value) == {"kva"} else value


class LineLimits(Part):
    """Limits on one line."""

    current_a: AmountSeries | None = optional(
        "A", "The most current on each conductor, at either end."
    )
    loss_kw: AmountSeries | None = optional("kW", "The most power dissipated on each conductor.")
    neutral_a: AmountSeries | None = optional("A", "The most current on each neutral.")

    @field_validator("neutral_a")
    @classmethod
    def _neutral_is_known(cls, value: Any, info: ValidationInfo) -> Any:
        """Refuse a limit on a neutral current that neither the script nor `neutral_matrices` gives."""
        context = context_of(info)
        if context.feeder and context.line and context.line not in context.neutral_lines:
            line = next(e for e in context.feeder.elements if e.name == f"line.{context.line}")
            if line.neutral_matrix is None and all(
                number in PHASES.values() for _, number in line.nodes
            ):
                raise ValueError(
                    f"the neutral current of line {context.line} is unknown, as the script gives only its "
                    "phase impedances. Define the line by its geometry, or give its matrix under "
                    "neutral_matrices."
                )
        return value


class Limits(Part):
    """The limits on voltages, the substation, power factors, lines and transformers."""

    voltage_pu: Band = key(
        "pu", "The low and high voltage at every phase node.", default=DEFAULT_BAND
    )
    voltage_pu_by_bus: ByName[dict[BusName, Band]] = key(
        "pu", "Bus to its own low and high voltage.", default={}
    )
    voltage_between: AnyCase[Literal["ground", "neutral"]] = key(
        "",
        "Whether voltages are judged to ground or, on a bus that has one, to the neutral. Three-wire parts "
        "are always judged between the lines.",
        default="ground",
    )
    no_worse: bool = key(
        "",
        "Whether a limit that the feeder breaks with the devices idle is eased to what it reaches then, at "
        "that place and slot alone.",
        default=False,
    )
    pcc_pf_min: Annotated[Values, PlainValidator(_PCC_PF.series)] | None = optional(
        "", "The lowest power factor on each phase at the substation. Even 0 forbids export."
    )
    import_kw: AmountSeries | None = optional(
        "kW", "The most that the substation supplies, summed over the phases."
    )
    export_kw: AmountSeries | None = optional(
        "kW", "The most that it takes back, summed over the phases."
    )
    bus_pf_min: ByName[dict[BusName, FractionSeries]] = key(
        "", "Bus to the lowest power factor of its loads and capacitors together.", default={}
    )
    lines: ByName[dict[Annotated[str, PlainValidator(_limited_line)], LineLimits]] = key(
        "", "Line to its limits.", default={}
    )
    transformers: ByName[dict[TransformerName, Annotated[AmountSeries, BeforeValidator(_kva)]]] = (
        key("kVA", "Transformer to its limit, as 150 or {kva: 150}.", default={})
    )
    ratings: AnyCase[Literal["normal", "emergency"]] | None = optional(
        "",
        "Keep each line and transformer within its normal or emergency rating in the script, unless it has a "
        "limit of its own here.",
    )
    unbalance_percent: AmountSeries | None = optional(
        "%", "The most negative-sequence voltage over positive, at three-phase buses."
    )
    load_voltage_pu: Annotated[tuple[float, float], PlainValidator(_load_band)] = key(
        "pu",
        "The range that the lower bound assumes for loads whose voltage no limit confines, such as delta "
        "loads. Between phases it is on the line-to-line base.",
        default=DEFAULT_LOAD_BAND,
    )

    def own_limits(self) -> dict[str, Values]:
        """The amperes or kVA of each element that has a limit of its own, by its full name."""
        lines = {
            f"line.{name}": own.current_a
            for name, own in self.lines.items()
            if own.current_a is not None
        }
        return lines | {
            f"{kind}.{name}": kva
            for name, kva in self.transformers.items()
            for kind in TRANSFORMERS
        }

    def limited(self, feeder: Feeder) -> list[Element]:
        """The elements whose terminals have a limit: their own, or a rating."""
        own = self.own_limits() if feeder.rules.limits_terminal_currents else {}
        return [item for item in feeder.elements if item.name in own or self.rating(item)]

    def rating(self, element: Element) -> float:
        """The rating that `ratings` holds an element to, or 0."""
        return element.ratings[self.ratings == "emergency"] if self.ratings else 0.0

    def unit_warnings(self) -> Iterator[Fault]:
        """Limits that look like kV, a fraction or kA."""
        low, percent = self.voltage_pu[0], self.unbalance_percent
        yield from looks_like(
            ("limits", "voltage_pu"), low, 1.5, np.inf, "kV. Voltages are in per unit."
        )
        yield from looks_like(
            ("limits", "unbalance_percent"), percent, 0, 0.06, "a fraction. Write 2 for 2%."
        )
        for name, own in self.lines.items():
            path = ("limits", "lines", name, "current_a")
            yield from looks_like(path, own.current_a, 0, 1, "kA. The unit is A.")

    @model_validator(mode="before")
    @classmethod
    def _plain_bands(cls, data: Any) -> Any:
        """Accept every way of writing the voltage limits."""
        return with_plain_bands(data) if isinstance(data, Mapping) else data
