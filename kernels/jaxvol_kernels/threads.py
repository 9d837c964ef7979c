"""A thread pool for native calls, which release the GIL, with core quotas and cancellation."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_CACHE_ENTRIES = 512
_POOL = "jaxvol-kernel"

_core_quota: ContextVar[Callable[[], int] | None] = ContextVar("core_quota", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def available_cores() -> int:
    """Return the number of cores that this process may use, or this worker's quota of them."""
    if quota := _core_quota.get():
        return quota()
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_threads(requested: int | None) -> int:
    """Return the threads requested (by default one per core), capped by any worker's quota."""
    if not requested:
        return available_cores()
    return min(requested, quota()) if (quota := _core_quota.get()) else requested


@contextmanager
def as_worker(cores: Callable[[], int], stop: threading.Event | None = None) -> Iterator[None]:
    """Limit this thread's work to `cores()` cores, and cancel it as soon as `stop` is set."""
    tokens = _core_quota.set(cores), _stop.set(stop)
    try:
        yield
    finally:
        _core_quota.reset(tokens[0])
        _stop.reset(tokens[1])


def raise_if_stopped() -> None:
    if (stop := _stop.get()) is not None and stop.is_set():
        raise CancelledError


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Parallel map: return `function(item)` for each item, in order, on up to `threads` threads."""
    stop = _stop.get()

    def unless_stopped(item: Item) -> Result:
        if stop is not None and stop.is_set():
            raise CancelledError
        return function(item)

    # A thread of the pool that waited for the pool could wait for ever.
    if threads == 1 or len(items) <= 1 or threading.current_thread().name.startswith(_POOL):
        return [unless_stopped(item) for item in items]
    return list(_pool(threads, os.getpid()).map(unless_stopped, items))


def interruptibly(call: Callable[[], Result]) -> Result:
    """Make a long native call, such as a compilation, without making Ctrl-C wait for its end."""
    if threading.current_thread() is not threading.main_thread():
        return call()
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    # Not a daemon: native code that runs while the interpreter shuts down can crash it.
    threading.Thread(target=run, name="jaxvol-native").start()
    return future.result()


def locked_cache(function: Callable[..., Result]) -> Callable[..., Result]:
    """Memoise a slow function, with a lock per key so that no two threads compute one result."""

    @lru_cache(maxsize=_MAX_CACHE_ENTRIES)
    def entry(*arguments: Hashable) -> tuple[dict[int, threading.Lock], list[Result]]:
        return {}, []

    def cached(*arguments: Hashable) -> Result:
        locks, results = entry(*arguments)
        if not results:
            # One for each process, since a forked child may inherit a lock that is held.
            with locks.setdefault(os.getpid(), threading.Lock()):
                if not results:
                    results.append(function(*arguments))
        return results[0]

    return cached


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=_POOL)
