"""Ratings, limits at both terminals, and limits that the feeder breaks by itself."""

from dataclasses import replace

import numpy as np
import pytest
from opendss_oracle import amperes, replayed

import edsdp
from edsdp.readers.opendss import read_script

HEAD = "new circuit.t basekv=12.47 bus1=s\n"
SHOP = """new line.main bus1=s bus2=m r1=0.3 x1=0.6 length=2 normamps=18 emergamps=19
new transformer.pad buses=[m shop] kvs=[12.47 0.48] kvas=[150 150] xhl=2
new load.shop bus1=shop kv=0.48 kw=100 pf=1
"""
BANK = {
    "name": "bank",
    "bus": "shop",
    "phases": "abc",
    "p_max_kw": 120,
    "capacity_kwh": 600,
    "initial_kwh": 0,
    "efficiency": 0.95,
}
METHODS = ["auto", "sdp", "dense"]


def shop(limits, lines=SHOP, **keys):
    return edsdp.Scenario(
        feeder=read_script(HEAD + lines), prices=[10, 100], storage=[BANK], limits=limits, **keys
    )


def pad_kva(result):
    return replayed(result, "transformer.pad", amperes) * 3**0.5 * np.repeat([12.47, 0.48], 4)


def test_overloads_are_reported_by_name_and_verified():
    result = edsdp.solve(shop({}))
    table = result.overloads.set_index(["element", "slot"])
    assert table.value["transformer.pad"].tolist() == pytest.approx(pad_kva(result).max(axis=1))
    assert table.value["line.main", 1] == pytest.approx(
        replayed(result, "line.main", amperes)[0].max()
    )
    assert table.rating.tolist() == [18, 165, 165]
    assert (
        "transformer.pad" in repr(result)
        and "line.main" in repr(result)
        and result.violations.empty
    )
    assert (
        edsdp.verify(result).ok
        and not edsdp.verify(replace(result, overloads=result.overloads[1:])).ok
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limits", "kva"),
    [
        ({"ratings": "normal"}, 165),
        ({"ratings": "emergency"}, 225),
        ({"transformers": {"pad": 140}}, 140),
        ({"transformers": {"transformer.pad": {"kva": 300}}, "ratings": "normal"}, 300),
    ],
)
def test_a_transformer_keeps_its_limit_in_opendss(limits, kva, method):
    result = edsdp.solve(shop(limits), method)
    assert result.status == "optimal" and edsdp.verify(result).ok
    assert pad_kva(result).max() == pytest.approx(kva, rel=1e-6)
    assert result.overloads.empty == (kva <= 165)


