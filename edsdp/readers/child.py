"""The child process in which OpenDSS runs, so that no script can crash, hang or exhaust the caller.

The child is a fresh interpreter, started in the same way on every system, and it serves one call
after another. Calls and replies are pickles on its standard input and output. Its standard error is
a temporary file, the log, to which it adds each place that it reaches. When it dies, the last of
those places says where.

A process pool does not serve here. None may start in another pool's daemonic worker, those of the
standard library run the user's script again, and loky imports numpy. This module imports nothing
heavy, so that a command can start the child before its own imports.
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
from typing import Any, BinaryIO, NamedTuple, TypeVar

from edsdp.errors import InputError

T = TypeVar("T")

MAX_MEMORY_GB = 4
"""Of the child's address space."""
_OUT_OF_TIME = 75
"""The exit code of a child that passed its deadline."""
_PLACE_MARK = "\n@ "
"""Tells a place from whatever else is in the log."""
_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from edsdp.readers.child import serve; serve()"


class MemoryFaultError(Exception):
    """OpenDSS caught a fault in its own memory, and can be trusted no further."""


class _Reply(NamedTuple):
    """The value of a call or its exception, and whether the child asks to be replaced."""

    value: Any
    error: Exception | None
    is_retiring: bool


class _Child:
    """The parent's end of one child process."""

    def __init__(self) -> None:
        """Start the process with this one's module path, and do not wait for it."""
        self.has_served = False
        self.log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (it lives with the child)
        module_path = [os.path.join(_working_folder(), path) for path in sys.path]
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *module_path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent, which then stops the child.
        )

    def ask(self, request: bytes, imports: Sequence[str]) -> _Reply:
        """The reply to a pickled call. If the child dies, raise an error that says where."""
        assert self.process.stdin and self.process.stdout
        self.log.seek(0)
        self.log.truncate(0)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            for name in imports:
                import_module(name)
            reply = pickle.load(self.process.stdout)
            self.has_served = True
            return reply

        # The child has died. Its pipes close a moment before its exit code is known.
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        is_late = self.process.returncode == _OUT_OF_TIME
        if self.has_served and not is_late:
            stop()  # An earlier script may have damaged it, so only a fresh child's death counts.
            return start().ask(request, ())
        raise self._cause_of_death(is_late)

    def _cause_of_death(self, is_late: bool) -> Exception:
        """The error that names the last place in the log."""
        self.log.seek(0)
        _, has_place, tail = self.log.read().decode(errors="replace").rpartition(_PLACE_MARK)
        if not has_place:
            return RuntimeError(f"The process for OpenDSS did not start: {tail[-2000:]}")
        place = tail.splitlines()[0]
        cause = "did not finish in the time allowed" if is_late else "crashed or ran out of memory"
        cure = "check the counts, sizes and lists of this definition and of those that it uses"
        return InputError(f"{place}: OpenDSS {cause} here: {cure}")


def _working_folder() -> str:
    """The working directory, or any other if that has been removed."""
    with suppress(OSError):
        return os.getcwd()
    return sys.prefix


# By the process id of the parent, since a forked copy of this process must share neither.
_children: dict[int, _Child] = {}
_locks: dict[int, threading.Lock] = {}


def start() -> _Child:
    """This process's child, which is started if it is not running."""
    if os.getpid() not in _children:
        _children[os.getpid()] = _Child()
    return _children[os.getpid()]


@atexit.register
def stop() -> None:
    """End this process's child. The next call starts another."""
    if child := _children.pop(os.getpid(), None):
        # Leaving this block closes the log and the pipes, and waits for the process.
        with suppress(OSError), child.log, child.process:
            child.process.kill()


def call(function: Callable[..., T], *arguments: Any, imports: Sequence[str] = ()) -> T:
    """Run a module's function in the child. If that dies, raise an InputError that names the place.

    This process imports the modules in `imports` while it waits.
    """
    request = pickle.dumps((_working_folder(), function, arguments))
    with _locks.setdefault(os.getpid(), threading.Lock()):
        try:
            reply = start().ask(request, imports)
        except BaseException:
            stop()
            raise
        if reply.is_retiring:
            stop()
    if reply.error:
        raise reply.error
    return reply.value


# What follows runs in the child.

_deadline = math.inf
_is_child = False
_is_retiring = False


def reach(place: str) -> None:
    """Record where the work is, such as a file and a line."""
    if _is_child:
        os.write(2, f"{_PLACE_MARK}{place}\n".encode(errors="replace"))


def allow(seconds: float) -> None:
    """End the child after so much more processor time.

    Unlike time on the clock, that is not used up while the machine is busy or asleep.
    """
    global _deadline
    _deadline = time.process_time() + seconds


def retire() -> None:
    """Have the parent replace this child after the present call."""
    global _is_retiring
    _is_retiring = True


def serve() -> None:
    """Answer calls until the parent has gone."""
    global _is_child
    _is_child = True
    inbox = os.fdopen(os.dup(0), "rb")
    outbox = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What OpenDSS prints must not reach the pipe.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(20_000)  # A feeder is many small objects that all stay in use.
    _limit_memory()

    # Load what every call needs while the parent is still busy with its own imports.
    import_module("edsdp.readers.opendss.session").context()
    import_module("scipy.sparse.csgraph")

    requests: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(inbox, requests), daemon=True).start()
    threading.Thread(target=_watch_deadline, daemon=True).start()
    while True:
        outbox.write(_answer(requests.get()))
        outbox.flush()


def _answer(request: bytes) -> bytes:
    """The pickled reply to a call. A fault in memory ends the child instead."""
    folder, function, arguments = pickle.loads(request)
    try:
        os.chdir(folder)
        value = function(*arguments)
        return pickle.dumps(_Reply(value, None, _is_retiring))
    except (MemoryFaultError, MemoryError):
        os._exit(1)
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(traceback.format_exc())
        return pickle.dumps(_Reply(None, error, _is_retiring))
    finally:
        allow(math.inf)
        os.chdir(sys.prefix)  # Windows cannot remove a folder that a process is in.


def _limit_memory() -> None:
    """Limit the address space, unless a lower limit is in force, and write no core dump.

    Windows has no such limits, and macOS may refuse them.
    """
    with suppress(ImportError, ValueError, OSError):
        import resource

        limit = MAX_MEMORY_GB * 10**9
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if not 0 <= soft <= limit:  # No limit at all may show as -1.
            resource.setrlimit(resource.RLIMIT_AS, (limit, hard))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _listen(inbox: BinaryIO, requests: SimpleQueue[bytes]) -> None:
    """Queue the parent's requests. End the child once the parent has gone, even in mid-call."""
    try:
        while True:
            requests.put(pickle.load(inbox))
    finally:
        os._exit(0)


def _watch_deadline() -> None:
    """End the child once it has used the processor time that `allow` gave it."""
    while time.process_time() < _deadline:
        time.sleep(0.2)
    os._exit(_OUT_OF_TIME)
