"""What stands where in a table: its header, its rows of data, and the columns that tell time."""

import re
from collections import Counter
from functools import lru_cache

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import decimal_mark, each, is_date, kind, readings, stamp
from edsdp.readers.series.publishers import publisher_of
from edsdp.readers.series.table import HEAD_ROWS, Table
from edsdp.scenario.problems import listed, shown

_ROLES = {
    "year": "year|yr",
    "month": "month|mo",
    "day": "day",
    "minute": "minutes?",
    "hour": "(delivery|trading)?(hours?|hr|hora|heure|stunde)(ending|end|beginning|start|ofday)?|he|hb",
    "period": "(settlement|delivery|trading)?(periodo?|interval)|slot|step|index|t|time|date|timestamp",
}
"""What a column of numbers counts, by its heading."""
_DATED = re.compile("date(?!d)|datum|(?<!real)(?<!day)time|day$|^hour(?!ly)|epoch|unix|utc$|^utc|^ts$")
_ASIDE = re.compile("#( |$)|sep=")
_HOUR = re.compile(r"(?i)(?:he|h|hour|hr) ?(\d\d?(?:\D.*)?)|(\d{1,4}(?:[-: ]+\d\d)*\W*(?:[abx]|dst\W?)?)")
_SUMS = re.compile(r"(grand)?(total|sum|mean|average|avg|min|max|(off)?peak\d?)s?")
_UNIT = re.compile(r"[(\[].*[)\]]|.*/(.?wh|m2)|p\.?u\.?|[%$€£]|usd|eur|gbp|[km]?(w|va|var)h?|string|number")
_SAMPLED = 60
"""This many columns are enough to tell the rows of data from those around them."""


@lru_cache(maxsize=8192)
def folded(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def bare(heading: str) -> str:
    """The same, and without the unit in brackets at its end."""
    return folded(heading.partition("(")[0].partition("[")[0])


def _is_units(row: np.ndarray) -> bool:
    marks = [text.lower() for text in row if text not in ("", "-")]
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in marks) > len(marks)


def _hours_across(row: np.ndarray) -> dict[int, str]:
    """The columns of a row that label the hours or periods of one day, if it has such labels."""
    labels = {n: match[1] or match[2] for n, text in enumerate(row) if (match := _HOUR.fullmatch(text))}
    numbers = {int(re.split(r"\D", label)[0]) for label in labels.values()}
    is_day = numbers >= set(range(4, 24)) or numbers >= set(range(400, 2400, 100))
    return labels if is_day and not any(map(is_date, row[: min(labels)])) else {}


def _find_header(head: np.ndarray, column: str | None) -> tuple[int, str]:
    """The row of the header, or -1, and the pattern of the rows of data: the `kind` of each cell.

    That pattern is the one with the most data; but a word with one number is more likely metadata. The header
    is the fuller of the two rows above the pattern's first row, unless another has the wanted heading.
    """
    patterns = ["".join(row).rstrip() for row in each(kind, head[:, :_SAMPLED])]
    counts = Counter(pattern for pattern in reversed(patterns) if re.search("[nt]", pattern))
    if not counts:
        return 0, "n"
    usual = max(counts, key=lambda p: counts[p] * len(re.findall("[nt]", p)) / (20 if p == "wn" else 1))
    first_data, width = len(usual) - len(usual.lstrip("w ")), len(usual.replace(" ", ""))
    above = [n for n in range(patterns.index(usual)) if patterns[n][first_data:][:1] not in ("n", "t")]
    filled = {n: min(len(patterns[n].replace(" ", "")), width) for n in above if not _ASIDE.match(head[n, 0])}
    named = [n for n in filled if column and 2 * filled[n] > width and bare(column) in map(bare, head[n])]
    merits = {n: (not _is_units(head[n]), filled[n], "n" not in patterns[n], n) for n in filled}
    return max(named or [*filled][-2:], key=merits.__getitem__, default=-1), usual


def _is_remark(row: np.ndarray, usual: str, is_last: bool) -> bool:
    """Whether a row under the header is a comment, a total, a row of units or part of a legend."""
    first, *others = [*filter(None, row)] or [""]
    if _ASIDE.match(first) or (len(row) > 1 and _SUMS.fullmatch(folded(first))):
        return True
    if any(map(readings, row)) or ("t" in usual and kind(row[usual.index("t")]) == "t"):
        return False
    # In a bare list of values, a word or two may be a slip for a value, and must be reported.
    is_legend = is_last and not others and len(first.split()) > 1 + (len(row) == 1)
    return "t" in usual or usual.count("n") > 2 or is_legend or _is_units(row)


