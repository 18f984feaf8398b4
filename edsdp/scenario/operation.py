"""Moved."""

from edsdp.scenario.model import Operation

__all__ = ["Operation"]
