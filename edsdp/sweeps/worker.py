"""A local worker process: pickled tasks come in on its standard input, and rows go out on its output."""

from __future__ import annotations

import os
import pickle

from edsdp.readers.child import listen


def main() -> None:
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Keep the pipes to ourselves: what a solver or a user's function prints goes to standard error.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks = listen(inbox)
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
