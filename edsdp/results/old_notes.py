"""Codes for the notes and conditions of formats 1 and 2, which saved them as bare texts.

This is the only code that reads the words of a note, and it runs only as such a folder is loaded.
The patterns are the wording of those releases, so they do not follow today's.
"""

import re
from collections.abc import Iterable

from edsdp.findings import Code, Finding

_NOTES = {
    # This comes first, since it follows a sentence on what went wrong.
    r"The dispatch is confirmed, but its prices may be off\.$": Code.PRICES_IN_DOUBT,
    r"^The script's (solve in|shell command)|^loadmodel=|^The bus coordinates": Code.SCRIPT_ADAPTED,
    r"^Some names are neither|the second definition edits the first\.$": Code.SCRIPT_ADAPTED,
    r"^OpenDSS's snapshot did not settle": Code.SNAPSHOT_UNSETTLED,
    r"^Controls settle fully": Code.CONTROL_DELAYS_IGNORED,
    r"^OpenDSS converges here only": Code.LOOSE_CONVERGENCE,
    r"^Isolated (buses|nodes) were dropped|^With no supply": Code.ISOLATED_PART_DROPPED,
    r"^Voltage bases come from": Code.BASES_FROM_RATINGS,
    r"^The kv of these does not fit": Code.KV_MISFIT,
    r"^A geometry of the same name": Code.GEOMETRY_UNUSED,
    r"^As in OpenDSS's power flow, rneut": Code.NEUTRAL_NOT_EARTHED,
    r"^Loads beyond their vminpu": Code.LOADS_DRIVEN_BEYOND_RANGE,
    r"^ZIP loads stay on": Code.ZIP_CUTOFF_IGNORED,
    r"^No current can return by ground": Code.UNITS_PUT_IN_DELTA,
    r"^These have no (\w+ )?shape|^Only loads follow daily shapes": Code.SHAPE_MISSING,
    r"^The script's \w+ shapes are": Code.SHAPES_CHOSEN,
    r"^Each slot takes the mean of these shapes": Code.SHAPES_AVERAGED,
    r"^These do what they do|^Generators that hold a voltage": Code.EQUIPMENT_NOT_REACTING,
    r"^Outputs stay where these controls": Code.EQUIPMENT_NOT_REACTING,
    r"^Once dispatched": Code.TAKEOVER_SIMPLIFIED,
    r"^Bus .* is in a (three-wire part|part of the feeder with no ground)": Code.THREE_WIRE,
    r"^These taps are not chosen|^There is no tap to choose": Code.TAPS_NOT_CHOSEN,
    r"^Slot 1 was solved twice": Code.OPENDSS_SOLVED_TWICE,
    r"^OpenDSS's own run did not settle": Code.OPENDSS_UNSETTLED,
    r"^Beside a generator that holds|^With the devices idle, the subst": Code.OPENDSS_DIFFERS,
    r"^OpenDSS cannot confirm": Code.CONTROLS_UNCONFIRMED,
    r"^The controls rest where": Code.CONTROLS_STOP_ELSEWHERE,
    r"^The time limit was reached": Code.TIME_LIMIT,
    r"^\w+ was not needed": Code.SOLVER_UNUSED,
    r"^\w+ found the relaxation": Code.RELAXATION_INFEASIBLE,
    r"^\w+ ended the relaxation": Code.RELAXATION_FAILED,
    r"^The relaxation is not exact": Code.RELAXATION_INEXACT,
    r"^The power flow did not|^The network equations|^No power flow": Code.NO_POWER_FLOW,
    r"^A local solve ended beyond": Code.NO_POWER_FLOW,
    r"^(The|A step of the) local solve|^The time limit stopped": Code.LOCAL_SOLVE_FAILED,
    r"^A dispatch was found only with": Code.LOCAL_SOLVE_FAILED,
    r"^No bound was found|^The bound came out": Code.NO_BOUND,
    r"^At negative prices losses earn": Code.ENERGY_WASTED,
    r"^(Generator|Storage) .* cannot|^Elastic load |^The constraints of": Code.DEVICE_CONFLICT,
    r"^The .*\) is broken (at|in) ": Code.LIMIT_BROKEN,
    r"and so is part of the conflict\.$": Code.LIMIT_BINDS,
    r"^The feeder cannot carry": Code.FEEDER_OVERLOADED,
    r"^No dispatch was found": Code.NOT_RULED_OUT,
    r"^With the devices idle the feeder already": Code.IDLE_BREAKS_LIMITS,
    r"^limits\.no_worse eases nothing": Code.IDLE_HAS_NO_FLOW,
    # The rest begin with the name of a file or a key.
    r"has no value, so it is left out|hours\. If it is one day": Code.KEY_LEFT_TO_DEFAULT,
    r" looks like | Is it in |hours at full power|times the highest price": Code.UNIT_IN_DOUBT,
    r"this bus has no load": Code.UNIT_IN_DOUBT,
    r"^Series of \d+ values|\.(csv|tsv|txt|xlsx|xlsm|zip|gz)\b": Code.SERIES_ASSUMED,
}
_CONDITIONS = {
    r"stand as in controls\.csv": Code.CONTROLS_AT_REST,
    r"^The (regulator taps|capacitors)": Code.CONTROLS_FIXED,
    r"^These do what they do": Code.EQUIPMENT_HELD,
    r"^Limits that the feeder breaks": Code.LIMITS_EASED,
    r"^Each load or device that no voltage limit": Code.VOLTAGE_RANGE_ASSUMED,
    r"^Ratings near the short-circuit power": Code.RATINGS_COVERED_IN_PART,
}


def coded(
    notes: Iterable[str], conditions: Iterable[str], of_input: Iterable[Finding]
) -> tuple[Finding, ...]:
    """The findings of an old result. `of_input` are those that its inputs give when read again."""
    known = {finding.text: finding for finding in of_input}
    findings = [known.get(text) or _by_words(text, _NOTES, Code.OTHER_NOTE) for text in notes]
    # Any other condition was stated by a part of the model, which may be a user's own.
    findings += [_by_words(text, _CONDITIONS, Code.MODEL_ASSUMPTION) for text in conditions]
    return tuple(findings)


def _by_words(text: str, patterns: dict[str, Code], otherwise: Code) -> Finding:
    """The text under the code of the first pattern that it matches."""
    for pattern, code in patterns.items():
        if re.search(pattern, text):
            return code.says(text)
    return otherwise.says(text)
