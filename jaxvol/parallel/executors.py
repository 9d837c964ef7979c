"""One interface to a Dask client and to any `concurrent.futures` executor."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from types import FunctionType
from typing import Any

import jaxvol
from jaxvol._util import same_code
from jaxvol._util.files import ExplainedError
from jaxvol.parallel.checkpoints import ChunkResult
from jaxvol.warnings import EngineWarning, muted, warn
from jaxvol_kernels.threads import as_worker, available_cores

Task = Callable[[], ChunkResult]

_SECONDS_BETWEEN_COUNTS = 1.0
_SECONDS_BEFORE_WARNING = 5.0
_TIMEOUT_VARIABLE, _TIMEOUT_SECONDS = "JAXVOL_WORKER_TIMEOUT", 30.0
_PACKAGES = ("jaxvol", "jaxvol_kernels")
_RESUME = "A checkpoint keeps the chunks that finished."


class Workers:
    """Runs tasks on the user's executor, which it never shuts down, with `threads` for each.

    If they are `shared`, the tasks divide them, so that the last takes over the others' cores.
    """

    def __init__(self, executor: Any, threads: int, *, shared: bool = False) -> None:
        self._cluster = _Cluster(executor) if hasattr(executor, "get_executor") else None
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
            if self._cluster is not None:
                if isinstance(error, CancelledError):
                    raise _lost_cluster() from error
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
        f"fewer workers or a smaller chunk size. {_RESUME}"
    )


class _Cluster:
    """Watches that a Dask cluster is reachable, has workers, and runs this jaxvol."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._threads, self._last_counted = 0, -_SECONDS_BETWEEN_COUNTS
        self._last_had_workers, self._warned = time.monotonic(), False

    def threads(self) -> int:
        if time.monotonic() >= self._last_counted + _SECONDS_BETWEEN_COUNTS:
            self.require_sound()
        return self._threads

    def require_sound(self) -> None:
        """Count the workers, and check any new ones, since a cluster may grow or shrink."""
        workers = self._ask(self._client.nthreads)
        self._require_same_code(sorted(workers.keys() - self._checked))
        self._threads, self._last_counted = sum(workers.values()), time.monotonic()
        if self._threads:
            self._last_had_workers = self._last_counted
        else:
            self._allow_wait(self._last_counted - self._last_had_workers)

    def _ask(self, method: Any, *arguments: Any, **options: Any) -> Any:
        if self._client.status != "running":
            raise _lost_cluster()
        try:
            return method(*arguments, **options)
        except Exception as error:  # A broken connection raises errors of many types.
            raise _lost_cluster() from error

    def _require_same_code(self, workers: list[str]) -> None:
        if not workers:
            return
        # Without its module it is sent by value, since another release may lack that module.
        digest = FunctionType(
            same_code.source_digest.__code__, {**vars(same_code), "__name__": "__main__"}
        )

        def describe() -> tuple[str, str]:
            return __import__("jaxvol").__version__, digest(*_PACKAGES)

        answers = self._ask(self._client.run, describe, workers=workers, on_error="return")
        ours = jaxvol.__version__, same_code.source_digest(*_PACKAGES)
        for worker, theirs in answers.items():
            if isinstance(theirs, OSError):  # It has left since.
                continue
            if isinstance(theirs, Exception):
                problem = f"cannot import jaxvol ({theirs})"
            elif tuple(theirs) != ours:
                kind = "another build of" if theirs[0] == ours[0] else "another version of"
                problem = f"has {kind} jaxvol ({theirs[0]}, against {ours[0]} here)"
            else:
                self._checked.add(worker)
                continue
            raise ExplainedError(
                f"The Dask worker {worker} {problem}. Install the same jaxvol on every worker."
            )

    def _allow_wait(self, waited: float) -> None:
        # An adaptive cluster starts its workers only once it has tasks, perhaps from a queue.
        adapts = getattr(getattr(self._client, "cluster", None), "_adaptive", None) is not None
        if waited > (timeout := _timeout(math.inf if adapts else _TIMEOUT_SECONDS)):
            raise ExplainedError(
                f"The Dask cluster has had no workers for {timeout:g} seconds. Start some, or set "
                f"{_TIMEOUT_VARIABLE} to the seconds to wait. {_RESUME}"
            )
        if waited > _SECONDS_BEFORE_WARNING and not self._warned:
            self._warned = True
            warn("The Dask cluster has no workers. Waiting for one.", EngineWarning)


def _lost_cluster() -> ExplainedError:
    return ExplainedError(
        f"The Dask cluster was lost, or its client closed. Check its scheduler, and run again. "
        f"{_RESUME}"
    )


def _timeout(default: float) -> float:
    text = os.environ.get(_TIMEOUT_VARIABLE)
    try:
        return float(text) if text else default
    except ValueError:
        raise ValueError(
            f"{_TIMEOUT_VARIABLE} must be a number of seconds, not {text!r}."
        ) from None
