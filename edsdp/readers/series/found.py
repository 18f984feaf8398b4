"""A series that has been found in its files: its numbers, and its timeline or the order of its rows."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, NO_YEAR, decimal_mark, each, readings
from edsdp.readers.series.choice import Choice
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.timeline import Timeline
from edsdp.readers.series.times import TimeColumns
from edsdp.scenario.problems import listed, shown
from edsdp.scenario.values import MAX_NUMBER

MAX_ROWS = 600_000
"""In one series: more than a year of minutes."""
MAX_ROW_PROBLEMS = 10


def _on_years(rows: pd.DataFrame, days: Sequence[int]) -> pd.DataFrame:
    """A typical year, put on the years of the wanted days. Another zone may need the day before or after."""
    dates = pd.DatetimeIndex(pd.to_datetime(rows.day, unit="D"))
    margin = (-1, 1) if {1, 12} <= set(dates.month) else (0,)
    years = set(pd.to_datetime([day + side for day in days for side in margin], unit="D").year)
    parts = []
    for year in sorted(years) or [2000 if ((dates.month == 2) & (dates.day == 29)).any() else 2001]:
        moved = pd.to_datetime({"year": year, "month": dates.month, "day": dates.day}, errors="coerce")
        parts.append(rows.assign(day=(moved - pd.Timestamp(0)).dt.days).dropna(subset="day"))
    return pd.concat(parts, ignore_index=True) if len(parts[0]) else rows


class Found:
    """`rows` has the `text`, `line` and `place` of each value, and its times if the files tell any."""

    def __init__(self, choices: list[Choice], wanted: SeriesFile, days: Sequence[int], slot: float):
        self.wanted, self.choice, self.remarks = wanted, choices[0], list[str]()
        self.source = self.choice.layout.source + f" with {len(choices) - 1} more" * (len(choices) > 1)
        if len(nodes := dict.fromkeys(choice.node for choice in choices)) > 1:
            raise self.error(f"has {len(nodes)} nodes to choose from: {listed(nodes)}. Give node.")
        if not all(len(c.rows) for c in choices) or sum(len(c.rows) for c in choices) > MAX_ROWS:
            raise self.error(f"needs from 1 to {MAX_ROWS} values in the series.")
        parts = []
        for choice in choices:
            reader, layout = TimeColumns(choice, wanted, days, slot), choice.layout
            cells = {"text": layout.body[choice.rows, choice.columns], "line": layout.lines[choice.rows]}
            parts.append(reader.read().assign(**cells, place=[*map(layout.place, choice.rows)]))
            self.remarks += reader.remarks
        self.rows = rows = pd.concat(parts, ignore_index=True)
        rows["is_filled"] = rows.text.str.contains(r"\d")
        if rows.zone.nunique() > 1 or rows.day.isna().nunique() > 1:
            raise self.error("has files that tell time in different ways. Keep to one kind.")
        self.has_dates, dates = rows.day.notna().all(), pd.to_datetime(rows.day, unit="D").dt
        # A typical year has no year, or takes each month from another.
        is_mixed = dates.year.nunique() > 2 and dates.year.groupby(dates.month).nunique().max() == 1
        self.is_typical = bool(dates.year.min() == NO_YEAR or is_mixed or layout.publisher.typical)
        is_timed = self.has_dates and (rows.time.gt(0).any() or rows.day.is_unique)
        if wanted.date and not is_timed:
            raise self.error("has no dates and times to choose by. Leave date out.")
        if is_timed and self.is_typical:
            rows = _on_years(rows, days)
        elif not self.has_dates and rows["count"].isna().all() and rows.time.notna().all():
            # Clock times that run evenly through midnight go on to the next day, unless they are just one.
            steps = rows.time.diff()
            is_even = (steps % DAY).nunique() == 1 and DAY / 2 >= (steps % DAY).max() != DAY / len(rows)
            rows = rows.assign(day=(steps.lt(0) & is_even).cumsum())
            is_timed, self.rows["count"] = is_even or rows.time.is_unique, rows.time
        self.timeline = Timeline(rows, layout.publisher, wanted, self.source) if is_timed else None

    def error(self, text: str) -> InputError:
        return InputError(f"{self.source} {text}")

    def in_order(self) -> pd.DataFrame:
        """Rows with no times, sorted by their numbers. Numbers that start again are those of several days."""
        rows, count = self.rows, self.rows["count"]
        if count.isna().any() or not count.is_unique:
            if count.diff().lt(0).sum() > len(rows) / max(count.nunique(), 1):
                raise self.error("repeats its hours out of order. Give each row its date.")
            return rows
        rows = rows.sort_values("count")
        for n in np.flatnonzero(rows["count"].diff() > rows["count"].diff().min())[:1]:
            missing = f"a row is missing between row {rows.line.iloc[n - 1]} and this one"
            raise InputError(f"{rows.place.iloc[n]}: {missing}. Add it, or give each row its date.")
        return rows

    def numbers(self, rows: pd.DataFrame) -> np.ndarray:
        """Read the values of some rows. Where 1,234 could mean two things, its neighbours decide."""
        layout, per = self.choice.layout, self.wanted.per
        mark = self.wanted.decimal or decimal_mark(rows.text.unique()) or layout.decimal

        def number(text: str) -> float:
            found, usual = readings(text), "." if "," not in text else "," if layout.separator == ";" else ""
            return next(iter(found.values())) if len(found) == 1 else found.get(mark or usual, np.nan)

        values, problems = each(number, rows.text.to_numpy(), float), []
        bad = rows[~(abs(values) <= MAX_NUMBER)]
        for place, text in bad[["place", "text"]].to_numpy()[:MAX_ROW_PROBLEMS]:
            if (found := readings(text)) and np.isnan(number(text)):
                cure = 'Add decimal: "," or decimal: "." beside file.'
                raise InputError(f"{place}: {text} could be {found[',']:g} or {found['.']:g}. {cure}")
            fault = f"{shown(text)} is not a usable number" if text else "the value is missing"
            problems.append(f"{place}: {fault}. Put the value in its place.")
        if problems:
            more = len(bad) - len(problems)
            raise InputError(*problems, *[f"{more} more rows have no number."] * (more > 0))
        if per == "peak" and (per := np.nanmax(each(number, self.rows.text.to_numpy(), float))) <= 0:
            raise self.error("has no value above 0 to take as its peak. Give per as a number.")
        return self.wanted.scale * (np.maximum(values / per, 0) if per else values)
