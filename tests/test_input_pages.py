"""The pages on scenarios and series match the code. test_manual.py runs their examples."""

from pathlib import Path
from typing import get_args

import pytest

from edsdp import scenario
from edsdp.readers import scenario_file, yaml_document
from edsdp.readers.series import table
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.publishers import PUBLISHERS
from edsdp.readers.series.raw import MAX_ROWS
from edsdp.scenario.devices import Device
from edsdp.scenario.keys import MAX_DAYS, MAX_SLOTS, MAX_SWITCHES
from edsdp.scenario.part import Part
from edsdp.scenario.values import Values

PAGES = Path(__file__).resolve().parent.parent / "book" / "reference"
PARTS = [
    part
    for name in scenario.__all__
    if isinstance(part := getattr(scenario, name), type) and issubclass(part, Part)
]


def page(name):
    return (PAGES / f"{name}.md").read_text(encoding="utf-8")


def default_text(field):
    value = field.default
    if field.is_required():
        return "required"
    if isinstance(value, Part) or value in (None, (), {}):
        return "optional"
    if isinstance(value, tuple):
        return f"default `{list(value)}`"
    return f"default `{str(value).lower().removesuffix('.0')}`"


def takes_series(annotation):
    return annotation == Values or any(map(takes_series, get_args(annotation)))


def key_table(part):
    lines = ["| key, unit and default | meaning |", "| --- | --- |"]
    shared = Device.model_fields if issubclass(part, Device) and part is not Device else ()
    for name in part.file_keys():
        if name not in shared and (field := part.model_fields.get(name)):
            mark = "†" if takes_series(field.rebuild_annotation()) else ""
            about = "; ".join(filter(None, [field.json_schema_extra["unit"], default_text(field)]))
            lines.append(f"| `{name}`{mark}<br>{about} | {field.description} |")
    return "\n".join(lines)


@pytest.mark.parametrize("part", [*PARTS, Device, SeriesFile])
def test_every_key_is_listed_with_its_unit_and_default(part):
    assert key_table(part) in page("series" if part is SeriesFile else "scenario"), (
        f"the table should read:\n{key_table(part)}"
    )


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("scenario", f"| Scenario file | {scenario_file.MAX_SCENARIO_MB} MB |"),
        ("scenario", f"| Levels of nesting | {yaml_document.MAX_DEPTH} |"),
        ("scenario", f"| Values, with aliases written out | {yaml_document.MAX_VALUES:,} |"),
        ("scenario", f"| Slots | {MAX_SLOTS:,} |"),
        ("scenario", f"| Days | {MAX_DAYS:,} |"),
        ("scenario", f"| Switched capacitors | {MAX_SWITCHES} |"),
        ("series", f"| File, also when unpacked | {table.MAX_TABLE_MB} MB |"),
        ("series", f"| Rows in one series | {MAX_ROWS:,} |"),
        ("series", f"| Cells in a CSV file | {table.MAX_CSV_CELLS:,} |"),
        ("series", f"| Cells in a sheet | {table.MAX_XLSX_CELLS:,} |"),
        ("series", f"| Rows down to the header | {table.HEAD_ROWS} |"),
        *(("series", publisher.name) for publisher in PUBLISHERS),
    ],
)
def test_limits_and_layouts_are_stated(name, row):
    assert row in page(name)
