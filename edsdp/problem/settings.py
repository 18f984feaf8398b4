"""Limits in users' units: the setting that a point would need, and what easing a setting is worth."""

from __future__ import annotations

import numpy as np

from edsdp.problem.problem import Limit, Point, Problem


def _eased(limit: Limit, share: np.ndarray | float) -> np.ndarray:
    """The setting moved towards its loosest, which it nears as `share` goes from 0 to 1."""
    if np.isfinite(limit.loosest):
        return limit.setting + share * (limit.loosest - limit.setting)
    return limit.setting + np.sign(limit.loosest) * abs(limit.setting).clip(min=1) * share / (1 - share)


def needed(problem: Problem, limit: Limit, point: Point) -> np.ndarray:
    """For each slot and place, the nearest setting, no tighter than the present one, that `point` meets.

    It is not a number where none will do, as for a power-factor limit on a phase that exports.
    """

    def met(share: np.ndarray) -> np.ndarray:
        return problem.evaluate(limit.excess(_eased(limit, share)), point) <= 0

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
    before, after = (problem.evaluate(limit.excess(setting), point) for setting in (limit.setting, eased))
    return (before - after) / limit.scale / abs(eased - limit.setting).clip(min=1e-300)
