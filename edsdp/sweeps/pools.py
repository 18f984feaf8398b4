"""Where the runs of a sweep are solved: in this process, in local processes, or on a Dask cluster.

Every pool has `rows`, which yields the runs as they finish, and `close`.
"""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from edsdp.errors import InputError
from edsdp.runtime import cores
from edsdp.sweeps.row import Row, describe_error, error_row

Task = Callable[[], Row]
"""A function that holds all the inputs of one run, and solves it."""
TaskMaker = Callable[[int], Task]
"""Gives the task for the number of a run."""

_DIED_TWICE = (
    "The process that solved this run died, and again when it was retried. It may lack memory."
)
_CONNECT_SECONDS = 10
"""How long a Dask scheduler has to answer."""
_POLL_SECONDS = 1
"""How often to look for a change in a pool's capacity, while no run finishes."""
_MOST_DEFAULT_JOBS = 128
"""Each local worker takes seven of this process's open files, of which many systems allow 1,024."""
_WORKER_ENVIRONMENT = {
    # One thread for each numerical library.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "RAYON_NUM_THREADS": "1",
    # No output is lost in a buffer when a worker is killed.
    "PYTHONUNBUFFERED": "1",
    # No library is taken from the working directory.
    "PYTHONSAFEPATH": "1",
}


class ThisProcess:
    """Solves one run after another in the calling process."""

    def rows(self, runs: list[int], make_task: TaskMaker) -> Iterator[tuple[int, Row]]:
        """Yield the number and the row of each run, as it finishes."""
        for run in runs:
            task = make_task(run)
            yield run, task()

    def close(self) -> None:
        """There is nothing to stop."""


class WorkerPool(ABC):
    """Solves runs in other processes, which may die."""

    death_error: type[Exception]
    """What a run's future raises if its process has died."""
    failure_message: str
    """The message for any other error, with braces where the error's own text goes."""

    @abstractmethod
    def capacity(self) -> int:
        """How many runs to have under way at once."""

    @abstractmethod
    def submit(self, task: bytes) -> Future[Row]:
        """Start a pickled task."""

    def rows(self, runs: list[int], make_task: TaskMaker) -> Iterator[tuple[int, Row]]:
        """Yield the number and the row of each run, as it finishes.

        A run whose worker died is tried again at the end, alone, in case it lacked memory. If its
        worker dies again, its row is an error.
        """
        try:
            lost_once = yield from self._attempt(runs, make_task, self.capacity)
            lost_twice = yield from self._attempt(lost_once, make_task, capacity=lambda: 1)
        except InputError:
            raise
        except Exception as error:
            raise InputError(self.failure_message.format(describe_error(error))) from None
        for run in lost_twice:
            yield run, error_row(_DIED_TWICE)

    def _attempt(
        self, runs: list[int], make_task: TaskMaker, capacity: Callable[[], int]
    ) -> Generator[tuple[int, Row], None, list[int]]:
        """Yield the runs that finish, and return those whose worker died."""
        waiting = deque(runs)
        running: dict[Future[Row], int] = {}
        lost = []
        while waiting or running:
            vacancies = capacity() - len(running)
            for _ in range(min(len(waiting), vacancies)):
                run = waiting.popleft()
                future = self.submit(_pickle_task(make_task(run)))
                running[future] = run
            wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED)
            # The set that `wait` returns would leave out a run that a cluster has cancelled.
            finished = [future for future in running if future.done()]
            for future in finished:
                run = running.pop(future)
                try:
                    yield run, future.result()
                except (self.death_error, SystemExit):
                    lost.append(run)
        return lost


