"""Just enough of the OpenDSS syntax to tell what a line would do. The engine gives it its meaning."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_TOKEN = re.compile(
    r"""[ \t]*("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^ \t,=!/]+|/(?!/))*)[ \t]*([,=]?)"""
)
_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


class ScriptError(Exception):
    """A fault in one line of a script. The caller adds the file and the line."""


class Parameter(NamedTuple):
    """``name=raw``, or a bare value if `name` is empty. `end` is where it stops in its line."""

    name: str
    raw: str
    end: int = 0

    @property
    def value(self) -> str:
        return unquote(self.raw)

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


def unquote(token: str) -> str:
    closing = _QUOTES.get(token[:1])
    return token[1:].removesuffix(closing) if closing else token


def quote(text: str) -> str:
    """Write a name so that the engine reads it as one value, whatever it holds."""
    if re.fullmatch(r"[\w.\-]+", text):
        return text
    for opening, closing in _QUOTES.items():
        if closing not in text and text.isprintable():
            return opening + text + closing
    raise ScriptError(f"the name {text!r} cannot be written in an OpenDSS script: rename it")


def comment(text: str) -> str:
    """One comment line, whatever the text holds."""
    return "! " + "".join(letter if letter.isprintable() else " " for letter in text)


def array(values: Iterable[float]) -> str:
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


def number(text: str, otherwise: float = 0) -> float:
    """A count or a size, unless the text is negative or no plain number."""
    try:
        value = float(text)
    except ValueError:
        return otherwise
    return value if value >= 0 else otherwise


def parameters(line: str, start: int = 0) -> Iterator[Parameter]:
    """The parameters of a line, up to its comment."""
    name = ""
    while (match := _TOKEN.match(line, start)) and (match[1] or match[2]):
        start = match.end()
        if match[2] == "=" and not name:
            name = unquote(match[1]).lower()
        else:
            yield Parameter(name, match[1], start)
            name = ""
    if name:
        yield Parameter(name, "", start)


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that the engine takes a word for: itself, or else the first that begins with it."""
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), None)


def named(given: Iterable[Parameter], names: Sequence[str], what: str) -> Iterator[Parameter]:
    """Give each parameter its full name. A bare value goes to the name after the previous one."""
    index = -1
    for parameter in given:
        if parameter.name:
            name = expand(parameter.name, names)
            if name is None:
                raise ScriptError(f"{parameter.name!r} is not {what}: correct or remove it")
            index = names.index(name)
        else:
            index += 1
        if index >= len(names):
            raise ScriptError(f"{parameter.raw[:40]!r} is one value too many: name it or remove it")
        if parameter.raw:
            yield parameter._replace(name=names[index])
