"""Find a user's file and decode it, however it was saved."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from edsdp.errors import InputError
from edsdp.wording import similar_words

MEGABYTE = 1_000_000

_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""By byte-order mark. UTF-32 comes first, since its mark begins like that of UTF-16."""
_WESTERN_BY_ESCAPE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
"""The Windows-1252 character for each code that ``surrogateescape`` puts in place of a byte."""
_CONTROL_CHARACTER = re.compile("[\1-\10]")
"""Characters that no text file has."""
_DOS_END_OF_FILE = "\x1a"


def locate(name: str, folder: Path) -> Path:
    """The path of a file that is named in `folder`, perhaps with the backslashes of Windows."""
    path = folder / os.path.expanduser(name.strip())
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))


def read_bytes(path: Path, megabytes: int) -> bytes:
    """All of a file of at most so many `megabytes`, or an error that says why not."""
    limit = megabytes * MEGABYTE
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not path.exists():
            raise InputError(f"{path}: there is no such file. {_cure_for_missing(path)}")
        with path.open("rb") as file:
            if path.stat().st_size <= limit:
                # A pipe states no size, so the limit is checked again on what is read.
                data = file.read(limit + 1)
                if len(data) <= limit:
                    return data
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    raise InputError(
        f"{path} is larger than the limit of {megabytes} MB. Keep only what you need of it."
    )


def _cure_for_missing(path: Path) -> str:
    """A sentence that offers the most similar name in the same folder, if there is one."""
    if path.parent.is_dir():
        similar = similar_words(path.name, os.listdir(path.parent), 1)
        if similar:
            return f"Did you mean {similar[0]}?"
    return "Check the path."


def _western(data: bytes) -> str:
    """Windows-1252, for just the bytes that are not UTF-8: a file may have been edited in both."""
    return data.decode(errors="surrogateescape").translate(_WESTERN_BY_ESCAPE)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the zeros among the first bytes show it."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if data.startswith(mark):
            return encoding
    start = data[:200]
    if start.count(0) > len(start) / 3:  # ASCII in UTF-16 is half zeros.
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def characters(data: bytes, legacy: Callable[[bytes], str] = _western) -> str:
    """Decode UTF-32, UTF-16 or UTF-8. Bytes that are none of these go to the `legacy` decoder."""
    encoding = _wide_encoding(data)
    if encoding:
        return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return legacy(data)


def decode(data: bytes, source: Path | str) -> str:
    """The text of a scenario or a table, rid of what editors leave in it."""
    text = characters(data)
    if _CONTROL_CHARACTER.search(text[:10_000]):
        raise InputError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    text = text.replace("\0", "").replace("\ufeff", "").rstrip(_DOS_END_OF_FILE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "```" in text:  # Text that was copied from a page may bring its code fence along.
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text


def normal(text: str) -> str:
    """Trimmed text, with one spelling for accents, full-width letters and odd spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", "".join(map(_decomposed, text)))
    return text.strip()


def _decomposed(character: str) -> str:
    """A character as its plain parts.

    Signs such as ² and ① (Unicode's "other numbers") stay as they are, or 20² would be read as 202.
    """
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKD", character)
