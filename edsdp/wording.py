"""Phrases that messages share: lists of names and slots, and advice on a misspelt word."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

MAX_CHOICES = 20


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
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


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
