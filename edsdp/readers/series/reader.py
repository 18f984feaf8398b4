"""Moved."""

from edsdp.readers.series import SeriesReader  # noqa: F401
