"""A result's voltages as its limits see them: to ground, to a neutral, or between two lines."""

import numpy as np
import pandas as pd

from edsdp.scenario import Scenario
from edsdp.scenario.elements import PHASES, phase_name


def judged_voltages(scenario: Scenario, voltages: pd.DataFrame) -> pd.DataFrame:
    """The rows of `voltages` that limits apply to, with `vm_pu` as they see it.

    The new column `across` is a row's phase, followed by any other conductor to which it is
    measured, as in ab or an.
    """
    to_ground = voltages[voltages.phase.isin(list(PHASES))]
    to_ground = to_ground.assign(across=to_ground.phase)
    ports = _ports_off_ground(scenario)
    if not ports or to_ground.empty:
        return to_ground

    nodes = voltages[voltages.bus.isin(list(ports))]
    volts = nodes.vm_volts * np.exp(1j * np.radians(nodes.va_deg))
    volts = volts.set_axis([nodes.slot, nodes.bus, nodes.phase])
    pairs = [(bus, *port) for bus, at_bus in ports.items() for port in at_bus]
    columns = ["bus", "phase", "other", "nominal"]
    rows = nodes.merge(pd.DataFrame(pairs, columns=columns), on=["bus", "phase"])
    at_phase = volts.reindex([rows.slot, rows.bus, rows.phase], fill_value=0).to_numpy()
    at_other = volts.reindex([rows.slot, rows.bus, rows.other], fill_value=0).to_numpy()
    rows = rows.assign(
        vm_pu=abs(at_phase - at_other) / rows.nominal.astype(float), across=rows.phase + rows.other
    )
    elsewhere = to_ground[~to_ground.bus.isin(list(ports))]
    return pd.concat([elsewhere, rows[to_ground.columns]], ignore_index=True)


def _ports_off_ground(scenario: Scenario) -> dict[str, list[tuple[str, str, float]]]:
    """The buses that are not simply judged from each phase to ground, with the ports that are.

    A port is a phase, the other conductor or "" for the ground, and the nominal volts between them.
    """
    feeder = scenario.feeder
    by_bus = {}
    for name, ports in feeder.voltage_ports(scenario.limits.voltage_between).items():
        bus = feeder.buses[name]
        each_to_ground = [(number, 0) for number in bus.numbers if number in PHASES.values()]
        if [port[:2] for port in ports] != each_to_ground:
            by_bus[name] = [
                (phase_name(first), phase_name(second) if second else "", share * bus.base_volts)
                for first, second, share in ports
            ]
    return by_bus
