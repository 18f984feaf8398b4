"""The paper's (P1) as the methods see it: no device or limit is known by its kind or its name.

With y the devices' variables and z the circuit's phasors:

    minimise    objective(z, y)
    subject to  the AC equations of the circuit, with ``supply @ (y, 1)`` injected at its ports
                limits(z, y) <= 0
                devices(y) in a convex cone, and low <= y <= high
                at most one variable of each `complementary` pair above zero
                each variable that has a `step` at a whole number of them

What its parts mean to a user is in the subclass `StatedProblem`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.matrices import block_diagonal
from edsdp.engine.network.powerflow import solve_flow
from edsdp.engine.problem.cones import Cones
from edsdp.engine.problem.rows import Point, Rows

TOLERANCE = 1e-7
"""How far a reported dispatch may be outside a constraint, relative to that constraint's size."""
_LEAST_FLOOR = 0.05
"""In per unit. A lower voltage limit below this is none: it would leave the cuts too weak."""


@dataclass(frozen=True)
class Multipliers:
    """The Lagrangian is ``objective * f + limits @ limit rows - devices @ device rows``.

    `objective` is 1, or 0 where only feasibility is at stake.
    """

    objective: float
    limits: np.ndarray
    devices: np.ndarray

    def in_slot(self, problem: Problem, slot: int) -> Multipliers:
        """Those of one slot of `problem`, once that is decoupled."""
        on_limits = self.limits[problem.limits.slot == slot]
        on_devices = self.devices[~problem.devices.coupling & (problem.devices.rows.slot == slot)]
        return Multipliers(self.objective, on_limits, on_devices)


