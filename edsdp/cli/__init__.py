"""The command line. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import atexit
import gc
import io
import os
import re
import sys
from collections.abc import Sequence

from edsdp.cli.arguments import make_parser
from edsdp.cli.commands import COMMANDS, Exit
from edsdp.cli.terminal import stop_on_terminate
from edsdp.errors import InputError, PowerFlowError
from edsdp.readers import child

_NO_MEMORY = re.compile(
    "malloc|bad_alloc|failed to map segment|Cannot allocate memory|can't start new thread", re.I
)
"""How SuperLU, C++, the loader of libraries, the system and Python's threads say so."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # A feeder is many small objects that all stay in use, so searching them for garbage is time lost.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    # A solve gives BLAS one thread. The idle ones would each reserve memory, which `ulimit -v` counts.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = make_parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    if arguments.command != "example":
        child.start()  # It loads OpenDSS while this process does its own imports.
    try:
        with stop_on_terminate():
            return int(COMMANDS[arguments.command](arguments))
    except InputError as error:
        return _fail(Exit.BAD_INPUT, *error.problems)
    except PowerFlowError as error:
        return _fail(Exit.NO_DISPATCH, str(error))
    except KeyboardInterrupt:
        resume = " The same command goes on from the finished runs." if arguments.command == "sweep" else ""
        return _fail(Exit.STOPPED, f"stopped.{resume}")
    except Exception as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            return _fail(Exit.FAULT, _out_of_memory(getattr(arguments, "method", "auto")))
        if os.environ.get("EDSDP_DEBUG"):
            raise
        return _fail(
            Exit.FAULT,
            f"internal error ({type(error).__name__}: {error}). Set EDSDP_DEBUG=1 for a traceback to report.",
        )


def _out_of_memory(method: str) -> str:
    """The message, with the limit that was reached if it is one of address space."""
    cause, cures = "", "fewer slots, or a machine with more memory"
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            cause, cures = f", under ulimit -v {limit // 1024}", "fewer slots, or a higher limit"
    return f"out of memory{cause}. Try {'the method auto, ' * (method not in ('auto', None))}{cures}."


def _fail(code: Exit, *problems: str) -> int:
    for problem in problems:
        print(f"edsdp: {problem}", file=sys.stderr)
    return int(code)
