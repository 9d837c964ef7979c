"""Time regime models on one core, all starts included, and count how their fits end."""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.linalg import LinAlgError

import jaxvol as jv
from bench.cases import TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns, sample_of
from bench.machine import count, describe_machine, pin

_MIN_RETURNS = 250
_ON_GARCH = ("msgarch(2)", "gray", "gray_simple")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--series", type=count, default=200, help="(default: 200)")
    parser.add_argument("--sample", type=count, default=50, help="for the peers (default: 50)")
    options = parser.parse_args()

    pin(1)
    warnings.simplefilter("ignore")
    print(describe_machine(1, ["jaxvol", "jax", "arch", "statsmodels"]))
    returns = percent_returns(choose_file(options.file))
    whole = sample_of(returns.dropna(axis=1), options.series)
    _time(whole, sample_of(whole, options.sample))

    ragged = sample_of(returns.loc[:, returns.count() >= _MIN_RETURNS], options.series)
    garch = jv.fit(ragged, "garch", progress=False).loglik
    print(f"\n{ragged.shape[1]} series with {_MIN_RETURNS} or more returns")
    for text in _ON_GARCH:
        fit = jv.fit(ragged, text, progress=False)
        print(
            f"{text:<12} converged {fit.converged.mean():.1%}, below GARCH "
            f"{(fit.loglik < garch - TOLERANCE).mean():.1%}, "
            f"flipping {fit.flags.str.contains('flipping').mean():.0%}"
        )


def _time(whole: pd.DataFrame, sample: pd.DataFrame) -> None:
    from arch import arch_model
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    def regression(y: Any) -> float:
        try:
            return MarkovRegression(y, 2, switching_variance=True).fit().llf
        except LinAlgError:
            return math.nan

    def garch(y: Any) -> float:
        fitted = arch_model(y).fit(disp="off")
        fitted.std_err  # noqa: B018  Computed on first use.
        return fitted.loglikelihood

    print(f"{whole.shape[1]} series of {len(whole):,} returns; the peers fit {sample.shape[1]}")
    for text in ("markov(2)", *_ON_GARCH):
        jv.fit(whole.iloc[:, :2], text, progress=False)
        times = []
        for _ in range(3):
            started = time.perf_counter()
            fit = jv.fit(whole, text, progress=False)
            times.append(1000 * (time.perf_counter() - started) / whole.shape[1])
        nested = text in _ON_GARCH
        theirs, loglik = _loop(garch if nested else regression, sample)
        ours, lower = statistics.median(times), (fit.loglik[sample.columns] < loglik - TOLERANCE)
        print(
            f"{text:<12}{ours:6.1f} ms a series, {fit.converged.mean():.1%} converged; "
            f"{'GARCH(1,1) in arch' if nested else 'statsmodels'} {theirs:.1f} ms, ratio "
            f"{theirs / ours:.2f}; a lower likelihood than the peer's in {lower.mean():.0%}",
            flush=True,
        )


def _loop(fit: Callable[[Any], float], returns: pd.DataFrame) -> tuple[float, "pd.Series[float]"]:
    """Return the milliseconds a series, and the log-likelihoods."""
    fit(returns.iloc[:, 0].to_numpy())
    started = time.perf_counter()
    loglik = pd.Series({name: fit(y.to_numpy()) for name, y in returns.items()})
    return 1000 * (time.perf_counter() - started) / returns.shape[1], loglik


if __name__ == "__main__":
    main()
