"""YAML as plain data, with the line of every key.

A `Document` is YAML 1.2 as lists, dicts and text. Scalars stay as they were written, since only
the key knows whether 0632, 1e3 or 18:00 is a name, a number or a time. Nothing is constructed from
tags.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import Node, ScalarNode, SequenceNode

from edsdp.errors import InputError
from edsdp.scenario.faults import KeyPath
from edsdp.wording import shown

MAX_DEPTH = 20
MAX_VALUES = 1_000_000
"""Counted with every alias written out."""
_TOO_MANY = f"more than the limit of {MAX_VALUES} values. Put long series in CSV files."
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels."
_PLAIN_TAG = re.compile(
    r"tag:yaml.org,2002:(str|int|float|bool|null|seq|map|timestamp|merge|value|yaml)"
)
"""The tags that YAML gives to untagged text. Any other asks for an object that no key takes."""
_NULLS = ("", "~", "null", "Null", "NULL")
_MERGE_KEY = "<<"
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "escape": "Write a Windows path with forward slashes, or in single quotes.",
    "mapping values": "Check the indentation, and put text that holds a colon in quotes.",
    "undefined alias": (
        "A *name needs a complete &name before it. Put other text that has a * in quotes."
    ),
}
"""What to do, by words in ruamel's message."""
_SURE_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,39}")
_SURE_FLOAT = re.compile(
    r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"  # With a decimal point.
    r"|[-+]?[0-9]+[eE][-+][0-9]+"  # Or with a signed exponent.
)


class Document:
    """One YAML document.

    - `source`: its name in messages;
    - `data`: its values, with every alias written out;
    - `lines`: the line of each key and list item, by its path;
    - `problems`: the line and the message of each fault that does not stop the reading;
    - `blanks`: the paths of the keys that have nothing after the colon.
    """

    def __init__(self, text: str, source: str) -> None:
        """Read the text, or raise `InputError` with the line at which that fails."""
        self.source = source
        self.lines: dict[KeyPath, int] = {}
        self.problems: list[tuple[int, str]] = []
        self.blanks: list[KeyPath] = []
        self._value_count = 0
        self._seen_nodes: set[Node] = set()
        roots = [root for root in _compose(text, source) if not _is_null(root)]
        if len(roots) > 1:
            raise self._refusal(roots[1], "a second document starts here. Remove the --- above it.")
        self.data: Any = self._value(roots[0], (), ()) if roots else None

    def line(self, path: KeyPath) -> int:
        """The line of a key, or of the nearest one above it that the text has, or else 0."""
        for length in range(len(path), 0, -1):
            if path[:length] in self.lines:
                return self.lines[path[:length]]
        return 0

    def _refusal(self, node: Node, text: str) -> InputError:
        """An error at the line on which a node starts."""
        return InputError(f"{self.source}, line {_line_of(node)}: {text}")

    def _value(self, node: Node, path: KeyPath, parents: tuple[Node, ...]) -> Any:
        """A node as text, None, a list or a dict. An alias is the node of its anchor, met again."""
        self._value_count += 1
        if node in parents:
            raise self._refusal(node, f"*{node.anchor} needs a complete &{node.anchor} before it.")
        if len(path) > MAX_DEPTH:
            raise self._refusal(node, _TOO_DEEP)
        if self._value_count > MAX_VALUES:
            raise self._refusal(node, _TOO_MANY)
        if not _PLAIN_TAG.fullmatch(str(node.tag)):
            raise self._refusal(node, f"the tag {shown(node.tag)} has no meaning here. Remove it.")

        # Lines and faults are recorded where an anchor is written, and not again for its aliases.
        is_first_visit = node not in self._seen_nodes
        self._seen_nodes.add(node)
        if isinstance(node, ScalarNode):
            return self._scalar(node, path, is_first_visit)
        if isinstance(node, SequenceNode):
            return self._sequence(node, path, (*parents, node), is_first_visit)
        return self._mapping(node, path, (*parents, node), is_first_visit)

    def _scalar(self, node: Node, path: KeyPath, is_first_visit: bool) -> str | None:
        """A scalar's text as it was written, or None for a null."""
        if not _is_null(node):
            return node.value
        if is_first_visit and not node.value:
            self.blanks.append(path)
        return None

    def _sequence(
        self, node: Node, path: KeyPath, parents: tuple[Node, ...], is_first_visit: bool
    ) -> list[Any]:
        """The items of a list."""
        if is_first_visit:
            for index, item in enumerate(node.value):
                self.lines[(*path, index)] = _line_of(item)
        return [self._value(item, (*path, index), parents) for index, item in enumerate(node.value)]

    def _mapping(
        self, node: Node, path: KeyPath, parents: tuple[Node, ...], is_first_visit: bool
    ) -> dict[str, Any]:
        """The keys that are written in a mapping, over those that ``<<`` merges in."""
        written: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, ScalarNode):
                raise self._refusal(key, "a key must be a plain name.")
            name = key.value.strip()
            key_path = (*path, name)
            if is_first_visit:
                if name in written:
                    earlier_line = self.lines[key_path]
                    text = f"{shown(name)} is already given on line {earlier_line}. Keep one."
                    self.problems.append((_line_of(key), text))
                self.lines[key_path] = _line_of(key)

            value = self._value(item, key_path, parents)
            if name != _MERGE_KEY:
                written[name] = value
                continue
            mappings = value if isinstance(value, list) else [value]
            for mapping in mappings:
                if not isinstance(mapping, dict):
                    raise self._refusal(key, "<< takes the alias of a mapping.")
                merged = mapping | merged  # An earlier mapping wins over a later one.
        return merged | written


