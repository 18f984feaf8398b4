"""YAML 1.2 into lists, dicts and text, with the line of every key.

Scalars stay as they were written, since only the key knows whether 0632, 1e3 or 18:00 is a name, a number
or a time. Nothing is constructed from tags.
"""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from edsdp.errors import InputError
from edsdp.scenario.problems import KeyPath, shown

MAX_DEPTH = 20
MAX_VALUES = 1_000_000
"""Counted with every alias written out."""

_TOO_MANY = f"more than the limit of {MAX_VALUES} values. Put long series in CSV files."
_NULLS = ("", "~", "null", "Null", "NULL")
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "escape": "Write a Windows path with forward slashes, or in single quotes.",
    "mapping values": "Check the indentation, and put text that holds a colon in quotes.",
}


@dataclass
class Document:
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    problems: list[tuple[int, str]] = field(default_factory=list)
    """Lines with a fault that does not stop the reading."""
    blanks: list[KeyPath] = field(default_factory=list)
    """Keys with nothing after the colon."""

    def line(self, path: KeyPath) -> int | None:
        """The line of a key, or of the nearest one above it that the text has."""
        return next((self.lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self.lines), None)


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self.events = YAML(typ="safe", pure=True).parse(text)
        self.source = source
        self.document = Document()
        self.anchors: dict[str, Any] = {}
        self.count = 0

    def build(self) -> Document:
        for event in self.events:
            if isinstance(event, events.NodeEvent):
                first, self.document.data = self.document.data, self.value(event, ())
                if first is not None and self.document.data is not None:
                    raise self.refusal(event, "a second document starts here. Remove the --- above it.")
                self.document.data = self.document.data if first is None else first
        return self.document

    def refusal(self, event: Any, text: str) -> InputError:
        return InputError(f"{self.source}, line {event.start_mark.line + 1}: {text}")

    def tally(self, event: Any, depth: int) -> None:
        self.count += 1
        if depth > MAX_DEPTH:
            raise self.refusal(event, f"nested deeper than the limit of {MAX_DEPTH} levels.")
        if self.count > MAX_VALUES:
            raise self.refusal(event, _TOO_MANY)

    def copy(self, value: Any, event: Any, depth: int) -> Any:
        self.tally(event, depth)
        if isinstance(value, dict):
            return {name: self.copy(item, event, depth + 1) for name, item in value.items()}
        return [self.copy(item, event, depth + 1) for item in value] if isinstance(value, list) else value

    def value(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refusal(event, f"*{event.anchor} needs a complete &{event.anchor} before it.")
            return self.copy(self.anchors[event.anchor], event, len(path))
        self.tally(event, len(path))
        if event.tag and not re.fullmatch(
            r"!|tag:yaml.org,2002:(str|int|float|bool|null|seq|map)", event.tag
        ):
            raise self.refusal(event, f"the tag {shown(event.tag)} has no meaning here. Remove it.")
        value: Any
        if isinstance(event, events.ScalarEvent):
            is_null = not event.style and event.value in _NULLS and not str(event.tag).endswith("str")
            value = None if is_null else event.value
            if is_null and not event.value and path:
                self.document.blanks.append(path)
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), events.SequenceEndEvent):
                self.document.lines[(*path, len(value))] = item.start_mark.line + 1
                value.append(self.value(item, (*path, len(value))))
        else:
            value = self.mapping(path)
        if event.anchor:
            self.anchors[event.anchor] = value
        return value

    def mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.events), events.MappingEndEvent):
            if not isinstance(event, events.ScalarEvent):
                raise self.refusal(event, "a key must be a plain name.")
            name, line = event.value.strip(), event.start_mark.line + 1
            if name in own:
                first = self.document.lines[(*path, name)]
                self.document.problems.append(
                    (line, f"{shown(name)} is already given on line {first}. Keep one.")
                )
            self.document.lines[(*path, name)] = line
            value = self.value(next(self.events), (*path, name))
            if name != "<<":
                own[name] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise self.refusal(event, "<< takes the alias of a mapping.")
                merged = other | merged
        return merged | own


def _without_tabs(text: str) -> str:
    """Turn tabs into spaces, except where they indent among spaces and the depth is in doubt."""
    lines = [(line[: len(line) - len(line.lstrip())], line.lstrip()) for line in text.split("\n")]
    mixed = any(" " in indent for indent, rest in lines if rest[:1] not in "#")
    return "\n".join(
        (indent if mixed and rest[:1] not in "#" else indent.replace("\t", "  ")) + rest.replace("\t", " ")
        for indent, rest in lines
    )


def parse_yaml(text: str, source: str) -> Document:
    """Read one document. `source` names it in messages."""
    if text.count(",") + text.count("- ") > MAX_VALUES:
        raise InputError(f"{source} has {_TOO_MANY}")
    text = _without_tabs(text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        with warnings.catch_warnings(action="ignore"):
            return _Builder(text, source).build()
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cure = next((cure for sign, cure in _CURES.items() if sign in str(error.problem)), None)
        if cure is None:
            since = f" from line {error.context_mark.line + 1} on" if error.context_mark else ""
            cure = f"Check the indentation, brackets and quotes{since}."
        raise InputError(f"{source}, line {mark.line + 1}: not valid YAML: {error.problem}. {cure}") from None
    except InputError:
        raise
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(f"{source}, line {line}: not valid YAML: {str(error).splitlines()[0]}.") from None


def _typed(value: Any) -> Any:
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
    document = parse_yaml(text, f"The value {shown(text)}")
    if document.problems:
        raise InputError(*(f"The value {shown(text)}: {problem}" for _, problem in document.problems))
    return document.data if isinstance(document.data, str) else _typed(document.data)
