"""The terminal: what is printed, the line of progress, and signals."""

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

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 5.0
_GRACE_SECONDS = 1.0


def show(text: str) -> None:
    """Print, and carry on if the reader has gone, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def progress_line(first: str) -> Iterator[Callable[[str], None]]:
    """Give a function that sets the message on standard error. A short run shows nothing.

    A terminal has one line that is rewritten and at last erased. A log gets a line now and then.
    """
    latest, start, done = [first], time.monotonic(), threading.Event()
    live = sys.stderr.isatty()

    def draw() -> None:
        """Show the latest message until the work is done."""
        pause, logged, width = _QUIET_SECONDS, None, 0
        with suppress(OSError):
            while not done.wait(pause):
                pause = 0.2 if live else _LOG_SECONDS
                line = f"[{time.monotonic() - start:.0f} s] {latest[0]}"
                if live:
                    width = shutil.get_terminal_size().columns - 1
                    print(f"\r{line[:width]:<{width}}", end="", file=sys.stderr, flush=True)
                elif latest[0] != logged:
                    logged = latest[0]
                    print(line, file=sys.stderr, flush=True)
            if width:
                print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    def report(text: str) -> None:
        """Set the message."""
        latest[0] = text

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield report
    finally:
        done.set()
        thread.join()


@contextmanager
def stop_on_terminate() -> Iterator[None]:
    """Treat a request to terminate, such as a batch system's, like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def stop_promptly(code: int) -> Iterator[None]:
    """End the process soon after Ctrl-C, even inside a solver, where Python would wait for it to return.

    Use it only where nothing is being written.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, alarm = socket.socketpair()
    alarm.setblocking(False)
    done = threading.Event()

    def watch() -> None:
        """Wait for a signal, and exit if the main thread does not answer it in time."""
        while number := listener.recv(1):
            if number[0] in (signal.SIGINT, signal.SIGTERM) and not done.wait(_GRACE_SECONDS):
                print("\nedsdp: stopped.", file=sys.stderr, flush=True)
                os._exit(code)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    before = signal.set_wakeup_fd(alarm.fileno())
    try:
        yield
    finally:
        done.set()
        signal.set_wakeup_fd(before)
        alarm.close()
        thread.join()
        listener.close()