def _line_of(node: Node) -> int:
    """The line on which a node starts, from 1."""
    return node.start_mark.line + 1


def _is_null(node: Node) -> bool:
    """Whether a node is empty, ~ or null, with no quotes or tag that make it text."""
    return str(node.tag).endswith(":null") and node.value in _NULLS


def _without_tabs(text: str) -> str:
    """Turn tabs into spaces, except where they indent among spaces and the depth is in doubt."""
    lines = [_indent_and_content(line) for line in text.split("\n")]
    indents_with_spaces = any(" " in indent for indent, content in lines if _is_data(content))
    new_lines = []
    for indent, content in lines:
        is_depth_in_doubt = indents_with_spaces and _is_data(content)
        new_indent = indent if is_depth_in_doubt else indent.replace("\t", "  ")
        new_lines.append(new_indent + content.replace("\t", " "))
    return "\n".join(new_lines)


def _indent_and_content(line: str) -> tuple[str, str]:
    """A line, split after its leading white space."""
    content = line.lstrip()
    return line[: len(line) - len(content)], content


def _is_data(content: str) -> bool:
    """Whether a line without its indent is neither blank nor a comment."""
    return bool(content) and not content.startswith("#")


def _compose(text: str, source: str) -> list[Node]:
    """ruamel's tree of nodes for each document in the text. Its errors are reworded with a cure."""
    # A rough count refuses a huge document before its nodes fill the memory.
    item_count = text.count(",") + text.count("- ")
    key_count = text.count(":")
    if max(item_count, key_count) > MAX_VALUES:
        raise InputError(f"{source} has {_TOO_MANY}")

    text = _without_tabs(text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(YAML(typ="safe", pure=True).compose_all(text))
    except RecursionError:
        raise InputError(f"{source} is {_TOO_DEEP}") from None
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        raise InputError(
            f"{source}, line {mark.line + 1}: not valid YAML: {error.problem}. {_cure(error)}"
        ) from None
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        reason = str(error).splitlines()[0]
        raise InputError(f"{source}, line {line}: not valid YAML: {reason}.") from None


def _cure(error: MarkedYAMLError) -> str:
    """What to do about one of ruamel's errors."""
    for words, cure in _CURES.items():
        if words in str(error.problem):
            return cure
    if error.context_mark:
        first_line = error.context_mark.line + 1
        return f"Check the indentation, brackets and quotes from line {first_line} on."
    return "Check the indentation, brackets and quotes."


def _typed(value: Any) -> Any:
    """Turn text that can only be a number, true or false into that, all through lists and dicts."""
    if value is None:
        return None
    if isinstance(value, dict):
        return {name: _typed(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if _SURE_INTEGER.fullmatch(value):
        return int(value)
    if _SURE_FLOAT.fullmatch(value):
        return float(value)
    return value


def parse_value(text: str) -> Any:
    """Read a value typed on a command line: a number, true, false, null, text, a list or a mapping.

    What could be a name as well as a number, such as 0632 or 1e3, stays text. A key that takes a
    number reads it from that text.
    """
    text = text.strip()
    if text in _NULLS:
        return None
    if not text.startswith(("[", "{", '"', "'")):
        return _typed(text)

    source = f"The value {shown(text)}"
    document = Document(text, source)
    if document.problems:
        raise InputError(*(f"{source}: {message}" for _, message in document.problems))
    if isinstance(document.data, str):  # It was in quotes, so it is meant as text.
        return document.data
    return _typed(document.data)
