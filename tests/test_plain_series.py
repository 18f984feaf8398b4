import datetime
import io
import zipfile

import openpyxl
import pytest
from input_files import Folder

from edsdp.errors import InputError
from edsdp.readers.series import table

PRICES = (20.5, -3.25, 1234.5)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


SAVED = {
    "plain": "hour,price\n1,20.5\n2,-3.25\n3,1234.5",
    "semicolons": "hour;price\r\n1;20,5\r\n2;-3,25\r\n3;1.234,5\r\n;\r\n",
    "unicode text": "hour\tprice\r\n1\t20,5\r\n2\t\u22123,25\r\n3\t1\u00a0234,5\r\n".encode(
        "utf-16"
    ),
    "utf-16 with no mark": "hour,price\n1,20.5\n2,-3.25\n3,1234.5\n".encode("utf-16-le"),
    "code page": "Heure;Price (€/MWh)\r1;20,50 €\r2;-3,25 €\r3;1234,50 €\r".encode("cp1252"),
    "mark and capitals": "\ufeff PRICE ,HOUR\n20.5,1\n-3.25,2\n1234.5,3\n",
    "titles": (
        "Price\nExported,2024\n\nhour,price,\n-,$/MWh\n"
        "1,20.5,\n\n2,-3.25,\n3,1234.5,\nTotal,1251.75\n"
    ),
    "accounts": 'hour,price\n1,$20.50\n2,($3.25)\n3,"$1,234.50"\nSource: our own books\n',
    "quoted commas": '"hour","price"\n"1","20,5"\n"2","-3,25"\n"3","1234,5"\n',
    "one column of commas": "price\n20,5\n-3,25\n1234,5\n",
    "declared": "sep=|\nhour|price\n1|20.5\n2|-3.25\n3|1.2345E3\n",
    "spaces": "# by hand\nhour price\n1   20.5\n2   -3.25\n3 1234.5\n",
    "nameless index": ",price\n7,20.5\n1,-3.25\n2,1234.5\n",
    "a constant time": "hour,price,issued\n1,20.5,07:00\n2,-3.25,07:00\n3,1234.5,07:00\n",
    "an hour twice": "time,price\n00:00,20.5\n01:00,-3.25\n01:00,1234.5\n",
    "out of order": "hour,price\n3,1234.5\n1,20.5\n2,-3.25\n",
    "full width": "hour,price\n1,\uff12\uff10.5\n2,-3.25\n3,1234.5\n",
    "fenced": "```csv\nhour,price\n1,20.5\n2,-3.25\n3,1234.5\n```\n",
    "workbook": workbook(
        notes=[["Read me"]], day=[["Day"], [], [None, "Price"], *([None, p] for p in PRICES)]
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_tables_as_people_save_them(folder, name):
    scenario = folder.prices(SAVED[name], "column: price")
    assert (scenario.prices, scenario.slot_minutes, scenario.notes) == (PRICES, 60, ())


@pytest.mark.parametrize("name", [name for name in SAVED if name != "code page"])
def test_the_only_column_of_numbers_needs_no_name(folder, name):
    assert folder.prices(SAVED[name]).prices == PRICES


def test_a_table_with_no_header_goes_by_position(folder):
    assert folder.prices("20.5\n-3.25\n1234.5\n").prices == PRICES
    assert folder.prices("20.5,-3.25,1234.5").prices == PRICES
    assert folder.prices("7,20.5\n8,-3.25\n9,1234.5\n", "column: 2").prices == PRICES


def test_a_heading_may_be_a_number(folder):
    assert folder.prices("hour,652,2\n1,2,30\n2,652,40\n", "column: 2").prices == (30, 40)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (
            "hour,price\n1,20\n2,\n3,n/a\n",
            "",
            r"row 3: the value is missing.*\n.*row 4: 'n/a' is not",
        ),
        ("price\nn/a\n20\n", "column: price", "row 2: 'n/a' is not"),
        ("hour,price\n,20\n2,21\n3,22\n", "", "row 2: '' is not a date or time"),
        ("hour,price\n1,20\n2,NaN\n", "", "row 3: 'NaN' is not"),
        ("hour,price\n1,20\n2,1e999\n", "", "row 3: '1e999' is not"),
        ("hour,price\n1,20\n2,21\n4,22\n", "", "row 4: a row is missing between row 3"),
        ("hour,price\n1,20,5\n2,21,5\n", "column: price", "row 2 has 3 cells under 2 headings"),
        ('hour,price\n1,"1,234"\n', "", "row 2: 1,234 could be 1.234 or 1234. Add decimal"),
        ("hour,price,load\n1,20,1\n", "", "several columns of numbers: price, load"),
        (
            "hour,price,load\n1,20,1\n",
            "column: cost",
            "no column 'cost'. Its columns are hour, price, load",
        ),
        ("price,Price\n1,2\n", "column: price", "columns 1, 2 are all headed"),
        ("hour,price\n", "column: price", "no values under this header"),
        ("hour,price\n1,20\n", "date: 2024-01-01", "no dates and times to choose by"),
        ("hour,price\n1,20\n", "colum: price", "prices.colum: unknown key. Did you mean column"),
        ("", "", "is empty"),
        ("<!DOCTYPE html><p>Not found", "", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\1", "", "not a text file"),
        (b"\xd0\xcf\x11\xe0\0", "", "old or protected Excel file"),
        (b"PK\x03\x04 cut short", "", "damaged"),
        (
            workbook(a=[["price"], [1]], b=[["price"], [2]]),
            "column: price",
            "a, b. Name one as sheet",
        ),
        (
            workbook(a=[["hour", "price"], [1, 2], [2, None]]),
            "",
            "sheet a, row 3: the value is missing",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(folder, text, keys, message):
    with pytest.raises(InputError, match=message) as caught:
        folder.prices(text, keys)
    assert "case.yaml, line 2" in str(caught.value)


@pytest.mark.parametrize("cell", ["²", "20²", "1.5³", "10⁻³", "2₁", "①", "1½"])
@pytest.mark.parametrize(
    ("text", "row"),
    [
        ("hour,price\n1,30\n2,{}\n3,31\n", 3),
        ("time,price\n00:00,30\n01:00,31\n02:00,{}\n", 4),
        ("hour,price\n1,30\n{},31\n", 3),
        ("price\n30\n31\n{}\n", 4),
    ],
)
def test_a_superscript_is_no_digit(folder, text, row, cell):
    with pytest.raises(InputError, match=f"row {row}: '{cell[:2]}.*' is not a"):
        folder.prices(text.format(cell), "column: price")


def test_a_first_value_with_a_superscript_is_no_header(folder):
    with pytest.raises(InputError, match="row 2: '20²' is not a usable number"):
        folder.prices("price\n20²\n30\n31\n")


@pytest.mark.parametrize("column", ["GHI", "GHI (W/m²)", "GHI (W/m2)"])
def test_superscripts_may_stand_in_headings_units_and_footnotes(folder, column):
    text = "time,DNI,GHI (W/m²)\n,W/m²,W/m²\n00:00,1,30\n01:00,2,31\n¹ Measured on the roof\n"
    scenario = folder.prices(text, f"column: {column}")
    assert scenario.prices == (30, 31) and "GHI (W/m²)" in scenario.readings[0]


@pytest.mark.parametrize(
    ("text", "keys", "prices"),
    [
        ("hour;price\n1;1.234\n2;20,5\n", "", (1234, 20.5)),
        ("hour;price\n1;1.234\n2;20.5\n", "", (1.234, 20.5)),
        ('hour,price\n1,"1,234"\n2,20.5\n', "", (1234, 20.5)),
        ('hour,price\n1,"1,234"\n', "decimal: ','", (1.234,)),
        ("hour,price\n1,0.031\n", "scale: 1000", (31,)),
        (workbook(a=[["price", "remark"], [1.234, "2,5"]]), "column: price", (1.234,)),
        (workbook(a=[["price"], [1]], b=[["price"], [2]]), "sheet: B", (2,)),
    ],
    ids=range(7),
)
def test_what_is_in_doubt_is_settled_by_the_file_or_by_a_key(folder, text, keys, prices):
    assert folder.prices(text, keys).prices == prices


@pytest.mark.parametrize(
    "rows",
    [
        ["time", "2024-06-13T00:00:00+02:00", "2024-06-13T00:30:00+02:00"],
        ["time", "6/13/24 12:00 AM", "6/13/24 12:30 AM"],
        ["time", "13/06/2024", "13/06/2024 00:30"],
        ["time", "13-Jun-2024 0:00", "13-Jun-2024 0:30"],
        ["interval_end", "13.06.2024 00:30", "13.06.2024 01:00"],
        ["timestamp", "45456", "45456.0208333"],
        ["date,time", "20240613,00:00", "20240613,00:30"],
        ["date,hour", "2024-06-13,0", "2024-06-13,0.5"],
    ],
    ids=lambda rows: rows[1],
)
def test_timestamps_set_the_slots(folder, rows):
    scenario = folder.prices(
        [f"{row},{cell}" for row, cell in zip(rows, ["price", 30, 40], strict=True)]
    )
    assert (scenario.prices, scenario.slot_minutes) == ((30, 40), 30)
    assert scenario.starts == ("2024-06-13 00:00", "2024-06-13 00:30")


def test_hours_ending_on_the_day_that_the_clocks_go_back(folder):
    hours = [1, 2, *range(2, 25)]
    scenario = folder.prices(
        ["date,hour,price"] + [f"2024-11-03,{h},{10 + n}" for n, h in enumerate(hours)]
    )
    assert scenario.prices == tuple(range(10, 35))
    assert scenario.starts == tuple(f"2024-11-03 {hour - 1:02d}:00" for hour in hours)


@pytest.mark.parametrize("keys", ["date: 2024-02-01", "day_first: true"])
def test_the_order_of_day_and_month_is_settled_by_a_key(folder, keys):
    scenario = folder.prices("time,price\n01/02/2024 00:00,30\n01/02/2024 01:00,31\n", keys)
    assert (scenario.starts[0], scenario.notes) == ("2024-02-01 00:00", ())


def test_a_workbook_keeps_its_times(folder):
    start = datetime.datetime(2024, 6, 13)
    rows = [[start + datetime.timedelta(minutes=15 * n), 30 + n] for n in range(4)]
    scenario = folder.prices(workbook(day=[["When", "Price"], *rows]))
    assert (scenario.slot_minutes, scenario.starts[-1]) == (15, "2024-06-13 00:45")


def test_clock_times_with_no_date_set_the_slot_length(folder):
    text = "time,price\n00:00,30\n00:15,31\n00:30,32\n"
    assert folder.prices(text).slot_minutes == 15
    with pytest.raises(InputError, match="no whole number of slots of 60 minutes"):
        folder.prices(text, more="slot_minutes: 60")
    assert folder.prices(text + "00:45,35\n", more="slot_minutes: 60").prices == (32,)
    assert folder.prices("hour,price\n1,30\n2,31\n", more="slot_minutes: 30").slot_minutes == 30


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,price\n01/02/2024 00:00,30\n01/02/2024 01:00,31\n", "read as month, then day"),
        ("time,price\n23:00,30\n00:00,31\n01:00,32\n", "first row is taken as 00:00"),
        ("price\n30\n31\n\n33\n34\n", "row 4: the blank row is skipped"),
        ("date,hour,price\n2024-06-04,1,5\n2024-06-04,2,6\n", "Add stamp: end"),
        ("date,period,price\n2024-06-04,1,5\n2024-06-04,2,6\n", "Give slot_minutes"),
        ("time,price\n4 juin 0h,5\n4 juin 1h,6\n", "times that cannot be read"),
        ("price (ct/kWh)\n30\n31\n", "says kWh"),
    ],
)
def test_guesses_are_told(folder, text, warning):
    (note,) = folder.prices(text).notes
    assert warning in note


def test_a_wrong_length_names_the_rows_and_the_cure(folder):
    folder.write("load.csv", "Title\nhour,load\n1,0.5\n2,1\n")
    text = (
        "prices: [30, 30, 30]\nslot_minutes: 480\nloads: {profile: {file: load.csv, daily: false}}"
    )
    with pytest.raises(
        InputError, match=r"rows 3 to 4, has 2 values, but prices has 3 slots.*daily: true"
    ):
        folder.load(text)
    assert folder.load(text, {"loads.profile.daily": True}).loads.profile == (0.5, 0.75, 1)


def test_limits_on_size(folder):
    with (folder.path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_TABLE_MB * 10**6 + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        folder.load("prices: {file: huge.csv}")
    with zipfile.ZipFile(
        folder.path / "packed.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.write(folder.path / "huge.csv", "huge.csv")
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        folder.load("prices: {file: packed.zip}")
    with pytest.raises(InputError, match=r"more than the limit of \d+ cells"):
        folder.prices("1," * 10**5 + "\n1" * 10**4)
