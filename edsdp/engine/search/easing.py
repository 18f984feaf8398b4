"""Why there is no dispatch: the limits in conflict, and the smallest easing that restores one.

Everything starts from a local minimum of the violation. The rows that it breaks, and those that
bind there, are the conflict. An easing comes from minimising the violation of some keys while all
others hold.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.local.merit import FEASIBLE, PENALTY, LocalSolution, Merit
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.parts.resting import RESTING
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.search.candidate import Conflict, Outcome
from edsdp.engine.search.complementarity import keep_complementary
from edsdp.engine.search.tactics import local_solver
from edsdp.findings import Easing
from edsdp.runtime import Timer
from edsdp.scenario.part import plain
from edsdp.wording import slot_list

Settings = dict[str, np.ndarray | None]
"""New settings by key, each with a row for each slot, or None for a limit that has to go."""

_BROKEN = 10 * FEASIBLE
"""The value above which a limit row is broken, as for `LocalSolution.feasible`."""
_PRESSING = 1e-4
"""The multiplier above which a row that is met is part of a conflict. That is a hundred times what
counts as binding in a dispatch, since a least violation has only rough multipliers."""
_DIGITS = 4
"""The significant digits of an eased setting."""
_MOST_KEYS = 8
"""So many keys are tried alone, since each takes several local solves."""
_PRECISION = 0.005
"""The bisection ends at this share of the way to the settings that were first found to do."""


def explained(outcome: Outcome, timer: Timer) -> Outcome:
    """An outcome with no dispatch, given its conflict and the easings that restore one.

    Any taps are held at whole steps, so an easing is for those positions.
    """
    closest = outcome.best.nearest
    if closest is None or closest.feasible:
        return outcome
    problem = outcome.best.problem.held(closest.point.variables)
    easings = _easings(problem, closest, timer)
    if easings:
        # Show the conflict with every limit met that need not give way under the first easing.
        merit = Merit.by_slot(problem, 0, PENALTY)
        merit.penalty[merit.groups[_rows_of(problem, easings[0].overrides)]] = 1
        closest = local_solver(problem, timer).descend(closest.point, merit)
    conflict = Conflict(problem, closest, _in_conflict(problem, closest))
    return replace(outcome, conflict=conflict, easings=(*easings, *outcome.easings))


def freeing_controls(builder: ProblemBuilder, freed: ProblemBuilder) -> Easing:
    """The easing that makes decisions of what the script's controls would move."""
    changes = {}
    for key in ("controls", "switched_capacitors", "capacitor_switching"):
        value = getattr(freed.scenario, key)
        if value != getattr(builder.scenario, key):
            changes[key] = plain(value)
    return Easing("Choose their states along with the dispatch.", changes)


def first_limit(problem: StatedProblem, key: str) -> Limit:
    """The first limit with this key. Any others share its setting, title and unit."""
    return next(limit for limit in problem.named_limits if limit.key == key)


def with_unit(value: float, limit: Limit) -> str:
    """A value with the limit's unit. A power factor has none."""
    number = f"{value:.{_DIGITS + 1}g}"
    return number if limit.unit == "PF" else f"{number} {limit.unit}"


def _in_conflict(problem: StatedProblem, closest: LocalSolution) -> np.ndarray:
    """The rows that the least-violating point breaks, or that keep it from breaking them less."""
    is_broken = closest.point.value(problem.limits) > _BROKEN
    return is_broken | (closest.multipliers.limits > _PRESSING)


def _rows_of(problem: StatedProblem, keys: Iterable[str]) -> np.ndarray:
    """Whether each limit row belongs to one of `keys`."""
    return np.isin(problem.limit_of, [problem.keys.index(key) for key in keys])


def _easings(problem: StatedProblem, closest: LocalSolution, timer: Timer) -> list[Easing]:
    """For each key that will do alone, its smallest easing. If none will, one of several at once.

    A dispatch was found under each. Smallest means that the local solve finds none smaller.
    """
    involved = problem.limit_of[_in_conflict(problem, closest)]
    settable = [key for key in problem.keys if key != RESTING]
    in_conflict = [key for key in settable if problem.keys.index(key) in involved]
    easings = []

    def try_easing(keys: list[str]) -> None:
        """Keep the smallest easing of these keys together, if there is time and one is found."""
        if timer.expired:
            return
        timer.heading = f"easing {', '.join(keys)}"
        if settings := _smallest_easing(problem, closest.point, keys, timer):
            easings.append(_as_easing(problem, settings))

    for key in in_conflict[:_MOST_KEYS]:
        try_easing([key])
    if not easings and len(settable) > 1:
        try_easing(settable)
    timer.heading = ""
    return easings


