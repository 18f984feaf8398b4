"""What is wrong with an input, and where, in words that say how to mend it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from edsdp.errors import InputError
from edsdp.wording import advice, nearest, shown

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
        return f"{'.'.join(map(str, self.path))}: {self.text}" if self.path else self.text


class ScenarioError(InputError):
    """Bad values in a scenario. `found` keeps their key paths, so that a reader can add line numbers."""

    def __init__(self, *found: Fault) -> None:
        """Take every problem that was found, so that they are reported together."""
        super().__init__(*map(str, found))
        self.found = found


def problems_under(path: KeyPath, error: object) -> list[Fault]:
    """The problems of an error that arose while the key at `path` was read."""
    if isinstance(error, ScenarioError):
        return [Fault(path + inner.path, inner.text) for inner in error.found]
    return [Fault(path, text) for text in getattr(error, "problems", [str(error)])]


def _part_at(part: type[BaseModel], path: KeyPath) -> type[BaseModel]:
    """The class of the innermost part on the way from `part` down `path`."""
    for step in path:
        if isinstance(step, str) and step in part.model_fields:
            annotation = part.model_fields[step].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    part = kind
    return part


def explain(error: ValidationError, top: type[BaseModel]) -> Iterator[Fault]:
    """Reword pydantic's findings on the part `top`. A misspelt key is not also reported as missing."""
    meant: set[KeyPath] = set()
    for finding in sorted(error.errors(), key=lambda finding: finding["type"] == "missing"):
        path = tuple(step for step in finding["loc"] if step != "[key]")
        kind, cause = finding["type"], finding.get("ctx", {}).get("error")
        part: Any = _part_at(top, path[:-1])
        if kind in ("extra_forbidden", "invalid_key"):
            meant.update((*path[:-1], key) for key in nearest(str(path[-1]), part.file_keys(), 1))
            yield Fault(path, f"unknown key. {advice(str(path[-1]), part.file_keys(), 1)}")
        elif kind == "missing":
            is_key = isinstance(path[-1], str)
            about = part.model_fields[path[-1]].description if is_key else "The list is too short."
            if path not in meant:
                yield Fault(path, f"missing. Add it: {about[0].lower()}{about[1:]}")
        elif kind == "value_error":
            yield from problems_under(path, cause)
        else:
            wanted = next(
                (f"expected {text}" for text, kinds in _EXPECTED.items() if kind in kinds), None
            )
            wanted = wanted or finding["msg"].removeprefix("Input ")
            yield Fault(path, f"{wanted}, not {shown(finding['input'])}.")
