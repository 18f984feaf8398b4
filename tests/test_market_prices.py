import csv
import io
import zipfile

import numpy as np
import pytest
from input_files import LAYOUTS, Folder, caiso, entsoe, ercot, intervals, miso, nyiso, pjm, plain

from edsdp.errors import InputError
from edsdp.readers.series.reader import read_prices
from edsdp.scenario import Scenario

NEW_YORK = "America/New_York"


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def assert_read(scenario, rows, minutes=60):
    assert scenario.prices == tuple(price for *_, price in rows)
    assert scenario.starts == tuple(f"{start:%Y-%m-%d %H:%M}" for start, *_ in rows)
    assert scenario.slot_minutes == minutes


@pytest.mark.parametrize("hours", [23, 24, 25])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("layout", [layout for layout in LAYOUTS if layout is not miso])
def test_days_of_every_length_in_every_layout(folder, layout, minutes, hours):
    european = LAYOUTS[layout].startswith("Europe")
    day = {23: "2024-03-31" if european else "2024-03-10", 24: "2024-06-05"}.get(hours)
    rows = intervals(day or ("2024-10-27" if european else "2024-11-03"), LAYOUTS[layout], minutes)
    assert len(rows) * minutes == hours * 60
    scenario = folder.prices(layout(rows), "node: north")
    assert_read(scenario, rows, minutes)
    assert scenario.notes == ()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("date", "days"),
    [
        ("2024-01-02", [2]),
        ("2024-01-01..2024-01-03", [1, 2, 3]),
        ("{from: 2023-12-31, to: 2024-01-01}", [0, 1]),
        ("[2024-01-03, 2023-12-31]", [0, 3]),
        ("all", [0, 1, 2, 3]),
    ],
)
def test_days_are_chosen_by_date(folder, layout, date, days):
    rows = intervals("2023-12-31", LAYOUTS[layout], days=4)
    scenario = folder.prices(layout(rows), f"node: NORTH, date: {date}")
    assert_read(scenario, [row for day in days for row in rows[24 * day : 24 * day + 24]])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("date: 2024-06-05", "2 nodes to choose from: (NORTH, SOUTH|SOUTH, NORTH)"),
        ("node: NORHT", "no node 'NORHT'. Did you mean NORTH"),
        ("node: NORTH", "2 days: 2024-06-05, 2024-06-06. Choose with date"),
        ("node: NORTH, date: 2024-05-06", "nothing for 2024-05-06. It has 2024-06-05, 2024-06-06"),
        ("node: NORTH, date: 05/06/2024", "not a plain date"),
        ("node: NORTH, column: cost", "no column 'cost'"),
    ],
)
@pytest.mark.parametrize("layout", [miso, pjm, nyiso, caiso, ercot])
def test_an_open_choice_is_refused_with_the_choices(folder, layout, keys, message):
    with pytest.raises(InputError, match=message):
        folder.prices(layout(intervals("2024-06-05", LAYOUTS[layout], days=2)), keys)


def test_nodes_that_share_a_name_go_by_number(folder):
    rows = intervals("2024-06-05", NEW_YORK)
    lines = [line.replace("SOUTH", "NORTH") for line in pjm(rows)]
    with pytest.raises(InputError, match="NORTH / 1, NORTH / 2"):
        folder.prices(lines, "node: NORTH")
    assert_read(folder.prices(lines, "node: 1"), rows)


@pytest.mark.parametrize("layout", [pjm, nyiso, caiso, ercot, entsoe, plain])
def test_a_missing_hour_is_named(folder, layout):
    rows = intervals("2024-06-05", LAYOUTS[layout])
    with pytest.raises(
        InputError, match=r"row \d+: no row covers 2024-06-05 13:00 to 2024-06-05 14:00"
    ):
        folder.prices(layout(rows[:13] + rows[14:]), "node: NORTH")


def test_a_missing_price_and_a_second_price_name_their_rows(folder):
    lines = entsoe(intervals("2024-06-05", "Europe/Berlin"))
    with pytest.raises(InputError, match="row 3: 'n/e' is not a usable number"):
        folder.prices([line.replace('"-5.25"', '"n/e"') for line in lines])
    with pytest.raises(InputError, match=r"row 26: 2024-06-05 01:00 is also in row 3"):
        folder.prices([*lines, lines[2].replace("-5.25", "8")])


def test_part_of_a_day_is_read_with_a_warning(folder):
    scenario = folder.prices(nyiso(intervals("2024-06-05", NEW_YORK)[:23]), "node: NORTH")
    assert scenario.slot_count == 23
    assert "part of a day only" in scenario.notes[0]


def test_slot_minutes_averages_or_repeats_the_prices(folder):
    rows = intervals("2024-11-03", NEW_YORK, 15)
    prices = np.array([price for *_, price in rows])
    hourly = folder.prices(nyiso(rows), "node: NORTH", "slot_minutes: 60")
    assert hourly.prices == pytest.approx(prices.reshape(25, 4).mean(axis=1))
    assert [start[11:] for start in hourly.starts[:4]] == ["00:00", "01:00", "01:00", "02:00"]
    assert folder.prices(nyiso(rows), "node: NORTH", "slot_minutes: 5").prices == tuple(
        prices.repeat(3)
    )
    with pytest.raises(InputError, match="no whole number of slots"):
        folder.prices(nyiso(rows), "node: NORTH", "slot_minutes: 120")


def test_uneven_real_time_intervals_are_weighted_by_their_length(folder):
    ends = {"00:05:00": 10, "00:10:00": 20, "00:11:00": 100, "00:15:00": 50, "00:20:00": 30}
    lines = ["Time Stamp,Name,LBMP ($/MWHr)"] + [
        f"06/05/2024 {end},A,{price}" for end, price in ends.items()
    ]
    assert folder.prices(lines).prices == pytest.approx([10, 20, 60, 30])


