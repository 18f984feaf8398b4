"""A result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

import json
import shlex
from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from edsdp.results.data import COLUMNS, ResultData
from edsdp.results.voltages import judged_voltages
from edsdp.wording import name_list, slot_list

_MEANINGS = {
    "optimal": "no dispatch is cheaper, to within the gap",
    "feasible": "the dispatch meets every limit, but a cheaper one is not ruled out",
    "infeasible": "it is proved that no dispatch exists",
    "unknown": "no dispatch was found, and none was ruled out",
}
KINDS = {"pcc": "substation", "generator": "generators", "elastic_load": "elastic loads"}
"""What the kinds of device are called, where that is not as in `dispatch.csv`."""
MOST_PLACES = 12
_MOST_EASED = 3
_PREVIEW_ROWS = 12
_LEFT = 'style="text-align:left"'


def summary_text(result: ResultData) -> str:
    """The status, the main figures, and all that the user should know before relying on them."""
    facts = key_figures(result)
    width = max(len(label) for label, _ in facts)
    lines = [_headline(result), *(f"  {label:<{width}}  {text}" for label, text in facts)]
    for title, items in _sections(result, as_arguments):
        lines += ["", f"{title}:", *("  - " + item.replace("\n", "\n    ") for item in items)]
    return "\n".join(lines)


def summary_html(result: ResultData) -> str:
    """The same for a notebook, with the first rows of each table folded below."""
    rows = "".join(
        f"<tr><th {_LEFT}>{label}</th><td {_LEFT}>{escape(text)}</td></tr>"
        for label, text in key_figures(result)
    )
    parts = [f"<p><strong>{escape(_headline(result))}</strong></p>", f"<table>{rows}</table>"]
    for title, items in _sections(result, _as_python):
        entries = "".join(f'<li style="white-space:pre-wrap">{escape(item)}</li>' for item in items)
        parts.append(f"<p>{title}:</p><ul>{entries}</ul>")
    for name in COLUMNS:
        table = getattr(result, name)
        if len(table):
            parts.append(_folded_preview(name, table))
    # The classes keep MathJax from reading names with dollar signs as maths.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _folded_preview(name: str, table: pd.DataFrame) -> str:
    """The first rows of a table as HTML, under a line that unfolds them."""
    size = count(len(table), "row")
    if len(table) > _PREVIEW_ROWS:
        size += f", of which the first {_PREVIEW_ROWS}"
    preview = table.head(_PREVIEW_ROWS).to_html(index=False, border=0, na_rep="")
    return (
        f"<details><summary><code>.{name}</code> {size}</summary>"
        f'<div style="overflow-x:auto">{preview}</div></details>'
    )


def remarks(result: ResultData) -> list[str]:
    """The notes of the run itself, without those that came with its inputs."""
    notes = [finding for finding in result.findings if finding.level != "condition"]
    return [note.text for note in notes if not note.is_about_input]


def input_notes(result: ResultData) -> list[str]:
    """The notes that came with its inputs."""
    return [finding.text for finding in result.findings if finding.is_about_input]


def _headline(result: ResultData) -> str:
    """The name, and the outcome in words."""
    solved = len(result.voltages) > 0
    if result.method == "powerflow":
        return f"{result.scenario.feeder.name}: power flow {'solved' if solved else 'not solved'}"
    if "objective" in result.details and solved:
        broken = ", ".join(result.violations["limit"].unique())
        verdict = f"breaks {broken}" if broken else "keeps within every limit"
        return f"{result.scenario.name}: the voltage profile {verdict}"
    return f"{result.scenario.name}: {result.status} ({_MEANINGS[result.status]})"


def key_figures(result: ResultData) -> list[tuple[str, str]]:
    """A label and a text for each figure that this kind of result has."""
    scenario = result.scenario
    details = result.details
    buses = count(len(scenario.feeder.buses), "bus", "es")
    facts = []
    if result.method == "powerflow":
        if len(result.voltages):
            supply = f"{details['pcc_kw']:,.3f} kW, {details['pcc_kvar']:,.3f} kvar"
            facts += [("supply", supply), ("losses", f"{details['loss_kw']:,.3f} kW")]
        return [*facts, *_feeder_figures(result), ("feeder", buses)]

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
        shares = (f"{KINDS.get(str(kind), kind)} {kwh:,.1f}" for kind, kwh in energy.items())
        facts.append(("kWh supplied", ", ".join(shares)))
    facts += _feeder_figures(result)
    if len(result.shadow_prices):
        facts.append(("binding", name_list(list(result.shadow_prices["limit"].unique()), 4)))
    slots = count(scenario.slot_count, "slot")
    facts.append(("problem", f"{buses}, {slots} of {scenario.slot_minutes:g} minutes"))
    seconds = result.times.get("total", sum(result.times.values()))
    facts.append(("method", f"{result.method} ({result.solver}), {seconds:.2f} s"))
    return facts


def _feeder_figures(result: ResultData) -> Iterator[tuple[str, str]]:
    """The load that is cut off, and the lowest and highest voltage, where there are such."""
    scenario = result.scenario
    if kw := scenario.feeder.unserved_kw:
        yield "unserved", f"{kw:,.1f} kW of nominal load, which no source reaches"
    if len(nodes := judged_voltages(scenario, result.voltages)):
        ends = []
        for node in (nodes.iloc[nodes.vm_pu.argmin()], nodes.iloc[nodes.vm_pu.argmax()]):
            slot = f", slot {node.slot}" if scenario.slot_count > 1 else ""
            ends.append(f"{node.vm_pu:.4f} pu ({node.bus}.{node.across}{slot})")
        yield "voltages", " to ".join(ends)


def _sections(
    result: ResultData, spell: Callable[[Mapping[str, Any]], str]
) -> list[tuple[str, list[str]]]:
    """The title and items of each list that is not empty. `spell` writes an easing's overrides."""
    scenario = result.scenario
    sections = {}
    notes = input_notes(result)
    if len(result.voltages) == 0:
        sections["Why"] = remarks(result)
    else:
        notes = remarks(result) + notes
        if scenario.limits.no_worse and "objective" not in result.details:
            eased = list(_violations(result.violations, _MOST_EASED))
            sections["Broken with the devices idle, and made no worse"] = eased
        else:
            sections["Limits broken"] = list(_violations(result.violations, MOST_PLACES))

    hint = "" if scenario.limits.ratings else " (limits.ratings would forbid them)"
    sections[f"Overloads{hint}"] = list(_overloads(result.overloads))
    easings = [f"{easing.description}\n{spell(easing.overrides)}" for easing in result.easings]
    subject = "Any one of these" if len(easings) > 1 else "This"
    sections[f"{subject} restores a dispatch"] = easings
    sections["Series read"] = list(scenario.readings)
    sections["Notes"] = notes
    sections["The proof takes as given"] = list(result.conditions)
    return [(title, items) for title, items in sections.items() if items]


