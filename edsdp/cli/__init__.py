"""The command line.

- `entry` is where the process starts. It runs one command, and turns errors into messages.
- `arguments` declares each command's arguments and help.
- `commands` has what each command does and prints.
- `exit_codes` lists the ways in which a command can end.
- `terminal` handles printing, the progress line and signals.

Importing this folder loads no numerical library, so that ``edsdp --help`` answers at once. Each
command imports what it needs when it runs.
"""

from edsdp.cli.entry import main

__all__ = ["main"]
