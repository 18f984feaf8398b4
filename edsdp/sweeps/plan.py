"""The runs of a sweep: the values of each varied key, and the scenario from which each run starts.

Every file is read before the first run. So workers need no disk, and a file that is edited meanwhile cannot
mix two studies in one table.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice, product
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.scenario_file import load_scenario
from edsdp.readers.yaml_document import parse_value
from edsdp.scenario import Scenario
from edsdp.scenario.values import plain

Point = dict[str, Any]
"""A value for each varied key."""

MAX_RUNS = 1_000_000
_READING_KEYS = ("prices", "slot_minutes", "frequency_hz", "encoding")
"""These keys change how files are read, even when their values are numbers."""
_TRIALS = 50
"""If so many points do not load, a key or a file is at fault, and not a value."""
_GOLDEN_RATIO = 0.6180339887
"""Steps of this share of the points cover every axis, where an even stride could keep meeting one value."""

_NUMBER = r"[+-]?(?:\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})(?:[eE][+-]?\d{1,2})?"
_NUMBER_RANGE = re.compile(rf"({_NUMBER})\s*\.\.\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?")
_DATE_RANGE = re.compile(r"(\d{4}-\d\d-\d\d)\s*\.\.\s*(\d{4}-\d\d-\d\d)(?:\s*:\s*(\d{1,6}))?")
_LIKE_A_RANGE = re.compile(r"[+-]?\d[\d.\-]*\s*\.\.[^/\\]*")


class Plan:
    """`axes` has the values of each key, and `points` every combination. The last key changes fastest.

    Points that need the same files share one loaded scenario, in which a worker sets their other keys.
    """

    def __init__(
        self,
        source: Scenario | str | os.PathLike[str],
        vary: Mapping[str, Any],
        overrides: Mapping[str, Any],
        progress: Callable[[str], None],
    ) -> None:
        """List the points and read their files. A bad value costs only its own runs."""
        if not isinstance(vary, Mapping) or not vary:
            raise InputError(
                'Name the keys to vary and their values, as in {"loads.noise.seed": range(10)}.'
            )
        self._source, self._overrides = source, overrides
        self.axes = {key: expand(key, values) for key, values in vary.items()}
        if (count := math.prod(map(len, self.axes.values()))) > MAX_RUNS:
            raise InputError(
                f"That makes {count:,} runs, and a sweep has at most {MAX_RUNS:,}. Split it up."
            )
        self.points = [
            dict(zip(self.axes, values, strict=True)) for values in product(*self.axes.values())
        ]
        valid, scenario = self._first_valid()
        self._worker_keys = [
            key for key in vary if _needs_no_file(scenario, key, valid[key], self.axes[key])
        ]
        loaded = {self._files_of(valid): scenario}
        self._bases: list[Scenario | InputError] = []
        for run, point in enumerate(self.points, 1):
            try:
                if (files := self._files_of(point)) not in loaded:
                    progress(f"Reading the inputs of run {run:,} of {count:,}")
                    loaded[files] = self._load(point)
                self._bases.append(loaded[files])
            except InputError as error:
                self._bases.append(
                    InputError(str(error))
                )  # Without the frames, which hold whole files.

    def inputs(self, run: int) -> tuple[Scenario | InputError, Point]:
        """The scenario from which a run starts, or why it has none, and the keys that are still to be set."""
        return self._bases[run], {key: self.points[run][key] for key in self._worker_keys}

    def checksum(self) -> str:
        """A fingerprint of what the files held, wherever they are."""
        digest = hashlib.sha256()
        for base in {id(base): base for base in self._bases if isinstance(base, Scenario)}.values():
            data = {key: value for key, value in plain(base).items() if key != "feeder"}
            digest.update(repr((data, base.feeder.frequency_hz, base.feeder.script)).encode())
        return digest.hexdigest()

    def _files_of(self, point: Point) -> str:
        """A text that is the same for points that can share a loaded scenario."""
        return json.dumps([value for key, value in point.items() if key not in self._worker_keys])

    def _load(self, point: Point) -> Scenario:
        """The scenario with the overrides, and then a point's values, in place."""
        changes = {key: value for key, value in self._overrides.items() if key not in point} | point
        source = self._source
        return (
            source.replace(changes)
            if isinstance(source, Scenario)
            else load_scenario(source, changes)
        )

    def _first_valid(self) -> tuple[Point, Scenario]:
        """A point that loads, and its scenario. If none of a wide sample does, raise the first error."""
        count, errors = len(self.points), []
        spread = dict.fromkeys(int(count * (trial * _GOLDEN_RATIO % 1)) for trial in range(_TRIALS))
        for run in range(count) if count <= _TRIALS else spread:
            try:
                return self.points[run], self._load(self.points[run])
            except InputError as error:
                errors.append(error)
        raise errors[0]


