"""Plain OpenDSS as the judge. Nothing here goes through the package's reader."""

from contextlib import nullcontext, suppress
from functools import cache

import numpy as np
import pandas as pd
from dss import DSS, DSSException

from edsdp.results.replay import replay_script


@cache
def _context():
    DSS.AllowChangeDir = False
    DSS.AllowEditor = False
    return DSS.NewContext()


def plain_opendss(frequency_hz=60):
    """An empty OpenDSS, rid of the settings that outlive `clear`."""
    dss = _context()
    dss.ClearAll()
    for command in (
        "new circuit.blank",
        f"set earthmodel=deri defaultbasefrequency={frequency_hz}",
        "clear",
    ):
        dss.Text.Command = command
    return dss


def node_voltages(dss):
    """OpenDSS's present solution: bus, phase, vm_pu, va_deg and vm_volts."""
    circuit = dss.ActiveCircuit
    assert circuit.Solution.Converged, "OpenDSS did not converge"
    volts = np.asarray(circuit.AllBusVolts).view(complex)
    buses, numbers = zip(
        *(name.lower().rsplit(".", 1) for name in circuit.AllNodeNames), strict=True
    )
    phases = [{"1": "a", "2": "b", "3": "c", "4": "n"}.get(number, number) for number in numbers]
    columns = {
        "vm_pu": circuit.AllBusVmagPu,
        "va_deg": np.angle(volts, deg=True),
        "vm_volts": abs(volts),
    }
    return pd.DataFrame({"bus": buses, "phase": phases, **columns})


def script_voltages(script):
    """Feed a replay script to OpenDSS line by line, and gather the voltages after each `solve`."""
    dss = plain_opendss()
    slots = []
    for line in script.split("\n"):
        if line and not line.startswith("export"):
            dss.Text.Command = line
        if line == "solve":
            slots.append(node_voltages(dss).assign(slot=len(slots) + 1))
    return pd.concat(slots, ignore_index=True)[["slot", "bus", "phase", "vm_pu", "va_deg"]]


def replay_voltages(result):
    """What OpenDSS makes of a result's replay script: slot, bus, phase, vm_pu and va_deg."""
    return script_voltages(replay_script(result))


def voltage_error(ours, theirs):
    """The largest distance in per unit from a phasor of `ours` to its match in `theirs`."""
    keys = [key for key in ("slot", "bus", "phase") if key in ours and key in theirs]
    both = ours.astype({"bus": str, "phase": str}).merge(theirs, on=keys, suffixes=("", "_dss"))
    assert len(both) == len(ours) > 0, "OpenDSS lacks some of the nodes"
    mine, judged = (
        both[f"vm_pu{s}"] * np.exp(1j * np.radians(both[f"va_deg{s}"])) for s in ("", "_dss")
    )
    return float(np.abs((mine - judged).to_numpy()).max())


def assert_replays(result, tolerance=1e-6):
    error = voltage_error(result.voltages, replay_voltages(result))
    assert error <= tolerance, f"OpenDSS differs by {error:.3g} pu"


def snapshot_opendss(command, frequency_hz=60):
    """Run a user's script, let its controls act once, then solve with the declared load models."""
    dss = plain_opendss(frequency_hz)
    for line in command.split("\n"):
        dss.Text.Command = line
    dss.Text.Commands(["set mode=snapshot maxiterations=5000 maxcontroliter=100", "solve"])
    dss.Text.Commands(["set controlmode=off tolerance=1e-10", "batchedit load..* vlowpu=0"])
    for kind in ("load", "generator", "pvsystem", "storage"):
        dss.Text.Command = f"batchedit {kind}..* vminpu=0.01 vmaxpu=10"
    dss.Text.Command = "solve"
    return dss


def own_run(script, slots, minutes=60, mode="daily", hour=0, watch=None):
    """OpenDSS's own time-series run: the substation's kVA in each slot, or what `watch` reads."""
    dss = plain_opendss()
    for line in script.split("\n"):
        # The controls need not settle in the script's own solve.
        with suppress(DSSException) if line == "solve" else nullcontext():
            dss.Text.Command = line
    dss.Text.Command = f"set mode={mode} number=1 stepsize={minutes}m hour={hour}"
    dss.Text.Command = "set controlmode=static tolerance=1e-9 maxiterations=500 maxcontroliter=100"
    found = []
    for _ in range(slots):
        dss.Text.Command = "solve"
        assert dss.ActiveCircuit.Solution.Converged
        found.append(watch(dss.ActiveCircuit) if watch else -complex(*dss.ActiveCircuit.TotalPower))
    return np.array(found)


def supplied_kva(result):
    pcc = result.dispatch.query("kind == 'pcc'")
    return (pcc.p_kw + 1j * pcc.q_kvar).groupby(pcc.slot).sum().to_numpy()


def replayed(result, name, read):
    """For each slot of a result's replay, what `read` makes of the element `name` in OpenDSS."""
    dss = plain_opendss()
    found = []
    for line in replay_script(result).split("\n"):
        if line and not line.startswith("export"):
            dss.Text.Command = line
        if line == "solve":
            assert dss.ActiveCircuit.SetActiveElement(name) >= 0
            found.append(read(dss.ActiveCircuit.ActiveCktElement))
    return np.array(found)


def amperes(element):
    return abs(np.asarray(element.Currents).view(complex))


def volts(element):
    return np.asarray(element.Voltages).view(complex)


PUBLIC_CIRCUITS = {
    "IEEE 4, delta-wye": "IEEETestCases/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "IEEE 4, earthed wye-delta": "IEEETestCases/4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "IEEE 4, wye-delta": "IEEETestCases/4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "IEEE 4, wye-wye": "IEEETestCases/4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "IEEE 13": "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "IEEE 34, model 1": "IEEETestCases/34Bus/ieee34Mod1.dss",
    "IEEE 34, model 2": "IEEETestCases/34Bus/ieee34Mod2.dss",
    "IEEE 37": "IEEETestCases/37Bus/ieee37.dss",
    "IEEE 123": "IEEETestCases/123Bus/IEEE123Master.dss",
    "IEEE 123, with switches": "IEEETestCases/123Bus/IEEE123Switches.dss",
    "European low voltage": "IEEETestCases/LVTestCase/Master.dss",
    "EPRI circuit 5": "EPRITestCircuits/ckt5/Master_ckt5.dss",
    "IEEE 8500, balanced": "IEEETestCases/8500-Node/Master.dss",
    "IEEE 8500, unbalanced": "IEEETestCases/8500-Node/Master-unbal.dss",
}
"""The master scripts in the folder of public feeders."""