def test_days_come_from_a_list_of_files_or_from_an_archive(folder):
    rows = intervals("2024-06-05", "EST", days=2)
    folder.write("first.csv", miso(rows[:24]))
    folder.write("second.csv", miso(rows[24:]))
    assert_read(folder.load("prices: {file: [second.csv, first.csv], node: NORTH}"), rows)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("first.csv", "second.csv"):
            archive.write(folder.path / name, name)
    assert_read(folder.prices(packed.getvalue(), "node: NORTH, date: 2024-06-06"), rows[24:])


def test_a_file_saved_again_by_a_continental_spreadsheet(folder):
    rows = intervals("2024-06-05", "America/Chicago")
    text = (
        "\r\n".join(ercot(rows))
        .replace(",", ";")
        .replace(".", ",")
        .replace("06/05/2024", "05.06.2024")
    )
    assert_read(folder.prices(text.replace("24:00", "00:00").encode("utf-16"), "node: NORTH"), rows)


def test_an_elastic_window_and_an_hourly_profile_follow_the_clock(folder):
    more = f"loads: {{profile: {[hour / 100 for hour in range(24)]}}}"
    autumn = folder.prices(nyiso(intervals("2024-11-03", NEW_YORK)), "node: NORTH", more)
    assert autumn.loads.profile == tuple(hour / 100 for hour in [0, 1, *range(1, 24)])
    assert [window.sum() for window in autumn.windows("18:00", "06:00")] == [13]
    assert "follow the clock" in autumn.notes[0]
    spring = folder.prices(nyiso(intervals("2024-03-10", NEW_YORK, 15)), "node: NORTH", more)
    assert spring.loads.profile == tuple(
        hour / 100 for hour in [0, 1, *range(3, 24)] for _ in range(4)
    )
    assert spring.window("18:00", "06:00").sum() == 44


def test_a_dated_series_is_matched_to_the_days_of_the_prices(folder):
    quarters = intervals("2024-06-03", NEW_YORK, 15, days=5)
    folder.write(
        "load.csv", ["time,factor"] + [f"{s:%Y-%m-%d %H:%M},{p / 1000}" for s, _, p in quarters]
    )
    lines = nyiso(intervals("2024-06-05", NEW_YORK))
    scenario = folder.prices(lines, "node: NORTH", "loads: {profile: {file: load.csv}}")
    expected = np.reshape([price / 1000 for *_, price in quarters[192:288]], (24, 4)).mean(axis=1)
    assert scenario.loads.profile == pytest.approx(expected)


def test_prices_for_a_scenario_built_in_python(folder):
    rows = intervals("2024-06-05", NEW_YORK, 15, days=2)
    prices = read_prices(folder.write("x.csv", pjm(rows)), node=1, date=rows[-1][0].date())
    assert_read(Scenario(feeder=folder.load("prices: 1").feeder, **prices), rows[96:], 15)


def _cells(path, column, keep=lambda row: True, order=lambda row: 0):
    rows = csv.DictReader(path.read_text().strip().splitlines())
    return [float(row[column]) for row in sorted(filter(keep, rows), key=order)]


def _miso_row(path, node):
    line = next(
        line for line in path.read_text().splitlines() if line.startswith(f"{node},Hub,LMP,")
    )
    return [float(cell) for cell in line.split(",")[3:]]


def _west(path):
    return _cells(path, "LBMP ($/MWHr)", lambda row: row["Name"] == "WEST")


def _caiso_totals(path):
    return _cells(
        path, "MW", lambda row: row["XML_DATA_ITEM"] == "LMP_PRC", lambda row: int(row["OPR_HR"])
    )


PUBLISHED = {
    "caiso_oasis_prc_lmp_dam_20190606": (None, "2019-06-06", 24, 60, _caiso_totals),
    "entsoe_day_ahead_20190101": (
        None,
        "2019-01-01",
        24,
        60,
        lambda p: _cells(p, "Day-ahead Price [EUR/MWh]"),
    ),
    "ercot_dam_spp_one_row": ("7RNCHSLR_ALL", "2024-12-14", 1, 60, lambda p: [15.36]),
    "gridstatus_nyiso_one_row": ("CAPITL", "2024-01-01", 1, 60, lambda p: [25.02]),
    "miso_20110716_da_lmp_trimmed": (
        "MINN.HUB",
        "2011-07-16",
        24,
        60,
        lambda p: _miso_row(p, "MINN.HUB"),
    ),
    "miso_20260714_da_expost_lmp_trimmed": (
        "INDIANA.HUB",
        "2026-07-14",
        24,
        60,
        lambda p: _miso_row(p, "INDIANA.HUB"),
    ),
    "nyiso_damlbmp_zone_20251102": ("WEST", "2025-11-02", 25, 60, _west),
    "nyiso_realtime_zone_20160218": ("WEST", "2016-02-18", 3, 15, _west),
    "pjm_da_hrl_lmps_20250101": (
        "PJM-RTO",
        "2025-01-01",
        24,
        60,
        lambda p: _cells(p, "total_lmp_da"),
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_files(folder, shared, name):
    node, date, count, minutes, expected = PUBLISHED[name]
    path = shared / "prices" / f"{name}.csv"
    scenario = folder.load(
        "prices: 1", {"prices.file": path, "prices.node": node, "prices.date": date}
    )
    assert list(scenario.prices) == expected(path)
    assert (scenario.slot_count, scenario.slot_minutes, scenario.starts[0]) == (
        count,
        minutes,
        f"{date} 00:00",
    )
