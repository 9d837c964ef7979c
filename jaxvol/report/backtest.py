"""Each series' one-period VaR out of sample, as `jaxvol backtest --test-size` tests it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.schedule import REFIT_EVERY, RefitPlan, usual_window
from jaxvol._util.typing import Floats, Indices
from jaxvol.evaluation.rolling import run_rolling
from jaxvol.parallel.runner import Runner
from jaxvol.report.settings import ReportSettings
from jaxvol.risk.backtests.api import backtest_table
from jaxvol.univariate.fitting import plan
from jaxvol.univariate.result import Fit

SIGNIFICANCE = 0.05
# A series too short for the usual window is tested on an expanding one that starts at this size.
SHORT_WINDOW = 250
_MIN_DAYS = 50


class Backtest(NamedTuple):
    """`var` is series x time, in per cent, with NaN outside the test."""

    table: pd.DataFrame
    var: Floats
    window: int


def out_of_sample(fit: Fit, settings: ReportSettings) -> Backtest:
    data = fit._fitted.data
    window, var = usual_window(len(data.dates)), np.full(data.shape, np.nan)
    needed = window + (min(settings.test_size, _MIN_DAYS) if window > SHORT_WINDOW else 1)
    long = data.lengths >= needed
    short = ~long & (data.lengths > SHORT_WINDOW)
    for chosen, size, expanding in ((long, window, False), (short, SHORT_WINDOW, True)):
        if len(series := np.flatnonzero(chosen)):
            var[series] = _rolled_var(fit, series, size, expanding, settings)
    tests = pd.DataFrame(backtest_table(data.values, var, settings.level))
    names = ["violations", "expected", "kupiec_pvalue", "independence_pvalue", "traffic_light"]
    table = tests[names].assign(
        tested=tests["nobs"], verdict=list(map(verdict, tests.itertuples()))
    )
    return Backtest(table, var * settings.to_percent, window)


def _rolled_var(
    fit: Fit, series: Indices, window: int, expanding: bool, settings: ReportSettings
) -> Floats:
    """Refit with the settings of the fit itself."""
    data, spec = fit._fitted.data.take(series), fit._fitted.take(series).spec
    refits = RefitPlan(window, REFIT_EVERY, expanding, settings.test_size)
    job = plan(data, spec, repeats=refits.repeats(len(data.dates)))
    rolled = run_rolling(job, refits, Runner(settings.progress))
    return rolled.value_at_risk(settings.level).to_numpy().T


def verdict(test: Any) -> str:
    """Judge a row of a backtest by Kupiec's test, and then by Christoffersen's of independence."""
    too_many = test.violations > test.expected
    if test.kupiec_pvalue < SIGNIFICANCE:
        return "too many" if too_many else "too few"
    if test.nobs < _MIN_DAYS:
        return "untested"
    return "clustered" if test.independence_pvalue < SIGNIFICANCE else "pass"
