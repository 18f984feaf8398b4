"""The words of the OpenDSS language: split a line as OpenDSS does, and write values for it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
"""Each opening quote or bracket, and the one that closes it."""
_QUOTED_WORD = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE_WORD = r"(?:[^ \t,=!/]+|/(?!/))*"
"""It ends at a blank, a comma, an equals sign, or the ``!`` or ``//`` that begins a comment."""
_TOKEN = re.compile(rf"[ \t]*({_QUOTED_WORD}|{_BARE_WORD})[ \t]*([,=]?)")
"""A word, and the comma or equals sign after it."""


class ScriptError(Exception):
    """A fault in a script. Whoever catches it adds the place, such as a file and a line."""


class Parameter(NamedTuple):
    """``name=raw``, or a bare value if `name` is empty. `end` is where it stops in its line."""

    name: str
    raw: str
    end: int = 0

    @property
    def value(self) -> str:
        """The value without its quotes or brackets."""
        return unquote(self.raw)

    def __str__(self) -> str:
        """As a script has it."""
        return f"{self.name}={self.raw}" if self.name else self.raw


# Writing.


def quote(text: str) -> str:
    """Write a name so that OpenDSS reads it as one value, whatever it holds."""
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
    """Numbers in brackets, to their last digit."""
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


# Reading.


def unquote(token: str) -> str:
    """What stands between any of the five kinds of quotes. The closing one may be missing."""
    closing = _QUOTES.get(token[:1])
    return token[1:].removesuffix(closing) if closing else token


def label_of(name: str) -> str:
    """A full name without its class: ``650_632`` for ``line.650_632``."""
    return name.partition(".")[2]


def parameters(line: str) -> Iterator[Parameter]:
    """The parameters of a line, up to its comment."""
    name = ""
    position = 0
    while match := _TOKEN.match(line, position):
        word, separator = match.groups()
        if not word and not separator:
            break
        position = match.end()
        if separator == "=" and not name:
            name = unquote(word).lower()
        else:
            yield Parameter(name, word, position)
            name = ""
    if name:
        yield Parameter(name, "", position)


def first_parameter(text: str, what: str) -> Parameter:
    """The first parameter of a command, which must be there. `what` describes it for the error."""
    first = next(parameters(text), None)
    if first is None or not first.value:
        raise ScriptError(f"this command needs {what}: add it")
    return first


def expand(word: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes a word for: itself, or else the first that begins with it."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if name.startswith(word)), None)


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


def non_negative(text: str, otherwise: float = 0) -> float:
    """A count or a size, or `otherwise` if the text is negative or not a plain number."""
    try:
        number = float(text)
    except ValueError:
        return otherwise
    return number if number >= 0 else otherwise
