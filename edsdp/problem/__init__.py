"""The finished problem, the paper's (P1), as the methods see it: no device or limit is known by its kind.

With y the devices' variables and z the circuit's phasors:

    minimise    objective(z, y)
    subject to  the AC equations of the circuit, with ``supply @ (y, 1)`` injected at its ports
                limits(z, y) <= 0
                devices(y) in a convex cone, and low <= y <= high
                at most one variable of each `complementary` pair above zero
                each variable that has a `step` at a whole number of them

The `builder` has the `devices` and `limits` add themselves to a `model`, which then gives a `Problem`. They
state the network's `quantities` in the `algebra`. Prices and bounds both come from the `lagrangian`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from edsdp.network.circuit import Circuit
from edsdp.network.powerflow import Flow as Flow
from edsdp.network.powerflow import solve_flow
from edsdp.problem.algebra import Expression, Point, Rows
from edsdp.scenario.feeder import Controls, Node

_BISECTIONS = 36
"""They find a setting to about 1e-11 of the way to its loosest."""
_SLIGHT = 1e-7
"""The share of that way over which a limit is differentiated by its setting."""
TOLERANCE = 1e-7
"""How far a reported dispatch may be outside a constraint, relative to that constraint's size."""
MANY_VARIABLES = 64
"""Beyond so many in a slot, dense matrices over them cost more than all the rest."""
_LARGE = 30_000
"""The states times slots beyond which a Hessian takes seconds."""
_LEAST_FLOOR = 0.05
"""In per unit. A lower voltage limit below this is no limit: it would leave the cuts too weak to use."""


