"""The entry point: set the process up, run one command, and turn its errors into exit codes."""

from __future__ import annotations

import atexit
import gc
import io
import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence

from edsdp.cli.arguments import make_parser
from edsdp.cli.commands import COMMANDS
from edsdp.cli.exit_codes import Exit
from edsdp.cli.terminal import stop_on_terminate
from edsdp.errors import InputError, PowerFlowError
from edsdp.readers import child

_OUT_OF_MEMORY = re.compile(
    "malloc|bad_alloc|failed to map segment|Cannot allocate memory|can't start new thread",
    re.IGNORECASE,
)
"""How SuperLU, C++, the loader of libraries, the system and Python's threads say that memory has
run out. They do not raise `MemoryError`."""

_ALLOCATIONS_PER_COLLECTION = 20_000
"""Far above Python's default. A feeder is many small objects that all stay in use, so searching
them for garbage is time lost."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    _prepare_process()
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    if arguments.command != "example":
        # The child process loads OpenDSS while this one does its own imports.
        child.start()
    return _run_command(arguments)


def _prepare_process() -> None:
    """Make the settings that hold for the whole process, which a library call must leave alone."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)
    # A solve gives BLAS one thread. Idle ones would each reserve memory, which `ulimit -v` counts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _run_command(arguments: Namespace) -> int:
    """Run the chosen command. An error becomes a message, with a traceback only on request."""
    try:
        with stop_on_terminate():
            command = COMMANDS[arguments.command]
            return int(command(arguments))
    except InputError as error:
        return _fail(Exit.BAD_INPUT, *error.problems)
    except PowerFlowError as error:
        return _fail(Exit.NO_DISPATCH, str(error))
    except KeyboardInterrupt:
        message = "stopped."
        if arguments.command == "sweep":
            message += " The same command goes on from the finished runs."
        return _fail(Exit.STOPPED, message)
    except Exception as error:
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
            method = getattr(arguments, "method", None)
            return _fail(Exit.FAULT, _out_of_memory_message(method))
        if os.environ.get("EDSDP_DEBUG"):
            raise
        return _fail(
            Exit.FAULT,
            f"internal error ({type(error).__name__}: {error}). "
            "Set EDSDP_DEBUG=1 for a traceback to report.",
        )


def _out_of_memory_message(method: str | None) -> str:
    """Say that memory ran out, and what to try. `method` is None for a command that has none."""
    limit = _address_space_limit()
    if limit is None:
        cause = "out of memory"
        remedies = "fewer slots, or a machine with more memory"
    else:
        cause = f"out of memory, under ulimit -v {limit // 1024}"
        remedies = "fewer slots, or a higher limit"
    if method not in ("auto", None):
        remedies = f"the method auto, {remedies}"
    return f"{cause}. Try {remedies}."


def _address_space_limit() -> int | None:
    """The limit that ``ulimit -v`` has set, in bytes, or None if there is none."""
    if sys.platform == "win32":
        return None
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if soft_limit == resource.RLIM_INFINITY else soft_limit


def _fail(code: Exit, *problems: str) -> int:
    """Print each problem on standard error, and return the exit code."""
    for problem in problems:
        print(f"edsdp: {problem}", file=sys.stderr)
    return int(code)
