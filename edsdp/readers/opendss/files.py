"""The files that a script names: found as Windows would find them, decoded, and limited in size."""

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
"""Counted in the same way."""

_ABSOLUTE_PATH = re.compile(r"[A-Za-z]:|/")
_NOT_PLAIN = re.compile(r"""[,"'!/]""")
"""A row of data with none of these is split at its blanks, which is faster."""

_LETTER = r"""^\0- ,.=!/"'()\[\]"""
"""The inside of a character class for what a word is made of."""
_STRAY = "\udc80-\udcff"
"""The bytes that are not UTF-8, as Python's `surrogateescape` holds them."""
_WORD_WITH_STRAY = re.compile(f"(?<![{_LETTER}])[{_LETTER}{_STRAY}]*[{_STRAY}][{_LETTER}]*")
_NOT_WESTERN = re.compile(
    rb"[\x81-\x89\x8b\x8d\x8f\x90\x9b\x9d\xad]"
    rb"|[\x80-\xff]{3}"
    rb"|[\x80-\xbf][\x80-\xff]"
    rb"|[\x80-\xff][\x80-\xbf]"
)
"""Signs and runs of accents that no name in Windows-1252 has."""
_NOT_ASCII = re.compile(rb"(?:[\x81-\x9f][A-Za-z]|[\x80-\xff])+")
"""In Shift JIS the second byte of a character may be a letter, whose case then matters."""
_SPELT_OUT = re.compile(r"(?:%[0-9a-f]{2})+")
_NO_BREAK_SPACE = b"\xa0"


