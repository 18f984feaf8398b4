"""What the script's own equipment does over a scenario's horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from edsdp.findings import Finding
from edsdp.scenario.controls import Controls, TapChanger
from edsdp.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Operation:
    """What the script's own equipment does in each slot, with the scenario's devices idle."""

    controls: Sequence[Controls]
    """Where taps and capacitors stand. Equal states are the same object."""
    levels: np.ndarray
    """The factor on the sources' voltage in each slot. It multiplies the script's voltage, or 1 pu
    if the scenario sets the voltage."""
    drawn: Mapping[str, np.ndarray]
    """For each unit that is not taken over, the volt-amperes at rated voltage, slots by ports."""
    sunshine_kw: Mapping[str, np.ndarray] = field(default_factory=dict)
    """For each solar device that states no `available`, what its PV system could deliver."""
    supplied_kva: np.ndarray | None = None
    """The substation's power in OpenDSS's own run, if there was one. It is NaN in a slot where
    that run failed."""
    findings: tuple[Finding, ...] = ()
    restless: frozenset[int] = frozenset()
    """The slots, from 0, in which the controls did not come to rest, or had no power flow to act
    on."""
    free_taps: Sequence[TapChanger] = ()
    """The taps that are decisions. In `controls` they stand as in the snapshot."""

    @classmethod
    def of_snapshot(cls, scenario: Scenario) -> Operation:
        """All the equipment held, in every slot, where the feeder's snapshot has it."""
        count = scenario.slot_count
        voltage_pu = scenario.source.voltage_pu
        return cls(
            controls=[scenario.feeder.controls] * count,
            levels=scenario.series(1.0 if voltage_pu is None else voltage_pu),
            drawn={unit.name: np.tile(unit.drawn, (count, 1)) for unit in scenario.fixed_units},
        )
