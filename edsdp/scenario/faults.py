"""What is wrong with an input, and where, in words that say how to mend it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from edsdp.errors import InputError
from edsdp.wording import advice, shown, similar_words

KeyPath = tuple[str | int, ...]
"""Keys and list positions, from the top of a scenario down."""

_EXPECTED = {
    "keys with values, as in {key: value}": ("model_type", "dict_type"),
    "a list, with a dash before each item": ("tuple_type", "list_type"),
    "true or false": ("bool_type", "bool_parsing"),
}
"""What to ask for, and the types of pydantic's errors that call for it."""


class Fault(NamedTuple):
    """An error or a warning about the key at `path`."""

    path: KeyPath
    text: str

    def __str__(self) -> str:
        """The dotted key, then the text."""
        if not self.path:
            return self.text
        dotted = ".".join(map(str, self.path))
        return f"{dotted}: {self.text}"


class ScenarioError(InputError):
    """Bad values in a scenario.

    It keeps the faults with their key paths, so that the reader of a file can add line numbers.
    """

    def __init__(self, *faults: Fault) -> None:
        """Take every fault that was found, so that they are reported together."""
        super().__init__(*map(str, faults))
        self.faults = faults


def faults_under(path: KeyPath, error: object) -> list[Fault]:
    """The faults of an error that arose while the key at `path` was read."""
    if isinstance(error, ScenarioError):
        return [Fault(path + fault.path, fault.text) for fault in error.faults]
    messages = getattr(error, "problems", [str(error)])
    return [Fault(path, message) for message in messages]


def validation_faults(error: ValidationError, top: type[BaseModel]) -> Iterator[Fault]:
    """Reword what pydantic found wrong with the part `top`.

    Missing keys come last, so that a key that was only misspelt is not reported as missing too.
    """
    misspelt: set[KeyPath] = set()
    for detail in sorted(error.errors(), key=lambda detail: detail["type"] == "missing"):
        kind = detail["type"]
        path = tuple(step for step in detail["loc"] if step != "[key]")
        part: Any = _part_at(top, path[:-1])
        if kind in ("extra_forbidden", "invalid_key"):
            written = str(path[-1])
            for intended in similar_words(written, part.file_keys(), 1):
                misspelt.add((*path[:-1], intended))
            yield Fault(path, f"unknown key. {advice(written, part.file_keys(), 1)}")
        elif kind == "missing":
            if path not in misspelt:
                yield Fault(path, _missing_text(part, path[-1]))
        elif kind == "value_error":
            yield from faults_under(path, detail.get("ctx", {}).get("error"))
        else:
            yield Fault(path, f"{_expectation(detail)}, not {shown(detail['input'])}.")


def _part_at(part: type[BaseModel], path: KeyPath) -> type[BaseModel]:
    """The class of the innermost part on the way from `part` down `path`."""
    for step in path:
        if isinstance(step, str) and step in part.model_fields:
            annotation = part.model_fields[step].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    part = kind
    return part


def _missing_text(part: Any, step: str | int) -> str:
    """Ask for a missing key of `part`, by its description, or for a missing item of a list."""
    is_key = isinstance(step, str)
    description = part.model_fields[step].description if is_key else "The list is too short."
    return f"missing. Add it: {description[0].lower()}{description[1:]}"


def _expectation(detail: Mapping[str, Any]) -> str:
    """What a value of the wrong type should have been, in our words or else in pydantic's."""
    for text, kinds in _EXPECTED.items():
        if detail["type"] in kinds:
            return f"expected {text}"
    return detail["msg"].removeprefix("Input ")
