"""What a result says besides its numbers, as data: its notes, conditions and easings.

Each note and condition is a `Finding`, with a code and a level. Its text is for people. Code that
needs to know what was found asks for a `Code`. The manual's page on results lists the codes.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

Level = Literal["info", "warning", "condition"]
"""Worth knowing; a reason to doubt the input or the result; or something that a proof takes as
given. The first two are a result's *notes*."""

_INPUT = True
"""Marks a code whose findings come with the scenario, before anything is solved."""


@dataclass(frozen=True)
class Finding:
    """One note or condition."""

    code: str
    """What kind of thing was found. It stays the same from release to release."""
    level: Level
    """``info``, ``warning`` or ``condition``."""
    text: str
    """The sentence for people. Its wording may change."""

    @property
    def is_about_input(self) -> bool:
        """Whether it came with the scenario or its feeder, and not from the run."""
        return self.code in _INPUT_CODES


@dataclass(frozen=True)
class Easing:
    """Changed limits under which a dispatch was found. `overrides` maps scenario keys to values."""

    description: str
    overrides: Mapping[str, Any]


class Code(Enum):
    """Every kind of finding: its key in a result, its level, and whether it is about the input."""

    # From reading the script.
    SCRIPT_ADAPTED = "script_adapted", "warning", _INPUT
    SNAPSHOT_UNSETTLED = "snapshot_unsettled", "warning", _INPUT
    CONTROL_DELAYS_IGNORED = "control_delays_ignored", "info", _INPUT
    LOOSE_CONVERGENCE = "loose_convergence", "warning", _INPUT
    ISOLATED_PART_DROPPED = "isolated_part_dropped", "warning", _INPUT
    BASES_FROM_RATINGS = "bases_from_ratings", "info", _INPUT
    KV_MISFIT = "kv_misfit", "warning", _INPUT
    GEOMETRY_UNUSED = "geometry_unused", "warning", _INPUT
    NEUTRAL_NOT_EARTHED = "neutral_not_earthed", "info", _INPUT
    LOADS_BEYOND_RANGE = "loads_beyond_range", "warning", _INPUT
    ZIP_CUTOFF_IGNORED = "zip_cutoff_ignored", "warning", _INPUT
    UNITS_PUT_IN_DELTA = "units_put_in_delta", "warning", _INPUT

    # From reading the scenario.
    SERIES_ASSUMED = "series_assumed", "warning", _INPUT
    UNIT_IN_DOUBT = "unit_in_doubt", "warning", _INPUT
    KEY_LEFT_TO_DEFAULT = "key_left_to_default", "warning", _INPUT
    SHAPE_MISSING = "shape_missing", "warning", _INPUT
    SHAPES_CHOSEN = "shapes_chosen", "info", _INPUT
    SHAPES_AVERAGED = "shapes_averaged", "info", _INPUT
    EQUIPMENT_NOT_REACTING = "equipment_not_reacting", "warning", _INPUT
    TAKEOVER_SIMPLIFIED = "takeover_simplified", "warning", _INPUT
    THREE_WIRE = "three_wire", "info", _INPUT
    TAPS_NOT_CHOSEN = "taps_not_chosen", "warning", _INPUT

    # From OpenDSS's runs in time.
    OPENDSS_SOLVED_TWICE = "opendss_solved_twice", "info"
    OPENDSS_UNSETTLED = "opendss_unsettled", "warning"
    OPENDSS_DIFFERS = "opendss_differs", "warning"
    CONTROLS_UNCONFIRMED = "controls_unconfirmed", "warning"
    CONTROLS_STOP_ELSEWHERE = "controls_stop_elsewhere", "warning"

    # From the search.
    TIME_LIMIT = "time_limit", "warning"
    SOLVER_UNUSED = "solver_unused", "info"
    RELAXATION_INFEASIBLE = "relaxation_infeasible", "info"
    RELAXATION_FAILED = "relaxation_failed", "warning"
    RELAXATION_INEXACT = "relaxation_inexact", "info"
    NO_POWER_FLOW = "no_power_flow", "warning"
    LOCAL_SOLVE_FAILED = "local_solve_failed", "warning"

    # About a dispatch.
    PRICES_IN_DOUBT = "prices_in_doubt", "warning"
    NO_BOUND = "no_bound", "warning"
    ENERGY_WASTED = "energy_wasted", "warning"
    LOADS_DRIVEN_BEYOND_RANGE = "loads_driven_beyond_range", "warning"

    # Why there is none.
    DEVICE_CONFLICT = "device_conflict", "warning"
    LIMIT_BROKEN = "limit_broken", "warning"
    LIMIT_BINDS = "limit_binds", "info"
    FEEDER_OVERLOADED = "feeder_overloaded", "warning"
    NOT_RULED_OUT = "not_ruled_out", "warning"
    IDLE_BREAKS_LIMITS = "idle_breaks_limits", "warning"
    IDLE_HAS_NO_FLOW = "idle_has_no_flow", "warning"

    # What a proof takes as given.
    CONTROLS_FIXED = "controls_fixed", "condition"
    CONTROLS_AT_REST = "controls_at_rest", "condition"
    EQUIPMENT_HELD = "equipment_held", "condition"
    LIMITS_EASED = "limits_eased", "condition"
    VOLTAGE_RANGE_ASSUMED = "voltage_range_assumed", "condition"
    MODEL_ASSUMPTION = "model_assumption", "condition"
    RATINGS_COVERED_IN_PART = "ratings_covered_in_part", "condition"

    # A text that came with no code.
    OTHER_NOTE = "other_note", "warning"
    OTHER_CONDITION = "other_condition", "condition"

    def __init__(self, key: str, level: Level, is_about_input: bool = False) -> None:
        """Take the parts of a member's value."""
        self.key = key
        self.level = level
        self.is_about_input = is_about_input

    def says(self, text: str) -> Finding:
        """A finding of this kind."""
        return Finding(self.key, self.level, text)

    def is_among(self, findings: Iterable[Finding]) -> bool:
        """Whether any of the findings is of this kind."""
        return any(finding.code == self.key for finding in findings)


_INPUT_CODES = frozenset(code.key for code in Code if code.is_about_input)


def texts(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The sentences of some findings."""
    return tuple(finding.text for finding in findings)


def distinct(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings in order, without repeats."""
    return tuple(dict.fromkeys(findings))
