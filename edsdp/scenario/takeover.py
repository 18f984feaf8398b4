"""Moved."""

from edsdp.scenario.devices import held

__all__ = ["held"]
