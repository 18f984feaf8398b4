"""Why there is no dispatch: the limits in conflict, and the smallest easing that restores one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from edsdp.methods.exclusive import keep_exclusive
from edsdp.methods.local import FEASIBLE, PENALTY, Goal, Local, descend, solve_local
from edsdp.problem.problem import Limit, Point, Problem
from edsdp.problem.settings import needed
from edsdp.results.display import slot_list
from edsdp.results.result import Easing
from edsdp.results.tables import BINDING, violation_table
from edsdp.watch import Watch

Settings = dict[str, np.ndarray | None]
"""New settings by key, one for each slot, or None for a limit that has to go."""

_DIGITS = 4
_MOST_KEYS = 8


def conflicts(problem: Problem, local: Local) -> pd.DataFrame:
    """The limits that the least-violating point breaks, or that keep it from breaking them less."""
    chosen = (local.point.value(problem.limits) > 10 * FEASIBLE) | (local.multipliers.limits > 100 * BINDING)
    return violation_table(problem, local.point, chosen)


def describe(violations: pd.DataFrame) -> list[str]:
    """One sentence for each limit of a table of violations."""
    sentences = []
    for key, rows in reversed(list(violations.groupby("limit"))):  # voltage first
        excess = (rows.value - rows.setting).abs().fillna(np.inf)
        worst = rows.loc[excess.idxmax()]
        ordered = rows.loc[excess.sort_values(ascending=False, kind="stable").index]
        places = list(dict.fromkeys(_place(row.element, row.phase) for row in ordered.itertuples()))
        where = ", ".join(places[:6]) + (f" and {len(places) - 6} more" if len(places) > 6 else "")
        heading = f"The {_title(str(key))} of {worst.setting:g} {worst.unit} ({key})"
        span = f"{f'at {where}, ' if where else ''}in {slot_list(rows.slot)}"
        at = f"{_place(worst.element, worst.phase)} in slot {worst.slot}".strip()
        if excess.max() < 1e-7:
            sentences.append(f"{heading} binds {span}, and so is part of the conflict.")
        else:
            reading = (
                "no setting would do"
                if np.isnan(worst.value)
                else f"{worst.value:.{_DIGITS + 1}g} {worst.unit}"
            )
            sentences.append(f"{heading} is broken {span}. The worst is {at}: {reading}.")
    return sentences


def easings(problem: Problem, local: Local, keys: Iterable[str], watch: Watch) -> list[Easing]:
    """For each key that will do alone, its smallest easing. If none will, one easing of several at once.

    Each comes with a dispatch that was found under it. Smallest means that the local solve finds none smaller.
    """
    keys, found = list(keys), []
    for group in [[key] for key in keys[:_MOST_KEYS]] + [problem.keys]:
        if watch.expired or (found and len(group) > 1) or (group is problem.keys and len(group) == 1):
            break
        watch.heading = f"easing {', '.join(group)}"
        eased = _smallest(problem, local.point, group, watch)
        if eased:
            found.append(_as_easing(problem, eased))
    watch.heading = ""
    return found


def _smallest(problem: Problem, start: Point, keys: list[str], watch: Watch) -> Settings | None:
    goal = Goal.by_slot(problem, 0, PENALTY)
    soft = np.isin(problem.limit_of, [problem.keys.index(key) for key in keys])
    groups = np.where(soft, len(goal.penalty) + problem.limit_of, goal.groups)
    point = descend(
        problem, start, Goal(0, groups, np.append(goal.penalty, np.ones(len(problem.keys)))), watch
    ).point
    values = point.value(problem.limits)
    if values[~soft].max(initial=0) > 10 * FEASIBLE:
        return None
    broken = {problem.keys[k] for k in np.unique(problem.limit_of[values > 10 * FEASIBLE])}
    widest: Settings = {key: _loosest(problem, key, point) for key in keys if key in broken}

    def partly(share: float) -> Settings:
        return {
            key: None if wide is None else _rounded(_first(problem, key), wide, share)
            for key, wide in widest.items()
        }

    def works(settings: Settings) -> bool:
        eased = _with_settings(problem, settings)
        found = descend(eased, point, Goal.by_slot(eased, 0, 1), watch)
        if found.feasible and len(problem.exclusive):
            return keep_exclusive(eased, solve_local(eased, found.point, watch), watch) is not None
        return found.feasible

    # The least violation gives the least setting exactly only where a limit's rows move alike with it.
    low, high = 0.0, 1.0
    if not works(partly(high)):
        return None
    for share in [0.98, *[None] * 7]:
        middle = share or (low + high) / 2
        if watch.expired or high - low < 0.021:
            break
        low, high = (low, middle) if works(partly(middle)) else (middle, high)
    return partly(high)


def _first(problem: Problem, key: str) -> Limit:
    return next(limit for limit in problem.named_limits if limit.key == key)


def _loosest(problem: Problem, key: str, point: Point) -> np.ndarray | None:
    """The setting of each slot that `point` needs: one for all slots if the scenario has one for all."""
    first = _first(problem, key)
    settings = np.hstack(
        [needed(problem, limit, point) for limit in problem.named_limits if limit.key == key]
    )
    if np.isnan(settings).any():
        return None
    pick = np.max if first.loosest > first.setting.max() else np.min
    return (
        pick(settings, axis=1, keepdims=True)
        if np.ptp(first.setting)
        else np.full_like(first.setting, pick(settings))
    )


def _rounded(limit: Limit, wide: np.ndarray, share: float) -> np.ndarray:
    """Part of the way to `wide`, rounded outwards so that the dispatch has a little room."""
    value, outwards = limit.setting + share * (wide - limit.setting), np.sign(wide - limit.setting)
    places = _DIGITS - 1 - int(np.floor(np.log10(max(abs(value).max(), 1e-6)) - 0.1))
    rounded = np.round(outwards * np.ceil(outwards * value * 10.0**places + 0.01) / 10.0**places, places)
    return np.where(outwards == 0, limit.setting, rounded.clip(min=min(limit.loosest, limit.setting.min())))


def _with_settings(problem: Problem, settings: Mapping[str, np.ndarray | None]) -> Problem:
    limits = []
    for limit in problem.named_limits:
        setting = settings.get(limit.key, limit.setting)
        gone = replace(limit, excess=lambda value, kept=limit: kept.excess(value) * 0 - 1)  # type: ignore[misc]
        limits.append(gone if setting is None else replace(limit, setting=setting))
    return replace(problem, named_limits=limits)


def _as_easing(problem: Problem, settings: Settings) -> Easing:
    overrides: dict[str, Any] = {}
    phrases = []
    for key, setting in settings.items():
        limit = _first(problem, key)
        if setting is None:
            overrides[key] = None
            phrases.append(f"remove {key}")
        elif np.ptp(setting):
            overrides[key] = setting.ravel().tolist()
            most = abs(setting - limit.setting).max()
            phrases.append(
                f"ease {key} by up to {most:.{_DIGITS}g} {limit.unit} in {slot_list(np.flatnonzero(setting != limit.setting) + 1)}"
            )
        else:
            overrides[key] = float(setting[0, 0])
            phrases.append(f"ease {key} from {limit.setting[0, 0]:g} to {setting[0, 0]:g} {limit.unit}")
    text = " and ".join(phrases)
    return Easing(f"{text[0].upper()}{text[1:]}.", overrides)


def _title(key: str) -> str:
    if key.startswith("limits.voltage_pu"):
        return f"{'lower' if key.endswith('.0') else 'upper'} voltage limit"
    return "limit"


def _place(element: object, phase: object) -> str:
    return f"{element} phase {phase}" if phase else str(element)
