"""The ranges of the script's taps, and the thresholds of its regulators and capacitor controls.

The engine alone decides where controls come to rest. Thresholds only keep a dispatch from moving them, so
one that is no quadratic, such as a power factor or a regulator's ``ldc_z``, may be left out.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from edsdp.readers.opendss.engine import Engine
from edsdp.scenario.controllers import Reading, TapChanger, Threshold
from edsdp.scenario.feeder import TRANSFORMERS, Element, Node, Port


def controlled_by(engine: Engine, control: str) -> str:
    """The full name of the transformer or the capacitor that a control moves."""
    if control.startswith("capcontrol."):
        return f"capacitor.{engine.get(control, 'capacitor').lower().removeprefix('capacitor.')}"
    label = engine.get(control, "transformer").lower()
    names = [name for kind in TRANSFORMERS for name in engine.names(kind)]
    return next((name for name in names if label in (name, name.partition(".")[2])), label)


def read_tap_changers(
    engine: Engine, windings: Sequence[tuple[str, int]]
) -> dict[tuple[str, int], TapChanger]:
    """The range of each regulated winding."""
    changers = {}
    for name, winding in windings:
        before = engine.get(name, "wdg")
        engine.set(name, "wdg", winding)
        low, high, steps = (engine.number(name, key) for key in ("mintap", "maxtap", "numtaps"))
        engine.set(name, "wdg", before)
        changers[name, winding] = TapChanger(name, winding, low, high, max(int(steps), 0))
    return changers


def read_thresholds(
    engine: Engine,
    controls: Sequence[str],
    elements: Sequence[Element],
    changers: Mapping[tuple[str, int], TapChanger],
) -> Iterator[Threshold]:
    """Those of the active `controls` that watch one of the `elements`."""
    by_name = {element.name: element for element in elements}
    for control in controls:
        if control.startswith("capcontrol."):
            if watched := by_name.get(engine.get(control, "element").lower()):
                yield from _of_capacitor(engine, control, watched)
            continue
        key = controlled_by(engine, control), int(engine.get(control, "tapwinding"))
        if key[0] in by_name and key in changers and engine.number(control, "maxtapchange"):
            yield from _of_regulator(engine, control, by_name[key[0]], changers[key])


def _phases(engine: Engine, control: str, key: str, count: int) -> Sequence[int]:
    """The one phase that a control watches, from 0, or all if it takes their greatest, least or mean."""
    phase = engine.get(control, key)
    return [int(phase) - 1] if phase.isdecimal() and 0 < int(phase) <= count else range(count)


def _ports(nodes: Sequence[Node], count: int, is_delta: bool) -> list[Port]:
    """Across each of `count` phases of a terminal: to the next phase, or to the conductor after the last."""
    if is_delta and count > 1:
        return [(nodes[k], nodes[(k + 1) % count]) for k in range(count)]
    return [(node, nodes[count] if len(nodes) > count else (node[0], 0)) for node in nodes[:count]]


def _of_regulator(engine: Engine, control: str, element: Element, changer: TapChanger) -> Iterator[Threshold]:
    """The band about the compensated voltage, in each direction of flow, and any limit on the local one."""
    number, count = partial(engine.number, control), element.phases
    terminal, each = int(number("winding")) - 1, len(element.nodes) // len(element.windings)
    winding, first = element.windings[terminal], terminal * each
    nodes, conductors = element.nodes[first : first + each], tuple(range(first, first + count))
    ports = _ports(nodes, count, winding.is_delta)
    # A control does not act on less than half a step.
    step = (changer.high - changer.low) / max(changer.steps, 1) * 1e3 * winding.kv / number("ptratio")
    step /= 3**0.5 if count > 1 and not winding.is_delta else 1
    up = 1 if changer.winding == terminal + 1 else -1
    threshold = partial(Threshold, control, changer.key)

    def band(reading: Reading, prefix: str, sense: int = 1) -> Iterator[Threshold]:
        centre, half = number(f"{prefix}vreg"), max(number(f"{prefix}band"), step) / 2
        for side in (1, -1):
            yield threshold(reading, centre + side * half, side, -side * up * sense, times_tap=sense < 0)

    local = [
        Reading("magnitude", element.name, (conductors[k],), (ports[k],), 1 / number("ptratio"))
        for k in _phases(engine, control, "ptphase", count)
    ]
    if number("vlimit") > 0:
        yield from (threshold(reading, number("vlimit") + step / 2, 1, -up) for reading in local)
    if engine.get(control, "bus"):
        engine.select(control)
        remote = engine.nodes()
        port = _ports(remote, len(remote), winding.is_delta)[0]
        yield from band(
            Reading("magnitude", element.name, (first,), (port,), 1 / number("remoteptratio")), ""
        )
        return
    forward = reverse = None
    is_cogen = engine.get(control, "cogen") == "Yes"
    if is_cogen or engine.get(control, "reversible") == "Yes":
        power = Reading("kw", element.name, conductors, tuple(_ports(nodes, count, False)))
        turning = number("revthreshold")
        forward, reverse = threshold(power, turning, 1, 0), threshold(power, -turning, -1, 0)
        yield from (replace(end, side=side) for end in (forward, reverse) for side in (1, -1))
    modes = [("", 1, forward)]
    if reverse and engine.get(control, "revneutral") != "Yes":
        modes.append(("rev", 1 if is_cogen else -1, reverse))
    for prefix, sense, within in modes * (not number("ldc_z")):
        drop = complex(number(f"{prefix}r"), number(f"{prefix}x")) / number("ctprim")
        for reading in local:
            yield from (
                replace(end, only_within=within)
                for end in band(replace(reading, on_amps=drop), prefix, sense)
            )


def _of_capacitor(engine: Engine, control: str, watched: Element) -> Iterator[Threshold]:
    """The settings at which a step comes on and goes off, and any override by voltage."""
    number, kind = partial(engine.number, control), engine.get(control, "type").lower()
    capacitor = controlled_by(engine, control)
    engine.select(watched.name)
    count, each = engine.element.NumPhases, engine.element.NumConductors
    first = (int(number("terminal")) - 1) * each
    nodes, conductors = watched.nodes[first : first + each], tuple(range(first, first + count))

    def ends(reading: Reading, on: str, off: str, side: int) -> list[Threshold]:
        """`side` is that on which a step comes on."""
        pairs = ((on, 1), (off, -1))
        return [Threshold(control, capacitor, reading, number(key), side * move, move) for key, move in pairs]

    is_voltage = kind.startswith("v")
    if is_voltage or (engine.get(control, "voltoverride") == "Yes" and not engine.get(control, "vbus")):
        phases = _phases(engine, control, "ptphase", count)
        ports = _ports(nodes[:count], count, engine.get(capacitor, "conn") == "delta" and len(phases) == 1)
        for k in phases:
            reading = Reading("magnitude", watched.name, (conductors[k],), (ports[k],), 1 / number("ptratio"))
            yield from ends(reading, *(("onsetting", "offsetting") if is_voltage else ("vmin", "vmax")), -1)
    ports = _ports(nodes if watched.windings else nodes[:count], count, False)
    if kind.startswith("k"):
        yield from ends(Reading("kvar", watched.name, conductors, tuple(ports)), "onsetting", "offsetting", 1)
    for k in _phases(engine, control, "ctphase", count) if kind.startswith("c") else ():
        reading = Reading("magnitude", watched.name, (conductors[k],), (ports[k],), 0, 1 / number("ctratio"))
        yield from ends(reading, "onsetting", "offsetting", 1)
