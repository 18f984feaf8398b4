"""Names in a scenario that refer to the feeder's buses and elements, and mappings keyed by them.

As in OpenDSS, letter case does not matter. A name is stored in lower case and without its class.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from edsdp.scenario.elements import TRANSFORMERS
from edsdp.scenario.part import context_of
from edsdp.scenario.values import to_name
from edsdp.wording import advice, shown


def _bus_name(value: Any, info: ValidationInfo) -> str:
    """The name of one of the feeder's buses."""
    name = to_name(value).lower().removeprefix("bus.")
    feeder = context_of(info).feeder
    if feeder is None or name in feeder.buses:
        return name
    without_nodes = name.partition(".")[0]
    if without_nodes in feeder.buses:
        raise ValueError(f"write the bus {without_nodes} without node numbers.")
    raise ValueError(f"the feeder has no bus {shown(name)}. {advice(name, feeder.buses)}")


def element_name(kinds: Sequence[str], value: Any, info: ValidationInfo) -> str:
    """The name of one of the feeder's elements of these `kinds`. Messages name the first kind."""
    kind = kinds[0]
    name = to_name(value).lower().removeprefix(f"{kind}.")
    feeder = context_of(info).feeder
    if feeder is None:
        return name
    labels = [element.label for element in feeder.elements if element.kind in kinds]
    if name not in labels:
        raise ValueError(f"the feeder has no {kind} {shown(name)}. {advice(name, labels)}")
    return name


def duplicate_names(names: Iterable[Any]) -> list[str]:
    """The names that come more than once, whatever their letter case."""
    counts = Counter(str(name).casefold() for name in names)
    return [name for name, count in counts.items() if count > 1]


def _by_name(value: Any) -> Any:
    """Prepare a mapping from names: an empty entry is no entry, and no name may come twice."""
    if not isinstance(value, Mapping):
        return value
    if duplicates := duplicate_names(value):
        raise ValueError(
            f"{shown(duplicates[0])} is given twice, since names ignore letter case. Keep one."
        )
    return {name: entry for name, entry in value.items() if entry is not None}


_Entries = TypeVar("_Entries")
ByName = Annotated[_Entries, BeforeValidator(_by_name)]
"""A mapping whose keys are names."""

BusName = Annotated[str, PlainValidator(_bus_name)]
LineName = Annotated[str, PlainValidator(partial(element_name, ["line"]))]
TransformerName = Annotated[str, PlainValidator(partial(element_name, TRANSFORMERS))]
CapacitorName = Annotated[str, PlainValidator(partial(element_name, ["capacitor"]))]
