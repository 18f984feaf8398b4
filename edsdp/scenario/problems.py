"""What is wrong with an input, and where, in words that say how to mend it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError

from edsdp.errors import InputError

KeyPath = tuple[str | int, ...]
"""Keys and list positions, from the top of a scenario down."""

MAX_CHOICES = 20


class Problem(NamedTuple):
    path: KeyPath
    text: str

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.path))}: {self.text}" if self.path else self.text


class ScenarioError(InputError):
    """Bad values in a scenario. `found` keeps their key paths, so that a reader can add line numbers."""

    def __init__(self, *found: Problem) -> None:
        super().__init__(*map(str, found))
        self.found = found


def shown(value: object) -> str:
    """Quote a user's value in a message, cut short if it is long."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def listed(choices: Iterable[object]) -> str:
    return listing([str(choice)[:60] for choice in choices], MAX_CHOICES)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Names for a note: the first few, and how many more."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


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
    for step in path:
        if isinstance(step, str) and step in part.model_fields:
            annotation = part.model_fields[step].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    part = kind
    return part


def explain(error: ValidationError, top: Any) -> list[Problem]:
    """Reword pydantic's findings on the part `top`."""
    problems = []
    meant: set[KeyPath] = set()
    findings = sorted(error.errors(), key=lambda finding: finding["type"] == "missing")
    for finding in findings:
        path = tuple(step for step in finding["loc"] if step != "[key]")
        kind, value = finding["type"], shown(finding["input"])
        part: Any = _part_at(top, path[:-1])
        if kind in ("extra_forbidden", "invalid_key"):
            keys = part.file_keys()
            meant.update((*path[:-1], key) for key in nearest(str(path[-1]), keys, 1))
            texts = [f"unknown key. {advice(str(path[-1]), keys, 1)}"]
        elif kind == "missing":
            about = part.model_fields[path[-1]].description
            texts = [] if path in meant else [f"missing. Add it: {about[0].lower()}{about[1:]}"]
        elif kind == "value_error":
            cause = finding["ctx"]["error"]
            if isinstance(cause, ScenarioError):
                problems += [Problem(path + inner.path, inner.text) for inner in cause.found]
                continue
            texts = list(getattr(cause, "problems", [str(cause)]))
        elif kind in ("model_type", "dict_type"):
            texts = [f"expected keys with values, as in {{key: value}}, not {value}."]
        elif kind in ("tuple_type", "list_type"):
            texts = [f"expected a list, with a dash before each item, not {value}."]
        elif kind.startswith("bool"):
            texts = [f"expected true or false, not {value}."]
        else:
            texts = [f"{finding['msg'].removeprefix('Input ')}, not {value}."]
        problems += [Problem(path, text) for text in texts]
    return problems
