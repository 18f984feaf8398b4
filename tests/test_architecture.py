"""The package has the shape that the book's architecture page describes."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import edsdp
from edsdp.engine.search import tactics

PACKAGE = Path(edsdp.__file__).parent
PAGE = Path(__file__).parent.parent / "book/reference/architecture.md"
FLOW = [
    "version",
    "errors",
    "wording",
    "findings",
    "formats",
    "runtime",
    "scenario",
    "_paper_scope",
    "paper",
    "readers",
    "engine",
    "engine.network",
    "engine.problem",
    "engine.proof",
    "engine.local",
    "engine.relaxation",
    "engine.search",
    "results",
    "plot",
    "results.report",
    "results.result",
    "run",
    "sweeps",
    "study",
    "cli",
    "__main__",
]
SEARCHING = ("edsdp.engine.local", "edsdp.engine.relaxation", "edsdp.engine.search")
OPTIMISERS = ("cvxpy", "clarabel", "scs", "mosek", "highspy", "qdldl", "scipy.optimize")


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {module_name(path): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """All that a module imports anywhere: also in a function, or only for type checking."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield name if name in TREES or node.module not in TREES else node.module


def is_within(name, packages):
    return any(name == package or name.startswith(f"{package}.") for package in packages)


def stage_of(module):
    """The place in the flow of the innermost stage that holds a module."""
    stages = [stage for stage in FLOW if is_within(module, [f"edsdp.{stage}"])]
    return FLOW.index(max(stages, key=len))


def test_a_module_imports_only_its_own_stage_and_earlier_ones():
    modules = set(TREES) - {"edsdp"}
    backwards = [
        (module, imported)
        for module in modules
        for imported in imports_of(module)
        if imported in modules and stage_of(imported) > stage_of(module)
    ]
    assert backwards == []
    assert {stage_of(module) for module in modules} == set(range(len(FLOW)))


def test_no_modules_import_each_other_in_a_circle():
    imports = {module: set(imports_of(module)) & set(TREES) for module in TREES}
    TopologicalSorter(imports).prepare()  # Its CycleError lists the circle.


def reached_from(module):
    """All that importing and using a module can import, the folders' __init__ files included."""
    reached = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in reached:
            reached.add(name)
            if name in TREES and name != "edsdp":  # The top imports its names on first use only.
                waiting += [*imports_of(name), name.rpartition(".")[0]]
    return reached


def test_verify_can_reach_no_optimiser_and_nothing_that_searches():
    def forbidden(module):
        return {name for name in reached_from(module) if is_within(name, SEARCHING + OPTIMISERS)}

    assert forbidden("edsdp.run.verify") == set()
    assert {"cvxpy", "highspy", "qdldl", "edsdp.engine.search.shor"} <= forbidden("edsdp.run.solve")


def modules_loaded_by(code):
    command = [sys.executable, "-c", f"import sys, edsdp\n{code}\nprint(*sys.modules)"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_verify_loads_no_optimiser_as_it_checks_a_proof_by_branching():
    folder = Path(__file__).parent / "format2/taps"
    loaded = modules_loaded_by(f"assert edsdp.verify({str(folder)!r}).ok")
    assert "edsdp.engine.proof.regions" in loaded
    assert [name for name in loaded if is_within(name, SEARCHING + OPTIMISERS)] == []


def test_importing_the_package_loads_no_heavy_library():
    assert not {"numpy", "pandas", "cvxpy"} & set(modules_loaded_by("import edsdp.cli"))


@pytest.mark.parametrize("path", sorted(PACKAGE.glob("*/**/__init__.py")), ids=module_name)
def test_an_init_file_describes_its_folder_and_does_no_work(path):
    tree = TREES[module_name(path)]
    description = ast.get_docstring(tree)
    parts = [
        *path.parent.glob("[!_]*.py"),
        *(each.parent for each in path.parent.glob("*/__init__.py")),
    ]
    assert [part.stem for part in parts if not re.search(rf"\b{part.stem}\b", description)] == []
    statements = [node for node in tree.body[1:] if not isinstance(node, ast.ImportFrom)]
    assert all(ast.unparse(node).startswith("__all__ =") for node in statements)


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_code_compares_the_number_of_a_format():
    comparisons = [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and re.search(r"\.format\b(?!\()", ast.unparse(node))
    ]
    assert comparisons == []


def test_the_page_gives_every_size_threshold_with_its_value():
    rows = re.findall(r"^\| `([A-Z_]+)` \| ([\d,]+) ", PAGE.read_text("utf-8"), re.MULTILINE)
    on_page = {name: int(value.replace(",", "")) for name, value in rows}
    assert on_page == {name: value for name, value in vars(tactics).items() if name.isupper()}


def test_every_public_name_exists():
    assert all(getattr(edsdp, name) is not None for name in edsdp.__all__)
