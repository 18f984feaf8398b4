"""A series that names a file."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edsdp.readers.text import decode, locate, read_bytes
from edsdp.scenario.part import Context


@dataclass
class SeriesReader:
    folder: Path
    context: Context

    def horizon(self, source: Mapping[str, Any], slot_minutes: Any) -> dict[str, Any]:
        return {"prices": self.values(source)}

    def values(self, source: Mapping[str, Any]) -> tuple[float, ...]:
        path = locate(source["file"], self.folder)
        rows = csv.DictReader(decode(read_bytes(path, 100), path).splitlines())
        return tuple(float(row[source["column"]]) for row in rows)
