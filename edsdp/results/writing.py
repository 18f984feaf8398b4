"""Moved."""

from edsdp.results.files import cannot_write, check_folder, write_files

__all__ = ["cannot_write", "check_folder", "write_files"]
