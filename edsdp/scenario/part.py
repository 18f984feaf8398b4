"""`Part`, the base of each piece of a scenario, and the `Context` in which its keys are checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from edsdp.scenario.clock import Clock
from edsdp.scenario.faults import ScenarioError, validation_faults
from edsdp.scenario.feeder import Feeder


@dataclass
class Context:
    """What the checks of a scenario know so far.

    The scenario's first keys fill it in, and the later ones are checked against it. So one pass
    finds every fault, also those that can be seen only with the feeder or the horizon.
    """

    read: Callable[[Mapping[str, Any]], float | tuple[float, ...]] | None = None
    """Reads a series that names a file."""
    in_scenario: bool = False
    """Whether a whole scenario is being checked, and not a part by itself."""
    feeder: Feeder | None = None
    clock: Clock | None = None
    starts: tuple[str, ...] | None = None
    device_names: set[str] = field(default_factory=set)
    """The names of the devices checked so far, case-folded."""
    neutral_lines: set[str] = field(default_factory=set)
    """The lines that have an entry in the scenario's `neutral_matrices`."""
    line: str = ""
    """The line whose limits are being checked."""
    remarks: list[str] = field(default_factory=list)
    """What was assumed in reading the series. Each becomes a finding of the scenario."""


def context_of(info: ValidationInfo) -> Context:
    """What the checks of earlier keys have found out."""
    return info.context or Context()


def key(unit: str, description: str, **options: Any) -> Any:
    """Declare a key, with the unit and description that the reference page shows."""
    return Field(description=description, json_schema_extra={"unit": unit}, **options)


optional = partial(key, default=None)
"""Declare a key that is None when it is left out."""


class _CheckedCall(type(BaseModel)):  # type: ignore[misc]
    """The metaclass of parts, which sends ``Generator(...)`` and the like through `Part.checked`.

    An `__init__` of our own would not do, since pydantic would call it for nested parts too, and
    with no context.
    """

    def __call__(cls, /, **data: Any) -> Any:
        """Make a part from keywords. Bad values raise `InputError`, and not pydantic's error."""
        return cls.checked(data, Context())


class Part(BaseModel, metaclass=cast(Any, _CheckedCall)):  # type: ignore[metaclass]
    """A frozen piece of a scenario. Bad values raise `InputError`, and None means the default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", revalidate_instances="always", defer_build=True
    )

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        """Make a part from its keys, or raise `ScenarioError` with every fault."""
        try:
            return cls.model_validate(data, context=context)
        except ValidationError as error:
            raise ScenarioError(*validation_faults(error, cls)) from None

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again: those that do not stand at their defaults."""
        fields = type(self).model_fields
        return {name: value for name, value in self if value != fields[name].default}

    @classmethod
    def file_keys(cls) -> list[str]:
        """The keys that a file may give, from which a misspelt one is corrected."""
        return list(cls.model_fields)

    @classmethod
    def _without_nulls(cls, data: Mapping[str, Any]) -> dict[str, Any]:
        """Leave out the known keys that are None. An unknown key stays, to be reported."""
        return {
            name: value
            for name, value in data.items()
            if value is not None or name not in cls.model_fields
        }

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        """Let the keys that are None take their defaults."""
        return cls._without_nulls(data) if isinstance(data, Mapping) else data


def plain(value: Any) -> Any:
    """Copy parts and arrays into dicts and lists, without the keys that stand at their defaults."""
    if isinstance(value, Part):
        return plain(value.given())
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value
