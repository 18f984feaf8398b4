"""Scripts that build and check the project. They are not part of the package."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
