"""Running work chunk by chunk, and handing the results back in order."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxvol._util.interrupts import never_losing_interrupts
from jaxvol._util.progress import progress_bar
from jaxvol._util.validation import require_count
from jaxvol.parallel.checkpoints import Checkpoint, same_logliks
from jaxvol.parallel.chunks import CELLS_PER_CHUNK, MIN_SERIES, chunk_size_for, split
from jaxvol.parallel.executors import Task, Workers, require_executor
from jaxvol.parallel.fingerprints import JobKey
from jaxvol.warnings import muted
from jaxvol_kernels import Engine
from jaxvol_kernels.threads import usable_threads

# Dask warns of a task that carries more than 10 MB.
_CELLS_SENT = 1_000_000
# For each worker one chunk runs and one waits. More may be finished but wait for their turn.
_IN_FLIGHT = 2
_HELD = 8
_POLL_SECONDS = 0.2
# More chunks than this in one process would wait for the GIL, and smaller ones are mostly Python.
_MAX_AT_ONCE = 4
_MIN_CELLS = 250_000
_MIN_ITEMS = 64


class Work(NamedTuple):
    """Independent items, such as series or replicates, of about `length` observations each.

    Attributes:
        task: Makes the call that computes a chunk, here or elsewhere. Its result must be what a
            `Checkpoint` can hold.
        keep: Takes each chunk and its result, in order.
        sends_data: Whether a task carries its observations, and does not read or draw them.
        engine: What does the work, unless it may call the user's functions.
        reproduces: Says whether a saved chunk is what the work now gives, by a sample of it unless
            asked for all. By default, all is computed again and the log-likelihoods compared.
            It gives None for a chunk whose draws cannot be repeated.
    """

    items: int
    length: int
    task: Callable[[slice], Task]
    keep: Callable[[slice, Any], None]
    sends_data: bool = True
    engine: Engine | None = None
    reproduces: Callable[[slice, Any, bool], bool | None] | None = None

    @property
    def cells_per_chunk(self) -> int:
        return (self.engine and self.engine.capacity) or CELLS_PER_CHUNK


class _Chunk(NamedTuple):
    part: int
    items: slice
    saved: Any = None


@dataclass(frozen=True)
class Runner:
    """Where and how work runs. The fields are the arguments of `fit`, and none affects results."""

    progress: bool | str = False
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    chunk_size: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("chunk_size", "threads"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.executor is not None:
            require_executor(self.executor)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must name a folder, not {self.checkpoint!r}.")

    def run(
        self,
        label: str,
        parts: Sequence[Work],
        checkpoint_key: Callable[[], JobKey] = lambda: JobKey({}),
    ) -> None:
        """Do all the work. `checkpoint_key` names what the results depend on, for a checkpoint."""
        store = None if self.checkpoint is None else Checkpoint(self.checkpoint, checkpoint_key())
        if store is not None and store.unproven:
            _recheck(store, parts)
        done = 0

        def task(chunk: _Chunk) -> Task:
            return parts[chunk.part].task(chunk.items)

        def save(chunk: _Chunk, result: Any) -> None:
            if store is not None:
                store.save(chunk.part, chunk.items, result)

        total = sum(work.items for work in parts)
        with (
            never_losing_interrupts(),
            progress_bar(self.progress, label, total) as report,
            self._workers(parts) as workers,
        ):
            chunks = self._chunks(parts, workers, store)

            def keep(chunk: _Chunk, result: Any) -> None:
                nonlocal done
                parts[chunk.part].keep(chunk.items, result)
                done += chunk.items.stop - chunk.items.start
                report(done)

            if workers is not None:
                _distribute(workers, chunks, task, save, keep)
                return
            for chunk in chunks:
                if (result := chunk.saved) is None:
                    result = task(chunk)()
                    save(chunk, result)
                keep(chunk, result)

    @contextmanager
    def _workers(self, parts: Sequence[Work]) -> Iterator[Workers | None]:
        threads = usable_threads(self.threads)
        if self.executor is not None:
            yield Workers(self.executor, self.threads or 1)
        elif (at_once := _chunks_at_once(parts, threads)) > 1:
            pool = ThreadPoolExecutor(at_once, thread_name_prefix="jaxvol-chunk")
            try:
                yield Workers(pool, max(threads, at_once), shared=True)
            finally:
                pool.shutdown(wait=False)
        else:
            yield None

    def _chunks(
        self, parts: Sequence[Work], workers: Workers | None, store: Checkpoint | None
    ) -> Iterator[_Chunk]:
        """Yield the saved chunks as they are, whatever their size, and split the gaps anew."""
        for part, work in enumerate(parts):
            max_size, reached = self.chunk_size or _usual_size(work, workers), 0
            for items in store.finished(part, work.items) if store else ():
                if store and (saved := store.load(part, items)) is not None:
                    yield from (_Chunk(part, gap) for gap in split(reached, items.start, max_size))
                    yield _Chunk(part, items, saved)
                    reached = items.stop
            yield from (_Chunk(part, gap) for gap in split(reached, work.items, max_size))


def _chunks_at_once(parts: Sequence[Work], threads: int) -> int:
    """Each device takes a chunk. The CPU takes a few, so that one's Python overlaps a kernel."""
    engines = [work.engine for work in parts if work.engine]
    if len(engines) < len(parts):
        return 1
    most = min(min(w.items * w.length // _MIN_CELLS, w.items // _MIN_ITEMS) for w in parts)
    if not all(engine.concurrent for engine in engines):
        return min(most, *(engine.n_devices for engine in engines))
    # The chunks share the threads equally.
    return max((n for n in range(2, min(most, _MAX_AT_ONCE) + 1) if threads % n == 0), default=1)


def _recheck(store: Checkpoint, parts: Sequence[Work]) -> None:
    """Refuse the checkpoint unless a saved chunk of each part is reproduced, or none can be."""
    for part, work in enumerate(parts):
        chunks = sorted(store.finished(part, work.items), key=lambda x: x.stop - x.start)
        for chunk in chunks[::-1] if store.settings_changed else chunks:
            if (saved := store.load(part, chunk)) is None:
                continue
            with muted():
                if work.reproduces is None:
                    same: bool | None = same_logliks(saved, work.task(chunk)())
                else:
                    same = work.reproduces(chunk, saved, store.settings_changed)
            if same:
                break
            if same is not None:
                raise store.other_work("the results of your own model or estimator, when run again")


def _usual_size(work: Work, workers: Workers | None) -> int:
    if workers is None:
        return chunk_size_for(work.length, work.cells_per_chunk)
    sent = work.sends_data and not workers.in_process
    max_size = chunk_size_for(work.length, _CELLS_SENT if sent else work.cells_per_chunk)
    # Every worker gets as many chunks as every other.
    rounds = max(math.ceil(work.items / (max_size * workers.slots)), 1)
    return max(math.ceil(work.items / (rounds * workers.slots)), MIN_SERIES)


def _distribute(
    workers: Workers,
    chunks: Iterator[_Chunk],
    task: Callable[[_Chunk], Task],
    save: Callable[[_Chunk, Any], None],
    keep: Callable[[_Chunk, Any], None],
) -> None:
    """Save results as they come, and keep them in order."""
    queue: deque[tuple[_Chunk, Future[Any] | None]] = deque()
    running: dict[Future[Any], _Chunk] = {}
    try:
        while True:
            slots = workers.slots
            while len(running) < _IN_FLIGHT * slots and len(queue) < _HELD * slots:
                if (chunk := next(chunks, None)) is None:
                    break
                future = workers.submit(task(chunk)) if chunk.saved is None else None
                queue.append((chunk, future))
                if future is not None:
                    running[future] = chunk
            if not queue:
                return
            if queue[0][1] in running:
                finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                # Failures come last, so that nothing that succeeded is lost.
                for each in sorted(finished, key=lambda f: f.cancelled() or bool(f.exception())):
                    save(running.pop(each), workers.result(each))
            while queue and queue[0][1] not in running:
                chunk, future = queue.popleft()
                keep(chunk, chunk.saved if future is None else future.result())
    finally:
        workers.stop()
        for future in running:
            future.cancel()
