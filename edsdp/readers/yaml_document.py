"""YAML as plain data, with the line of every key."""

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
"""The tags that YAML gives to untagged text. Any other asks for an object that a scenario cannot hold."""
_NULLS = ("", "~", "null", "Null", "NULL")
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "escape": "Write a Windows path with forward slashes, or in single quotes.",
    "mapping values": "Check the indentation, and put text that holds a colon in quotes.",
    "undefined alias": "A *name needs a complete &name before it. Put other text that has a * in quotes.",
}
"""What to do, by words in ruamel's message."""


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
        return next(
            (self.lines[path[:n]] for n in range(len(path), 0, -1) if path[:n] in self.lines), 0
        )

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
        is_first = (
            node not in self._seen
        )  # What an anchor holds is placed and faulted where it is written.
        self._seen.add(node)
        if isinstance(node, ScalarNode):
            if is_first and _is_null(node) and not node.value:
                self.blanks.append(path)
            return None if _is_null(node) else node.value
        parents = (*parents, node)
        if not isinstance(node, SequenceNode):
            return self._mapping(node, path, parents, is_first)
        if is_first:
            self.lines |= {
                (*path, n): item.start_mark.line + 1 for n, item in enumerate(node.value)
            }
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
        (indent if mixed and rest[:1] not in "#" else indent.replace("\t", "  "))
        + rest.replace("\t", " ")
        for indent, rest in lines
    )


def _compose(text: str, source: str) -> list[Node]:
    """ruamel's tree of nodes for each document in the text. Its errors are reworded with a cure."""
    if (
        max(text.count(",") + text.count("- "), text.count(":")) > MAX_VALUES
    ):  # Before it fills the memory.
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
        raise InputError(
            f"{source}, line {mark.line + 1}: not valid YAML: {error.problem}. {cure}"
        ) from None
    except (YAMLError, ValueError, OverflowError, AssertionError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError(
            f"{source}, line {line}: not valid YAML: {str(error).splitlines()[0]}."
        ) from None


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
    if re.fullmatch(
        r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?[0-9]+[eE][-+][0-9]+", value
    ):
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
        raise InputError(
            *(f"The value {shown(text)}: {problem}" for _, problem in document.problems)
        )
    return document.data if isinstance(document.data, str) else _typed(document.data)
