"""Plain OpenDSS as the judge. Nothing here goes through the package's reader."""

from functools import cache

import numpy as np
import pandas as pd
from dss import DSS

from edsdp.results.replay import replay_script


@cache
def _context():
    DSS.AllowChangeDir = False
    DSS.AllowEditor = False
    return DSS.NewContext()


def plain_engine(frequency_hz=60):
    """An empty engine, rid of the settings that outlive `clear`."""
    engine = _context()
    engine.ClearAll()
    for command in ("new circuit.blank", f"set earthmodel=deri defaultbasefrequency={frequency_hz}", "clear"):
        engine.Text.Command = command
    return engine


def node_voltages(engine):
    """The engine's present solution: bus, phase, vm_pu, va_deg and vm_volts."""
    circuit = engine.ActiveCircuit
    assert circuit.Solution.Converged, "OpenDSS did not converge"
    volts = np.asarray(circuit.AllBusVolts).view(complex)
    buses, numbers = zip(*(name.lower().rsplit(".", 1) for name in circuit.AllNodeNames), strict=True)
    phases = [{"1": "a", "2": "b", "3": "c", "4": "n"}.get(number, number) for number in numbers]
    columns = {"vm_pu": circuit.AllBusVmagPu, "va_deg": np.angle(volts, deg=True), "vm_volts": abs(volts)}
    return pd.DataFrame({"bus": buses, "phase": phases, **columns})


def script_voltages(script):
    """Feed a replay script to OpenDSS line by line, and gather the voltages after each `solve`."""
    engine = plain_engine()
    slots = []
    for line in script.split("\n"):
        if line and not line.startswith("export"):
            engine.Text.Command = line
        if line == "solve":
            slots.append(node_voltages(engine).assign(slot=len(slots) + 1))
    return pd.concat(slots, ignore_index=True)[["slot", "bus", "phase", "vm_pu", "va_deg"]]


def replay_voltages(result):
    """What OpenDSS makes of a result's replay script: slot, bus, phase, vm_pu and va_deg."""
    return script_voltages(replay_script(result))


def voltage_error(ours, theirs):
    """The largest distance between the phasors of two tables, in per unit. Every row of `ours` counts."""
    keys = [key for key in ("slot", "bus", "phase") if key in theirs]
    both = ours.astype({"bus": str, "phase": str}).merge(theirs, on=keys, suffixes=("", "_dss"))
    assert len(both) == len(ours) > 0, "OpenDSS lacks some of the nodes"
    mine, judged = (both[f"vm_pu{s}"] * np.exp(1j * np.radians(both[f"va_deg{s}"])) for s in ("", "_dss"))
    return float(np.abs((mine - judged).to_numpy()).max())


def assert_replays(result, tolerance=1e-6):
    error = voltage_error(result.voltages, replay_voltages(result))
    assert error <= tolerance, f"OpenDSS differs by {error:.3g} pu"