@dataclass(frozen=True)
class Objective:
    """In each slot, its row of `plain` plus the squares of its rows of `squares`."""

    plain: Rows
    squares: Rows

    def __call__(self, point: Point) -> np.ndarray:
        """The value in each slot."""
        squares = self.squares.by_slot(point.value(self.squares) ** 2, len(self.plain))
        return point.value(self.plain) + squares


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """See the module. Variables are of a size near 1, and the objective is in multiples of `unit`.

    A problem over other slots, as from `in_slot` and `repeated`, is always a plain `Problem` with
    each field made anew. No field has a default and all shapes are checked, so none can be left
    over from another horizon. One that is `decoupled` or `rescaled` is plain too.
    """

    circuit: Circuit
    low: np.ndarray
    high: np.ndarray
    slot_of: np.ndarray
    """The slot of each variable."""
    step: np.ndarray
    """The distance between the values of each variable, which is 0 if it is continuous."""
    complementary: np.ndarray
    """Pairs of variables, such as charging and discharging, of which one must be zero."""
    supply: sparse.csr_array
    """Maps the variables, with 1 appended, to the complex power supplied by slot and port."""
    objective: Objective
    unit: float
    loss_price: np.ndarray
    """What the objective charges in each slot for one per unit of losses, on top of the price."""
    limits: Rows
    limit_of: np.ndarray
    """For each limit row, the place of its key in `keys`, or one past the end for a row that ties
    a helper variable to the network."""
    limit_size: float
    """The size of the largest limit rows, by which their rounding goes. It is 1 as a `Model` states
    them, and more only in a problem that has been `rescaled`."""
    keys: Sequence[str]
    """The distinct keys of the limits."""
    devices: Cones
    voltage_range: np.ndarray
    """The least and the greatest magnitude that the limits allow: shape (2, slots, ports)."""
    assumed_range: tuple[float, float]
    """The range that a bound may assume, over nominal, for a port that no limit confines."""

    def __post_init__(self) -> None:
        """Raise ValueError if the fields are not all of the same variables, slots and rows."""
        variables = len(self.low)
        slots = self.circuit.slot_count
        ports = self.circuit.port_count
        shapes = {
            "high": (self.high.shape, (variables,)),
            "slot_of": (self.slot_of.shape, (variables,)),
            "step": (self.step.shape, (variables,)),
            "supply": (self.supply.shape, (slots * ports, variables + 1)),
            "objective": (self.objective.plain.linear.shape, (slots, variables)),
            "loss_price": (self.loss_price.shape, (slots,)),
            "limits": (self.limits.linear.shape, (len(self.limit_of), variables)),
            "devices": (self.devices.rows.linear.shape, (len(self.devices.owner), variables)),
            "voltage_range": (self.voltage_range.shape, (2, slots, ports)),
        }
        for name, (shape, expected) in shapes.items():
            if shape != expected:
                raise ValueError(f"the problem's {name} has the shape {shape}, not {expected}")

    @property
    def slot_count(self) -> int:
        """The length of the horizon."""
        return self.circuit.slot_count

    def supplied(self, variables: np.ndarray) -> np.ndarray:
        """The complex power that these variables supply, slots by ports."""
        power = self.supply @ np.append(variables, 1)
        return power.reshape(self.slot_count, self.circuit.port_count)

    def at(self, variables: np.ndarray, near: Point | None = None) -> Point:
        """Run the power flow for these variables, starting from that of a point `near` them."""
        flow = solve_flow(self.circuit, self.supplied(variables), near.flow if near else None)
        return Point(variables, flow)

    def slot_costs(self, point: Point) -> np.ndarray:
        """What the point costs in each slot. A plain problem knows no cost but its objective."""
        return self.objective(point) * self.unit

    def violation(self, point: Point) -> float:
        """The worst violation of any constraint."""
        y = point.variables
        violations = [
            np.array([self.devices.violation(y)]),
            point.value(self.limits),
            self.low - y,
            y - self.high,
            y[self.complementary].min(axis=1),
            abs(y - self.rounded(y)),
        ]
        return float(np.concatenate(violations).max())

    def rounded(self, variables: np.ndarray) -> np.ndarray:
        """The variables, with each that has a step at the nearest whole number of them."""
        step = np.where(self.step > 0, self.step, 1)
        return np.where(self.step > 0, (variables / step).round() * step, variables)

    def held(self, variables: np.ndarray) -> Self:
        """The continuous problem that is left with each stepped variable fixed, rounded, there."""
        fixed = self.rounded(variables)
        low = np.where(self.step > 0, fixed, self.low)
        high = np.where(self.step > 0, fixed, self.high)
        return replace(self, low=low, high=high)

    @cached_property
    def unconfined(self) -> np.ndarray:
        """Slots by ports: where no limit keeps the voltage away from zero and from infinity."""
        low, high = self.voltage_range
        return ((low < _LEAST_FLOOR) | np.isinf(high)) & ~self.circuit.is_tap

    def port_range(self, assumed: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest voltage of each port, as `assumed` where no limit confines it."""
        low, high = (
            np.where(self.unconfined, share * self.circuit.nominal_voltage, known)
            for share, known in zip(assumed, self.voltage_range, strict=True)
        )
        return np.where(self.circuit.is_tap, 1, low), np.where(self.circuit.is_tap, 1, high)

    def constant_power_range(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of what devices supply less what constant-power loads draw: of P, and of Q.

        Each has the shape (2, slots, ports), with the least first. At a tap port, P is the tap's
        rho.
        """
        centre = self.supplied((self.low + self.high) / 2) - self.circuit.demand_of(0)
        radius = np.append(self.high - self.low, 0) / 2
        p_radius = (abs(self.supply.real) @ radius).reshape(centre.shape)
        q_radius = (abs(self.supply.imag) @ radius).reshape(centre.shape)
        return (
            np.stack([centre.real - p_radius, centre.real + p_radius]),
            np.stack([centre.imag - q_radius, centre.imag + q_radius]),
        )

    @cached_property
    def device_ports(self) -> np.ndarray:
        """The ports whose power some variable moves."""
        rows = np.flatnonzero(np.diff(self.supply[:, :-1].indptr))
        return np.unique(rows % max(1, self.circuit.port_count))

    @cached_property
    def power_per_variable(self) -> np.ndarray:
        """The apparent power that a unit of each variable moves: 0 for one such as an energy."""
        return abs(self.supply).sum(axis=0)[:-1]

    @cached_property
    def variables_by_slot(self) -> list[np.ndarray]:
        """The numbers of each slot's variables."""
        order = np.argsort(self.slot_of, kind="stable")
        firsts = np.searchsorted(self.slot_of[order], np.arange(1, self.slot_count))
        return np.split(order, firsts)

    def no_multipliers(self, objective: float) -> Multipliers:
        """Multipliers that are all zero, but for that of the `objective`."""
        return Multipliers(objective, np.zeros(len(self.limits)), np.zeros(len(self.devices.rows)))

    def rescaled(self, unit: float, limit_factors: np.ndarray) -> Problem:
        """The same problem with its objective in another `unit`, and each limit row times a factor.

        All must be positive. This is for computing a bound: a violation is judged as stated.
        """
        if unit == self.unit and (limit_factors == 1).all():
            return self
        factor = self.unit / unit
        plain = _times(self.objective.plain, factor)
        squares = _times(self.objective.squares, np.sqrt(factor))
        return self._restated(
            objective=Objective(plain, squares),
            unit=unit,
            loss_price=self.loss_price * factor,
            limits=_times(self.limits, limit_factors),
            limit_size=self.limit_size * float(limit_factors.max(initial=1)),
        )

    def decoupled(self, multipliers: np.ndarray, origin: np.ndarray | None = None) -> Problem:
        """The Lagrangian relaxation in which device rows that span slots are priced, not enforced.

        The objective loses ``multipliers @ rows``, after which the slots are independent. A row's
        value at the variables `origin`, or else at zero, counts in its own slot. Its change from
        there counts in the slots of its variables.
        """
        devices = self.devices
        plain = self.objective.plain
        if origin is None:
            origin = np.zeros(len(self.low))
        prices = np.where(devices.coupling, devices.valid(multipliers), 0)
        in_own_slot = (self.slot_of, np.arange(len(self.low)))
        slopes = sparse.csr_array((devices.rows.linear.T @ prices, in_own_slot), plain.linear.shape)
        at_origin = prices * devices.rows.linear_value(origin)
        offsets = devices.rows.by_slot(at_origin, self.slot_count) - slopes @ origin
        priced = replace(plain, linear=plain.linear - slopes, constant=plain.constant - offsets)
        within_slots = devices.take(np.flatnonzero(~devices.coupling))
        return self._restated(objective=replace(self.objective, plain=priced), devices=within_slots)

    def _restated(self, **changes: Any) -> Problem:
        """A plain `Problem` with other rows, which a subclass's names and sizes would not fit."""
        kept = {field.name: getattr(self, field.name) for field in fields(Problem)}
        return Problem(**(kept | changes))

    def in_slot(self, slot: int) -> Problem:
        """One slot of a `decoupled` problem, as a problem of its own to solve and to bound."""
        variables = self.variables_by_slot[slot]
        ports = self.circuit.port_count
        devices = self.devices.take(np.flatnonzero(self.devices.rows.slot == slot))
        pairs = self.complementary[self.slot_of[self.complementary[:, 0]] == slot]
        with_constant = np.append(variables, len(self.low))

        def own(rows: Rows) -> Rows:
            """The slot's rows, on its own variables and phasors."""
            return rows.in_slot(slot, variables, self.circuit.phasor_count)

        return Problem(
            circuit=self.circuit.in_slots([slot]),
            low=self.low[variables],
            high=self.high[variables],
            slot_of=np.zeros_like(variables),
            step=self.step[variables],
            complementary=np.searchsorted(variables, pairs),
            supply=self.supply[slot * ports : (slot + 1) * ports][:, with_constant],
            objective=Objective(own(self.objective.plain), own(self.objective.squares)),
            unit=self.unit,
            loss_price=self.loss_price[slot : slot + 1],
            limits=own(self.limits),
            limit_of=self.limit_of[self.limits.slot == slot],
            limit_size=self.limit_size,
            keys=self.keys,
            devices=replace(devices, rows=own(devices.rows)),
            voltage_range=self.voltage_range[:, slot : slot + 1],
            assumed_range=self.assumed_range,
        )

    def repeated(self, count: int, limit_rows: np.ndarray) -> tuple[Problem, np.ndarray]:
        """A problem of one slot, copied into `count` slots with only some of its limit rows.

        The copies can then be bounded at once, each under multipliers of its own. The array that is
        returned has, for each device row of the copies, the row of this problem that it repeats.
        """
        variables = len(self.low)
        devices, original_rows = self.devices.repeated(count)
        on_variables = block_diagonal([self.supply[:, :-1]] * count)
        constant = sparse.vstack([self.supply[:, -1:]] * count)
        pairs = [self.complementary + copy * variables for copy in range(count)]
        objective = self.objective
        copies = Problem(
            circuit=self.circuit.in_slots([0] * count),
            low=np.tile(self.low, count),
            high=np.tile(self.high, count),
            slot_of=np.arange(count).repeat(variables),
            step=np.tile(self.step, count),
            complementary=np.vstack(pairs),
            supply=sparse.hstack([on_variables, constant], "csr"),
            objective=Objective(objective.plain.repeated(count), objective.squares.repeated(count)),
            unit=self.unit,
            loss_price=np.tile(self.loss_price, count),
            limits=self.limits.take(limit_rows).repeated(count),
            limit_of=np.tile(self.limit_of[limit_rows], count),
            limit_size=self.limit_size,
            keys=self.keys,
            devices=devices,
            voltage_range=self.voltage_range.repeat(count, axis=1),
            assumed_range=self.assumed_range,
        )
        return copies, original_rows


def _times(rows: Rows, factors: np.ndarray | float) -> Rows:
    """Each row times its factor."""
    factors = np.broadcast_to(factors, len(rows))
    return replace(
        rows,
        constant=rows.constant * factors,
        linear=sparse.csr_array(rows.linear * factors[:, None]),
        weight=rows.weight * factors[rows.row],
    )
