"""Scenario files: find one or a bundled example, read it with all its problems at once, or write one.

A `Document` is YAML 1.2 as lists, dicts and text, with the line of every key. Scalars stay as they were
written, since only the key knows whether 0632, 1e3 or 18:00 is a name, a number or a time. Nothing is
constructed from tags.
"""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import Node, ScalarNode, SequenceNode

from edsdp.errors import InputError
from edsdp.readers.text import decode, locate, read_bytes
from edsdp.scenario.devices import DEVICE_LISTS
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.model import TOLD, Scenario
from edsdp.scenario.overrides import override
from edsdp.scenario.problems import KeyPath, Problem, ScenarioError, advice, problems_under, shown
from edsdp.scenario.values import DAY, MAX_NAME, Context, Range, plain

SCENARIO_FILE = "scenario.yaml"
MAX_SCENARIO_MB = 20
MAX_PROBLEMS = 100
_FREQUENCY = Range(1, 1000)
_PACKAGE = Path(__file__).resolve().parent.parent
_EXAMPLES = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
"""A wheel has the examples inside the package, and a checkout has them beside it."""
MAX_DEPTH = 20
MAX_VALUES = 1_000_000
"""Counted with every alias written out."""
_TOO_MANY = f"more than the limit of {MAX_VALUES} values. Put long series in CSV files."
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels."
_PLAIN_TAG = re.compile(r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map|timestamp|merge|value|yaml)")
"""The tags that YAML gives to untagged text. Any other asks for an object that a scenario cannot hold."""
_NULLS = ("", "~", "null", "Null", "NULL")
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "escape": "Write a Windows path with forward slashes, or in single quotes.",
    "mapping values": "Check the indentation, and put text that holds a colon in quotes.",
    "undefined alias": "A *name needs a complete &name before it. Put other text that has a * in quotes.",
}
"""What to do, by words in ruamel's message."""


def example_names() -> list[str]:
    """The bundled examples: the folders that have a scenario file."""
    return sorted(path.parent.name for path in _EXAMPLES.glob(f"*/{SCENARIO_FILE}"))


def example_folder(name: str) -> Path:
    """Where a bundled example is, whatever the letter case of its name."""
    if name.lower() not in example_names():
        raise InputError(f"There is no bundled example {shown(name)}. {advice(name, example_names())}")
    return _EXAMPLES / name.lower()


def _placed(problem: Problem, document: Document, overridden: list[KeyPath]) -> tuple[int, str]:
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
    return line, f"{place}: {Problem(keys, problem.text)}"


def _find(source: str | os.PathLike[str]) -> Path:
    """The scenario file that is meant by a path, a folder or the name of a bundled example."""
    text = os.fspath(source)
    path = Path(os.path.expanduser(text))
    if os.path.isfile(path / SCENARIO_FILE):
        return path / SCENARIO_FILE
    if not os.path.isfile(path) and text.lower() in example_names():
        return example_folder(text) / SCENARIO_FILE
    if not os.path.exists(path) and text == path.stem:
        raise InputError(f"{text} is neither a file nor a bundled example. {advice(text, example_names())}")
    if path.suffix.lower() == ".dss":
        raise InputError(f"{path} is an OpenDSS script. Give a scenario file that has feeder: {path.name}.")
    return path


def _from_here(name: str, value: Any) -> Any:
    """Anchor the paths in an override at the working directory."""
    if isinstance(value, str | os.PathLike) and (name == "feeder" or name.rpartition(".")[2] == "file"):
        return str(locate(os.fspath(value), Path.cwd()))
    if isinstance(value, Mapping):
        return {inner: _from_here(f"{name}.{inner}", item) for inner, item in value.items()}
    if isinstance(value, list | tuple):
        return [_from_here(name, item) for item in value]
    return value


def _read_feeder(data: dict[str, Any], folder: Path, problems: list[Problem]) -> Feeder | None:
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


def _build(data: dict[str, Any], folder: Path, problems: list[Problem]) -> Scenario | None:
    """Read the files that `data` names and check it all, adding to `problems`."""
    data, context = dict(data), Context()
    if data.get("feeder") is not None:
        data["feeder"] = _read_feeder(data, folder, problems)
    from edsdp.readers.series import SeriesReader

    reader = SeriesReader(folder, context)
    context.read = reader.values
    data.pop("frequency_hz", None)
    data.pop("encoding", None)
    for name in TOLD:
        if data.pop(name, None) is not None:
            problems.append(Problem((name,), "unknown key. Write a remark as a comment, after a #."))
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


