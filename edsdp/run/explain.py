"""Why there is no dispatch: the limits in conflict, and the smallest easing that restores one.

Everything starts from a local minimum of the violation. The rows that it breaks, and those that bind there,
are the conflict. An easing comes from minimising the violation of some keys while all others hold.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from edsdp.engine.local.merit import FEASIBLE, PENALTY, LocalSolution, Merit
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.parts.limits import RESTING
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.search.complementarity import keep_complementary
from edsdp.engine.search.thresholds import local_solver
from edsdp.results.data import Easing
from edsdp.results.tables import BINDING, violation_table
from edsdp.runtime import Timer
from edsdp.wording import listing, slot_list

Settings = dict[str, np.ndarray | None]
"""New settings by key, each with a row for each slot, or None for a limit that has to go."""

_BROKEN = 10 * FEASIBLE
"""The value above which a limit row is broken, as for `LocalSolution.feasible`."""
_PRESSING = 100 * BINDING
"""The multiplier above which a row that is met is part of a conflict. A least violation has rough ones."""
_AT_SETTING = 1e-6
"""The share of its setting within which a limit binds, and is not broken."""
_DIGITS = 4
"""The significant digits of an eased setting."""
_MOST_KEYS = 8
"""So many keys are tried alone, since each takes several local solves."""
_PRECISION = 0.005
"""The bisection for an easing ends at this share of the way to the settings that were first found to do."""


def explain(
    problem: StatedProblem, local: LocalSolution, timer: Timer
) -> tuple[pd.DataFrame, list[str], list[Easing]]:
    """The table of limits in conflict, a sentence on each of them, and the easings.

    Any taps of `problem` are held at whole steps, so an easing is for those positions.
    """
    easings = _easings(problem, local, timer)
    if easings:  # show the conflict with every limit met that need not give way
        merit = Merit.by_slot(problem, 0, PENALTY)
        merit.penalty[merit.groups[_rows_of(problem, easings[0].overrides)]] = 1
        local = local_solver(problem, timer).descend(local.point, merit)
    violations = violation_table(problem, local.point, _in_conflict(problem, local))
    by_key = {key: rows for key in problem.keys if len(rows := violations[violations.limit == key])}
    broken_first = sorted(by_key, key=lambda key: _only_binds(by_key[key]))
    return (
        violations,
        [_sentence(_limit_of(problem, key), by_key[key]) for key in broken_first],
        easings,
    )


def _in_conflict(problem: StatedProblem, local: LocalSolution) -> np.ndarray:
    """The rows that the least-violating point breaks, or that keep it from breaking them less."""
    return (local.point.value(problem.limits) > _BROKEN) | (local.multipliers.limits > _PRESSING)


def _rows_of(problem: StatedProblem, keys: Iterable[str]) -> np.ndarray:
    """Whether each limit row belongs to one of `keys`."""
    return np.isin(problem.limit_of, [problem.keys.index(key) for key in keys])


def _limit_of(problem: StatedProblem, key: str) -> Limit:
    """The first limit with this key. Any others share its setting, title and unit."""
    return next(limit for limit in problem.named_limits if limit.key == key)


def _only_binds(rows: pd.DataFrame) -> bool:
    """Whether all these rows of a table of violations are at their setting, and none is beyond it."""
    return bool(((rows.value - rows.setting).abs() <= _AT_SETTING * rows.setting.abs()).all())


def _sentence(limit: Limit, rows: pd.DataFrame) -> str:
    """Say where and when a limit binds or is broken, worst place first, from its `rows` of that table."""
    excess = (rows.value - rows.setting).abs().fillna(np.inf).to_numpy()
    ordered = rows.iloc[np.argsort(-excess, kind="stable")]
    pairs = zip(ordered.element, ordered.phase, strict=True)
    places = [f"{element} phase {phase}" if phase else element for element, phase in pairs]
    worst, where = ordered.iloc[0], listing(list(dict.fromkeys(places)), most=6)
    heading = f"The {limit.title} of {_amount(worst.setting, limit)} ({limit.key})"
    span = f"{f'at {where}, ' if where else ''}in {slot_list(rows.slot)}"
    if _only_binds(rows):
        return f"{heading} binds {span}, and so is part of the conflict."
    reading = "no setting would do" if np.isnan(worst.value) else _amount(worst.value, limit)
    worst_place = f"{places[0]} in slot {worst.slot}".strip()
    return f"{heading} is broken {span}. The worst is {worst_place}: {reading}."


def _amount(value: float, limit: Limit) -> str:
    """A value with the limit's unit. A power factor has none."""
    return f"{value:.{_DIGITS + 1}g}" + ("" if limit.unit == "PF" else f" {limit.unit}")


def _easings(problem: StatedProblem, local: LocalSolution, timer: Timer) -> list[Easing]:
    """For each key that will do alone, its smallest easing. If none will, one easing of several at once.

    A dispatch was found under each. Smallest means that the local solve finds none smaller.
    """
    involved = problem.limit_of[_in_conflict(problem, local)]
    settable = [key for key in problem.keys if key != RESTING]
    alone = [[key] for key in settable if problem.keys.index(key) in involved][:_MOST_KEYS]
    found: list[Easing] = []
    for keys in [*alone, settable] if len(settable) > 1 else alone:
        if timer.expired or (found and len(keys) > 1):
            break
        timer.heading = f"easing {', '.join(keys)}"
        if eased := _smallest_easing(problem, local.point, keys, timer):
            found.append(_as_easing(problem, eased))
    timer.heading = ""
    return found


