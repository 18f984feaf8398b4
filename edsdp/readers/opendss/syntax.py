"""Moved."""

from edsdp.readers.opendss.engine import comment, quote

__all__ = ["comment", "quote"]
