"""A second statement of the dispatch problem, for small feeders, to judge results by.

It starts from the scenario and the feeder's primitive admittances, and uses nothing of the
package's network, problem or methods. It works in volts and amperes with dense matrices, and on
many points at once.
"""

from itertools import product

import numpy as np
from scipy.optimize import minimize

NUMBER = {"a": 1, "b": 2, "c": 3}
MET = 1e-10
"""How far a rival's point may be outside a constraint."""


class Grid:
    """Modified nodal analysis of the feeder.

    The unknowns are the node voltages, then the currents of the source and the lines.
    """

    def __init__(self, scenario, ports, capacitors_on):
        feeder = scenario.feeder
        self.nodes = [(bus.name, k) for bus in feeder.buses.values() for k in bus.numbers]
        lines = [element for element in feeder.elements if element.kind == "line"]
        (source,) = feeder.sources
        self.size = (
            len(self.nodes) + len(source.nodes) + sum(len(line.nodes) // 2 for line in lines)
        )
        self.series = {}
        self.ohms = {}
        self.capacitors = np.zeros((self.size, self.size), complex)
        self._matrix = np.zeros_like(self.capacitors)
        self._used = len(self.nodes)
        self._branch("source", source.returns, source.nodes, source.admittance)
        for element in feeder.elements:
            at = self.pick(element.nodes)
            y = element.admittance
            if element.kind == "line":
                n = len(y) // 2
                series = -y[:n, n:]
                self._branch(element.label, element.nodes[:n], element.nodes[n:], series)
                y = y - np.block([[series, -series], [-series, series]])
            if element.kind == "capacitor":
                if element.label in capacitors_on:
                    y = feeder.capacitors_on[element.name] * capacitors_on[element.label]
                self.capacitors += at.T @ y @ at
            self._matrix += at.T @ y @ at
        emf = np.zeros(self.size, complex)
        emf[self.series["source"]] = source.phasors
        firsts = [first for first, _ in ports]
        seconds = [second for _, second in ports]
        self.across = self.pick(firsts) - self.pick(seconds)
        self.idle = np.linalg.solve(self._matrix, emf)
        self.response = np.linalg.solve(self._matrix, self.across.T).T

    def pick(self, nodes):
        rows = np.zeros((len(nodes), self.size))
        for row, node in zip(rows, nodes, strict=True):
            if node[1]:
                row[self.nodes.index(node)] = 1
        return rows

    def _branch(self, name, tails, heads, admittance):
        currents = slice(self._used, self._used + len(tails))
        self.series[name] = currents
        self._used = currents.stop
        incidence = self.pick(tails) - self.pick(heads)
        impedance = np.linalg.inv(admittance)
        self.ohms[name] = impedance.diagonal().real
        self._matrix[:, currents] += incidence.T
        self._matrix[currents] -= incidence
        self._matrix[currents, currents] += impedance


class Oracle:
    """The dispatch problem of a scenario, as functions of points.

    A point has each real and reactive power that can move, in each slot, over its largest size.
    """

    def __init__(self, scenario):
        feeder = scenario.feeder
        self.scenario = scenario
        self.series = scenario.series
        self.slots = scenario.slot_count
        self.hours = scenario.slot_hours
        self.devices = [
            *scenario.generators,
            *scenario.elastic_loads,
            *scenario.storage,
            *scenario.solar,
        ]
        self.terminals = [(unit, phase) for unit in self.devices for phase in _phases(unit)]
        loads = [
            (k, load, port) for k, load in enumerate(scenario.fixed_loads) for port in load.ports
        ]
        self.load_count = len(loads)
        self.ports = [port for *_, port in loads] + [
            ((unit.bus, NUMBER[phase]), (unit.bus, 4 if 4 in feeder.buses[unit.bus].numbers else 0))
            for unit, phase in self.terminals
        ]
        p, q = scenario.load_factors()
        self.demand = {}
        for column, (k, load, _) in enumerate(loads):
            for exponent, power in load.terms:
                table = self.demand.setdefault(
                    exponent, np.zeros((self.slots, len(self.ports)), complex)
                )
                table[:, column] += (p[:, k] * power.real + 1j * q[:, k] * power.imag) / (
                    load.rated_volts**exponent
                )
        names = scenario.switched_capacitors
        self.grids = {
            states: Grid(scenario, self.ports, dict(zip(names, states, strict=True)))
            for states in product((0, 1), repeat=len(names))
        }
        self.grid = next(iter(self.grids.values()))
        self.base = np.array([feeder.buses[bus].base_volts for bus, _ in self.grid.nodes])
        self.level = self.series(scenario.source.voltage_pu or feeder.sources[0].voltage_pu)
        self.kva = abs(p).max(axis=0) @ [abs(load.nominal_kva) for load in scenario.fixed_loads] / 3
        self._lay_out()

    def _lay_out(self):
        """Set `low` and `high`, which bound a point, and `spread`, which maps it to powers."""
        low = []
        high = []
        columns = []
        signed = []
        self.fixed = np.zeros((self.slots, len(self.terminals)), complex)
        for unit in self.devices:
            own = self._columns(unit)
            for group in [own] if getattr(unit, "balanced", False) else [[k] for k in own]:
                for part, ends in zip((1, 1j), self._ranges(unit), strict=True):
                    for t, (least, most) in enumerate(zip(*map(self.series, ends), strict=True)):
                        column = np.zeros_like(self.fixed)
                        column[t, group] = part
                        if least == most:
                            self.fixed += column * least
                            continue
                        size = max(abs(least), abs(most))
                        low.append(least / size)
                        high.append(most / size)
                        columns.append(column.ravel() * size)
                        signed.append(hasattr(unit, "efficiency"))
        self.low = np.array(low)
        self.high = np.array(high)
        self.signed = np.array(signed, bool)
        self.spread = np.reshape(columns, (len(low), self.fixed.size))

    def _columns(self, unit):
        return [k for k, (other, _) in enumerate(self.terminals) if other is unit]

    def _ranges(self, unit):
        if hasattr(unit, "efficiency"):
            return (-unit.p_max_kw, unit.p_max_kw), (0, 0)
        if hasattr(unit, "kva"):
            return (0, self.series(unit.available) * unit.kva), (-unit.kva, unit.kva)
        if hasattr(unit, "energy_kwh"):
            (share,) = self.scenario.windows(unit.start, unit.end)
            most = (share > 0) * unit.energy_kwh / self.hours
            if unit.p_max_kw is not None:
                most = np.minimum(most, share * unit.p_max_kw)
            return (-most, 0), (0, 0)
        if unit.q_max_kvar is not None:
            return (unit.p_min_kw, unit.p_max_kw), (unit.q_min_kvar, unit.q_max_kvar)
        most = self.series(unit.p_max_kw) * _tangent(self.series(unit.pf_min or 1))
        return (unit.p_min_kw, unit.p_max_kw), (-most, most)

    def powers(self, points):
        """kVA by point, slot and terminal."""
        return (points @ self.spread).reshape(len(points), *self.fixed.shape) + self.fixed

    def flow(self, points, states):
        """The unknowns and each port's injected current, by point and slot. NaN if it diverges."""
        grids = [self.grids[state] for state in states]
        idle = np.array([grid.idle for grid in grids]) * self.level[:, None]
        response = np.array([grid.response for grid in grids])
        open_volts = (idle @ self.grid.across.T)[:, None]
        ohms = response @ self.grid.across.T
        load_columns = [(0, 0), (0, 0), (self.load_count, 0)]
        supplied = np.pad(1e3 * self.powers(points), load_columns).swapaxes(0, 1)
        # A single given point may be near the nose of the voltage curve, where this is slow.
        iterations = 150 if len(points) > 1 else 20_000
        volts = open_volts
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                size = abs(volts)
                drawn = sum(
                    table[:, None] * size**exponent for exponent, table in self.demand.items()
                )
                amps = ((supplied - drawn) / volts).conj()
                before = volts
                volts = open_volts + amps @ ohms
                moving = ~(abs(volts - before) < 1e-13 * size).all(axis=(0, 2))
                if not moving.any():
                    break
        amps[:, moving] = np.nan
        return (idle[:, None] + amps @ response).swapaxes(0, 1), amps.swapaxes(0, 1)

    def voltages(self, unknowns):
        return unknowns[..., : len(self.base)] / self.base

    def substation(self, unknowns):
        at = self.grid.pick(self.scenario.feeder.sources[0].nodes)
        return unknowns @ at.T * unknowns[..., self.grid.series["source"]].conj() / 1e3

    def line(self, unknowns, name):
        """The currents and kW lost in a line's phases, and the currents of its neutrals."""
        element = next(e for e in self.scenario.feeder.elements if e.name == f"line.{name}")
        amps = unknowns[..., self.grid.series[name]]
        is_phase = np.array([number < 4 for _, number in element.nodes[amps.shape[-1] :]])
        matrix = self.scenario.neutral_matrices.get(name)
        neutral = amps[..., ~is_phase] if matrix is None else amps @ np.transpose(matrix)
        loss = abs(amps) ** 2 * self.grid.ohms[name] / 1e3
        return {
            "current_a": abs(amps[..., is_phase]),
            "loss_kw": loss[..., is_phase],
            "neutral_a": abs(neutral),
        }

    def ends(self, unknowns, name):
        """The current of each of a line's phases at both ends, with its charging current."""
        element = next(e for e in self.scenario.feeder.elements if e.name == f"line.{name}")
        amps = unknowns[..., self.grid.series[name]]
        width = amps.shape[-1]
        shunt = element.admittance[:width, :width] + element.admittance[:width, width:]
        near, far = np.split(unknowns @ self.grid.pick(element.nodes).T, 2, axis=-1)
        is_phase = np.tile([number < 4 for _, number in element.nodes[width:]], 2)
        at_ends = np.concatenate([amps + near @ shunt.T, amps - far @ shunt.T], axis=-1)
        return abs(at_ends)[..., is_phase]

    def bus_power(self, unknowns, amps, states, bus):
        """The kVA that a bus's loads and capacitors draw on each of its phases."""
        capacitors = np.einsum(
            "ptj,tij->pti", unknowns, [self.grids[state].capacitors for state in states]
        )
        columns = []
        for k, node in enumerate(self.grid.nodes):
            if node[0] == bus and node[1] < 4:
                power = 1j * (unknowns[..., k] * capacitors[..., k].conj()).imag
                for j, port in enumerate(self.ports[: self.load_count]):
                    if node in port:
                        across = self.grid.across[j]
                        volts = (
                            unknowns[..., k] * across[k] if _is_delta(port) else unknowns @ across
                        )
                        power = power - volts * amps[..., j].conj()
                columns.append(power / 1e3)
        return np.stack(columns, axis=-1)

    def unbalance(self, unknowns):
        """In per cent at each three-phase bus."""
        buses = [
            bus.name for bus in self.scenario.feeder.buses.values() if bus.numbers[:3] == (1, 2, 3)
        ]
        columns = [[self.grid.nodes.index((bus, k)) for k in (1, 2, 3)] for bus in buses]
        volts = unknowns[..., columns]
        turn = np.exp(2j * np.pi / 3 * np.arange(3))
        one = abs(volts @ turn)
        other = abs(volts @ turn.conj())
        return 100 * np.minimum(one, other) / np.maximum(one, other)

    def judge(self, points, states, assume=True):
        """By point: each slot's cost, margins that must not be negative, and errors that must be 0.

        With `assume`, the margins include the range of voltage that a bound takes as given.
        """
        unknowns, amps = self.flow(points, states)
        scenario = self.scenario
        powers = self.powers(points)
        bought = self.substation(unknowns).real.sum(axis=-1) / 1e3
        export = scenario.prices if scenario.export_prices is None else scenario.export_prices
        costs = bought * np.where(bought > 0, self.series(scenario.prices), self.series(export))
        margins = list(self._network_margins(unknowns, amps, states))
        errors = [np.zeros((len(points), 0))]
        if assume:
            low, high = scenario.limits.load_voltage_pu
            for port, across in zip(self.ports, self.grid.across, strict=True):
                if port[0][1] and port[1][1]:
                    base = scenario.feeder.buses[port[0][0]].base_volts * (
                        3**0.5 if _is_delta(port) else 1
                    )
                    share = abs(unknowns @ across) / base
                    margins += [share - low, high - share]
        for unit in self.devices:
            power = powers[..., self._columns(unit)]
            p, q = power.real, power.imag
            if hasattr(unit, "efficiency"):
                gain = (
                    -np.where(p > 0, p / unit.efficiency, p * unit.efficiency).sum(axis=-1)
                    * self.hours
                )
                held = (unit.initial_kwh + gain.cumsum(axis=1)) / unit.capacity_kwh
                final = unit.initial_kwh if unit.final_kwh is None else unit.final_kwh
                margins += [held[:, :-1], 1 - held[:, :-1]]
                errors.append(held[:, -1:] - final / unit.capacity_kwh)
            elif hasattr(unit, "kva"):
                margins.append(1 - abs(power / unit.kva) ** 2)
            elif hasattr(unit, "energy_kwh"):
                errors.append(1 + p.sum(axis=1) * self.hours / unit.energy_kwh)
            else:
                megawatts = p.sum(axis=-1) / 1e3
                costs = costs + megawatts * self.series(unit.cost_per_mwh)
                costs = costs + megawatts**2 * self.series(unit.quadratic_cost_per_mw2h)
                if unit.pf_min is not None:
                    margins += self._power_factor(p + 1j * q, unit.pf_min)
                if unit.ramp_kw_per_hour is not None:
                    rise = np.diff(p, axis=1) / (unit.ramp_kw_per_hour * self.hours)
                    margins += [1 - rise, 1 + rise]
        flat = [margin.reshape(len(points), margin[0].size) for margin in margins]
        return costs * self.hours, np.hstack(flat), np.hstack(errors)

    def _network_margins(self, unknowns, amps, states):
        limits = self.scenario.limits
        magnitudes = abs(self.voltages(unknowns))
        for bus in self.scenario.feeder.buses:
            own = magnitudes[..., [node[0] == bus and node[1] < 4 for node in self.grid.nodes]]
            low, high = map(self.series, limits.voltage_pu_by_bus.get(bus, limits.voltage_pu))
            yield from (own - low[:, None], high[:, None] - own)
        if limits.pcc_pf_min is not None:
            yield from self._power_factor(self.substation(unknowns), limits.pcc_pf_min)
        for bus, least in limits.bus_pf_min.items():
            yield from self._power_factor(self.bus_power(unknowns, amps, states, bus), least)
        for name, settings in limits.lines.items():
            quantities = self.line(unknowns, name) | {"current_a": self.ends(unknowns, name)}
            for key, values in quantities.items():
                if getattr(settings, key) is not None:
                    yield 1 - values / self.series(getattr(settings, key))[:, None]
        if limits.unbalance_percent is not None:
            yield 1 - self.unbalance(unknowns) / self.series(limits.unbalance_percent)[:, None]

    def _power_factor(self, power, least):
        """The power must lie within an angle of arccos(least) of the positive real axis."""
        edge = np.exp(1j * np.arccos(self.series(least)))[:, None] / self.kva
        return [(power * edge).imag, (power.conj() * edge).imag, power.real / self.kva]

    def read(self, result):
        """A result's dispatch, as a point and the switched capacitors' states in each slot."""
        table = result.dispatch.set_index(["slot", "device", "phase"])
        rows = [
            (t + 1, unit.name, phase) for t in range(self.slots) for unit, phase in self.terminals
        ]
        power = (table.p_kw + 1j * table.q_kvar).loc[rows].to_numpy() - self.fixed.ravel()
        point = (self.spread.conj() @ power).real / (abs(self.spread) ** 2).sum(axis=1)
        assert abs(point @ self.spread - power).max(initial=0) < 1e-6 * self.kva, (
            "a fixed power has moved"
        )
        controls = result.controls.set_index(["slot", "element"]).value
        names = [f"capacitor.{name}" for name in self.scenario.switched_capacitors]
        return point, [
            tuple(int(controls[t + 1, name]) for name in names) for t in range(self.slots)
        ]

    def schedules(self):
        """Every allowed choice of the capacitors' states in each slot."""
        if self.scenario.capacitor_switching == "slot":
            return list(product(self.grids, repeat=self.slots))
        return [(state,) * self.slots for state in self.grids]

    def grid_points(self, count, random):
        """A full grid if there are few variables, and else random points, many of them on faces."""
        n = len(self.low)
        if n <= 3:
            steps = np.linspace(0, 1, int(count ** (1 / max(n, 1))))
            shares = np.array(list(product(steps, repeat=n)))
        else:
            shares = random.uniform(-0.3, 1.3, (count, n)).clip(0, 1)
        return self.low + shares * (self.high - self.low)

    def cheapest(self, points, states):
        """The least cost among the feasible `points`, and the point that has it.

        If none is feasible, the cost is infinite and the point is the least infeasible one.
        """
        costs, margins, errors = self.judge(points, states)
        violation = np.hstack([-margins, abs(errors)]).max(axis=1)
        broken = np.nan_to_num(violation, nan=np.inf).clip(min=MET)
        costs = np.where(broken <= MET, costs.sum(axis=1), np.inf)
        best = np.lexsort([costs, broken])[0]
        return costs[best], points[best]

    def descend(self, start, states):
        """The cost of the best feasible point that SLSQP meets.

        Storage keeps the directions that it has in `start`.
        """
        n = len(start)
        seen = {}
        low = np.where(self.signed & (start > 0), 0, self.low)
        high = np.where(self.signed & (start <= 0), 0, self.high)
        unit = self.kva * self.hours * max(abs(self.series(self.scenario.prices)).max(), 10) / 1e3

        def at(point):
            if point.tobytes() not in seen:
                steps = np.where(point > (low + high) / 2, -1e-6, 1e-6)
                costs, *rest = self.judge(np.vstack([point, point + np.diag(steps)]), states)
                parts = [
                    np.nan_to_num(part, nan=-1)
                    for part in (-costs.sum(axis=1)[:, None] / unit, *rest)
                ]
                seen[point.tobytes()] = [
                    (part[0], (part[1:] - part[0]).T / steps) for part in parts
                ]
            return seen[point.tobytes()]

        constraints = [
            {
                "type": kind,
                "fun": lambda x, k=k, s=s: at(x)[k][0] + s,
                "jac": lambda x, k=k: at(x)[k][1],
            }
            for kind, k, s in [("ineq", 1, MET / 10), ("eq", 2, 0)]
            if len(at(start)[k][0])
        ]
        minimize(
            lambda x: (-at(x)[0][0][0], -at(x)[0][1][0]),
            start,
            jac=True,
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints=constraints,
            options={"maxiter": 25, "ftol": 1e-11},
            callback=lambda x: _stop_after(len(seen), 40),
        )
        met = np.array([np.frombuffer(key) for key in seen]).reshape(-1, n)
        return self.cheapest(met.clip(low, high), states)[0]

    def search(self, random, starts, hint=None):
        """The least feasible cost from a grid for each schedule, and from several local solves."""
        schedules = self.schedules()
        count = max(30, 300 // len(schedules))
        found = [
            (*self.cheapest(self.grid_points(count, random), states), states)
            for states in schedules
        ]
        random.shuffle(found)
        found.sort(key=lambda entry: entry[0])
        if not len(self.low):
            return found[0][0]
        origins = [found[0][1:]] + ([(hint[0].clip(self.low, self.high), hint[1])] if hint else [])
        origins += [
            (random.uniform(self.low, self.high), found[(k + 1) % len(found)][2])
            for k in range(starts)
        ]
        return min(found[0][0], *(self.descend(*origin) for origin in origins))


def _stop_after(done, most):
    if done > most:
        raise StopIteration


def _phases(unit):
    return unit.phase if hasattr(unit, "phase") else unit.phases


def _tangent(power_factor):
    return np.tan(np.arccos(power_factor))


def _is_delta(port):
    return all(0 < number < 4 for _, number in port)
