"""The text in one cell of a table: headings, numbers in any country's spelling, and their kind."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from edsdp.readers.series.stamps import as_stamp, is_date

# The kinds of cell. Each is one character, so that the kinds of a row make a string.
NUMBER = "n"
TIME = "t"
WORDS = "w"
EMPTY = " "

_MAX_NUMBER_LENGTH = 60
"""No number has more characters, and the patterns would be slow on long text."""
_NUMBER_BY_DECIMAL_MARK = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}
"""With each decimal mark, the other mark may group the thousands."""
_THOUSANDS_MARK = {".": ",", ",": "."}

_CURRENCY_OR_QUOTES = re.compile(r"[$€£¥\u200b]|^=|\b(?:USD|EUR|GBP)\b|[\"']$|^=?[\"']")
_MINUS_SIGNS = re.compile("[\u2212\u2013]")
_INNER_SPACES = re.compile(
    r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))"  # Between thousands, as in 1 234 or 1'234.
    r"|(?<=[-(])\s+|\s+(?=[%)])"  # Beside a minus, a bracket or a percent sign.
)
_ACCOUNTANTS_NEGATIVE = re.compile(r"^\((.*)\)$|^(.*\d)-$")
"""Accountants write (3) or 3- for -3."""
_MISSING_NUMBER = re.compile("#?n/?[ae]n?|null", re.IGNORECASE)


def map_cells(
    function: Callable[[str], Any], cells: np.ndarray, dtype: type = object
) -> np.ndarray:
    """A function of every cell, worked out once for each distinct text.

    The result has the shape of `cells`, with one more axis if the function returns a tuple.
    """
    codes, distinct_texts = pd.factorize(cells.ravel())
    results: np.ndarray = np.array([function(text) for text in distinct_texts], dtype)
    return results[codes.reshape(cells.shape)]


@lru_cache(maxsize=8192)
def folded(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation, and with m² as m2."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def folded_without_unit(heading: str) -> str:
    """A folded heading without the unit in brackets at its end."""
    return folded(re.split(r"[(\[]", heading)[0])


def as_number(text: str) -> dict[str, float]:
    """A cell's value by each decimal mark with which it is a number.

    So 1,234 has two values, 1.5 has one, and a word has none.
    """
    if len(text) > _MAX_NUMBER_LENGTH:
        return {}
    text = _CURRENCY_OR_QUOTES.sub("", text).strip()
    text = _MINUS_SIGNS.sub("-", text)
    text = _INNER_SPACES.sub("", text)
    text = _ACCOUNTANTS_NEGATIVE.sub(r"-\1\2", text)

    divisor = 100 if text.endswith("%") else 1
    digits = text.removesuffix("%")
    if not re.match(r"[-+]?[.,]?\d", digits):
        return {}
    value_by_mark = {}
    for mark, pattern in _NUMBER_BY_DECIMAL_MARK.items():
        if pattern.fullmatch(digits):
            ungrouped = digits.replace(_THOUSANDS_MARK[mark], "")
            value_by_mark[mark] = float(ungrouped.replace(mark, ".")) / divisor
    return value_by_mark


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark of the cells that can be read only one way, if they agree."""
    marks: set[str] = set()
    for text in texts:
        value_by_mark = as_number(text)
        if len(value_by_mark) == 1:
            marks.update(value_by_mark)
    return marks.pop() if len(marks) == 1 else None


def kind(text: str) -> str:
    """What a cell is meant to be: `NUMBER`, `TIME`, `WORDS` or `EMPTY`.

    N/A and 20² are meant as numbers. So their rows count as data, and are reported, not skipped.
    """
    text = unicodedata.normalize("NFKC", text)
    if not text:
        return EMPTY
    if as_number(text) or _MISSING_NUMBER.fullmatch(text):
        return NUMBER
    if as_stamp(text).time >= 0 or is_date(text):
        return TIME
    return WORDS
