"""The model to which devices and limits add themselves, in users' units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.powerflow import rough_state
from edsdp.engine.problem.algebra import LINEAR, Expression, as_expression, side_by_side, table
from edsdp.engine.problem.cones import Cones
from edsdp.engine.problem.cost_terms import CostTerms, Stacker
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.names import Block, BlockName
from edsdp.engine.problem.quantities import NetworkQuantities, Power
from edsdp.engine.problem.rows import Rows
from edsdp.engine.problem.stated import Cause, Injection, StatedProblem
from edsdp.engine.problem.variables import Variables
from edsdp.errors import InputError
from edsdp.scenario import Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import NEUTRAL, Node, Port, phase_name
from edsdp.scenario.operation import Operation

Value = Expression | ArrayLike

_MOST_SIZE = 10
"""Over what is usual, such as the power base, the most that counts as a variable's size. A rating
beyond it is a far bound."""
_VOLTAGE_MARGIN = 4.0
"""The factor by which `most_supplied_kw` allows a load's voltage to be off nominal."""
_CIRCLE_COLUMNS = (("radius",), ("p",), ("q",))
"""The names of a circle's three rows."""


class Extra(Protocol):
    """A device, a cost or a limit: one of the package's, or one's own."""

    def add_to(self, model: Model) -> None:
        """State its variables, power, costs and constraints."""


class _Constraint(NamedTuple):
    """Rows on the variables of a `device`, already over their sizes, and their name."""

    device: str
    rows: Expression
    block: Block


