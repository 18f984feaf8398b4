"""The numbers of the report, and the template that puts them into words."""

import re
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from edsdp.findings import Code
from edsdp.results import display
from edsdp.results.data import ResultData
from edsdp.results.report.idle import idle_run
from edsdp.results.report.pictures import pictures_of
from edsdp.scenario import Scenario
from edsdp.scenario.clock import DAY, clock_text
from edsdp.wording import name_list, runs, slot_list

_LIMIT_TITLES = {
    r"voltage_pu(_by_bus\..*)?\.0": "Lower voltage limit",
    r"voltage_pu(_by_bus\..*)?\.1": "Upper voltage limit",
    r"pcc_pf_min|bus_pf_min\..*": "Power factor",
    r"lines\..*\.current_a": "Line current",
    r"lines\..*\.neutral_a": "Neutral current",
    r"lines\..*\.loss_kw": "Line losses",
    r"transformers\..*": "Transformer loading",
    "ratings": "Ratings",
    "unbalance_percent": "Voltage unbalance",
    "import_kw": "Import",
    "export_kw": "Export",
    "controls": "Controls at rest",
}
"""What each limit is called, by the pattern of its key under `limits`."""
_SMALL_EASING = {"pu": 0.001, "PF": 0.01, "%": 0.1}
"""The easing whose worth is quoted, for the units of which a whole one is far beyond any margin."""
_MOST_LISTED = 25
"""With more devices than half a printed page holds, their kinds are listed, and they are folded."""
_MOST_SPANS = 4


def report_page(result: ResultData) -> str:
    """The page as HTML. It holds its pictures, runs no script, and escapes all of the result."""
    scenario = result.scenario
    idle = None if result.method == "powerflow" else idle_run(result)
    lists_kinds = result.dispatch.device.nunique() > _MOST_LISTED
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(
        number=_number,
        limit_title=_limit_title,
        when=partial(_when, scenario),
        name_list=name_list,
        place=display.place,
        count=display.count,
    )
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        result=result,
        scenario=scenario,
        idle=idle,
        pictures=pictures_of(result, idle),
        facts=dict(display.key_figures(result)),
        devices=list(_energies(result, "device")),
        kinds=list(_energies(result, "kind")) if lists_kinds else [],
        stored_kwh=_stored_kwh(result),
        binding=sorted(_binding(result.shadow_prices), key=lambda limit: -limit["worth"]),
        prices_in_doubt=Code.PRICES_IN_DOUBT.is_among(result.findings),
        violations=display.worst_violations(result.violations),
        overloads=display.worst_overloads(result.overloads),
        display=display,
    )


def _energies(result: ResultData, by: str) -> Iterator[tuple[str, float, float, float]]:
    """For each ``device`` or ``kind``: its name, the kWh given and taken, and the most kW."""
    hours = result.scenario.slot_hours
    for _, rows in result.dispatch.groupby(by, sort=False):
        kind = rows.kind.iloc[0]
        names = rows.device.unique()
        if kind == "pcc":
            name = "Substation"
        elif len(names) == 1:
            name = names[0]
        else:
            name = f"{display.KINDS.get(kind, kind).capitalize()} ({len(names):,})"
        kw = np.bincount(rows.slot, rows.p_kw)
        gives = kw.clip(min=0).sum() * hours
        takes = -kw.clip(max=0).sum() * hours
        yield name, gives, takes, abs(kw).max()


def _stored_kwh(result: ResultData) -> float:
    """How much more storage holds at the end than at the start, which no cost counts."""
    final = dict(zip(result.storage.device, result.storage.energy_kwh, strict=True))
    units = [unit for unit in result.scenario.storage if unit.name in final]
    return sum(final[unit.name] - unit.initial_kwh for unit in units)


def _binding(prices: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Each limit that binds, with its dearest places first, and what easing them all would save."""
    for key, rows in prices.sort_values("price_per_unit", ascending=False).groupby("limit"):
        dearest = rows.drop_duplicates(["element", "phase"])
        unit = rows.unit.iloc[0]
        step = _SMALL_EASING.get(unit, 1)
        yield {
            "key": key,
            "rows": rows,
            "places": [display.place(row) for _, row in dearest.iterrows()],
            "unit": unit,
            "step": step,
            "worth": step * rows.price_per_unit.sum(),
        }


def _limit_title(key: str) -> str:
    """What an engineer calls the limit with this key. One added in Python has only its key."""
    for pattern, title in _LIMIT_TITLES.items():
        if re.fullmatch(pattern, key.removeprefix("limits.")):
            return title
    return key


def _when(scenario: Scenario, slots: Iterable[int]) -> str:
    """The first few runs of slots, by the clock. Beyond a day they go by number instead."""
    minutes = scenario.slot_minutes
    if scenario.slot_count * minutes > DAY or minutes < 1:
        return name_list(slot_list(slots).split(", "), most=_MOST_SPANS)
    begins = scenario.clock.begins
    spans = []
    for run in runs(slots):
        start = clock_text(begins[run[0] - 1])
        end = clock_text(begins[run[-1] - 1] + minutes).replace("00:00", "24:00")
        spans.append(f"{start} to {end}")
    return name_list(spans, most=_MOST_SPANS)


def _number(value: float) -> str:
    """An amount of money, to two decimals, or to two digits where it is smaller than those show."""
    return f"{value:,.2f}" if abs(value) >= 0.1 or not value else f"{value:.2g}"
