"""The child process in which OpenDSS runs, so that no script can crash, hang or exhaust the caller.

The child is a fresh interpreter, started in the same way on every system, and it serves one call after
another. Calls and replies are pickles on its standard input and output. Its standard error is a temporary
file, to which it adds each place that it reaches: when it dies, the last of them says where.

A process pool does not serve here. None may start in another pool's daemonic worker, those of the standard
library run the user's script again, and loky imports numpy. This module imports nothing heavy, so that a
command can start the child before its own imports.
"""

import atexit
import gc
import math
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from typing import Any, BinaryIO, TypeVar

from edsdp.errors import InputError

T = TypeVar("T")

MAX_MEMORY_GB = 4  # Of the child's address space.
# Marks the engine's own errors. It may have written outside an array by then, so its process is replaced.
COMPLAINT = "OpenDSS says"
_OUT_OF_TIME = 75  # The exit code of a child that passed its deadline.
_PLACE = "\n@ "  # Tells a place from whatever else is in the log.
_START = "import sys; sys.path[:] = sys.argv[1:]; from edsdp.readers.child import serve; serve()"


class EngineFaultError(Exception):
    """The engine caught a fault in its own memory, and can be trusted no further."""


class _Child:
    """The parent's end of one child process."""

    def __init__(self) -> None:
        """Start the process with this one's module path, and do not wait for it."""
        self.has_served = False
        self.log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives as long as the child)
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *(os.path.join(_folder(), path) for path in sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent, which then stops the child.
        )

    def ask(self, request: bytes, imports: Sequence[str]) -> tuple[Any, Exception | None]:
        """The value and the exception of a call. If the child dies, raise an error that says where."""
        assert self.process.stdin and self.process.stdout
        self.log.truncate(self.log.seek(0))
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            for name in imports:
                import_module(name)
            reply, self.has_served = pickle.load(self.process.stdout), True
            return reply
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)  # Its pipes close a moment before its exit code is known.
        is_late = self.process.returncode == _OUT_OF_TIME
        if self.has_served and not is_late:
            stop()  # An earlier script may have damaged it, so only a fresh child's death counts.
            return start().ask(request, ())
        self.log.seek(0)
        _, reached, last = self.log.read().decode(errors="replace").rpartition(_PLACE)
        if not reached:
            raise RuntimeError(f"The process for OpenDSS did not start: {last[-2000:]}")
        cause = "did not finish in the time allowed" if is_late else "crashed or ran out of memory"
        cure = "check the counts, sizes and lists of this definition and of those that it uses"
        raise InputError(f"{last.splitlines()[0]}: OpenDSS {cause} here: {cure}")


def _folder() -> str:
    """The working directory, or any other if that has been removed."""
    with suppress(OSError):
        return os.getcwd()
    return sys.prefix


# By the number of the parent, since a forked copy of this process must share neither.
_children: dict[int, _Child] = {}
_locks: dict[int, threading.Lock] = {}


def start() -> _Child:
    """This process's child, which is started now if it is not running."""
    if os.getpid() not in _children:
        _children[os.getpid()] = _Child()
    return _children[os.getpid()]


@atexit.register
def stop() -> None:
    """End this process's child. The next call starts another."""
    if child := _children.pop(os.getpid(), None):
        with (
            suppress(OSError),
            child.log,
            child.process,
        ):  # Leaving these closes the pipes, and waits.
            child.process.kill()


def call(function: Callable[..., T], *arguments: Any, imports: Sequence[str] = ()) -> T:
    """Run a module's function in the child. If the child dies, raise an InputError that names the place.

    This process `imports` those modules while it waits.
    """
    request = pickle.dumps((_folder(), function, arguments))
    with _locks.setdefault(os.getpid(), threading.Lock()):
        try:
            value, error = start().ask(request, imports)
        except BaseException:
            stop()
            raise
        if COMPLAINT in str(error):
            stop()
    if error:
        raise error
    return value


# What follows runs in the child.

_deadline = math.inf
_is_child = False


def reach(place: str) -> None:
    """Record where the work is, such as a file and a line."""
    if _is_child:
        os.write(2, f"{_PLACE}{place}\n".encode(errors="replace"))


def allow(seconds: float) -> None:
    """End the child after so much more processor time, which a busy or sleeping machine does not use up."""
    global _deadline
    _deadline = time.process_time() + seconds


def serve() -> None:
    """Answer calls until the parent has gone."""
    global _is_child
    _is_child = True
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the engine prints must not reach the pipe.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(20_000)  # A feeder is many small objects that all stay in use.
    _limit_memory()
    import_module("edsdp.readers.opendss.session").context()
    import_module("scipy.sparse.csgraph")  # now, while the parent is still importing too
    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=listen, args=(inbox, requests), daemon=True).start()
    threading.Thread(target=_watch, daemon=True).start()
    while True:
        outbox.write(_answer(requests.get()))
        outbox.flush()


def _answer(request: bytes) -> bytes:
    """The pickled value and exception of a call. A fault in memory ends the child instead."""
    folder, function, arguments = pickle.loads(request)
    try:
        os.chdir(folder)
        return pickle.dumps((function(*arguments), None))
    except (EngineFaultError, MemoryError):
        os._exit(1)
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(traceback.format_exc())
        return pickle.dumps((None, error))
    finally:
        allow(math.inf)
        os.chdir(sys.prefix)  # Windows cannot remove a folder that a process is in.


def _limit_memory() -> None:
    """Windows has no such limit, and macOS may refuse it. A lower one that is in force stays."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if not 0 <= soft <= MAX_MEMORY_GB * 10**9:
            resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_GB * 10**9, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def listen(inbox: BinaryIO, requests: SimpleQueue[bytes]) -> None:
    """Queue the parent's requests, and end the child as soon as the parent has gone, even in mid-call."""
    try:
        while True:
            requests.put(pickle.load(inbox))
    finally:
        os._exit(0)


def _watch() -> None:
    """End the child once it has used the processor time that `allow` gave it."""
    while time.process_time() < _deadline:
        time.sleep(0.2)
    os._exit(_OUT_OF_TIME)
