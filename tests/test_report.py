"""The report: what it says of each result, that its figures are right, and whose file it is."""

import base64
import re
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import edsdp
from book.tools import check_pages
from edsdp import plot
from edsdp.results.report.idle import idle_run
from tests.small_case import contents, write_case

STORED = Path(__file__).parent / "format1"
NAMES = ["<b>shed", "$x$", "_under", "屋根 & co"]
BATTERY = {
    "bus": "na",
    "phases": "abc",
    "p_max_kw": 10,
    "capacity_kwh": 40,
    "initial_kwh": 20,
    "efficiency": 0.9,
}
CAR = {"name": "car", "bus": "na", "phase": "a", "energy_kwh": 30, "start": "01:00", "end": "03:00"}


class Page(HTMLParser):
    """A report's tags, its words, and each picture's bytes by title."""

    def __init__(self, file):
        super().__init__()
        self.tags, self.pictures, self.parts = set(), {}, []
        self.feed(file.read_text("utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert all(attributes.get(key, "data:").startswith("data:") for key in ("src", "href"))
        if tag == "img":
            self.pictures[attributes["alt"]] = base64.b64decode(attributes["src"].partition(",")[2])

    def handle_data(self, data):
        self.parts.append(data)

    def number_after(self, label):
        return float(re.search(f"{label} ([\\d,.]+)", self.text)[1].replace(",", ""))


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return edsdp.load_scenario(write_case(tmp_path_factory.mktemp("case")))


@pytest.fixture(scope="module")
def result(scenario):
    return edsdp.solve(scenario)


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    """A folder with a result and its report."""
    folder = tmp_path_factory.mktemp("out")
    result.save(folder)
    assert result.report(folder) == folder / "report.html"
    return folder


def test_the_verdict_comes_first_and_the_saving_is_against_a_solve_with_no_devices(
    scenario, result, written
):
    page, bare = Page(written / "report.html"), edsdp.solve(scenario.replace({"generators": []}))
    assert page.text.index("This is the cheapest dispatch.") < page.text.index("Cost")
    assert page.number_after("Cost") == round(result.cost, 2)
    assert page.number_after("Saving") == round(bare.cost - result.cost, 2) > 0
    assert len(page.pictures) >= 4 and "script" not in page.tags and edsdp.verify(written).ok


def test_the_idle_cost_has_every_charge_and_serves_the_elastic_loads_evenly(scenario):
    charges = {"demand_charge_per_kw": 0.1, "export_prices": 5, "loss_price_floor": 40}
    scenario = scenario.replace(charges | {"elastic_loads": [CAR]})
    forced = edsdp.solve(scenario.replace({"generators": [], "elastic_loads.car.p_max_kw": 15}))
    assert idle_run(edsdp.solve(scenario)).cost == pytest.approx(forced.cost, rel=1e-6)


def test_easing_a_limit_saves_what_the_report_says(scenario, tmp_path):
    held, eased = (edsdp.solve(scenario.replace({"limits.import_kw": kw})) for kw in (350, 351))
    page = Page(held.report(tmp_path))
    assert page.number_after("350 kW 1 kW") == pytest.approx(held.cost - eased.cost, rel=0.05)
    assert "Import limits.import_kw pcc 00:00 to 01:00" in page.text
    assert "The feeder then breaks limits.import_kw" in page.text


@pytest.fixture(scope="module")
def odd(scenario, tmp_path_factory):
    """The report of a scenario whose names look like markup or maths."""
    units = [BATTERY | {"name": name} for name in NAMES]
    scenario = scenario.replace({"name": "</title><i>day" + "W" * 40, "storage": units})
    result = replace(edsdp.solve(scenario), notes=("<script>alert(1)</script> {{ 6 * 7 }}",))
    return result.report(tmp_path_factory.mktemp("odd"))


def test_names_stay_text_on_the_page_and_in_its_pictures(odd):
    page = Page(odd)
    assert not page.tags & {"b", "i", "script"}
    assert all(name in page.text for name in [*NAMES, "</title><i>day", "{{ 6 * 7 }}"])
    for title in ("Supply and price", "Storage"):
        texts = {text.strip() for text in ElementTree.fromstring(page.pictures[title]).itertext()}
        assert texts >= set(NAMES)


@pytest.mark.parametrize("count", [14, 40])
def test_every_device_is_named_and_many_are_added_up_too(scenario, count, tmp_path):
    names = ["<b>shed", *(f"car{k}" for k in range(1, count))]
    cars = [CAR | {"name": name, "energy_kwh": 1} for name in names]
    page = Page(edsdp.solve(scenario.replace({"elastic_loads": cars})).report(tmp_path))
    assert all(f"{name} 0.0 1.0 " in page.text for name in names) and "b" not in page.tags
    assert (f"Elastic loads ({count}) 0.0 {count}.0 " in page.text) == (count == 40)


def test_a_browser_finds_the_page_whole_with_no_network_and_no_wider_than_a_phone(odd):
    if not (chromium := check_pages.find_chromium()):
        pytest.skip("Chromium is not installed")
    assert check_pages.check(odd.parent, chromium) == []


def heavy(scenario):
    return scenario.replace({"loads.scale": 3.5})


def with_gap(result):
    return replace(result, status="feasible", lower_bound=result.cost - 2, gap=2 / result.cost)


KINDS = {
    "gap": (
        lambda s: with_gap(edsdp.solve(s)),
        ["cheaper one is not ruled out", "at most 2.00 more to save"],
    ),
    "no bound": (
        lambda s: replace(edsdp.solve(s), status="feasible", lower_bound=None, gap=None),
        ["No lower bound was proved", "Gap not known"],
    ),
    "infeasible": (
        lambda s: edsdp.solve(heavy(s)),
        ["No dispatch exists.", "Lower voltage limit", "--set limits.voltage_pu.0="],
    ),
    "unknown": (
        lambda s: edsdp.Result(
            s, "unknown", "auto", "none", notes=("The time limit was reached.",)
        ),
        ["none was ruled out", "Why The time limit was reached."],
    ),
    "eased": (
        lambda s: edsdp.solve(heavy(s).replace({"limits.no_worse": True})),
        ["every limit of the scenario, as eased", "made no worse"],
    ),
    "profile": (
        lambda s: edsdp.voltage_profile(heavy(s)),
        ["profile breaks limits", "Limits broken"],
    ),
    "power flow": (lambda s: edsdp.power_flow(s.feeder), ["The power flow is solved.", "Losses"]),
    "one slot": (
        lambda s: edsdp.solve(s.replace({"prices": [50]})),
        ["cheapest dispatch", "Saving"],
    ),
    "no devices": (
        lambda s: edsdp.solve(s.replace({"generators": []})),
        ["with nothing to dispatch"],
    ),
    "format 1": (
        lambda _: edsdp.load_result(STORED / "timed"),
        ["Extra cost", "does not record them"],
    ),
    "conflict of format 1": (
        lambda _: edsdp.load_result(STORED / "conflict"),
        ["No dispatch exists."],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_claims_what_is_known_and_no_more(scenario, tmp_path, kind):
    make, phrases = KINDS[kind]
    result = make(scenario)
    page = Page(result.report(tmp_path))
    assert [phrase for phrase in phrases if phrase not in page.text] == [] and len(
        page.pictures
    ) >= 4
    assert ("This is the cheapest" in page.text) == (kind in ("eased", "one slot", "format 1"))
    assert ("No dispatch exists" in page.text) == (result.status == "infeasible")
    assert not re.search(r"\b(None|nan)\b", page.text)


def test_a_feeder_with_no_power_flow_has_a_report_all_the_same(scenario, tmp_path):
    collapsed = edsdp.Result(scenario.replace({"loads.scale": 100}), "unknown", "auto", "none")
    assert list(Page(collapsed.report(tmp_path)).pictures) == ["Load and price", "The feeder"]
    assert (
        "No power flow was found."
        in Page(replace(collapsed, method="powerflow").report(tmp_path)).text
    )


def test_many_devices_are_added_up(scenario, tmp_path):
    result = edsdp.solve(
        scenario.replace({"storage": [BATTERY | {"name": f"b{k}"} for k in range(30)]})
    )
    assert "Storage (30)" in Page(result.report(tmp_path)).text
    held = plot.storage(result).axes[1].lines[0].get_ydata()
    assert held == pytest.approx([600, *result.storage.groupby("slot").energy_kwh.sum()])


def test_a_saved_result_gives_the_same_page_each_time(written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded = edsdp.load_result(written)
    assert loaded.report().read_bytes() == loaded.report("sent/day.html").read_bytes()
    assert set(contents(tmp_path)) == {"report.html", "sent", "sent/day.html"}


def test_a_note_on_the_input_is_not_repeated_once_the_result_is_saved(tmp_path):
    case = write_case(tmp_path)
    case.write_text(case.read_text().replace("p_max_kw: 60", "p_max_kw: 0.001"))
    edsdp.solve(edsdp.load_scenario(case)).save(tmp_path / "out")
    loaded = edsdp.load_result(tmp_path / "out")
    assert (
        Page(loaded.report(tmp_path)).text.count("Is it in MW?")
        == repr(loaded).count("Is it in MW?")
        == 1
    )


@pytest.mark.parametrize(
    "edit", [lambda _: b"<p>mine", lambda page: page.replace(b"<h1>", b"<h1>Draft: ")]
)
def test_a_report_that_the_user_wrote_or_edited_is_kept(result, written, tmp_path, edit):
    file = shutil.copytree(written, tmp_path / "out") / "report.html"
    file.write_bytes(theirs := edit(file.read_bytes()))
    result.save(file.parent)
    with pytest.raises(edsdp.InputError, match=r"your own report\.html"):
        result.report(file.parent)
    assert file.read_bytes() == theirs
