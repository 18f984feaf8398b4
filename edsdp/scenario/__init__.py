"""Frozen, checked descriptions in users' units: the feeder, its devices, limits and series.

What the script describes:

- `feeder`: its `elements` and `controls`, as a reader leaves them.
- `geometry`: a line's impedance from the positions of its conductors.
- `operation`: what the script's own equipment does over a horizon.

What the user adds:

- `scenario`: the `Scenario`, which holds all the rest, and what follows from its `keys`.
- `devices`, `limits`, `loads`, `shapes` and `source`: its sections.
- `takeover`: how devices stand in for the script's own units.
- `overrides`: changes by dotted key.

How that is checked:

- `part`: the base class of every piece.
- `values`, `names` and `bands`: the types of the keys, each with its check.
- `clock`: where the slots lie in the day.
- `faults`: what is wrong, and at which key.
- `plausibility`: warnings about values that look to be in another unit.
"""

from edsdp.scenario.controls import Controls
from edsdp.scenario.devices import ElasticLoad, Generator, Solar, Storage
from edsdp.scenario.elements import Bus, Element, Load, Node, Port, Shape, Source
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.keys import MAX_SLOTS, MAX_SWITCHES
from edsdp.scenario.limits import Limits, LineLimits
from edsdp.scenario.loads import Loads, Noise
from edsdp.scenario.scenario import Scenario
from edsdp.scenario.shapes import Shapes
from edsdp.scenario.source import SourceSettings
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
