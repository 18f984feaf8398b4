"""Imports follow the flow of data, as the book's architecture page says."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import edsdp

PACKAGE = Path(edsdp.__file__).parent
FLOW = [
    "version",
    "errors",
    "runtime",
    "scenario",
    "paper",
    "readers",
    "network",
    "problem",
    "proof",
    "local",
    "relaxation",
    "results",
    "plot",
    "report",
    "result",
    "run",
    "sweeps",
    "study",
    "cli",
    "__main__",
]


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_modules(path):
    """The package's modules that a file imports anywhere: also in a function, or only for type checking."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name in MODULES else node.module for name in names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name in MODULES)


def imported_stages(path):
    return [name.split(".")[1] for name in imported_modules(path) if name != "edsdp"]


@pytest.mark.parametrize("stage", FLOW)
def test_a_stage_imports_only_earlier_stages(stage):
    files = [*PACKAGE.glob(f"{stage}.py"), *PACKAGE.glob(f"{stage}/**/*.py")]
    later = set(FLOW[FLOW.index(stage) + 1 :])
    assert files
    assert [
        (file.name, found) for file in files for found in imported_stages(file) if found in later
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {name: set(imported_modules(path)) for name, path in MODULES.items()}
    TopologicalSorter(imports).prepare()  # Its CycleError lists the circle.


def test_every_module_has_a_place_in_the_flow():
    found = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert found - {"__init__"} == set(FLOW)


def test_every_public_name_exists():
    assert all(getattr(edsdp, name) is not None for name in edsdp.__all__)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, edsdp, edsdp.cli; print(*{'numpy', 'pandas', 'cvxpy'} & set(sys.modules))"
    assert (
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout
        == "\n"
    )