def _doubts(document: Document, overridden: list[KeyPath], scenario: Scenario) -> Iterator[Problem]:
    """What the file leaves to a default, perhaps by oversight."""
    for path in document.blanks:
        if len(path) > 1 and not any(change[0] == path[0] for change in overridden):
            yield Problem(path, "has no value, so it is left out. Write null if you mean that.")
    if (count := scenario.slot_count) in (96, 288) and "slot_minutes" not in scenario.model_fields_set:
        text = f"taken as {count} hours. If it is one day, add slot_minutes: {DAY // count}."
        yield Problem(("prices",), text)


def load_scenario(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or a bundled example by name.

    `overrides` maps dotted keys, such as ``prices.date`` or ``generators.dg680.pf_min``, to values. Paths in
    the file are relative to the file, and paths in overrides to the working directory. Raises `InputError`
    with every problem found.
    """
    path = _find(source)
    document = Document(decode(read_bytes(path, MAX_SCENARIO_MB), path), str(path))
    data = document.data
    if not isinstance(data, dict):
        raise InputError(f"{path} is not a scenario. It needs at least the keys feeder: and prices:.")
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
        more = [f"{path}: and {len(found) - MAX_PROBLEMS} more problems."] * (len(found) > MAX_PROBLEMS)
        raise InputError(*(text for _, text in found[:MAX_PROBLEMS]), *more)
    notes = [place(doubt)[1] for doubt in _doubts(document, overridden, scenario)]
    placed = {str(warning): place(warning)[1] for warning in scenario.unit_warnings()}
    notes += [placed.get(note, note) for note in scenario.notes]
    return scenario.model_copy(update={"notes": tuple(notes)})


def dump_scenario(scenario: Scenario, feeder_file: str) -> str:
    """YAML, with every series written out, that loads back to the same scenario."""
    data: dict[str, Any] = {"name": scenario.name, "feeder": feeder_file}
    data |= {"frequency_hz": scenario.feeder.frequency_hz, "slot_minutes": scenario.slot_minutes}
    data |= {key: value for key, value in plain(scenario).items() if key != "feeder"}
    for line, rows in scenario.neutral_matrices.items():
        data["neutral_matrices"][line] = [[str(entry).strip("()") for entry in row] for row in rows]
    series: dict[tuple[float, ...], list[float]] = {}
    for device in (device for name in DEVICE_LISTS for device in data.get(name, ())):
        for key, value in device.items():  # a series that devices share is written once, under an anchor
            if isinstance(value, list):
                device[key] = series.setdefault(tuple(value), value)
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 110
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, text)
    return text.getvalue()


class Document:
    """One YAML document. `source` names it in messages.

    `data` has its values with every alias written out, and `lines` the line of each key and list item.
    `problems` are the faults that do not stop the reading, by line. `blanks` are the keys that have nothing
    after the colon.
    """

    def __init__(self, text: str, source: str) -> None:
        """Read the text, or raise `InputError` with the line at which that fails."""
        self.source = source
        self.lines: dict[KeyPath, int] = {}
        self.problems: list[tuple[int, str]] = []
        self.blanks: list[KeyPath] = []
        self._count = 0
        self._seen: set[Node] = set()
        roots = [root for root in _compose(text, source) if not _is_null(root)]
        if len(roots) > 1:
            raise self._refusal(roots[1], "a second document starts here. Remove the --- above it.")
        self.data: Any = self._value(roots[0], (), ()) if roots else None

    def line(self, path: KeyPath) -> int:
        """The line of a key, or of the nearest one above it that the text has, or else 0."""
        return next((self.lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self.lines), 0)

    def _refusal(self, node: Node, text: str) -> InputError:
        """An error at the line on which a node starts."""
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {text}")

    def _value(self, node: Node, path: KeyPath, parents: tuple[Node, ...]) -> Any:
        """A node as text, None, a list or a dict. An alias is the node of its anchor, met again."""
        self._count += 1
        if node in parents:
            raise self._refusal(node, f"*{node.anchor} needs a complete &{node.anchor} before it.")
        if len(path) > MAX_DEPTH or self._count > MAX_VALUES:
            raise self._refusal(node, _TOO_DEEP if len(path) > MAX_DEPTH else _TOO_MANY)
        if not _PLAIN_TAG.fullmatch(str(node.tag)):
            raise self._refusal(node, f"the tag {shown(node.tag)} has no meaning here. Remove it.")
        is_first = node not in self._seen  # What an anchor holds is placed and faulted where it is written.
        self._seen.add(node)
        if isinstance(node, ScalarNode):
            if is_first and _is_null(node) and not node.value:
                self.blanks.append(path)
            return None if _is_null(node) else node.value
        parents = (*parents, node)
        if not isinstance(node, SequenceNode):
            return self._mapping(node, path, parents, is_first)
        if is_first:
            self.lines |= {(*path, n): item.start_mark.line + 1 for n, item in enumerate(node.value)}
        return [self._value(item, (*path, n), parents) for n, item in enumerate(node.value)]

    def _mapping(self, node: Node, path: KeyPath, parents: tuple[Node, ...], is_first: bool) -> Any:
        """A mapping's own keys, over those that ``<<`` merges in."""
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, ScalarNode):
                raise self._refusal(key, "a key must be a plain name.")
            name, line = key.value.strip(), key.start_mark.line + 1
            if is_first:
                if name in own:
                    text = f"{shown(name)} is already given on line {self.lines[(*path, name)]}. Keep one."
                    self.problems.append((line, text))
                self.lines[(*path, name)] = line
            value = self._value(item, (*path, name), parents)
            if name != "<<":
                own[name] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise self._refusal(key, "<< takes the alias of a mapping.")
                merged = other | merged
        return merged | own


