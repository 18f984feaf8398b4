"""Notes and conditions are data: code goes by their codes, and never by their words."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import edsdp
from edsdp.findings import Code
from edsdp.results import old_notes
from edsdp.results.display import remarks
from edsdp.results.folder import DamagedResultError
from tests.small_case import write_case

TESTS = Path(__file__).parent
DOUBT = "its prices may be off"


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """Its generator's cost looks like one per kWh, and its demand charge brings a condition."""
    changes = {"generators.NA.cost_per_mwh": 0.03, "demand_charge_per_kw": 0.01}
    return edsdp.load_scenario(write_case(tmp_path_factory.mktemp("case")), changes)


@pytest.fixture(scope="module")
def result(scenario):
    return edsdp.solve(scenario)


@pytest.fixture(scope="module")
def hurried(scenario):
    """Stopped before its multipliers were those of an optimum."""
    return edsdp.solve(scenario, time_limit=1e-9)


def codes(result):
    return [finding.code for finding in result.findings]


def saved_with(result, folder, change):
    """Save a result, and let `change` edit its summary."""
    result.save(folder)
    summary = json.loads((folder / "summary.json").read_text())
    change(summary)
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder


def test_the_summary_has_every_note_and_condition_with_its_code_and_level(result, tmp_path):
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["findings"] == [
        {"code": "unit_in_doubt", "level": "warning", "text": summary["notes"][0]},
        {"code": "model_assumption", "level": "condition", "text": summary["conditions"][0]},
    ]
    assert len(summary["notes"]) == len(summary["conditions"]) == 1
    assert edsdp.load_result(tmp_path).findings == result.findings


def test_the_manual_lists_every_code_with_its_level():
    page = (TESTS.parent / "book/reference/results.md").read_text("utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (info|warning|condition) \|", page, re.MULTILINE)
    assert rows == [(code.key, code.level) for code in Code]
    assert [code.key for code in Code] == [name.lower() for name in Code.__members__]


def test_the_words_of_a_note_do_not_spare_the_prices_their_check(hurried):
    assert "prices_in_doubt" in codes(hurried) and DOUBT in " ".join(hurried.notes)
    assert edsdp.verify(hurried).ok
    conditions = tuple(each for each in hurried.findings if each.level == "condition")
    same_words = replace(hurried, findings=conditions)
    assert same_words.notes == hurried.notes
    (failure,) = edsdp.verify(same_words).failures
    assert "multipliers behind the prices" in failure


def test_a_reworded_note_keeps_its_meaning(hurried, tmp_path):
    def reword(summary):
        notes = [each for each in summary["findings"] if each["level"] != "condition"]
        for number, finding in enumerate(notes):
            finding["text"] = f"Hinweis {number}."
        summary["notes"] = [finding["text"] for finding in notes]

    loaded = edsdp.load_result(saved_with(hurried, tmp_path, reword))
    assert codes(loaded) == codes(hurried)
    verdict = edsdp.verify(loaded)
    assert verdict.ok and any("marginal costs" in line for line in verdict.unchecked)
    assert "prices may be off" in loaded.report(tmp_path).read_text("utf-8")


def test_the_report_does_not_doubt_the_prices_for_the_words_of_a_note(result, tmp_path):
    chatty = replace(result, notes=(f"A colleague says that {DOUBT}.",))
    assert codes(chatty)[0] == "other_note"
    assert "A note below says" not in chatty.report(tmp_path).read_text("utf-8")


@pytest.mark.parametrize(
    "change",
    [
        lambda summary: summary["conditions"].clear(),
        lambda summary: summary["conditions"].append("The sun shines."),
        lambda summary: summary["findings"].pop(),
        lambda summary: summary["findings"][-1].update(level="info"),
        lambda summary: summary["findings"][-1].update(code="limits_eased"),
    ],
)
def test_an_edited_condition_does_not_verify(result, change, tmp_path):
    (failure,) = edsdp.verify(saved_with(result, tmp_path, change)).failures
    assert "stated conditions" in failure


def test_a_summary_without_its_findings_is_damaged(result, tmp_path):
    with pytest.raises(DamagedResultError, match="no findings"):
        edsdp.load_result(saved_with(result, tmp_path, lambda summary: summary.pop("findings")))


def test_a_note_on_the_input_is_no_reason_for_having_no_dispatch(scenario, tmp_path):
    """The saved scenario has its series written out, so it no longer gives this note itself."""
    prices = tmp_path / "prices.csv"
    prices.write_text("time,price per kWh\n00:00,20\n01:00,50\n02:00,35\n")
    keys = {"feeder": scenario.feeder, "limits": {"import_kw": 10}}
    edsdp.solve(edsdp.Scenario(**keys, **edsdp.read_prices(prices))).save(tmp_path / "day")
    loaded = edsdp.load_result(tmp_path / "day")
    assert codes(loaded) == ["series_assumed", "limit_broken", "idle_breaks_limits"]
    assert remarks(loaded) == list(loaded.notes[1:])


OLD_CODES = {
    "format1/conflict": ["three_wire", "limit_broken", "voltage_range_assumed"],
    "format1/small": [],
    "format1/timed": ["equipment_not_reacting", "shape_missing", "controls_fixed"],
    "format1/wiring": ["three_wire", "voltage_range_assumed"],
    "format2/conflict": ["limit_broken", "limit_binds", "idle_breaks_limits"],
    "format2/following": ["loads_driven_beyond_range", "controls_at_rest"],
    "format2/switched": ["loads_driven_beyond_range", "controls_fixed", "model_assumption"],
    "format2/taps": [],
}


@pytest.mark.parametrize("folder", OLD_CODES)
def test_an_old_folder_gets_its_codes_as_it_is_loaded(folder):
    summary = json.loads((TESTS / folder / "summary.json").read_text())
    loaded = edsdp.load_result(TESTS / folder)
    assert codes(loaded) == OLD_CODES[folder]
    assert [each.text for each in loaded.findings] == summary["notes"] + summary["conditions"]


def test_an_old_note_on_the_prices_is_still_heeded(tmp_path):
    shutil.copytree(TESTS / "format2/switched", tmp_path, dirs_exist_ok=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    summary["notes"] += [
        f"The time limit stopped the local solve. The dispatch is confirmed, but {DOUBT}.",
        "Something that no release said.",
    ]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert codes(edsdp.load_result(tmp_path))[1:3] == ["prices_in_doubt", "other_note"]
    assert any("marginal costs" in line for line in edsdp.verify(tmp_path).unchecked)


def test_a_name_in_an_old_note_does_not_change_its_code():
    note = "Isolated buses were dropped: its prices may be off."
    (finding,) = old_notes.coded([note], [], [])
    assert finding.code == "isolated_part_dropped"
