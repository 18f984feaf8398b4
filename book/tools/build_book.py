"""Build the book: copy it to a staging folder, run its notebooks there, and render it strictly."""

from __future__ import annotations

import argparse
import ast
import difflib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from itertools import chain, cycle
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import nbformat
import papermill
from jupyter_client import KernelManager
from ruamel.yaml import YAML

from book.tools import ROOT
from book.tools.build_record import write_record

MARKER = ".edsdp-book"

Runs = dict[str, tuple[Path, dict[str, Any]]]
"""The staged file of each notebook to run, and the parameters to give it."""


class BuildError(Exception):
    """The book cannot be built. The message says why."""


def find_parts(project: Path) -> list[list[str]]:
    """The pages of each part, by names such as ``study/supply``.

    The front page joins the first part.
    """
    contents = YAML(typ="safe").load(project / "_toc.yml")
    parts = [[page["file"] for page in part["chapters"]] for part in contents["parts"]]
    parts[0].insert(0, contents["root"])
    return [[name.removeprefix("book/") for name in part] for part in parts]


def find_pages(project: Path, folder: str = "book") -> dict[str, Path]:
    """The file of each page in the contents, whose pages are in this `folder` of the project."""
    pages = {}
    for name in chain(*find_parts(project)):
        files = [
            file
            for suffix in (".ipynb", ".md")
            if (file := project / folder / (name + suffix)).exists()
        ]
        if len(files) != 1:
            raise BuildError(
                f"_toc.yml lists {name}, which needs one file: {name}.ipynb or {name}.md"
            )
        pages[name] = files[0]
    return pages


def defaults(page: Path) -> dict[str, Any]:
    """The parameters that a page declares, with their default values."""
    if page.suffix != ".ipynb":
        return {}
    return {
        name: ast.literal_eval(parameter["default"])
        for name, parameter in papermill.inspect_notebook(str(page)).items()
    }


def parse_setting(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE. A value is a Python literal or plain text. A path is made absolute."""
    name, _, value = text.partition("=")
    if name.endswith("_file") and value:
        return name, str(Path(value).expanduser().resolve())
    words = {"none": None, "null": None, "true": True, "false": False}
    try:
        return name, words[value.lower()] if value.lower() in words else ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def check_known(kind: str, names: list[str], known: list[str]) -> None:
    """Refuse a misspelt name, of which papermill would only warn."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(name.lower(), known, n=1)
            hint = (
                f"Did you mean {nearest[0]}?"
                if nearest
                else f"The choices are: {', '.join(known)}."
            )
            raise BuildError(f"There is no {kind} {name}. {hint}")


def copy_sources(project: Path, stage: Path) -> None:
    """Copy book/ to `stage` as the root of the site, so that index.html is the first page."""
    shutil.rmtree(stage, ignore_errors=True)
    left_out = shutil.ignore_patterns(".*", "_build", "figures", "tools", "results")
    shutil.copytree(project / "book", stage, ignore=left_out)
    for name in ("_config.yml", "_toc.yml"):
        text = re.sub(r"(?<=[ \[])book/", "", (project / name).read_text(encoding="utf-8"))
        text = re.sub(r"execute_notebooks: .*", 'execute_notebooks: "off"', text)
        (stage / name).write_text(text, encoding="utf-8")


def reduce_to_headings(page: Path) -> None:
    """Leave only a page's headings and labels, so that links to it hold and nothing in it runs."""
    if page.suffix == ".ipynb":
        cells = nbformat.read(page, as_version=4).cells
        text = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    else:
        text = page.read_text(encoding="utf-8")
    text = re.sub(r"^(`{3,}).*?^\1$", "", text, flags=re.M | re.S)
    outline = (
        "\n\n".join(re.findall(r"^(?:#+ .*|\(.+\)=)$", text, flags=re.M))
        + "\n\nNot in this build.\n"
    )
    if page.suffix == ".ipynb":
        nbformat.write(
            nbformat.v4.new_notebook(cells=[nbformat.v4.new_markdown_cell(outline)]), page
        )
    else:
        page.write_text(outline, encoding="utf-8")


@contextmanager
def started_kernel() -> Iterator[KernelManager]:
    """A kernel for the length of a ``with`` block."""
    with tempfile.TemporaryDirectory() as folder:
        # Kernels that start at once can pick the same TCP port. Private sockets cannot clash.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        kernel = KernelManager(
            client_class="jupyter_client.asynchronous.AsyncKernelClient", **sockets
        )
        # A kernel logs its own shutdown as an error.
        kernel.start_kernel(
            extra_arguments=["--IPKernelApp.log_level=CRITICAL", "--HistoryManager.enabled=False"]
        )
        try:
            yield kernel
        finally:
            kernel.shutdown_kernel()


