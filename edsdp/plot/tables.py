"""Moved."""

from edsdp.plot.horizon import substation_power_factor

__all__ = ["substation_power_factor"]
