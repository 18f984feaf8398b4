"""Limits in users' units: the setting that a point would need, and what easing a setting is worth."""

from __future__ import annotations

import numpy as np

from edsdp.problem.problem import Limit, Point, Problem

HAIR = 1e-5
"""The share by which `no_worse` eases a limit beyond what the idle feeder reaches, to leave some room."""


def _eased(limit: Limit, share: np.ndarray | float) -> np.ndarray:
    """The setting moved towards its loosest, which it nears as `share` goes from 0 to 1."""
    setting = limit.in_force
    if np.isfinite(limit.loosest):
        return setting + share * (limit.loosest - setting)
    return setting + np.sign(limit.loosest) * abs(setting).clip(min=1) * share / (1 - share)


def needed(problem: Problem, limit: Limit, point: Point) -> np.ndarray:
    """For each slot and place, the nearest setting, no tighter than the present one, that `point` meets.

    It is not a number where none will do, as for a power-factor limit on a phase that exports.
    """
    if limit.squared is not None:
        reached = np.sqrt(problem.evaluate(limit.squared, point).clip(min=0))
        return (np.maximum if limit.loosest else np.minimum)(limit.in_force, reached)

    def met(share: np.ndarray) -> np.ndarray:
        return problem.evaluate(limit.rows(_eased(limit, share)), point) <= 0

    low = np.zeros((len(limit.setting), len(limit.places)))
    high = np.where(met(low), 0, 1 - 1e-9)
    possible = met(high)
    for _ in range(36 if high.any() else 0):
        middle = (low + high) / 2
        low, high = np.where(met(middle), [low, middle], [middle, high])
    return np.where(possible, _eased(limit, high), np.nan)


def relief(problem: Problem, limit: Limit, point: Point) -> np.ndarray:
    """How much each row of the limit falls for each unit by which its setting is eased."""
    eased = _eased(limit, 1e-7)
    before, after = (problem.evaluate(limit.rows(setting), point) for setting in (limit.in_force, eased))
    return (before - after) / limit.scale / abs(eased - limit.in_force).clip(min=1e-300)


def no_worse(problem: Problem, point: Point) -> dict[str, np.ndarray]:
    """For each key that `point` breaks, the `Limit.eased` under which it breaks none."""
    eased: dict[str, np.ndarray] = {}
    for limit, values in problem.by_limit(point.value(problem.limits)):
        if (values > 0).any():
            sign, reached = np.sign(limit.loosest - limit.setting.max()) or -1, needed(problem, limit, point)
            loose = np.where(np.isnan(reached), sign * np.inf, reached + sign * HAIR * abs(reached))
            looser = np.fmax if sign > 0 else np.fmin
            eased[limit.key] = looser(eased.get(limit.key, np.nan), np.where(values > 0, loose, np.nan))
    return eased
