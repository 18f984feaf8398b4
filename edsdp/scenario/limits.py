"""The scenario's section ``limits``: what the dispatch must keep to on the network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from edsdp.scenario.bands import DEFAULT_BAND, DEFAULT_LOAD_BAND, Band, LoadBand, with_plain_bands
from edsdp.scenario.elements import PHASES, TRANSFORMERS, Element
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.names import BusName, ByName, TransformerName, element_name
from edsdp.scenario.part import Part, context_of, key, optional
from edsdp.scenario.values import AmountSeries, AnyCase, FractionSeries, Range, Values

_SUBSTATION_POWER_FACTOR = Range(0, 1, hint="Write a fraction, such as 0.9 for 90%.")
"""Unlike other power factors, it may be 0."""


def _limited_line(value: Any, info: ValidationInfo) -> str:
    """A line's name, which is kept in the context for the checks of its limits."""
    context = context_of(info)
    context.line = ""  # If the name is bad, its limits must not pass for the previous line's.
    context.line = element_name(["line"], value, info)
    return context.line


def _bare_kva(value: Any) -> Any:
    """A transformer's limit, whether it is written as 150 or as ``{kva: 150}``."""
    if isinstance(value, Mapping) and set(value) == {"kva"}:
        return value["kva"]
    return value


_LimitedLine = Annotated[str, PlainValidator(_limited_line)]
_TransformerLimit = Annotated[AmountSeries, BeforeValidator(_bare_kva)]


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
        """Refuse a limit on a neutral current that neither the script nor the scenario gives."""
        context = context_of(info)
        if context.feeder is None or not context.line or context.line in context.neutral_lines:
            return value
        full_name = f"line.{context.line}"
        line = next(element for element in context.feeder.elements if element.name == full_name)
        has_only_phases = all(number in PHASES.values() for _, number in line.nodes)
        if has_only_phases and line.neutral_matrix is None:
            raise ValueError(
                f"the neutral current of line {context.line} is unknown, as the script gives only "
                "its phase impedances. Define the line by its geometry, or give its matrix under "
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
        "Whether voltages are judged to ground or, on a bus that has one, to the neutral. "
        "Three-wire parts are always judged between the lines.",
        default="ground",
    )
    no_worse: bool = key(
        "",
        "Whether a limit that the feeder breaks with the devices idle is eased to what it reaches "
        "then, at that place and slot alone.",
        default=False,
    )
    pcc_pf_min: Annotated[Values, PlainValidator(_SUBSTATION_POWER_FACTOR.series)] | None = (
        optional(
            "", "The lowest power factor on each phase at the substation. Even 0 forbids export."
        )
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
    lines: ByName[dict[_LimitedLine, LineLimits]] = key("", "Line to its limits.", default={})
    transformers: ByName[dict[TransformerName, _TransformerLimit]] = key(
        "kVA", "Transformer to its limit, as 150 or {kva: 150}.", default={}
    )
    ratings: AnyCase[Literal["normal", "emergency"]] | None = optional(
        "",
        "Keep each line and transformer within its normal or emergency rating in the script, "
        "unless it has a limit of its own here.",
    )
    unbalance_percent: AmountSeries | None = optional(
        "%", "The most negative-sequence voltage over positive, at three-phase buses."
    )
    load_voltage_pu: LoadBand = key(
        "pu",
        "The range that the lower bound assumes for loads whose voltage no limit confines, such "
        "as delta loads. Between phases it is on the line-to-line base.",
        default=DEFAULT_LOAD_BAND,
    )

    def own_limits(self) -> dict[str, Values]:
        """The amperes or kVA of each element that has a limit of its own, by its full name."""
        limits = {}
        for name, line in self.lines.items():
            if line.current_a is not None:
                limits[f"line.{name}"] = line.current_a
        for name, kva in self.transformers.items():
            for kind in TRANSFORMERS:
                limits[f"{kind}.{name}"] = kva
        return limits

    def limited(self, feeder: Feeder) -> list[Element]:
        """The elements whose terminals have a limit: their own, or a rating."""
        own_limits = self.own_limits() if feeder.rules.limits_terminal_currents else {}
        return [
            element
            for element in feeder.elements
            if element.name in own_limits or self.rating(element)
        ]

    def rating(self, element: Element) -> float:
        """The rating that `ratings` holds an element to, or 0 if there is none."""
        if self.ratings is None:
            return 0.0
        normal, emergency = element.ratings
        return emergency if self.ratings == "emergency" else normal

    @model_validator(mode="before")
    @classmethod
    def _plain_bands(cls, data: Any) -> Any:
        """Accept every way of writing the voltage limits."""
        return with_plain_bands(data) if isinstance(data, Mapping) else data
