"""The limits that a dispatch must keep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator, ValidationInfo, field_validator, model_validator

from edsdp.scenario.feeder import PHASES, TRANSFORMERS, Element, Feeder
from edsdp.scenario.part import Part, key
from edsdp.scenario.values import (
    VOLTAGE_LIMIT,
    AmountSeries,
    AnyCase,
    BusName,
    ByName,
    FractionSeries,
    Range,
    TransformerName,
    Values,
    check_order,
    context_of,
    line_name,
)

DEFAULT_BAND = (0.95, 1.05)
DEFAULT_LOAD_BAND = (0.7, 1.3)
SIDES = ("low", "high")
_PCC_PF = Range(0, 1, hint="Write a fraction, such as 0.9 for 90%.")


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
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("expected a low and a high voltage in per unit, such as [0.95, 1.05].")
    return list(value)


def _band(value: Any, info: ValidationInfo) -> tuple[Values, Values]:
    low, high = (VOLTAGE_LIMIT.series(side, info) for side in _sides(value))
    check_order("the low limit", low, "the high limit", high)
    return low, high


def _load_band(value: Any) -> tuple[float, float]:
    low, high = map(VOLTAGE_LIMIT.number, _sides(as_pair(value, DEFAULT_LOAD_BAND)))
    if not 0 < low < high:
        raise ValueError("the low voltage must be above 0 and below the high one, as in [0.7, 1.3].")
    return low, high


Band = Annotated[tuple[Values, Values], PlainValidator(_band)]


def _limited_line(value: Any, info: ValidationInfo) -> str:
    context = context_of(info)
    context.line = ""
    context.line = line_name(value, info)
    return context.line


def _kva(value: Any) -> Any:
    return value["kva"] if isinstance(value, Mapping) and set(value) == {"kva"} else value


class LineLimits(Part):
    """Limits on one line."""

    current_a: AmountSeries | None = key(
        "A", "The most current on each conductor, at either end.", default=None
    )
    loss_kw: AmountSeries | None = key("kW", "The most power dissipated on each conductor.", default=None)
    neutral_a: AmountSeries | None = key("A", "The most current on each neutral.", default=None)

    @field_validator("neutral_a")
    @classmethod
    def _neutral_is_known(cls, value: Any, info: ValidationInfo) -> Any:
        context = context_of(info)
        if context.feeder and context.line and context.line not in context.neutral_lines:
            line = next(e for e in context.feeder.elements if e.name == f"line.{context.line}")
            if line.neutral_matrix is None and all(number in PHASES.values() for _, number in line.nodes):
                raise ValueError(
                    f"the neutral current of line {context.line} is unknown, as the script gives only its "
                    "phase impedances. Define the line by its geometry, or give its matrix under "
                    "neutral_matrices."
                )
        return value


class Limits(Part):
    """The limits on voltages, the substation, power factors, lines and transformers."""

    voltage_pu: Band = key("pu", "The low and high voltage at every phase node.", default=DEFAULT_BAND)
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
    pcc_pf_min: Annotated[Values, PlainValidator(_PCC_PF.series)] | None = key(
        "", "The lowest power factor on each phase at the substation. Even 0 forbids export.", default=None
    )
    import_kw: AmountSeries | None = key(
        "kW", "The most that the substation supplies, summed over the phases.", default=None
    )
    export_kw: AmountSeries | None = key(
        "kW", "The most that it takes back, summed over the phases.", default=None
    )
    bus_pf_min: ByName[dict[BusName, FractionSeries]] = key(
        "", "Bus to the lowest power factor of its loads and capacitors together.", default={}
    )
    lines: ByName[dict[Annotated[str, PlainValidator(_limited_line)], LineLimits]] = key(
        "", "Line to its limits.", default={}
    )
    transformers: ByName[dict[TransformerName, Annotated[AmountSeries, BeforeValidator(_kva)]]] = key(
        "kVA", "Transformer to its limit, as 150 or {kva: 150}.", default={}
    )
    ratings: AnyCase[Literal["normal", "emergency"]] | None = key(
        "",
        "Keep each line and transformer within its normal or emergency rating in the script, unless it has a "
        "limit of its own here.",
        default=None,
    )
    unbalance_percent: AmountSeries | None = key(
        "%", "The most negative-sequence voltage over positive, at three-phase buses.", default=None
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
            f"line.{name}": own.current_a for name, own in self.lines.items() if own.current_a is not None
        }
        return lines | {
            f"{kind}.{name}": kva for name, kva in self.transformers.items() for kind in TRANSFORMERS
        }

    def limited(self, feeder: Feeder) -> list[Element]:
        """The elements whose terminals have a limit: their own, or a rating."""
        own = self.own_limits() if feeder.format > 1 else {}
        return [item for item in feeder.elements if item.name in own or self.rating(item)]

    def rating(self, element: Element) -> float:
        """The rating that `ratings` holds an element to, or 0."""
        return element.ratings[self.ratings == "emergency"] if self.ratings else 0.0

    @model_validator(mode="before")
    @classmethod
    def _plain_bands(cls, data: Any) -> Any:
        return with_plain_bands(data) if isinstance(data, Mapping) else data
