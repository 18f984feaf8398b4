"""Read a feeder: have the child process flatten a script, run it in OpenDSS and take a snapshot."""

from __future__ import annotations

import codecs
import hashlib
import math
import os
from collections.abc import Collection
from pathlib import Path

from edsdp.errors import InputError
from edsdp.formats import CURRENT, Rules
from edsdp.readers import child
from edsdp.readers.opendss.files import ignoring_case
from edsdp.readers.opendss.script import NOTE, ScriptLine, flatten, remark, text_of, with_frequency
from edsdp.readers.opendss.session import (
    DUPLICATE_ELEMENT,
    OpenDSSError,
    ReadingSession,
    Session,
    allow_time_for,
    at,
)
from edsdp.readers.opendss.snapshot import read_snapshot
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.scenario.feeder import Feeder

_DEFINITIONS = (
    "~",
    "new ",
    "edit ",
    "batchedit ",
    "select ",
    "enable ",
    "disable ",
    "open ",
    "close ",
)
"""How the lines begin at which OpenDSS does not list the buses."""
_NEEDED_NEXT = ("scipy.sparse.csgraph", "pandas")
"""Slow imports, which the caller makes while it waits for the child."""
_RECENT_COUNT = 4
_recent: dict[str, Feeder] = {}
"""The last few feeders, by the digest of their scripts. The runs of a sweep read the same one."""


def read_feeder(
    path: str | os.PathLike[str], frequency_hz: float = 60, encoding: str | None = None
) -> Feeder:
    """Read an OpenDSS script, as OpenDSS leaves it after one more snapshot solve.

    `frequency_hz` is for a script that states none. `encoding`, such as ``"cp1251"``, is for files
    that are neither Unicode nor Windows-1252. OpenDSS runs in a process of its own. It runs no
    program of the script's, and writes no file.
    """
    file = ignoring_case(Path(), os.path.expanduser(path))
    if not os.path.isfile(file):
        raise InputError(f"{path}: there is no such file: give the path of an OpenDSS script")
    try:
        # Decoding a letter also rules out the codecs that are not for text, such as hex.
        b"a".decode(codecs.lookup(encoding or "utf-8").name, "replace")
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{encoding!r} is not an encoding: give one such as cp1251, gbk or shift_jis"
        ) from None
    return _read(file, frequency_hz, encoding)


def read_script(text: str, frequency_hz: float = 60) -> Feeder:
    """Read an OpenDSS script given as text. It cannot name other files."""
    return _read(text, frequency_hz)


def under_rules(feeder: Feeder, rules: Rules) -> Feeder:
    """The same script, read under these rules."""
    if feeder.rules == rules:
        return feeder
    return _read(feeder.script, feeder.frequency_hz, rules=rules)


def _read(
    source: Path | str, frequency_hz: float, encoding: str | None = None, rules: Rules = CURRENT
) -> Feeder:
    """Have the child read a file or a text, unless it flattens to that of a recent feeder."""
    if not 0 < frequency_hz < math.inf:
        raise InputError(
            f"the frequency is {frequency_hz} Hz: give a positive number, such as 50 or 60"
        )
    known = dict(_recent)  # Another thread may change the original while this one waits.
    digest, feeder = child.call(
        _load, source, frequency_hz, encoding, rules, set(known), imports=_NEEDED_NEXT
    )
    if feeder is None:
        feeder = known[digest]
    _recent.pop(digest, None)  # So it goes to the end, as the newest.
    _recent[digest] = feeder
    for stale in list(_recent)[:-_RECENT_COUNT]:
        _recent.pop(stale, None)
    return feeder


# What follows runs in the child.


def _load(
    source: Path | str,
    frequency_hz: float,
    encoding: str | None,
    rules: Rules,
    known: Collection[str],
) -> tuple[str, Feeder | None]:
    """The script's digest and, unless that is `known`, its feeder."""
    name = str(source) if isinstance(source, Path) else "script"
    with at(name):
        lines = flatten(source, frequency_hz, encoding)
        text = text_of(lines)
        digest = hashlib.sha256(f"{rules.format} {text}".encode(errors="replace")).hexdigest()
        if digest in known:
            return digest, None

        allow_time_for(text)
        dss = ReadingSession(rules)
        lines = _run_script(dss, lines)
        source_hz = dss.number("vsource.source", "frequency")
        if source_hz != dss.solution.Frequency:  # The source would give nothing, in silence.
            lines = _run_script(dss, with_frequency(lines, source_hz))
        child.reach(f"{name}, in the solve that follows its last line")
        return digest, read_snapshot(dss, text_of(lines))


def _run_script(dss: Session, lines: list[ScriptLine]) -> list[ScriptLine]:
    """Run a script, and give it back with what had to be changed for it to run.

    Like EPRI's own OpenDSS, this takes a second definition of an element as a change to the first.
    """
    as_run = []
    notes = []
    for text, origin in lines:
        if text.startswith("!"):
            as_run.append(ScriptLine(text, origin))
            continue
        with at(origin):
            if not text.startswith(_DEFINITIONS):
                as_run += _disable_idle_meters(dss)
            try:
                dss.run(text)
            except OpenDSSError as error:
                if error.number != DUPLICATE_ELEMENT:
                    raise
                name = text.split()[1].lower()
                text = "edit" + text.removeprefix("new")
                dss.run(text)
                note = f"{name} is defined twice: the second definition edits the first."
                notes.append(ScriptLine(remark(NOTE + note)))
        as_run.append(ScriptLine(text, origin))
    if not dss.context.NumCircuits:
        raise ScriptError(
            "it defines no circuit: give the master script, the one with `new circuit.NAME`"
        )
    return [*as_run, *notes, *_disable_idle_meters(dss)]


def _disable_idle_meters(dss: Session) -> list[ScriptLine]:
    """Disable each meter on a disabled element, which would crash OpenDSS as it lists the buses."""
    if not dss.context.NumCircuits:
        return []
    idle_meters = [
        name
        for name in dss.enabled("energymeter")
        if dss.select(dss.get(name, "element")) and not dss.element.Enabled
    ]
    commands = [f"disable {quote(name)}" for name in reversed(idle_meters)]
    dss.run(*commands)
    return [ScriptLine(command) for command in commands]
