"""Figures of a small result whose tables are written out here, so that each value is known."""

import dataclasses
import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from edsdp import plot
from edsdp.errors import InputError
from edsdp.plot.graph import spanning_tree
from edsdp.plot.layout import tree_layout
from edsdp.readers.opendss import read_feeder, read_script
from edsdp.results.data import COLUMNS
from edsdp.results.result import Result
from edsdp.scenario import Scenario

SCRIPT = """
new circuit.small bus1=head basekv=4.16
new line.trunk bus1=head bus2=mid length=2 units=km
new line.tap phases=1 bus1=mid.2 bus2=far.2 length=500 units=m
new load.delta bus1=mid.1.2 phases=1 conn=delta kv=4.16 kw=100
new load.wye bus1=far.2 phases=1 kv=2.4 kw=30
set voltagebases=[4.16]
calcvoltagebases
"""
ODD = r"_a$\x$"
SLOTS = (1, 2, 3)


def table(name, rows):
    return pd.DataFrame(rows, columns=COLUMNS[name])


@pytest.fixture(scope="module")
def result():
    unit = {"bus": "mid", "phases": "ab", "p_max_kw": 40}
    scenario = Scenario(
        feeder=read_script(SCRIPT),
        prices=[10, 50, 20],
        slot_minutes=30,
        loads={"profile": [1, 0.5, 2]},
        generators=[unit | {"name": ODD, "cost_per_mwh": 30}],
        storage=[unit | {"name": "cell", "capacity_kwh": 9, "initial_kwh": 4, "efficiency": 1}],
        elastic_loads=[
            {
                "name": "ev",
                "bus": "far",
                "phase": "b",
                "energy_kwh": 3,
                "start": "0:00",
                "end": "1:00",
            }
        ],
        limits={"pcc_pf_min": 0.7, "lines": {"tap": {"current_a": 25}}},
    )
    flows = {1: (30, 40), 2: (1e-7, 1e-6), 3: (-40, 30)}
    dispatch = [(t, "pcc", "head", phase, *flows[t], "pcc") for t in SLOTS for phase in "abc"]
    dispatch += [(t, ODD, "mid", phase, 10 * t, 0, "generator") for t in SLOTS for phase in "ab"]
    dispatch += [(t, "cell", "mid", phase, 2 - t, 0, "storage") for t in SLOTS for phase in "ab"]
    dispatch += [(t, "ev", "far", "b", -6 * (t == 1), 0, "elastic_load") for t in SLOTS]
    nodes = [*itertools.product(("head", "mid"), "abc"), ("far", "b")]
    drop = {"head": 0, "mid": 0.01, "far": 0.02}
    at_nodes = list(itertools.product(SLOTS, nodes))
    return Result(
        scenario,
        "optimal",
        "sdp",
        "none",
        dispatch=table("dispatch", dispatch),
        voltages=table(
            "voltages", [(t, *n, 1 - drop[n[0]] * (1 + (t == 2)), 0, 0) for t, n in at_nodes]
        ),
        nodal_prices=table(
            "nodal_prices", [(t, *n, t + drop[n[0]], -t, t, 0, 0) for t, n in at_nodes]
        ),
        loads=table("loads", [(t, phase, 7 * t, 0) for t in SLOTS for phase in "ab"]),
        lines=table(
            "lines", [(t, *at, 5 * t, 0) for t in SLOTS for at in (("trunk", "a"), ("tap", "b"))]
        ),
        controls=table("controls", [(t, "transformer.boost", 2, 1 + t / 160) for t in SLOTS]),
        storage=table("storage", [(1, "cell", 3), (2, "cell", 3), (3, "cell", 4)]),
    )


