"""The result that users hold."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from edsdp.results.data import ResultData
from edsdp.results.display import summary_html, summary_text
from edsdp.results.folder import REPORT, check_report_file, read_result, write_report, write_result


@dataclass(frozen=True, eq=False, repr=False)
class Result(ResultData):
    """A dispatch that an AC power flow confirmed, or the reason why there is none.

    Slots count from 1, and power is positive into the feeder.
    """

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder, whole or not at all. :func:`edsdp.load_result` reads it.

        It replaces an earlier result there, whose report it removes, and no other file.
        """
        write_result(self, Path(folder).expanduser())

    def report(self, path: str | os.PathLike[str] = "report.html") -> Path:
        """Write the result as one web page that needs no network, and return the file's path.

        A `path` that does not end in ``.html`` is a folder, in which the page is ``report.html``.
        It replaces an earlier report that nobody has edited, and no other file.
        """
        from edsdp.results.report.page import report_page  # Matplotlib is slow to import.

        file = Path(path).expanduser()
        if file.suffix.lower() not in (".html", ".htm") or file.is_dir():
            file = file / REPORT
        check_report_file(file)
        write_report(report_page(self), file)
        return file

    def __repr__(self) -> str:
        """The summary that the command line prints."""
        return summary_text(self)

    def _repr_html_(self) -> str:
        """The summary that a notebook shows."""
        return summary_html(self)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a saved result, with its scenario and feeder. :func:`edsdp.verify` checks it as well."""
    return Result(**read_result(Path(folder).expanduser()))