def worst_violations(table: pd.DataFrame) -> pd.DataFrame:
    """The worst row of each limit and place, the worst first, with all the place's `slots`."""
    return _worst(table, ["limit", "element", "phase"], (table.value - table.setting).abs())


def worst_overloads(table: pd.DataFrame) -> pd.DataFrame:
    """The same for each line or transformer, by its share of its rating."""
    return _worst(table, ["element"], table.value / table.rating)


def _worst(table: pd.DataFrame, keys: list[str], severity: pd.Series) -> pd.DataFrame:
    """Each group's most severe row. A missing severity, where no setting would do, comes first."""
    order = np.argsort(-severity.astype(float).fillna(np.inf), kind="stable")
    groups = table.iloc[order].groupby(keys, sort=False)
    return groups.head(1).assign(slots=groups.slot.agg(list).to_numpy())


def _violations(table: pd.DataFrame, most: int) -> Iterator[str]:
    """A line for each of the `most` worst places of each limit."""
    worst = worst_violations(table)
    for limit in table["limit"].unique():
        places = worst[worst["limit"] == limit]
        for _, row in places.head(most).iterrows():
            line = f"{limit} at {place(row)} in {slot_list(row.slots)}"
            if not np.isnan(row.value):
                line += f": reaches {row.value:.5g} {row.unit} against {row.setting:.5g}"
            yield line
        if len(places) > most:
            yield f"{limit} at {len(places) - most:,} more: see the table of violations"


def _overloads(table: pd.DataFrame) -> Iterator[str]:
    """A line for each of the most overloaded lines and transformers."""
    worst = worst_overloads(table)
    for _, row in worst.head(MOST_PLACES).iterrows():
        yield (
            f"{row.element} in {slot_list(row.slots)}: reaches {row.value:,.1f} {row.unit} "
            f"against its normal rating of {row.rating:,.1f}"
        )
    if len(worst) > MOST_PLACES:
        yield f"{len(worst) - MOST_PLACES:,} more: see the table of overloads"


def place(row: pd.Series) -> str:
    """Where the limit of a row applies, such as ``652.a``."""
    return ".".join(map(str, filter(None, (row.element, row.phase))))


def as_arguments(overrides: Mapping[str, Any]) -> str:
    """Ready to paste into a shell. The values are YAML, of which JSON is a part."""
    return " ".join(
        "--set " + shlex.quote(f"{key}={json.dumps(value)}") for key, value in overrides.items()
    )


def _as_python(overrides: Mapping[str, Any]) -> str:
    """Ready to paste into a notebook."""
    return f"scenario.replace({dict(overrides)!r})"


def count(number: int, noun: str, plural: str = "s") -> str:
    """A number with its noun, such as ``1 slot`` or ``24 slots``."""
    return f"{number:,} {noun}{'' if number == 1 else plural}"
