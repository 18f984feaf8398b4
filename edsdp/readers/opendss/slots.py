"""Moved."""

from edsdp.readers.opendss.horizon import load_commands, opening_commands, source_commands

__all__ = ["load_commands", "opening_commands", "source_commands"]
