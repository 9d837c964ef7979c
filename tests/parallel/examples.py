"""Data, and one call of each function that can be spread over workers."""

import warnings
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd

import jaxvol as jv

TRUTH = {"mu": 0.02, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.88}
DESIGN = jv.Design("garch", TRUTH)


def universe(count, length):
    """Dated returns of unequal lengths, with gaps."""
    returns = jv.simulate("garch", TRUTH, length, count, seed=3).returns.copy()
    for number in range(0, count, 3):
        returns.iloc[: number % 50, number] = np.nan
        returns.iloc[100:103, number] = np.nan
    dates = pd.bdate_range("2015-01-05", periods=length, name="date")
    return returns.set_axis(dates).set_axis([f"S{i}" for i in range(count)], axis=1)


def _fit(returns, **where):
    fit = jv.fit(returns, fixed={"mu": returns.mean()}, **where)
    return [fit.to_frame(), fit.cov("hessian"), fit.volatility]


def _select(returns, **where):
    choice = jv.select(returns, ["garch", "ar(1)+garch"], **where)
    return [choice.table, choice.best.to_frame()]


def _rolling(returns, **where):
    rolled = jv.rolling(returns, window=300, refit_every=4, test_size=30, **where)
    return [rolled.to_frame(), rolled.volatility]


def _compare(returns, **where):
    models = ["ewma(0.94)", "ar(1)+garch"]
    comparison = jv.compare(
        returns, models, test_size=60, refit_every=30, bds=False, n_boot=50, **where
    )
    return [
        comparison.in_sample,
        comparison.out_of_sample,
        comparison.backtests,
        comparison.forecasts[models[1]].params,
    ]


def _monte_carlo(returns, **where):
    estimators = {"garch": "garch", "spread": lambda batch: batch.std()}
    study = jv.monte_carlo(DESIGN, estimators, n_obs=[200, 300], replicates=20, seed=1, **where)
    return [study.results]


CALLS = {
    "fit": _fit,
    "select": _select,
    "rolling": _rolling,
    "compare": _compare,
    "monte_carlo": _monte_carlo,
}


def assert_identical(found, expected):
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jv.JaxvolWarning)
        return call(), [str(warning.message) for warning in caught]


class Counting(Executor):
    """Runs each task at once, as if in another process, until it is interrupted at `limit`."""

    _max_workers = 1

    def __init__(self, limit=None):
        self.sizes, self.limit = [], limit

    def submit(self, function, *arguments):
        if len(self.sizes) == self.limit:
            raise KeyboardInterrupt
        self.sizes.append(len(arguments[0]))
        future = Future()
        future.set_result(function(*arguments))
        return future
