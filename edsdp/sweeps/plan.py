"""The runs of a sweep: every combination of values, and the scenario from which each run starts.

Every file is read before the first run. So workers need no disk, and a file that is edited
meanwhile cannot mix two studies in one table.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.scenario_file import load_scenario
from edsdp.scenario import Scenario
from edsdp.scenario.part import plain
from edsdp.sweeps.values import MAX_RUNS, expand

Combination = dict[str, Any]
"""A value for each varied key."""

_READING_KEYS = ("prices", "slot_minutes", "frequency_hz", "encoding")
"""These keys change how files are read, even when their values are numbers."""
_TRIAL_RUNS = 50
"""If this many runs do not load, a key or a file is at fault, and not a value."""
_GOLDEN_RATIO = 0.6180339887
"""Steps of this share of the runs meet many values of every key. An even stride could keep meeting
the same value of one."""


class Plan:
    """The runs of a sweep, with their inputs loaded.

    `axes` has the values of each varied key, and `combinations` has those of each run. The last key
    changes fastest.

    Runs that need the same files share one loaded scenario, their base. They differ only in keys
    that need no file, and the worker that solves a run sets those in its base.
    """

    def __init__(
        self,
        source: Scenario | str | os.PathLike[str],
        vary: Mapping[str, Any],
        overrides: Mapping[str, Any],
        progress: Callable[[str], None],
    ) -> None:
        """List the runs and read their files. A bad value costs only its own runs."""
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(
                'Name the keys to vary and their values, as in {"loads.noise.seed": range(10)}.'
            )
        self._source = source
        self._overrides = overrides
        self.axes = {key: expand(key, values) for key, values in vary.items()}
        self.combinations = _combinations(self.axes)

        valid, scenario = self._first_that_loads()
        self._worker_keys = [
            key for key in vary if _needs_no_file(scenario, key, valid[key], self.axes[key])
        ]
        self._bases = self._load_bases({self._base_id(valid): scenario}, progress)

    def inputs(self, run: int) -> tuple[Scenario | InputError, Combination]:
        """A run's base, or the reason why it has none, and the values still to be set in it."""
        combination = self.combinations[run]
        changes = {key: combination[key] for key in self._worker_keys}
        return self._bases[run], changes

    def checksum(self) -> str:
        """A fingerprint of what the files held, which does not depend on where they are."""
        distinct = {id(base): base for base in self._bases if isinstance(base, Scenario)}
        digest = hashlib.sha256()
        for base in distinct.values():
            data = {key: value for key, value in plain(base).items() if key != "feeder"}
            digest.update(repr((data, base.feeder.frequency_hz, base.feeder.script)).encode())
        return digest.hexdigest()

    def _first_that_loads(self) -> tuple[Combination, Scenario]:
        """A combination that loads, and its scenario. If no trial does, raise the first error."""
        errors = []
        for run in _trial_runs(len(self.combinations)):
            combination = self.combinations[run]
            try:
                return combination, self._load(combination)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _load_bases(
        self, loaded: dict[str, Scenario], progress: Callable[[str], None]
    ) -> list[Scenario | InputError]:
        """The base of each run, or its error. `loaded` has the bases so far, by `_base_id`."""
        run_count = len(self.combinations)
        bases: list[Scenario | InputError] = []
        for run, combination in enumerate(self.combinations):
            base_id = self._base_id(combination)
            try:
                if base_id not in loaded:
                    progress(f"Reading the inputs of run {run + 1:,} of {run_count:,}")
                    loaded[base_id] = self._load(combination)
                bases.append(loaded[base_id])
            except InputError as error:
                # Keep the text alone. The frames of the error's traceback hold whole files.
                bases.append(InputError(str(error)))
        return bases

    def _base_id(self, combination: Combination) -> str:
        """A text that is the same for combinations that can share a base."""
        values = [value for key, value in combination.items() if key not in self._worker_keys]
        return json.dumps(values)

    def _load(self, combination: Combination) -> Scenario:
        """The scenario with the overrides applied, and then the combination's values."""
        changes = {key: value for key, value in self._overrides.items() if key not in combination}
        changes |= combination
        if isinstance(self._source, Scenario):
            return self._source.replace(changes)
        return load_scenario(self._source, changes)


def _combinations(axes: Mapping[str, list[Any]]) -> list[Combination]:
    """Every combination of the keys' values, unless there are too many."""
    count = math.prod(len(values) for values in axes.values())
    if count > MAX_RUNS:
        raise InputError(
            f"That makes {count:,} runs, and a sweep has at most {MAX_RUNS:,}. Split it up."
        )
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _trial_runs(run_count: int) -> Iterable[int]:
    """The runs among which to look for one that loads: all of a few, or a wide sample of many."""
    if run_count <= _TRIAL_RUNS:
        return range(run_count)
    shares = (trial * _GOLDEN_RATIO % 1 for trial in range(_TRIAL_RUNS))
    return dict.fromkeys(int(run_count * share) for share in shares)


def _needs_no_file(scenario: Scenario, key: str, valid_value: Any, values: list[Any]) -> bool:
    """Whether a key can be set in a loaded scenario, with no file read again.

    It must take only numbers, and the loaded scenario must accept a value known to be valid.
    """
    given = [value for value in values if value is not None]
    if not given or not all(isinstance(value, int | float) for value in given):
        return False
    section = key.partition(".")[0].strip().lower()
    if section in _READING_KEYS:
        return False
    try:
        scenario.replace({key: valid_value})
    except InputError:
        # The key is one of which a loaded scenario knows nothing, such as the node in a file.
        return False
    return True
