"""Why there is no dispatch: the limits in conflict, and the smallest easing that restores one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from edsdp.methods.exclusive import keep_exclusive
from edsdp.methods.local import FEASIBLE, PENALTY, Goal, Local, descend, solve_local
from edsdp.problem.controls import RESTING
from edsdp.problem.problem import Limit, Point, Problem
from edsdp.problem.settings import needed
from edsdp.results.result import Easing
from edsdp.results.tables import BINDING, violation_table
from edsdp.scenario.clock import slot_list
from edsdp.scenario.problems import listing
from edsdp.watch import Watch

Settings = dict[str, np.ndarray | None]
"""New settings by key, one for each slot, or None for a limit that has to go."""

_DIGITS = 4
_MOST_KEYS = 8


def explain(problem: Problem, local: Local, watch: Watch) -> tuple[pd.DataFrame, list[str], list[Easing]]:
    """The table of limits in conflict, a sentence on each of them, and the easings."""
    easings = _easings(problem, local, watch)
    if easings:  # show the conflict with every limit met that need not give way
        goal = Goal.by_slot(problem, 0, PENALTY)
        goal.penalty[goal.groups[_rows_of(problem, easings[0].overrides)]] = 1
        local = descend(problem, local.point, goal, watch)
    violations = violation_table(problem, local.point, _in_conflict(problem, local))
    groups = sorted(
        violations.groupby("limit"), key=lambda pair: (_binds(pair[1]), problem.keys.index(str(pair[0])))
    )
    return violations, [_sentence(_first(problem, str(key)), rows) for key, rows in groups], easings


def _in_conflict(problem: Problem, local: Local) -> np.ndarray:
    """The rows that the least-violating point breaks, or that keep it from breaking them less."""
    return (local.point.value(problem.limits) > 10 * FEASIBLE) | (local.multipliers.limits > 100 * BINDING)


def _rows_of(problem: Problem, keys: Iterable[str]) -> np.ndarray:
    return np.isin(problem.limit_of, [problem.keys.index(key) for key in keys])


def _binds(rows: pd.DataFrame) -> bool:
    return bool(((rows.value - rows.setting).abs() <= 1e-6 * rows.setting.abs()).all())


def _sentence(limit: Limit, rows: pd.DataFrame) -> str:
    excess = (rows.value - rows.setting).abs().fillna(np.inf).to_numpy()
    ordered = rows.iloc[np.argsort(-excess, kind="stable")]
    places = [
        f"{element} phase {phase}" if phase else element
        for element, phase in zip(ordered.element, ordered.phase, strict=True)
    ]
    worst, where = ordered.iloc[0], listing(list(dict.fromkeys(places)), most=6)
    heading = f"The {limit.title} of {_amount(worst.setting, limit)} ({limit.key})"
    span = f"{f'at {where}, ' if where else ''}in {slot_list(rows.slot)}"
    if _binds(rows):
        return f"{heading} binds {span}, and so is part of the conflict."
    reading = "no setting would do" if np.isnan(worst.value) else _amount(worst.value, limit)
    return (
        f"{heading} is broken {span}. The worst is {f'{places[0]} in slot {worst.slot}'.strip()}: {reading}."
    )


def _amount(value: float, limit: Limit) -> str:
    return f"{value:.{_DIGITS + 1}g}" + ("" if limit.unit == "PF" else f" {limit.unit}")


def _easings(problem: Problem, local: Local, watch: Watch) -> list[Easing]:
    """For each key that will do alone, its smallest easing. If none will, one easing of several at once.

    A dispatch was found under each. Smallest means that the local solve finds none smaller.
    """
    involved = problem.limit_of[_in_conflict(problem, local)]
    settable = [key for key in problem.keys if key != RESTING]
    alone = [[key] for key in settable if problem.keys.index(key) in involved][:_MOST_KEYS]
    found: list[Easing] = []
    for keys in alone + [settable] * (len(settable) > 1):
        if watch.expired or (found and len(keys) > 1):
            break
        watch.heading = f"easing {', '.join(keys)}"
        if eased := _smallest(problem, local.point, keys, watch):
            found.append(_as_easing(problem, eased))
    watch.heading = ""
    return found


def _smallest(problem: Problem, start: Point, keys: list[str], watch: Watch) -> Settings | None:
    goal = Goal.by_slot(problem, 0, PENALTY)
    soft = _rows_of(problem, keys)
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
    while high - low > 0.005 and not watch.expired:
        middle = 0.996 if high == 1 else (low + high) / 2
        low, high = (low, middle) if works(partly(middle)) else (middle, high)
    return partly(high)


def _first(problem: Problem, key: str) -> Limit:
    return next(limit for limit in problem.named_limits if limit.key == key)


def _loosest(problem: Problem, key: str, point: Point) -> np.ndarray | None:
    """The setting of each slot that `point` needs: one for all slots if the scenario has one for all."""
    first = _first(problem, key)
    reached = [needed(problem, limit, point) for limit in problem.named_limits if limit.key == key]
    settings = np.hstack([np.where(part == first.in_force, first.setting, part) for part in reached])
    if np.isnan(settings).any() or not first.is_adjustable:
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
    return problem.with_limits(limits)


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
            most, slots = abs(setting - limit.setting).max(), np.flatnonzero(setting != limit.setting) + 1
            phrases.append(f"ease {key} by up to {_amount(most, limit)} in {slot_list(slots)}")
        else:
            overrides[key] = float(setting[0, 0])
            phrases.append(f"ease {key} from {limit.setting[0, 0]:g} to {_amount(setting[0, 0], limit)}")
    text = " and ".join(phrases)
    return Easing(f"{text[0].upper()}{text[1:]}.", overrides)
