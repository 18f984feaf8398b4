"""How a scenario names a series in a file."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from edsdp.errors import InputError
from edsdp.readers.cells import decimal_mark, has_day_first, moment, readings
from edsdp.readers.table import Row, Table
from edsdp.readers.text import normal
from edsdp.scenario.model import MAX_DAYS
from edsdp.scenario.part import Part, key
from edsdp.scenario.problems import shown
from edsdp.scenario.values import MAX_NUMBER, to_name, to_number

Dates = tuple[datetime.date, ...] | Literal["all"]
MAX_ROW_PROBLEMS = 10


def _files(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [value]
    if not 0 < len(names) <= MAX_DAYS or not all(
        isinstance(name, str) and name.isprintable() for name in names
    ):
        raise ValueError(f"expected the path of a file, or a list of paths, not {shown(value)}.")
    return tuple(names)


def _date(value: Any) -> datetime.date:
    text = str(value)
    order = has_day_first([text])
    found = None if order is None else moment(text, order)
    if found is None:
        raise ValueError(
            f"{shown(value)} is not a plain date. Write one as 2025-11-02, a range as "
            "2025-11-02..2025-11-04, "
            "a list of these, or all."
        )
    return found.date()


def _dates(value: Any) -> Dates:
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    days: set[datetime.date] = set()
    for item in value if isinstance(value, list | tuple) and value else [value]:
        if isinstance(item, Mapping) and set(item) in ({"from", "to"}, {"start", "end"}):
            item = f"{item.get('from', item.get('start'))}..{item.get('to', item.get('end'))}"
        ends = re.split(r"\.\.| to |/(?=\d{4}-)", str(item), maxsplit=1)
        first, last = _date(ends[0]), _date(ends[-1])
        if first > last:
            raise ValueError(f"the range {shown(item)} runs backwards. Put the earlier date first.")
        days.update(first + datetime.timedelta(n) for n in range(min((last - first).days, MAX_DAYS) + 1))
        if len(days) > MAX_DAYS:
            raise ValueError(f"more than the limit of {MAX_DAYS} days. Split the horizon.")
    return tuple(sorted(days))


Text = Annotated[str, PlainValidator(lambda value: normal(to_name(value)))]


class SeriesFile(Part):
    """A series in a plain table or in a market's price file."""

    file: Annotated[tuple[str, ...], PlainValidator(_files)] = key(
        "", "A CSV, xlsx or zip file, or a list of them that follow each other."
    )
    column: Text | None = key(
        "", "The heading of the column, or its position from 1. Needed if there is a choice.", default=None
    )
    node: Text | None = key(
        "", "The market's node, by name or number. Needed if there is a choice.", default=None
    )
    date: Annotated[Dates, PlainValidator(_dates)] | None = key(
        "YYYY-MM-DD", "A day, a range FIRST..LAST, a list of these, or all.", default=None
    )
    sheet: Text | None = key("", "The sheet of a workbook. Needed if there is a choice.", default=None)
    scale: Annotated[float, PlainValidator(to_number)] = key(
        "", "A factor on every value, such as 1000 for prices per kWh.", default=1.0
    )
    daily: bool = key("", "Whether the values span one day from 00:00, and follow the clock.", default=False)
    decimal: Literal[".", ","] | None = key(
        "", "The decimal mark, for a file that leaves it in doubt.", default=None
    )
    day_first: bool | None = key(
        "", "Whether 01/02/2025 is in February, for a file that leaves it in doubt.", default=None
    )

    def numbers(self, cells: Iterable[tuple[Row, str]], tables: list[Table]) -> list[float]:
        """Read the cells of a series. Where 1,234 could mean two things, its neighbours decide."""
        cells = list(cells)
        mark = (
            self.decimal
            or decimal_mark(text for _, text in cells)
            or decimal_mark(text for table in tables for row in table.head for text in row.cells)
        )
        values, problems = [], []
        for row, text in cells:
            found = readings(text)
            usual = "." if "," not in text else "," if tables[0].separator == ";" else None
            value = next(iter(found.values())) if len(found) == 1 else found.get(mark or usual or "")
            if value is not None and abs(value) <= MAX_NUMBER:
                values.append(value * self.scale)
            elif found and value is None:
                raise InputError(
                    f"{row.place}: {text} could be {found[',']:g} or {found['.']:g}. "
                    'Add decimal: "," or decimal: "." beside file.'
                )
            elif text:
                problems.append(
                    f"{row.place}: {shown(text)} is not a usable number. Put the value in its place."
                )
            else:
                problems.append(f"{row.place}: the value is missing. Fill it in.")
        if len(problems) > MAX_ROW_PROBLEMS:
            problems[MAX_ROW_PROBLEMS:] = [f"{len(problems) - MAX_ROW_PROBLEMS} more rows have no number."]
        if problems:
            raise InputError(*problems)
        return values
