"""The record of a build of the book: versions, seeds and changed parameters, as Markdown."""

from __future__ import annotations

import os
import platform
import re
import subprocess
import tomllib
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from book.tools import ROOT


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    return "\n".join(
        "| " + " | ".join(row) + " |" for row in (header, ("---",) * len(header), *rows)
    )


def _settings(values: Mapping[str, Any]) -> str:
    """Write settings as text. Of a file only the name is given, since the book may be published."""
    text = ", ".join(
        f"{name} = {Path(value).name if name.endswith('_file') and value else value}"
        for name, value in values.items()
    )
    return re.sub(r"([^\w\s]|_)", r"\\\1", text)


def _commit() -> str:
    command = ["git", "-C", str(ROOT), "describe", "--always", "--dirty= with changes"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def write_record(
    path: Path,
    used: Mapping[str, Mapping[str, Any]],
    changed: Mapping[str, Any],
    seconds: Mapping[str, float],
) -> None:
    """Add the record to a page.

    `used` has each notebook's parameters, and `changed` those the user set.
    """
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = [re.split(r"[^\w.-]", line)[0] for line in project["dependencies"]]
    versions = [
        ("edsdp", project["version"]),
        ("commit", _commit()),
        ("machine", f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"),
        ("Python", platform.python_version()),
        *((name, metadata.version(name)) for name in (*required, "papermill", "jupyter-book")),
    ]
    runs = [
        (
            f"{{doc}}`/{page}`",
            _settings(
                {
                    name: value
                    for name, value in values.items()
                    if "seed" in name or name.endswith("days")
                }
            ),
            f"{seconds[page]:.0f}",
        )
        for page, values in used.items()
    ]
    parts = [
        "## Seeds",
        f"This build changed: {_settings(changed)}."
        if changed
        else "This build changed no parameter.",
        _table(("notebook", "seed parameters", "seconds"), runs),
        "## Versions",
        _table(("part", "version"), versions),
    ]
    path.parent.mkdir(exist_ok=True)
    with path.open("a", encoding="utf-8") as page:
        page.write("\n" + "\n\n".join(parts) + "\n")
