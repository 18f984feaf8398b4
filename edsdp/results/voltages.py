"""A result's voltages as its limits see them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from edsdp.scenario import Scenario
from edsdp.scenario.feeder import PHASES, phase_name


def judged_voltages(scenario: Scenario, voltages: pd.DataFrame) -> pd.DataFrame:
    """The rows of `voltages` that limits apply to, with `vm_pu` as they see it.

    `across` is a row's phase, followed by any other conductor to which it is measured, as in ab or an.
    """
    feeder, rows = scenario.feeder, voltages[voltages.phase.isin(list(PHASES))]
    rows = rows.assign(across=rows.phase)
    judged = feeder.voltage_ports(scenario.limits.voltage_between)
    special = [
        bus
        for bus, ports in judged.items()
        if [port[:2] for port in ports]
        != [(n, 0) for n in feeder.buses[bus].numbers if n in PHASES.values()]
    ]
    if not special or rows.empty:
        return rows
    own = voltages[voltages.bus.isin(special)]
    volts = (own.vm_volts * np.exp(1j * np.radians(own.va_deg))).set_axis(
        [own.slot, own.bus, own.phase]
    )
    ports = pd.DataFrame(
        [
            (
                bus,
                phase_name(first),
                phase_name(second) * bool(second),
                size * feeder.buses[bus].base_volts,
            )
            for bus in special
            for first, second, size in judged[bus]
        ],
        columns=["bus", "phase", "other", "nominal"],
    )
    own = own.merge(ports, on=["bus", "phase"])
    near, far = (
        volts.reindex([own.slot, own.bus, own[end]], fill_value=0).to_numpy()
        for end in ("phase", "other")
    )
    own = own.assign(
        vm_pu=abs(near - far) / own.nominal.astype(float), across=own.phase + own.other
    )
    return pd.concat([rows[~rows.bus.isin(special)], own[rows.columns]], ignore_index=True)
