"""Find a user's file and decode it, however it was saved."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from edsdp.errors import InputError
from edsdp.scenario.problems import nearest

MEGABYTE = 1_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def locate(name: str, folder: Path) -> Path:
    """The path of a file that is named in `folder`, perhaps with the backslashes of Windows."""
    path = folder / os.path.expanduser(name.strip())
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))


def read_bytes(path: Path, megabytes: int) -> bytes:
    limit = megabytes * MEGABYTE
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not path.exists():
            close = nearest(path.name, os.listdir(path.parent), 1) if path.parent.is_dir() else []
            cure = f"Did you mean {close[0]}?" if close else "Check the path."
            raise InputError(f"{path}: there is no such file. {cure}")
        with path.open("rb") as file:
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    raise InputError(f"{path} is larger than the limit of {megabytes} MB. Keep only what you need of it.")


def _western(data: bytes) -> str:
    return data.decode(errors="surrogateescape").translate(_WESTERN)


def characters(data: bytes, legacy: Callable[[bytes], str] = _western) -> str:
    """Go by the byte-order mark. Without one, take UTF-16 or UTF-8, or else a `legacy` code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        return legacy(data)


def decode(data: bytes, source: Path | str) -> str:
    """The text of a scenario or a table, rid of what editors leave in it."""
    text = characters(data)
    if re.search("[\1-\10]", text[:10_000]):
        raise InputError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Text that was copied from a page may bring its code fence along.
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text


def normal(text: str) -> str:
    """One spelling for accents, full-width letters and odd spaces."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFKC", text).strip()
