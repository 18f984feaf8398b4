"""Files in the layouts of their publishers, as downloaded. All values are invented."""

from datetime import UTC, timedelta, timezone

import pytest
from input_files import Folder, intervals, nyiso


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def comma(value):
    return str(value).replace(".", ",")


def utc(time):
    return time.astimezone(UTC)


def by_day(rows):
    days = {}
    for row in rows:
        days.setdefault(row[0].date(), []).append(row)
    return days.items()


def nord_pool(rows):
    lines = ["Elspot Prices in EUR/MWh;;;", "Data was last updated 31-12-2024;;;", ";Hours;SYS;SE3"]
    for start, end, price in rows:
        lines += [f"{start:%d-%m-%Y;%H}\xa0-\xa0{(start.hour + 1) % 24:02d};99,5;{comma(price)}"]
        if end.hour - start.hour == 2:
            lines += [f"{start:%d-%m-%Y};02\xa0-\xa003;;"]
    return "\r\n".join(lines).encode("cp1252")


def nord_pool_portal(rows):
    return ["Delivery Start (CET);Delivery End (CET);SE3 Price (EUR);SE4 Price (EUR)"] + [
        f"{start:%d.%m.%Y %H:%M:%S};{end:%d.%m.%Y %H:%M:%S};{price};99.5"
        for start, end, price in rows
    ]


def omie(rows):
    lines = ["MARGINALPDBC;"]
    for day, own in by_day(rows):
        lines += [f"{day:%Y;%m;%d};{n};99.5;{price};" for n, (*_, price) in enumerate(own, 1)]
    return [*lines, "*"]


def omie_across(rows):
    day, labels = rows[0][0], range(1, len(rows) + 1)
    if len(rows) > 25:
        labels = [f"H{n // 4 + 1}Q{n % 4 + 1}" for n in range(len(rows))]
    lines = [
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/01/2024 - 13:52;;"
        f"{day:%d/%m/%Y};Precio;;;",
        "",
        f";{';'.join(map(str, labels))};",
        "Precio marginal en el sistema español (EUR/MWh);"
        + "".join(f"  {comma(p)};" for *_, p in rows),
        "Precio marginal en el sistema portugués (EUR/MWh);" + "  99,50;" * len(rows),
        ";" * 25,
    ]
    return "\r\n".join(lines).encode("cp1252")


def spp(rows):
    return ["Interval,GMTIntervalEnd,Settlement Location,Pnode,LMP,MLC,MCC,MEC"] + [
        f"{end:%m/%d/%Y %H:%M:%S},{utc(end):%m/%d/%Y %H:%M:%S},{node},P{node},{price + shift},1,0,9"
        for _, end, price in rows
        for node, shift in [("NORTH", 0), ("SOUTH", 3)]
    ]


def iso_ne(rows):
    top = [
        '"C","Day-Ahead Energy Market Hourly LMP Report"',
        '"C","Report for: 01/01/2024 - 01/01/2024"',
        '"H","Date","Hour Ending","Location ID","Location Name","Location Type",'
        '"Locational Marginal Price","Energy Component"',
        '"H","Date","HE","String","String","String","Number","Number"',
    ]
    body = [
        f'"D","{start:%m/%d/%Y}","{start.hour + 1:02d}{"X" * start.fold}",'
        f'{node},"HUB",{price + shift},9'
        for start, _, price in rows
        for node, shift in [('"4000",".H.NORTH"', 0), ('"4001",".Z.SOUTH"', 3)]
    ]
    return [*top, *body, f'"T","{len(body)} lines"']


def elexon(rows):
    lines = [
        f"{day:%d/%m/%Y},{n},{price},{'NP'[n % 2]}"
        for day, own in by_day(rows)
        for n, (*_, price) in enumerate(own, 1)
    ]
    return ["SettlementDate,SettlementPeriod,SystemSellPrice,PriceDerivationCode", *reversed(lines)]


