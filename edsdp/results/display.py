"""A result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

import json
import shlex
from collections.abc import Callable, Mapping
from html import escape
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from edsdp.results.result import COLUMNS, Result
from edsdp.results.voltages import judged_voltages
from edsdp.scenario.clock import slot_list
from edsdp.scenario.problems import listing

_MEANINGS = {
    "optimal": "no dispatch is cheaper, to within the gap",
    "feasible": "the dispatch meets every limit, but a cheaper one is not ruled out",
    "infeasible": "it is proved that no dispatch exists",
    "unknown": "no dispatch was found, and none was ruled out",
}
_MOST_PLACES = 12
_MOST_EASED = 3
_PREVIEW_ROWS = 12


def summary_text(result: Result) -> str:
    """The status, the main figures, and all that the user should know before relying on them."""
    facts = _facts(result)
    width = max(len(label) for label, _ in facts)
    lines = [_headline(result), *(f"  {label:<{width}}  {text}" for label, text in facts)]
    for title, items in _sections(result, _as_arguments):
        lines += ["", f"{title}:", *("  - " + item.replace("\n", "\n    ") for item in items)]
    return "\n".join(lines)


def summary_html(result: Result) -> str:
    """The same for a notebook, with the first rows of each table folded below."""
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{escape(text)}</td></tr>" for label, text in _facts(result)
    )
    parts = [f"<p><strong>{escape(_headline(result))}</strong></p>", f"<table>{rows}</table>"]
    for title, items in _sections(result, _as_python):
        entries = "".join(f'<li style="white-space:pre-wrap">{escape(item)}</li>' for item in items)
        parts.append(f"<p>{title}:</p><ul>{entries}</ul>")
    for name in COLUMNS:
        table = getattr(result, name)
        if len(table):
            preview = table.head(_PREVIEW_ROWS).to_html(index=False, border=0, na_rep="")
            shown = f", of which the first {_PREVIEW_ROWS}" if len(table) > _PREVIEW_ROWS else ""
            parts.append(
                f"<details><summary><code>.{name}</code> {_count(len(table), 'row')}{shown}</summary>"
                f'<div style="overflow-x:auto">{preview}</div></details>'
            )
    # The classes keep MathJax from reading names with dollar signs as maths.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def remarks(result: Result) -> list[str]:
    """The notes of the run itself, without those that came with its inputs."""
    inherited = set(result.scenario.input_notes)
    return [note for note in result.notes if note not in inherited]


def _headline(result: Result) -> str:
    if result.method == "powerflow":
        return (
            f"{result.scenario.feeder.name}: power flow {'solved' if len(result.voltages) else 'not solved'}"
        )
    if "objective" in result.details and len(result.voltages):
        broken = ", ".join(result.violations["limit"].unique())
        verdict = f"breaks {broken}" if broken else "keeps within every limit"
        return f"{result.scenario.name}: the voltage profile {verdict}"
    return f"{result.scenario.name}: {result.status} ({_MEANINGS[result.status]})"


def _facts(result: Result) -> list[tuple[str, str]]:
    scenario, details = result.scenario, result.details
    facts = []
    if result.method == "powerflow":
        if len(result.voltages):
            facts.append(("supply", f"{details['pcc_kw']:,.3f} kW, {details['pcc_kvar']:,.3f} kvar"))
            facts.append(("losses", f"{details['loss_kw']:,.3f} kW"))
        return [
            *facts,
            *_unserved(result),
            *_voltage_range(result),
            ("feeder", _count(len(scenario.feeder.buses), "bus", "es")),
        ]
    if "objective" in details:
        facts.append(("status", result.status))
    figures = [
        ("cost", result.cost, ",.4f"),
        ("lower bound", result.lower_bound, ",.4f"),
        ("objective", details.get("objective"), ".8g"),
        ("its bound", details.get("objective_bound"), ".8g"),
    ]
    facts += [(label, format(value, form)) for label, value, form in figures if value is not None]
    if result.cost is not None:
        facts.append(("gap", "not known" if result.gap is None else f"{result.gap:.1e}"))
    if details.get("relaxation_value") is not None:
        exact = "exact" if details.get("relaxation_exact") else "not exact"
        facts.append(("relaxation", f"{details['relaxation_value']:,.4f} ({exact})"))
    if len(result.dispatch):
        energy = result.dispatch.groupby("kind", sort=False).p_kw.sum() * scenario.slot_hours
        names = {"pcc": "substation", "generator": "generators", "elastic_load": "elastic loads"}
        shares = (f"{names.get(str(kind), kind)} {kwh:,.1f}" for kind, kwh in energy.items())
        facts.append(("kWh supplied", ", ".join(shares)))
    facts += _unserved(result) + _voltage_range(result)
    if len(result.shadow_prices):
        facts.append(("binding", listing(list(result.shadow_prices["limit"].unique()), 4)))
    size = f"{_count(len(scenario.feeder.buses), 'bus', 'es')}, {_count(scenario.slot_count, 'slot')}"
    facts.append(("problem", f"{size} of {scenario.slot_minutes:g} minutes"))
    seconds = result.times.get("total", sum(result.times.values()))
    facts.append(("method", f"{result.method} ({result.solver}), {seconds:.2f} s"))
    return facts


def _unserved(result: Result) -> list[tuple[str, str]]:
    kw = result.scenario.feeder.unserved_kw
    return [("unserved", f"{kw:,.1f} kW of nominal load, which no source reaches")] * bool(kw)


def _voltage_range(result: Result) -> list[tuple[str, str]]:
    nodes = judged_voltages(result.scenario, result.voltages)
    if nodes.empty:
        return []
    ends = []
    for node in (nodes.iloc[nodes.vm_pu.argmin()], nodes.iloc[nodes.vm_pu.argmax()]):
        slot = f", slot {node.slot}" if result.scenario.slot_count > 1 else ""
        ends.append(f"{node.vm_pu:.4f} pu ({node.bus}.{node.across}{slot})")
    return [("voltages", " to ".join(ends))]


def _sections(result: Result, spell: Callable[[Mapping[str, Any]], str]) -> list[tuple[str, list[str]]]:
    scenario = result.scenario
    own, inherited = (
        remarks(result),
        list(scenario.feeder.notes if result.method == "powerflow" else scenario.input_notes),
    )
    solved = len(result.voltages) > 0
    easings = [f"{easing.description}\n{spell(easing.overrides)}" for easing in result.easings]
    broken, most = "Limits broken", _MOST_PLACES
    if "objective" not in result.details and scenario.limits.no_worse:
        broken, most = "Broken with the devices idle, and made no worse", _MOST_EASED
    sections = [
        (broken, _violations(result.violations, most)) if solved else ("Why", own),
        (
            "Overloads" + " (limits.ratings would forbid them)" * (not scenario.limits.ratings),
            _overloads(result.overloads),
        ),
        (f"{'Any one of these' if len(easings) > 1 else 'This'} restores a dispatch", easings),
        ("Series read", list(scenario.readings)),
        ("Notes", own + inherited if solved else inherited),
        ("The proof takes as given", list(result.conditions)),
    ]
    return [(title, items) for title, items in sections if items]


def _violations(table: pd.DataFrame, most: int) -> list[str]:
    """One line for each limit and place. Each limit has its worst places, the worst first."""
    lines = []
    for limit, broken in table.groupby("limit", sort=False):
        worst_first = np.argsort(-(broken.value - broken.setting).abs().fillna(np.inf), kind="stable")
        places = broken.iloc[worst_first].groupby(["element", "phase"], sort=False)
        for place, rows in islice(places, most):
            worst = rows.iloc[0]
            reading = f": reaches {worst.value:.5g} {worst.unit} against {worst.setting:.5g}"
            lines.append(
                f"{limit} at {'.'.join(map(str, filter(None, place)))} in {slot_list(rows.slot)}"
                f"{'' if np.isnan(worst.value) else reading}"
            )
        if places.ngroups > most:
            lines.append(f"{limit} at {places.ngroups - most:,} more: see the table of violations")
    return lines


def _overloads(table: pd.DataFrame) -> list[str]:
    """One line for each line or transformer, the worst first."""
    elements = table.iloc[np.argsort(-table.value / table.rating, kind="stable")].groupby(
        "element", sort=False
    )
    lines = []
    for name, rows in islice(elements, _MOST_PLACES):
        worst = rows.iloc[0]
        lines.append(
            f"{name} in {slot_list(rows.slot)}: reaches {worst.value:,.1f} {worst.unit} against its normal "
            f"rating of {worst.rating:,.1f}"
        )
    more = elements.ngroups - _MOST_PLACES
    return lines + [f"{more:,} more: see the table of overloads"] * (more > 0)


def _as_arguments(overrides: Mapping[str, Any]) -> str:
    """Ready to paste into a shell. The values are YAML, of which JSON is a part."""
    return " ".join("--set " + shlex.quote(f"{key}={json.dumps(value)}") for key, value in overrides.items())


def _as_python(overrides: Mapping[str, Any]) -> str:
    return f"scenario.replace({dict(overrides)!r})"


def _count(number: int, noun: str, plural: str = "s") -> str:
    return f"{number:,} {noun}{'' if number == 1 else plural}"
