"""Load a scenario file or a bundled example, with all its faults reported at once, or write one.

The checks of a scenario give each `Fault` the path of its key. Here that path becomes a line of
the file, or the remark that an override set the key.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

from edsdp.errors import InputError
from edsdp.findings import Code, distinct
from edsdp.readers.examples import SCENARIO_FILE, example_folder, example_names
from edsdp.readers.text import decode, locate, read_bytes
from edsdp.readers.yaml_document import Document
from edsdp.scenario.clock import DAY
from edsdp.scenario.devices import DEVICE_LISTS
from edsdp.scenario.faults import Fault, KeyPath, ScenarioError, faults_under
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.keys import REPORTING_FIELDS
from edsdp.scenario.overrides import override
from edsdp.scenario.part import Context, plain
from edsdp.scenario.scenario import Scenario
from edsdp.scenario.values import MAX_NAME, Range
from edsdp.wording import advice, shown

MAX_SCENARIO_MB = 20
MAX_FAULTS = 100
"""How many are listed in one error."""
_FREQUENCY_RANGE_HZ = Range(1, 1000)
_DEFAULT_FREQUENCY_HZ = 60.0
_LIKELY_SLOTS_IN_A_DAY = (96, 288)
"""So many prices are more likely one day in steps of 15 or 5 minutes than that many hours."""


def load_scenario(
    source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a scenario file, or a bundled example by name.

    `overrides` maps dotted keys, such as ``prices.date`` or ``generators.dg680.pf_min``, to values.
    Paths in the file are relative to the file, and paths in overrides to the working directory.
    Raises `InputError` with every fault found.
    """
    path = _find_scenario_file(source)
    document = Document(decode(read_bytes(path, MAX_SCENARIO_MB), path), str(path))
    data = document.data
    if not isinstance(data, dict):
        raise InputError(
            f"{path} is not a scenario. It needs at least the keys feeder: and prices:."
        )
    default_name = path.resolve().parent.name if path.name == SCENARIO_FILE else path.stem
    if default_name.strip() and default_name.isprintable():
        data.setdefault("name", default_name[:MAX_NAME])

    changes = {key: _anchor_paths(key, value) for key, value in (overrides or {}).items()}
    overridden, faults = override(data, changes)
    overridden += [fault.path for fault in faults]
    origins = _KeyOrigins(document, overridden)

    scenario = _build_scenario(data, path.parent, faults)
    if scenario is None or faults or document.problems:
        raise origins.error(faults)

    findings = [
        Code.KEY_LEFT_TO_DEFAULT.says(origins.message(fault))
        for fault in _likely_oversights(document, overridden, scenario)
    ]
    # The warnings about units are given again, each with its line in the file.
    findings += [finding for finding in scenario.findings if finding.code != Code.UNIT_IN_DOUBT.key]
    findings += [
        Code.UNIT_IN_DOUBT.says(origins.message(fault)) for fault in scenario.unit_warnings()
    ]
    return scenario.model_copy(update={"findings": distinct(findings)})


def _find_scenario_file(source: str | os.PathLike[str]) -> Path:
    """The scenario file that is meant by a path, a folder or the name of a bundled example."""
    text = os.fspath(source)
    path = Path(os.path.expanduser(text))
    if os.path.isfile(path / SCENARIO_FILE):
        return path / SCENARIO_FILE
    if not os.path.isfile(path) and text.lower() in example_names():
        return example_folder(text) / SCENARIO_FILE
    is_bare_name = text == path.stem
    if is_bare_name and not os.path.exists(path):
        raise InputError(
            f"{text} is neither a file nor a bundled example. {advice(text, example_names())}"
        )
    if path.suffix.lower() == ".dss":
        raise InputError(
            f"{path} is an OpenDSS script. Give a scenario file that has feeder: {path.name}."
        )
    return path


