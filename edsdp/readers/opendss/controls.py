"""Taps and capacitors: which controls move them, where they stand, and how to set them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from edsdp.readers.opendss.session import OFF, Session
from edsdp.readers.opendss.syntax import label_of, quote
from edsdp.scenario.controls import Controls, TapChanger
from edsdp.scenario.elements import TRANSFORMERS

TapChangers = Mapping[tuple[str, int], TapChanger]
"""By the full name of the transformer and the number of the winding."""


def active_controls(dss: Session, *kinds: str) -> list[str]:
    """The controls of these classes that may act."""
    if dss.solution.ControlMode == OFF:
        return []
    return list(dss.enabled(*kinds))


def moved_by(dss: Session, control: str) -> str:
    """The full name of the transformer or the capacitor that a control moves."""
    if control.startswith("capcontrol."):
        label = dss.get(control, "capacitor").lower().removeprefix("capacitor.")
        return f"capacitor.{label}"
    stated = dss.get(control, "transformer").lower()
    for name in dss.names(*TRANSFORMERS):
        if stated in (name, label_of(name)):
            return name
    return stated


def read_tap_changers(dss: Session) -> TapChangers:
    """The range of each tap that a regulator control names, even a control that is off."""
    transformers = set(dss.enabled(*TRANSFORMERS))
    changers = {}
    for control in dss.names("regcontrol"):
        name = moved_by(dss, control)
        winding = int(dss.get(control, "tapwinding"))
        if name not in transformers:
            continue
        # OpenDSS shows the range of the active winding alone.
        active_winding = dss.get(name, "wdg")
        dss.run(f"edit {quote(name)} wdg={winding}")
        low = dss.number(name, "mintap")
        high = dss.number(name, "maxtap")
        steps = max(int(dss.number(name, "numtaps")), 0)
        dss.run(f"edit {quote(name)} wdg={active_winding}")
        changers[name, winding] = TapChanger(name, winding, low, high, steps)
    return changers


def read_controls(dss: Session, windings: Iterable[tuple[str, int]]) -> Controls:
    """Where the taps of these windings and all capacitors stand, without their admittances."""
    taps = {}
    transformer = dss.circuit.Transformers
    for name, winding in windings:
        if name.startswith("transformer."):
            transformer.Name = label_of(name)
            transformer.Wdg = winding
            taps[name, winding] = float(transformer.Tap)
        else:
            taps[name, winding] = dss.numbers(name, "taps")[winding - 1]

    capacitors = {}
    for capacitor in dss.circuit.Capacitors:
        phases = range(1, dss.element.NumPhases + 1)
        is_connected = not all(dss.element.IsOpen(1, phase) for phase in phases)
        states = tuple(bool(is_on) and is_connected for is_on in capacitor.States)
        capacitors[f"capacitor.{capacitor.Name}"] = states
    return Controls(taps, capacitors)


def capacitor_commands(name: str, states: tuple[bool, ...], was_on: bool) -> list[str]:
    """Commands that set each step of a capacitor bank.

    A bank goes off by opening its terminal, which keeps an unearthed star point solvable.
    """
    if not any(states):
        return [f"open {quote(name)} 1"]
    steps = " ".join("1" if is_on else "0" for is_on in states)
    set_steps = f"edit {quote(name)} states=[{steps}]"
    if was_on:
        return [set_steps]
    return [f"close {quote(name)} 1", set_steps]


def switch_capacitors_on(dss: Session, controls: Controls) -> dict[str, np.ndarray]:
    """Switch every step on, and give each capacitor's admittance."""
    partly_off = {name: states for name, states in controls.capacitors.items() if not all(states)}
    for name, states in partly_off.items():
        all_on = (True,) * len(states)
        dss.run(*capacitor_commands(name, all_on, was_on=any(states)))
    if partly_off:
        dss.refresh()
    return {name: dss.admittance() for name in dss.enabled("capacitor")}
