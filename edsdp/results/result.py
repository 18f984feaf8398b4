"""Moved."""

from edsdp.result import Result
from edsdp.results import COLUMNS, PRICE_PARTS, Easing, Status

__all__ = ["COLUMNS", "PRICE_PARTS", "Easing", "Result", "Status"]
