"""Moved."""

from edsdp.result import REPLAY, load_result

__all__ = ["REPLAY", "load_result"]
