"""The options that spread a command's work over processes, and let it resume."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxvol.cli.options import count

_CONNECT_TIMEOUT = 10
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Parallel:
    workers: Annotated[int | None, count("Spread the work over this many local processes.")] = None
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Spread the work over a Dask cluster: tcp://host:8786."),
    ] = None
    checkpoint: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            readable=False,
            help="Keep finished chunks here. The same command then resumes where it stopped.",
        ),
    ] = None
    chunk_size: Annotated[int | None, count("The maximum number of series per chunk.")] = None

    @contextmanager
    def start(self, threads: int | None = None) -> Iterator[dict[str, Any]]:
        """Start any executor, and yield the arguments of `jv.fit` that these options stand for."""
        if self.workers and self.scheduler:
            raise ValueError("--workers and --scheduler both say where to run. Give one of them.")
        pool: AbstractContextManager[object] = nullcontext()
        if self.scheduler:
            pool = _dask_client(self.scheduler)
        elif self.workers:
            from jaxvol_kernels import available_cores

            threads = threads or max(available_cores() // self.workers, 1)
            pool = _process_pool(self.workers)
        chunks = {"checkpoint": self.checkpoint, "chunk_size": self.chunk_size}
        with pool as executor:
            yield {"executor": executor, "threads": threads, **chunks}


def _dask_client(address: str) -> AbstractContextManager[object]:
    if find_spec("distributed") is None:
        raise ValueError("--scheduler needs Dask: pip install distributed.")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        problem = f"cannot reach the scheduler {address} ({error}). Check that it is running."
        raise OSError(problem) from None


@contextmanager
def _process_pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    for variable in _THREAD_LIMITS:
        os.environ.setdefault(variable, "1")
    # After a signal the tracker frees the pool's semaphores, and would call that a leak.
    filters = [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    others = set(multiprocessing.active_children())
    # A fork is unsafe once JAX has threads.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()
