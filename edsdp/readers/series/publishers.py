"""Facts about publishers' files that the files themselves do not show."""

import re
from typing import NamedTuple


class Publisher(NamedTuple):
    """Patterns stand for headings or titles in lower case, with only their letters and digits."""

    name: str = ""
    signs: str = ""  # Patterns, with spaces between them, that the top of the file must all have.
    zone: str = ""  # The market's clock; or UTC; or the standard time of whatever place the file is for.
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
    Publisher("NYISO", "timestamp name ptid (integrated)?load", _EAST, "start", "(integrated)?load"),
    Publisher("SPP", "gmtintervalend", _CENTRAL, "end", "lmp"),
    Publisher("ISO-NE", "hourending location(id|name) locationalm.*", _EAST, "end", "locationalm.*"),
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
MARKETS = PUBLISHERS[:7]
"""Their prices of several days are refused, unless `date` chooses among them."""
TOTALS = {"value|lmptype|pricingtype": "(total)?lmp", "rowiscurrent": "true|1|yes|y|wahr|vrai"}
"""Columns of a publisher's file, and what they hold in the rows of total prices."""


def publisher_of(top: set[str]) -> Publisher:
    """The publisher whose signs are among the folded cells down to a header, or else one with no facts."""
    fits = (p for p in PUBLISHERS if all(any(re.fullmatch(s, text) for text in top) for s in p.signs.split()))
    return next(fits, Publisher())
