"""Computed prose, tables and figures for a notebook, the same in Jupyter and in the book."""

from __future__ import annotations

import ast
import inspect
import json
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote

import pandas as pd
from matplotlib.figure import Figure

from book.tools import ROOT
from edsdp import plot
from edsdp.study import hours, listed

__all__ = ["command", "hours", "listed", "literal", "say", "show", "table"]


def literal(value: object) -> str:
    """Text that Markdown will print as it is, such as a name from a user's file."""
    return re.sub(r"([\\`*_{}\[\]<>|$&#~])", r"\\\1", " ".join(str(value).split()))


def say(*sentences: str) -> None:
    """Show a paragraph of Markdown, so that prose can hold this run's figures.

    Empty sentences drop out.
    """
    from IPython.display import Markdown, display

    if text := " ".join(inspect.cleandoc(sentence) for sentence in sentences if sentence):
        display(Markdown(text))


def table(frame: pd.DataFrame, formats: str | Mapping[str, str] = ",.6g") -> None:
    """Show a table.

    `formats` is a format such as ``".2f"`` for all its floats, or one for each column.
    """
    frame = frame.reset_index() if any(frame.index.names) else frame

    def cell(column: str, value: object) -> str:
        if value is None or value != value:
            return ""
        if isinstance(value, float):
            return format(
                value, formats if isinstance(formats, str) else formats.get(column, ",.6g")
            )
        return literal(value)

    rows = [
        [literal(column) for column in frame],
        ["--:" if pd.api.types.is_numeric_dtype(frame[column]) else ":--" for column in frame],
        *(list(map(cell, frame.columns, row)) for row in frame.itertuples(index=False)),
    ]
    say("\n".join("| " + " | ".join(row) + " |" for row in rows))


def command(notebook: str, values: Mapping[str, object]) -> str:
    """The papermill command that runs a notebook, such as ``study/supply``, with these `values`.

    Only parameters that differ from their defaults are given, and of a file only its name.
    """
    path = f"book/{notebook}.ipynb"
    defaults = {}
    for cell in json.loads((ROOT / path).read_text(encoding="utf-8"))["cells"]:
        if "parameters" in cell["metadata"].get("tags", ()):
            for line in ast.parse("".join(cell["source"])).body:
                defaults[line.target.id] = ast.literal_eval(line.value)
    words = ["papermill", path, "out.ipynb"]
    for name, default in defaults.items():
        if (value := values.get(name, default)) != default:
            words += ["-p", name, Path(str(value)).name if name.endswith("_file") else str(value)]
    return shlex.join(words)


def show(
    figure: Figure,
    name: str,
    alt: str,
    folder: str | Path = "figures",
    data: pd.DataFrame | None = None,
    *,
    caption: str = "",
    redraw: str = "",
) -> None:
    """Save a figure as PDF, PNG and CSV in `folder`, and show it with links to them.

    `alt` describes it for those who cannot see it. Below it go the `caption` and the command to
    `redraw` it.
    """
    from IPython.display import Image, display

    files = plot.save(figure, Path(str(folder)) / name, data)
    display(Image(data=files[1].read_bytes(), format="png", alt=alt))
    links = ", ".join(f"[{file.suffix[1:].upper()}]({quote(file.as_posix())})" for file in files)
    text = f"{' '.join(caption.split())} Download: {links}.".strip()
    if redraw:
        text += f" To redraw it:\n\n```bash\n{redraw}\n```"
    say(f'<div class="figure-caption">\n\n{text}\n\n</div>')
