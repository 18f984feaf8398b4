"""What is wrong with an input, and where, in words that say how to mend it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from edsdp.errors import InputError

KeyPath = tuple[str | int, ...]
"""Keys and list positions, from the top of a scenario down."""

MAX_CHOICES = 20
_EXPECTED = {
    "keys with values, as in {key: value}": ("model_type", "dict_type"),
    "a list, with a dash before each item": ("tuple_type", "list_type"),
    "true or false": ("bool_type", "bool_parsing"),
}
"""What to ask for, and the types of pydantic's errors that call for it."""


class Problem(NamedTuple):
    """An error or a warning about the key at `path`."""

    path: KeyPath
    text: str

    def __str__(self) -> str:
        """The dotted key, then the text."""
        return f"{'.'.join(map(str, self.path))}: {self.text}" if self.path else self.text


class ScenarioError(InputError):
    """Bad values in a scenario. `found` keeps their key paths, so that a reader can add line numbers."""

    def __init__(self, *found: Problem) -> None:
        """Take every problem that was found, so that they are reported together."""
        super().__init__(*map(str, found))
        self.found = found


def problems_under(path: KeyPath, error: object) -> list[Problem]:
    """The problems of an error that arose while the key at `path` was read."""
    if isinstance(error, ScenarioError):
        return [Problem(path + inner.path, inner.text) for inner in error.found]
    return [Problem(path, text) for text in getattr(error, "problems", [str(error)])]


def shown(value: object) -> str:
    """Quote a user's value in a message, cut short if it is long."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(choices: Iterable[object]) -> str:
    """Choices for an error message, with long ones cut short."""
    return listing([str(choice)[:60] for choice in choices], MAX_CHOICES)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a note: the first few, and how many more."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def runs(numbers: Iterable[float]) -> list[np.ndarray]:
    """Whole numbers in order, split into runs of consecutive ones."""
    ordered = np.unique(list(numbers))
    return np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)


def slot_list(slots: Iterable[int]) -> str:
    """Such as ``slots 3, 17 to 21``."""
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs(slots)]
    text = ", ".join(texts)
    return f"slot {text}" if text.isdigit() else f"slots {text}"


def nearest(word: str, choices: Iterable[str], count: int = 3) -> list[str]:
    """The choices most like `word`, best first. One that only adds or drops a unit counts as near."""
    word = word.casefold()[:100]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word, folded, count)
    close += [name for name in folded if name.startswith(word + "_") or word.startswith(name + "_")]
    return [folded[name] for name in dict.fromkeys(close)][:count]


def advice(word: str, choices: Iterable[str], count: int = 3) -> str:
    """A sentence that offers the nearest choices, or all of them when none is near."""
    choices = list(choices)
    if close := nearest(word, choices, count):
        return f"Did you mean {' or '.join(close)}?"
    return f"Choose from {listed(choices)}." if choices else "There are none."


def _part_at(part: type[BaseModel], path: KeyPath) -> type[BaseModel]:
    """The class of the innermost part on the way from `part` down `path`."""
    for step in path:
        if isinstance(step, str) and step in part.model_fields:
            annotation = part.model_fields[step].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    part = kind
    return part


def explain(error: ValidationError, top: type[BaseModel]) -> Iterator[Problem]:
    """Reword pydantic's findings on the part `top`. A misspelt key is not also reported as missing."""
    meant: set[KeyPath] = set()
    for finding in sorted(error.errors(), key=lambda finding: finding["type"] == "missing"):
        path = tuple(step for step in finding["loc"] if step != "[key]")
        kind, cause = finding["type"], finding.get("ctx", {}).get("error")
        part: Any = _part_at(top, path[:-1])
        if kind in ("extra_forbidden", "invalid_key"):
            meant.update((*path[:-1], key) for key in nearest(str(path[-1]), part.file_keys(), 1))
            yield Problem(path, f"unknown key. {advice(str(path[-1]), part.file_keys(), 1)}")
        elif kind == "missing":
            is_key = isinstance(path[-1], str)
            about = part.model_fields[path[-1]].description if is_key else "The list is too short."
            if path not in meant:
                yield Problem(path, f"missing. Add it: {about[0].lower()}{about[1:]}")
        elif kind == "value_error":
            yield from problems_under(path, cause)
        else:
            wanted = next((f"expected {text}" for text, kinds in _EXPECTED.items() if kind in kinds), None)
            wanted = wanted or finding["msg"].removeprefix("Input ")
            yield Problem(path, f"{wanted}, not {shown(finding['input'])}.")
