"""Moved."""

from edsdp.results.files import csv_text

__all__ = ["csv_text"]
