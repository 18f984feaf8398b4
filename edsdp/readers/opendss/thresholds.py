"""The readings at which regulator controls and capacitor controls act.

OpenDSS alone decides where controls come to rest. These thresholds only keep a dispatch from moving
them. So one that is not quadratic, such as a power factor or a regulator's ``ldc_z``, may be left
out. `Threshold` explains `side` and `move`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from edsdp.readers.opendss.controls import TapChangers
from edsdp.readers.opendss.session import Session
from edsdp.scenario.controls import Reading, TapChanger, Threshold
from edsdp.scenario.elements import Element, Node, Port

# The two values of a threshold's `side`.
_ABOVE = 1
_BELOW = -1


def read_thresholds(
    dss: Session, automatic: Mapping[str, str], elements: Iterable[Element], changers: TapChangers
) -> Iterator[Threshold]:
    """Those of the `automatic` controls that watch one of the `elements` and can move a target."""
    by_name = {element.name: element for element in elements}
    for control, target in automatic.items():
        if control.startswith("capcontrol."):
            watched = by_name.get(dss.get(control, "element").lower())
            if watched:
                yield from _of_capacitor_control(dss, control, target, watched)
        elif target in by_name and dss.number(control, "maxtapchange"):
            changer = changers[target, int(dss.get(control, "tapwinding"))]
            yield from _RegulatorControl(dss, control, by_name[target], changer).thresholds()


class _RegulatorMode(NamedTuple):
    """How a regulator works in one direction of flow. The defaults are for forward flow."""

    prefix: str = ""
    """Of the properties that hold its settings: nothing, or ``rev``."""
    looks_back: bool = False
    """Whether it regulates the side of the source, on which a tap has the opposite effect."""
    only_within: Threshold | None = None
    """The threshold of power at which it leaves this mode."""


class _RegulatorControl:
    """A regulator control, and the winding of the transformer that it watches."""

    def __init__(self, dss: Session, name: str, transformer: Element, changer: TapChanger) -> None:
        """Find the watched winding's conductors, and what one step of the tap does to a reading."""
        self._dss = dss
        self._name = name
        self._transformer = transformer
        self._text = partial(dss.get, name)
        self._number = partial(dss.number, name)
        self._threshold = partial(Threshold, name, changer.key)

        terminal = int(self._number("winding")) - 1
        per_terminal = len(transformer.nodes) // len(transformer.windings)
        self._winding = transformer.windings[terminal]
        self._first_conductor = terminal * per_terminal
        self._nodes = transformer.nodes[terminal * per_terminal : (terminal + 1) * per_terminal]

        # One step in the volts that the control sees. It does not act on less than half of that.
        step_pu = (changer.high - changer.low) / max(changer.steps, 1)
        self._step_volts = step_pu * 1e3 * self._winding.kv / self._number("ptratio")
        if transformer.phases > 1 and not self._winding.is_delta:
            self._step_volts /= 3**0.5
        self._raising_move = 1 if changer.winding == terminal + 1 else -1

    def thresholds(self) -> Iterator[Threshold]:
        """Any limit on the local voltage, and the band about the regulated one in each mode."""
        local_readings = self._local_readings()
        if self._number("vlimit") > 0:
            limit = self._number("vlimit") + self._step_volts / 2
            for reading in local_readings:
                yield self._threshold(reading, limit, _ABOVE, -self._raising_move)

        if self._text("bus"):
            yield from self._band(self._remote_reading(), _RegulatorMode())
            return

        modes = [_RegulatorMode()]
        is_cogen = self._text("cogen") == "Yes"
        if is_cogen or self._text("reversible") == "Yes":
            ends_forward, ends_reverse = self._reversals()
            for reversal in (ends_forward, ends_reverse):
                yield replace(reversal, side=_ABOVE)
                yield replace(reversal, side=_BELOW)
            modes = [_RegulatorMode(only_within=ends_forward)]
            if self._text("revneutral") != "Yes":
                modes.append(_RegulatorMode("rev", not is_cogen, ends_reverse))

        if self._number("ldc_z"):
            return
        for mode in modes:
            # The line drop compensator states its drop in volts at the rated current of its CT.
            drop = complex(self._number(f"{mode.prefix}r"), self._number(f"{mode.prefix}x"))
            on_amps = drop / self._number("ctprim")
            for reading in local_readings:
                yield from self._band(replace(reading, on_amps=on_amps), mode)

    def _band(self, reading: Reading, mode: _RegulatorMode) -> Iterator[Threshold]:
        """Both edges of the band of one mode."""
        centre = self._number(f"{mode.prefix}vreg")
        half_width = max(self._number(f"{mode.prefix}band"), self._step_volts) / 2
        raising_move = -self._raising_move if mode.looks_back else self._raising_move
        for side in (_ABOVE, _BELOW):
            edge = centre + side * half_width
            move = -side * raising_move
            yield self._threshold(reading, edge, side, move, mode.looks_back, mode.only_within)

    def _local_readings(self) -> list[Reading]:
        """The voltage of each watched phase of the winding, behind the potential transformer."""
        phases = self._transformer.phases
        ports = _phase_ports(self._nodes, phases, self._winding.is_delta)
        return [
            self._voltage(self._first_conductor + phase, ports[phase], "ptratio")
            for phase in _watched_phases(self._dss, self._name, "ptphase", phases)
        ]

    def _remote_reading(self) -> Reading:
        """The voltage of the first phase of the bus that the control names."""
        self._dss.select(self._name)
        nodes = self._dss.nodes()
        ports = _phase_ports(nodes, len(nodes), self._winding.is_delta)
        return self._voltage(self._first_conductor, ports[0], "remoteptratio")

    def _voltage(self, conductor: int, port: Port, ratio_key: str) -> Reading:
        """The voltage of a port, divided by the ratio in the property `ratio_key`."""
        on_volts = 1 / self._number(ratio_key)
        return Reading("magnitude", self._transformer.name, (conductor,), (port,), on_volts)

    def _reversals(self) -> tuple[Threshold, Threshold]:
        """The power into the winding at which forward mode ends, and at which reverse mode does."""
        phases = self._transformer.phases
        conductors = tuple(range(self._first_conductor, self._first_conductor + phases))
        ports = _phase_ports(self._nodes, phases, is_delta=False)
        power = Reading("kw", self._transformer.name, conductors, ports)
        kw = self._number("revthreshold")
        return self._threshold(power, kw, _ABOVE, 0), self._threshold(power, -kw, _BELOW, 0)


