"""Find a user's file and decode it, however it was saved."""

from __future__ import annotations

import codecs
import os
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


def locate(name: str, folder: Path) -> Path:
    """The path of a file that is named in `folder`, perhaps with the backslashes of Windows."""
    path = folder / os.path.expanduser(name.strip())
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        if not path.exists():
            close = nearest(path.name, os.listdir(path.parent), 1) if path.parent.is_dir() else []
            cure = f"Did you mean {close[0]}?" if close else "Check the path."
            raise InputError(f"{path}: there is no such file. {cure}")
        with path.open("rb") as file:
            data = file.read(megabytes * MEGABYTE + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > megabytes * MEGABYTE:
        raise InputError(f"{path} is larger than the limit of {megabytes} MB. Keep only what you need of it.")
    return data


def decode(data: bytes, source: Path | str) -> str:
    """Go by the byte-order mark. Without one, try UTF-16, UTF-8 and then the Western code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{source} is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
