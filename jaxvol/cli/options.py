"""The options that several commands share, and the decorator that expands groups of them.

The group `Parallel` spreads a command's work over processes, and lets it resume.
"""

import inspect
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option
from typer.models import OptionInfo

from jaxvol._util.validation import require_count, require_probability
from jaxvol.cli.console import plain_messages, tell

# The library's name for an option, by which its limit is known.
_ARGUMENT_NAMES = {"paths": "n_paths"}
_CONNECT_TIMEOUT = 10
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def count(description: str) -> OptionInfo:
    return Option(min=1, help=description)


def written_file(description: str, metavar: str = "FILE") -> OptionInfo:
    return Option(metavar=metavar, readable=False, help=description)


ModelText = Annotated[
    str, Option("--model", "-m", help="Terms joined by '+': see 'jaxvol models'.")
]
ModelToUse = Annotated[str | None, Option("--model", "-m", help="By default, garch(1,1).")]
SavedFit = Annotated[
    Path | None, Option("--fit", metavar="FIT", help="A saved fit, to use in place of --model.")
]
Save = Annotated[Path | None, written_file("Also save the fit, for jv.load.", "FIT")]
Level = Annotated[float, Option(help="The probability of a return below the VaR.")]
Method = Annotated[
    Literal["model", "empirical", "evt"],
    Option(help="The quantile of the fitted distribution, the residuals, or their Pareto tail."),
]
PeriodsPerYear = Annotated[
    float | None, Option(help="For the annualised volatility. By default, from the dates.")
]
Seed = Annotated[int, Option(min=0, help="The seed of all random draws.")]
Threads = Annotated[int | None, count("The maximum number of threads. By default, one per core.")]


@dataclass(frozen=True, kw_only=True)
class Verbosity:
    quiet: Annotated[bool, Option("--quiet", "-q", help="Report only warnings and errors.")] = False

    @property
    def progress(self) -> bool | str:
        return False if self.quiet else "auto"

    def tell(self, message: str) -> None:
        if not self.quiet:
            tell(message)


def require_level(level: float) -> None:
    require_probability("--level", level, "0.01 for the worst 1%")


def limited_to(threads: int | None) -> AbstractContextManager[object]:
    """Return a context in which the kernels use at most so many threads."""
    from jaxvol_kernels.threads import as_worker, usable_threads

    cores = usable_threads(threads)
    return as_worker(lambda: cores)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Prepare a function for Typer, and run it under `plain_messages`.

    A parameter whose type is a dataclass is an option group: each field becomes an option.
    """
    options = dict(inspect.signature(function).parameters)
    groups: dict[str, Any] = {
        n: p.annotation for n, p in options.items() if is_dataclass(p.annotation)
    }
    for name, group in groups.items():
        del options[name]
        options |= inspect.signature(group).parameters

    @wraps(function)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values[field.name] for field in fields(group)})
        with plain_messages():
            for name, value in values.items():
                if type(value) is int:
                    require_count(_ARGUMENT_NAMES.get(name, name), value, minimum=0)
            function(**{name: values[name] for name in inspect.signature(function).parameters})

    parameters = [option.replace(kind=option.KEYWORD_ONLY) for option in options.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in parameters}
    return run


def named_values(option: str, settings: Sequence[str], names: Sequence[str]) -> dict[str, float]:
    """Read NAME=VALUE pairs, each for one of a model's parameters."""
    from jaxvol.estimation.user_params import require_names

    pairs = []
    for setting in settings:
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{option} takes a name and a number, as in nu=8, not {setting!r}.")
        pairs.append((name.strip(), value))
    require_names(option, [name for name, _ in pairs], names, optional=names)
    return dict(pairs)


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