def start_afresh(kernel: KernelManager, folder: Path) -> None:
    """Move a kernel to `folder`, and clear the last page's names. Its modules stay loaded."""
    client = kernel.blocking_client()
    client.start_channels()
    try:
        client.wait_for_ready()
        client.execute(
            f"import os; os.chdir({str(folder)!r}); get_ipython().reset()", silent=True, reply=True
        )
    finally:
        client.stop_channels()


def run_notebook(page: Path, parameters: dict[str, Any], kernel: KernelManager) -> None:
    """Run a staged notebook in place, in its own folder, and fold away its parameters."""
    start_afresh(kernel, page.parent)
    options = {"km": kernel, "progress_bar": False, "request_save_on_cell_execute": False}
    notebook = papermill.execute_notebook(page, page, parameters, **options)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.tags:
            cell.metadata.tags.append("hide-cell")
            cell.metadata.mystnb = {
                f"code_prompt_{verb}": f"{verb.title()} parameters" for verb in ("show", "hide")
            }
        for output in cell.get("outputs", ()):
            # MyST-NB reads an image's description from its cell, not from the image.
            if alt := output.get("metadata", {}).get("image/png", {}).get("alt"):
                cell.metadata.setdefault("mystnb", {})["image"] = {"alt": alt}
    nbformat.write(notebook, page)


def run_in_turn(runs: Runs, stop: Path) -> dict[str, float]:
    """Run notebooks in turn, until the file `stop` appears, and return the seconds that each took.

    They share a kernel, so that libraries are imported once and each of the study's runs is solved
    once.
    """
    logging.getLogger("papermill").setLevel(logging.ERROR)
    seconds = {}
    with started_kernel() as kernel:
        for name, (page, parameters) in runs.items():
            if stop.exists():
                break
            start = time.perf_counter()
            try:
                run_notebook(page, parameters, kernel)
            except papermill.PapermillExecutionError as error:
                cause = f"{error.ename}: {error.evalue}"
                raise BuildError(f"{name} stopped. {cause}\nThe failed run is in {page}") from None
            seconds[name] = time.perf_counter() - start
            print(f"{seconds[name]:6.1f} s  {name}", flush=True)
    return seconds


def share_out(parts: list[Runs], jobs: int) -> list[Runs]:
    """The notebooks of each kernel. The reproduction, as half of the work, has one to itself."""
    shares = [parts[0], *({} for _ in range(jobs - 1))]
    for share, part in zip(cycle(shares[1:] or shares), parts[1:]):
        share.update(part)
    return [share for share in shares if share]


def run_parts(parts: list[Runs], jobs: int, stop: Path) -> dict[str, float]:
    """Run the parts of the book in `jobs` kernels.

    A failure makes the file `stop`, to end the others.
    """
    for variable, folder in (("PATH", Path(sys.executable).parent), ("PYTHONPATH", ROOT)):
        os.environ[variable] = os.pathsep.join(
            filter(None, [str(folder), os.environ.get(variable)])
        )
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # On a new machine this builds the font cache, of which the first notebook would otherwise
    # speak.
    import matplotlib.font_manager  # noqa: F401

    seconds = {}
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        try:
            for future in as_completed(
                [pool.submit(run_in_turn, runs, stop) for runs in share_out(parts, jobs)]
            ):
                seconds |= future.result()
        finally:
            stop.touch()
            pool.shutdown(cancel_futures=True)
    return seconds


