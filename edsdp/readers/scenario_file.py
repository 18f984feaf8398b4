"""Scenario files: find one or a bundled example, read it with all its problems at once, or write one.

A `Document` is YAML 1.2 as lists, dicts and text, with the line of every key. Scalars stay as they were
written, since only the key knows whether 0632, 1e3 or 18:00 is a name, a number or a time. Nothing is
constructed from tags.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterator, Mapping
from functools import partial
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
from edsdp.scenario.faults import Fault, KeyPath, ScenarioError, problems_under
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.overrides import override
from edsdp.scenario.scenario import TOLD, Scenario
from edsdp.scenario.values import MAX_NAME, Context, Range, plain
from edsdp.wording import advice, shown

MAX_SCENARIO_MB = 20
MAX_PROBLEMS = 100
_FREQUENCY = Range(1, 1000)


def _placed(problem: Fault, document: Document, overridden: list[KeyPath]) -> tuple[int, str]:
    """The line of a problem, and a message that says where its key came from: that line, or an override."""
    keys, line, place = problem.path, 0, f"{document.source}, as overridden"
    if not any(keys[: len(path)] == path or path[:-1] == keys != () for path in overridden):
        if keys[1:2] == ("voltage_pu_by_bus",) and keys[:3] not in document.lines:
            keys = ("limits", "voltage_pu", *keys[2:])
        line = document.line(keys)
        place = f"{document.source}, line {line}" if line else document.source
    match keys:
        case (str(kind), int(index), *rest) if kind in DEVICE_LISTS:  # A device goes by its name.
            device = document.data[kind][index]
            name = device.get("name") if isinstance(device, dict) else None
            if isinstance(name, str) and name.isprintable() and 0 < len(name) <= MAX_NAME:
                keys = (kind, name, *rest)
    return line, f"{place}: {Fault(keys, problem.text)}"


def _find(source: str | os.PathLike[str]) -> Path:
    """The scenario file that is meant by a path, a folder or the name of a bundled example."""
    text = os.fspath(source)
    path = Path(os.path.expanduser(text))
    if os.path.isfile(path / SCENARIO_FILE):
        return path / SCENARIO_FILE
    if not os.path.isfile(path) and text.lower() in example_names():
        return example_folder(text) / SCENARIO_FILE
    if not os.path.exists(path) and text == path.stem:
        raise InputError(
            f"{text} is neither a file nor a bundled example. {advice(text, example_names())}"
        )
    if path.suffix.lower() == ".dss":
        raise InputError(
            f"{path} is an OpenDSS script. Give a scenario file that has feeder: {path.name}."
        )
    return path


def _from_here(name: str, value: Any) -> Any:
    """Anchor the paths in an override at the working directory."""
    if isinstance(value, str | os.PathLike) and (
        name == "feeder" or name.rpartition(".")[2] == "file"
    ):
        return str(locate(os.fspath(value), Path.cwd()))
    if isinstance(value, Mapping):
        return {inner: _from_here(f"{name}.{inner}", item) for inner, item in value.items()}
    if isinstance(value, list | tuple):
        return [_from_here(name, item) for item in value]
    return value


def _read_feeder(data: dict[str, Any], folder: Path, problems: list[Fault]) -> Feeder | None:
    """Read the script that `data` names, or add to `problems` why that cannot be done."""
    name, frequency = data["feeder"], 60.0
    try:
        if data.get("frequency_hz") is not None:
            frequency = _FREQUENCY.number(data["frequency_hz"])
    except ValueError as error:
        problems += problems_under(("frequency_hz",), error)
    if isinstance(name, Feeder):
        return name
    try:
        if not isinstance(name, str) or not name.isprintable():
            raise InputError(f"expected the path of an OpenDSS script, not {shown(name)}.")
        from edsdp.readers.opendss import read_feeder

        return read_feeder(locate(name, folder), frequency, data.get("encoding"))
    except InputError as error:
        problems += problems_under(("feeder",), error)
        return None


def _build(data: dict[str, Any], folder: Path, problems: list[Fault]) -> Scenario | None:
    """Read the files that `data` names and check it all, adding to `problems`."""
    data, context = dict(data), Context()
    if data.get("feeder") is not None:
        data["feeder"] = _read_feeder(data, folder, problems)
    from edsdp.readers.series.reader import SeriesReader

    reader = SeriesReader(folder, context)
    context.read = reader.values
    data.pop("frequency_hz", None)
    data.pop("encoding", None)
    for name in ("notes", *TOLD):
        if data.pop(name, None) is not None:
            problems.append(Fault((name,), "unknown key. Write a remark as a comment, after a #."))
    if isinstance(data.get("prices"), dict):
        try:
            data |= reader.horizon(data.pop("prices"), data.get("slot_minutes"))
        except InputError as error:
            problems += problems_under(("prices",), error)
    try:
        return Scenario.checked(data, context).model_copy(update={"readings": reader.readings()})
    except ScenarioError as error:
        told = {problem.path[:1] for problem in problems} & {("feeder",), ("prices",)}
        problems += [problem for problem in error.found if problem.path not in told]
        return None


def _doubts(document: Document, overridden: list[KeyPath], scenario: Scenario) -> Iterator[Fault]:
    """What the file leaves to a default, perhaps by oversight."""
    for path in document.blanks:
        if len(path) > 1 and not any(change[0] == path[0] for change in overridden):
            yield Fault(path, "has no value, so it is left out. Write null if you mean that.")
    if (count := scenario.slot_count) in (
        96,
        288,
    ) and "slot_minutes" not in scenario.model_fields_set:
        text = f"taken as {count} hours. If it is one day, add slot_minutes: {DAY // count}."
        yield Fault(("prices",), text)


def load_scenario(
    source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Read a scenario file, or a bundled example by name.

    `overrides` maps dotted keys, such as ``prices.date`` or ``generators.dg680.pf_min``, to values. Paths in
    the file are relative to the file, and paths in overrides to the working directory. Raises `InputError`
    with every problem found.
    """
    path = _find(source)
    document = Document(decode(read_bytes(path, MAX_SCENARIO_MB), path), str(path))
    data = document.data
    if not isinstance(data, dict):
        raise InputError(
            f"{path} is not a scenario. It needs at least the keys feeder: and prices:."
        )
    name = path.resolve().parent.name if path.name == SCENARIO_FILE else path.stem
    if name.strip() and name.isprintable():
        data.setdefault("name", name[:MAX_NAME])

    changes = {key: _from_here(key, value) for key, value in (overrides or {}).items()}
    overridden, problems = override(data, changes)
    overridden += [problem.path for problem in problems]
    place = partial(_placed, document=document, overridden=overridden)
    scenario = _build(data, path.parent, problems)

    found = [(line, f"{path}, line {line}: {text}") for line, text in document.problems]
    found = sorted([*found, *map(place, problems)], key=lambda item: item[0])
    if found or scenario is None:
        more = [f"{path}: and {len(found) - MAX_PROBLEMS} more problems."] * (
            len(found) > MAX_PROBLEMS
        )
        raise InputError(*(text for _, text in found[:MAX_PROBLEMS]), *more)
    doubts = _doubts(document, overridden, scenario)
    findings = [Code.KEY_LEFT_TO_DEFAULT.says(place(doubt)[1]) for doubt in doubts]
    # The warnings about units are given again, each with its line in the file.
    findings += [each for each in scenario.findings if each.code != Code.UNIT_IN_DOUBT.key]
    findings += [Code.UNIT_IN_DOUBT.says(place(fault)[1]) for fault in scenario.unit_warnings()]
    return scenario.model_copy(update={"findings": distinct(findings)})


def dump_scenario(scenario: Scenario, feeder_file: str) -> str:
    """YAML, with every series written out, that loads back to the same scenario."""
    data: dict[str, Any] = {"name": scenario.name, "feeder": feeder_file}
    data |= {"frequency_hz": scenario.feeder.frequency_hz, "slot_minutes": scenario.slot_minutes}
    data |= {key: value for key, value in plain(scenario).items() if key != "feeder"}
    for line, rows in scenario.neutral_matrices.items():
        data["neutral_matrices"][line] = [[str(entry).strip("()") for entry in row] for row in rows]
    series: dict[tuple[float, ...], list[float]] = {}
    for device in (device for name in DEVICE_LISTS for device in data.get(name, ())):
        for (
            key,
            value,
        ) in device.items():  # a series that devices share is written once, under an anchor
            if isinstance(value, list):
                device[key] = series.setdefault(tuple(value), value)
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 110
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, text)
    return text.getvalue()