@dataclass(frozen=True)
class Cones:
    """The devices' constraints: the `rows`, which are linear in the variables, lie in a product of cones.

    First come `zeros` equations, then `signs` rows that are not negative, and then for each circle a triple
    (r, p, q) with ``r >= hypot(p, q)``. `owner` names the device of each row, and `coupling` marks the rows
    that span slots.
    """

    rows: Rows
    zeros: int
    signs: int
    owner: np.ndarray
    coupling: np.ndarray

    @property
    def first_circle(self) -> int:
        """The number of rows before the circles: the equations and the signs."""
        return self.zeros + self.signs

    @property
    def circles(self) -> int:
        """The number of second-order cones."""
        return (len(self.rows) - self.first_circle) // 3

    def violation(self, variables: np.ndarray) -> float:
        """How far the worst row is outside its cone."""
        zero, sign, circle = self._split(self.rows.linear_value(variables))
        outside = np.hypot(circle[1], circle[2]) - circle[0]
        return float(np.concatenate([abs(zero), -sign, outside]).max(initial=0))

    def valid(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers, raised into the dual cone: their product with feasible rows is not negative."""
        zero, sign, circle = self._split(multipliers.copy())
        circle[0] = np.maximum(circle[0], np.hypot(circle[1], circle[2]))
        return np.concatenate([zero, sign.clip(min=0), circle.T.ravel()])

    def take(self, rows: np.ndarray) -> Cones:
        """Only the given rows, in ascending order and with each circle whole."""
        zeros, both = map(int, np.searchsorted(rows, [self.zeros, self.first_circle]))
        return Cones(self.rows.take(rows), zeros, both - zeros, self.owner[rows], self.coupling[rows])

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A value for each row, as those of the equations, of the signs, and of the circles' r, p and q."""
        zero, sign, circle = np.split(values, [self.zeros, self.first_circle])
        return zero, sign, circle.reshape(-1, 3).T


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit of the scenario. It holds where ``excess(setting)``, slots by `places`, is at most zero.

    `loosest` is the setting at which it says least. Where `eased` is a number, the setting is at least that
    loose, and where it is infinite the limit does not apply.
    """

    key: str
    title: str
    unit: str
    places: Sequence[tuple[str, str]]
    setting: np.ndarray
    loosest: float
    excess: Callable[[np.ndarray], Expression]
    scale: np.ndarray
    eased: np.ndarray | None = None
    squared: Expression | None = None
    """The square of the limited quantity, if that is a magnitude in the unit of the setting."""
    is_adjustable: bool = True
    """Whether its key takes another number."""

    @property
    def in_force(self) -> np.ndarray:
        """The setting of each slot and, if it is eased, of each place."""
        if self.eased is None:
            return self.setting
        looser = np.fmax if self.loosest > self.setting.max() else np.fmin
        return looser(self.setting, np.where(np.isinf(self.eased), np.nan, self.eased))

    def rows(self, setting: np.ndarray) -> Expression:
        """The excess at `setting`, which is -1 where the limit does not apply."""
        if self.eased is None or not (lifted := np.isinf(self.eased)).any():
            return self.excess(setting)
        return self.excess(setting) * ~lifted - lifted

    def needed(self, point: Point) -> np.ndarray:
        """For each slot and place, the nearest setting, no tighter than the present one, that `point` meets.

        It is not a number where none will do, as for a power-factor limit on a phase that exports.
        """
        if self.squared is not None:
            reached = np.sqrt(point.evaluate(self.squared).clip(min=0))
            return (np.maximum if self.loosest else np.minimum)(self.in_force, reached)

        def is_met(share: np.ndarray) -> np.ndarray:
            """Whether the point meets the limit, eased by this share."""
            return point.evaluate(self.rows(self._towards_loosest(share))) <= 0

        low = np.zeros((len(self.setting), len(self.places)))
        high = np.where(is_met(low), 0, 1 - 1e-9)
        possible = is_met(high)
        for _ in range(_BISECTIONS if high.any() else 0):
            middle = (low + high) / 2
            low, high = np.where(is_met(middle), [low, middle], [middle, high])
        return np.where(possible, self._towards_loosest(high), np.nan)

    def relief(self, point: Point) -> np.ndarray:
        """How much each scaled row falls for each unit by which the setting is eased."""
        eased = self._towards_loosest(_SLIGHT)
        before, after = (point.evaluate(self.rows(setting)) for setting in (self.in_force, eased))
        return (before - after) / self.scale / abs(eased - self.in_force).clip(min=1e-300)

    def _towards_loosest(self, share: np.ndarray | float) -> np.ndarray:
        """The setting moved towards its loosest, which it nears as `share` goes from 0 to 1."""
        setting = self.in_force
        if np.isfinite(self.loosest):
            return setting + share * (self.loosest - setting)
        return setting + np.sign(self.loosest) * abs(setting).clip(min=1) * share / (1 - share)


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
        own = ~problem.devices.coupling & (problem.devices.rows.slot == slot)
        return Multipliers(self.objective, self.limits[problem.limits.slot == slot], self.devices[own])


@dataclass(frozen=True)
class Objective:
    """In each slot, its row of `plain` plus the squares of its rows of `squares`."""

    plain: Rows
    squares: Rows

    def __call__(self, point: Point) -> np.ndarray:
        """The value in each slot."""
        return point.value(self.plain) + self.squares.by_slot(point.value(self.squares) ** 2, len(self.plain))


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
    """A plain reason why there can be no dispatch, and changes of scenario keys that would each remove it."""

    text: str
    cures: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """See the module. Variables are of a size near 1, and the objective is in multiples of `unit`."""

    circuit: Circuit
    low: np.ndarray
    high: np.ndarray
    slot_of: np.ndarray
    """The slot of each variable."""
    supply: sparse.csr_array
    """Maps the variables, with 1 appended, to the complex power supplied in each slot at each port."""
    objective: Objective
    unit: float
    base_cost: float
    """What the power base costs for a slot: at the grid's top price or, with none, at the cheapest device."""
    named_limits: Sequence[Limit]
    limits: Rows
    """The rows of each of `named_limits` in turn, then those that tie helper variables to the network."""
    limit_of: np.ndarray
    """For each limit row, the place of its key in `keys`, or one past the end for a helper row."""
    devices: Cones
    step: np.ndarray
    """The distance between the values of each variable, which is 0 if it is continuous."""
    taps: Mapping[tuple[str, int], Expression]
    """Each tap that is a decision, in per unit."""
    complementary: np.ndarray
    """Pairs of variables, such as charging and discharging, of which one must be zero."""
    voltage_range: np.ndarray
    """The least and the greatest magnitude that the limits allow in each slot at each port."""
    assumed_range: tuple[float, float]
    """The range that a bound may assume, over its nominal voltage, for a port that no limit confines."""
    cost: Objective
    """In the currency, and without the helper variables that stand in the objective for the next two."""
    surcharges: Rows
    """Each row adds its positive part to the cost of its slot."""
    peaks: Sequence[Rows]
    """Each has a row for each slot. The largest, if it is positive, is added to the cost of every slot."""
    loss_price: np.ndarray
    """What the objective charges in each slot for one per unit of losses, on top of the price."""
    assumptions: Sequence[str]
    """Conditions under which a bound holds, as sentences."""
    substation: Injection
    injections: Sequence[Injection]
    stores: Mapping[str, Expression]
    """The energy in each storage unit, in kWh."""
    causes: Sequence[Cause]

    @property
    def slot_count(self) -> int:
        """The length of the horizon."""
        return self.circuit.slot_count

    def supplied(self, variables: np.ndarray) -> np.ndarray:
        """The complex power that these variables supply, slots by ports."""
        return (self.supply @ np.append(variables, 1)).reshape(self.slot_count, self.circuit.port_count)

    def at(self, variables: np.ndarray, near: Point | None = None) -> Point:
        """Run the power flow for these variables."""
        flow = solve_flow(self.circuit, self.supplied(variables), near.flow if near else None)
        return Point(variables, flow)

    def controls(self, point: Point) -> list[Controls]:
        """Where taps and capacitors stand in each slot, those that are decisions included."""
        chosen = {key: point.evaluate(tap)[:, 0].round(12).tolist() for key, tap in self.taps.items()}
        return [
            Controls({**each.taps, **{key: taps[t] for key, taps in chosen.items()}}, each.capacitors)
            for t, each in enumerate(self.circuit.network.controls)
        ]

    def slot_costs(self, point: Point) -> np.ndarray:
        """What the point costs in each slot, in the currency of the prices."""
        extra = point.value(self.surcharges).clip(min=0)
        costs = self.cost(point) + sum(point.value(rows).max(initial=0) for rows in self.peaks)
        return costs + self.surcharges.by_slot(extra, self.slot_count)

    def violation(self, point: Point) -> float:
        """The worst violation of any constraint."""
        y = point.variables
        parts = [[self.devices.violation(y)], point.value(self.limits), self.low - y, y - self.high]
        discrete = [y[self.complementary].min(axis=1), abs(y - self.rounded(y))]
        return float(np.concatenate([*parts, *discrete]).max())

    def rounded(self, variables: np.ndarray) -> np.ndarray:
        """The variables, with each that has a step at the nearest whole number of them."""
        step = np.where(self.step > 0, self.step, 1)
        return np.where(self.step > 0, (variables / step).round() * step, variables)

    def held(self, variables: np.ndarray) -> Problem:
        """The continuous problem that is left once those with a step are held, rounded, at `variables`."""
        low, high = np.where(self.step > 0, self.rounded(variables), [self.low, self.high])
        return replace(self, low=low, high=high)

    @cached_property
    def unconfined(self) -> np.ndarray:
        """Where no limit keeps a port's voltage away from zero and from infinity."""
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
        """The range of what devices supply less what constant-power loads draw: that of P, and that of Q.

        Each has the shape (2, slots, ports), with the least first. At a tap port, P is the tap's rho.
        """
        centre = self.supplied((self.low + self.high) / 2) - self.circuit.demand_of(0)
        radius = np.append(self.high - self.low, 0) / 2
        p, q = ((abs(part) @ radius).reshape(centre.shape) for part in (self.supply.real, self.supply.imag))
        return np.stack([centre.real - p, centre.real + p]), np.stack([centre.imag - q, centre.imag + q])

    @cached_property
    def device_ports(self) -> np.ndarray:
        """The ports whose power some variable moves."""
        rows = np.flatnonzero(np.diff(self.supply[:, :-1].indptr))
        return np.unique(rows % max(1, self.circuit.port_count))

    @cached_property
    def power_per_variable(self) -> np.ndarray:
        """The apparent power that a unit of each variable moves. It is 0 for one such as stored energy."""
        return abs(self.supply).sum(axis=0)[:-1]

    @cached_property
    def variables_by_slot(self) -> list[np.ndarray]:
        """The numbers of each slot's variables."""
        order = np.argsort(self.slot_of, kind="stable")
        return np.split(order, np.searchsorted(self.slot_of[order], np.arange(1, self.circuit.slot_count)))

    @property
    def most_variables(self) -> int:
        """The number of variables in the slot that has most."""
        return max(map(len, self.variables_by_slot))

    @property
    def has_many_devices(self) -> bool:
        """Whether a slot has too many variables for dense matrices over them, whose work goes by the cube."""
        return self.most_variables > MANY_VARIABLES

    @property
    def is_large(self) -> bool:
        """Whether its Hessians are dear, and so a local solve takes many seconds."""
        return self.has_many_devices or self.circuit.size * self.circuit.slot_count > _LARGE

    @cached_property
    def keys(self) -> list[str]:
        """The distinct keys of the `named_limits`, in order."""
        return list(dict.fromkeys(limit.key for limit in self.named_limits))

    def with_limits(self, named: Sequence[Limit]) -> Problem:
        """The problem with these limits in place of its `named_limits`."""
        keys = list(dict.fromkeys(limit.key for limit in named))
        parts = [limit.rows(limit.in_force) / limit.scale for limit in named]
        helpers = self.limits.take(np.flatnonzero(self.limit_of == len(self.keys)))
        limit_of = np.repeat(
            [*(keys.index(limit.key) for limit in named), len(keys)],
            [*(part.constant.size for part in parts), len(helpers)],
        )
        rows = Rows.stack(parts, self.circuit, len(self.low)).above(helpers)
        return replace(self, named_limits=named, limits=rows, limit_of=limit_of)

    def by_limit(self, values: np.ndarray) -> Iterator[tuple[Limit, np.ndarray]]:
        """Each named limit with its part of `values`, one for each limit row, as slots by places."""
        first = 0
        for limit in self.named_limits:
            count = len(limit.setting) * len(limit.places)
            yield limit, values[first : first + count].reshape(len(limit.setting), -1)
            first += count

    def no_multipliers(self, objective: float) -> Multipliers:
        """Multipliers that are all zero, but for that of the `objective`."""
        return Multipliers(objective, np.zeros(len(self.limits)), np.zeros(len(self.devices.rows)))

    def decoupled(self, multipliers: np.ndarray, origin: np.ndarray | None = None) -> Problem:
        """The Lagrangian relaxation in which device rows that span slots are priced, not enforced.

        The objective loses ``multipliers @ rows``, after which the slots are independent. A row's value at
        the variables `origin`, or else at zero, counts in its own slot. Its change from there counts in the
        slots of its variables.
        """
        devices, plain = self.devices, self.objective.plain
        prices = np.where(devices.coupling, devices.valid(multipliers), 0)
        places = self.slot_of, np.arange(len(self.low))
        slopes = sparse.csr_array((devices.rows.linear.T @ prices, places), plain.linear.shape)
        origin = 0 * self.low if origin is None else origin
        at_origin = prices * devices.rows.linear_value(origin)
        offsets = devices.rows.by_slot(at_origin, self.slot_count) - slopes @ origin
        plain = replace(plain, linear=plain.linear - slopes, constant=plain.constant - offsets)
        own = devices.take(np.flatnonzero(~devices.coupling))
        return replace(self, objective=replace(self.objective, plain=plain), devices=own)

    def in_slot(self, slot: int) -> Problem:
        """One slot of a `decoupled` problem, as a problem of its own to solve and to bound, not to report."""
        variables, count = self.variables_by_slot[slot], self.circuit.port_count
        devices = self.devices.take(np.flatnonzero(self.devices.rows.slot == slot))
        pairs = self.complementary[self.slot_of[self.complementary[:, 0]] == slot]

        def own(rows: Rows) -> Rows:
            """The slot's rows, on its own variables and phasors."""
            return rows.in_slot(slot, variables, self.circuit.phasor_count)

        return replace(
            self,
            circuit=self.circuit.in_slots([slot]),
            low=self.low[variables],
            high=self.high[variables],
            slot_of=0 * variables,
            step=self.step[variables],
            supply=self.supply[slot * count : (slot + 1) * count][:, np.append(variables, len(self.low))],
            objective=Objective(own(self.objective.plain), own(self.objective.squares)),
            limits=own(self.limits),
            limit_of=self.limit_of[self.limits.slot == slot],
            devices=replace(devices, rows=own(devices.rows)),
            complementary=np.searchsorted(variables, pairs),
            voltage_range=self.voltage_range[:, slot : slot + 1],
            cost=Objective(own(self.cost.plain), own(self.cost.squares)),
            surcharges=own(self.surcharges),
            peaks=(),
            loss_price=self.loss_price[slot : slot + 1],
        )
