"""The folder of plain files in which a result is kept."""

from __future__ import annotations

import json
import os
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json

from edsdp.errors import InputError
from edsdp.findings import Easing, Finding
from edsdp.formats import CURRENT, RULES
from edsdp.readers.opendss.reader import under_rules
from edsdp.readers.scenario_file import dump_scenario, load_scenario
from edsdp.results import old_notes
from edsdp.results.csv import csv_text, read_csv
from edsdp.results.data import COLUMNS, PRICE_PARTS, TEXT_COLUMNS, ResultData, Status
from edsdp.results.files import check_folder, checksum, recover, write_files
from edsdp.results.replay import replay_script
from edsdp.version import __version__

SUMMARY = "summary.json"
CERTIFICATE = "certificate.json"
REPLAY = "replay.dss"
REPORT = "report.html"
SCENARIO = "inputs/scenario.yaml"
FEEDER = "inputs/feeder.dss"
FILES = (*(f"{table}.csv" for table in COLUMNS), CERTIFICATE, REPLAY, SCENARIO, FEEDER, SUMMARY)
"""Every file that a result can have. The report is written apart from them."""

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "dss-python",
    "cvxpy",
    "clarabel",
    "qdldl",
    "scs",
    "mosek",
)
_SEAL = b"<!-- edsdp report, sha256 "
"""How the last line of a report starts. Its checksum tells our page from one that a user wrote or
edited."""


class DamagedResultError(InputError):
    """A result folder that is no longer as it was written."""


class _Summary(BaseModel):
    """The keys of summary.json. The result's details stand beside them."""

    model_config = ConfigDict(extra="allow")

    format: Annotated[int, Field(strict=True, ge=min(RULES))]
    status: Status
    cost: float | None
    lower_bound: float | None
    gap: float | None
    method: str
    solver: str
    conditions: tuple[str, ...]
    notes: tuple[str, ...]
    findings: tuple[Finding, ...] | None = None
    """Earlier formats have none."""
    easings: tuple[Easing, ...]
    times: dict[str, float]
    versions: dict[str, str]
    files: tuple[str, ...]
    """What the run wrote, and so what a later one may replace."""
    input_checksums: dict[str, str]
    """An input that its user has edited since is no longer ours to replace."""


_RESULT_FIELDS = [name for name in _Summary.model_fields if name in ResultData.__dataclass_fields__]


def check_result_folder(folder: str | os.PathLike[str]) -> None:
    """Raise InputError if a result could not be saved in `folder`."""
    path = Path(folder).expanduser()
    recover(path, SUMMARY)
    check_folder(path, FILES, _our_files(path))


def write_result(result: ResultData, folder: Path) -> None:
    """Write the result in place of any earlier one, whole or not at all."""
    check_result_folder(folder)
    write_files(folder, _contents(result), _our_files(folder))


def check_report_file(file: Path) -> None:
    """Raise InputError if a report could not be written to `file`."""
    recover(file.parent, SUMMARY)
    check_folder(file.parent, [file.name], _our_report(file))


def write_report(page: str, file: Path) -> None:
    """Write a report with its seal, in place of an earlier one that nobody has edited."""
    content = page.encode(errors="backslashreplace")
    sealed = content + _SEAL + f"{checksum(content)} -->\n".encode()
    write_files(file.parent, {file.name: sealed}, _our_report(file))


def read_result(folder: Path) -> dict[str, Any]:
    """The fields of the result in a folder. Its feeder is read under the rules of its format."""
    recover(folder, SUMMARY)
    summary = _read_summary(folder)
    rules = RULES[summary.format]
    needed = {SCENARIO, FEEDER, *summary.files}.intersection(FILES) - {REPLAY}
    if lost := sorted(name for name in needed if not (folder / name).is_file()):
        raise _damaged(folder, f"it has lost {', '.join(lost)}")

    fields = {name: getattr(summary, name) for name in _RESULT_FIELDS}
    fields["details"] = summary.model_extra or {}
    for name in COLUMNS:
        if f"{name}.csv" in needed:
            fields[name] = _read_table(folder / f"{name}.csv")
    scenario = load_scenario(folder / SCENARIO)
    if rules != CURRENT:
        scenario = scenario.replace({"feeder": under_rules(scenario.feeder, rules)})
    fields["scenario"] = scenario
    if CERTIFICATE in needed:
        fields["certificate"] = _read_json(folder / CERTIFICATE)
    if not rules.has_findings:
        of_input = scenario.input_findings
        fields["findings"] = old_notes.coded(summary.notes, summary.conditions, of_input)
    elif summary.findings is None:
        raise _damaged(folder / SUMMARY, "it has no findings")
    return fields


