"""A result as a folder of plain files, and back."""

from __future__ import annotations

import hashlib
import json
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import to_json

from edsdp import __version__
from edsdp.errors import InputError
from edsdp.readers.opendss.reader import in_format
from edsdp.readers.scenario_file import dump_scenario, load_scenario
from edsdp.results.replay import replay_script
from edsdp.results.result import COLUMNS, PRICE_PARTS, Easing, Result, Status
from edsdp.results.spreadsheet import csv_text, read_csv
from edsdp.results.writing import check_folder, write_files

SUMMARY, CERTIFICATE, REPLAY = "summary.json", "certificate.json", "replay.dss"
SCENARIO, FEEDER = "inputs/scenario.yaml", "inputs/feeder.dss"
FILES = (*(f"{table}.csv" for table in COLUMNS), CERTIFICATE, REPLAY, SCENARIO, FEEDER, SUMMARY)

_TEXT_COLUMNS = {"start", "device", "bus", "phase", "kind", "line", "limit", "element", "unit"}
_LIBRARIES = ("numpy", "scipy", "pandas", "dss-python", "cvxpy", "clarabel", "qdldl", "scs", "mosek")


class DamagedResultError(InputError):
    """A result folder that is no longer as it was written."""


class _Summary(BaseModel):
    """The keys of summary.json. The result's details stand beside them."""

    model_config = ConfigDict(extra="allow")

    format: Literal[1, 2]
    status: Status
    cost: float | None
    lower_bound: float | None
    gap: float | None
    method: str
    solver: str
    conditions: tuple[str, ...]
    notes: tuple[str, ...]
    easings: tuple[Easing, ...]
    times: dict[str, float]
    versions: dict[str, str]
    files: tuple[str, ...]
    """What the run wrote, and so what a later one may replace."""
    input_checksums: dict[str, str]
    """An input that its user has edited since is no longer ours to replace."""


_RESULT_FIELDS = tuple(name for name in _Summary.model_fields if name in Result.__dataclass_fields__)


def check_result_folder(folder: str | os.PathLike[str]) -> None:
    """Raise InputError if a result could not be saved in `folder`. Nothing is written."""
    path = Path(folder).expanduser()
    check_folder(path, FILES, _our_files(path))


def save_result(result: Result, folder: str | os.PathLike[str]) -> None:
    """Write a result whole or not at all. It replaces an earlier result there, and no other file."""
    check_result_folder(folder)
    path = Path(folder).expanduser()
    dispatched = result.status in ("optimal", "feasible")
    tables = {
        name: getattr(result, name)
        for name in COLUMNS
        if dispatched or (name not in ("dispatch", "voltages") and len(getattr(result, name)))
    }
    files = {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}
    if dispatched:
        files[REPLAY] = replay_script(result).encode()
    if result.certificate is not None:
        files[CERTIFICATE] = to_json(dict(result.certificate), fallback=_plain) + b"\n"
    files[SCENARIO] = dump_scenario(result.scenario, Path(FEEDER).name).encode()
    files[FEEDER] = result.scenario.feeder.script.encode()
    summary = {
        "format": result.scenario.feeder.format,
        **{name: getattr(result, name) for name in _RESULT_FIELDS},
        **{name: value for name, value in result.details.items() if name not in _Summary.model_fields},
        "versions": _versions(),
        "files": [*files, SUMMARY],
        "input_checksums": {name: _checksum(files[name]) for name in (SCENARIO, FEEDER)},
    }
    files[SUMMARY] = to_json(summary, indent=2, inf_nan_mode="null", fallback=_plain) + b"\n"
    write_files(path, files, _our_files(path))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a saved result, with its scenario and feeder. To check it as well, use :func:`edsdp.verify`."""
    path = Path(folder).expanduser()
    summary = _read_summary(path)
    needed = {SCENARIO, FEEDER, *summary.files}.intersection(FILES) - {REPLAY}
    if lost := sorted(name for name in needed if not (path / name).is_file()):
        raise _damaged(path, f"it has lost {', '.join(lost)}")
    fields = {name: getattr(summary, name) for name in _RESULT_FIELDS}
    fields |= {name: _read_table(path / f"{name}.csv") for name in COLUMNS if f"{name}.csv" in needed}
    scenario = load_scenario(path / SCENARIO)
    if summary.format == 1:
        scenario = scenario.replace({"feeder": in_format(scenario.feeder, 1)})
    return Result(
        scenario=scenario,
        details=summary.model_extra or {},
        certificate=_read_json(path / CERTIFICATE) if CERTIFICATE in needed else None,
        **fields,
    )


def _our_files(folder: Path) -> list[str]:
    """The files in a folder that an earlier result left there."""
    try:
        summary = _read_summary(folder)
        return [
            name
            for name in FILES
            if name in summary.files
            and (folder / name).is_file()
            and (
                name not in summary.input_checksums
                or summary.input_checksums[name] == _checksum((folder / name).read_bytes())
            )
        ]
    except (InputError, OSError):
        return []


def _read_summary(folder: Path) -> _Summary:
    path = folder / SUMMARY
    if not os.path.isfile(path):
        raise InputError(f"{folder}: there is no {SUMMARY} here. Name a folder that edsdp wrote with --out.")
    content = _read_json(path)
    if isinstance(content.get("format"), int) and content["format"] > 2:
        raise InputError(f"{path}: this result has format {content['format']}. It needs a newer edsdp.")
    try:
        return _Summary.model_validate(content)
    except ValidationError as error:
        faults = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise _damaged(path, faults) from None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(path, error) from None
    if not isinstance(content, dict):
        raise _damaged(path, "it holds no JSON object")
    return content


def _read_table(path: Path) -> pd.DataFrame:
    try:
        table = read_csv(path, _TEXT_COLUMNS)
    except (OSError, ValueError) as error:
        raise _damaged(path, str(error).strip()) from None
    if lost := [name for name in COLUMNS[path.stem] if name not in (*table, *PRICE_PARTS)]:
        raise _damaged(path, f"no column {', '.join(lost)}")
    return table


def _damaged(path: Path, fault: object) -> DamagedResultError:
    return DamagedResultError(f"{path}: this is not as edsdp wrote it ({fault}). Restore it, or solve again.")


def _plain(value: Any) -> Any:
    """What JSON holds in place of a NumPy value or a read-only mapping."""
    return value.tolist() if hasattr(value, "tolist") else dict(value)


def _checksum(content: bytes) -> str:
    # Version control may change line endings, which is no edit.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def _versions() -> dict[str, str]:
    versions = {"edsdp": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
