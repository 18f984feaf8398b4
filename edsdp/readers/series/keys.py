"""What a file does not show: the keys with which a scenario names a series, and facts about publishers."""

import datetime
import re
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal, NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, PlainValidator

from edsdp.readers.series.cells import as_stamp, days_in
from edsdp.readers.text import normal
from edsdp.scenario.scenario import MAX_DAYS
from edsdp.scenario.values import Part, Range, key, to_name, to_number
from edsdp.wording import shown

# Short names that mean one clock, with its summer time. EST and its like mean two, and are not here.
_ZONES = {
    "cet": "Europe/Brussels",
    "eet": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
}
_zone_names = cache(available_timezones)


def zone_in(heading: str) -> datetime.tzinfo | None:
    """The zone that a heading names, as in ``Date (GMT+2)`` or ``HourUTC``."""
    if match := re.search(r"(?<![om])(utc|gmt)( ?[-+][\d:]+)?", text := heading.lower()):
        offset = as_stamp(f"0:00{match[0]}").offset
        return datetime.timezone(datetime.timedelta(seconds=offset)) if abs(offset) >= 0 else None
    return next(
        (ZoneInfo(_ZONES[word]) for word in re.findall("[a-z]+", text) if word in _ZONES), None
    )


def to_zone(value: Any) -> datetime.tzinfo:
    """The zone that a key gives: by its IANA name, as a heading would, or in hours from UTC."""
    text = (
        f"UTC{value:+d}"
        if isinstance(value, int)
        else re.sub("^(?=[-+])", "UTC", str(value).strip())
    )
    if zone := ZoneInfo(text) if "/" in text and text in _zone_names() else zone_in(text):
        return zone
    raise ValueError(f"{shown(value)} is not a zone. Write it like America/New_York, UTC or UTC-5.")


def _files(value: Any) -> tuple[str, ...]:
    """One path or a list of them, as a tuple."""
    names = value if isinstance(value, list) else [value]
    if not (
        0 < len(names) <= MAX_DAYS and all(isinstance(n, str) and n.isprintable() for n in names)
    ):
        raise ValueError(f"expected the path of a file, or a list of paths, not {shown(value)}.")
    return tuple(names)


def _day(text: str) -> int:
    """The days since 1970 of a date that can be read only one way."""
    if len(found := days_in([text], False) | days_in([text], True)) != 1:
        raise ValueError(
            f"{shown(text)} is not a plain date. Write 2025-11-02, FIRST..LAST, a list, or all."
        )
    return int(found.pop())


def _days(value: Any) -> tuple[int, ...]:
    """The days since 1970 that are chosen; none for all."""
    if str(value).strip().lower() == "all":
        return ()
    days: set[int] = set()
    for item in value if isinstance(value, list | tuple) and value else [value]:
        if isinstance(item, Mapping) and set(item) in ({"from", "to"}, {"start", "end"}):
            item = f"{item.get('from', item.get('start'))}..{item.get('to', item.get('end'))}"
        ends = re.split(r"\.\.| to |/(?=\d{4}-)", str(item), maxsplit=1)
        if not (run := range(_day(ends[0]), _day(ends[-1]) + 1)):
            raise ValueError(f"the range {shown(item)} runs backwards. Put the earlier date first.")
        days.update(run)
        if len(days) > MAX_DAYS:
            raise ValueError(f"more than the limit of {MAX_DAYS} days. Split the horizon.")
    return tuple(sorted(days))


