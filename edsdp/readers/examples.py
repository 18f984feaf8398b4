"""The bundled examples: one folder each, with a scenario.yaml."""

from __future__ import annotations

from pathlib import Path

from edsdp.errors import InputError
from edsdp.scenario.problems import advice, shown

SCENARIO_FILE = "scenario.yaml"


def _data_folder() -> Path:
    """A wheel has the data inside the package, and a checkout has it beside."""
    package = Path(__file__).resolve().parent.parent
    return package / "data" if (package / "data").is_dir() else package.parent / "data"


def example_names() -> list[str]:
    return sorted(path.parent.name for path in _data_folder().glob(f"*/{SCENARIO_FILE}"))


def example_folder(name: str) -> Path:
    if name.lower() not in example_names():
        raise InputError(f"There is no bundled example {shown(name)}. {advice(name, example_names())}")
    return _data_folder() / name.lower()
