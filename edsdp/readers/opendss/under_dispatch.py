"""OpenDSS's run over the horizon with a dispatch in place.

A one-phase generator stands in for each port of each device, and of each of the script's units.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edsdp.readers.opendss.controls import capacitor_commands
from edsdp.readers.opendss.horizon import settle
from edsdp.readers.opendss.syntax import comment, quote
from edsdp.scenario import Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import Port
from edsdp.scenario.operation import Operation

Powers = Mapping[tuple[str, str, str], Iterable[complex]]
"""For each device, bus and phase, the kW + j kvar that it gives in each slot."""

# OpenDSS's models of a generator.
_CONSTANT_POWER = 1
_CONSTANT_IMPEDANCE = 2


class _StandIn(NamedTuple):
    """The generator that stands in for one port."""

    title: str
    port: Port
    model: int
    rated_volts: float
    powers: Iterable[complex]
    """The kW + j kvar that it gives in each slot."""


def settled(
    scenario: Scenario,
    operation: Operation,
    dispatch: Powers,
    controls: Sequence[Controls],
    starts_in_place: bool = False,
) -> Operation:
    """OpenDSS's run over the horizon with a `dispatch` in place and the script's own controls on.

    The taps and capacitors that are decisions stand as in `controls`. If it `starts_in_place`, the
    automatic ones start there too.
    """
    commands: list[list[str]] = [[] for _ in range(scenario.slot_count + 1)]
    for slot, command in injection_commands(scenario, dispatch, operation):
        if not command.startswith("!"):
            commands[slot].append(command)
    opening, *by_slot = commands

    placed = (scenario.decided | scenario.automatic) if starts_in_place else scenario.decided
    for of_slot, state in zip(by_slot, controls, strict=True):
        for (name, winding), tap in state.taps.items():
            if name in placed:
                of_slot.append(f"edit {quote(name)} wdg={winding} tap={tap:.15g}")
        for name in sorted(placed & state.capacitors.keys()):
            of_slot += capacitor_commands(name, state.capacitors[name], was_on=False)
    return settle(scenario, opening, by_slot, starts_in_place)


def injection_commands(
    scenario: Scenario, dispatch: Powers, operation: Operation | None
) -> Iterator[tuple[int, str]]:
    """Pairs of a slot and a command. Slot 0 defines the stand-ins, and later slots set their power.

    Without an `operation`, nothing stands in for the script's units. Users' names of devices appear
    only in comments.
    """
    prefix = "generator.dispatch_"
    while prefix in scenario.feeder.script.lower():
        prefix += "_"
    stand_ins = list(_for_devices(scenario, dispatch))
    if operation:
        stand_ins += _for_units(scenario, operation)

    for number, stand_in in enumerate(stand_ins, 1):
        name = f"{prefix}{number}"
        yield 0, comment(stand_in.title)
        yield 0, _definition(name, stand_in)
        previous = 0j
        for slot, power in enumerate(stand_in.powers, 1):
            if power != previous:
                yield slot, f"edit {name} kw={power.real:.15g} kvar={power.imag:.15g}"
            previous = power


def _definition(name: str, stand_in: _StandIn) -> str:
    """An idle generator that follows no shape, and keeps its model at every voltage."""
    (bus, start), (_, end) = stand_in.port
    terminal = quote(f"{bus}.{start}.{end}")
    return (
        f"new {name} phases=1 bus1={terminal} kw=0 kvar=0 model={stand_in.model} "
        f"kv={stand_in.rated_volts / 1e3:.15g} status=fixed vminpu=0 vmaxpu=1000"
    )


def _for_devices(scenario: Scenario, dispatch: Powers) -> Iterator[_StandIn]:
    """The dispatched devices at constant power, on the ports to which they are wired."""
    feeder = scenario.feeder
    taken_ports = {
        (device.name, phase): port
        for device in scenario.takers
        for phase, port in zip(device.phases, scenario.ports(device), strict=True)
    }
    for (device, bus, phase), powers in dispatch.items():
        title = f"Device {device}, phase {phase}"
        port = taken_ports.get((device, phase)) or feeder.device_port(bus, phase)
        yield _StandIn(title, port, _CONSTANT_POWER, feeder.buses[bus].base_volts, powers)


def _for_units(scenario: Scenario, operation: Operation) -> Iterator[_StandIn]:
    """The script's units as they ran.

    Real and reactive power get a generator each if they follow the voltage differently.
    """
    for unit in scenario.fixed_units:
        title = f"The script's {unit.name}, as it runs in OpenDSS"
        real_exponent, reactive_exponent = unit.exponents
        for port, drawn_kva in zip(unit.ports, operation.drawn[unit.name].T / 1e3, strict=True):
            for exponent in set(unit.exponents):
                real_share = 1.0 if exponent == real_exponent else 0.0
                reactive_share = 1.0 if exponent == reactive_exponent else 0.0
                powers = -(real_share * drawn_kva.real + 1j * reactive_share * drawn_kva.imag)
                model = _CONSTANT_IMPEDANCE if exponent else _CONSTANT_POWER
                yield _StandIn(title, port, model, unit.rated_volts, powers.tolist())
