"""Step OpenDSS through the slots of a plan, and record taps, capacitors and the units' output.

All of this runs in the child process. `horizon` makes the plans.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edsdp.findings import Code, Finding
from edsdp.readers.opendss.controls import read_controls
from edsdp.readers.opendss.session import OFF, Session, allow_time_for, at
from edsdp.readers.opendss.shapes import read_shape
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.readers.opendss.topology import earthing_commands
from edsdp.readers.opendss.units import damping_commands, measure, sunshine_kw, voltage_holders
from edsdp.scenario.clock import Clock
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import Unit
from edsdp.scenario.operation import Operation
from edsdp.wording import name_list, slot_list

UNIT_TOLERANCE = 1e-9
"""Of a power flow that measures units, in per unit. An output is only as exact as the voltages."""
TAP_TOLERANCE = 1e-6
"""Of a power flow that only has to place taps and capacitors."""
_SAME_SUPPLY = 1e-5
"""The share by which two solves of one slot may differ in the substation's power without a note."""
_SNAPSHOT_MODE = 0


@dataclass(frozen=True)
class RunPlan:
    """All that the child needs for a run."""

    name: str
    """Of the feeder."""
    script: str
    buses: list[str]
    """The live ones."""
    start: Controls
    """Where taps and capacitors stand in the feeder's snapshot."""
    clock: Clock
    opening: list[str]
    """The commands that follow the script."""
    commands: list[list[str]]
    """Those of each slot."""
    averaged: Sequence[str]
    """The shapes whose points are not the slots, and which are given their mean in each slot."""
    measured: Sequence[Unit]
    """The units whose output is recorded."""
    sunlit: dict[str, str]
    """The PV system of each device that takes its sunshine from the script."""
    tolerances: Sequence[float]
    """Of the power flow. Each serves if OpenDSS cannot reach the one before."""
    starts_in_place: bool = False
    """Whether each slot's commands place all controls, and the run tells if they rest there."""


def run_in_time(plan: RunPlan, steadying: Sequence[str] = ()) -> Operation:
    """Step through the slots. If one does not converge, start again on easier terms, if any.

    The easier terms are first more `steadying` commands, and then the plan's next tolerance.
    """
    with at(f"the time-series run of {plan.name}"):
        stepper = _SlotStepper(plan, steadying)
    for slot in range(len(plan.commands)):
        with at(f"the time-series run of {plan.name}, slot {slot + 1}"):
            if not stepper.solve(slot):
                helpful = _steadying_commands(stepper.dss)
                untried = [command for command in helpful if command not in steadying]
                if untried:
                    return run_in_time(plan, [*steadying, *untried])
                if looser := plan.tolerances[1:]:
                    return run_in_time(replace(plan, tolerances=looser), steadying)
            stepper.record(slot)
    return stepper.operation()


def _steadying_commands(dss: Session) -> list[str]:
    """Commands that help OpenDSS converge: damp generators, and hide buses that only jitter.

    Where only stray admittance fixes a voltage to ground, rounding keeps it moving although all
    currents have settled. OpenDSS tests convergence in per unit, so a huge base hides such a bus.
    No bus is hidden if more than half of them move.
    """
    circuit = dss.circuit
    before = np.array(circuit.AllBusVmag)
    if dss.solution.Mode == _SNAPSHOT_MODE or not np.isfinite(before).all():
        return []
    dss.solution.SolveNoControl()
    is_still = np.isclose(circuit.AllBusVmag, before, rtol=UNIT_TOLERANCE / 10, atol=UNIT_TOLERANCE)
    moving_nodes = np.array(circuit.AllNodeNames)[~is_still].tolist()
    moving_buses = {node.rpartition(".")[0] for node in moving_nodes}
    commands = damping_commands(dss)
    if 2 * len(moving_buses) <= circuit.NumBuses:
        commands += [f"setkvbase bus={quote(bus)} kvln=1e9" for bus in sorted(moving_buses)]
    return commands