def _is_null(node: Node) -> bool:
    """Whether a node is empty, ~ or null, with no quotes or tag that make it text."""
    return str(node.tag).endswith(":null") and node.value in _NULLS


def _without_tabs(text: str) -> str:
    """Turn tabs into spaces, except where they indent among spaces and the depth is in doubt."""
    lines = [(line[: len(line) - len(line.lstrip())], line.lstrip()) for line in text.split("\n")]
    mixed = any(" " in indent for indent, rest in lines if rest[:1] not in "#")
    return "\n".join(
        (indent if mixed and rest[:1] not in "#" else indent.replace("\t", "  ")) + rest.replace("\t", " ")
        for indent, rest in lines
    )


def _compose(text: str, source: str) -> list[Node]:
    """ruamel's tree of nodes for each document in the text. Its errors are reworded with a cure."""
    if max(text.count(",") + text.count("- "), text.count(":")) > MAX_VALUES:  # Before it fills the memory.
        raise InputError(f"{source} has {_TOO_MANY}")
    text = _without_tabs(text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(YAML(typ="safe", pure=True).compose_all(text))
    except RecursionError:
        raise InputError(f"{source} is {_TOO_DEEP}") from None
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cure = next((cure for sign, cure in _CURES.items() if sign in str(error.problem)), None)
        if cure is None:
            since = f" from line {error.context_mark.line + 1} on" if error.context_mark else ""
            cure = f"Check the indentation, brackets and quotes{since}."
        raise InputError(f"{source}, line {mark.line + 1}: not valid YAML: {error.problem}. {cure}") from None
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(f"{source}, line {line}: not valid YAML: {str(error).splitlines()[0]}.") from None


def _typed(value: Any) -> Any:
    """Turn the text that can only be a number, true or false into that, all through lists and dicts."""
    if isinstance(value, dict):
        return {name: _typed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if value is None or value.lower() in ("true", "false"):
        return value and value.lower() == "true"
    if re.fullmatch(r"0|-?[1-9][0-9]{0,39}", value):
        return int(value)
    if re.fullmatch(r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[0-9]+[eE][-+][0-9]+", value):
        return float(value)
    return value


def parse_value(text: str) -> Any:
    """Read a value typed on a command line: a number, true, false, null, text, a list or a mapping.

    What could be a name as well as a number, such as 0632 or 1e3, stays text; keys that take numbers read it.
    """
    text = text.strip()
    if not text.startswith(("[", "{", '"', "'")):
        return None if text in _NULLS else _typed(text)
    document = Document(text, f"The value {shown(text)}")
    if document.problems:
        raise InputError(*(f"The value {shown(text)}: {problem}" for _, problem in document.problems))
    return document.data if isinstance(document.data, str) else _typed(document.data)
