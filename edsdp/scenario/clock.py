"""Moved."""

from edsdp.scenario.problems import runs, slot_list
from edsdp.scenario.values import DAY, Clock, clock_minutes, clock_text

__all__ = ["DAY", "Clock", "clock_minutes", "clock_text", "runs", "slot_list"]
