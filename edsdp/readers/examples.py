"""Find the bundled examples, each of which is a folder with a scenario file."""

from __future__ import annotations

from pathlib import Path

from edsdp.errors import InputError
from edsdp.wording import advice, shown

SCENARIO_FILE = "scenario.yaml"
_PACKAGE = Path(__file__).resolve().parent.parent
_EXAMPLES = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent / "data"
"""A wheel has the examples inside the package, and a checkout has them beside it."""


def example_names() -> list[str]:
    """The bundled examples: the folders that have a scenario file."""
    return sorted(path.parent.name for path in _EXAMPLES.glob(f"*/{SCENARIO_FILE}"))


def example_folder(name: str) -> Path:
    """Where a bundled example is, whatever the letter case of its name."""
    names = example_names()
    if name.lower() not in names:
        raise InputError(f"There is no bundled example {shown(name)}. {advice(name, names)}")
    return _EXAMPLES / name.lower()
