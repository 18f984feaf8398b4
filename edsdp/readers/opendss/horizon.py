"""OpenDSS's own time-series run over a scenario's horizon, and what it holds in each slot.

The engine decides what shapes, stored energy, clocks and controllers mean. We step it from slot to slot, and
record each tap and capacitor, and each unit's output.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from edsdp.errors import InputError
from edsdp.readers import child
from edsdp.readers.opendss import units
from edsdp.readers.opendss.elements import read_controls
from edsdp.readers.opendss.engine import Engine, allow_for, open_engine
from edsdp.readers.opendss.loads import read_shape
from edsdp.readers.opendss.reader import LOOSE, OFF, UNIT_CONTROLS
from edsdp.readers.opendss.slots import load_commands, opening_commands, source_commands
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.readers.opendss.topology import earthing
from edsdp.scenario import Loads, Scenario
from edsdp.scenario.clock import Clock, slot_list
from edsdp.scenario.feeder import SHAPE_KINDS, Controls, Unit
from edsdp.scenario.operation import Operation
from edsdp.scenario.problems import listing

_FLAT, _LEVEL = "edsdp_flat", "edsdp_level"
"""The shapes of loads, and of sources, that the scenario sets. The engine cannot take a shape away."""
_TOLERANCES = (1e-9, 1e-6, LOOSE)
"""Of the engine's power flow, in per unit. Taps need only the second. A unit's output is only as exact as
the voltages, so it gets the first that the engine reaches."""
_ITERATIONS = 500
_SAME_SUPPLY = 1e-5
"""The share by which two solves of one slot may differ in the substation's power without a note."""


@dataclass(frozen=True)
class _Plan:
    """All that the child needs for a run."""

    name: str
    script: str
    opening: list[str]
    commands: list[list[str]]
    """Those of each slot."""
    clock: Clock
    averaged: Sequence[str]
    """The shapes whose points are not the slots."""
    buses: list[str]
    start: Controls
    measured: Sequence[Unit]
    sunny: dict[str, str]
    """The unit of each device that takes its sunshine from the script."""
    tolerances: Sequence[float]
    is_trial: bool = False
    """Whether each slot's commands place all controls, and the run only tells whether they then rest."""


def operate(scenario: Scenario) -> Operation:
    """What the script's own equipment does in each slot. The engine is asked only if anything can change."""
    feeder, held = scenario.feeder, Operation.of_snapshot(scenario)
    follows = scenario.controls != "frozen" and feeder.has_controls
    varies = scenario.fixed_units or scenario.sunlit_units() or scenario.followed.shapes
    if not follows and not (varies and feeder.format > 1):
        return held
    levels = _levels(scenario, held.levels)
    found = _cached_run(pickle.dumps(_plan(scenario, held.levels)))
    if feeder.format == 1:  # Only taps and capacitors moved.
        return replace(held, controls=found.controls)
    return replace(found, controls=found.controls if follows else held.controls, levels=levels)


def settle(
    scenario: Scenario, opening: list[str], commands: Sequence[list[str]], is_trial: bool = False
) -> Operation:
    """Where the script's controls come to rest under a dispatch, with each slot starting from the one before.

    `opening` defines what stands in for the devices and the script's units, and `commands` set it in each
    slot, along with the taps and capacitors that are decisions. In a trial they set all of those. The result
    then has them as they were set, and the slots in which any moved are `restless`.
    """
    plan = _plan(scenario, Operation.of_snapshot(scenario).levels, has_units=False)
    decided = [name for name, target in scenario.feeder.automatic.items() if target in scenario.decided]
    plan = replace(
        plan,
        opening=[*opening, *plan.opening, *(f"disable {quote(name)}" for name in decided)],
        commands=[own + more for own, more in zip(plan.commands, commands, strict=True)],
        is_trial=is_trial,
    )
    return _cached_run(pickle.dumps(plan))


def _levels(scenario: Scenario, steady: np.ndarray) -> np.ndarray:
    """The factor on the sources' voltage. A source's shape replaces its `pu`, or its kV to ground."""
    levels = []
    for source in scenario.feeder.sources:
        if shape := scenario.followed.shapes.get(source.name):
            scale = 1e3 / abs(source.phasors[0]) if shape.actual else 1
            levels.append(
                scenario.followed.clock.means(60 * shape.hours, shape.p) * scale / source.voltage_pu
            )
        else:
            levels.append(steady)
    if not np.allclose(levels, levels[0], rtol=1e-9, atol=0):
        raise InputError(
            f"the sources of {scenario.feeder.name} follow different shapes, which cannot be represented: "
            "give them one shape, or set source.voltage_pu"
        )
    return levels[0]