def _smallest_easing(
    problem: StatedProblem, start: Point, keys: list[str], timer: Timer
) -> Settings | None:
    """The least change of the settings of `keys`, along one line, that gives a dispatch, if any.

    Their least violation gives settings that will do. A row's violation need not be in proportion
    to the change of setting that mends it, as for a power factor, so a bisection on the way to
    those settings follows. Mostly they are the least already, which a first try just short of them
    shows. If time runs out, the last settings that did stand.
    """
    point = _least_violation(problem, start, keys, timer)
    if point is None:
        return None
    is_broken = point.value(problem.limits) > _BROKEN
    broken = {problem.keys[k] for k in np.unique(problem.limit_of[is_broken])}
    needed = {key: _needed_setting(problem, key, point) for key in keys if key in broken}

    def eased_by(share: float) -> Settings:
        """The settings at this share of the way to those that are needed."""
        return {key: _part_way(first_limit(problem, key), to, share) for key, to in needed.items()}

    too_little = 0.0
    enough = 1.0
    if not _has_dispatch(problem, eased_by(enough), point, timer):
        return None
    has_numbers = any(setting is not None for setting in needed.values())
    while has_numbers and enough - too_little > _PRECISION and not timer.expired:
        share = 1 - 0.8 * _PRECISION if enough == 1 else (too_little + enough) / 2
        if _has_dispatch(problem, eased_by(share), point, timer):
            enough = share
        else:
            too_little = share
    return eased_by(enough)


def _least_violation(
    problem: StatedProblem, start: Point, keys: list[str], timer: Timer
) -> Point | None:
    """The point that breaks `keys` least, each by its worst row. None if it breaks others too.

    The other limits keep their groups by slot, and the full penalty. Each of `keys` gets one
    further group for the whole horizon, with a weight of 1.
    """
    hard = Merit.by_slot(problem, 0, PENALTY)
    is_soft = _rows_of(problem, keys)
    groups = np.where(is_soft, len(hard.penalty) + problem.limit_of, hard.groups)
    merit = Merit(0, groups, np.append(hard.penalty, np.ones(len(problem.keys))))
    point = local_solver(problem, timer).descend(start, merit).point
    breaks_others = point.value(problem.limits)[~is_soft].max(initial=0) > _BROKEN
    return None if breaks_others else point


def _needed_setting(problem: StatedProblem, key: str, point: Point) -> np.ndarray | None:
    """The setting of each slot that `point` meets: one for all, if the scenario has one for all.

    It is None if no number will do. A place that `no_worse` has eased far enough asks for no
    change.
    """
    first = first_limit(problem, key)
    reached = [limit.needed(point) for limit in problem.named_limits if limit.key == key]
    by_place = [np.where(part == first.in_force, first.setting, part) for part in reached]
    settings = np.hstack(by_place)
    if np.isnan(settings).any() or not first.is_adjustable:
        return None
    loosest = np.max if first.loosest > first.setting.max() else np.min
    if np.ptp(first.setting):
        return loosest(settings, axis=1, keepdims=True)
    return np.full_like(first.setting, loosest(settings))


def _part_way(limit: Limit, to: np.ndarray | None, share: float) -> np.ndarray | None:
    """The setting a `share` of the way `to` another, rounded outwards to leave some room."""
    if to is None:
        return None
    value = limit.setting + share * (to - limit.setting)
    outwards = np.sign(to - limit.setting)
    # A value that is just above a power of ten, as a voltage limit is, keeps one more digit.
    magnitude = int(np.floor(np.log10(max(abs(value).max(), 1e-6)) - 0.1))
    decimals = _DIGITS - 1 - magnitude
    # In units of the last digit. A value that is round already moves by a whole one.
    last_digits = outwards * np.ceil(outwards * value * 10.0**decimals + 0.01)
    rounded = np.round(last_digits / 10.0**decimals, decimals)
    floor = min(limit.loosest, limit.setting.min())
    return np.where(outwards == 0, limit.setting, rounded.clip(min=floor))


def _has_dispatch(problem: StatedProblem, settings: Settings, start: Point, timer: Timer) -> bool:
    """Whether a local solve from `start` finds a dispatch under these settings."""
    limits = []
    for limit in problem.named_limits:
        setting = settings.get(limit.key, limit.setting)
        if setting is None:
            nowhere = np.full((len(limit.setting), len(limit.places)), np.inf)
            limits.append(replace(limit, exceptions=nowhere))
        else:
            limits.append(replace(limit, setting=setting))
    eased = problem.with_limits(limits)
    solver = local_solver(eased, timer)
    closest = solver.descend(start, Merit.by_slot(eased, 0, 1))
    if closest.feasible and len(problem.complementary):
        return keep_complementary(eased, solver.solve(closest.point), timer) is not None
    return closest.feasible


def _as_easing(problem: StatedProblem, settings: Settings) -> Easing:
    """The settings as overrides of the scenario, and as a sentence."""
    overrides: dict[str, Any] = {}
    phrases = []
    for key, setting in settings.items():
        limit = first_limit(problem, key)
        if setting is None:
            overrides[key] = None
            phrases.append(f"remove {key}")
        elif np.ptp(setting):
            overrides[key] = setting.ravel().tolist()
            most = with_unit(abs(setting - limit.setting).max(), limit)
            slots = np.flatnonzero(setting != limit.setting) + 1
            phrases.append(f"ease {key} by up to {most} in {slot_list(slots)}")
        else:
            overrides[key] = float(setting[0, 0])
            eased = with_unit(setting[0, 0], limit)
            phrases.append(f"ease {key} from {limit.setting[0, 0]:g} to {eased}")
    text = " and ".join(phrases)
    return Easing(f"{text[0].upper()}{text[1:]}.", overrides)
