"""Whether a result agrees with the same thing computed anew, perhaps on another machine."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from edsdp.results.data import PRICE_PARTS

_AGREEMENT = 1e-7
"""How far a figure may be from its recomputed value, for its size. A power flow rounds by less. In
a replay script, that is too little to move a voltage by 1e-6 pu."""
_ROUGH_COLUMNS = ("price_", "loss_", "congestion_")
"""Derivatives keep fewer digits, and so does a difference of large powers."""
_ROUGH_AGREEMENT = 100 * _AGREEMENT
_QUANTITY = re.compile(r"\b(kw|kvar|kv|pu|tap|loadmult)=(-?\d+\.?\d*(?:e[+-]?\d+)?)")
_CHANGE_OF_POWER = re.compile(r"edit generator\.dispatch_+\d+ kw=# kvar=#")
_SET_UP = re.compile(r"\A.*?^(?=! Device |! Slot 1, )", re.DOTALL | re.MULTILINE)


def same_figure(given: float, computed: float) -> bool:
    """Whether two single figures agree."""
    return bool(np.isclose(given, computed, rtol=_AGREEMENT, atol=_AGREEMENT))


def same_table(given: pd.DataFrame, computed: pd.DataFrame) -> bool:
    """Whether two tables agree: labels exactly, and numbers to a share of their column's size."""
    if len(given) != len(computed):
        return False
    unchecked = ["eigenvalue_ratio", *(name for name in PRICE_PARTS if name not in given)]
    names = [name for name in computed.columns if name not in unchecked]
    return all(_same_column(given, computed, name) for name in names)


def _same_column(given: pd.DataFrame, computed: pd.DataFrame, name: str) -> bool:
    """Whether one column of two tables of the same length agrees."""
    if not pd.api.types.is_numeric_dtype(computed[name]):
        return list(given[name]) == list(computed[name])
    theirs = given[name].to_numpy(float)
    ours = computed[name].to_numpy(float)
    if name == "va_deg":
        # Compare as phasors: the angle of a node with next to no voltage means nothing.
        turn = np.exp(1j * np.radians(theirs - ours))
        return bool((abs(turn - 1) * computed.vm_pu.to_numpy() <= 10 * _AGREEMENT).all())
    share = _ROUGH_AGREEMENT if name.startswith(_ROUGH_COLUMNS) else _AGREEMENT
    size = abs(ours[np.isfinite(ours)]).max(initial=1)
    return np.allclose(theirs, ours, rtol=0, atol=share * size, equal_nan=True)


def same_script(first: str, second: str) -> bool:
    """Whether two replay scripts differ only in line endings and in quantities' last digits."""
    ours = list(_commands(first))
    theirs = list(_commands(second))
    if len(ours) != len(theirs):
        return False
    return all(
        our_words == their_words and _same_quantities(our_values, their_values)
        for (our_words, our_values), (their_words, their_values) in zip(ours, theirs, strict=True)
    )


def without_set_up(script: str) -> str:
    """A replay script from its first device or slot on."""
    return _SET_UP.sub("", script)


def _commands(script: str) -> Iterator[tuple[str, list[float]]]:
    """Each line's words and quantities, but for changes of power that are only rounding."""
    powers: dict[str, list[float]] = {}
    for line in script.replace("\r\n", "\n").split("\n"):
        words = _QUANTITY.sub(r"\1=#", line)
        values = [float(number) for _, number in _QUANTITY.findall(line)]
        if _CHANGE_OF_POWER.fullmatch(words):
            if _same_quantities(values, powers.get(words, [0, 0])):
                continue
            powers[words] = values
        yield words, values


def _same_quantities(first: list[float], second: list[float]) -> bool:
    """Whether two lists of quantities are the same but for their last digits."""
    return len(first) == len(second) and all(
        math.isclose(a, b, rel_tol=_AGREEMENT, abs_tol=_AGREEMENT)
        for a, b in zip(first, second, strict=True)
    )
