"""The power that counts as one per unit, chosen so that currents are near 1 on any feeder."""

import numpy as np

from edsdp.scenario import Scenario
from edsdp.scenario.elements import Load
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.operation import Operation

_CARRIED_SHARE = 1e-2
"""The share of a typical element's short-circuit power that a feeder can be expected to carry."""
_DEFAULT_VA = 1e5
"""The base of a feeder that has neither loads nor devices."""


def power_base(scenario: Scenario, operation: Operation) -> float:
    """About the most that one phase carries, in VA.

    That is the peak load or, if it is more, as much of the devices' ratings as the feeder could
    carry.
    """
    if not scenario.feeder.rules.bases_power_on_peak:
        return _nominal_base(scenario)
    rated_va = 1e3 * sum(device.rated_kw(scenario.slot_hours) for device in scenario.devices)
    usable_va = min(rated_va / 3, _carried_va(scenario.feeder))
    return float(max(_peak_load_va(scenario, operation) / 3, usable_va) or _DEFAULT_VA)


def _nominal_base(scenario: Scenario) -> float:
    """The base by earlier rules: a phase's share of the nominal load, or else of the ratings."""
    load_va = sum(_nominal_va(load) for load in scenario.feeder.loads)
    rated_va = 1e3 * sum(device.rated_kw(scenario.slot_hours) for device in scenario.takers)
    return (load_va or rated_va) / 3 or _DEFAULT_VA


def _peak_load_va(scenario: Scenario, operation: Operation) -> float:
    """The most that the loads and the script's own units exchange in a slot, on all phases."""
    # A unit's power is given slot by slot, so it is left out here and added below.
    nominal = [
        0 if load.name in operation.drawn else _nominal_va(load) for load in scenario.fixed_loads
    ]
    real_factor, reactive_factor = scenario.load_factors()
    by_slot = np.maximum(abs(real_factor), abs(reactive_factor)) @ nominal
    by_slot += sum(abs(drawn).sum(axis=1) for drawn in operation.drawn.values())
    return by_slot.max()


def _carried_va(feeder: Feeder) -> float:
    """What a phase could carry, judged by the lower quartile of short-circuit powers ``|y| V^2``.

    Those are the powers of the lines and transformers. With none of them there is no limit.
    """
    short_circuit_va = []
    for element in feeder.elements:
        bus, _ = element.nodes[0]
        if element.kind in ("line", "transformer") and bus in feeder.buses:
            volts = feeder.buses[bus].base_volts
            short_circuit_va.append(abs(element.admittance[0, 0]) * volts**2)
    if not short_circuit_va:
        return np.inf
    return _CARRIED_SHARE * sorted(short_circuit_va)[len(short_circuit_va) // 4]


def _nominal_va(load: Load) -> float:
    """What a load draws at its rated voltage, over all its ports."""
    return sum(len(load.ports) * abs(power) for _, power in load.terms)
