"""The feeder with no device at all, and the settings of the limits that it meets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edsdp.engine.problem.model import Model
from edsdp.engine.problem.parts.limits import limits_of
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.errors import PowerFlowError
from edsdp.scenario import Scenario
from edsdp.scenario.operation import Operation

_ROOM = 1e-5
"""The share by which `no_worse` eases a limit beyond what the idle feeder reaches, for room."""


@dataclass(frozen=True, eq=False)
class IdleFeeder:
    """The feeder of a scenario under its limits, with no device. It is solved at most once."""

    scenario: Scenario
    operation: Operation

    @cached_property
    def solution(self) -> tuple[StatedProblem, Point] | None:
        """Its problem, which has no variables, and its power flow. None if it has no power flow."""
        model = Model(self.scenario, self.operation)
        for limit in limits_of(self.scenario.limits):
            limit.add_to(model)
        problem = model.finish()
        try:
            return problem, problem.at(np.empty(0))
        except PowerFlowError:
            return None

    @cached_property
    def no_worse_settings(self) -> dict[str, np.ndarray]:
        """Under `no_worse`, for each key that it breaks, the `Limit.exceptions` that it meets."""
        settings: dict[str, np.ndarray] = {}
        if not self.scenario.limits.no_worse or self.solution is None:
            return settings
        problem, point = self.solution
        for limit, excess in problem.by_limit(point.value(problem.limits)):
            is_broken = excess > 0
            if not is_broken.any():
                continue
            direction = np.sign(limit.loosest - limit.setting.max()) or -1
            reached = limit.needed(point)
            with_room = reached + direction * _ROOM * abs(reached)
            # Where no setting will do, the limit is lifted.
            met = np.where(np.isnan(reached), direction * np.inf, with_room)
            # Several limits may share a key, and its setting must suit them all.
            looser = np.fmax if direction > 0 else np.fmin
            so_far = settings.get(limit.key, np.nan)
            settings[limit.key] = looser(so_far, np.where(is_broken, met, np.nan))
        return settings
