"""Moved."""

from edsdp.scenario.values import Context, Part, key, plain

__all__ = ["Context", "Part", "key", "plain"]