def _needs_no_file(scenario: Scenario, key: str, valid: Any, values: list[Any]) -> bool:
    """Whether a key takes only numbers, and a loaded scenario accepts its `valid` value."""
    kinds = {isinstance(value, int | float) for value in values if value is not None}
    if kinds != {True} or key.partition(".")[0].strip().lower() in _READING_KEYS:
        return False
    try:
        scenario.replace({key: valid})
    except InputError:  # Such as the node in a file, of which a loaded scenario knows nothing.
        return False
    return True


def expand(key: str, values: object) -> list[Any]:
    """List a key's values as plain data. Text is read as on the command line, such as ``0..9,20``."""
    try:
        if isinstance(values, str):
            values = (value for item in _split(values) for value in _read(item.strip()))
        elif isinstance(values, Mapping | set | frozenset) or not isinstance(values, Iterable):
            raise ValueError("give its values as a list, or as text such as 0..9")
        if not (
            listed := json.loads(json.dumps(list(islice(values, MAX_RUNS + 1)), default=_as_data))
        ):
            raise ValueError("it has no values")
        if len(listed) > MAX_RUNS:
            raise ValueError(f"a sweep has at most {MAX_RUNS:,} runs. Split it into several")
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot vary {key}: {str(error).rstrip('.')}.") from None
    return listed


def _as_data(value: Any) -> Any:
    """What stands in JSON for a date or time, a path, an array, a part of a scenario or a mapping."""
    if isinstance(value, datetime) and value.time() == time():
        return value.date()
    for method in ("isoformat", "__fspath__", "tolist", "model_dump"):
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, Mapping):
        return dict(value)
    raise ValueError(f"a {type(value).__name__} is not a number, text, a date, a list or a mapping")


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return items


def _read(item: str) -> Iterable[Any]:
    """The values of a range of dates or of numbers, or else the one value that an item is."""
    if match := _DATE_RANGE.fullmatch(item):
        first, last = date.fromisoformat(match[1]), date.fromisoformat(match[2])
        days = _steps(item, Decimal(0), Decimal((last - first).days), Decimal(match[3] or 1))
        return (first + timedelta(days=int(day)) for day in days)
    if match := _NUMBER_RANGE.fullmatch(item):
        whole = all(part.lstrip("+-").isdecimal() for part in match.groups() if part)
        if not whole and match[3] is None:
            raise ValueError(f"{item} needs a step, as in {item}:0.1")
        return map(
            int if whole else float, _steps(item, *(Decimal(part or 1) for part in match.groups()))
        )
    if _LIKE_A_RANGE.fullmatch(item):
        raise ValueError(
            f"{item} is not a range. Write 0..9, 0.5..1.5:0.25 or 2024-03-01..2024-03-31"
        )
    if not item:
        raise ValueError("a value is empty. Write null for a key's default")
    return [parse_value(item)]


def _steps(item: str, first: Decimal, last: Decimal, step: Decimal) -> Iterable[Decimal]:
    """Count in decimals, so that 0.1..0.3:0.1 ends at exactly 0.3."""
    if step == 0 or (last - first) / step < 0:
        raise ValueError(
            f"{item} never reaches its end. Put the lower end first, with a step above 0"
        )
    return (first + index * step for index in range(int((last - first) / step) + 1))