def curve(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def held(axes, label):
    return curve(axes, label).get_ydata()[::2].tolist()


def test_supply_adds_the_phases_and_holds_each_value_across_its_slot(result):
    axes = plot.supply(result).axes[0]
    assert held(axes, plot.plain(ODD)) == [20, 40, 60]
    assert [80] * 6 in [list(line.get_ydata()) for line in axes.lines]
    assert curve(axes, "grid").get_xdata().tolist() == [0, 0.5, 0.5, 1, 1, 1.5]
    assert held(plot.supply(result, by_phase=True).axes[1], plot.plain(ODD)) == [10, 20, 30]


def test_power_factor_is_signed_and_has_a_gap_where_nothing_flows(result):
    free = dataclasses.replace(
        result, scenario=result.scenario.replace({"limits.pcc_pf_min": None})
    )
    upper, lower = plot.power_factor({"held": result, "free": free}).axes
    np.testing.assert_allclose(held(upper, "phase c"), [0.6, np.nan, -0.8])
    assert held(upper, "limit") == [0.7] * 3
    assert "limit" not in lower.get_legend_handles_labels()[1]


def test_each_figure_keeps_the_table_that_it_shows(result):
    assert plot.elastic_demand(result).data.elastic_b_kw.tolist() == [6, 0, 0]
    assert plot.loads(result).data.load_a_kw.tolist() == [7, 14, 21]
    assert plot.loads(result.scenario).data.load_b_kw.tolist() == pytest.approx([80, 40, 160])
    assert plot.voltages(result).data.vm_pu_min_b.tolist() == [0.98, 0.96, 0.98]
    assert plot.voltages(result, "MID").data.vm_pu_MID_b.tolist() == [0.99, 0.98, 0.99]
    reactive_prices = plot.nodal_prices(result, ["far"], reactive=True)
    assert reactive_prices.data.iloc[:, -1].tolist() == [-1, -2, -3]


def test_taps_are_drawn_for_each_regulator(result):
    assert held(plot.taps(result).axes[0], "boost") == [1 + t / 160 for t in SLOTS]


def test_line_currents_default_to_the_limited_line(result):
    axes = plot.line_currents(result).axes[0]
    assert (held(axes, "phase b"), held(axes, "phase limit")) == ([5, 10, 15], [25] * 3)


def test_stored_energy_starts_from_its_initial_value(result):
    assert curve(plot.storage(result).axes[1], "cell").get_ydata().tolist() == [4, 3, 3, 4]


def test_voltage_against_distance_shows_the_worst_slot(result):
    far = plot.voltage_against_distance(result).data.set_index("bus").loc["far"]
    assert (far.slot, far.vm_pu, far.distance_km) == (2, 0.96, pytest.approx(2.5))


def test_names_stay_text_in_the_figure_and_in_its_table(result, tmp_path):
    figure = plot.supply(result)
    # As maths, the name would not parse.
    pdf, png, csv = plot.save(figure, tmp_path / "new" / "v1.2")
    assert (pdf.read_bytes()[:4], png.read_bytes()[1:4], csv.name) == (b"%PDF", b"PNG", "v1.2.csv")
    assert plot.plain(ODD) in [text.get_text() for text in figure.legends[0].texts]
    assert pd.read_csv(csv)[f"{ODD}_kw"].tolist() == [20, 40, 60]

    plot.save(plot.feeder(result, names={"mid": "=1+1", "far": ODD}), tmp_path / "feeder")
    assert "'=1+1" in pd.read_csv(tmp_path / "feeder.csv").other_name.tolist()


def test_a_legend_of_long_names_fits_the_figure():
    figure, axes = plot.figure()
    for index, length in enumerate((30, 30, 30, 100)):
        axes.plot([0, 1], **plot.series_style(index, f"{index}" + "W" * length))
    plot.legend(figure)
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width


def test_drawing_leaves_matplotlibs_settings_alone(result):
    before = dict(matplotlib.rcParams)
    plot.storage(result)._repr_png_()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (
            lambda r: plot.supply(Result(r.scenario, "infeasible", "sdp", "none")),
            "status is infeasible",
        ),
        (lambda r: plot.voltages(r, ["nowhere"]), "no bus nowhere. It has head, mid, far"),
        (lambda r: plot.line_currents(r, "nowhere"), "no line nowhere"),
        (lambda r: plot.voltage_against_distance(r, 0), "from 1 to 3"),
        (lambda r: plot.feeder(r, names={"nowhere": "x"}), "no bus nowhere"),
    ],
)
def test_what_cannot_be_drawn_is_named(result, draw, message):
    with pytest.raises(InputError, match=message):
        draw(result)


@pytest.mark.parametrize(
    ("starts", "count", "ticks"),
    [
        (None, 24, {0: "00:00", 3: "03:00", 24: "24:00"}),
        (None, 96, {0: "day 1", 12: "12:00", 24: "day 2"}),
        (
            [f"2024-03-10 {hour:02}:00" for hour in range(24) if hour != 2],
            23,
            {2: "03:00", 23: "24:00"},
        ),
    ],
)
def test_the_axis_follows_the_clock(result, starts, count, ticks):
    _, axes = plot.figure()
    plot.clock_axis(
        axes, Scenario(feeder=result.scenario.feeder, prices=[1] * count, starts=starts)
    )
    drawn = {
        tick: label.get_text()
        for tick, label in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True)
    }
    assert ticks.items() <= drawn.items()


@pytest.mark.parametrize("seed", range(5))
def test_a_tree_layout_puts_no_two_buses_in_one_place(seed):
    parents = np.random.default_rng(seed).integers(0, np.arange(1, 80))
    lines = [
        f"new line.l{bus} bus1=b{parent} bus2=b{bus}" for bus, parent in enumerate(parents, start=1)
    ]
    feeder = read_script(
        "\n".join(["new circuit.tree bus1=b0", *lines, "new line.loop bus1=b78 bus2=b0"])
    )
    tree, loops = spanning_tree(feeder)
    places = tree_layout(feeder, tree)
    assert (len(set(places.values())), len(tree)) == (80, 79)
    assert len(loops) == (parents[77] != 0)
    assert all(places[link.end][0] == places[link.start][0] + 1 for link in tree)


def test_a_centre_tapped_secondary_belongs_to_the_phase_that_feeds_it():
    pole = """
    new transformer.pole phases=1 windings=3 buses=[mid.3 low.1.0 low.0.2]
    ~ kvs=[2.4 0.12 0.12] kvas=[25 25 25]
    new line.drop phases=2 bus1=low.1.2 bus2=house.1.2 length=20 units=m
    """
    tree, _ = spanning_tree(read_script(SCRIPT + pole))
    assert {link.end: link.secondary_of for link in tree} == {
        "mid": None,
        "far": None,
        "low": "c",
        "house": "c",
    }


def test_a_large_feeder_is_drawn_with_a_few_artists(shared):
    feeder = read_feeder(shared / "feeders/IEEETestCases/8500-Node/Master.dss")
    for coordinates in (True, False):
        figure = plot.feeder(feeder, coordinates=coordinates)
        assert len(figure.data) == len(feeder.buses)
        assert len(figure.axes[0].get_children()) < 50 > len(figure.findobj(Text))