class _SlotStepper:
    """Steps OpenDSS from slot to slot, and keeps what it holds after each step."""

    def __init__(self, plan: RunPlan, steadying: Sequence[str]) -> None:
        """Bring a fresh session to the start of the first slot."""
        self.dss = Session()
        self._plan = plan
        self._open(steadying)
        self._shape_means = {name: self._slot_means(name) for name in plan.averaged}
        self._states = {plan.start.positions(): plan.start}  # So equal states are one object.
        self._placed: Controls | None = None  # Where this slot's commands put the controls.

        # The record.
        slot_count = len(plan.commands)
        self._controls: list[Controls] = []
        self._drawn = {
            unit.name: np.zeros((slot_count, len(unit.ports)), complex) for unit in plan.measured
        }
        self._sunshine_kw = {device: np.zeros(slot_count) for device in plan.sunlit}
        self._supplied_kva = np.full(slot_count, np.nan, complex)
        self._restless: set[int] = set()
        self._findings: list[Finding] = []

    def _open(self, steadying: Sequence[str]) -> None:
        """Run the script, and the commands that hold in every slot."""
        dss = self.dss
        plan = self._plan
        allow_time_for(plan.script)
        dss.run(*(line for line in plan.script.split("\n") if not line.startswith("!")))
        control_mode = "off" if dss.solution.ControlMode == OFF else "static"
        dss.run(*plan.opening, *steadying)
        dss.run(f"set tolerance={plan.tolerances[0]}", f"set controlmode={control_mode}")
        dss.run(*earthing_commands(dss, set(plan.buses)))

    def _slot_means(self, name: str) -> tuple[list[float], list[float]]:
        """The means of a shape's real and of its reactive values in each slot."""
        shape = read_shape(self.dss, name)
        minutes = 60 * shape.hours
        p = self._plan.clock.means(minutes, shape.p).tolist()
        q = self._plan.clock.means(minutes, shape.q).tolist()
        return p, q

    def solve(self, slot: int) -> bool:
        """Solve one slot, and tell whether it converged. OpenDSS's clock then shows its end."""
        dss = self.dss
        plan = self._plan
        allow_time_for(plan.script)
        self._enter(slot)
        if plan.starts_in_place:
            dss.solution.SolveNoControl()  # This brings the admittances up to date.
            self._placed = self._standing()
        ahead_kva = self._solve_ahead() if slot == 0 and plan.measured else None
        if not dss.solve():
            return False
        self._supplied_kva[slot] = dss.supplied_kva()
        if ahead_kva is not None:
            change = abs(ahead_kva - self._supplied_kva[slot])
            if change > _SAME_SUPPLY * abs(ahead_kva):
                self._note(
                    Code.OPENDSS_SOLVED_TWICE,
                    "Slot 1 was solved twice, since OpenDSS's own run can miss a controller's "
                    "order.",
                )
        return True

    def _enter(self, slot: int) -> None:
        """Run a slot's commands, set the averaged shapes, and put the clock at its start."""
        dss = self.dss
        dss.run(*self._plan.commands[slot])
        for name, (p, q) in self._shape_means.items():
            one_point = f"npts=1 interval=1 mult=[{p[slot]!r}] qmult=[{q[slot]!r}]"
            dss.run(f"edit {quote('loadshape.' + name)} {one_point}")
        if dss.solution.Mode != _SNAPSHOT_MODE:
            hour, minutes = divmod(float(self._plan.clock.begins[slot]), 60)
            dss.run(f"set hour={int(hour)} sec={60 * minutes!r}")

    def _solve_ahead(self) -> complex | None:
        """Solve the first slot beforehand, where OpenDSS needs it, and give the substation's power.

        There are two such cases. A new run puts storage to idle, but keeps its set-point. If the
        first slot calls for that same power, a controller switches it on without asking for another
        power flow. And while OpenDSS first probes a generator that holds a voltage, the admittances
        of units change but the system's matrix does not.
        """
        dss = self.dss
        if voltage_holders(dss):
            self._note(
                Code.OPENDSS_DIFFERS,
                "Beside a generator that holds a voltage, OpenDSS's own run can be out of balance, "
                "and then differs from this one.",
            )
        elif not any(dss.enabled("storagecontroller")):
            return None
        start_hour = dss.solution.dblHour
        dss.solution.dblHour = start_hour + self._plan.clock.slot_minutes / 60
        dss.solve_in_place()
        dss.solution.dblHour = start_hour
        dss.context.YMatrix.SystemYChanged = True
        return dss.supplied_kva()

    def record(self, slot: int) -> None:
        """Keep what OpenDSS holds after the slot's solve."""
        dss = self.dss
        plan = self._plan
        converged = not np.isnan(self._supplied_kva[slot])
        if plan.measured and not converged:
            raise ScriptError(
                f"OpenDSS finds no power flow, so the output of {name_list(list(self._drawn))} is "
                "unknown: lower the load, or dispatch those units"
            )
        for unit in plan.measured:
            self._drawn[unit.name][slot] = measure(dss, unit)
        for device, pv_system in plan.sunlit.items():
            self._sunshine_kw[device][slot] = sunshine_kw(dss, pv_system)
        if not converged or not dss.controls_settled:
            self._restless.add(slot)
            dss.refresh()
            dss.run("init")  # The next slot must not start from voltages that ran away.

        standing = self._standing()
        if self._placed is None:
            self._controls.append(standing)
        else:
            self._controls.append(self._placed)
            if standing is not self._placed:
                self._restless.add(slot)

    def _standing(self) -> Controls:
        """Where taps and capacitors stand, with the admittances that differ from the snapshot's."""
        dss = self.dss
        start = self._plan.start
        controls = read_controls(dss, start.taps)
        positions = controls.positions()
        if positions not in self._states:
            moved = []
            for (name, winding), tap in controls.taps.items():
                if tap != start.taps[name, winding]:
                    moved.append(name)
            for name, steps in controls.capacitors.items():
                if steps != start.capacitors[name]:
                    moved.append(name)
            admittances = {name: dss.admittance() for name in moved if dss.select(name)}
            self._states[positions] = replace(controls, admittances=admittances)
        return self._states[positions]

    def operation(self) -> Operation:
        """What was recorded, with the sources' levels left at 1."""
        if self._restless:
            slots = slot_list([slot + 1 for slot in sorted(self._restless)])
            self._note(
                Code.OPENDSS_UNSETTLED,
                f"OpenDSS's own run did not settle in {slots}: there, taps, capacitors "
                "and the script's units are where it stopped.",
            )
        return Operation(
            controls=self._controls,
            levels=np.ones(len(self._controls)),
            drawn=self._drawn,
            sunshine_kw=self._sunshine_kw,
            supplied_kva=self._supplied_kva,
            findings=tuple(self._findings),
            restless=frozenset(self._restless),
        )

    def _note(self, code: Code, text: str) -> None:
        """Tell the user something about the run."""
        self._findings.append(code.says(text))