def elexon_insights(rows):
    return ["SettlementDate,SettlementPeriod,StartTime,CreatedDateTime,SystemSellPrice"] + [
        f"{day},{n},{utc(start):%Y-%m-%dT%H:%M:%SZ},"
        f"{utc(end) + timedelta(minutes=n):%Y-%m-%dT%H:%MZ},{price}"
        for day, own in by_day(rows)
        for n, (start, end, price) in enumerate(own, 1)
    ]


def energinet(rows):
    return ["HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR"] + [
        f"{utc(start):%Y-%m-%d %H:%M};{start:%Y-%m-%d %H:%M};{area};700,5;{comma(price + shift)}"
        for start, _, price in rows[::-1]
        for area, shift in [("DK1", 0), ("DK2", 3)]
    ]


def energy_charts(rows):
    top = [
        "Date (GMT+1),Solar,Day Ahead Auction (DE-LU)",
        ',Power (MW),"Price (EUR/MWh, EUR/tCO2)"',
    ]
    return top + [f"{start.isoformat(timespec='minutes')},900,{price}" for start, _, price in rows]


def nyiso_load(rows):
    return ['"Time Stamp","Time Zone","Name","PTID","Load"'] + [
        f'"{start:%m/%d/%Y %H:%M:%S}","{start:%Z}",{node},{price + shift}'
        for start, _, price in rows
        for node, shift in [('"NORTH",61755', 0), ('"WEST",61752', 3)]
    ]


def old_pjm(rows):
    hours = [f"{100 * (start.hour + 1)}{'[DST]' * start.fold}" for start, *_ in rows]
    return [
        f"Day Ahead Hourly LMP values for {rows[0][0]:%Y%m%d}",
        "",
        "Start of Day Ahead LMP Data,,,,,,," + ",".join(hour for hour in hours for _ in range(3)),
        "Date,PnodeID,Name,Voltage,Equipment,Type,Zone"
        + ",TotalLMP,CongestionPrice,LossPrice" * len(rows),
        *(
            f"{rows[0][0]:%Y%m%d},{node}" + "".join(f",{price + shift},1,0.5" for *_, price in rows)
            for node, shift in [("51291,NORTH,,,ZONE,", 0), ("48592,MILL,13 KV,LD1,LOAD,NORTH", 3)]
        ),
        "End of Day Ahead LMP Data",
    ]


def aemo(rows):
    return ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"] + [
        f"XX1,{end:%Y/%m/%d %H:%M:%S},900,{price},TRADE" for _, end, price in rows
    ]


def smard(rows):
    return [
        "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Originalauflösungen;Belgien [€/MWh]"
    ] + [
        f"{start:%d.%m.%Y %H:%M};{end:%d.%m.%Y %H:%M};{comma(price)};-"
        for start, end, price in rows
    ]


def ieso(rows):
    top = [
        "\\\\Yearly HOEP OR Predispatch Report,,,",
        "\\\\For 2024,,,",
        "Date,Hour,HOEP,Hour 1 Predispatch",
    ]
    return top + [f"{start:%Y-%m-%d},{start.hour + 1},{price},9" for start, _, price in rows]


def green_button(rows):
    top = [
        "Name,A CUSTOMER",
        'Address,"1 MAIN ST, TOWN"',
        "Account Number,1234567890",
        "Service,Service 1",
        "",
    ]
    return [*top, "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES"] + [
        f"Electric usage,{start:%Y-%m-%d,%H:%M},{start:%H}:{(end.minute - 1) % 60},"
        f"{price},kWh,$0.10,"
        for start, end, price in rows
    ]


PARIS, NEW_YORK = "Europe/Paris", "America/New_York"
DATED = [
    (nord_pool, PARIS, [60], "column: SE3"),
    (nord_pool_portal, PARIS, [60, 15], "node: SE3"),
    (omie, PARIS, [60, 15], "column: Spain"),
    (omie_across, PARIS, [60, 15], "node: Precio marginal en el sistema español"),
    (spp, "America/Chicago", [60, 5], "node: NORTH"),
    (iso_ne, NEW_YORK, [60], "node: 4000"),
    (elexon, "Europe/London", [30], ""),
    (elexon_insights, "Europe/London", [30], ""),
    (energinet, PARIS, [60, 15], "node: DK1, column: SpotPriceEUR"),
    (energy_charts, PARIS, [60, 15], "column: Day Ahead Auction"),
    (nyiso_load, NEW_YORK, [5], "node: NORTH"),
    (old_pjm, NEW_YORK, [60], "node: NORTH"),
    (aemo, "Australia/Brisbane", [30, 5], "column: RRP"),
    (smard, PARIS, [60, 15], "column: Deutschland/Luxemburg"),
    (ieso, "EST", [60], "column: HOEP"),
    (green_button, "America/Los_Angeles", [60, 15], "column: USAGE"),
]


