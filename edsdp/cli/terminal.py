"""The terminal: printing, the progress line, and signals."""

from __future__ import annotations

import os
import shutil
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

Progress = Callable[[str], None]
"""A function that is told what the work is doing at present."""

_QUIET_SECONDS = 2.0
"""Work that ends sooner than this shows no progress."""
_REDRAW_SECONDS = 0.2
"""How often the progress line is rewritten on a terminal."""
_LOG_SECONDS = 5.0
"""The least time between two lines of progress in a log."""
_GRACE_SECONDS = 1.0
"""How long the main thread has to answer a signal before the process is ended for it."""


def show(text: str) -> None:
    """Print, and carry on if the reader has closed the pipe, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # Later output, and the flush at exit, must not fail again.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())


@contextmanager
def progress_line(first_message: str) -> Iterator[Progress]:
    """Show progress on standard error, and yield the function that sets the message.

    A terminal has one line that is rewritten and at last erased. A log gets a line now and then.
    Short work shows nothing.
    """
    line = _ProgressLine(first_message)
    thread = threading.Thread(target=line.draw_until_done, daemon=True)
    thread.start()
    try:
        yield line.set_message
    finally:
        line.done.set()
        thread.join()


class _ProgressLine:
    """The latest message, which the working thread sets and another thread draws."""

    def __init__(self, message: str) -> None:
        self.done = threading.Event()
        self._message = message
        self._start = time.monotonic()
        self._on_terminal = sys.stderr.isatty()

    def set_message(self, message: str) -> None:
        """Replace the message. It appears when the line is next drawn."""
        self._message = message

    def draw_until_done(self) -> None:
        """Keep the latest message in view. Standard error may be closed without harm."""
        if self.done.wait(_QUIET_SECONDS):
            return
        with suppress(OSError):
            if self._on_terminal:
                self._draw_on_terminal()
            else:
                self._draw_in_log()

    def _draw_on_terminal(self) -> None:
        """Rewrite one line, and erase it at the end."""
        while True:
            width = shutil.get_terminal_size().columns - 1
            text = self._with_time(self._message)[:width]
            print(f"\r{text:<{width}}", end="", file=sys.stderr, flush=True)
            if self.done.wait(_REDRAW_SECONDS):
                break
        if width:
            print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    def _draw_in_log(self) -> None:
        """Add a line whenever the message has changed."""
        logged = None
        while True:
            message = self._message
            if message != logged:
                print(self._with_time(message), file=sys.stderr, flush=True)
                logged = message
            if self.done.wait(_LOG_SECONDS):
                break

    def _with_time(self, message: str) -> str:
        """The message after the seconds that have passed."""
        return f"[{time.monotonic() - self._start:.0f} s] {message}"


@contextmanager
def stop_on_terminate() -> Iterator[None]:
    """Treat a request to terminate, such as a batch system's, like Ctrl-C."""
    if not _can_handle_signals():
        yield
        return
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


@contextmanager
def stop_promptly(code: int) -> Iterator[None]:
    """End the process with `code` soon after Ctrl-C, even inside a compiled solver.

    Python raises KeyboardInterrupt only once compiled code returns. But it writes the signal's
    number to a socket at once, and a thread here listens to that. The thread ends the process with
    no clean-up, so use this only where nothing is being written.
    """
    if not _can_handle_signals():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    done = threading.Event()

    def watch() -> None:
        """Wait for a signal, and exit if the main thread does not answer it in time."""
        while received := receiver.recv(1):
            asks_to_stop = received[0] in (signal.SIGINT, signal.SIGTERM)
            if asks_to_stop and not done.wait(_GRACE_SECONDS):
                print("\nedsdp: stopped.", file=sys.stderr, flush=True)
                os._exit(code)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    previous_descriptor = signal.set_wakeup_fd(sender.fileno())
    try:
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(previous_descriptor)
        sender.close()
        thread.join()
        receiver.close()


def _can_handle_signals() -> bool:
    """Python lets only the main thread say what a signal does."""
    return threading.current_thread() is threading.main_thread()
