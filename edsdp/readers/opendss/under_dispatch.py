"""OpenDSS's run over the horizon with a dispatch in place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

from edsdp.readers.opendss.elements import capacitor_commands
from edsdp.readers.opendss.horizon import settle
from edsdp.readers.opendss.session import comment, quote
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls, Port
from edsdp.scenario.operation import Operation

Powers = Mapping[tuple[str, str, str], Iterable[complex]]
"""For each device, bus and phase, the kW + j kvar that it gives in each slot."""


def settled(
    scenario: Scenario,
    operation: Operation,
    dispatch: Powers,
    controls: Sequence[Controls],
    is_trial: bool = False,
) -> Operation:
    """OpenDSS's run over the horizon with a `dispatch` in place and the script's own controls on.

    The taps and capacitors that are decisions stand as in `controls`. In a trial all of them start there.
    """
    commands: list[list[str]] = [[] for _ in range(scenario.slot_count + 1)]
    for slot, command in injection_commands(scenario, dispatch, operation):
        commands[slot] += [] if command.startswith("!") else [command]
    placed = scenario.decided | (scenario.automatic if is_trial else set())
    for own, state in zip(commands[1:], controls, strict=True):
        own += [
            f"edit {quote(name)} wdg={k} tap={tap:.15g}"
            for (name, k), tap in state.taps.items()
            if name in placed
        ]
        for name in sorted(placed & state.capacitors.keys()):
            own += capacitor_commands(name, state.capacitors[name], was_on=False)
    return settle(scenario, commands[0], commands[1:], is_trial)


def injection_commands(
    scenario: Scenario, dispatch: Powers, operation: Operation | None
) -> Iterator[tuple[int, str]]:
    """A generator for each port of each unit and device, defined in slot 0. Users' names stay in comments."""
    feeder = scenario.feeder
    prefix = "generator.dispatch_"
    while prefix in feeder.script.lower():
        prefix += "_"
    ports = (*_devices(scenario, dispatch), *(_units(scenario, operation) if operation else ()))
    for number, (title, ((bus, node), (_, back)), settings, powers) in enumerate(ports, 1):
        yield 0, comment(title)
        yield (
            0,
            f"new {prefix}{number} phases=1 bus1={quote(f'{bus}.{node}.{back}')} {settings} status=fixed "
            "vminpu=0 vmaxpu=1000",
        )
        before = 0j
        for slot, power in enumerate(powers, 1):
            if power != before:
                yield slot, f"edit {prefix}{number} kw={power.real:.15g} kvar={power.imag:.15g}"
            before = power


Injection = tuple[str, Port, str, Iterable[complex]]
"""A title, a port, the settings of its generator, and the kW and kvar that it gives in each slot."""


def _devices(scenario: Scenario, dispatch: Powers) -> Iterator[Injection]:
    """The dispatched devices at constant power, on the ports to which they are wired."""
    feeder = scenario.feeder
    wired = {
        (device.name, phase): port
        for device in scenario.takers
        for phase, port in zip(device.phases, scenario.ports(device), strict=True)
    }
    for (device, bus, phase), own in dispatch.items():
        port = wired.get((device, phase)) or feeder.device_port(bus, phase)
        settings = f"kw=0 kvar=0 model=1 kv={feeder.buses[bus].base_volts / 1e3:.15g}"
        yield f"Device {device}, phase {phase}", port, settings, own


def _units(scenario: Scenario, operation: Operation) -> Iterator[Injection]:
    """Real and reactive power get a generator each if they follow the voltage differently."""
    for unit in scenario.fixed_units:
        for port, drawn in zip(unit.ports, operation.drawn[unit.name].T / 1e3, strict=True):
            for exponent in set(unit.exponents):
                real, reactive = (own == exponent for own in unit.exponents)
                settings = (
                    f"kw=0 kvar=0 model={2 if exponent else 1} kv={unit.rated_volts / 1e3:.15g}"
                )
                powers = -(real * drawn.real + 1j * reactive * drawn.imag)
                yield (
                    f"The script's {unit.name}, as it runs in OpenDSS",
                    port,
                    settings,
                    powers.tolist(),
                )
