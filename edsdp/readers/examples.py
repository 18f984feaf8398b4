"""Moved."""

from edsdp.readers.scenario_file import SCENARIO_FILE, example_folder, example_names

__all__ = ["SCENARIO_FILE", "example_folder", "example_names"]