class LocalProcesses(WorkerPool):
    """Processes on this machine. They are loky's, which do not import the user's script again.

    The death of one process fails every run of its loky executor. So each process has an executor
    of its own, and a death costs one run.
    """

    death_error = BrokenExecutor
    failure_message = "A worker process cannot do its run ({}). Use one job instead."

    def __init__(self, jobs: int) -> None:
        """No process starts until there is a run for it."""
        self._jobs = jobs
        self._latest_run: dict[Any, Future[Row]] = {}  # By executor.
        # Only this process holds the writer, so the workers see the pipe close when it ends.
        self._reader, self._writer = multiprocessing.Pipe(duplex=False)

    def capacity(self) -> int:
        """One run for each job."""
        return self._jobs

    def submit(self, task: bytes) -> Future[Row]:
        """Give a task to a process that is idle and alive, or else to a new one."""
        from joblib.externals.loky import ProcessPoolExecutor

        for executor, latest_run in self._latest_run.items():
            if latest_run.done():
                with suppress(BrokenExecutor):
                    return self._submit_to(executor, task)
        executor = ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=[self._reader], env=_WORKER_ENVIRONMENT
        )
        # The first task starts the process, which must not hear Ctrl-C while it does its imports.
        with _ctrl_c_blocked():
            return self._submit_to(executor, task)

    def close(self) -> None:
        """Stop at once, abandoning the runs under way."""
        # Loky warns that it would like psutil, which is of no concern to users.
        with self._reader, self._writer, warnings.catch_warnings(action="ignore"):
            for executor in self._latest_run:
                executor.shutdown(kill_workers=True)

    def _submit_to(self, executor: Any, task: bytes) -> Future[Row]:
        """Start a task on one executor, and note that it is busy."""
        future = executor.submit(_run_pickled_task, task)
        self._latest_run[executor] = future
        return future


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Hold Ctrl-C back for the while. A process that starts meanwhile inherits the signal mask."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _start_worker(parent: Connection) -> None:
    """Set a local worker up. It leaves Ctrl-C and standard output to the sweep's own process.

    It also ends when that process has gone, which a worker of loky's would not do by itself.
    """

    def end_with_parent() -> None:
        """The pipe is never written to, so it is ready only once its other end has closed."""
        with suppress(OSError):
            parent.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # Standard output goes to standard error.
    threading.Thread(target=end_with_parent, daemon=True).start()


class Cluster(WorkerPool):
    """A Dask cluster, given by its scheduler's address or by a client that is already connected."""

    failure_message = (
        "The cluster cannot do the runs ({}). Check that its scheduler is up and that its workers "
        "have the same edsdp and Python. Then run the sweep again."
    )

    def __init__(self, scheduler: Any, jobs: int | None, progress: Callable[[str], None]) -> None:
        """Connect, or say why that cannot be done."""
        if not scheduler:
            raise InputError(
                "The scheduler's address is empty. Give one such as tcp://127.0.0.1:8786."
            )
        self._jobs = jobs
        self._progress = progress
        try:
            from distributed import Client, KilledWorker

            self.death_error = KilledWorker
            self._owns_client = not isinstance(scheduler, Client)
            if self._owns_client:
                self._client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            else:
                self._client = scheduler
        except ImportError:
            raise InputError(
                'A cluster needs Dask. Install it with: pip install "dask[distributed]"'
            ) from None
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). "
                "Start one with `dask scheduler`, and give the address that it prints."
            ) from None
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        """Twice the cluster's present threads, so that no worker waits for the network."""
        threads = sum(self._client.nthreads().values())
        if not threads:
            self._progress("Waiting for a worker to join the cluster")
        return self._jobs or max(2 * threads, 1)

    def submit(self, task: bytes) -> Future[Row]:
        """Leave a task to the scheduler."""
        return self._executor.submit(_run_pickled_task, task)

    def close(self) -> None:
        """Cancel the runs under way, and disconnect unless the client is the caller's."""
        with suppress(Exception):
            self._executor.shutdown(wait=False)
        if not self._owns_client:
            return
        # A client that has lost its scheduler logs a traceback as it closes. By then the user has
        # been told of the loss.
        logger = logging.getLogger("distributed.client")
        was_disabled = logger.disabled
        logger.disabled = True
        try:
            self._client.close()
        finally:
            logger.disabled = was_disabled


Pool = ThisProcess | LocalProcesses | Cluster


def open_pool(jobs: int | None, scheduler: Any, progress: Callable[[str], None]) -> Pool:
    """The pool that a sweep's `jobs` and `scheduler` ask for."""
    if scheduler is not None:
        return Cluster(scheduler, jobs, progress)
    # A daemonic process, such as another pool's worker, may start no others.
    if jobs == 1 or multiprocessing.current_process().daemon:
        return ThisProcess()
    return LocalProcesses(jobs or min(cores(), _MOST_DEFAULT_JOBS))


def _pickle_task(task: Task) -> bytes:
    """A task as bytes, for `_run_pickled_task`.

    The pools could pickle it themselves, but then a task that fails to load would kill its worker.
    This way it raises an ordinary error.
    """
    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The function for extra columns cannot be sent to another process ({error}). "
            "Use jobs=1."
        ) from None


def _run_pickled_task(pickled: bytes) -> Row:
    """Solve a run in a worker."""
    task = pickle.loads(pickled)
    return task()
