"""A local worker process: pickled tasks come in on its standard input, and rows go out on its output."""

from __future__ import annotations

import os
import pickle
import queue
import threading
from typing import BinaryIO


def main() -> None:
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Keep the pipes to ourselves: what a solver or a user's function prints goes to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(inbox, tasks), daemon=True).start()
    while True:
        try:
            reply = pickle.loads(tasks.get())()
        except Exception as error:
            reply = f"{type(error).__name__}: {error}"
        try:
            pickle.dump(reply, outbox)
            outbox.flush()
        except OSError:
            os._exit(0)


def _listen(inbox: BinaryIO, tasks: queue.SimpleQueue[bytes]) -> None:
    """End the process as soon as the sweep has gone, even if it was killed in the middle of a run."""
    try:
        while True:
            tasks.put(pickle.load(inbox))
    finally:
        os._exit(0)
