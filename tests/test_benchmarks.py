"""The benchmarks' own logic. Nothing here depends on how long anything takes."""

import json
import operator
import subprocess
import sys

import pytest

import edsdp
from benchmarks import generated
from benchmarks.measure import ROOT, BenchmarkError, Measure, run
from benchmarks.parts import PARTS

RESULTS = json.loads((ROOT / "book/beyond/benchmarks.json").read_text(encoding="utf-8"))


def benchmarks(*words):
    command = [sys.executable, "-m", "benchmarks", *map(str, words)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("value", "relation", "met"),
    [
        *[
            (1, "at most", True),
            (2, "at most", True),
            (3, "at most", False),
            (None, "at most", False),
        ],
        *[
            (3, "at least", True),
            (2, "at least", True),
            (1, "at least", False),
            (None, "at least", False),
        ],
        *[
            (float("nan"), "at most", False),
            (float("nan"), "at least", False),
            (0, "at most", True),
        ],
    ],
)
def test_a_measure_is_judged_against_its_target(value, relation, met):
    assert Measure("x", value, relation, 2, "{}").row()["met"] is met


@pytest.mark.parametrize(("aim", "aim_met"), [(None, None), (1, True), (0.5, False), (0, False)])
def test_an_aim_is_judged_apart_from_the_target(aim, aim_met):
    row = Measure("x", 1, "at most", 2, "{}", aim).row()
    assert row["met"] is True and row["aim_met"] is aim_met


def test_the_committed_figures_meet_their_targets_or_are_known_misses():
    """The figures are judged here, and not by the code that wrote their verdicts."""
    missed = {
        "Gap on roofs_ieee123_negative",
        "Gap on roofs_european_lv_negative",
        "27 public scripts: not optimal",
        "IEEE 8500 day: our time over OpenDSS's",
    }
    assert list(RESULTS) == list(PARTS)
    for name, part in RESULTS.items():
        assert part["measures"], name
        for row in part["measures"]:
            meets = {"at most": operator.le, "at least": operator.ge}[row["relation"]]
            assert (
                row["met"] is meets(row["value"], row["target"]) is (row["name"] not in missed)
            ), row
            assert row["aim_met"] is (
                None if row["aim"] is None else meets(row["value"], row["aim"])
            ), row


def test_the_papers_code_was_compared_on_the_whole_day():
    runs = RESULTS["paper"]["runs"]
    assert list(runs) == ["base", "no_pf", "variable_pf"]
    for name, row in runs.items():
        assert row["slots"] == 24 and row["is_rank_one"], name
        assert row["value"] == pytest.approx(row["relaxation_value"], rel=1e-5), name
        assert row["value"] == pytest.approx(row["cost"], rel=1e-5), name


def test_a_process_that_fails_is_not_timed():
    with pytest.raises(BenchmarkError, match="no such case"):
        run("-c", "raise SystemExit('no such case')")


@pytest.mark.parametrize("buses", [10, 100])
def test_the_generated_feeder_has_the_same_load_and_drop_at_every_size(buses):
    flow = edsdp.power_flow(generated.feeder(buses))
    assert len(flow.voltages) == 3 * (buses + 1)
    assert flow.loads.p_kw.sum() == pytest.approx(3 * generated.KW_A_PHASE)
    lowest = flow.voltages.groupby("bus").vm_pu.mean().min()
    assert flow.voltages.vm_pu.max() - lowest == pytest.approx(generated.DROP_PU, rel=0.15)


def test_missing_cases_are_named_and_the_results_are_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("EDSDP_SHARED", str(tmp_path))
    out = tmp_path / "results.json"
    out.write_text(json.dumps(RESULTS))
    done = benchmarks("gaps", "--out", out)
    assert done.returncode == 1 and "EDSDP_SHARED" in done.stderr and "Traceback" not in done.stderr
    assert json.loads(out.read_text()) == RESULTS


def test_another_file_is_not_overwritten(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    assert benchmarks("--quick", "growth", "--out", notes).returncode == 2
    assert notes.read_text() == "mine"
