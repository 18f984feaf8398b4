"""The files that a script names: found as Windows would find them, and read within limits."""

from __future__ import annotations

import os
import re
from pathlib import Path

import numpy as np

from edsdp.readers.opendss.syntax import ScriptError, expand, parameters
from edsdp.readers.text import characters

MAX_BYTES = 200_000_000
"""Of a script and all that it names, counting a file each time that it is read."""
MAX_FILES = 20_000
SPELT_OUT = r"(?:%[0-9a-f]{2})+"

_STRAY = "\udc80-\udcff"
"""Bytes that are not UTF-8, as Python's `surrogateescape` holds them."""
_WORD = re.compile(
    rf"""(?<![^\0- ,.=!/"'()\[\]])[^\0- ,.=!/"'()\[\]{_STRAY}]*[{_STRAY}][^\0- ,.=!/"'()\[\]]*"""
)
_NOT_WESTERN = re.compile(
    rb"[\x81-\x89\x8b\x8d\x8f\x90\x9b\x9d\xad]|[\x80-\xff]{3}|[\x80-\xbf][\x80-\xff]|[\x80-\xff][\x80-\xbf]"
)
"""Signs and runs of accents that no name in Windows-1252 has."""
_NOT_ASCII = re.compile(rb"(?:[\x81-\x9f][A-Za-z]|[\x80-\xff])+")
"""In Shift JIS the second byte of a character may be a letter, whose case then matters."""


class Files:
    """Reads files relative to `folder`, or none if that is None. Those not in Unicode have `encoding`."""

    def __init__(self, folder: Path | None, encoding: str | None = None) -> None:
        self.folder, self._encoding = folder, encoding
        self.spelt_out: set[str] = set()
        self._bytes = 0
        self._count = 0

    def find(self, name: str, suffix: str = "") -> Path:
        """Find a file whatever its letter case and slashes.

        An absolute path from another computer is tried by ever shorter tails in the script's folder.
        """
        if self.folder is None:
            raise ScriptError(f"a script given as text cannot name the file {name!r}: use read_feeder")
        name = name.strip().replace("\\", "/")
        tails = [name]
        if re.match(r"[A-Za-z]:|/", name):
            parts = name.split("/")
            tails += ["/".join(parts[start:]) for start in range(1, len(parts))]
        for tail in tails:
            for ending in dict.fromkeys(["", suffix]):
                path = ignoring_case(self.folder, tail + ending)
                if os.path.isfile(path):
                    return path
        raise ScriptError(f"there is no file {name!r} in {self.folder}: correct the name or add the file")

    def read_bytes(self, path: Path) -> bytes:
        try:
            self._bytes += path.stat().st_size
            self._count += 1
            if self._bytes > MAX_BYTES or self._count > MAX_FILES:
                raise ScriptError(
                    f"the script reads more than {MAX_BYTES // 10**6} MB or {MAX_FILES} files: "
                    "leave out what the feeder does not need, such as yearly load shapes"
                )
            return path.read_bytes()
        except OSError as error:
            raise ScriptError(f"{path} cannot be read ({error.strerror}): check its permissions") from None

    def read_lines(self, path: Path) -> list[str]:
        return split_lines(characters(self.read_bytes(path), self._legacy))

    def _legacy(self, data: bytes) -> str:
        if self._encoding is None:
            return _WORD.sub(self._word, data.decode(errors="surrogateescape"))
        try:
            return data.decode(self._encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ScriptError(f"line {line} of a file is not in {self._encoding}: correct encoding") from None

    def _word(self, match: re.Match[str]) -> str:
        """A word in Windows-1252 if it can be that, and else with its bytes spelt out.

        A wrong code page would make two names one, by a missing letter or by letter case. Going word by
        word gives a name the same spelling in every file.
        """
        word = match[0].encode(errors="surrogateescape")
        spaced = word.replace(b"\xa0", b" ") if word.replace(b"\xa0", b"").isascii() else word
        accents = sum(byte > 127 for byte in spaced)
        if not _NOT_WESTERN.search(spaced) and accents <= max(1, len(spaced) - accents):
            return word.decode("cp1252")
        text = _NOT_ASCII.sub(lambda run: b"%" + run[0].hex("%").encode(), word).decode()
        self.spelt_out.update(re.findall(SPELT_OUT, text))
        return text

    def read_rows(self, name: str) -> list[list[str]]:
        """The cells of a text table, parted by commas or blanks."""
        lines = self.read_lines(self.find(name))
        rows = (
            [cell.value for cell in parameters(line)] if _NOT_PLAIN.search(line) else line.split()
            for line in lines
        )
        return [row for row in rows if row]

    def read_table(self, name: str, form: str, columns: int) -> np.ndarray:
        """The first columns of a text file (`form` ``csv``) or of a binary one (``sng``, ``dbl``)."""
        if form == "csv":
            rows = self.read_rows(name)
            return np.column_stack([_column(rows, index, name) for index in range(columns)])
        data = self.read_bytes(self.find(name))
        kind = np.dtype("<f4" if form == "sng" else "<f8")
        count = len(data) // (kind.itemsize * columns)
        return np.frombuffer(data, kind, count * columns).reshape(count, columns).astype(float)

    def read_array(self, value: str) -> np.ndarray | None:
        """The numbers meant by a value such as ``file=day.csv col=2``, or None if it names no file."""
        if "=" not in value:
            return None
        first, *rest = parameters(value)
        form = expand(first.name, ("file", "sngfile", "dblfile")) if first.name else None
        if form is None:
            return None
        if form != "file":
            return self.read_table(first.value, form[:3], 1)[:, 0]
        options = {expand(item.name, ("column", "header")): item.value for item in rest if item.name}
        column = options.get("column", "1")
        if not column.isdecimal() or int(column) < 1:
            raise ScriptError(f"the column of {first.value} is {column!r}: give a number from 1")
        header = options.get("header", "no").lower().startswith(("y", "t"))
        return _column(self.read_rows(first.value)[header:], int(column) - 1, first.value)


_NOT_PLAIN = re.compile(r"""[,"'!/]""")


def ignoring_case(folder: Path, name: str) -> Path:
    path = Path("/") if name.startswith("/") else folder
    for part in filter(None, name.split("/")):
        if not os.path.exists(path / part) and os.path.isdir(path) and os.access(path, os.R_OK):
            part = next((entry for entry in sorted(os.listdir(path)) if entry.lower() == part.lower()), part)
        path = path / part
    return path


def split_lines(text: str) -> list[str]:
    if text[:1000].rstrip("\0\r\n ").count("\0") > 2:
        raise ScriptError("this is not a text file: give an OpenDSS script")
    # Old editors leave a NUL or Ctrl-Z behind, and text pasted from a page may hold no-break spaces.
    text = text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _column(rows: list[list[str]], index: int, name: str) -> np.ndarray:
    values = np.empty(len(rows))
    for number, row in enumerate(rows):
        try:
            values[number] = float(row[index])
        except (ValueError, IndexError):
            raise ScriptError(
                f"row {number + 1} of the data in {name} has no number in column {index + 1}: "
                "mend it, or give header=yes if it is a title"
            ) from None
    return values
