"""A series is matched to the slots by its times, and is never shifted or stretched unasked."""

import os
import random
import re
from datetime import UTC, datetime, timedelta

import pytest
from input_files import FEEDER, Folder, intervals

import edsdp
from edsdp.errors import InputError
from edsdp.readers.opendss import read_script

ROUNDS = int(os.environ.get("EDSDP_SERIES_ROUNDS", 150))
NEW_YORK = "America/New_York"
UNIT = {"name": "unit", "bus": "0632", "phases": "abc", "p_max_kw": 50}
DAY = f"prices: {[30] * 24}"


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.fixture(scope="module")
def feeder():
    return read_script(FEEDER)


def table(rows, stamp, header="time,value"):
    return [header] + [f"{stamp(start)},{value + 7}" for start, _, value in rows]


def local(time):
    return f"{time:%Y-%m-%d %H:%M}"


def in_utc(time):
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%MZ}"


def values(rows):
    return tuple(value + 7 for *_, value in rows)


def profile(folder, lines, prices, keys=""):
    """The scenario of a load profile, with prices given as text or as the lines of a file."""
    folder.write("load.csv", lines)
    more = f"loads: {{profile: {{file: load.csv, {keys}}}}}"
    return (
        folder.load(f"{prices}\n{more}")
        if isinstance(prices, str)
        else folder.prices(prices, more=more)
    )


THREE_DAYS = intervals("2024-06-04", NEW_YORK, days=3)
FIFTH = THREE_DAYS[24:48]


@pytest.mark.parametrize(
    ("prices", "load", "keys"),
    [
        (datetime.isoformat, in_utc, ""),
        (datetime.isoformat, lambda time: int(time.timestamp()), ""),
        (datetime.isoformat, local, ""),
        (in_utc, datetime.isoformat, ""),
        (in_utc, local, f"zone: {NEW_YORK}"),
        (local, in_utc, f"zone: {NEW_YORK}"),
        (local, datetime.isoformat, ""),
        (local, lambda time: local(time.astimezone(UTC)), "zone: UTC, local_zone: UTC-4"),
    ],
)
def test_two_files_meet_at_the_same_instant(folder, prices, load, keys):
    scenario = profile(folder, table(THREE_DAYS, load), table(FIFTH, prices), keys)
    assert scenario.loads.profile == values(FIFTH)


@pytest.mark.parametrize(("prices", "load"), [(local, in_utc), (in_utc, local)])
def test_utc_beside_an_unknown_clock_is_refused(folder, prices, load):
    with pytest.raises(InputError, match=r"load\.csv .*Add a zone"):
        profile(folder, table(THREE_DAYS, load), table(FIFTH, prices))


@pytest.mark.parametrize("prices", [local, in_utc, datetime.isoformat])
@pytest.mark.parametrize(
    "header", ["time,local_time", "utc_timestamp,cet_cest_timestamp", "Time (UTC),Time"]
)
def test_of_two_columns_the_one_that_fits_the_prices_counts(folder, prices, header):
    rows = intervals("2024-06-04", "Europe/Paris", days=3)
    load = table(
        rows, lambda time: f"{local(time.astimezone(UTC))},{local(time)}", f"{header},value"
    )
    assert profile(folder, load, table(rows[24:48], prices)).loads.profile == values(rows[24:48])


def test_prices_in_utc_are_put_on_a_local_clock_or_say_that_they_are_not(folder):
    scenario = folder.prices(table(THREE_DAYS, in_utc), f"zone: {NEW_YORK}, date: 2024-06-05")
    assert (scenario.prices, scenario.starts[0], scenario.notes) == (
        values(FIFTH),
        "2024-06-05 00:00",
        (),
    )
    assert "is in UTC" in folder.prices(table(FIFTH, in_utc)).notes[0]


def test_sunshine_of_another_year_keeps_to_the_sun(folder):
    earlier = intervals("2019-06-04", NEW_YORK, days=3)
    prices = table(FIFTH, datetime.isoformat)
    with pytest.raises(InputError, match=r"has 4 days: .* With date, choose 1"):
        profile(folder, table(earlier, in_utc), prices)
    assert profile(
        folder, table(earlier, in_utc), prices, "date: 2019-06-05"
    ).loads.profile == values(FIFTH)


def test_load_of_another_season_keeps_to_the_clock(folder):
    winter = intervals("2024-01-15", NEW_YORK)
    scenario = profile(folder, table(winter, datetime.isoformat), table(FIFTH, datetime.isoformat))
    assert scenario.loads.profile == values(winter)
    assert "not the prices' days" in scenario.notes[0]


