"""Solve the runs of a sweep: in this process, in local processes, or on a Dask cluster."""

import logging
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from functools import cache
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from edsdp.errors import InputError
from edsdp.results.display import remarks
from edsdp.results.result import Result
from edsdp.runtime import cores, one_thread
from edsdp.scenario import Scenario

Row = dict[str, Any]
Columns = Callable[[Result], Mapping[str, Any]]
Tasks = Callable[[int], Callable[[], Row]]
"""Gives, for the number of a run, a function that holds all its inputs and solves it."""

OUTCOME = ("status", "cost", "lower_bound", "gap", "cause")
_SCALAR = str | int | float | np.integer | np.floating | np.bool_ | None
_CRASHED = (
    "The process that solved this run died, and again when it was retried. It may lack memory."
)
_CONNECT_SECONDS = 10
_MOST_DEFAULT_JOBS = 128
"""Each local worker takes seven of this process's open files, of which many systems allow 1,024."""
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
_WORKER_ENV = dict.fromkeys((*_THREAD_COUNTS, "PYTHONUNBUFFERED", "PYTHONSAFEPATH"), "1")
"""One thread, no output lost in a buffer, and no library taken from the working directory."""
_ONE_AT_A_TIME = threading.Lock()
"""The number of BLAS threads belongs to the process, and a Dask worker may have several threads."""
_thread_pools = cache(ThreadpoolController)


def solve_run(
    base: Scenario | InputError, changes: Row, options: Row, columns: Columns | None
) -> Row:
    """The row of one run, also if it fails. With one BLAS thread, it is the same wherever it is solved."""
    if isinstance(base, InputError):
        return _error_row(_describe(base))
    from edsdp.run.solve import solve

    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1), one_thread():
        try:
            result = solve(base.replace(changes) if changes else base, **options)
        except Exception as error:
            return _error_row(_describe(error))
        causes = (
            (remarks(result) or result.notes) if result.status in ("infeasible", "unknown") else ()
        )
        row = {name: getattr(result, name) for name in OUTCOME[:-1]}
        row["cause"] = " ".join(" ".join(causes).split())
        row |= {
            name: v
            for name, v in result.details.items()
            if name not in row and isinstance(v, _SCALAR)
        }
        try:
            row |= _extra_cells(columns(result)) if columns else {}
        except Exception as error:
            row["cause"] = f"{row['cause']} The extra columns failed: {_describe(error)}".strip()
    return {name: _cell(value) for name, value in row.items()}


def _error_row(cause: str) -> Row:
    """The row of a run that was refused or that failed."""
    return dict.fromkeys(OUTCOME) | {"status": "error", "cause": cause}


def _describe(error: BaseException) -> str:
    """An error on one line, with its class unless it is about the input."""
    text = " ".join(str(error).split())
    return (
        text
        if isinstance(error, InputError)
        else f"{type(error).__name__}: {text}".removesuffix(": ")
    )


def _extra_cells(extra: Mapping[str, Any]) -> Row:
    """What the user's function gave, if it fits the table."""
    for name, value in extra.items():
        if name in OUTCOME:
            raise InputError(f"the table already has a column {name}. Choose another name.")
        if not isinstance(value, _SCALAR):
            kind = type(value).__name__
            raise InputError(f"{name} is a {kind}. A cell holds a number, a truth value or text.")
    return {str(name): value for name, value in extra.items()}


def _cell(value: Any) -> Any:
    """A scalar as JSON can hold it: of Python's own type, and None for NaN."""
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and math.isnan(value) else value


class ThisProcess:
    """Solves one run after another in the calling process."""

    def rows(self, runs: list[int], tasks: Tasks) -> Iterator[tuple[int, Row]]:
        """The number and the row of each run, as it finishes."""
        return ((run, tasks(run)()) for run in runs)

    def close(self) -> None:
        """There is nothing to stop."""


class Workers(ABC):
    """Solves runs in other processes, which may die. `death` is the error of a run whose process did."""

    death: type[Exception]
    failure: str
    """The message for any other error, which goes between its braces."""

    @abstractmethod
    def capacity(self) -> int:
        """How many runs to have under way at once."""

    @abstractmethod
    def submit(self, task: bytes) -> Future[Row]:
        """Start a pickled task."""

    def rows(self, runs: list[int], tasks: Tasks) -> Iterator[tuple[int, Row]]:
        """The number and the row of each run, as it finishes. One whose worker died is tried again, alone."""
        try:
            lost = yield from self._attempt(runs, tasks, self.capacity)
            lost = yield from self._attempt(lost, tasks, lambda: 1)
        except InputError:
            raise
        except Exception as error:
            raise InputError(self.failure.format(_describe(error))) from None
        yield from ((run, _error_row(_CRASHED)) for run in lost)

    def _attempt(
        self, runs: list[int], tasks: Tasks, capacity: Callable[[], int]
    ) -> Generator[tuple[int, Row], None, list[int]]:
        """Yield the runs that finish, and return those whose worker died."""
        waiting, lost = deque(runs), []
        running: dict[Future[Row], int] = {}
        while waiting or running:
            for _ in range(min(len(waiting), capacity() - len(running))):
                run = waiting.popleft()
                running[self.submit(_pickled(tasks(run)))] = run
            wait(running, timeout=1, return_when=FIRST_COMPLETED)
            # Not the set that `wait` returns, which leaves out a run that a cluster has cancelled.
            for future in [future for future in running if future.done()]:
                run = running.pop(future)
                try:
                    yield run, future.result()
                except (self.death, SystemExit):
                    lost.append(run)
        return lost


