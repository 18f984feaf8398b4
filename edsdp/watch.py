"""The clock and the progress line of one run."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Watch:
    """Knows the time limit, passes on progress, and adds up the seconds of each stage."""

    def __init__(
        self, time_limit: float | None = None, progress: Callable[[str], None] | None = None
    ) -> None:
        self._start = time.perf_counter()
        self._limit, self._progress = time_limit, progress
        self._times: dict[str, float] = {}
        self.heading = ""

    @property
    def expired(self) -> bool:
        return self.remaining == 0

    @property
    def remaining(self) -> float | None:
        return None if self._limit is None else max(0, self._limit - (time.perf_counter() - self._start))

    @property
    def times(self) -> dict[str, float]:
        return self._times | {"total": time.perf_counter() - self._start}

    def say(self, text: str) -> None:
        if self._progress:
            self._progress(f"{self.heading}: {text}" if self.heading else text)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self._times[name] = self._times.get(name, 0) + time.perf_counter() - start
