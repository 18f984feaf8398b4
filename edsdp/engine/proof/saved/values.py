"""Saved values as numbers. Each function raises ValueError for one that is not what it must be."""

from typing import Any

import numpy as np


def finite(values: Any) -> np.ndarray:
    """Saved numbers as an array."""
    array = np.array(values, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError("it holds a number that is not finite")
    return array


def index(value: Any, count: int) -> int:
    """A saved whole number from 0 to ``count - 1``."""
    return range(count).index(value)


def indices(values: Any, count: int) -> np.ndarray:
    """A saved list of such numbers."""
    array = finite(values)
    if array.ndim != 1 or not ((array >= 0) & (array < count) & (array == array.round())).all():
        raise ValueError("it refers to something that does not exist")
    return array.astype(int)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """The `numbers`, of which no two may be equal."""
    if (np.diff(np.sort(numbers)) == 0).any():
        raise ValueError("it lists a variable or a row twice")
    return numbers


def cut_strengths(values: Any) -> np.ndarray:
    """The saved strengths of a region's cuts."""
    if not all(strength > 0 for strength in values):
        raise ValueError("it has a cut whose strength is not positive")
    return finite(values)
