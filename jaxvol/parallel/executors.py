"""One interface to a Dask client and to any `concurrent.futures` executor."""

import threading
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from typing import Any

from jaxvol._util.files import ExplainedError
from jaxvol.parallel.checkpoints import ChunkResult
from jaxvol.parallel.clusters import RESUME, Cluster, lost_cluster
from jaxvol.warnings import muted
from jaxvol_kernels.threads import as_worker, available_cores

Task = Callable[[], ChunkResult]


class Workers:
    """Runs tasks on the user's executor, which it never shuts down, with `threads` for each.

    If they are `shared`, the tasks divide them, so that the last takes over the others' cores.
    """

    def __init__(self, executor: Any, threads: int, *, shared: bool = False) -> None:
        self._cluster = Cluster(executor) if hasattr(executor, "get_executor") else None
        # Dask would take two tasks with equal arguments for one, and hash each to find out.
        self._executor = executor.get_executor(pure=False) if self._cluster else executor
        self._threads, self._stop = threads, threading.Event()
        self._shared = shared
        self._unfinished: set[Future[Any]] = set()

    @property
    def in_process(self) -> bool:
        return isinstance(self._executor, ThreadPoolExecutor)

    @property
    def slots(self) -> int:
        """How many tasks can run at once. A cluster may grow or shrink."""
        if self._cluster is None:
            return getattr(self._executor, "_max_workers", None) or available_cores()
        return max(self._cluster.threads(), 1)

    def submit(self, task: Task) -> "Future[Any]":
        try:
            if self.in_process:
                future = self._executor.submit(_run, task, self._threads_per_task, self._stop)
                self._unfinished.add(future)
                future.add_done_callback(self._unfinished.discard)
                return future
            return self._executor.submit(jaxvol_chunk, _pickled(task), self._threads)
        except BrokenExecutor as error:
            raise _lost(error) from error
        except Exception:
            if self._cluster is not None:
                self._cluster.require_sound()
            raise

    def result(self, future: "Future[Any]") -> ChunkResult:
        try:
            result = future.result()
        except Exception as error:
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                raise _lost(error) from error
            if self._cluster is not None and isinstance(error, CancelledError):
                raise lost_cluster() from error
            if self._cluster is not None:
                self._cluster.require_sound()
            raise
        if self._cluster is not None:
            self._cluster.require_sound()  # The worker may have joined a moment ago.
        return result

    def stop(self) -> None:
        """End the tasks that are running in this process."""
        self._stop.set()

    def _threads_per_task(self) -> int:
        running = min(len(self._unfinished), self.slots) if self._shared else 1
        return self._threads // max(running, 1)


def require_executor(executor: Any) -> None:
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise TypeError(
            "executor must be a dask.distributed.Client or a concurrent.futures executor, "
            f"not {executor!r}. For a scheduler's address or a cluster, pass Client(...)."
        )
    context: Any = getattr(executor, "_mp_context", None)
    if isinstance(executor, ProcessPoolExecutor) and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, which can hang once JAX has started threads. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


def jaxvol_chunk(pickled: bytes, threads: int) -> ChunkResult:
    """Run a task in another process. Dask's dashboard shows this name."""
    import cloudpickle

    return _run(cloudpickle.loads(pickled), lambda: threads)


def _run(
    task: Task, threads: Callable[[], int], stop: threading.Event | None = None
) -> ChunkResult:
    # The caller sums up what went wrong, once for all chunks.
    with muted(), as_worker(threads, stop):
        return task()


def _pickled(task: Task) -> bytes:
    import cloudpickle  # Unlike pickle, it takes lambdas, and classes written in a notebook.

    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise TypeError(
            f"The work cannot be sent to executor ({error}). Keep open files, locks and clients "
            "out of your models and functions, or use a ThreadPoolExecutor."
        ) from error


def _lost(error: Exception) -> ExplainedError:
    return ExplainedError(
        f"A worker died ({type(error).__name__}), perhaps for lack of memory. Run again with "
        f"fewer workers or a smaller chunk size. {RESUME}"
    )
