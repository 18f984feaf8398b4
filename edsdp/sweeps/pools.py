"""Where runs are done. Each pool is a `concurrent.futures` executor that says how many it can take."""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import cloudpickle

from edsdp.errors import InputError
from edsdp.sweeps.task import Row, Task, describe

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_CONNECT_SECONDS = 10


class WorkerLostError(Exception):
    """The process that had a run died."""


class Pool(Protocol):
    def capacity(self) -> int:
        """How many runs to have under way at once."""

    def submit(self, task: Task) -> Future[Row]: ...

    def outcome(self, future: Future[Row]) -> Row:
        """The row of a finished run. Raises WorkerLostError, or InputError if no run can be done here."""

    def close(self) -> None:
        """Stop at once, abandoning the runs under way."""


class ThisProcess:
    def capacity(self) -> int:
        return 1

    def submit(self, task: Task) -> Future[Row]:
        future: Future[Row] = Future()
        future.set_result(task.run())
        return future

    def outcome(self, future: Future[Row]) -> Row:
        return future.result()

    def close(self) -> None:
        pass


class LocalProcesses:
    """A thread and a fresh interpreter for each job.

    ProcessPoolExecutor would import the user's script again in each process, and would lose every run under
    way when one process dies. Here a death costs one run, and we know which.
    """

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._threads = ThreadPoolExecutor(jobs)
        self._workers: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._closed = False

    def capacity(self) -> int:
        return self._jobs

    def submit(self, task: Task) -> Future[Row]:
        return self._threads.submit(self._ask, _packed(task))

    def outcome(self, future: Future[Row]) -> Row:
        return future.result()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._workers.values():
                worker.kill()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers.values():
            _reap(worker)

    def _ask(self, packed: bytes) -> Row:
        worker = self._worker()
        assert worker.stdin and worker.stdout
        try:
            pickle.dump(packed, worker.stdin)
            worker.stdin.flush()
            reply = pickle.load(worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            _reap(worker)
            raise WorkerLostError from None
        if isinstance(reply, str):
            raise InputError(f"A worker process cannot load its run ({reply}). Use one job instead.")
        return reply

    def _worker(self) -> subprocess.Popen[bytes]:
        """This thread's process, started anew if it has died."""
        thread = threading.get_ident()
        with self._lock:
            if self._closed:
                raise WorkerLostError
            if thread not in self._workers or self._workers[thread].returncode is not None:
                path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
                self._workers[thread] = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-c", "from edsdp.sweeps.worker import main; main()"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **dict.fromkeys(_THREAD_SETTINGS, "1"), "PYTHONPATH": path},
                    # Out of reach of Ctrl-C at the terminal, which is for the sweep to act on.
                    start_new_session=True,
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            return self._workers[thread]


class Cluster:
    """A Dask cluster, by its scheduler's address or by a client that is already connected."""

    def __init__(self, scheduler: Any, jobs: int | None, progress: Callable[[str], None]) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'A cluster needs Dask. Install it with: pip install "dask[distributed]"'
            ) from None
        self._jobs, self._progress = jobs, progress
        self._borrowed = isinstance(scheduler, Client)
        if not self._borrowed and not scheduler:
            raise InputError("The scheduler's address is empty. Give one such as tcp://127.0.0.1:8786.")
        try:
            self._client = (
                scheduler
                if self._borrowed
                else Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        threads = sum(self._reach(self._client.nthreads).values())
        if not threads:
            self._progress("Waiting for a worker to join the cluster")
        # Twice the threads, so that no worker waits for the network.
        return self._jobs or max(2 * threads, 1)

    def submit(self, task: Task) -> Future[Row]:
        return self._reach(partial(self._executor.submit, _run_packed, _packed(task)))

    def outcome(self, future: Future[Row]) -> Row:
        return self._reach(future.result)

    def close(self) -> None:
        with suppress(Exception):
            self._executor.shutdown(wait=False)
        if self._borrowed:
            return
        # A client that has lost its scheduler logs a traceback as it closes, and we have told of the loss.
        logger = logging.getLogger("distributed.client")
        before, logger.disabled = logger.disabled, True
        try:
            self._client.close()
        finally:
            logger.disabled = before

    def _reach(self, call: Callable[[], Any]) -> Any:
        from distributed import KilledWorker

        try:
            return call()
        except KilledWorker:
            raise WorkerLostError from None
        except Exception as error:
            raise InputError(
                f"The cluster cannot do the runs ({describe(error)}). Check that its scheduler is up and "
                "that its workers have the same edsdp and Python. Then run the sweep again."
            ) from None


def _packed(task: Task) -> bytes:
    try:
        return cloudpickle.dumps(task.run)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The function for extra columns cannot be sent to another process ({error}). Use jobs=1."
        ) from None


def _run_packed(packed: bytes) -> Row:
    return pickle.loads(packed)()


def _reap(worker: subprocess.Popen[bytes]) -> None:
    worker.kill()
    worker.wait()
    for pipe in (worker.stdin, worker.stdout):
        with suppress(OSError):
            assert pipe
            pipe.close()
