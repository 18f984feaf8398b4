"""What every part of a scenario shares: it is frozen, documented, and checked as it is made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from edsdp.scenario.clock import Clock
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.problems import ScenarioError, explain


@dataclass
class Context:
    """What the checks know so far.

    A scenario's first keys fill it in and the later ones are checked against it. So one pass finds every
    problem, also those that need the feeder or the horizon.
    """

    read: Callable[[Mapping[str, Any]], float | tuple[float, ...]] | None = None
    """Reads a series that names a file."""
    whole: bool = False
    """Whether a whole scenario is being checked, and not a part by itself."""
    feeder: Feeder | None = None
    clock: Clock | None = None
    starts: tuple[str, ...] | None = None
    device_names: set[str] = field(default_factory=set)
    neutral_lines: set[str] = field(default_factory=set)
    line: str = ""
    """The line whose limits are being checked."""
    remarks: list[str] = field(default_factory=list)


def key(unit: str, description: str, **options: Any) -> Any:
    """Declare a key, with the unit and description that the reference page shows."""
    return Field(description=description, json_schema_extra={"unit": unit}, **options)


class Part(BaseModel):
    """A frozen piece of a scenario. Bad values raise `InputError`, and None stands for the default."""

    model_config = ConfigDict(frozen=True, extra="forbid", revalidate_instances="always", defer_build=True)

    def __init__(self, /, **data: Any) -> None:
        self._fill(data, Context())

    # Without this mark pydantic would call __init__ for nested parts too, and lose the context.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        part = cls.__new__(cls)
        part._fill(data, context)
        return part

    def _fill(self, data: Mapping[str, Any], context: Context) -> None:
        try:
            self.__pydantic_validator__.validate_python(data, self_instance=self, context=context)
        except ValidationError as error:
            raise ScenarioError(*explain(error, type(self))) from None

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again: those that do not stand at their defaults."""
        fields = type(self).model_fields
        return {name: item for name, item in self if item != fields[name].default}

    @classmethod
    def file_keys(cls) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        return {name: item for name, item in data.items() if item is not None or name not in cls.model_fields}


def plain(value: Any) -> Any:
    """Copy parts and arrays into dicts and lists, leaving out the keys that stand at their defaults."""
    if isinstance(value, Part):
        return plain(value.given())
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value
