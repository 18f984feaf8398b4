"""Every rule that differs by the format of a stored result.

A saved result must verify by the rules under which it was solved. So a `Feeder` carries `Rules`,
and code that has changed since some release asks them a named question. Nothing else compares the
number of a format. Only `load_result` makes a feeder with earlier rules, and a solve of its
scenario goes back to `CURRENT`.

To change a rule, give `Rules` a field whose default is the new behaviour, and turn it off in the
entry of the latest earlier format. Those before it inherit that. If the `CURRENT` format has been
released, first keep some of its results as test data, give it an entry, and raise its number. When
in doubt, do so: a new rule under an old number would make saved results fail their check.

Three modules serve only earlier formats, and run only where a rule here is off:
`engine.proof.format_1_cuts`, `engine.proof.saved.positional` and `results.old_notes`.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Rules:
    """How results of one `format` are solved and saved. Each flag is true today.

    A flag's docstring says what holds today, and then what held before.
    """

    format: int

    # Reading the script.
    follows_every_shape: bool = True
    """Daily, yearly and duty shapes count, on any element. Before, only the loads' daily shapes
    did, and one in actual kW had the load's own power factor."""
    runs_in_time: bool = True
    """The script's units and all its controls run through the horizon. Before, each slot was a
    snapshot in which only taps and capacitors moved, and the unit controllers were off."""
    damps_power_flow: bool = True
    """Where OpenDSS does not converge, its iteration is damped. Before, that was an error."""
    fits_voltage_bases: bool = True
    """A bus's base fits its rated voltage. Before, it was whatever OpenDSS had."""
    earths_floating_parts: bool = True
    """A part with no path to ground gets a faint one. Before, it was left as it was."""
    ignores_capacitor_grounds: bool = True
    """A capacitor in grounded wye does not make its part a grounded one. Before, it did."""
    matches_units_by_class: bool = True
    """Of several units with its name, a device takes over that of its own class. Before, all."""
    keeps_unit_wiring: bool = True
    """A device keeps the ports of the unit that it takes over. Before, it sat phase to ground."""

    # Stating the problem.
    judges_between_conductors: bool = True
    """Voltage limits may apply between lines, or to a neutral. Before, only to ground."""
    limits_terminal_currents: bool = True
    """A line's `current_a` holds at both its terminals. Before, it held for the series current."""
    bases_power_on_peak: bool = True
    """The power base follows the horizon's peak load. Before, it followed the nominal load."""
    caps_scales: bool = True
    """A far bound does not count as a variable's size, nor unusable room as that of a constraint.
    Before, both did."""

    # The proof.
    linearises_cuts: bool = True
    """A cut is about the linearised current of its port. Before, it was about a constant one."""
    floors_gap_by_power: bool = True
    """Where next to nothing is bought, a gap is measured against what the flowing power would cost.
    Before, against the objective's unit."""
    names_rows: bool = True
    """A certificate names its variables and rows, and gives them in users' units. Before, it listed
    them by position, in the problem's own scale."""

    # The folder.
    has_price_parts: bool = True
    """Nodal prices are split into energy, losses and congestion."""
    has_overloads: bool = True
    """Elements above their rating are listed."""
    has_unserved_load: bool = True
    """The summary gives the load that no source reaches."""
    replays_units: bool = True
    """The replay script has generators stand in for the script's own units. Before, it left the
    units running, and set the feeder up with other commands."""
    has_findings: bool = True
    """Notes and conditions have codes. Before, they were bare texts."""


CURRENT = Rules(3)

_FORMAT_2 = replace(CURRENT, format=2, names_rows=False, has_findings=False)
"""Released at commit 099dc0d."""

_FORMAT_1 = replace(
    _FORMAT_2,
    format=1,
    follows_every_shape=False,
    runs_in_time=False,
    damps_power_flow=False,
    fits_voltage_bases=False,
    earths_floating_parts=False,
    ignores_capacitor_grounds=False,
    matches_units_by_class=False,
    keeps_unit_wiring=False,
    judges_between_conductors=False,
    limits_terminal_currents=False,
    bases_power_on_peak=False,
    caps_scales=False,
    linearises_cuts=False,
    floors_gap_by_power=False,
    has_price_parts=False,
    has_overloads=False,
    has_unserved_load=False,
    replays_units=False,
)
"""Released at commit 5e11563."""

RULES = {rules.format: rules for rules in (_FORMAT_1, _FORMAT_2, CURRENT)}
"""The rules of each format that this release can open."""
