"""What the files of markets and weather services do not say themselves, such as their zone."""

import re
from typing import NamedTuple

STANDARD_TIME = "standard"
"""As a publisher's `zone`: the standard time of whatever place the file is for."""
END_BELOW_AN_HOUR = "end below an hour"
"""As a publisher's `stamp`: times end intervals shorter than an hour, and start hourly ones."""


class Publisher(NamedTuple):
    """What is known of one kind of file. A pattern is a regular expression for `folded` text."""

    name: str = ""
    """Empty for a file from no known publisher."""
    signs: tuple[str, ...] = ()
    """Patterns that must each match some cell from the top of the file down to its header."""
    zone: str = ""
    """The market's clock, or UTC, or `STANDARD_TIME`."""
    stamp: str = ""
    """Where a time stands in its interval: start, end or `END_BELOW_AN_HOUR`."""
    value_column: str = ""
    """The pattern of the column to take when none is named."""
    day_first: bool = False
    """Whether 01/02/2025 is in February."""
    is_typical_year: bool = False
    """Whether the years of its dates mean nothing."""
    needs_date: bool = False
    """Whether its prices of several days are refused, unless `date` chooses among them."""
    headings: tuple[str, ...] = ()
    """For a file that has none."""


_EASTERN = "America/New_York"
_CENTRAL = "America/Chicago"

PUBLISHERS = (
    Publisher("MISO", ("node", "value", "he0?1"), zone="UTC-5", stamp="end", needs_date=True),
    Publisher(
        "PJM", ("datetimebeginningept", "totallmp.."), value_column="totallmp..", needs_date=True
    ),
    Publisher(
        "NYISO",
        ("timestamp", "name", "lbmp.*"),
        zone=_EASTERN,
        stamp=END_BELOW_AN_HOUR,
        value_column="lbmp.*",
        needs_date=True,
    ),
    Publisher(
        "CAISO",
        ("intervalstarttimegmt",),
        zone="America/Los_Angeles",
        value_column="mw|prc|value",
        needs_date=True,
    ),
    Publisher(
        "ERCOT",
        ("deliverydate", "hourending|deliveryhour", "settlementpointprice|lmp"),
        zone=_CENTRAL,
        stamp="end",
        value_column="settlementpointprice|lmp",
        needs_date=True,
    ),
    Publisher(
        "ENTSO-E",
        ("mtu.*", "dayaheadprice.*"),
        stamp="start",
        value_column="dayaheadprice.*",
        day_first=True,
        needs_date=True,
    ),
    Publisher(
        "gridstatus",
        ("intervalstart(local|utc)?", "lmp|spp"),
        value_column="lmp|spp",
        needs_date=True,
    ),
    Publisher(
        "PJM",
        ("pnodeid", "totallmp|pricingtype"),
        zone=_EASTERN,
        stamp="end",
        value_column="totallmp",
    ),
    Publisher(
        "NYISO",
        ("timestamp", "name", "ptid", "(integrated)?load"),
        zone=_EASTERN,
        stamp="start",
        value_column="(integrated)?load",
    ),
    Publisher("SPP", ("gmtintervalend",), zone=_CENTRAL, stamp="end", value_column="lmp"),
    Publisher(
        "ISO-NE",
        ("hourending", "location(id|name)", "locationalm.*"),
        zone=_EASTERN,
        stamp="end",
        value_column="locationalm.*",
    ),
    Publisher("IESO", ("date", "hour", "hoep.*|ontariodemand"), zone="UTC-5", stamp="end"),
    Publisher(
        "AEMO", ("settlementdate", "region(id)?|rrp|totaldemand"), zone="UTC+10", stamp="end"
    ),
    Publisher(
        "Elexon", ("settlementdate", "settlementperiod"), zone="Europe/London", day_first=True
    ),
    Publisher("Nord Pool", ("elspot.*|sys", "hours"), zone="CET", day_first=True),
    Publisher(
        "OMIE",
        ("marginalpdbc",),
        zone="CET",
        headings=("Year", "Month", "Day", "Period", "Portugal", "Spain"),
    ),
    Publisher("OMIE", ("om(ie|el)mercado.*",), zone="CET", day_first=True),
    Publisher("SMARD", ("datum(von)?", "datumbis|anfang"), zone="CET"),
    Publisher("PVGIS", ("latitudedecimaldegrees.*", "timeutc"), zone="UTC", is_typical_year=True),
    Publisher("PVGIS", ("latitudedecimaldegrees.*", "time"), zone="UTC"),
    Publisher("renewables.ninja", ("renewablesninja.*", "time"), zone="UTC"),
    Publisher("NSRDB", ("latitude", "timezone", "year", "month", "day", "hour")),
    Publisher("TMY3", ("datemmddyyyy", "timehhmm"), stamp="end", is_typical_year=True),
    Publisher(
        "PVWatts", ("month", "day", "hour", "acsystemoutput.*"), zone=STANDARD_TIME, stamp="start"
    ),
    Publisher("OpenEI", ("datetime", "electricityfacility.*"), zone=STANDARD_TIME, stamp="end"),
)
"""The order matters: a file is taken for the first of these whose signs it has."""


def publisher_of(top_cells: set[str]) -> Publisher:
    """The publisher of a file, by its folded cells down to the header, or one with no facts."""

    def is_present(sign: str) -> bool:
        return any(re.fullmatch(sign, text) for text in top_cells)

    for publisher in PUBLISHERS:
        if all(map(is_present, publisher.signs)):
            return publisher
    return Publisher()