class Layout:
    """A table taken apart into `headings`, and a `body` whose rows stand on `lines`.

    `roles` gives the columns that tell time, and `hours` the labels of those that are hours across the page.
    """

    def __init__(self, table: Table, column: str | None = None) -> None:
        self.source, self.separator, cells, lines = table.source, table.separator, table.cells, table.lines
        if len(cells) == 1 and column is None and all(map(readings, values := cells[cells != ""])):
            cells, lines = values[:, None], lines.repeat(len(values))  # The whole series is on one line.
        head, width = cells[:HEAD_ROWS], cells.shape[1]
        header, usual = _find_header(head, column)
        across = [_hours_across(row) for row in head[: header + 2]]
        self.hours = max(across, key=len)
        if self.hours and across.index(self.hours) > header:  # The header, or else data under a full header.
            self.hours = {} if header >= 0 and head[header, [*self.hours]].all() else self.hours
            header += bool(self.hours)
        self.top, self.decimal = head[: header + 1], decimal_mark(head[:, :_SAMPLED].ravel())
        self.publisher = publisher_of(set(map(folded, self.top.ravel())))
        given = head[header] if header >= 0 else map(str, range(1, width + 1))
        self.headings = [*(self.publisher.headings.split() or given), *[""] * width][:width]

        is_data = (np.arange(len(cells)) > header) & (cells != self.headings).any(axis=1)
        is_data &= (cells[:, [*self.hours] or slice(None)] != "").any(axis=1)
        for row in np.flatnonzero(is_data & ~each(lambda text: text[:1].isdigit(), cells[:, 0], bool))[::-1]:
            is_data[row] = not _is_remark(cells[row, :_SAMPLED], usual, not is_data[row + 1 :].any())
        if not is_data.any():
            raise InputError(f"{self.source}, row {lines[header]}: there are no values under this header.")
        self.body, self.lines = cells[is_data], lines[is_data]
        width = np.flatnonzero(self.headings)[-1] + 1
        for row, over in np.argwhere(self.body[:, width:] != "")[: self.separator == ","]:
            cure = "Give each column a heading, and put numbers with decimal commas in quotes."
            raise InputError(f"{self.place(row)} has {width + over + 1} cells under {width} headings. {cure}")

        samples = [[*filter(None, texts)] for texts in self.body[:9].T]
        self.kinds = [max("ntw", key=[*map(kind, texts)].count) if texts else " " for texts in samples]
        self.roles: dict[int, str] = {}
        self.roles.update((n, role) for n, texts in enumerate(samples) if (role := self._role(n, texts)))
        times = (stamp(text).time for n in self.roles for text in samples[n])
        if {"hour", "period"} & set(self.roles.values()) or any(time > 0 for time in times if self.hours):
            self.hours = {}  # The times run down the page, so the numbers across it are nodes.
        if self.hours and not self.roles:
            self._add_title_dates(cells, is_data)

    def _role(self, n: int, texts: list[str]) -> str:
        heading = bare(self.headings[n])
        if heading == "timezone" or (self.publisher.name and heading in ("dstflag", "repeatedhourflag")):
            return "zone" if heading == "timezone" else "again"
        if self.kinds[n] != "n":
            return "" if self.kinds[n] != "t" else "date" if any(map(is_date, texts)) else "clock"
        is_compact = n == 0 < len(self.headings) - 1 and len(texts[0]) == 8  # Such as 20250614.
        if (is_compact or _DATED.search(heading)) and is_date(texts[0]):
            return "date"
        # Whatever it is called, a column beside a date may number the day's hours or periods.
        numbers = set(self.body[:, n]) if n and self.roles.get(n - 1) == "date" else set()
        is_count = len(numbers) >= 23 and numbers - {"0"} == set(map(str, range(1, len(numbers - {"0"}) + 1)))
        usual = "hour" if is_count and "n" in self.kinds[n + 1 :] and ":" not in self.body[1, n - 1] else ""
        roles = (role for role, names in _ROLES.items() if re.fullmatch(names, heading))
        return next(roles, usual if heading or n else "index")  # The first column may be a nameless index.

    def _add_title_dates(self, cells: np.ndarray, is_data: np.ndarray) -> None:
        """Give each row the last date that stands in a title above it, as a further column."""
        titles = {row: next(filter(is_date, cells[row]), None) for row in np.flatnonzero(~is_data)}
        dates = pd.Series(titles, dtype=object).dropna().reindex(np.flatnonzero(is_data), method="ffill")
        if dates.notna().all():
            self.roles[len(self.headings)] = "date"
            self.body, self.headings = np.column_stack([self.body, dates]), [*self.headings, ""]

    def place(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}"

    def matching(self, pattern: str) -> list[int]:
        """The columns whose folded headings fit a pattern."""
        return [
            n for n, text in enumerate(self.headings) if folded(text) and re.fullmatch(pattern, folded(text))
        ]

    def named(self, name: str) -> list[int]:
        """The columns with this heading, else with it before a unit, at this position, or before words."""
        for spelling in (str.casefold, folded, bare):
            if found := [n for n, text in enumerate(self.headings) if "" != spelling(text) == spelling(name)]:
                return found
        if re.fullmatch(r"\d{1,4}", name) and 0 < int(name) <= len(self.headings):
            return [int(name) - 1]
        return [n for n, text in enumerate(self.headings) if text.lower().startswith(f"{name.lower()} ")]

    def column(self, name: str) -> int:
        """The one column of this name."""
        if not (found := self.named(name)):
            names = listed(filter(None, self.headings))
            raise InputError(f"{self.source} has no column {shown(name)}. Its columns are {names}.")
        if len(found) > 1:
            twins = f"columns {listed(n + 1 for n in found)} are all headed {shown(name)}"
            raise InputError(f"{self.source}: {twins}. Give column as one of these positions.")
        return found[0]
