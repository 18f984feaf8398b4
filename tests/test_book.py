"""The book's builder and its browser check, on small books made here and on the real one."""

import inspect
import os
import re
import shutil
import socket
import subprocess
import sys

import nbformat
import pandas as pd
import pytest

import edsdp
from book.tools import ROOT, build_book, check_pages
from edsdp import study

BOOK = ROOT / "book"
KERNEL = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}


@pytest.fixture
def small_book(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(BOOK / "_static", source / "book" / "_static")
    shutil.copy(ROOT / "_config.yml", source)
    contents = "format: jb-book\nroot: book/index\nparts:\n- chapters:\n  - file: book/other\n"
    (source / "_toc.yml").write_text(contents)
    pages = {
        "index": (
            "# Arithmetic\n\n$x^2$, and [more](other.ipynb#part)",
            "print('twice is', 2 * seed)",
        ),
        "other": ("# Other\n\n## Part", "raise ValueError('this page ran')"),
    }
    for name, (text, code) in pages.items():
        cells = [
            nbformat.v4.new_markdown_cell(text),
            nbformat.v4.new_code_cell("seed: int = 1  # a seed", metadata={"tags": ["parameters"]}),
            nbformat.v4.new_code_cell(code),
        ]
        nbformat.write(
            nbformat.v4.new_notebook(cells=cells, metadata=KERNEL), source / f"book/{name}.ipynb"
        )
    return source


def test_a_build_takes_parameters_and_a_failed_one_leaves_it_in_place(small_book, tmp_path):
    before = {file: file.read_bytes() for file in small_book.glob("**/*.*")}
    index = build_book.build(small_book, tmp_path / "out", ["index"], {"seed": 21}, jobs=1)
    assert "seed \\= 21" in (tmp_path / "out/stage/reference/versions.md").read_text()
    with pytest.raises(build_book.BuildError, match=r"other stopped\. ValueError: this page ran"):
        build_book.build(small_book, tmp_path / "out", ["other"], {}, jobs=1)
    assert "twice is 42" in index.read_text(encoding="utf-8")
    assert {file: file.read_bytes() for file in small_book.glob("**/*.*")} == before


def test_a_page_cannot_lean_on_the_names_of_the_one_before(small_book, tmp_path):
    notebook = nbformat.read(small_book / "book/other.ipynb", 4)
    notebook.cells[1:] = [nbformat.v4.new_code_cell("print(seed)")]
    nbformat.write(notebook, small_book / "book/other.ipynb")
    with pytest.raises(build_book.BuildError, match=r"other stopped\. NameError"):
        build_book.build(small_book, tmp_path / "out", [], {}, jobs=1)


def test_a_warning_fails_the_build(small_book, tmp_path):
    (small_book / "book/other.ipynb").unlink()
    (small_book / "book/other.md").write_text("# Other\n\n[A link](nowhere.md)")
    with pytest.raises(build_book.BuildError, match="nowhere"):
        build_book.build(small_book, tmp_path / "out", ["other"], {}, jobs=1)


@pytest.mark.parametrize(
    ("word", "hint"), [("pf_limt=0.9", "pf_limit"), ("study/suply", "study/supply")]
)
def test_a_misspelt_name_is_an_error(word, hint, tmp_path, capsys):
    assert build_book.main([word, "--out", str(tmp_path)]) == 1
    assert f"Did you mean {hint}?" in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


def test_a_build_replaces_no_folder_of_someone_else(small_book, tmp_path):
    (tmp_path / "figures").mkdir()
    with pytest.raises(build_book.BuildError, match="would replace"):
        build_book.build(small_book, tmp_path, [], {}, jobs=1)


def test_settings_are_literals_or_text():
    texts = [
        "a=3",
        "b=None",
        "c=2012-06-07",
        "d=2012-11-12",
        "e=MINN.HUB",
        "f=false",
        "price_file=p.csv",
    ]
    values = [build_book.parse_setting(text)[1] for text in texts]
    assert values == [
        3,
        None,
        "2012-06-07",
        "2012-11-12",
        "MINN.HUB",
        False,
        os.path.realpath("p.csv"),
    ]


def test_the_browser_check_finds_each_fault(tmp_path):
    if not (chromium := check_pages.find_chromium()):
        pytest.skip("Chromium is not installed")
    (tmp_path / "good.html").write_text(
        '<p id="here">It costs $3, or $4. <a href="good.html#here">x</a>'
    )
    (tmp_path / "bad.html").write_text(
        r"""<span class="math">\(x\)</span> <p>$y_1$</p> <img src="none.png">
        <a href="none.html">x</a>
        <a href="good.html#there">x</a> <img src="http://127.0.0.1:{port}/a.png">
        <p style="width: 900px">x
        <div class="output stderr">a warning</div>"""
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        bad = tmp_path / "bad.html"
        bad.write_text(bad.read_text().format(port=server.getsockname()[1]))
        problems = check_pages.check(tmp_path, chromium)
    assert all(problem.startswith("bad.html") for problem in problems)
    faults = [
        r"maths: \(x",
        "maths: $y_1$",
        "image: none.png",
        "none.html",
        "#there",
        "network",
        "phone",
        "warning",
    ]
    assert [fault for fault in faults if not any(fault in problem for problem in problems)] == []


def test_every_page_is_in_the_table_of_contents():
    files = {file for suffix in ("md", "ipynb") for file in BOOK.rglob(f"*.{suffix}")}
    files = {file for file in files if not file.parent.name.startswith((".", "_"))}
    assert files == set(build_book.find_pages(ROOT).values())


def test_the_released_pages_keep_their_addresses():
    released = {
        "study": "model inputs feeder loads supply elastic power-factor claims",
        "beyond": "voltage-profile thermal capacitors regulators nodal-prices hosting "
        "infeasibility errata own-feeder validation proof exactness storage-solar benchmarks",
        "reference": "commands scenario series feeders results sweeps api extending "
        "architecture versions",
    }
    addresses = {f"{folder}/{name}" for folder, names in released.items() for name in names.split()}
    assert addresses <= set(build_book.find_pages(ROOT))


def test_the_api_page_has_every_public_name():
    text = (BOOK / "reference/api.md").read_text(encoding="utf-8")
    names = [*edsdp.__all__, *(f"plot.{name}" for name in edsdp.plot.__all__)]
    assert [name for name in names if not re.search(rf"edsdp\.{name}\b", text)] == []


def test_the_studys_pages_share_the_documented_defaults():
    rows = re.findall(
        r"^\| `(\w+)` \| `?([^`|]+)`? \|", (BOOK / "study/inputs.md").read_text("utf-8"), re.M
    )
    documented = dict(
        build_book.parse_setting(f"{name.replace('_file', '')}={value}") for name, value in rows
    )
    documented["price_file"] = documented.pop("price")
    signature = inspect.signature(study.scenario).parameters
    assert {
        name: parameter.default for name, parameter in signature.items()
    }.items() <= documented.items()
    for page in (BOOK / "index.ipynb", *BOOK.glob("study/*.ipynb")):
        declared = build_book.defaults(page)
        assert {
            k: v for k, v in declared.items() if "two_bus" not in k
        }.items() <= documented.items(), page


@pytest.mark.parametrize("page", sorted(BOOK.rglob("[!.]*.ipynb")), ids=lambda page: page.stem)
def test_papermill_sees_every_parameter_and_each_is_used(page):
    cells = [cell for cell in nbformat.read(page, 4).cells if cell.cell_type == "code"]
    declared = "\n".join(
        cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ())
    )
    code = "\n".join(cell.source for cell in cells)
    names = re.findall(r"^(\w+)\s*[:=]", declared, re.M)
    assert names == list(build_book.defaults(page)), "papermill cannot read a type with | in it"
    assert [name for name in names if len(re.findall(rf"\b{name}\b", code)) < 2] == []


def papermill(folder, page, **parameters):
    words = [word for name, value in parameters.items() for word in ("-p", name, str(value))]
    command = [sys.executable, "-m", "papermill", str(BOOK / "study" / page), "out.ipynb", *words]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


def test_a_figure_runs_alone_with_plain_papermill(tmp_path):
    done = papermill(
        tmp_path, "supply.ipynb", generator_cost=1000, noise=0, pf_limit=None, method="auto"
    )
    assert done.returncode == 0, done.stderr
    files = {file.name for file in (tmp_path / "figures").iterdir()}
    assert {"figure-3-supply.pdf", "figure-3-supply.png"} <= files
    assert pd.read_csv(tmp_path / "figures/figure-3-supply.csv").dg680_kw[11] == pytest.approx(
        0, abs=0.1
    )
