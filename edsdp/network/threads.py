"""Spare cores, for work on batches of slots that spends its time in SuperLU, outside Python's lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Made = TypeVar("Made")

_most = ContextVar("threads", default=4)
"""More threads would mostly wait for the lock, and each reserves address space of its own."""


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """For a sweep, whose runs keep the cores busy already."""
    token = _most.set(1)
    try:
        yield
    finally:
        _most.reset(token)


def threaded(function: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
    """``function`` of each item. It must not return a SuperLU, which only the thread that made it frees."""
    count = min(len(items), _most.get(), cores())
    if count < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