def _anchor_paths(key: str, value: Any) -> Any:
    """The value of an override, with the paths of its files anchored at the working directory."""
    takes_path = key == "feeder" or key.rpartition(".")[2] == "file"
    if takes_path and isinstance(value, str | os.PathLike):
        return str(locate(os.fspath(value), Path.cwd()))
    if isinstance(value, Mapping):
        return {name: _anchor_paths(f"{key}.{name}", item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_anchor_paths(key, item) for item in value]
    return value


def _build_scenario(data: dict[str, Any], folder: Path, faults: list[Fault]) -> Scenario | None:
    """Read the files that `data` names and check it all, adding to `faults`."""
    data = dict(data)
    if data.get("feeder") is not None:
        data["feeder"] = _read_feeder(data, folder, faults)
    # These two keys only say how to read the feeder.
    data.pop("frequency_hz", None)
    data.pop("encoding", None)
    # A scenario has these fields, but they are for the readers to fill.
    for name in ("notes", *REPORTING_FIELDS):
        if data.pop(name, None) is not None:
            faults.append(Fault((name,), "unknown key. Write a remark as a comment, after a #."))

    from edsdp.readers.series.reader import SeriesReader

    context = Context()
    reader = SeriesReader(folder, context)
    context.read = reader.values
    if isinstance(data.get("prices"), dict):
        try:
            data |= reader.horizon(data.pop("prices"), data.get("slot_minutes"))
        except InputError as error:
            faults += faults_under(("prices",), error)

    try:
        scenario = Scenario.checked(data, context)
    except ScenarioError as error:
        # A feeder or prices that could not be read are not reported again as missing.
        unread = {fault.path[:1] for fault in faults} & {("feeder",), ("prices",)}
        faults += [fault for fault in error.faults if fault.path not in unread]
        return None
    return scenario.model_copy(update={"readings": reader.readings()})


def _read_feeder(data: dict[str, Any], folder: Path, faults: list[Fault]) -> Feeder | None:
    """Read the script that `data` names, or add to `faults` why that cannot be done."""
    frequency_hz = _DEFAULT_FREQUENCY_HZ
    if data.get("frequency_hz") is not None:
        try:
            frequency_hz = _FREQUENCY_RANGE_HZ.number(data["frequency_hz"])
        except ValueError as error:
            faults += faults_under(("frequency_hz",), error)

    feeder = data["feeder"]
    if isinstance(feeder, Feeder):  # An override may give one that is already read.
        return feeder
    if not isinstance(feeder, str) or not feeder.isprintable():
        text = f"expected the path of an OpenDSS script, not {shown(feeder)}."
        faults += faults_under(("feeder",), InputError(text))
        return None

    from edsdp.readers.opendss import read_feeder

    try:
        return read_feeder(locate(feeder, folder), frequency_hz, data.get("encoding"))
    except InputError as error:
        faults += faults_under(("feeder",), error)
        return None


def _likely_oversights(
    document: Document, overridden: list[KeyPath], scenario: Scenario
) -> Iterator[Fault]:
    """What the file leaves to a default, perhaps by oversight."""
    for path in document.blanks:
        if len(path) > 1 and not any(changed[0] == path[0] for changed in overridden):
            yield Fault(path, "has no value, so it is left out. Write null if you mean that.")
    count = scenario.slot_count
    if count in _LIKELY_SLOTS_IN_A_DAY and "slot_minutes" not in scenario.model_fields_set:
        text = f"taken as {count} hours. If it is one day, add slot_minutes: {DAY // count}."
        yield Fault(("prices",), text)


class _KeyOrigins:
    """Says where the key of a fault came from: a line of the document, or an override."""

    def __init__(self, document: Document, overridden: list[KeyPath]) -> None:
        """`overridden` has the path of each key that an override set, or tried to."""
        self.document = document
        self.overridden = overridden

    def error(self, faults: list[Fault]) -> InputError:
        """An error that lists the document's own faults and these, in the order of their lines."""
        source = self.document.source
        entries = [
            (line, f"{source}, line {line}: {text}") for line, text in self.document.problems
        ]
        entries += [(self._line(fault), self.message(fault)) for fault in faults]
        entries.sort(key=lambda entry: entry[0])
        messages = [message for _, message in entries[:MAX_FAULTS]]
        if len(entries) > MAX_FAULTS:
            messages.append(f"{source}: and {len(entries) - MAX_FAULTS} more problems.")
        return InputError(*messages)

    def message(self, fault: Fault) -> str:
        """A fault, after the place that its key came from."""
        place = self.document.source
        if self._is_overridden(fault.path):
            place += ", as overridden"
            path = fault.path
        else:
            path = self._as_written(fault.path)
            line = self.document.line(path)
            if line:
                place += f", line {line}"
        return f"{place}: {Fault(self._with_device_name(path), fault.text)}"

    def _line(self, fault: Fault) -> int:
        """The line of a fault, or 0 if it has none."""
        if self._is_overridden(fault.path):
            return 0
        return self.document.line(self._as_written(fault.path))

    def _is_overridden(self, path: KeyPath) -> bool:
        """Whether an override set this key, a key above it, or a key directly under it."""
        for changed in self.overridden:
            is_at_or_above = path[: len(changed)] == changed
            is_directly_under = bool(path) and changed[:-1] == path
            if is_at_or_above or is_directly_under:
                return True
        return False

    def _as_written(self, path: KeyPath) -> KeyPath:
        """A key's path in the file, where a bus's voltage limits may stand under `voltage_pu`."""
        if path[1:2] == ("voltage_pu_by_bus",) and path[:3] not in self.document.lines:
            return ("limits", "voltage_pu", *path[2:])
        return path

    def _with_device_name(self, path: KeyPath) -> KeyPath:
        """A path that gives a device by its name, if it has a usable one, and not by position."""
        match path:
            case (str(kind), int(index), *rest) if kind in DEVICE_LISTS:
                device = self.document.data[kind][index]
                name = device.get("name") if isinstance(device, dict) else None
                if isinstance(name, str) and name.isprintable() and 0 < len(name) <= MAX_NAME:
                    return (kind, name, *rest)
        return path


def dump_scenario(scenario: Scenario, feeder_file: str) -> str:
    """YAML, with every series written out, that loads back to the same scenario."""
    data: dict[str, Any] = {
        "name": scenario.name,
        "feeder": feeder_file,
        "frequency_hz": scenario.feeder.frequency_hz,
        "slot_minutes": scenario.slot_minutes,
    }
    data |= {key: value for key, value in plain(scenario).items() if key != "feeder"}
    for line, rows in scenario.neutral_matrices.items():
        # YAML has no complex numbers, so they are written as text, such as 0.1+0.2j.
        data["neutral_matrices"][line] = [[str(entry).strip("()") for entry in row] for row in rows]
    _share_equal_series(data)

    yaml = YAML(typ="safe", pure=True)
    yaml.width = 110
    yaml.representer.sort_base_mapping_type_on_output = False
    text = io.StringIO()
    yaml.dump(data, text)
    return text.getvalue()


def _share_equal_series(data: dict[str, Any]) -> None:
    """Make the devices' equal series one list, which YAML then writes once, under an anchor."""
    shared: dict[tuple[float, ...], list[float]] = {}
    for kind in DEVICE_LISTS:
        for device in data.get(kind, ()):
            for key, value in device.items():
                if isinstance(value, list):
                    device[key] = shared.setdefault(tuple(value), value)
