"""The IEEE 123 feeder with solar on its roofs, for another number of devices or of days."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML

_RATINGS = ("kva", "p_max_kw", "capacity_kwh", "initial_kwh", "energy_kwh")
_KINDS = ("solar", "storage", "elastic_loads")


def rewritten(source: Path, folder: Path, devices: int | None = None, days: int = 1) -> Path:
    """A scenario in `folder` that repeats the day of `source`, with its mix of devices.

    Fewer devices are the first of each kind. More are copies, each round of them moved on by one
    place, and all are scaled down so that the fleet keeps its size.
    """
    keys = YAML(typ="safe").load(source)
    total = sum(len(keys[kind]) for kind in _KINDS)
    factor = (devices or total) / total
    for kind in _KINDS:
        own = keys[kind]
        keys[kind] = [_copy(own, k, min(1, 1 / factor)) for k in range(round(factor * len(own)))]
    keys["feeder"] = str((source.parent / keys["feeder"]).resolve())
    with open(source.parent / keys["prices"]["file"], newline="", encoding="utf-8") as file:
        heading, *rows = csv.reader(file)
    with open(folder / keys["prices"]["file"], "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [heading[1:], *[row[1:] for row in rows] * days]
        )  # less the slot's number
    path = folder / "scenario.yaml"
    path.write_text(json.dumps(keys), encoding="utf-8")
    return path


def _copy(own: list[dict[str, Any]], number: int, scale: float) -> dict[str, Any]:
    turn, k = divmod(number, len(own))
    device = own[k]
    place = own[(k + turn) % len(own)]
    sized = {key: round(device[key] * scale, 4) for key in _RATINGS if key in device}
    moved = {key: place[key] for key in ("bus", "phase", "phases") if key in place}
    return device | sized | moved | {"name": f"{device['name']}_{turn}"}
