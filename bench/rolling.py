"""Time daily refits of GARCH-t on a moving window against a loop over arch, on one core."""

import argparse
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.cases import TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine, peak_megabytes, pin

_MODEL, _WINDOW, _DAYS = "garch(1,1)+t", 1_000, 250


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--series", type=count, default=100, help="(default: 100)")
    parser.add_argument("--sample", type=count, default=300, help="arch's windows (default: 300)")
    parser.add_argument("--repeats", type=count, default=3, help="of jaxvol's run (default: 3)")
    options = parser.parse_args()

    pin(1)
    print(describe_machine(1, ["jaxvol", "jax", "arch"]))
    returns = sample_of(percent_returns(choose_file(options.file)).dropna(axis=1), options.series)
    times = []
    for _ in range(1 + options.repeats):
        started = time.perf_counter()
        rolled = _roll(returns, warm_start=True)
        volatility = rolled.volatility
        times.append(time.perf_counter() - started)
    peak = peak_megabytes()
    fits, seconds = len(rolled.params), statistics.median(times[1:])
    each, ratios = _loop_over_arch(returns, volatility, options.sample)

    started = time.perf_counter()
    gap = _roll(returns, warm_start=False).to_frame()["loglik"] - rolled.to_frame()["loglik"]
    print(
        f"{fits:,} fits of {_MODEL} with their forecasts, {rolled.converged.mean():.2%} converged\n"
        f"jaxvol  {seconds:8.1f} s ({times[0]:.1f} s with compilation), "
        f"peak {peak:.0f} MB\n"
        f"arch    {each * fits:8.1f} s, from {options.sample} windows: {each * fits / seconds:.0f} "
        f"times as long. Its volatility differs by a median of {np.median(abs(ratios - 1)):.2%}.\n"
        f"Without warm starts: {time.perf_counter() - started:.1f} s, and a likelihood higher by "
        f"over {TOLERANCE} in {(gap > TOLERANCE).mean():.2%} of windows."
    )


def _roll(returns: pd.DataFrame, *, warm_start: bool) -> jv.Rolling:
    return jv.rolling(
        returns, _MODEL, window=_WINDOW, test_size=_DAYS, warm_start=warm_start, progress=False
    )


def _loop_over_arch(
    returns: pd.DataFrame, volatility: pd.DataFrame, sample: int
) -> tuple[float, "np.typing.NDArray[np.float64]"]:
    """Return the seconds a window, and arch's forecasts over jaxvol's."""
    from arch import arch_model

    rng = np.random.default_rng(0)
    days = len(returns) - 1 - rng.integers(_DAYS, size=sample + 1)
    series = rng.integers(returns.shape[1], size=sample + 1)
    values, times, forecasts = returns.to_numpy(), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for day, column in zip(days, series, strict=True):
            started = time.perf_counter()
            fitted = arch_model(values[day - _WINDOW : day, column], dist="t").fit(disp="off")
            forecasts.append(fitted.forecast().variance.iloc[-1, 0] ** 0.5)
            times.append(time.perf_counter() - started)
    return statistics.mean(times[1:]), np.array(forecasts) / volatility.to_numpy()[days, series]


if __name__ == "__main__":
    main()
