"""Spreading native calls, which release the GIL, over cores, and keeping them interruptible."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")

_MAX_CACHE_ENTRIES = 512

_share: ContextVar[Callable[[], int] | None] = ContextVar("share", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def available_cores() -> int:
    """Return the number of cores that this process may use, or this worker's share of them."""
    if share := _share.get():
        return share()
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_threads(wanted: int | None) -> int:
    """Return the threads asked for, or by default one a core, within any worker's share."""
    if not wanted:
        return available_cores()
    return min(wanted, share()) if (share := _share.get()) else wanted


@contextmanager
def as_worker(cores: Callable[[], int], stop: threading.Event | None = None) -> Iterator[None]:
    """Keep this thread's work to `cores()`, and cancel it as soon as `stop` is set."""
    tokens = _share.set(cores), _stop.set(stop)
    try:
        yield
    finally:
        _share.reset(tokens[0])
        _stop.reset(tokens[1])


def spread(work: Callable[[Job], Result], jobs: Sequence[Job], threads: int) -> list[Result]:
    """Return `work(job)` for each job, in order, using at most `threads` threads."""
    stop = _stop.get()

    def unless_stopped(job: Job) -> Result:
        if stop is not None and stop.is_set():
            raise CancelledError
        return work(job)

    if threads == 1 or len(jobs) <= 1:
        return [unless_stopped(job) for job in jobs]
    return list(_pool(threads, os.getpid()).map(unless_stopped, jobs))


def interruptibly(call: Callable[[], Result]) -> Result:
    """Make a long native call, such as a compilation, without making Ctrl-C wait for its end."""
    if threading.current_thread() is not threading.main_thread():
        return call()
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    # Not a daemon: native code that runs while the interpreter shuts down can crash it.
    threading.Thread(target=run, name="jaxvol-native").start()
    return outcome.result()


def once_each(build: Callable[..., Result]) -> Callable[..., Result]:
    """Remember a slow function's results, and let no two threads work out the same one."""

    @lru_cache(maxsize=_MAX_CACHE_ENTRIES)
    def slot(*arguments: Hashable) -> tuple[threading.Lock, list[Result]]:
        return threading.Lock(), []

    def built(*arguments: Hashable) -> Result:
        lock, results = slot(*arguments)
        if not results:
            with lock:
                if not results:
                    results.append(build(*arguments))
        return results[0]

    return built


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxvol")