@pytest.mark.parametrize("season", ["spring", "summer", "autumn"])
@pytest.mark.parametrize(
    ("layout", "zone", "minutes", "keys"),
    [(layout, zone, minutes, keys) for layout, zone, steps, keys in DATED for minutes in steps],
)
def test_a_dated_file_gives_its_slots(folder, layout, zone, minutes, keys, season):
    changes = ("2024-03-31", "2024-10-27") if "Europe" in zone else ("2024-03-10", "2024-11-03")
    rows = intervals(
        {"spring": changes[0], "summer": "2024-06-05", "autumn": changes[1]}[season], zone, minutes
    )
    scenario = folder.prices(layout(rows), keys)
    assert scenario.prices == tuple(price for *_, price in rows)
    assert scenario.starts == tuple(f"{start:%Y-%m-%d %H:%M}" for start, *_ in rows)
    assert (scenario.slot_minutes, scenario.notes) == (minutes, ())


def test_an_extra_row_of_load_lasts_until_the_next(folder):
    lines = nyiso_load(intervals("2024-06-05", NEW_YORK, 5))
    lines.insert(3, '"06/05/2024 00:04:00","EDT","NORTH",61755,93.5')
    assert folder.prices(lines, "node: NORTH").prices[:2] == pytest.approx(
        [(4 * -6.5 + 93.5) / 5, -5.25]
    )


def test_a_real_time_file_may_stop_in_the_middle_of_a_day(folder):
    rows = intervals("2024-06-05", "Australia/Brisbane", 30)[:9]
    assert folder.prices(aemo(rows), "column: RRP").starts[0] == "2024-06-05 00:00"


# Weather and load of New York, whose standard time is UTC-5. Each hour's value tells its instant.
STANDARD = timezone(timedelta(hours=-5))
HOURS = [start.astimezone(STANDARD) for start, *_ in intervals("2023-01-01", "EST", days=365)]


def value(time):
    time = time.astimezone(STANDARD)
    return 10_000 * time.month + 100 * time.day + time.hour


def mixed_year(time):
    return 2005 + 7 * time.month % 12


PVGIS_SITE = [
    "Latitude (decimal degrees):\t40.7",
    "Longitude (decimal degrees):\t-74.0",
    "Elevation (m):\t10",
]
PVGIS_LEGEND = [
    "",
    "P: PV system power (W)",
    "T2m: air temperature (degree Celsius)",
    "PVGIS (c) Europe, 2001-2024",
]


def pvgis():
    body = [f"{utc(time):%Y%m%d:%H}10,{value(time)}.0,20.5,0.0" for time in HOURS]
    return [*PVGIS_SITE, "Slope: 30 deg. ", "", "", "time,P,T2m,Int", *body, *PVGIS_LEGEND], "P"


def pvgis_typical():
    months = [f"{month},{2005 + 7 * month % 12}" for month in range(1, 13)]
    times = sorted(map(utc, HOURS), key=lambda time: f"{time:%m%d%H}")
    body = [f"{mixed_year(time)}{time:%m%d:%H}00,20.5,{value(time)}.0" for time in times]
    return [*PVGIS_SITE, "month,year", *months, "time(UTC),T2m,G(h)", *body, *PVGIS_LEGEND], "G(h)"


