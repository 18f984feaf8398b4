"""What a run may spend: its time limit, with its progress line, and its cores."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")

_most_threads = ContextVar("threads", default=4)
"""More threads would mostly wait for Python's global interpreter lock, and each reserves address
space of its own."""


class Timer:
    """Knows a run's time limit, passes on its progress, and adds up the seconds of each stage."""

    def __init__(
        self, limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        """`limit` is in seconds from now, and `progress` is called with each line that is said."""
        self._start = time.perf_counter()
        self._limit = limit
        self._progress = progress
        self._times: dict[str, float] = defaultdict(float)
        self.heading = ""

    @property
    def expired(self) -> bool:
        """Whether the time limit has passed."""
        return self.remaining == 0

    @property
    def remaining(self) -> float | None:
        """The seconds that are left, or None if there is no limit."""
        if self._limit is None:
            return None
        elapsed = time.perf_counter() - self._start
        return max(0, self._limit - elapsed)

    @property
    def times(self) -> dict[str, float]:
        """The seconds of each stage so far, and their total."""
        return {**self._times, "total": time.perf_counter() - self._start}

    def say(self, text: str) -> None:
        """Report progress, after the `heading` if there is one."""
        if self._progress:
            self._progress(f"{self.heading}: {text}" if self.heading else text)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the time of a block towards the stage `name`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self._times[name] += time.perf_counter() - start


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep `threaded` to one thread, as for a sweep, whose runs keep the cores busy already."""
    token = _most_threads.set(1)
    try:
        yield
    finally:
        _most_threads.reset(token)


def threaded(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """``function`` of each item, in threads, for work that releases the global interpreter lock.

    It must not return SciPy's sparse LU factors (a SuperLU). Their memory is freed only by the
    thread that made them.
    """
    count = min(len(items), _most_threads.get(), cores())
    if count < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(function, items))
