"""Voltage bands: the ways in which a low and a high limit may be written, and their checks.

A band is ``[low, high]`` or ``{low: ..., high: ...}``, and a side that is left out has its default.
The key ``voltage_pu`` may also be a mapping with a band for each of some buses, and one for the
rest under ``default``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from edsdp.scenario.values import VOLTAGE_LIMIT, Values, check_order

DEFAULT_BAND = (0.95, 1.05)
DEFAULT_LOAD_BAND = (0.7, 1.3)
SIDES = ("low", "high")


def _is_pair(value: Any) -> bool:
    """Whether a value is a list or tuple of two."""
    return isinstance(value, list | tuple) and len(value) == 2


def as_pair(band: Any, default: Any) -> Any:
    """Write a band as [low, high], taking a side that is left out from `default`.

    What is not a band is returned as it is, for a later check to refuse.
    """
    if band is None:
        band = {}
    if isinstance(band, Mapping) and set(band) <= set(SIDES):
        band = [band.get(side) for side in SIDES]
    if not _is_pair(band):
        return band
    return [usual if side is None else side for side, usual in zip(band, default, strict=True)]


def with_plain_bands(limits: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite the limits so that `voltage_pu` and each entry of `voltage_pu_by_bus` is a pair."""
    band = limits.get("voltage_pu")
    by_bus = limits.get("voltage_pu_by_bus") or {}
    if isinstance(band, Mapping) and isinstance(by_bus, Mapping):
        band, bus_entries = _split_off_buses(band)
        by_bus = {**bus_entries, **by_bus}
    band = as_pair(band, DEFAULT_BAND)
    if isinstance(by_bus, Mapping):
        default = band if _is_pair(band) else DEFAULT_BAND
        by_bus = {bus: as_pair(pair, default) for bus, pair in by_bus.items() if pair is not None}
    return {**limits, "voltage_pu": band, "voltage_pu_by_bus": by_bus}


def _split_off_buses(entries: Mapping[Any, Any]) -> tuple[Any, dict[Any, Any]]:
    """Split a mapping under `voltage_pu` into the general band and the bands of single buses.

    Beside ``default``, the keys ``low`` and ``high`` are names of buses like any other.
    """
    if entries.get("default") is None:
        general = {side: entries.get(side) for side in SIDES}
        reserved = {"default", *SIDES}
    else:
        general = entries["default"]
        reserved = {"default"}
    return general, {bus: band for bus, band in entries.items() if bus not in reserved}


def _sides(value: Any) -> list[Any]:
    """The two sides of a voltage band, not yet checked."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not _is_pair(value):
        raise ValueError("expected a low and a high voltage in per unit, such as [0.95, 1.05].")
    return list(value)


def _band(value: Any, info: ValidationInfo) -> tuple[Values, Values]:
    """A low and a high voltage limit, each of which may be a series."""
    low, high = (VOLTAGE_LIMIT.series(side, info) for side in _sides(value))
    check_order("the low limit", low, "the high limit", high)
    return low, high


def _load_band(value: Any) -> tuple[float, float]:
    """The low and high voltage that the lower bound assumes for loads."""
    sides = _sides(as_pair(value, DEFAULT_LOAD_BAND))
    low, high = map(VOLTAGE_LIMIT.number, sides)
    if not 0 < low < high:
        raise ValueError(
            "the low voltage must be above 0 and below the high one, as in [0.7, 1.3]."
        )
    return low, high


Band = Annotated[tuple[Values, Values], PlainValidator(_band)]
LoadBand = Annotated[tuple[float, float], PlainValidator(_load_band)]