Text = Annotated[str, PlainValidator(lambda value: normal(to_name(value)))]
Texts = Annotated[tuple[Text, ...], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
Files = Annotated[tuple[str, ...], PlainValidator(_files)]
Days = Annotated[tuple[int, ...], PlainValidator(_days)]
Number = Annotated[float, PlainValidator(to_number)]
Divisor = Annotated[
    Any, PlainValidator(lambda v: v if v == "peak" else Range(0, open=True).number(v))
]
Zone = Annotated[Any, PlainValidator(to_zone)]
_optional = partial(key, "", default=None)


class SeriesFile(Part):
    """A series in a file. The keys from `time` on settle what the file leaves in doubt."""

    file: Files = key("", "A CSV, xlsx or zip file, or a list of them that follow each other.")
    column: Text | None = _optional("The heading of the column, or its position from 1.")
    node: Text | None = _optional(
        "The node, by name or number, in whichever column or heading it stands."
    )
    date: Days | None = _optional(
        "A local day, such as 2025-11-02, a range FIRST..LAST, a list, or all."
    )
    sheet: Text | None = _optional("The sheet of a workbook.")
    scale: Number = key(
        "", "A factor on every value, such as 1000 for prices per kWh.", default=1.0
    )
    per: Divisor = _optional(
        "Makes factors, none below 0: the value that is 1, or peak for the largest."
    )
    daily: bool = key(
        "", "Whether the values span one day, to be repeated by the clock.", default=False
    )
    time: Texts | None = _optional(
        "The column of times, or a list of columns such as a date and an hour."
    )
    stamp: Literal["start", "end", "inside"] | None = _optional(
        "Times start, end or lie inside intervals."
    )
    zone: Zone = _optional("The zone of times that state none. It also stands for local_zone.")
    local_zone: Zone = _optional("The zone of the feeder's clock, such as Europe/Rome or UTC-5.")
    decimal: Literal[".", ","] | None = _optional("The decimal mark.")
    day_first: bool | None = _optional("Whether 01/02/2025 is in February.")


class Publisher(NamedTuple):
    """What is known of one kind of file. Patterns are regular expressions for `folded` headings."""

    name: str = ""
    signs: str = ""  # Patterns, with spaces between them, that the top of the file must all have.
    zone: str = (
        ""  # The market's clock; or UTC; or the standard time of whatever place the file is for.
    )
    stamp: str = ""  # Where a time stands in its interval.
    value: str = ""  # The column to take when none is named.
    day_first: bool = False
    typical: bool = False  # Whether its years mean nothing.
    headings: str = ""  # For a file that has none.


_EAST, _CENTRAL, _POINT = "America/New_York", "America/Chicago", "settlementpointprice|lmp"
PUBLISHERS = (
    Publisher("MISO", "node value he0?1", "UTC-5", "end"),
    Publisher("PJM", "datetimebeginningept totallmp..", value="totallmp.."),
    Publisher("NYISO", "timestamp name lbmp.*", _EAST, "end below an hour", "lbmp.*"),
    Publisher("CAISO", "intervalstarttimegmt", "America/Los_Angeles", value="mw|prc|value"),
    Publisher("ERCOT", f"deliverydate hourending|deliveryhour {_POINT}", _CENTRAL, "end", _POINT),
    Publisher("ENTSO-E", "mtu.* dayaheadprice.*", "", "start", "dayaheadprice.*", day_first=True),
    Publisher("gridstatus", "intervalstart(local|utc)? lmp|spp", value="lmp|spp"),
    Publisher("PJM", "pnodeid totallmp|pricingtype", _EAST, "end", "totallmp"),
    Publisher(
        "NYISO", "timestamp name ptid (integrated)?load", _EAST, "start", "(integrated)?load"
    ),
    Publisher("SPP", "gmtintervalend", _CENTRAL, "end", "lmp"),
    Publisher(
        "ISO-NE", "hourending location(id|name) locationalm.*", _EAST, "end", "locationalm.*"
    ),
    Publisher("IESO", "date hour hoep.*|ontariodemand", "UTC-5", "end"),
    Publisher("AEMO", "settlementdate region(id)?|rrp|totaldemand", "UTC+10", "end"),
    Publisher("Elexon", "settlementdate settlementperiod", "Europe/London", day_first=True),
    Publisher("Nord Pool", "elspot.*|sys hours", "CET", day_first=True),
    Publisher("OMIE", "marginalpdbc", "CET", headings="Year Month Day Period Portugal Spain"),
    Publisher("OMIE", "om(ie|el)mercado.*", "CET", day_first=True),
    Publisher("SMARD", "datum(von)? datumbis|anfang", "CET"),
    Publisher("PVGIS", "latitudedecimaldegrees.* timeutc", "UTC", typical=True),
    Publisher("PVGIS", "latitudedecimaldegrees.* time", "UTC"),
    Publisher("renewables.ninja", "renewablesninja.* time", "UTC"),
    Publisher("NSRDB", "latitude timezone year month day hour"),
    Publisher("TMY3", "datemmddyyyy timehhmm", "", "end", typical=True),
    Publisher("PVWatts", "month day hour acsystemoutput.*", "standard", "start"),
    Publisher("OpenEI", "datetime electricityfacility.*", "standard", "end"),
)
MARKETS = PUBLISHERS[
    :7
]  # Their prices of several days are refused, unless `date` chooses among them.
# Columns of a publisher's file, and what they hold in the rows of total prices.
TOTALS = {"value|lmptype|pricingtype": "(total)?lmp", "rowiscurrent": "true|1|yes|y|wahr|vrai"}


def publisher_of(top: set[str]) -> Publisher:
    """The publisher whose signs are among the folded cells down to a header, or else one with no facts."""
    fits = (
        p
        for p in PUBLISHERS
        if all(any(re.fullmatch(s, text) for text in top) for s in p.signs.split())
    )
    return next(fits, Publisher())