def _plan(scenario: Scenario, levels: np.ndarray, has_units: bool = True) -> _Plan:
    """Loads follow their own shapes in the engine, unless the scenario changes them.

    In format 1 each slot was a snapshot, in which only taps and capacitors moved.
    """
    feeder, followed, frozen = scenario.feeder, scenario.followed, scenario.controls == "frozen"
    in_time = feeder.format > 1
    moving = scenario.fixed_units * in_time * has_units
    taken = sorted(set(feeder.units) - {unit.name for unit in scenario.fixed_units * has_units})
    opening = opening_commands(scenario, taken, snapshot=(frozen and feeder.has_controls) or not in_time)
    off = ("regcontrol", "capcontrol") * frozen + UNIT_CONTROLS * (not moving)
    opening += [f"batchedit {kind}..* enabled=no" for kind in off]
    commands = list(source_commands(scenario, levels))
    if scenario.source.voltage_pu is not None:
        opening += _imposing(_LEVEL, "vsource")
        for own, level in zip(commands, levels.tolist(), strict=True):
            own.append(f"edit loadshape.{_LEVEL} mult=[{level!r}]")
    if scenario.loads != Loads() or not in_time:
        opening += [*feeder.pinning, *_imposing(_FLAT, "load")]
        # Generators and storage can be set to start by the multiplier, so beside them it is left alone.
        for own, more in zip(commands, load_commands(scenario, multiplier=not moving), strict=True):
            own += more
    if in_time:
        opening.append(f"set mode={followed.kind} number=1 stepsize={60 * scenario.slot_minutes!r}s")
    tolerances = (
        _TOLERANCES if moving else [_TOLERANCES[1] if in_time else max(feeder.tolerance, _TOLERANCES[1])]
    )
    opening.append(f"set miniterations=2 maxiterations={_ITERATIONS if moving else 100}")
    sunny = {device: unit.name for device, unit in scenario.sunlit_units().items() if has_units}
    averaged = followed.averaged if in_time else []
    return _Plan(
        feeder.name,
        feeder.script,
        opening,
        commands,
        followed.clock,
        averaged,
        list(feeder.buses),
        feeder.controls,
        moving,
        sunny,
        tolerances,
    )


def _imposing(shape: str, kind: str) -> list[str]:
    every = " ".join(f"{key}={shape}" for key in SHAPE_KINDS)
    return [f"new loadshape.{shape} npts=1 mult=[1]", f"batchedit {kind}..* {every}"]


@lru_cache(maxsize=4)
def _cached_run(plan: bytes) -> Operation:
    """Solving, saving and verifying ask for the same run, and so may the runs of a sweep."""
    return child.call(_run, pickle.loads(plan))


def _run(plan: _Plan) -> Operation:
    """In the child: step through the slots, and start again on easier terms while the engine needs them."""
    tolerances, steadying = list(plan.tolerances), list[str]()
    while True:
        child.reach(place := f"the time-series run of {plan.name}")
        try:
            with open_engine() as engine:
                run = _Run(engine, plan, [*steadying, f"set tolerance={tolerances[0]}"])
                for slot in range(len(plan.commands)):
                    child.reach(place := f"the time-series run of {plan.name}, slot {slot + 1}")
                    if not run.solve(slot):
                        if more := [command for command in _steadying(engine) if command not in steadying]:
                            steadying += more
                            break
                        if plan.measured and tolerances[1:]:
                            del tolerances[0]
                            break
                    run.record(slot)
                else:
                    return run.operation()
        except ScriptError as error:
            raise InputError(f"{place}: {error}") from None


def _steadying(engine: Engine) -> list[str]:
    """Commands that help the engine converge: damp generators, and hide the few buses that only tremble.

    Where only stray admittance fixes a voltage to ground, rounding keeps it moving, although all currents
    have settled. Its test is in per unit, so a huge base hides such a bus.
    """
    circuit, before = engine.circuit, np.array(engine.circuit.AllBusVmag)
    if not circuit.Solution.Mode or not np.isfinite(before).all():
        return []
    circuit.Solution.SolveNoControl()
    moving = ~np.isclose(circuit.AllBusVmag, before, rtol=_TOLERANCES[0] / 10, atol=_TOLERANCES[0])
    buses = {name.rpartition(".")[0] for name in np.array(circuit.AllNodeNames)[moving].tolist()}
    hidden = sorted(buses) if 2 * len(buses) <= circuit.NumBuses else []
    return units.damping(engine) + [f"setkvbase bus={quote(bus)} kvln=1e9" for bus in hidden]


