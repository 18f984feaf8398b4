"""Frozen, checked descriptions in users' units: the feeder, its devices, limits and series."""

from edsdp.scenario.devices import ElasticLoad, Generator, Solar, Storage
from edsdp.scenario.feeder import Bus, Controls, Element, Feeder, Load, Node, Port, Shape, Source
from edsdp.scenario.scenario import MAX_SLOTS, MAX_SWITCHES, Scenario
from edsdp.scenario.settings import Limits, LineLimits, Loads, Noise, Shapes, SourceSettings
from edsdp.scenario.values import Series

__all__ = [
    "MAX_SLOTS",
    "MAX_SWITCHES",
    "Bus",
    "Controls",
    "ElasticLoad",
    "Element",
    "Feeder",
    "Generator",
    "Limits",
    "LineLimits",
    "Load",
    "Loads",
    "Node",
    "Noise",
    "Port",
    "Scenario",
    "Series",
    "Shape",
    "Shapes",
    "Solar",
    "Source",
    "SourceSettings",
    "Storage",
]
