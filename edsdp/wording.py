"""Phrases that messages share: lists of names and slots, and advice on a misspelt word."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

_MAX_CHOICES = 20
"""The most choices that an error message spells out."""
_MAX_QUOTED = 60
"""The most characters of a user's value, or of one choice, that a message repeats."""
_MAX_COMPARED = 100
"""The most characters of a misspelt word that are compared, since long texts compare slowly."""


def shown(value: object) -> str:
    """Quote a user's value in a message, cut short if it is long."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    text = repr(value)
    if len(text) <= _MAX_QUOTED:
        return text
    return text[: _MAX_QUOTED - len("...")] + "..."


def choice_list(choices: Iterable[object]) -> str:
    """The choices that an error message offers, joined by commas, with long ones cut short."""
    return name_list([str(choice)[:_MAX_QUOTED] for choice in choices], _MAX_CHOICES)


def name_list(names: Sequence[str], most: int = 8) -> str:
    """The first few names, joined by commas, and how many more there are."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def runs(numbers: Iterable[float]) -> list[np.ndarray]:
    """Sort whole numbers, and split them into runs of consecutive ones."""
    ordered = np.unique(list(numbers))
    run_starts = np.flatnonzero(np.diff(ordered) > 1) + 1
    return np.split(ordered, run_starts)


def slot_list(slots: Iterable[int]) -> str:
    """Name some slots, as in ``slot 3`` or ``slots 3, 17 to 21``."""
    spans = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs(slots)]
    text = ", ".join(spans)
    return f"slot {text}" if text.isdigit() else f"slots {text}"


def similar_words(word: str, choices: Iterable[str], count: int = 3) -> list[str]:
    """The choices whose spelling is most like `word`, best first, whatever the letter case.

    A choice that only adds or drops a unit, as ``energy_kwh`` does for ``energy``, counts too.
    """
    word = word.casefold()[:_MAX_COMPARED]
    spelling = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word, spelling, count)
    for name in spelling:
        if name.startswith(word + "_") or word.startswith(name + "_"):
            matches.append(name)
    return [spelling[name] for name in dict.fromkeys(matches)][:count]


def advice(word: str, choices: Iterable[str], count: int = 3) -> str:
    """A sentence that offers the choices most like a misspelt `word`, or all if none is like it."""
    choices = list(choices)
    if not choices:
        return "There are none."
    if similar := similar_words(word, choices, count):
        return f"Did you mean {' or '.join(similar)}?"
    return f"Choose from {choice_list(choices)}."
