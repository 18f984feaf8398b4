"""Moved."""

from edsdp.scenario.feeder import Reading, TapChanger, Threshold

__all__ = ["Reading", "TapChanger", "Threshold"]
