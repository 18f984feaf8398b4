"""The runs of a sweep, with every file read before the first of them starts.

Workers so need no disk, and a file that is edited meanwhile cannot mix two studies in one table.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.scenario_file import load_scenario
from edsdp.scenario import Scenario
from edsdp.scenario.part import plain
from edsdp.sweeps.task import describe
from edsdp.sweeps.values import MAX_RUNS, expand

Point = dict[str, Any]

_SHAPE_THE_READING = ("prices", "slot_minutes", "frequency_hz", "encoding")
_TRIALS = 50


@dataclass(frozen=True)
class Plan:
    axes: Mapping[str, list[Any]]
    points: list[Point]
    """Every combination of the values. The last key changes fastest."""
    bases: list[Scenario | str]
    """For each point, the scenario to start from, or why there is none. Most points share theirs."""
    late_keys: tuple[str, ...]
    """The keys that a worker sets in that scenario, because no file has to be read for them."""

    def checksum(self) -> str:
        """A fingerprint of what the files held, wherever they are."""
        digest = hashlib.sha256()
        for base in {id(base): base for base in self.bases}.values():
            if isinstance(base, Scenario):
                data = {key: value for key, value in plain(base).items() if key != "feeder"}
                digest.update(repr((data, base.feeder.frequency_hz, base.feeder.script)).encode())
        return digest.hexdigest()


def make_plan(
    source: Scenario | str | os.PathLike[str],
    vary: Mapping[str, Any],
    overrides: Mapping[str, Any],
    progress: Callable[[str], None],
) -> Plan:
    def load(point: Point) -> Scenario:
        changes = {key: value for key, value in overrides.items() if key not in point} | point
        return source.replace(changes) if isinstance(source, Scenario) else load_scenario(source, changes)

    if not isinstance(vary, Mapping) or not vary:
        raise InputError('Name the keys to vary and their values, as in {"loads.noise.seed": range(10)}.')
    axes = {key: expand(key, values) for key, values in vary.items()}
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"That makes {count:,} runs, and a sweep has at most {MAX_RUNS:,}. Split it up.")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    point, scenario = _first_valid(points, load)
    late_keys = tuple(key for key in axes if _needs_no_file(scenario, key, point[key], axes[key]))

    def group(point: Point) -> str:
        return json.dumps([value for key, value in point.items() if key not in late_keys])

    loaded = {group(point): scenario}
    bases: list[Scenario | str] = []
    for point in points:
        try:
            if group(point) not in loaded:
                progress(f"Reading the inputs of run {len(bases) + 1:,} of {count:,}")
                loaded[group(point)] = load(point)
            bases.append(loaded[group(point)])
        except InputError as error:
            bases.append(describe(error))
    return Plan(axes, points, bases, late_keys)


def _first_valid(points: list[Point], load: Callable[[Point], Scenario]) -> tuple[Point, Scenario]:
    """A bad value costs its own rows. If no point of a wide sample loads, a key or a file is at fault."""
    # Steps of the golden ratio cover every axis, where an even stride could keep meeting one value.
    spread = (int(len(points) * (trial * 0.6180339887 % 1)) for trial in range(_TRIALS))
    errors = []
    for index in range(len(points)) if len(points) <= _TRIALS else dict.fromkeys(spread):
        try:
            return points[index], load(points[index])
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _needs_no_file(scenario: Scenario, key: str, valid: Any, values: list[Any]) -> bool:
    given = [value for value in values if value is not None]
    if key.partition(".")[0].strip().lower() in _SHAPE_THE_READING or not given:
        return False
    if not all(isinstance(value, int | float) for value in given):
        return False
    try:
        scenario.replace({key: valid})
    except InputError:  # such as the node of a price file, which a scenario no longer knows of
        return False
    return True
