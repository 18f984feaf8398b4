"""A problem together with what its parts mean to a user: its limits, its bill and its devices."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from edsdp.engine.problem.algebra import Expression, side_by_side
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.names import Block, Layout
from edsdp.engine.problem.problem import Objective, Problem
from edsdp.engine.problem.rows import Point, Rows
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import Node, phase_name


@dataclass(frozen=True, eq=False)
class Injection:
    """The power of one device on each of its phases, in kW and kvar."""

    name: str
    kind: str
    nodes: Sequence[Node]
    ports: Sequence[int]
    p_kw: Expression
    q_kvar: Expression


@dataclass(frozen=True)
class Cause:
    """A plain reason why there is no dispatch, and changes of scenario keys that each remove it."""

    text: str
    cures: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True, eq=False)
class Bill:
    """The cost in the currency of the prices, with none of the objective's helper variables."""

    smooth: Objective
    surcharges: Rows
    """Each row adds its positive part to the cost of its slot."""
    peaks: Sequence[Rows]
    """Each has a row for each slot. The largest, if positive, adds to every slot's cost."""

    def __call__(self, point: Point) -> np.ndarray:
        """The cost of each slot."""
        costs = self.smooth(point) + sum(point.value(rows).max(initial=0) for rows in self.peaks)
        surcharges = point.value(self.surcharges).clip(min=0)
        return costs + self.surcharges.by_slot(surcharges, len(costs))


@dataclass(frozen=True, eq=False, kw_only=True)
class StatedProblem(Problem):
    """A `Problem` over a scenario's horizon, as a `Model` states it. Only this is reported."""

    named_limits: Sequence[Limit]
    """The rows of `limits` are those of each of these in turn, and then the helper rows."""
    bill: Bill
    base_cost: float
    """A slot's cost of the power base: at the grid's top price, or else the cheapest device's."""
    substation: Injection
    injections: Sequence[Injection]
    stores: Mapping[str, Expression]
    """The energy in each storage unit, in kWh."""
    taps: Mapping[tuple[str, int], Expression]
    """Each tap that is a decision, in per unit."""
    assumptions: Sequence[str]
    """Conditions under which a bound holds, as sentences."""
    causes: Sequence[Cause]
    variable_blocks: Sequence[Block]
    constraint_blocks: Sequence[Block]
    helper_blocks: Sequence[Block]
    """The names of the limit rows that follow those of `named_limits`."""

    @property
    def layout(self) -> Layout:
        """The names and sizes of the variables and rows."""
        return Layout(
            variables=self.variable_blocks,
            constraints=self.constraint_blocks,
            limits=[*(limit.block for limit in self.named_limits), *self.helper_blocks],
            unit=self.unit,
            is_coupling=self.devices.coupling,
            is_slot_inequality=self.devices.is_slot_inequality,
        )

    def slot_costs(self, point: Point) -> np.ndarray:
        """What the point costs in each slot, in the currency of the prices."""
        return self.bill(point)

    def controls(self, point: Point) -> list[Controls]:
        """Where taps and capacitors stand in each slot, those that are decisions included."""
        chosen = {
            key: point.evaluate(tap)[:, 0].round(12).tolist() for key, tap in self.taps.items()
        }
        controls = []
        for slot, given in enumerate(self.circuit.network.controls):
            taps = {**given.taps, **{key: series[slot] for key, series in chosen.items()}}
            controls.append(Controls(taps, given.capacitors))
        return controls

    def powers(self, point: Point) -> dict[tuple[str, str, str], np.ndarray]:
        """For each device, bus and phase, the kW + j kvar that it gives in each slot."""
        if not self.injections:
            return {}
        p_kw = point.evaluate(side_by_side([device.p_kw for device in self.injections]))
        q_kvar = point.evaluate(side_by_side([device.q_kvar for device in self.injections]))
        places = [
            (device.name, bus, phase_name(number))
            for device in self.injections
            for bus, number in device.nodes
        ]
        powers: dict[tuple[str, str, str], np.ndarray] = {}
        for place, power in zip(places, (p_kw + 1j * q_kvar).T, strict=True):
            powers[place] = powers.get(place, 0j) + power
        return powers

    def with_limits(self, named: Sequence[Limit]) -> Self:
        """The problem with these limits in place of its `named_limits`."""
        keys = list(dict.fromkeys(limit.key for limit in named))
        scaled = [limit.rows(limit.in_force) / limit.scale for limit in named]
        helpers = self.limits.take(np.flatnonzero(self.limit_of == len(self.keys)))
        key_numbers = [keys.index(limit.key) for limit in named]
        row_counts = [rows.constant.size for rows in scaled]
        return replace(
            self,
            named_limits=named,
            keys=keys,
            limits=Rows.stack(scaled, self.circuit, len(self.low)).above(helpers),
            limit_of=np.repeat([*key_numbers, len(keys)], [*row_counts, len(helpers)]),
        )

    def by_limit(self, values: np.ndarray) -> Iterator[tuple[Limit, np.ndarray]]:
        """Each named limit with its part of `values`, one for each row, as slots by places."""
        first = 0
        for limit in self.named_limits:
            count = len(limit.setting) * len(limit.places)
            yield limit, values[first : first + count].reshape(len(limit.setting), -1)
            first += count
