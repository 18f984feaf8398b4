"""Moved."""

from edsdp.results import judged_voltages

__all__ = ["judged_voltages"]