class LocalProcesses(Workers):
    """Loky's processes, which do not import the user's script again.

    A death fails every run of a loky executor. So each process has its own, and a death costs one run.
    """

    death, failure = BrokenExecutor, "A worker process cannot do its run ({}). Use one job instead."

    def __init__(self, jobs: int) -> None:
        """No process starts until there is a run for it."""
        self._jobs = jobs
        self._latest: dict[Any, Future[Row]] = {}  # Each executor's last run.
        self._reader, self._writer = multiprocessing.Pipe(
            duplex=False
        )  # The writer stays in this process.

    def capacity(self) -> int:
        """One run for each job."""
        return self._jobs

    def submit(self, task: bytes) -> Future[Row]:
        """Give a task to a process that is idle and alive, or else to a new one."""
        from joblib.externals.loky import ProcessPoolExecutor

        for executor in (executor for executor, future in self._latest.items() if future.done()):
            with suppress(BrokenExecutor):
                self._latest[executor] = executor.submit(_run_pickled, task)
                return self._latest[executor]
        executor = ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=[self._reader], env=_WORKER_ENV
        )
        with ExitStack() as stack:
            if (
                sys.platform != "win32"
            ):  # The process inherits this mask, and so imports deaf to Ctrl-C.
                resource_tracker.ensure_running()  # Starting it later would lift the mask.
                before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
            return self._latest.setdefault(executor, executor.submit(_run_pickled, task))

    def close(self) -> None:
        """Stop at once, abandoning the runs under way. Loky's wish for psutil is of no concern to users."""
        with self._reader, self._writer, warnings.catch_warnings(action="ignore"):
            for executor in self._latest:
                executor.shutdown(kill_workers=True)


def _start_worker(parent: Connection) -> None:
    """Leave Ctrl-C and standard output to the sweep, and end when it has gone, which loky would not."""

    def end_with_parent() -> None:
        """The pipe is never written to, so it is ready only once its other end has closed."""
        with suppress(OSError):
            parent.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)
    threading.Thread(target=end_with_parent, daemon=True).start()


class Cluster(Workers):
    """A Dask cluster, by its scheduler's address or by a client that is already connected."""

    failure = (
        "The cluster cannot do the runs ({}). Check that its scheduler is up and that its workers have the "
        "same edsdp and Python. Then run the sweep again."
    )

    def __init__(self, scheduler: Any, jobs: int | None, progress: Callable[[str], None]) -> None:
        """Connect, or say why that cannot be done."""
        if not scheduler:
            raise InputError(
                "The scheduler's address is empty. Give one such as tcp://127.0.0.1:8786."
            )
        self._jobs, self._progress, self._scheduler = jobs, progress, scheduler
        try:
            from distributed import Client, KilledWorker

            self.death, self._client = KilledWorker, scheduler
            if not isinstance(scheduler, Client):
                self._client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except ImportError:
            raise InputError(
                'A cluster needs Dask. Install it with: pip install "dask[distributed]"'
            ) from None
        except (OSError, ValueError, TypeError) as error:
            cure = "Start one with `dask scheduler`, and give the address that it prints."
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). {cure}"
            ) from None
        self._executor = self._client.get_executor(pure=False)

    def capacity(self) -> int:
        """Twice the threads that the cluster has at present, so that no worker waits for the network."""
        if not (threads := sum(self._client.nthreads().values())):
            self._progress("Waiting for a worker to join the cluster")
        return self._jobs or max(2 * threads, 1)

    def submit(self, task: bytes) -> Future[Row]:
        """Leave a task to the scheduler."""
        return self._executor.submit(_run_pickled, task)

    def close(self) -> None:
        """Cancel the runs under way, and disconnect unless the client is the caller's."""
        with suppress(Exception):
            self._executor.shutdown(wait=False)
        if self._client is not self._scheduler:
            # A client that has lost its scheduler logs a traceback as it closes, but the loss has been told.
            logger = logging.getLogger("distributed.client")
            before, logger.disabled = logger.disabled, True
            try:
                self._client.close()
            finally:
                logger.disabled = before


def open_pool(
    jobs: int | None, scheduler: Any, progress: Callable[[str], None]
) -> ThisProcess | LocalProcesses | Cluster:
    """Where the runs are solved. A daemonic process, such as another pool's worker, may start no others."""
    if scheduler is not None:
        return Cluster(scheduler, jobs, progress)
    if jobs == 1 or multiprocessing.current_process().daemon:
        return ThisProcess()
    return LocalProcesses(jobs or min(cores(), _MOST_DEFAULT_JOBS))


def _pickled(task: Callable[[], Row]) -> bytes:
    """A task as bytes, so that one which a worker cannot load is an error of its own, and not a death."""
    try:
        return cloudpickle.dumps(task)
    except (pickle.PicklingError, TypeError) as error:
        fault = f"The function for extra columns cannot be sent to another process ({error})."
        raise InputError(f"{fault} Use jobs=1.") from None


def _run_pickled(task: bytes) -> Row:
    """Solve a run in a worker."""
    return pickle.loads(task)()
