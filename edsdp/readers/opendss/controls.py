"""Where a feeder's own regulators and capacitor controls settle in each slot."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from edsdp.errors import InputError
from edsdp.readers.opendss.elements import read_controls
from edsdp.readers.opendss.engine import Engine, open_engine
from edsdp.readers.opendss.slots import opening_commands, slot_commands
from edsdp.readers.opendss.syntax import ScriptError
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls


def settle_controls(scenario: Scenario) -> list[Controls]:
    """The taps and capacitor states of each slot, before dispatch. Equal states are the same object.

    As in a day's operation, each slot starts from the one before, and the first from the snapshot.
    """
    feeder = scenario.feeder
    if scenario.controls == "frozen" or not feeder.has_controls:
        return [feeder.controls] * scenario.slot_count
    try:
        with open_engine() as engine:
            return _follow(engine, scenario)
    except ScriptError as error:
        raise InputError(
            f"the controls of {feeder.name} cannot follow: {error}: set controls: frozen"
        ) from None


def _follow(engine: Engine, scenario: Scenario) -> list[Controls]:
    start = scenario.feeder.controls
    engine.run_all(line for line in scenario.feeder.script.split("\n") if not line.startswith("!"))
    engine.run_all(opening_commands(scenario))
    tolerance = max(engine.circuit.Solution.Tolerance, 1e-6)
    engine.run(f"set controlmode=static tolerance={tolerance} miniterations=2 maxiterations=100")
    known = {_key(start): start}
    settled = []
    for commands in slot_commands(scenario):
        engine.run_all(commands)
        if not engine.solve() or not engine.controls_settled:
            engine.refresh()
            engine.run("init")  # The next slot must not start from voltages that ran away.
        controls = read_controls(engine, list(start.taps))
        key = _key(controls)
        if key not in known:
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
            known[key] = replace(controls, admittances=admittances)
        settled.append(known[key])
    return settled


def _key(controls: Controls) -> Hashable:
    """Taps are rounded, since a step up and a step down need not cancel to the last bit."""
    return tuple(round(tap, 10) for tap in controls.taps.values()), tuple(controls.capacitors.values())