def test_a_regulator_keeps_its_limit_as_its_tap_moves():
    lines = (
        SHOP.replace("xhl=2", "xhl=0.01 %loadloss=0.001")
        + "new regcontrol.r transformer=pad winding=2 vreg=120 ptratio=2.31 band=1"
    )
    result = edsdp.solve(
        shop({"transformers": {"pad": 140}}, lines, source={"voltage_pu": [0.96, 1.04]})
    )
    assert result.controls.value.nunique() == 2 and result.status == "optimal"
    assert pad_kva(result).max() == pytest.approx(140, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pf", [0.8, -0.8])
def test_a_current_limit_holds_at_both_ends_of_a_cable(pf, method):
    lines = f"""new line.cable bus1=s bus2=m r1=0.1 x1=0.1 c1=400 c0=400 length=12
        new load.m bus1=m kv=12.47 kw=2400 pf={pf}"""
    dear = {"name": "g", "bus": "m", "phases": "abc", "p_max_kw": 700, "cost_per_mwh": 90}
    limits = {"lines": {"cable": {"current_a": 120}}}
    result = edsdp.solve(
        edsdp.Scenario(
            feeder=read_script(HEAD + lines), prices=[30], generators=[dear], limits=limits
        ),
        method,
    )
    ends = replayed(result, "line.cable", amperes).reshape(2, 3).max(axis=1)
    assert (
        ends.max() == pytest.approx(120, rel=1e-6)
        and ends.argmax() == (pf > 0)
        and ends.min() < 117
    )
    assert result.status == "optimal"


WIRE = """new wiredata.w rac=1 gmrac=0.01 diam=0.4 {}
new linegeometry.g nconds=1 nphases=1 wire=w x=0 h=9 units=m
"""


@pytest.mark.parametrize(
    ("lines", "ratings"),
    [
        ("new line.x bus1=s bus2=m", (0, 0)),
        ("new line.x bus1=s bus2=m normamps=100", (100, 0)),
        ("new line.x bus1=s bus2=m\n~ NormAmps = 400.0 emerg=600", (400, 600)),
        ("new linecode.c\nnew line.x bus1=s bus2=m linecode=c", (0, 0)),
        ("new linecode.c normamps=400\nnew line.x bus1=s bus2=m linecode=c", (400, 0)),
        ("new line.y bus1=s bus2=n normamps=400\nnew line.x like=y bus1=s bus2=m", (400, 0)),
        ("new line.x bus1=s bus2=m\nbatchedit line..* normamps=400", (400, 0)),
        (WIRE.format("") + "new line.x bus1=s.1 bus2=m.1 geometry=g", (0, 0)),
        (WIRE.format("normamps=400") + "new line.x bus1=s.1 bus2=m.1 geometry=g", (400, 600)),
    ],
)
def test_a_line_has_only_the_ratings_that_the_script_states(lines, ratings):
    assert read_script(HEAD + lines).elements[-1].ratings == ratings


def test_a_rating_that_cannot_be_met_is_named_with_a_cure_that_works():
    scenario = shop({"ratings": "normal"}, loads={"scale": 2})
    result = edsdp.solve(scenario)
    assert result.status == "infeasible" and edsdp.verify(result).ok
    assert "transformer.pad" in " ".join(result.notes)
    assert "limits.no_worse=true" in " ".join(result.notes)
    assert [easing.overrides for easing in result.easings] == [{"limits.ratings": None}]
    eased = edsdp.solve(scenario.replace({"limits.no_worse": True}))
    assert pad_kva(eased).max() == pytest.approx(eased.violations.value.max() * 1.65, rel=2e-5)


CABIN = """new line.main bus1=s bus2=shop r1=1 x1=2 length=4
new load.shop bus1=shop kv=12.47 kw=300
new line.long phases=1 bus1=shop.1 bus2=cabin.1 rmatrix=[60] xmatrix=[9] cmatrix=[0]
new load.cabin bus1=cabin.1 phases=1 kv=7.2 kw=70 vminpu=0.7
"""


@pytest.mark.parametrize("method", METHODS)
def test_one_bad_node_is_made_no_worse_and_eases_nothing_else(method):
    strict = shop({}, CABIN, loads={"profile": [1, 0.3]})
    blocked = edsdp.solve(strict)
    assert blocked.status == "infeasible" and "limits.no_worse=true" in " ".join(blocked.notes)

    scenario = strict.replace({"limits.no_worse": True})
    result, idle = edsdp.solve(scenario, method), edsdp.solve(scenario.replace({"storage": None}))
    reached, dispatched = (
        run.voltages.query("bus == 'cabin'").vm_pu.iloc[0] for run in (idle, result)
    )
    assert result.violations[["slot", "element", "phase", "setting"]].values.tolist() == [
        [1, "cabin", "a", 0.95]
    ]
    assert result.violations.value.item() == pytest.approx(reached)
    assert dispatched == pytest.approx(reached * (1 - 1e-5), abs=1e-7)
    assert result.cost < idle.cost and "cabin" in repr(result)
    assert (
        edsdp.verify(result).ok
        and not edsdp.verify(replace(result, violations=result.violations[:0])).ok
    )


def test_the_bound_allows_for_the_eased_range():
    """The same easing, written out by hand as a limit for the bus, is the same problem."""
    eased = edsdp.solve(shop({"no_worse": True}, CABIN))
    low = eased.violations.value.min() * (1 - 1e-5)
    by_hand = edsdp.solve(shop({"voltage_pu_by_bus": {"cabin": [low, 1.05]}}, CABIN))
    assert eased.status == by_hand.status == "optimal"
    assert eased.lower_bound == pytest.approx(by_hand.cost, rel=1e-6)


def test_no_worse_covers_every_kind_of_limit():
    limits = {
        "pcc_pf_min": 0.99,
        "unbalance_percent": 0.01,
        "lines": {"long": {"loss_kw": 1, "current_a": 2}},
    }
    lines = CABIN + "new generator.g bus1=shop.3 phases=1 kv=7.2 kw=300 pf=1"
    result = edsdp.solve(shop(limits | {"no_worse": True}, lines))
    assert result.cost is not None and edsdp.verify(result).ok
    assert result.violations["limit"].nunique() == 5
    assert (
        result.violations.query("limit == 'limits.pcc_pf_min' and phase == 'c'").value.isna().all()
    )


def test_no_worse_is_not_suggested_where_a_device_is_the_cause():
    car = {
        "name": "car",
        "bus": "shop",
        "phase": "a",
        "energy_kwh": 900,
        "start": "00:00",
        "end": "02:00",
    }
    result = edsdp.solve(shop({"ratings": "normal"}, elastic_loads=[car]))
    assert result.cost is None and "no_worse" not in " ".join(result.notes)
