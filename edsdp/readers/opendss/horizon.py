"""OpenDSS's own time-series run over a scenario's horizon, and what it holds in each slot.

The engine decides what shapes, stored energy, clocks and controllers mean. We write the commands for each
slot, step it from one to the next, and record each tap and capacitor, and each unit's output.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from edsdp.errors import InputError
from edsdp.findings import Code, Finding
from edsdp.readers import child
from edsdp.readers.opendss import loads
from edsdp.readers.opendss.elements import read_controls
from edsdp.readers.opendss.session import (
    LOOSE,
    OFF,
    UNIT_CONTROLS,
    Engine,
    ScriptError,
    allow_for,
    at,
    quote,
)
from edsdp.readers.opendss.topology import earthing
from edsdp.scenario import Loads, Scenario
from edsdp.scenario.clock import Clock
from edsdp.scenario.feeder import SHAPE_KINDS, Controls, Unit
from edsdp.scenario.operation import Operation
from edsdp.wording import listing, slot_list

_FLAT, _LEVEL = "edsdp_flat", "edsdp_level"
"""The shapes of loads, and of sources, that the scenario sets. The engine cannot take a shape away."""
_FOR_UNITS, _FOR_TAPS = 1e-9, 1e-6
"""Tolerances of the engine's power flow, in per unit. A unit's output is only as exact as the voltages."""
_SAME_SUPPLY = 1e-5
"""The share by which two solves of one slot may differ in the substation's power without a note."""
_SAME_LEVEL = 1e-9
"""The share by which rounding may part two sources that follow one shape."""
_SEQUENCES = {"abc": "positive", "acb": "negative"}


@dataclass(frozen=True)
class _Plan:
    """All that the child needs for a run."""

    name: str
    script: str
    buses: list[str]
    start: Controls
    clock: Clock
    opening: list[str]  # What follows the script.
    commands: list[list[str]]  # Those of each slot.
    averaged: Sequence[str]  # The shapes whose points are not the slots.
    measured: Sequence[Unit]
    sunny: dict[str, str]  # The unit of each device that takes its sunshine from the script.
    tolerances: Sequence[float]  # Each serves if the engine cannot reach the one before.
    is_trial: bool = (
        False  # Each slot's commands place all controls, and the run tells whether they rest.
    )


def operate(scenario: Scenario) -> Operation:
    """What the script's own equipment does in each slot. The engine is asked only if anything can change."""
    feeder, held = scenario.feeder, Operation.of_snapshot(scenario)
    follows = scenario.controls != "frozen" and feeder.has_controls
    varies = scenario.fixed_units or scenario.sunlit_units() or scenario.followed.shapes
    if not follows and not (varies and feeder.rules.runs_in_time):
        return held
    levels = _levels(scenario, held.levels)
    found = _cached_run(pickle.dumps(_plan(scenario)))
    if not feeder.rules.runs_in_time:  # Only taps and capacitors moved.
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
    plan = _plan(scenario, has_units=False)
    decided = [
        name for name, target in scenario.feeder.automatic.items() if target in scenario.decided
    ]
    opening = [*opening, *plan.opening, *(f"disable {quote(name)}" for name in decided)]
    slots = [own + more for own, more in zip(plan.commands, commands, strict=True)]
    return _cached_run(
        pickle.dumps(replace(plan, opening=opening, commands=slots, is_trial=is_trial))
    )


def _levels(scenario: Scenario, steady: np.ndarray) -> np.ndarray:
    """The factor on the sources' voltage. A source's shape replaces its `pu`, or its kV to ground."""
    levels, followed = [], scenario.followed
    for source in scenario.feeder.sources:
        if shape := followed.shapes.get(source.name):
            scale = 1e3 / abs(source.phasors[0]) if shape.actual else 1
            levels.append(
                followed.clock.means(60 * shape.hours, shape.p) * scale / source.voltage_pu
            )
        else:
            levels.append(steady)
    if not np.allclose(levels, levels[0], rtol=_SAME_LEVEL, atol=0):
        raise InputError(
            f"the sources of {scenario.feeder.name} follow different shapes, which cannot be represented: "
            "give them one shape, or set source.voltage_pu"
        )
    return levels[0]