class _Run:
    """Steps the engine, and keeps what it holds after each step."""

    def __init__(self, engine: Engine, plan: _Plan, terms: list[str]) -> None:
        self.engine, self.plan, count = engine, plan, len(plan.commands)
        allow_for(plan.script)
        engine.run_all(line for line in plan.script.split("\n") if not line.startswith("!"))
        mode = "off" if engine.circuit.Solution.ControlMode == OFF else "static"
        engine.run_all([*plan.opening, *terms, f"set controlmode={mode}"])
        engine.run_all(earthing(engine, set(plan.buses), UNIT_CONTROLS))
        shapes = [read_shape(engine, name) for name in plan.averaged]
        self._means = {
            shape.name: [plan.clock.means(60 * shape.hours, values).tolist() for values in (shape.p, shape.q)]
            for shape in shapes
        }
        self._incidences = [units.incidence(engine, unit) for unit in plan.measured]
        self._known = {plan.start.positions(): plan.start}
        self._controls: list[Controls] = []
        self._drawn = {unit.name: np.zeros((count, len(unit.ports)), complex) for unit in plan.measured}
        self._sunshine = {name: np.zeros(count) for name in plan.sunny}
        self._supplied = np.full(count, np.nan, complex)
        self._placed: Controls | None = None
        self._restless: set[int] = set()
        self._notes: list[str] = []

    def solve(self, slot: int) -> bool:
        """Solve one slot, and tell whether it converged. The engine's clock then shows the slot's end."""
        engine, plan, solution = self.engine, self.plan, self.engine.circuit.Solution
        allow_for(plan.script)
        engine.run_all(plan.commands[slot])
        for name, (p, q) in self._means.items():
            point = f"npts=1 interval=1 mult=[{p[slot]!r}] qmult=[{q[slot]!r}]"
            engine.run(f"edit {quote('loadshape.' + name)} {point}")
        if solution.Mode:
            hour, minutes = divmod(float(plan.clock.begins[slot]), 60)
            engine.run(f"set hour={int(hour)} sec={60 * minutes!r}")
        if plan.is_trial:
            solution.SolveNoControl()  # This brings the admittances up to date.
            self._placed = self._standing()
        ahead = self._solve_ahead() if slot == 0 and plan.measured else None
        if not engine.solve():
            return False
        self._supplied[slot] = -complex(*engine.circuit.TotalPower)
        if ahead is not None and abs(ahead - self._supplied[slot]) > _SAME_SUPPLY * abs(ahead):
            self._notes.append(
                "Slot 1 was solved twice, since OpenDSS's own run can miss a controller's order."
            )
        return True

    def record(self, slot: int) -> None:
        """Keep what the engine holds after the slot's solve."""
        engine, plan, converged = self.engine, self.plan, not np.isnan(self._supplied[slot])
        if plan.measured and not converged:
            raise ScriptError(
                f"OpenDSS finds no power flow, so the output of {listing(list(self._drawn))} is unknown: "
                "lower the load, or dispatch those units"
            )
        for unit, matrix in zip(plan.measured, self._incidences, strict=True):
            self._drawn[unit.name][slot] = units.measure(engine, unit, matrix)
        for name, values in self._sunshine.items():
            values[slot] = units.sunshine_kw(engine, plan.sunny[name])
        if not converged or not engine.controls_settled:
            self._restless.add(slot)
            engine.refresh()
            engine.run("init")  # The next slot must not start from voltages that ran away.
        standing = self._standing()
        self._controls.append(self._placed or standing)
        if self._controls[-1] is not standing:
            self._restless.add(slot)

    def operation(self) -> Operation:
        if self._restless:
            slots = slot_list([slot + 1 for slot in sorted(self._restless)])
            self._notes.append(
                f"OpenDSS's own run did not settle in {slots}: there, taps, capacitors "
                "and the script's units are where it stopped."
            )
        levels = np.ones(len(self._controls))
        return Operation(
            self._controls,
            levels,
            self._drawn,
            self._sunshine,
            self._supplied,
            tuple(self._notes),
            frozenset(self._restless),
        )

    def _solve_ahead(self) -> complex | None:
        """Solve the first slot once more beforehand, where the engine needs it. Give the substation's power.

        A new run puts storage to idle, but keeps its set-point. If the first slot calls for that same power,
        a controller switches it on without asking for another power flow. And while the engine first probes
        a generator that holds a voltage, the admittances of units change but the system's matrix does not.
        """
        engine, solution = self.engine, self.engine.circuit.Solution
        if holds_voltage := bool(units.damping(engine)):
            self._notes.append(
                "Beside a generator that holds a voltage, OpenDSS's own run can be out of balance, and then "
                "differs from this one."
            )
        if not holds_voltage and not any(engine.enabled("storagecontroller")):
            return None
        start = solution.dblHour
        solution.dblHour = start + self.plan.clock.slot_minutes / 60
        engine.solve_in_place()
        solution.dblHour, engine.context.YMatrix.SystemYChanged = start, True
        return -complex(*engine.circuit.TotalPower)

    def _standing(self) -> Controls:
        """Where taps and capacitors stand, with the admittances of those that differ from the snapshot."""
        engine, start = self.engine, self.plan.start
        controls = read_controls(engine, list(start.taps))
        key = controls.positions()
        if key not in self._known:
            moved = [
                name for (name, winding), tap in controls.taps.items() if tap != start.taps[name, winding]
            ]
            moved += [
                name for name, states in controls.capacitors.items() if states != start.capacitors[name]
            ]
            admittances = {}
            for name in moved:
                engine.select(name)
                admittances[name] = engine.admittance()
            self._known[key] = replace(controls, admittances=admittances)
        return self._known[key]
