"""The command line."""

from edsdp.cli.commands import main

__all__ = ["main"]
