"""Moved."""

from edsdp.sweeps import TABLE  # noqa: F401
