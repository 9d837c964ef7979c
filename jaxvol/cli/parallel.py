"""The options that spread a command's work over processes, and let it resume."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

WorkerCount = Annotated[
    int | None, typer.Option(min=1, help="Spread the work over this many local processes.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Spread the work over a Dask cluster: tcp://host:8786."),
]
CheckpointFolder = Annotated[
    Path | None,
    typer.Option(
        metavar="FOLDER",
        readable=False,
        help="Keep finished chunks here. The same command then resumes where it stopped.",
    ),
]
ChunkSize = Annotated[int | None, typer.Option(min=1, help="The most series in a chunk.")]

_SECONDS_TO_CONNECT = 10
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def parallel_options(
    workers: int | None,
    scheduler: str | None,
    checkpoint: Path | None,
    chunk_size: int | None,
    threads: int | None = None,
) -> Iterator[dict[str, Any]]:
    """Yield the arguments of `jv.fit` that these options stand for."""
    if workers and scheduler:
        raise ValueError("--workers and --scheduler both say where to run. Give one of them.")
    with ExitStack() as stack:
        executor = None
        if scheduler:
            executor = stack.enter_context(_client(scheduler))
        elif workers:
            from jaxvol_kernels import available_cores

            threads = threads or max(available_cores() // workers, 1)
            executor = stack.enter_context(_processes(workers))
        yield dict(executor=executor, checkpoint=checkpoint, chunk_size=chunk_size, threads=threads)  # noqa: C408


def _client(address: str) -> Any:
    if find_spec("distributed") is None:
        raise ValueError("--scheduler needs Dask: pip install distributed.")
    from distributed import Client

    try:
        return Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        problem = f"cannot reach the scheduler {address} ({error}). Check that it is running."
        raise OSError(problem) from None


@contextmanager
def _processes(count: int) -> Iterator[Any]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    for variable in _ONE_THREAD:
        os.environ.setdefault(variable, "1")
    others = set(multiprocessing.active_children())
    # A fork is unsafe once JAX has threads.
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent)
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
    import multiprocessing

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()
