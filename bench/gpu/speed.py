"""Timing whole jobs, from Python to labelled results, on the gpu engine and on the CPU."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.data import percent_returns
from bench.gpu.agreement import TRUTH
from jaxvol.cli.simulate import simulate_universe
from jaxvol_kernels import available_cores
from jaxvol_kernels.gpu import device
from jaxvol_kernels.gpu.devices import find_devices

_UNIVERSE, _WINDOW = (2_862, 2_500), 1_000
# The CPU is timed on at most so many replicates or refits for each core, and scaled up.
_ON_A_CORE = 20_000
# A job is repeated until it has taken this long, and its best run counts.
_PATIENCE_SECONDS, _MAX_REPEATS = 6.0, 9

# Does the job on an engine and some threads.
Run = Callable[[str, int | None], object]


class Timing(NamedTuple):
    """Seconds for the whole job. `spent` splits the gpu engine's by activity, and by kernel."""

    items: int
    gpu: float
    spent: dict[str, float]
    launches: int
    compiling: float
    one_core: float
    all_cores: float


def universe(path: Path | None) -> pd.DataFrame:
    """Return a file's returns, or simulated ones of which half were listed late."""
    if path is not None:
        return percent_returns(path)
    (count, length), rng = _UNIVERSE, np.random.default_rng(0)
    listed = np.where(rng.random(count) < 0.5, 0, rng.integers(0, length - 50, count))
    return simulate_universe(count, length)[1].mask(np.arange(length)[:, None] < listed)


def _fit(returns: pd.DataFrame, engine: str, threads: int | None) -> object:
    fit = jv.fit(returns, "gjr+t", engine=engine, threads=threads, progress=False)
    if fit.engine != engine:
        raise RuntimeError(f"The fit ran on the {fit.engine} engine.")
    return fit.params, fit.std_errors()


def time_fit(path: Path | None) -> Timing:
    returns = universe(path)
    count = int(returns.count().sum())
    return _timing(lambda _: (count, lambda *where: _fit(returns, *where)), count)


def time_study(replicates: int) -> Timing:
    def sized(count: int) -> tuple[int, Run]:
        options: dict[str, Any] = {"n_obs": _WINDOW, "replicates": count, "progress": False}
        return count, lambda engine, threads: jv.monte_carlo(
            jv.Design("garch+t", TRUTH),
            "garch+t",
            seed=1,
            engine=engine,
            threads=threads,
            **options,
        )

    return _timing(sized, replicates)


def time_rolling(refits: int, path: Path | None) -> Timing:
    returns = universe(path)
    returns = returns.loc[:, returns.count() > _WINDOW]
    totals = (returns.count() - _WINDOW).cumsum().to_numpy()

    def sized(count: int) -> tuple[int, Run]:
        some = returns.iloc[:, : np.searchsorted(totals, count) + 1]
        return (
            int(totals[some.shape[1] - 1]),
            lambda engine, threads: (
                jv.rolling(
                    some, "garch+t", window=_WINDOW, engine=engine, threads=threads, progress=False
                ).params
            ),
        )

    return _timing(sized, refits)


def time_first_fit(path: Path | None) -> float:
    """This must be the process's first use of the engine."""
    returns, started = universe(path), time.perf_counter()
    _fit(returns, "gpu", None)
    return time.perf_counter() - started


def _timing(sized: Callable[[int], tuple[int, Run]], wanted: int) -> Timing:
    """`sized` makes the job with about so many items, and says how many it has."""
    sized(2_000)[1]("gpu", None)
    compiling = device.seconds_spent["compiling"]
    count, run = sized(wanted)
    seconds, spent, launches = _best_run(run, "gpu", None)
    on_cpu = []
    for cores in (1, available_cores()):
        done, run = sized(min(wanted, _ON_A_CORE * cores))
        run("simd", cores)
        on_cpu.append(_best_run(run, "simd", cores)[0] * count / done)
    return Timing(count, seconds, spent, launches, compiling, *on_cpu)


def _best_run(run: Run, engine: str, threads: int | None) -> tuple[float, dict[str, float], int]:
    """Return the seconds of the quickest run, how the devices spent them, and its launches."""
    runs: list[tuple[float, dict[str, float], int]] = []
    while len(runs) < _MAX_REPEATS and (
        len(runs) < 3 or sum(each[0] for each in runs) < _PATIENCE_SECONDS
    ):
        device.seconds_spent.clear()
        device.calls_made.clear()
        started = time.perf_counter()
        run(engine, threads)
        seconds = time.perf_counter() - started
        runs.append((seconds, dict(device.seconds_spent), device.calls_made["kernels"]))
    # The kernels of the host's stand-in are so slow that their noise would hide all else.
    stands_in = engine == "gpu" and not find_devices()[0].is_cuda
    return min(runs, key=lambda each: each[0] - (each[1]["kernels"] if stands_in else 0))
