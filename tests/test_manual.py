"""Run the commands and the code in the README and in the book's Markdown pages.

Each page runs from top to bottom in an empty folder of its own. Shell blocks run under ``bash -e``,
and a page's Python blocks share their names. A comment above a block changes what is done with it:

    <!-- not run: REASON -->   it is skipped
    <!-- exit 3 -->            it must end with this exit code
    <!-- file: NAME -->        it is saved under this name, whatever its language
"""

import os
import re
import shutil
import subprocess
import sysconfig
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHELLS = ("bash", "sh", "shell")
BLOCK = re.compile(
    r"^(?: *<!-- *(?P<mark>(?:not run:|exit|file:) [^\n]*?) *-->\s*?\n)?"
    r" *(?P<fence>`{3,})(?:\{code(?:-block)?\} *)?(?P<language>\w*) *\n"
    r"(?P<code>.*?)^ *(?P=fence) *$"
    r"|^ *(?P<other>`{3,})\{.*?^ *(?P=other) *$",
    re.MULTILINE | re.DOTALL,
)


def steps(page):
    """The line, mark, language and code of each block that is to be saved or run."""
    text = page.read_text("utf-8")
    for block in BLOCK.finditer(text):
        mark, language = block["mark"] or "", block["language"]
        if not mark.startswith("not run:") and (mark or language in ("python", *SHELLS)):
            yield (
                text.count("\n", 0, block.start("code")),
                mark,
                language,
                textwrap.dedent(block["code"]),
            )


def run_page(page):
    names = {"__name__": "__main__"}
    environment = os.environ | {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    }
    for line, mark, language, code in steps(page):
        if mark.startswith("file:"):
            path = Path(mark.removeprefix("file:").strip())
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(code, "utf-8")
        elif language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)
        else:
            assert not re.search(r"\b(pip install|git clone|conda|mamba)\b", code), (
                f"{page}, line {line}: this block would download or install. Mark it as not run."
            )
            done = subprocess.run(
                ["bash", "-ec", code], capture_output=True, text=True, env=environment
            )
            expected = int(mark.removeprefix("exit") or 0)
            assert done.returncode == expected, (
                f"{page}, line {line}:\n{code}\n{done.stdout}{done.stderr}"
            )


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("book/**/*.md"))] if any(steps(page))
]
pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run_page(page)


def test_blocks_are_run_as_they_are_marked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    good = (
        "```{note}\nText.\n```\n\n<!-- file: a.txt -->\n\n```text\n3\n```\n"
        "<!-- exit 3 -->\n```bash\nexit $(cat a.txt)\n```\n"
        "<!-- not run: it fails -->\n```sh\nfalse\n```\n"
        "- A list:\n\n  ```python\n  zero = 0\n  ```\n"
    )
    page.write_text(good)
    run_page(page)
    for bad, error in [
        ("bash\nfalse\ntrue", AssertionError),
        ("python\n1 / zero", ZeroDivisionError),
    ]:
        page.write_text(f"{good}```{bad}\n```\n")
        with pytest.raises(error):
            run_page(page)
