"""The study's parameters, the verdicts on its claims, and the check for drift."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from book.tools import page, study_results
from book.tools.two_bus import TwoBus
from edsdp import study
from edsdp.errors import InputError
from edsdp.readers.scenario_file import dump_scenario, load_scenario


@pytest.fixture(scope="module")
def runs():
    return study.three_runs(study.scenario(noise=0), method="auto")


def verdict(runs, words):
    claims = study.verdicts(runs)
    return claims.verdict[claims.claim.str.contains(words)].item()


def test_the_defaults_are_the_bundled_study():
    bundled = load_scenario("ieee13-study", {"source.sequence": "acb"})
    assert dump_scenario(study.scenario(), "feeder.dss") == dump_scenario(bundled, "feeder.dss")


def test_load_shapes_follow_the_clock_of_a_price_file(tmp_path):
    times = pd.date_range("2024-05-01", periods=96, freq="15min")
    pd.DataFrame({"time": times, "price": range(20, 116)}).to_csv(tmp_path / "prices.csv", index=False)
    scenario = study.scenario(price_file=str(tmp_path / "prices.csv"))
    assert scenario.prices == tuple(range(20, 116))
    assert scenario.loads.profile == tuple(np.repeat(study.scenario().loads.profile, 4))


def test_a_miso_file_is_read_at_minneapolis(shared):
    file = shared / "prices/miso_20110716_da_lmp_trimmed.csv"
    assert study.scenario(price_file=str(file)).prices == study.scenario().prices


def test_a_date_without_a_file_is_not_ignored():
    with pytest.raises(InputError, match="Give price_file"):
        study.scenario(price_date="2012-06-07")


def test_hours_are_put_in_words():
    scenario = study.scenario()
    assert page.hours(scenario, np.isin(range(24), [0, 9, 10, 23])) == (
        "00:00 to 01:00, 09:00 to 11:00 and 23:00 to 24:00"
    )
    assert page.hours(scenario, [False] * 24) == "no slot"


def test_verdicts_on_the_noise_free_day(runs):
    for words in (
        "price is above",
        "below their maximum",
        "Vehicles",
        "Node 9",
        "most of the power",
        "drops",
    ):
        assert verdict(runs, words) == "holds", words
    assert verdict(runs, "08:00 to 23:00") == verdict(runs, "tightly") == "partly"
    assert verdict(runs, "rank one") == verdict(runs, "global optimum") == "not tested"


def test_verdicts_follow_the_run(runs):
    def changed(**fields):
        return runs | {study.LIMIT: dataclasses.replace(runs[study.LIMIT], **fields)}

    dispatch = runs[study.LIMIT].dispatch
    later = changed(dispatch=dispatch.assign(slot=(dispatch.slot + 11) % 24 + 1))
    assert {verdict(later, words) for words in ("price is above", "Vehicles", "Node 9")} == {"fails"}
    assert verdict(changed(status="feasible", method="sdp"), "global optimum") == "not proved"
    assert verdict(runs | {study.LIMIT: runs[study.NO_LIMIT]}, "tightly") == "not tested"
    assert verdict(runs | {study.NO_LIMIT: runs[study.LIMIT]}, "drops") == "fails"
    for ratio, expected in ((1e-9, "holds"), (0.01, "fails")):
        ratios = [1e-9] * 23 + [ratio]
        ranked = {
            k: dataclasses.replace(r, slots=r.slots.assign(eigenvalue_ratio=ratios)) for k, r in runs.items()
        }
        assert verdict(ranked, "rank one") == expected


def test_no_dispatch_is_said_plainly():
    with pytest.raises(study.NoDispatch, match="These parameters leave no dispatch"):
        study.solve(TwoBus(floor_pu=0.99).scenario(30))


def test_the_two_bus_relaxation_ends_where_the_closed_form_says():
    example = TwoBus()
    curves = example.curves(np.linspace(example.floor_pu, 1, 100_001))
    losses = curves.line_loss_kw[curves.line_loss_kw >= curves.load_loss_kw]
    for price, loss in ((30, losses.min()), (-30, losses.max())):
        result = study.solve(example.scenario(price))
        assert result.details["relaxation_value"] == pytest.approx(
            price * (example.kw + loss) / 1e3, rel=1e-4
        )
        assert result.cost == pytest.approx(price * (example.kw + losses.min()) / 1e3, rel=1e-4)


def test_drift_is_found_beyond_the_tolerance_only(runs):
    old = study_results.tabulate(runs)["costs"]
    assert study_results.drift("costs", old.assign(cost=old.cost + 0.01), old) == []
    for new in (old.assign(cost=old.cost + 0.03), old.assign(cost=np.nan), old.assign(status="x"), old[1:]):
        assert len(study_results.drift("costs", new, old)) == 1