def _contents(result: ResultData) -> dict[str, bytes]:
    """The content of each file of a result's folder, with the summary last."""
    has_dispatch = result.status in ("optimal", "feasible")
    files = {}
    for name in COLUMNS:
        table = getattr(result, name)
        if has_dispatch or (len(table) and name not in ("dispatch", "voltages")):
            files[f"{name}.csv"] = csv_text(table).encode()
    if has_dispatch:
        files[REPLAY] = replay_script(result).encode()
    if result.certificate is not None:
        files[CERTIFICATE] = to_json(dict(result.certificate), fallback=_plain) + b"\n"
    files[SCENARIO] = dump_scenario(result.scenario, Path(FEEDER).name).encode()
    files[FEEDER] = result.scenario.feeder.script.encode()

    rules = result.scenario.feeder.rules
    details = result.details
    summary = {
        "format": rules.format,
        **{name: getattr(result, name) for name in _RESULT_FIELDS},
        **{name: details[name] for name in details if name not in _Summary.model_fields},
        "versions": _versions(),
        "files": [*files, SUMMARY],
        "input_checksums": {name: checksum(files[name]) for name in (SCENARIO, FEEDER)},
    }
    if not rules.has_findings:
        del summary["findings"]
    files[SUMMARY] = to_json(summary, indent=2, inf_nan_mode="null", fallback=_plain) + b"\n"
    return files


def _our_files(folder: Path) -> list[str]:
    """The files that an earlier result and its report left in a folder, unless edited since."""
    ours = _our_report(folder / REPORT)
    with suppress(InputError, OSError):
        summary = _read_summary(folder)
        for name in FILES:
            if name not in summary.files or not (folder / name).is_file():
                continue
            written = summary.input_checksums.get(name)
            if written is None or written == checksum((folder / name).read_bytes()):
                ours.append(name)
    return ours


def _our_report(file: Path) -> list[str]:
    """The file's name if it is a report just as edsdp wrote it, and otherwise nothing."""
    try:
        page, _, seal = file.read_bytes().rpartition(_SEAL)
    except OSError:
        return []
    return [file.name] if seal.split() == [checksum(page).encode(), b"-->"] else []


def _read_summary(folder: Path) -> _Summary:
    """A folder's summary, checked, or an error that tells a wrong folder from a damaged one."""
    path = folder / SUMMARY
    if not os.path.isfile(path):
        raise InputError(
            f"{folder}: there is no {SUMMARY} here. Name a folder that edsdp wrote with --out."
        )
    content = _read_json(path)
    number = content.get("format")
    if isinstance(number, int) and number > max(RULES):
        raise InputError(f"{path}: this result has format {number}. It needs a newer edsdp.")
    try:
        return _Summary.model_validate(content)
    except ValidationError as error:
        faults = [f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()]
        raise _damaged(path, "; ".join(faults)) from None


def _read_json(path: Path) -> dict[str, Any]:
    """The JSON object in a file of a result."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise _damaged(path, error) from None
    if not isinstance(content, dict):
        raise _damaged(path, "it holds no JSON object")
    return content


def _read_table(path: Path) -> pd.DataFrame:
    """One of a result's tables, with every column that all formats have."""
    try:
        table = read_csv(path, TEXT_COLUMNS)
    except (OSError, ValueError) as error:
        raise _damaged(path, str(error).strip()) from None
    if lost := [name for name in COLUMNS[path.stem] if name not in (*table, *PRICE_PARTS)]:
        raise _damaged(path, f"no column {', '.join(lost)}")
    return table


def _damaged(path: Path, fault: object) -> DamagedResultError:
    """The error that names a damaged file, its fault and the cure."""
    return DamagedResultError(
        f"{path}: this is not as edsdp wrote it ({fault}). Restore it, or solve again."
    )


def _plain(value: Any) -> Any:
    """What JSON holds in place of a NumPy value or a read-only mapping."""
    return value.tolist() if hasattr(value, "tolist") else dict(value)


def _versions() -> dict[str, str]:
    """Those of edsdp and Python, and of each library that bears on a result and is installed."""
    versions = {"edsdp": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
