"""The model to which devices and limits add themselves, in users' units."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.powerflow import rough_state
from edsdp.engine.problem.algebra import (
    LINEAR,
    Expression,
    Rows,
    as_expression,
    side_by_side,
    table,
    terms,
)
from edsdp.engine.problem.cones import Cones
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.problem import Objective
from edsdp.engine.problem.quantities import NetworkQuantities, Power
from edsdp.engine.problem.stated import Bill, Cause, Injection, StatedProblem
from edsdp.errors import InputError
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, Controls, Node, Port, phase_name
from edsdp.scenario.operation import Operation

Value = Expression | ArrayLike

_LARGEST = 10
"""Over the power base, the most that counts as a variable's size. A rating beyond it is a far bound."""
_TYPICAL_DEVIATION = 0.01
"""The square of ``|v|^2 - 1`` at 5% off nominal, which gives a voltage penalty its size."""


class Extra(Protocol):
    """A device, a cost or a limit: one of the package's, or one's own."""

    def add_to(self, model: Model) -> None:
        """State its variables, power, costs and constraints."""


class Model(NetworkQuantities):
    """Collects variables, injections, costs and constraints. Every method solves what is stated here."""

    def __init__(
        self,
        scenario: Scenario,
        operation: Operation | Sequence[Controls],
        eased: Mapping[str, np.ndarray] | None = None,
        size_factors: np.ndarray | None = None,
        watched: Collection[str] = (),
    ) -> None:
        """`eased` has the `Limit.eased` of some keys, and `size_factors` a factor on the size of each variable."""
        super().__init__(scenario, operation, watched)
        self._eased, self._size_factors = eased or {}, size_factors
        self._bounds = np.empty((2, 0))
        self._slot_of = np.empty(0, dtype=np.int32)
        self._injections: list[Injection] = []
        self._cost = Expression(np.zeros((scenario.slot_count, 1)))
        self._helper_cost = self._cost
        self._squares: list[Expression] = []
        self._surcharges: list[Expression] = []
        self._peaks: list[Expression] = []
        self._loss_price = np.zeros(scenario.slot_count)
        self._assumptions: list[str] = []
        self._helper_rows: list[Expression] = []
        self._limits: list[Limit] = []
        self._cones: dict[str, list[tuple[str, Expression]]] = {
            "zero": [],
            "sign": [],
            "circle": [],
        }
        self._complementary = [np.empty((0, 2), dtype=int)]
        self._whole = np.empty(0, LINEAR)
        self._taps: dict[tuple[str, int], Expression] = {}
        self._stores: dict[str, Expression] = {}
        self._causes: list[Cause] = []
        self._ranges: list[tuple[Sequence[Port], np.ndarray]] = []
        self._shed: Expression | None = None

    def variable(self, low: ArrayLike, high: ArrayLike, columns: int = 1) -> Expression:
        """New variables, one for each slot and column, between finite bounds that may be series."""
        return self._variable(low, high, columns, self.base_kva)

    def _variable(
        self, low: ArrayLike, high: ArrayLike, columns: int, usual: ArrayLike
    ) -> Expression:
        """The methods see each over its size: its larger bound, unless that is far above what is `usual`."""
        shape, first = (self.scenario.slot_count, columns), len(self._slot_of)
        low, high = (np.broadcast_to(table(bound), shape) for bound in (low, high))
        if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
            raise InputError(
                "A variable needs finite bounds, with the lower one not above the upper one."
            )
        cells = np.flatnonzero(low < high)
        largest = np.inf if not self.scenario.feeder.rules.caps_scales else _LARGEST * table(usual)
        size = np.maximum(abs(low), abs(high)).clip(max=largest).ravel()[cells]
        numbers = first + np.arange(len(cells))
        size *= 1 if self._size_factors is None else self._size_factors[numbers]
        self._bounds = np.hstack(
            [self._bounds, [low.ravel()[cells] / size, high.ravel()[cells] / size]]
        )
        self._slot_of = np.append(self._slot_of, (cells // columns).astype(np.int32))
        return Expression(np.where(low < high, 0, low), terms(LINEAR, cells, size, numbers))

    def whole_number(self, low: int, high: int) -> Expression:
        """A new variable for each slot that takes only whole values."""
        number = self._variable(low, high, 1, np.inf)
        self._whole = np.append(self._whole, number.linear)
        return number

    def set_tap(self, key: tuple[str, int], tap: Expression) -> None:
        """Give the value, in per unit, of one of the operation's free taps."""
        self._taps[key] = tap

    def inject(
        self,
        name: str,
        bus: str,
        phases: str,
        p_kw: Value,
        q_kvar: Value = 0,
        kind: str = "custom",
        ports: Sequence[Port] | None = None,
    ) -> None:
        """Let a device put power into `bus`, with one column for each of its `phases` or one for all.

        `kind` and `ports` are for the package's own devices.
        """
        nodes = self.nodes(bus, phases)
        shape = (self.scenario.slot_count, len(nodes))
        p, q = (
            self._in_slots(name, _linear(name, value).broadcast(shape)) for value in (p_kw, q_kvar)
        )
        ports = ports or [self.scenario.feeder.device_port(at, phase_name(k)) for at, k in nodes]
        self._injections.append(
            Injection(name, kind, nodes, list(map(self.ports.number, ports)), p, q)
        )

    def load_power(self, node: Node) -> Power:
        """The kW and kvar that the feeder's own loads draw from a phase node."""
        p, q = (-part for part in self.port_power(node))
        pairs, network = self.ports.ends, self.network
        for device in self._injections:
            ends = [
                network.nodes[k] for k in pairs[list(device.ports)].ravel() if k != network.ground
            ]
            if node in ends and sum(number < NEUTRAL for _, number in ends) > len(device.ports):
                raise InputError(
                    f"limits.bus_pf_min.{node[0]}: {device.name} sits between phases, as at an ungrounded "
                    "bus, so the loads there have no power factor of their own. Move it."
                )
            if node in device.nodes:
                k = device.nodes.index(node)
                p, q = p + device.p_kw[k], q + device.q_kvar[k]
        return p, q

    def add_cost(self, cost: Expression) -> None:
        """Add to the cost of each slot, in the currency of the prices."""
        self._cost += self._in_slots("A cost", cost).sum()

    def add_squared_cost(self, root: Expression) -> None:
        """Add the square of each column of `root` to the cost of each slot."""
        self._squares.append(self._in_slots("A squared cost", root))

    def add_surcharge(self, cost: Expression, most: ArrayLike) -> None:
        """Add `cost` wherever it is positive, and keep it at or below `most`."""
        cost = self._in_slots("A surcharge", cost)
        helper = self._variable(0, most, cost.shape[1], cost.sizes())
        self._surcharges.append(cost)
        self._helper_cost += helper.sum()
        self._helper_rows.append((cost - helper) / cost.sizes())

    def add_peak_cost(self, cost: Expression, most: float) -> None:
        """Add the largest `cost` of any slot, if that is positive, and keep it at or below `most`.

        It is shared evenly among the slots. Each has a variable for it, and all those are equal.
        """
        cost, count = self._in_slots("A peak cost", cost).sum(), self.scenario.slot_count
        peak = self._variable(0, most, 1, cost.sizes().max())
        self.require_equal("the peak", (peak - peak.previous()) * (np.arange(count) > 0), 0)
        self._peaks.append(cost / count)
        self._helper_cost += peak / count
        self._helper_rows.append((cost - peak) / cost.sizes())

    def add_loss_cost(self, per_mwh: ArrayLike) -> None:
        """Charge for the network's losses, which are all that the sources and the ports put into it."""
        self._loss_price += table(per_mwh)[:, 0]

    def assume(self, condition: str) -> None:
        """State, as a sentence for the result, a condition under which the bound holds."""
        self._assumptions.append(condition)

    def require_at_most(self, name: str, value: Value, most: Value) -> None:
        """A constraint on the variables of the device `name`. It may span slots."""
        self._require("sign", name, _linear(name, most) - _linear(name, value))

    def require_equal(self, name: str, value: Value, other: Value) -> None:
        """An equation on the variables of the device `name`. It may span slots."""
        self._require("zero", name, _linear(name, value) - _linear(name, other))

    def require_in_circle(self, name: str, p: Expression, q: Expression, radius: float) -> None:
        """Keep ``hypot(p, q)`` within a positive `radius`."""
        p, q = (self._in_slots(name, _linear(name, part)) for part in (p, q))
        for k in range(p.shape[1]):
            one = Expression(np.ones((p.shape[0], 1)))
            self._cones["circle"].append((name, side_by_side([one, p[k] / radius, q[k] / radius])))

    def require_exclusive(self, first: Expression, second: Expression) -> None:
        """Keep one of two variables, both with a lower bound of zero, at zero in each slot and column."""
        low, first, second = self._bounds[0], as_expression(first), as_expression(second)
        for part in (first, second):
            cells, linear = part.linear["cell"], part.linear
            is_plain = not (part.constant.any() or len(part.products)) and len(set(cells)) == len(
                cells
            )
            if not is_plain or (linear["weight"] < 0).any() or low[linear["variable"]].any():
                raise InputError(
                    "require_exclusive takes variables as Model.variable returns them, each with a lower "
                    "bound of zero. Make a variable for any other value, and tie it with require_equal."
                )
        first, second = (self._in_slots("An exclusive pair", part) for part in (first, second))
        if first.shape != second.shape:
            raise InputError(
                f"require_exclusive pairs its variables one to one, but they have {first.shape[1]} and "
                f"{second.shape[1]} columns. Call it once for each pair of columns."
            )
        _, a, b = np.intersect1d(first.linear["cell"], second.linear["cell"], return_indices=True)
        pairs = np.column_stack([first.linear["variable"][a], second.linear["variable"][b]])
        self._complementary.append(pairs)

    def limit(
        self,
        key: str,
        setting: ArrayLike,
        excess: Callable[[np.ndarray], Expression],
        unit: str,
        places: Sequence[tuple[str, str]] | None = None,
        loosest: float = np.inf,
        scale: ArrayLike | None = None,
        title: str = "limit",
    ) -> None:
        """Require ``excess(setting) <= 0`` in each slot, on what the network does in that slot.

        Shadow prices and easings come from calling `excess` with other settings, so it must fall as the
        setting moves towards `loosest`. `places` names the element and phase of each column. `scale` is
        the size of excess against which a violation is measured, if not that of its own terms.
        `title` is what messages call it.
        """
        settings = np.broadcast_to(table(setting), (self.scenario.slot_count, 1))
        rows = self._in_slots(key, excess(settings))
        size = rows.sizes() if scale is None else table(scale)
        places = places or [("", "")] * rows.shape[1]
        eased = self._eased.get(key)
        self._limits.append(Limit(key, title, unit, places, settings, loosest, excess, size, eased))

    def limit_magnitude(
        self,
        key: str,
        setting: ArrayLike,
        squared: Expression,
        is_lower: bool = False,
        **labels: Any,
    ) -> Limit:
        """A `limit` on a magnitude, of which `squared` is the square."""
        is_adjustable, loosest = labels.pop("is_adjustable", True), 0 if is_lower else np.inf
        excess = (
            (lambda least: least**2 - squared) if is_lower else (lambda most: squared - most**2)
        )
        self.limit(key, setting, excess, loosest=loosest, **labels)
        self._limits[-1] = replace(self._limits[-1], squared=squared, is_adjustable=is_adjustable)
        return self._limits[-1]

    def limit_shedding(self) -> None:
        """Let a share of all load be shed in each slot, and limit that share to zero.

        A feeder that collapses under its load then has power flows, at which that conflict can be proved.
        """
        shed = self._shed = 1 - self.variable(0, 1)
        self.limit("shedding", 0, lambda most: shed - most, "of the load", scale=1)

    def know_voltage_range(self, ports: Sequence[Port], low: np.ndarray, high: np.ndarray) -> None:
        """Tell the bound that limits keep the voltages of these ports within a range, slots by ports."""
        self._ranges.append((ports, np.stack([low, high])))

    def report_energy(self, name: str, energy_kwh: Expression) -> None:
        """List what a device holds at the end of each slot in the result's storage table."""
        self._stores[name] = energy_kwh

    def impossible(self, text: str, *cures: Mapping[str, Any]) -> None:
        """State a plain reason why there is no dispatch, and changes of scenario keys that remove it."""
        self._causes.append(Cause(text, cures))

    def most_supplied_kw(self) -> np.ndarray:
        """A generous ceiling in each slot on all that the devices so far, and negative loads, can supply."""
        loads = (-self.demand.power.real).clip(min=0) * 4.0 ** abs(self.demand.exponent)
        most = (loads.sum(axis=1) + 1) * self.base_kva
        for power in (device.p_kw.sum() for device in self._injections):
            most += abs(power.constant[:, 0]) + self._reach(power)[:, 0]
        return most

    def gross_kw(self) -> float:
        """About the most that the devices so far, the loads and the idle network move in any slot."""
        circuit = Circuit(self.network, self.ports, self.demand)
        phasors = circuit.phasors(
            rough_state(circuit), np.zeros((circuit.slot_count, circuit.port_count))
        )
        idle = Rows.stack([self.substation_power()[0].sum()], circuit, 0)(phasors, np.empty(0))
        loads = abs(self.demand.power).sum(axis=1) * self.base_kva
        return float((abs(idle) + loads + self.most_supplied_kw()).max())

    def finish(self, cost_weight: float = 1.0, penalty: Expression | None = None) -> StatedProblem:
        """The problem of minimising ``cost_weight * cost`` plus the squares of `penalty`."""
        supply, (low, high) = self._supply(), self._bounds
        circuit = Circuit(self.network, self.ports, self.demand)
        rows = partial(Rows.stack, circuit=circuit, variable_count=len(low))
        per_kw = self._loss_price * self.scenario.slot_hours / 1e3
        cost = self._cost + self.loss_kw() * per_kw if per_kw.any() else self._cost
        plain = (cost + self._helper_cost) * cost_weight
        squares, on_voltages = [root * np.sqrt(cost_weight) for root in self._squares], 0.0
        if penalty is not None:
            squares.append(penalty)
            on_voltages = _TYPICAL_DEVIATION * float((penalty.sizes() ** 2).sum(axis=1).max())
        largest, base_cost = self._cost_scales(cost, supply)
        unit = largest * cost_weight + on_voltages or 1.0
        helpers = rows(self._helper_rows)
        return StatedProblem(
            circuit=circuit,
            low=low,
            high=high,
            slot_of=self._slot_of.astype(int),
            supply=supply,
            objective=Objective(
                rows([plain / unit]), rows([root / np.sqrt(unit) for root in squares])
            ),
            unit=unit,
            base_cost=base_cost * cost_weight + on_voltages or unit,
            named_limits=(),
            keys=(),
            limits=helpers,
            limit_of=np.zeros(len(helpers), dtype=int),
            devices=self._device_cones(circuit),
            step=np.bincount(self._whole["variable"], 1 / self._whole["weight"], len(low)),
            taps=self._taps,
            complementary=np.vstack(self._complementary),
            voltage_range=self._voltage_range(),
            assumed_range=self.scenario.limits.load_voltage_pu,
            bill=Bill(
                Objective(rows([cost]), rows(self._squares)),
                rows(self._surcharges),
                [rows([peak]) for peak in self._peaks],
            ),
            loss_price=per_kw * self.base_kva * cost_weight / unit,
            assumptions=self._assumptions,
            substation=Injection(
                "pcc", "pcc", self.substation_nodes(), (), *self.substation_power()
            ),
            injections=self._injections,
            stores=self._stores,
            causes=self._causes,
        ).with_limits(self._limits)

    def _cost_scales(self, cost: Expression, supply: sparse.csr_array) -> tuple[float, float]:
        """The largest coefficient in the cost, and `Problem.base_cost`."""
        on_grid = np.concatenate([abs(part.products["weight"]) for part in (cost, *self._peaks)])
        on_devices, power = (
            abs(cost.linear["weight"]),
            abs(supply).sum(axis=0)[cost.linear["variable"]],
        )
        by_power = on_devices / np.where(power > 0, power, 1)
        base_cost = on_grid.max(initial=0) or by_power.min(initial=by_power.max(initial=0))
        return float(np.append(on_grid, on_devices).max(initial=0)), float(base_cost)

    def _device_cones(self, circuit: Circuit) -> Cones:
        """The devices' constraints, in the order of their cones."""
        owned = [part for cone in self._cones.values() for part in cone]
        zeros, signs, _ = (
            sum(part.constant.size for _, part in cone) for cone in self._cones.values()
        )
        rows = Rows.stack([part for _, part in owned], circuit, len(self._slot_of))
        owner = np.repeat([name for name, _ in owned], [part.constant.size for _, part in owned])
        coupling = np.concatenate(
            [np.empty(0, bool)] + [self._spans_slots(part) for _, part in owned]
        )
        return Cones(rows, zeros, signs, owner, coupling)

    def _voltage_range(self) -> np.ndarray:
        """The least and the greatest voltage that limits allow, by slot and port."""
        known = np.zeros((2, self.scenario.slot_count, len(self.ports.numbers)))
        known[1] = np.inf
        for ports, ranges in self._ranges:
            numbers = np.array([self.ports.find(port) for port in ports])
            known[:, :, numbers[numbers >= 0]] = ranges[:, :, numbers >= 0]
        return known

    def _require(self, cone: str, name: str, rows: Expression) -> None:
        """Add rows to a cone, each over its size.

        An inequality with more room than its variables can use keeps only twice what they can.
        """
        if cone == "sign" and self.scenario.feeder.rules.caps_scales:
            reach = self._reach(rows)
            rows = replace(rows, constant=rows.constant.clip(max=np.where(reach > 0, 2 * reach, 1)))
        self._cones[cone].append((name, rows / rows.sizes()))

    def _reach(self, value: Expression) -> np.ndarray:
        """The most that the variables can add to each cell, or take from it."""
        furthest = abs(self._bounds[:, value.linear["variable"]]).max(axis=0)
        reach = np.bincount(
            value.linear["cell"], abs(value.linear["weight"]) * furthest, value.constant.size
        )
        return reach.reshape(value.shape)

    def _in_slots(self, what: str, value: Expression) -> Expression:
        """`value` with a row for each slot. The bound goes slot by slot, so none may look beyond its own."""
        value = value.broadcast((self.scenario.slot_count, value.shape[1]))
        if self._spans_slots(value).any():
            raise InputError(
                f"{what} may not mix slots. Make a variable for it in each slot, and tie that to other slots "
                "with require_equal or require_at_most."
            )
        return value

    def _spans_slots(self, rows: Expression) -> np.ndarray:
        """Whether each cell has a term from a slot other than its own."""
        cells = np.append(rows.linear["cell"], rows.products["cell"])
        slots = np.append(self._slot_of[rows.linear["variable"]], rows.products["slot"])
        return (
            np.bincount(
                cells, slots != cells // max(1, rows.shape[1]), minlength=rows.constant.size
            )
            > 0
        )

    def _supply(self) -> sparse.csr_array:
        """`Problem.supply`: the devices' power, any load that is shed, and rho of each free tap."""
        count, slots, last = len(self.ports.numbers), self.scenario.slot_count, len(self._slot_of)
        supplied = [(each.ports, each.p_kw, each.q_kvar) for each in self._injections]
        if self._shed is not None:
            kva = self.demand.power * self.base_kva
            supplied.append(
                (self.demand.port.tolist(), self._shed * kva.real, self._shed * kva.imag)
            )
        inner_nodes = self.network.nodes[self.network.bus_node_count :]
        for key, tap in self._taps.items():
            tap_ports = [
                k for k, (transformer, _) in enumerate(inner_nodes) if transformer == key[0]
            ]
            change = (tap / self.scenario.feeder.controls.taps[key] - 1) * self.base_kva
            change = change.broadcast((slots, len(tap_ports)))
            supplied.append((tap_ports, change, change * 0))
        parts = [(np.empty(0, complex), np.empty(0, int), np.empty(0, int))]
        for ports, p_kw, q_kvar in supplied:
            row = (np.arange(slots)[:, None] * count + ports).ravel()
            for power, factor in ((p_kw, 1), (q_kvar, 1j)):
                linear = power.linear
                parts.append((factor * linear["weight"], row[linear["cell"]], linear["variable"]))
                parts.append((factor * power.constant.ravel(), row, np.full(len(row), last)))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array(
            (values / self.base_kva, (rows, columns)), (slots * count, last + 1)
        )


def _linear(name: str, value: Value) -> Expression:
    """`value` as an expression, after checking that it holds no voltage or current."""
    expression = as_expression(value)
    if len(expression.products):
        raise InputError(
            f"{name}: this may depend on variables only. Use Model.limit for voltages and flows."
        )
    return expression