def pvwatts():
    top = [
        '"PVWatts Hourly PV Performance Data"',
        '"Requested Location","new york"',
        '"Latitude (DD)","40.7"',
    ]
    top += [f'"Setting {n}","{n}"' for n in range(25)]
    body = [f'"{t.month}","{t.day}","{t.hour}","20.5","{value(t)}"' for t in HOURS]
    header = '"Month","Day","Hour","Ambient Temperature (C)","AC System Output (W)"'
    return [*top, "", header, *body, '"Totals"," "," ","1.5","99"'], "AC System Output"


def nsrdb(in_utc=False):
    top = [
        "Source,ID,City,State,Country,Latitude,Longitude,Time Zone,Elevation,Local Time Zone,Units",
        f"NSRDB,1234567,-,-,-,40.7,-74.0,{0 if in_utc else -5},10,-5,w/m2",
        "Year,Month,Day,Hour,Minute,GHI,Temperature,,,,",
    ]
    times = map(utc, HOURS) if in_utc else HOURS
    return top + [
        f"{t.year},{t.month},{t.day},{t.hour},30,{value(t)},20.5,,,," for t in times
    ], "GHI"


def nsrdb_in_utc():
    return nsrdb(in_utc=True)


def ninja():
    top = [
        "# Renewables.ninja Solar PV (Point API) - 40.7, -74.0",
        "# Units: time in UTC, electricity in kW",
    ]
    top += ['# {"params": {"lat": "40.7", "lon": "-74.0"}}', "time,electricity"]
    return top + [f"{utc(time):%Y-%m-%d %H:%M},{value(time)}" for time in HOURS], "electricity"


def tmy3():
    top = [
        '744860,"A PLACE",NY,-5.0,40.650,-73.800,5',
        "Date (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source",
    ]
    return top + [
        f"{t:%m/%d}/{mixed_year(t)},{t.hour + 1:02d}:00,{value(t)},1" for t in HOURS
    ], "GHI"


def openei():
    header = "Date/Time,Electricity:Facility [kW](Hourly),Gas:Facility [kW](Hourly)"
    return [header] + [
        f" {t:%m/%d}  {t.hour + 1:02d}:00:00,{value(t)},0.5" for t in HOURS
    ], "Electricity:Facility"


WEATHER = [pvgis, pvgis_typical, pvwatts, nsrdb, nsrdb_in_utc, ninja, tmy3, openei]


@pytest.mark.parametrize("day", ["2023-02-03", "2023-03-12", "2023-06-05", "2023-11-05"])
@pytest.mark.parametrize("layout", WEATHER)
def test_weather_meets_the_prices_at_the_same_instant(folder, layout, day):
    (lines, column), rows = layout(), intervals(day, NEW_YORK)
    folder.write("year.csv", lines)
    scenario = folder.prices(
        nyiso(rows), "node: NORTH", f"loads: {{profile: {{file: year.csv, column: '{column}'}}}}"
    )
    assert scenario.loads.profile == tuple(value(start) for start, *_ in rows)
    assert not [note for note in scenario.notes if "year.csv" in note]


@pytest.mark.parametrize("layout", WEATHER)
def test_a_day_of_weather_is_chosen_for_prices_with_no_dates(folder, layout):
    lines, column = layout()
    folder.write("year.csv", lines)
    keys = {"file": folder.path / "year.csv", "column": column, "date": "2023-06-05"}
    keys |= {"zone": "UTC-5"} if layout in (pvgis, pvgis_typical, ninja) else {}
    scenario = folder.load(f"prices: {[30] * 24}", {"loads.profile": keys})
    assert scenario.loads.profile == tuple(range(60500, 60524))


@pytest.mark.parametrize("layout", [pvgis_typical, pvwatts, tmy3, openei])
@pytest.mark.parametrize("day", ["2024-07-01", "2030-12-31", "2031-01-01"])
def test_a_typical_year_serves_any_year(folder, layout, day):
    (lines, column), rows = layout(), intervals(day, NEW_YORK)
    folder.write("year.csv", lines)
    scenario = folder.prices(
        nyiso(rows), "node: NORTH", f"loads: {{profile: {{file: year.csv, column: '{column}'}}}}"
    )
    assert scenario.loads.profile == tuple(value(start) for start, *_ in rows)
