"""Find a user's file and decode it, however it was saved."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from edsdp.errors import InputError
from edsdp.wording import nearest

MEGABYTE = 1_000_000

_WIDE = (
    "utf-32-le",
    "utf-32-be",
    "utf-16-le",
    "utf-16-be",
)  # The mark of UTF-32 begins like that of UTF-16.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def locate(name: str, folder: Path) -> Path:
    """The path of a file that is named in `folder`, perhaps with the backslashes of Windows."""
    path = folder / os.path.expanduser(name.strip())
    return path if os.path.exists(path) else Path(str(path).replace("\\", "/"))


def read_bytes(path: Path, megabytes: int) -> bytes:
    """All of a file, or an error that says why not. The limit holds for a pipe too, which has no size."""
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
    raise InputError(
        f"{path} is larger than the limit of {megabytes} MB. Keep only what you need of it."
    )


def _western(data: bytes) -> str:
    """Windows-1252, for just the bytes that are not UTF-8: a file may have been edited in both."""
    return data.decode(errors="surrogateescape").translate(_WESTERN)


def characters(data: bytes, legacy: Callable[[bytes], str] = _western) -> str:
    """Go by the byte-order mark. Without one, take UTF-16 or UTF-8, or else a `legacy` code page."""
    encoding = next((name[:6] for name in _WIDE if data.startswith("\ufeff".encode(name))), None)
    if (
        encoding is None and data[:200].count(0) > len(data[:200]) / 3
    ):  # ASCII in UTF-16 is half zeros.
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
    """One spelling for accents, full-width letters and odd spaces.

    Signs such as ² and ① (Unicode's "other numbers") stay as they are, or 20² would be read as 202.
    """
    if not text.isascii():
        signs = (
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKD", c) for c in text
        )
        text = unicodedata.normalize("NFC", "".join(signs))
    return text.strip()
