"""The result that users hold, and the folder of plain files in which it is kept."""

from __future__ import annotations

import json
import os
import platform
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json

from edsdp.errors import InputError
from edsdp.formats import CURRENT, RULES
from edsdp.readers.opendss.reader import under_rules
from edsdp.readers.scenario_file import dump_scenario, load_scenario
from edsdp.results.data import COLUMNS, PRICE_PARTS, Easing, ResultData, Status
from edsdp.results.display import summary_html, summary_text
from edsdp.results.files import check_folder, checksum, csv_text, read_csv, recover, write_files
from edsdp.results.replay import replay_script
from edsdp.version import __version__

SUMMARY, CERTIFICATE, REPLAY, REPORT = (
    "summary.json",
    "certificate.json",
    "replay.dss",
    "report.html",
)
SCENARIO, FEEDER = "inputs/scenario.yaml", "inputs/feeder.dss"
FILES = (*(f"{table}.csv" for table in COLUMNS), CERTIFICATE, REPLAY, SCENARIO, FEEDER, SUMMARY)

_TEXT_COLUMNS = {"start", "device", "bus", "phase", "kind", "line", "limit", "element", "unit"}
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
"""How the last line of a report starts. Its checksum tells our page from one that a user wrote or edited."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """A dispatch that an AC power flow confirmed, or the reason why there is none.

    Slots count from 1, and power is positive into the feeder.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder, whole or not at all. :func:`edsdp.load_result` reads it back.

        It replaces an earlier result there, whose report it removes, and no other file.
        """
        check_result_folder(folder)
        path = Path(folder).expanduser()
        write_files(path, _files(self), _our_files(path))

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the result as one web page that needs no network, and return the file's path.

        A `path` that does not end in ``.html`` is a folder, in which the page is ``report.html``. It
        replaces an earlier report that nobody has edited, and no other file.
        """
        from edsdp.results.report.page import report_page

        file = Path(path).expanduser()
        file = (
            file
            if file.suffix.lower() in (".html", ".htm") and not file.is_dir()
            else file / REPORT
        )
        recover(file.parent, SUMMARY)
        ours = [file.name] if _is_our_report(file) else []
        check_folder(file.parent, [file.name], ours)
        page = report_page(self).encode(errors="backslashreplace")
        write_files(
            file.parent, {file.name: page + _SEAL + f"{checksum(page)} -->\n".encode()}, ours
        )
        return file

    def __repr__(self) -> str:
        """The summary that the command line prints."""
        return summary_text(self)

    def _repr_html_(self) -> str:
        """The summary that a notebook shows."""
        return summary_html(self)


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
    easings: tuple[Easing, ...]
    times: dict[str, float]
    versions: dict[str, str]
    files: tuple[str, ...]
    """What the run wrote, and so what a later one may replace."""
    input_checksums: dict[str, str]
    """An input that its user has edited since is no longer ours to replace."""


_RESULT_FIELDS = tuple(
    name for name in _Summary.model_fields if name in Result.__dataclass_fields__
)


def check_result_folder(folder: str | os.PathLike[str]) -> None:
    """Raise InputError if a result could not be saved in `folder`."""
    path = Path(folder).expanduser()
    recover(path, SUMMARY)
    check_folder(path, FILES, _our_files(path))


def _files(result: Result) -> dict[str, bytes]:
    """The content of each file of a result's folder, with the summary last."""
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
        "format": result.scenario.feeder.rules.format,
        **{name: getattr(result, name) for name in _RESULT_FIELDS},
        **{
            name: value
            for name, value in result.details.items()
            if name not in _Summary.model_fields
        },
        "versions": _versions(),
        "files": [*files, SUMMARY],
        "input_checksums": {name: checksum(files[name]) for name in (SCENARIO, FEEDER)},
    }
    return files | {
        SUMMARY: to_json(summary, indent=2, inf_nan_mode="null", fallback=_plain) + b"\n"
    }


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a saved result, with its scenario and feeder. To check it as well, use :func:`edsdp.verify`."""
    path = Path(folder).expanduser()
    recover(path, SUMMARY)
    summary = _read_summary(path)
    needed = {SCENARIO, FEEDER, *summary.files}.intersection(FILES) - {REPLAY}
    if lost := sorted(name for name in needed if not (path / name).is_file()):
        raise _damaged(path, f"it has lost {', '.join(lost)}")
    fields = {name: getattr(summary, name) for name in _RESULT_FIELDS}
    fields |= {
        name: _read_table(path / f"{name}.csv") for name in COLUMNS if f"{name}.csv" in needed
    }
    scenario = load_scenario(path / SCENARIO)
    rules = RULES[summary.format]
    if rules != CURRENT:
        scenario = scenario.replace({"feeder": under_rules(scenario.feeder, rules)})
    certificate = _read_json(path / CERTIFICATE) if CERTIFICATE in needed else None
    return Result(scenario, details=summary.model_extra or {}, certificate=certificate, **fields)


def _our_files(folder: Path) -> list[str]:
    """The files that an earlier result and its report left in a folder, but for those edited since."""
    ours = [REPORT] if _is_our_report(folder / REPORT) else []
    with suppress(InputError, OSError):
        summary = _read_summary(folder)
        for name in (name for name in FILES if name in summary.files and (folder / name).is_file()):
            written = summary.input_checksums.get(name)
            if written is None or written == checksum((folder / name).read_bytes()):
                ours.append(name)
    return ours


def _is_our_report(file: Path) -> bool:
    """Whether a file is a report just as edsdp wrote it."""
    try:
        page, _, seal = file.read_bytes().rpartition(_SEAL)
    except OSError:
        return False
    return seal.split() == [checksum(page).encode(), b"-->"]


def _read_summary(folder: Path) -> _Summary:
    """A folder's summary, checked, or an error that tells a wrong folder from a damaged one."""
    path = folder / SUMMARY
    if not os.path.isfile(path):
        raise InputError(
            f"{folder}: there is no {SUMMARY} here. Name a folder that edsdp wrote with --out."
        )
    content = _read_json(path)
    if isinstance(content.get("format"), int) and content["format"] > max(RULES):
        raise InputError(
            f"{path}: this result has format {content['format']}. It needs a newer edsdp."
        )
    try:
        return _Summary.model_validate(content)
    except ValidationError as error:
        faults = "; ".join(
            f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()
        )
        raise _damaged(path, faults) from None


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
    """One of a result's tables, with every column that its format has."""
    try:
        table = read_csv(path, _TEXT_COLUMNS)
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