class ScriptFiles:
    """Reads the files of one script. Relative names start from the current `folder`."""

    def __init__(self, folder: Path | None, encoding: str | None) -> None:
        """With no `folder` no file can be read. `encoding` is for files that are not in Unicode."""
        self.folder = folder
        self._encoding = encoding
        self._spelt_out: set[str] = set()
        self._bytes_read = 0
        self._files_read = 0

    def change_folder(self, name: str) -> None:
        """Go to a folder. One on another computer is passed over, so files are sought as before."""
        if self.folder is None:
            return
        folder = ignoring_case(self.folder, name.replace("\\", "/"))
        if folder.is_dir():
            self.folder = folder

    def find(self, name: str, suffix: str = "") -> Path:
        """The file of this name, with or without the `suffix`.

        An absolute path may be from another computer. So ever shorter tails of it are tried in the
        current folder.
        """
        if self.folder is None:
            raise ScriptError(
                f"a script given as text cannot name the file {name!r}: use read_feeder"
            )
        name = name.strip().replace("\\", "/")
        parts = name.split("/")
        tail_count = len(parts) if _ABSOLUTE_PATH.match(name) else 1
        endings = ["", suffix] if suffix else [""]
        for start in range(tail_count):
            for ending in endings:
                path = ignoring_case(self.folder, "/".join(parts[start:]) + ending)
                if os.path.isfile(path):
                    return path
        raise ScriptError(
            f"there is no file {name!r} in {self.folder}: correct the name or add the file"
        )

    def text(self, path: Path) -> str:
        """The characters of a file, however it was saved."""
        return characters(self._read(path), self._decode)

    def rows(self, name: str) -> list[list[str]]:
        """The cells of a text table, parted by commas or blanks."""
        rows = map(_cells, split_lines(self.text(self.find(name))))
        return [row for row in rows if row]

    def table(self, name: str, form: str, columns: int) -> np.ndarray:
        """The first `columns` of a file of numbers, as rows by columns.

        `form` is ``csv`` for text, and ``sng`` or ``dbl`` for binary in single or double precision.
        """
        if form == "csv":
            rows = self.rows(name)
            return np.column_stack([_column(rows, index, name) for index in range(columns)])
        data = self._read(self.find(name))
        dtype = np.dtype("<f4" if form == "sng" else "<f8")
        row_count = len(data) // (dtype.itemsize * columns)
        values = np.frombuffer(data, dtype, row_count * columns)
        return values.reshape(row_count, columns).astype(float)

    def array(self, value: str) -> np.ndarray | None:
        """The numbers meant by a value such as ``file=day.csv col=2``. None if it names no file."""
        if "=" not in value:
            return None
        file, *rest = parameters(value)
        form = expand(file.name, ("file", "sngfile", "dblfile")) if file.name else None
        if form is None:
            return None
        if form != "file":
            return self.table(file.value, form.removesuffix("file"), 1)[:, 0]

        options = {
            expand(item.name, ("column", "header")): item.value for item in rest if item.name
        }
        column = options.get("column", "1")
        if not column.isdecimal() or int(column) < 1:
            raise ScriptError(f"the column of {file.value} is {column!r}: give a number from 1")
        rows = self.rows(file.value)
        if options.get("header", "no").lower().startswith(("y", "t")):
            rows = rows[1:]
        return _column(rows, int(column) - 1, file.value)

    def has_spelt_out_bytes(self, text: str) -> bool:
        """Whether the text holds bytes that were spelt out because they could not be decoded."""
        if not self._spelt_out:
            return False
        return not self._spelt_out.isdisjoint(_SPELT_OUT.findall(text))

    def _read(self, path: Path) -> bytes:
        """The bytes of a file, which count towards the limits."""
        try:
            self._bytes_read += path.stat().st_size
            self._files_read += 1
            if self._bytes_read > MAX_BYTES or self._files_read > MAX_FILES:
                raise ScriptError(
                    f"the script reads more than {MAX_BYTES // 10**6} MB or {MAX_FILES} files: "
                    "leave out what the feeder does not need, such as yearly load shapes"
                )
            return path.read_bytes()
        except OSError as error:
            raise ScriptError(
                f"{path} cannot be read ({error.strerror}): check its permissions"
            ) from None

    def _decode(self, data: bytes) -> str:
        """Decode a file that is not in Unicode: by the stated encoding, or else word by word."""
        if self._encoding is None:
            return _WORD_WITH_STRAY.sub(self._decode_word, data.decode(errors="surrogateescape"))
        try:
            return data.decode(self._encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise ScriptError(
                f"line {line} of a file is not in {self._encoding}: correct encoding"
            ) from None

    def _decode_word(self, match: re.Match[str]) -> str:
        """A word in Windows-1252 if it can be that, and else with its bytes spelt out, as in %c0.

        A wrong code page would make two names one, by a missing letter or by letter case. Going
        word by word gives a name the same spelling in every file.
        """
        word = match[0].encode(errors="surrogateescape")
        if _looks_western(word):
            return word.decode("cp1252")
        text = _NOT_ASCII.sub(lambda run: b"%" + run[0].hex("%").encode(), word).decode()
        self._spelt_out.update(_SPELT_OUT.findall(text))
        return text


def ignoring_case(folder: Path, name: str) -> Path:
    """The path that Windows would open, where that exists."""
    path = Path("/") if name.startswith("/") else folder
    for part in filter(None, name.split("/")):
        if not os.path.exists(path / part) and os.path.isdir(path) and os.access(path, os.R_OK):
            entries = sorted(os.listdir(path))
            part = next((entry for entry in entries if entry.lower() == part.lower()), part)
        path = path / part
    return path


def split_lines(text: str) -> list[str]:
    """The lines of a text, rid of the NUL, Ctrl-Z and no-break spaces of editors and web pages."""
    if text[:1000].rstrip("\0\r\n ").count("\0") > 2:
        raise ScriptError("this is not a text file: give an OpenDSS script")
    text = text.replace("\0", "").replace("\x1a", "").replace("\ufeff", "").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _looks_western(word: bytes) -> bool:
    """Whether a word can be in Windows-1252: it has no odd signs, and is not mostly accents."""
    if word.replace(_NO_BREAK_SPACE, b"").isascii():
        return True
    accents = sum(byte > 127 for byte in word)
    plain_letters = len(word) - accents
    return not _NOT_WESTERN.search(word) and accents <= max(1, plain_letters)


def _cells(line: str) -> list[str]:
    """The cells in one row of a text table."""
    if _NOT_PLAIN.search(line):
        return [cell.value for cell in parameters(line)]
    return line.split()


def _column(rows: list[list[str]], index: int, name: str) -> np.ndarray:
    """The numbers in one column of the file `name`."""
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