class Model(NetworkQuantities):
    """Collects variables, injections, costs and constraints. Every method solves what it states."""

    def __init__(
        self,
        scenario: Scenario,
        operation: Operation | Sequence[Controls],
        idle_settings: Mapping[str, np.ndarray] | None = None,
        size_factors: np.ndarray | None = None,
        watched: Collection[str] = (),
    ) -> None:
        """Start with the network and its loads alone.

        Args:
            scenario: The feeder, its loads and the horizon.
            operation: Where taps and capacitors stand in each slot.
            idle_settings: By key, the `Limit.exceptions` of limits that the idle feeder breaks.
            size_factors: A factor on the size of each variable.
            watched: Elements whose currents are needed, besides those that have a limit.
        """
        super().__init__(scenario, operation, watched)
        self._idle_settings = idle_settings or {}
        self._owner = ""
        self._name_counts: Counter[tuple[str, str, str]] = Counter()

        self._variables = Variables(scenario.slot_count, size_factors)
        self._whole_numbers = np.empty(0, LINEAR)
        self._complementary = [np.empty((0, 2), dtype=int)]
        self._equations: list[_Constraint] = []
        self._inequalities: list[_Constraint] = []
        self._circles: list[_Constraint] = []

        self._injections: list[Injection] = []
        self._taps: dict[tuple[str, int], Expression] = {}
        self._shed_share: Expression | None = None

        self._costs = CostTerms(scenario.slot_count)
        self._helper_rows: list[tuple[Expression, Block]] = []
        self._limits: list[Limit] = []
        self._voltage_ranges: list[tuple[Sequence[Port], np.ndarray]] = []

        self._stores: dict[str, Expression] = {}
        self._assumptions: list[str] = []
        self._causes: list[Cause] = []

    def add(self, owner: str, part: Extra) -> None:
        """Let a part add itself. A certificate names its variables and rows after `owner`."""
        outer_owner = self._owner
        self._owner = owner
        part.add_to(self)
        self._owner = outer_owner

    # Variables and power.

    def variable(
        self, low: ArrayLike, high: ArrayLike, columns: int = 1, *, label: str = "variable"
    ) -> Expression:
        """New variables, one for each slot and column, between finite bounds that may be series.

        `label` is what a certificate calls them. Those with one label go by the order of the calls.
        """
        return self._variable(label, low, high, columns, usual_size=self.base_kva)

    def whole_number(self, low: int, high: int, *, label: str = "whole number") -> Expression:
        """A new variable for each slot that takes only whole values."""
        number = self._variable(label, low, high, 1, usual_size=np.inf)
        self._whole_numbers = np.append(self._whole_numbers, number.linear)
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
        """Let a device put power into `bus`, with a column for each of its `phases` or one for all.

        `kind` and `ports` are for the package's own devices.
        """
        nodes = self.nodes(bus, phases)
        shape = (self.scenario.slot_count, len(nodes))
        p = self._in_slots(name, _linear(name, p_kw).broadcast(shape))
        q = self._in_slots(name, _linear(name, q_kvar).broadcast(shape))
        if not ports:
            feeder = self.scenario.feeder
            ports = [feeder.device_port(at, phase_name(number)) for at, number in nodes]
        port_numbers = [self.ports.number(port) for port in ports]
        self._injections.append(Injection(name, kind, nodes, port_numbers, p, q))

    def load_power(self, node: Node) -> Power:
        """The kW and kvar that the feeder's own loads draw from a phase node.

        That is what the devices so far put into the node, less what all its ports do.
        """
        p, q = (-injected for injected in self.port_power(node))
        port_ends = self.ports.ends
        network = self.network
        for device in self._injections:
            ends = port_ends[list(device.ports)].ravel()
            touched = [network.nodes[end] for end in ends if end != network.ground]
            phase_ends = sum(number < NEUTRAL for _, number in touched)
            if node in touched and phase_ends > len(device.ports):
                raise InputError(
                    f"limits.bus_pf_min.{node[0]}: {device.name} sits between phases, as at an "
                    "ungrounded bus, so the loads there have no power factor of their own. Move it."
                )
            if node in device.nodes:
                column = device.nodes.index(node)
                p = p + device.p_kw[column]
                q = q + device.q_kvar[column]
        return p, q

    def most_supplied_kw(self) -> np.ndarray:
        """A generous ceiling in each slot on what the devices so far and negative loads supply."""
        negative_loads = (-self.demand.power.real).clip(min=0)
        from_loads = negative_loads * _VOLTAGE_MARGIN ** abs(self.demand.exponent)
        most = (from_loads.sum(axis=1) + 1) * self.base_kva
        for device in self._injections:
            power = device.p_kw.sum()
            most += abs(power.constant[:, 0]) + self._variables.reach(power)[:, 0]
        return most

    def gross_kw(self) -> float:
        """About the most that the devices so far, the loads and the idle network move in a slot."""
        circuit = Circuit(self.network, self.ports, self.demand)
        no_currents = np.zeros((circuit.slot_count, circuit.port_count))
        phasors = circuit.phasors(rough_state(circuit), no_currents)
        import_rows = Rows.stack([self.substation_power()[0].sum()], circuit, 0)
        idle_import = import_rows(phasors, np.empty(0))
        loads = abs(self.demand.power).sum(axis=1) * self.base_kva
        return float((abs(idle_import) + loads + self.most_supplied_kw()).max())

    # Costs.

    def add_cost(self, cost: Expression) -> None:
        """Add to the cost of each slot, in the currency of the prices."""
        self._costs.smooth += self._in_slots("A cost", cost).sum()

    def add_squared_cost(self, root: Expression) -> None:
        """Add the square of each column of `root` to the cost of each slot."""
        self._costs.squares.append(self._in_slots("A squared cost", root))

    def add_surcharge(self, cost: Expression, most: ArrayLike, *, label: str = "surcharge") -> None:
        """Add `cost` wherever it is positive, and keep it at or below `most`."""
        cost = self._in_slots("A surcharge", cost)
        helper = self._variable(label, 0, most, cost.shape[1], usual_size=cost.sizes())
        self._costs.surcharges.append(cost)
        self._costs.on_helpers += helper.sum()
        self._keep_below_helper(label, cost, helper)

    def add_peak_cost(self, cost: Expression, most: float, *, label: str = "peak") -> None:
        """Add the largest `cost` of any slot, if that is positive, and keep it at or below `most`.

        It is shared evenly among the slots. Each has a variable for it, and all those are equal.
        """
        cost = self._in_slots("A peak cost", cost).sum()
        slot_count = self.scenario.slot_count
        peak = self._variable(label, 0, most, 1, usual_size=cost.sizes().max())
        rise = (peak - peak.previous()) * (np.arange(slot_count) > 0)
        self.require_equal("the peak", rise, 0, label=label)
        self._costs.peaks.append(cost / slot_count)
        self._costs.on_helpers += peak / slot_count
        self._keep_below_helper(label, cost, peak)

    def add_loss_cost(self, per_mwh: ArrayLike) -> None:
        """Charge for the network's losses: all that the sources and the ports put into it."""
        self._costs.loss_price_per_mwh += table(per_mwh)[:, 0]

    # Constraints on the devices. A `label` is what a certificate calls the rows.

    def require_at_most(self, name: str, value: Value, most: Value, *, label: str = "") -> None:
        """A constraint on the variables of the device `name`. It may span slots."""
        room = _linear(name, most) - _linear(name, value)
        if self.scenario.feeder.rules.caps_scales:
            # Room that the variables cannot use would only inflate the row's size. So a row keeps
            # at most twice what they can.
            reach = self._variables.reach(room)
            most_room = np.where(reach > 0, 2 * reach, 1)
            room = replace(room, constant=room.constant.clip(max=most_room))
        self._inequalities.append(self._constraint(name, label or f"{name} at most", room))

    def require_equal(self, name: str, value: Value, other: Value, *, label: str = "") -> None:
        """An equation on the variables of the device `name`. It may span slots."""
        difference = _linear(name, value) - _linear(name, other)
        self._equations.append(self._constraint(name, label or f"{name} equal", difference))

    def require_in_circle(
        self, name: str, p: Expression, q: Expression, radius: float, *, label: str = ""
    ) -> None:
        """Keep ``hypot(p, q)`` within a positive `radius`."""
        p = self._in_slots(name, _linear(name, p))
        q = self._in_slots(name, _linear(name, q))
        one = Expression(np.ones((p.shape[0], 1)))
        for column in range(p.shape[1]):
            rows = side_by_side([one, p[column] / radius, q[column] / radius])
            block_name = self._name("constraint", label or f"{name} in circle")
            block = Block(block_name, rows.shape, table(radius), places=_CIRCLE_COLUMNS)
            self._circles.append(_Constraint(name, rows, block))

    def require_exclusive(self, first: Expression, second: Expression) -> None:
        """Keep one of two variables at zero in each slot and column. Both must start at zero."""
        pair = [as_expression(first), as_expression(second)]
        if not all(map(self._variables.are_plain_from_zero, pair)):
            raise InputError(
                "require_exclusive takes variables as Model.variable returns them, each with a "
                "lower bound of zero. Make a variable for any other value, and tie it with "
                "require_equal."
            )
        first, second = (self._in_slots("An exclusive pair", side) for side in pair)
        if first.shape != second.shape:
            raise InputError(
                f"require_exclusive pairs its variables one to one, but they have {first.shape[1]} "
                f"and {second.shape[1]} columns. Call it once for each pair of columns."
            )
        _, in_first, in_second = np.intersect1d(
            first.linear["cell"], second.linear["cell"], return_indices=True
        )
        numbers = [first.linear["variable"][in_first], second.linear["variable"][in_second]]
        self._complementary.append(np.column_stack(numbers))

    # Limits on the network.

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
        *,
        label: str = "",
        column_names: Sequence[Sequence[str]] = (),
    ) -> None:
        """Require ``excess(setting) <= 0`` in each slot, on what the network does in that slot.

        Shadow prices and easings come from calling `excess` with other settings, so it must fall as
        the setting moves towards `loosest`. `places` names the element and phase of each column.
        `scale` is the size of excess against which a violation is measured, if not that of its own
        terms. `title` is what messages call it. A certificate calls it by its key and its places,
        unless it has a `label` and `column_names`.
        """
        settings = np.broadcast_to(table(setting), (self.scenario.slot_count, 1))
        rows = self._in_slots(key, excess(settings))
        size = rows.sizes() if scale is None else table(scale)
        name = self._name("limit", label or key)
        limit = Limit(
            key=key,
            title=title,
            unit=unit,
            places=places or [("", "")] * rows.shape[1],
            setting=settings,
            loosest=loosest,
            excess=excess,
            scale=size,
            block=Block(name, rows.shape, size, places=column_names or places or ()),
            exceptions=self._idle_settings.get(key),
        )
        self._limits.append(limit)

    def limit_magnitude(
        self,
        key: str,
        setting: ArrayLike,
        squared: Expression,
        is_lower: bool = False,
        is_adjustable: bool = True,
        **options: Any,
    ) -> Limit:
        """A `limit`, with its `options`, on a magnitude of which `squared` is the square."""
        if is_lower:
            self.limit(key, setting, lambda least: least**2 - squared, loosest=0, **options)
        else:
            self.limit(key, setting, lambda most: squared - most**2, loosest=np.inf, **options)
        self._limits[-1] = replace(self._limits[-1], squared=squared, is_adjustable=is_adjustable)
        return self._limits[-1]

    def limit_shedding(self) -> None:
        """Let a share of all load be shed in each slot, and limit that share to zero.

        A feeder that collapses under its load then has power flows, at which that conflict can be
        proved.
        """
        shed = 1 - self.variable(0, 1, label="share of the load served")
        self._shed_share = shed
        self.limit("shedding", 0, lambda most: shed - most, "of the load", scale=1)

    def know_voltage_range(self, ports: Sequence[Port], low: np.ndarray, high: np.ndarray) -> None:
        """Tell the bound the range, slots by ports, in which limits keep these ports' voltages."""
        self._voltage_ranges.append((ports, np.stack([low, high])))

    # What the result says.

    def report_energy(self, name: str, energy_kwh: Expression) -> None:
        """List what a device holds at the end of each slot in the result's storage table."""
        self._stores[name] = energy_kwh

    def assume(self, condition: str) -> None:
        """State, as a sentence for the result, a condition under which the bound holds."""
        self._assumptions.append(condition)

    def impossible(self, text: str, *cures: Mapping[str, Any]) -> None:
        """State a plain reason why there is no dispatch, and changes of keys that remove it."""
        self._causes.append(Cause(text, cures))

    # The finished problem.

    def finish(self, cost_weight: float = 1.0, penalty: Expression | None = None) -> StatedProblem:
        """The problem of minimising ``cost_weight * cost`` plus the squares of `penalty`."""
        variables = self._variables
        supply = self._supply()
        circuit = Circuit(self.network, self.ports, self.demand)
        stack = partial(Rows.stack, circuit=circuit, variable_count=len(variables))

        loss_price_per_kw = self._costs.loss_price_per_mwh * self.scenario.slot_hours / 1e3
        smooth_cost = self._costs.smooth
        if loss_price_per_kw.any():
            smooth_cost = smooth_cost + self.loss_kw() * loss_price_per_kw
        scaled = self._costs.objective(smooth_cost, cost_weight, penalty, supply, stack)

        whole = self._whole_numbers
        helper_rows = stack([rows for rows, _ in self._helper_rows])
        substation = Injection("pcc", "pcc", self.substation_nodes(), (), *self.substation_power())
        without_limits = StatedProblem(
            circuit=circuit,
            low=variables.bounds[0],
            high=variables.bounds[1],
            slot_of=variables.slot_of.astype(int),
            step=np.bincount(whole["variable"], 1 / whole["weight"], len(variables)),
            complementary=np.vstack(self._complementary),
            supply=supply,
            objective=scaled.objective,
            unit=scaled.unit,
            base_cost=scaled.base_cost,
            loss_price=loss_price_per_kw * self.base_kva * cost_weight / scaled.unit,
            bill=self._costs.bill(smooth_cost, stack),
            named_limits=(),
            keys=(),
            limits=helper_rows,
            limit_of=np.zeros(len(helper_rows), dtype=int),
            limit_size=1.0,
            devices=self._device_cones(stack),
            voltage_range=self._voltage_range(),
            assumed_range=self.scenario.limits.load_voltage_pu,
            substation=substation,
            injections=self._injections,
            stores=self._stores,
            taps=self._taps,
            assumptions=self._assumptions,
            causes=self._causes,
            variable_blocks=variables.blocks,
            constraint_blocks=[constraint.block for constraint in self._constraints],
            helper_blocks=[block for _, block in self._helper_rows],
        )
        return without_limits.with_limits(self._limits)

    @property
    def _constraints(self) -> list[_Constraint]:
        """The devices' constraints, in the order of their cones."""
        return [*self._equations, *self._inequalities, *self._circles]

    def _device_cones(self, stack: Stacker) -> Cones:
        """`Problem.devices`."""
        constraints = self._constraints
        expressions = [constraint.rows for constraint in constraints]
        row_counts = [rows.constant.size for rows in expressions]
        spans_slots = map(self._variables.spans_slots, expressions)
        return Cones(
            rows=stack(expressions),
            zeros=sum(equation.rows.constant.size for equation in self._equations),
            signs=sum(inequality.rows.constant.size for inequality in self._inequalities),
            owner=np.repeat([constraint.device for constraint in constraints], row_counts),
            coupling=np.concatenate([np.empty(0, bool), *spans_slots]),
        )

    def _voltage_range(self) -> np.ndarray:
        """The least and the greatest voltage that limits allow: shape (2, slots, ports)."""
        allowed = np.zeros((2, self.scenario.slot_count, len(self.ports.numbers)))
        allowed[1] = np.inf
        for ports, ranges in self._voltage_ranges:
            numbers = np.array([self.ports.find(port) for port in ports])
            exists = numbers >= 0
            allowed[:, :, numbers[exists]] = ranges[:, :, exists]
        return allowed

    def _supply(self) -> sparse.csr_array:
        """`Problem.supply`, whose last column holds the constants."""
        port_count = len(self.ports.numbers)
        slot_count = self.scenario.slot_count
        last_column = len(self._variables)
        entries = [(np.empty(0, complex), np.empty(0, int), np.empty(0, int))]
        for ports, p_kw, q_kvar in self._port_powers():
            row_of_cell = (np.arange(slot_count)[:, None] * port_count + ports).ravel()
            constant_columns = np.full(len(row_of_cell), last_column)
            for power, axis in ((p_kw, 1), (q_kvar, 1j)):
                terms = power.linear
                term_rows = row_of_cell[terms["cell"]]
                entries.append((axis * terms["weight"], term_rows, terms["variable"]))
                entries.append((axis * power.constant.ravel(), row_of_cell, constant_columns))
        kva, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = (slot_count * port_count, last_column + 1)
        return sparse.csr_array((kva / self.base_kva, (rows, columns)), shape)

    def _port_powers(self) -> list[tuple[Sequence[int], Expression, Expression]]:
        """Ports, with the kW and kvar supplied there by devices and by load that is shed.

        At the ports of a free tap, its relative change rho takes the place of real power.
        """
        powers = [(device.ports, device.p_kw, device.q_kvar) for device in self._injections]
        if self._shed_share is not None:
            load_kva = self.demand.power * self.base_kva
            shed_kw = self._shed_share * load_kva.real
            shed_kvar = self._shed_share * load_kva.imag
            powers.append((self.demand.port.tolist(), shed_kw, shed_kvar))
        inner_nodes = self.network.nodes[self.network.bus_node_count :]
        for key, tap in self._taps.items():
            ports = [k for k, (transformer, _) in enumerate(inner_nodes) if transformer == key[0]]
            rho = tap / self.scenario.feeder.controls.taps[key] - 1
            shape = (self.scenario.slot_count, len(ports))
            as_kw = (rho * self.base_kva).broadcast(shape)
            powers.append((ports, as_kw, Expression(np.zeros(shape))))
        return powers

    # Names and sizes.

    def _name(self, family: str, label: str) -> BlockName:
        """The name of the present owner's next block of variables, constraints or limit rows."""
        key = (family, self._owner, label)
        repeat = self._name_counts[key]
        self._name_counts[key] += 1
        return BlockName(self._owner, str(label), repeat)

    def _variable(
        self, label: str, low: ArrayLike, high: ArrayLike, columns: int, usual_size: ArrayLike
    ) -> Expression:
        """New variables. A bound far above the `usual_size` does not count as their size."""
        caps_size = self.scenario.feeder.rules.caps_scales
        most_size = _MOST_SIZE * table(usual_size) if caps_size else np.inf
        return self._variables.add(self._name("variable", label), low, high, columns, most_size)

    def _constraint(self, device: str, label: str, rows: Expression) -> _Constraint:
        """The `rows`, each over its size."""
        sizes = rows.sizes()
        block = Block(self._name("constraint", label), rows.shape, sizes)
        return _Constraint(device, rows / sizes, block)

    def _keep_below_helper(self, label: str, cost: Expression, helper: Expression) -> None:
        """Add the limit rows ``cost <= helper``, which have no key and no setting."""
        sizes = cost.sizes()
        block = Block(self._name("limit", label), cost.shape, sizes)
        self._helper_rows.append(((cost - helper) / sizes, block))

    def _in_slots(self, what: str, value: Expression) -> Expression:
        """`value` with a row for each slot. The bound goes slot by slot, so no row may mix them."""
        value = value.broadcast((self.scenario.slot_count, value.shape[1]))
        if self._variables.spans_slots(value).any():
            raise InputError(
                f"{what} may not mix slots. Make a variable for it in each slot, and tie that to "
                "other slots with require_equal or require_at_most."
            )
        return value


def _linear(name: str, value: Value) -> Expression:
    """`value` as an expression, after checking that it holds no voltage or current."""
    expression = as_expression(value)
    if len(expression.products):
        raise InputError(
            f"{name}: this may depend on variables only. Use Model.limit for voltages and flows."
        )
    return expression