def _smallest_easing(
    problem: StatedProblem, start: Point, keys: list[str], timer: Timer
) -> Settings | None:
    """The least change of the settings of `keys`, along one line, under which a dispatch is found, if any is.

    Their least violation gives settings that will do. A row's violation need not be in proportion to the
    change of setting that mends it, as for a power factor, so a bisection on the way to those settings
    follows. Mostly they are the least already, which a first try just short of them shows. If time runs out,
    the last settings that did stand.
    """
    if (point := _least_violation(problem, start, keys, timer)) is None:
        return None
    broken = {
        problem.keys[k] for k in np.unique(problem.limit_of[point.value(problem.limits) > _BROKEN])
    }
    needed = {key: _needed_setting(problem, key, point) for key in keys if key in broken}

    def eased_by(share: float) -> Settings:
        """The settings at this share of the way to those that are needed."""
        return {key: _part_way(_limit_of(problem, key), to, share) for key, to in needed.items()}

    low, high = 0.0, 1.0
    if not _has_dispatch(problem, eased_by(high), point, timer):
        return None
    while (
        high - low > _PRECISION
        and not timer.expired
        and any(to is not None for to in needed.values())
    ):
        middle = 1 - 0.8 * _PRECISION if high == 1 else (low + high) / 2
        is_enough = _has_dispatch(problem, eased_by(middle), point, timer)
        low, high = (low, middle) if is_enough else (middle, high)
    return eased_by(high)


def _least_violation(
    problem: StatedProblem, start: Point, keys: list[str], timer: Timer
) -> Point | None:
    """The point that breaks `keys` least, each by its worst row of any slot. None if it breaks others too."""
    others, is_soft = Merit.by_slot(problem, 0, PENALTY), _rows_of(problem, keys)
    groups = np.where(is_soft, len(others.penalty) + problem.limit_of, others.groups)
    merit = Merit(0, groups, np.append(others.penalty, np.ones(len(problem.keys))))
    point = local_solver(problem, timer).descend(start, merit).point
    return None if point.value(problem.limits)[~is_soft].max(initial=0) > _BROKEN else point


def _needed_setting(problem: StatedProblem, key: str, point: Point) -> np.ndarray | None:
    """The setting of each slot that `point` meets: one for all slots if the scenario has one for all.

    It is None if no number will do. A place that `no_worse` has eased far enough asks for no change.
    """
    first = _limit_of(problem, key)
    reached = [limit.needed(point) for limit in problem.named_limits if limit.key == key]
    settings = np.hstack(
        [np.where(part == first.in_force, first.setting, part) for part in reached]
    )
    if np.isnan(settings).any() or not first.is_adjustable:
        return None
    loosest = np.max if first.loosest > first.setting.max() else np.min
    if np.ptp(first.setting):
        return loosest(settings, axis=1, keepdims=True)
    return np.full_like(first.setting, loosest(settings))


def _part_way(limit: Limit, to: np.ndarray | None, share: float) -> np.ndarray | None:
    """The setting a `share` of the way `to` another, rounded outwards so that the dispatch has some room."""
    if to is None:
        return None
    value, outwards = limit.setting + share * (to - limit.setting), np.sign(to - limit.setting)
    # A value that is just above a power of ten, as a voltage limit is, keeps one more digit.
    places = _DIGITS - 1 - int(np.floor(np.log10(max(abs(value).max(), 1e-6)) - 0.1))
    rounded = np.round(
        outwards * np.ceil(outwards * value * 10.0**places + 0.01) / 10.0**places, places
    )
    return np.where(
        outwards == 0, limit.setting, rounded.clip(min=min(limit.loosest, limit.setting.min()))
    )


def _has_dispatch(problem: StatedProblem, settings: Settings, start: Point, timer: Timer) -> bool:
    """Whether a local solve from `start` finds a dispatch under these settings."""
    limits = []
    for limit in problem.named_limits:
        setting = settings.get(limit.key, limit.setting)
        nowhere = np.full((len(limit.setting), len(limit.places)), np.inf)
        limits.append(
            replace(limit, eased=nowhere) if setting is None else replace(limit, setting=setting)
        )
    eased = problem.with_limits(limits)
    found = local_solver(eased, timer).descend(start, Merit.by_slot(eased, 0, 1))
    if found.feasible and len(problem.complementary):
        return (
            keep_complementary(eased, local_solver(eased, timer).solve(found.point), timer)
            is not None
        )
    return found.feasible


def _as_easing(problem: StatedProblem, settings: Settings) -> Easing:
    """The settings as overrides of the scenario, and as a sentence."""
    overrides: dict[str, Any] = {}
    phrases = []
    for key, setting in settings.items():
        limit = _limit_of(problem, key)
        if setting is None:
            overrides[key] = None
            phrases.append(f"remove {key}")
        elif np.ptp(setting):
            overrides[key] = setting.ravel().tolist()
            most, slots = (
                abs(setting - limit.setting).max(),
                np.flatnonzero(setting != limit.setting) + 1,
            )
            phrases.append(f"ease {key} by up to {_amount(most, limit)} in {slot_list(slots)}")
        else:
            overrides[key] = float(setting[0, 0])
            phrases.append(
                f"ease {key} from {limit.setting[0, 0]:g} to {_amount(setting[0, 0], limit)}"
            )
    text = " and ".join(phrases)
    return Easing(f"{text[0].upper()}{text[1:]}.", overrides)