def test_a_day_in_utc_does_not_cover_a_local_day_unless_it_is_daily(folder):
    load, prices = table(THREE_DAYS[20:44], in_utc), table(FIFTH, datetime.isoformat)
    with pytest.raises(InputError, match="but the slots need"):
        profile(folder, load, prices)
    assert profile(folder, load, prices, "daily: true").loads.profile == values(
        FIFTH[:20] + THREE_DAYS[20:24]
    )


def test_one_day_is_repeated_by_the_clock(folder):
    autumn = intervals("2024-11-02", NEW_YORK, 30, days=2)
    for load in (table(FIFTH, local), table(FIFTH, lambda time: f"{time:%H:%M}")):
        scenario = profile(folder, load, table(autumn, local))
        assert scenario.loads.profile == tuple(values(FIFTH)[start.hour] for start, *_ in autumn)
        assert "is repeated" in scenario.notes[0]


@pytest.mark.parametrize("stamp", [lambda time: f"{time:%H:%M}", lambda time: time.hour])
def test_hours_with_no_date_meet_prices_that_start_late(folder, stamp):
    scenario = profile(folder, table(FIFTH, stamp, "hour,value"), table(THREE_DAYS[6:30], local))
    assert scenario.loads.profile == values(FIFTH[6:] + FIFTH[:6])


@pytest.mark.parametrize("keys", ["", "daily: true"])
@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("time", local),
        ("time", lambda time: f"{time:%H:%M}"),
        ("Month,Day,Hour", lambda time: f"{time.month},{time.day},{time.hour}"),
        ("day,hour", lambda time: f"{time.day},{time.hour}"),
        ("hour", lambda time: 24 * (time.day - 4) + time.hour),
        ("date", lambda time: time.date()),
    ],
)
def test_many_days_are_never_squeezed_into_one(folder, header, stamp, keys):
    with pytest.raises(InputError, match=r"date|72 values"):
        profile(folder, table(THREE_DAYS, stamp, f"{header},value"), DAY, keys)


@pytest.mark.parametrize("stamp", [local, lambda time: f"{time:%H:%M}", lambda time: time.hour])
def test_daylight_hours_are_never_stretched_over_a_day(folder, stamp):
    with pytest.raises(InputError, match="but the slots need"):
        profile(folder, table(FIFTH[6:18], stamp, "hour,value"), DAY, "daily: true")


def test_a_series_that_ignores_the_clock_changes_of_the_prices_is_told_of(folder):
    standard = intervals("2024-03-01", "EST", days=100)
    prices = table(FIFTH, local, "time (EPT),price")
    assert (
        "ignores the prices' clock changes"
        in profile(folder, table(standard, local), prices).notes[0]
    )
    settled = profile(folder, table(standard, local), prices, "zone: UTC-5")
    assert settled.loads.profile == values(standard[96 * 24 - 1 :][:24])


def test_a_blank_row_may_stand_for_the_hour_that_the_clocks_skip(folder):
    rows = intervals("2024-03-31", "Europe/Paris")
    lines = table(rows, local)
    assert folder.prices([*lines[:3], "2024-03-31 02:00,", *lines[3:]]).prices == values(rows)


def test_quarter_hours_are_never_stretched_to_hours(folder):
    with pytest.raises(InputError, match="With date, choose 4"):
        profile(folder, table(intervals("2024-06-05", NEW_YORK, 15), local), f"prices: {[30] * 96}")


@pytest.mark.parametrize(
    ("lines", "key", "cure", "start"),
    [
        (table(THREE_DAYS[1:30], local), "stamp", "stamp: end", "2024-06-04 00:00"),
        (
            table(
                FIFTH,
                lambda time: f"{local(time - timedelta(hours=5))},{local(time)}",
                "made,valid,p",
            ),
            "time",
            "time: valid",
            "2024-06-05 00:00",
        ),
    ],
    ids=range(2),
)
def test_doubt_names_the_key_that_settles_it(folder, lines, key, cure, start):
    with pytest.raises(InputError, match=rf"(Add|as) {key}"):
        folder.prices(lines)
    assert folder.prices(lines, cure).starts[0] == start


def test_columns_of_any_name_can_be_named_as_the_time(folder):
    lines = table(FIFTH[::-1], lambda time: f"{time.date()},{time.hour + 1}", "dato,klokken,pris")
    assert folder.prices(lines, "time: [dato, klokken]").prices == values(FIFTH)
    assert folder.prices(lines, "column: pris").prices == values(FIFTH)


@pytest.mark.parametrize("zone", ["EST", "Mars/Olympus", "UTC+99", "../etc/passwd", "[1]"])
def test_a_zone_that_is_unknown_or_means_two_things_is_refused(folder, zone):
    with pytest.raises(InputError, match=r"is not a zone\. Write it like America/New_York"):
        folder.prices(table(FIFTH, local), f"zone: {zone}")


