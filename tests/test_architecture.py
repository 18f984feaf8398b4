"""Imports follow the flow of data, as the book's architecture page says."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import edsdp

PACKAGE = Path(edsdp.__file__).parent
FLOW = [
    "errors",
    "watch",
    "scenario",
    "paper",
    "readers",
    "network",
    "problem",
    "proof",
    "methods",
    "results",
    "run",
    "plot",
    "sweeps",
    "study",
    "cli",
    "__main__",
]


def imported_stages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("edsdp."))


@pytest.mark.parametrize("stage", FLOW)
def test_a_stage_imports_only_earlier_stages(stage):
    files = [*PACKAGE.glob(f"{stage}.py"), *PACKAGE.glob(f"{stage}/**/*.py")]
    later = set(FLOW[FLOW.index(stage) + 1 :])
    assert files
    assert [(file.name, found) for file in files for found in imported_stages(file) if found in later] == []


def test_every_module_has_a_place_in_the_flow():
    found = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert found - {"__init__"} == set(FLOW)


def test_every_public_name_exists():
    assert all(getattr(edsdp, name) is not None for name in edsdp.__all__)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, edsdp, edsdp.cli; print(*{'numpy', 'pandas', 'cvxpy'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