def render(stage: Path) -> Path:
    """Turn the staged pages into HTML, with any warning an error, and return its folder."""
    # Sphinx keeps nearly all that it makes, and would spend a quarter of its time looking for
    # garbage.
    program = "import gc; gc.disable(); from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-c", program, "build", str(stage)]
    done = subprocess.run(
        [*command, "-W", "--keep-going", "-q"], capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise BuildError(
            "The pages did not render cleanly.\n" + done.stderr.partition("Traceback (most")[0]
        )
    return stage / "_build" / "html"


def claim(out: Path) -> None:
    """Refuse a folder that may hold the user's own files.

    Builds replace folders inside `out`, so it must be empty, or under _build, or hold an earlier
    build.
    """
    ours = out.is_relative_to(ROOT / "_build") or (out / MARKER).exists()
    if not ours and any((out / name).exists() for name in ("stage", "html", "figures")):
        raise BuildError(f"{out} holds folders that a build would replace. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    (out / MARKER).touch()


def build(project: Path, out: Path, only: list[str], settings: dict[str, Any], jobs: int) -> Path:
    """Build the book of `project` into ``out/html``, with its figures in ``out/figures``.

    Each of `settings` goes to every notebook that declares it. A failed build leaves the last one
    in place.
    """
    pages = find_pages(project)
    check_known("page", only, list(pages))
    declared = {name: defaults(page) for name, page in pages.items() if name in only or not only}
    check_known(
        "parameter", list(settings), sorted({key for keys in declared.values() for key in keys})
    )

    claim(out)
    stage = out / "stage"
    copy_sources(project, stage)
    runs = {}
    for name, page in find_pages(stage, "").items():
        if name not in declared:
            reduce_to_headings(page)
        elif page.suffix == ".ipynb":
            runs[name] = (
                page,
                {key: value for key, value in settings.items() if key in declared[name]},
            )
    parts = [{name: runs[name] for name in part if name in runs} for part in find_parts(project)]
    seconds = run_parts(parts, jobs, stage / ".stop")
    used = {name: declared[name] | changed for name, (_, changed) in runs.items()}
    write_record(stage / "reference" / "versions.md", used, settings, seconds)
    html = render(stage)

    for name in ("html", "figures"):
        shutil.rmtree(out / name, ignore_errors=True)
    for folder in (*stage.glob("figures"), *stage.glob("*/figures")):
        shutil.copytree(folder, out / "figures", dirs_exist_ok=True)
    return html.rename(out / "html") / "index.html"


def main(arguments: list[str] | None = None) -> int:
    """The command behind ``make book``."""
    parser = argparse.ArgumentParser(prog="python -m book.tools.build_book", description=__doc__)
    parser.add_argument(
        "words",
        nargs="*",
        metavar="PAGE|NAME=VALUE",
        help="pages to build (default: all), and parameters",
    )
    parser.add_argument(
        "--out", type=Path, default=ROOT / "_build", help="where to build (default: _build)"
    )
    parser.add_argument("--jobs", type=int, default=2, help="kernels to run at once (default: 2)")
    options = parser.parse_intermixed_args(arguments)
    only = [re.sub(r"^book/|\.(ipynb|md)$", "", word) for word in options.words if "=" not in word]
    settings = dict(parse_setting(word) for word in options.words if "=" in word)
    try:
        index = build(ROOT, options.out.resolve(), only, settings, max(options.jobs, 1))
    except BuildError as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(f"The book is at {index}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