def test_numbered_nodes_across_the_page_are_no_hours(folder):
    lines = ["time," + ",".join(map(str, range(1, 25)))]
    lines += [
        f"{local(start)}," + ",".join(str(n + value) for n in range(24))
        for start, _, value in FIFTH
    ]
    assert folder.prices(lines, "node: 8").prices == values(FIFTH)


def test_a_large_load_is_no_count_of_days(folder):
    lines = table(
        FIFTH, lambda time: f"{local(time)},{45000 + 99 * time.hour}", "time,Hourly Load,price"
    )
    assert folder.prices(lines, "column: price").prices == values(FIFTH)


def test_a_local_column_may_be_named_in_a_file_of_utc(folder):
    load = table(
        THREE_DAYS, lambda time: f"{in_utc(time)[:-1]},{local(time)}", "time,local_time,power"
    )
    for keys in ("", "time: local_time"):
        scenario = profile(
            folder, ["# Renewables.ninja Solar PV", *load], table(FIFTH, local), keys
        )
        assert scenario.loads.profile == values(FIFTH)


def test_values_become_factors(folder):
    lines = ["time,GHI (W/m2)", "00:00,-2", "06:00,500", "12:00,1250", "18:00,0"]
    prices = "prices: [1, 2, 3, 4]\nslot_minutes: 360"
    assert profile(folder, lines, prices, "per: 1000").loads.profile == (0, 0.5, 1.25, 0)
    assert profile(folder, lines, prices, "per: peak").loads.profile == (0, 0.4, 1, 0)


def test_the_summary_says_what_was_understood(folder):
    load = table(THREE_DAYS, lambda time: f"{in_utc(time)},A", "time,meter name,kW")
    scenario = profile(folder, load, table(FIFTH, datetime.isoformat), "per: peak")
    steps = "steps of 60 minutes (stamp: start)"
    assert scenario.readings == (
        f"prices.csv: value; {steps}; 2024-06-05 00:00 to 2024-06-06 00:00; UTC-04:00",
        f"load.csv: kW at A; {steps}; 2024-06-05 04:00 to 2024-06-06 04:00; UTC",
    )
    assert f"Series read:\n  - {scenario.readings[0]}" in str(edsdp.solve(scenario))
    assert scenario.replace({}) == scenario


def _slash(time, day_first):
    return f"{time:%d/%m/%Y}" if day_first else f"{time.month}/{time.day}/{time.year}"


def _period(start, step):
    midnight = start.replace(hour=0, minute=0, fold=0)
    return round((start.timestamp() - midnight.timestamp()) / 60 / step) + 1


def _wall_end(start, step):
    return start.replace(tzinfo=None) + timedelta(minutes=step)


# The headings, the cells from (start, end, step), and the keys that tell all that the layout may
# leave open.
SPELLINGS = [
    ("timestamp", lambda s, e, n: s.isoformat(), {}),
    ("timestamp", lambda s, e, n: in_utc(s), {}),
    ("timestamp", lambda s, e, n: local(s), {}),
    ("time", lambda s, e, n: f"{s:%Y%m%d:%H%M}", {}),
    ("time (UTC)", lambda s, e, n: f"{s.astimezone(UTC):%Y%m%dT%H%M%S}", {}),
    ("unix_time", lambda s, e, n: int(s.timestamp()), {}),
    ("epoch_ms", lambda s, e, n: 1000 * int(s.timestamp()), {}),
    ("when", lambda s, e, n: f"{s:%b %d %Y %I:%M %p}", {}),
    (
        "when",
        lambda s, e, n: f"{s:%d.%m.%Y %H:%M %Z}".replace("BST", "").replace(" GMT", " WET"),
        {},
    ),
    ("when", lambda s, e, n: local(e), {"stamp": "end"}),
    ("when", lambda s, e, n: e.isoformat(), {"stamp": "end"}),
    ("interval end", lambda s, e, n: local(_wall_end(s, n)), {}),
    ("interval_end_utc", lambda s, e, n: local(e.astimezone(UTC)), {}),
    ("from;to", lambda s, e, n: f"{local(s)};{local(e)}", {}),
    ("period", lambda s, e, n: f"{local(s)} - {local(e)}", {}),
    ("utc;local", lambda s, e, n: f"{local(s.astimezone(UTC))};{local(s)}", {}),
    ("date;time", lambda s, e, n: f"{_slash(s, True)};{s:%H:%M}", {}),
    ("date;hours", lambda s, e, n: f"{_slash(s, False)};{s:%H:%M}-{_wall_end(s, n):%H:%M}", {}),
    ("date;period", lambda s, e, n: f"{s:%Y%m%d};{_period(s, n)}", {}),
    ("date;nr", lambda s, e, n: f"{s.date()};{_period(s, n)}", {}),
    ("year;month;day;hour;minute", lambda s, e, n: f"{s:%Y;%m;%d;%H;%M}", {}),
    ("date;hour;interval", lambda s, e, n: f"{s.date()};{s.hour + 1};{s.minute // n + 1}", {}),
]
CHANGES = {
    NEW_YORK: ["2024-03-10", "2024-11-03"],
    "America/Los_Angeles": ["2025-03-09", "2025-11-02"],
    "Europe/Berlin": ["2024-03-31", "2024-10-27"],
    "Europe/London": ["2025-03-30", "2025-10-26"],
    "Europe/Athens": ["2024-03-31", "2024-10-27"],
    "Australia/Sydney": ["2024-10-06", "2024-04-07"],
    "Asia/Kolkata": ["2024-06-05"],
}


