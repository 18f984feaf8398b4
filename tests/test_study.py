"""The study's parameters, the verdicts on its claims, and the check for drift."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from book.tools import days, findings, page, study_results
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
    pd.DataFrame({"time": times, "price": range(20, 116)}).to_csv(
        tmp_path / "prices.csv", index=False
    )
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
    for words in ("price is above", "Vehicles", "Node 9"):
        assert verdict(later, words) == "fails", words
    assert verdict(changed(status="feasible", method="sdp"), "global optimum") == "not proved"
    assert verdict(runs | {study.LIMIT: runs[study.NO_LIMIT]}, "tightly") == "not tested"
    assert verdict(runs | {study.NO_LIMIT: runs[study.LIMIT]}, "drops") == "fails"
    for ratio, expected in ((1e-9, "holds"), (0.01, "fails")):
        ratios = [1e-9] * 23 + [ratio]
        ranked = {
            k: dataclasses.replace(r, slots=r.slots.assign(eigenvalue_ratio=ratios))
            for k, r in runs.items()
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
    for new in (
        old.assign(cost=old.cost + 0.03),
        old.assign(cost=np.nan),
        old.assign(status="x"),
        old[1:],
    ):
        assert len(study_results.drift("costs", new, old)) == 1


@pytest.fixture(scope="module")
def survey():
    return days.survey(days.Day(), days=3, relaxed_days=1)


def test_a_day_has_the_studys_defaults_and_solves_each_run_once():
    day = days.Day(method="auto")
    assert dump_scenario(day.scenario, "feeder.dss") == dump_scenario(
        study.scenario(), "feeder.dss"
    )
    assert day.run() is days.Day().proved.run()
    assert day.run().cost != days.Day(seed=1).proved.run().cost


def test_the_readmes_count_of_claims_is_that_of_the_noise_free_day(survey):
    assert survey.calm.claims.verdict.value_counts().to_dict() == {"holds": 10, "partly": 2}
    assert len(survey.calm.relaxed) == 3, (
        "a claim about all three runs holds only once all are solved"
    )


def test_a_share_counts_only_the_days_on_which_its_claim_was_tested(survey):
    assert survey.counts.tested.tolist() == [1, 1] + [3] * 10
    assert survey.counts.loc[findings.NODE_9].tolist() == [1, 3]
    assert (
        survey.noisy[0].claims.verdict.tolist()
        == study.verdicts(days.Day().runs()).verdict.tolist()
    )


def test_the_front_page_gives_a_cause_for_just_the_claims_that_fail(survey):
    table = findings.verdict_table(survey)
    for claim in survey.calm.claims.index:
        assert claim in table
        fails = any(day.claims.verdict[claim] not in ("holds", "not tested") for day in survey.days)
        assert bool(findings.why_not(survey, claim)) == fails, claim
    assert "in all 12 runs" in findings.answer(survey)


def test_the_findings_follow_other_inputs():
    idle = days.survey(days.Day(generator_cost=1000, pf_limit=None, noise=0, method="auto"), 3, 3)
    assert idle.noisy == {} and "relaxation" not in findings.answer(idle)
    assert "not tested" in findings.verdict_table(idle)


def test_a_seed_with_no_dispatch_counts_in_no_share():
    noisy = days.survey(days.Day(noise=0.3, method="auto"), days=2, relaxed_days=0)
    assert noisy.refused and len(noisy.refused) + noisy.counts.tested.max() == 2
    assert f"no dispatch on {len(noisy.refused)} of 2 days" in findings.answer(noisy)


def test_a_captions_command_gives_just_the_changed_parameters():
    values = {
        "seed": 3,
        "noise": 0.1,
        "pf_limit": None,
        "price_file": "/home/me/my prices.csv",
        "other": 1,
    }
    assert page.command("study/supply", values) == (
        "papermill book/study/supply.ipynb out.ipynb -p pf_limit None -p seed 3 "
        "-p price_file 'my prices.csv'"
    )