def _of_capacitor_control(
    dss: Session, control: str, capacitor: str, watched: Element
) -> Iterator[Threshold]:
    """The settings at which a step comes on and goes off, and any override by voltage."""
    text = partial(dss.get, control)
    number = partial(dss.number, control)
    control_type = text("type")[:1].lower()  # Of voltage, kvar, current and others.
    dss.select(watched.name)
    phase_count = dss.element.NumPhases
    per_terminal = dss.element.NumConductors
    first = (int(number("terminal")) - 1) * per_terminal
    nodes = watched.nodes[first : first + per_terminal]
    phase_nodes = nodes[:phase_count]

    def on_and_off(
        reading: Reading, on_side: int, on_key: str = "onsetting", off_key: str = "offsetting"
    ) -> Iterator[Threshold]:
        """A step comes on past one setting, and goes off on the opposite side of the other."""
        yield Threshold(control, capacitor, reading, number(on_key), on_side, move=1)
        yield Threshold(control, capacitor, reading, number(off_key), -on_side, move=-1)

    if control_type == "v" or (text("voltoverride") == "Yes" and not text("vbus")):
        phases = _watched_phases(dss, control, "ptphase", phase_count)
        is_between_lines = dss.get(capacitor, "conn") == "delta" and len(phases) == 1
        ports = _phase_ports(phase_nodes, phase_count, is_between_lines)
        for phase in phases:
            on_volts = 1 / number("ptratio")
            volts = Reading("magnitude", watched.name, (first + phase,), (ports[phase],), on_volts)
            if control_type == "v":
                yield from on_and_off(volts, _BELOW)
            else:
                yield from on_and_off(volts, _BELOW, "vmin", "vmax")

    # Only a transformer's terminal has a neutral of its own for the current to return by.
    ports = _phase_ports(nodes if watched.windings else phase_nodes, phase_count, is_delta=False)
    if control_type == "k":
        conductors = tuple(range(first, first + phase_count))
        yield from on_and_off(Reading("kvar", watched.name, conductors, ports), _ABOVE)
    elif control_type == "c":
        for phase in _watched_phases(dss, control, "ctphase", phase_count):
            on_amps = 1 / number("ctratio")
            amps = Reading("magnitude", watched.name, (first + phase,), (ports[phase],), 0, on_amps)
            yield from on_and_off(amps, _ABOVE)


def _watched_phases(dss: Session, control: str, key: str, count: int) -> Sequence[int]:
    """The phase that a control watches, from 0, or all if it takes their max, min or mean."""
    phase = dss.get(control, key)
    if phase.isdecimal() and 0 < int(phase) <= count:
        return [int(phase) - 1]
    return range(count)


def _phase_ports(nodes: Sequence[Node], count: int, is_delta: bool) -> tuple[Port, ...]:
    """The port across each of the `count` phases of a terminal.

    In a delta it ends on the next phase. Otherwise it ends on the conductor after the last phase,
    or on ground if there is none.
    """
    if is_delta and count > 1:
        return tuple((nodes[k], nodes[(k + 1) % count]) for k in range(count))
    if len(nodes) > count:
        return tuple((node, nodes[count]) for node in nodes[:count])
    return tuple((node, (node[0], 0)) for node in nodes)