def random_file(chance, rows, step):
    """The lines of a file in a random layout and order, and the keys that choose the series."""
    heading, spell, cures = chance.choice(SPELLINGS)
    cells = [(spell(start, end, step), value) for start, end, value in rows]
    order = chance.choice(["up", "up", "down", "shuffled"])
    cells = (
        chance.sample(cells, len(cells))
        if order == "shuffled"
        else cells[:: -1 if order == "down" else 1]
    )
    shape = chance.choice(["one", "wide", "long"])
    header = heading + {"one": ";price", "wide": ";South;North", "long": ";where;price"}[shape]
    forms = {
        "one": ["{0};{1}"],
        "wide": ["{0};0.5;{1}"],
        "long": ["{0};South;0.5", "{0};North;{1}"],
    }[shape]
    lines = [header, *(form.format(*cell) for cell in cells for form in forms)]
    if chance.random() < 0.3 and shape != "long":
        lines.insert(1, ";" * heading.count(";") + ";EUR/MWh" * (1 + (shape == "wide")))
    lines = ["Export of prices", "Rows;12", ""] * (chance.random() < 0.3) + lines
    lines += ["", "Prices are before tax"] * (chance.random() < 0.3)
    text = "\n".join(lines)
    keys = {"column": "price"} if shape != "wide" else {}
    keys |= {"node": "north"} if shape != "one" else {}
    return (
        chance.choice([text, text.replace(";", ","), text.replace(";", "\t")]),
        keys,
        cures,
        order,
    )


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_a_series_in_any_spelling_is_read_to_the_same_slots_or_refused_with_its_cure(
    tmp_path, feeder, seed
):
    chance, folder = random.Random(seed), Folder(tmp_path)
    zone, step = chance.choice(list(CHANGES)), chance.choice([60, 30, 15])
    day = datetime.fromisoformat(chance.choice([*CHANGES[zone], "2024-06-05"])).date()
    rows = intervals(str(day - timedelta(1)), zone, step, days=3)
    truth = [row for row in rows if row[0].date() == day]
    text, keys, cures, order = random_file(chance, rows, step)
    keys["file"] = folder.write("series.csv", text)
    as_prices = chance.random() < 0.5
    folder.write("prices.csv", table(truth, chance.choice([local, datetime.isoformat])))
    path = folder.write("case.yaml", "prices: {file: prices.csv}")

    def attempt():
        if as_prices:
            return edsdp.load_scenario(path, {"feeder": feeder, "prices": {**keys, "date": day}})
        return edsdp.load_scenario(
            path, {"feeder": feeder, "generators": [UNIT | {"cost_per_mwh": keys}]}
        )

    cures = {"stamp": "start", "zone": zone, **cures}
    for _ in range(3):
        try:
            scenario = attempt()
            asked = re.findall(r"Add a (zone)", " ".join(scenario.notes))
        except InputError as error:
            if (
                order == "shuffled"
                and "put the rows in order of time" in str(error)
                and len(truth) * step > 1440
            ):
                return  # Nothing in the file tells the two passes of the hour apart.
            asked = re.findall(r"Add (?:a )?(zone|stamp)", str(error)) or pytest.fail(
                f"{error}\n{text[:400]}"
            )
        if not asked:
            break
        keys[asked[0]] = cures[asked[0]]
    found = scenario.prices if as_prices else scenario.generators[0].cost_per_mwh
    assert found == tuple(value for *_, value in truth), text[:400]
    assert scenario.starts == tuple(local(start) for start, *_ in truth), text[:400]
    assert scenario.slot_minutes == step