def opening_commands(scenario: Scenario, disabled: Iterable[str], snapshot: bool) -> list[str]:
    """What holds in every slot: the network, the declared models, the sequence, and the units `disabled`.

    With `snapshot`, the controls first act once at nominal load, as they did when the feeder was read.
    """
    patience, *setup = scenario.feeder.setup
    commands = [
        patience,
        *["solve"] * snapshot,
        *setup,
        *(f"disable {quote(name)}" for name in disabled),
    ]
    if sequence := scenario.source.sequence:
        names = [source.name for source in scenario.feeder.sources if len(source.phasors) == 3]
        commands += [f"edit {quote(name)} sequence={_SEQUENCES[sequence]}" for name in names]
    return commands


def source_commands(scenario: Scenario, levels: np.ndarray) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the sources' voltage. `levels` are as in an `Operation`."""
    scale = scenario.source.voltage_pu is None
    before = 1.0 if scale else None
    for level in levels.tolist():
        changed = scenario.feeder.sources if level != before else ()
        yield [
            f"edit {quote(s.name)} pu={level * (s.voltage_pu if scale else 1)!r}" for s in changed
        ]
        before = level


def load_commands(scenario: Scenario, multiplier: bool = True) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the loads, once the feeder's `pinning` has run.

    A `multiplier` carries what the loads have in common, so that only those that differ need a line.
    """
    columns = {k: load for k, load in enumerate(scenario.fixed_loads) if load.kind == "load"}
    names = [quote(load.name) for load in columns.values()]
    stated = nominal = np.array([load.nominal_kva for load in columns.values()], dtype=complex)
    real, reactive = (factors[:, list(columns)] for factors in scenario.load_factors())
    for p, q in zip(real, reactive, strict=True):
        values, counts = np.unique(p[p > 0], return_counts=True)
        common = (
            float(values[counts.argmax()])
            if multiplier and 2 * counts.max(initial=0) > len(p)
            else 1.0
        )
        wanted = nominal.real * (p / common) + 1j * nominal.imag * (q / common)
        changed, stated = np.flatnonzero(wanted != stated), wanted
        edits = [
            f"edit {names[k]} kw={wanted[k].real:.15g} kvar={wanted[k].imag:.15g}" for k in changed
        ]
        yield [f"set loadmult={common!r}", *edits]


def _plan(scenario: Scenario, has_units: bool = True) -> _Plan:
    """The run of a scenario, in which loads follow their own shapes unless the scenario changes them.

    Without `has_units`, the script's units are all disabled. In format 1 each slot was a snapshot, in which
    only taps and capacitors moved.
    """
    feeder, followed, frozen = scenario.feeder, scenario.followed, scenario.controls == "frozen"
    in_time, levels = feeder.rules.runs_in_time, Operation.of_snapshot(scenario).levels
    running = scenario.fixed_units if has_units else ()
    measured = running if in_time else ()
    taken = sorted(set(feeder.units) - {unit.name for unit in running})
    opening = opening_commands(
        scenario, taken, snapshot=(frozen and feeder.has_controls) or not in_time
    )
    off = ("regcontrol", "capcontrol") * frozen + UNIT_CONTROLS * (not measured)
    opening += [f"batchedit {kind}..* enabled=no" for kind in off]
    commands = list(source_commands(scenario, levels))
    if scenario.source.voltage_pu is not None:
        opening += _imposing(_LEVEL, "vsource")
        for own, level in zip(commands, levels.tolist(), strict=True):
            own.append(f"edit loadshape.{_LEVEL} mult=[{level!r}]")
    if scenario.loads != Loads() or not in_time:
        opening += [*feeder.pinning, *_imposing(_FLAT, "load")]
        # Generators and storage can be set to start by the multiplier, so beside them it is left alone.
        for own, more in zip(
            commands, load_commands(scenario, multiplier=not measured), strict=True
        ):
            own += more
    if in_time:
        opening.append(
            f"set mode={followed.kind} number=1 stepsize={60 * scenario.slot_minutes!r}s"
        )
    opening.append(f"set miniterations=2 maxiterations={500 if measured else 100}")
    for_taps = _FOR_TAPS if in_time else max(feeder.tolerance, _FOR_TAPS)
    tolerances = [_FOR_UNITS, for_taps, LOOSE] if measured else [for_taps]
    sunny = {device: unit.name for device, unit in scenario.sunlit_units().items() if has_units}
    averaged = followed.averaged if in_time else []
    circuit = feeder.name, feeder.script, list(feeder.buses), feeder.controls
    return _Plan(*circuit, followed.clock, opening, commands, averaged, measured, sunny, tolerances)


def _imposing(shape: str, kind: str) -> list[str]:
    """Commands that give every element of a class a new shape of one point, in every mode."""
    every = " ".join(f"{key}={shape}" for key in SHAPE_KINDS)
    return [f"new loadshape.{shape} npts=1 mult=[1]", f"batchedit {kind}..* {every}"]


@lru_cache(maxsize=4)
def _cached_run(plan: bytes) -> Operation:
    """Solving, saving and verifying ask for the same run, and so may the runs of a sweep."""
    return child.call(_run, pickle.loads(plan))


def _run(plan: _Plan, steadying: Sequence[str] = ()) -> Operation:
    """In the child: step through the slots, and start again on easier terms while the engine needs them."""
    with at(f"the time-series run of {plan.name}"):
        run = _Run(plan, steadying)
    for slot in range(len(plan.commands)):
        with at(f"the time-series run of {plan.name}, slot {slot + 1}"):
            if not run.solve(slot):
                if more := [
                    command for command in _steadying(run.engine) if command not in steadying
                ]:
                    return _run(plan, [*steadying, *more])
                if looser := plan.tolerances[1:]:
                    return _run(replace(plan, tolerances=looser), steadying)
            run.record(slot)
    return run.operation()


def _steadying(engine: Engine) -> list[str]:
    """Commands that help the engine converge: damp generators, and hide the few buses that only tremble.

    Where only stray admittance fixes a voltage to ground, rounding keeps it moving, although all currents
    have settled. Its test is in per unit, so a huge base hides such a bus.
    """
    circuit, before = engine.circuit, np.array(engine.circuit.AllBusVmag)
    if not engine.solution.Mode or not np.isfinite(before).all():
        return []
    engine.solution.SolveNoControl()
    moving = ~np.isclose(circuit.AllBusVmag, before, rtol=_FOR_UNITS / 10, atol=_FOR_UNITS)
    buses = {name.rpartition(".")[0] for name in np.array(circuit.AllNodeNames)[moving].tolist()}
    hidden = sorted(buses) if 2 * len(buses) <= circuit.NumBuses else []
    return loads.damping(engine) + [f"setkvbase bus={quote(bus)} kvln=1e9" for bus in hidden]


class _Run:
    """Steps the engine, and keeps what it holds after each step."""

    def __init__(self, plan: _Plan, steadying: Sequence[str]) -> None:
        """Bring a fresh engine to the start of the first slot."""
        self.engine = engine = Engine()
        self.plan, count = plan, len(plan.commands)
        allow_for(plan.script)
        engine.run(*(line for line in plan.script.split("\n") if not line.startswith("!")))
        mode = "off" if engine.solution.ControlMode == OFF else "static"
        engine.run(
            *plan.opening,
            *steadying,
            f"set tolerance={plan.tolerances[0]}",
            f"set controlmode={mode}",
        )
        engine.run(*earthing(engine, set(plan.buses)))
        self._means = {
            shape.name: [
                plan.clock.means(60 * shape.hours, values).tolist() for values in (shape.p, shape.q)
            ]
            for shape in (loads.read_shape(engine, name) for name in plan.averaged)
        }
        self._known = {plan.start.positions(): plan.start}
        self._controls: list[Controls] = []
        self._drawn = {
            unit.name: np.zeros((count, len(unit.ports)), complex) for unit in plan.measured
        }
        self._sunshine = {name: np.zeros(count) for name in plan.sunny}
        self._supplied = np.full(count, np.nan, complex)
        self._placed: Controls | None = None
        self._restless: set[int] = set()
        self._findings: list[Finding] = []

    def solve(self, slot: int) -> bool:
        """Solve one slot, and tell whether it converged. The engine's clock then shows the slot's end."""
        engine, plan = self.engine, self.plan
        allow_for(plan.script)
        engine.run(*plan.commands[slot])
        for name, (p, q) in self._means.items():
            point = f"npts=1 interval=1 mult=[{p[slot]!r}] qmult=[{q[slot]!r}]"
            engine.run(f"edit {quote('loadshape.' + name)} {point}")
        if engine.solution.Mode:
            hour, minutes = divmod(float(plan.clock.begins[slot]), 60)
            engine.run(f"set hour={int(hour)} sec={60 * minutes!r}")
        if plan.is_trial:
            engine.solution.SolveNoControl()  # This brings the admittances up to date.
            self._placed = self._standing()
        ahead = self._solve_ahead() if slot == 0 and plan.measured else None
        if not engine.solve():
            return False
        self._supplied[slot] = -complex(*engine.circuit.TotalPower)
        if ahead is not None and abs(ahead - self._supplied[slot]) > _SAME_SUPPLY * abs(ahead):
            self._findings.append(
                Code.OPENDSS_SOLVED_TWICE.says(
                    "Slot 1 was solved twice, since OpenDSS's own run can miss a controller's order."
                )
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
        for unit in plan.measured:
            self._drawn[unit.name][slot] = loads.measure(engine, unit)
        for device, name in plan.sunny.items():
            self._sunshine[device][slot] = loads.sunshine_kw(engine, name)
        if not converged or not engine.controls_settled:
            self._restless.add(slot)
            engine.refresh()
            engine.run("init")  # The next slot must not start from voltages that ran away.
        standing = self._standing()
        self._controls.append(self._placed or standing)
        if self._controls[-1] is not standing:
            self._restless.add(slot)

    def operation(self) -> Operation:
        """What was recorded, with the sources' levels left at 1."""
        if self._restless:
            slots = slot_list([slot + 1 for slot in sorted(self._restless)])
            self._findings.append(
                Code.OPENDSS_UNSETTLED.says(
                    f"OpenDSS's own run did not settle in {slots}: there, taps, capacitors "
                    "and the script's units are where it stopped."
                )
            )
        levels, findings, restless = (
            np.ones(len(self._controls)),
            tuple(self._findings),
            frozenset(self._restless),
        )
        return Operation(
            self._controls, levels, self._drawn, self._sunshine, self._supplied, findings, restless
        )

    def _solve_ahead(self) -> complex | None:
        """Solve the first slot once more beforehand, where the engine needs it. Give the substation's power.

        A new run puts storage to idle, but keeps its set-point. If the first slot calls for that same power,
        a controller switches it on without asking for another power flow. And while the engine first probes
        a generator that holds a voltage, the admittances of units change but the system's matrix does not.
        """
        engine, solution = self.engine, self.engine.solution
        if loads.damping(engine):
            self._findings.append(
                Code.OPENDSS_DIFFERS.says(
                    "Beside a generator that holds a voltage, OpenDSS's own run can be out of balance, and then "
                    "differs from this one."
                )
            )
        elif not any(engine.enabled("storagecontroller")):
            return None
        start = solution.dblHour
        solution.dblHour = start + self.plan.clock.slot_minutes / 60
        engine.solve_in_place()
        solution.dblHour, engine.context.YMatrix.SystemYChanged = start, True
        return -complex(*engine.circuit.TotalPower)

    def _standing(self) -> Controls:
        """Where taps and capacitors stand, with the admittances of those that differ from the snapshot."""
        engine, start = self.engine, self.plan.start
        controls = read_controls(engine, start.taps)
        key = controls.positions()
        if key not in self._known:
            moved = [
                tap[0] for tap, position in controls.taps.items() if position != start.taps[tap]
            ]
            moved += [
                name
                for name, steps in controls.capacitors.items()
                if steps != start.capacitors[name]
            ]
            admittances = {name: engine.admittance() for name in moved if engine.select(name)}
            self._known[key] = replace(controls, admittances=admittances)
        return self._known[key]
