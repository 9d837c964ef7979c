"""What a report is asked for, and each series' figures, in per cent. Volatilities are annualised.

The one-period VaR is tested out of sample, as `jaxvol backtest --test-size` tests it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.schedule import REFIT_EVERY, RefitPlan, usual_window
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.breaks import icss
from jaxvol.data.dataset import Dataset
from jaxvol.data.frequency import USUAL_TRADING_DAYS, periods_per_year
from jaxvol.evaluation.rolling import run_rolling
from jaxvol.parallel.runner import Runner
from jaxvol.risk.backtests.api import backtest_table
from jaxvol.univariate.fitting import plan
from jaxvol.univariate.result import Fit
from jaxvol.warnings import DataWarning, muted, warn

# The longer horizon of the VaR and the expected shortfall, as in the Basel rules.
RISK_HORIZON = 10
SIGNIFICANCE = 0.05
# A series too short for the usual window is tested on an expanding one that starts at this size.
SHORT_WINDOW = 250
_MIN_DAYS = 50
# A series counts in the universe's volatility over so many rows of holidays.
_ROWS_CARRIED = 5
_MIN_VALUES = 36
# In per cent a year, for the median series.
_HIGH_FOR_DECIMALS = 70.0
_PERIODS = (("day", 200, 366), ("week", 45, 55), ("month", 11, 13), ("quarter", 3.5, 4.5))


@dataclass(frozen=True, kw_only=True)
class ReportSettings:
    """`horizon` is that of the volatility's path, and `value` what a portfolio is worth.

    `inferred` says that `percent` is a guess from the size of the returns.
    """

    level: float
    horizon: int
    test_size: int
    seed: int
    percent: bool
    inferred: bool
    log: bool
    periods_per_year: float | None
    value: float | None
    progress: bool | str

    @property
    def to_percent(self) -> float:
        return 1.0 if self.percent else 100.0


class _Backtest(NamedTuple):
    """`var` is series x time, in per cent, with NaN outside the test."""

    table: pd.DataFrame
    var: Floats
    window: int


def _out_of_sample(fit: Fit, settings: ReportSettings) -> _Backtest:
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
    return _Backtest(table, var * settings.to_percent, window)


def _rolled_var(
    fit: Fit, series: Indices, window: int, expanding: bool, settings: ReportSettings
) -> Floats:
    """Refit with the settings of the fit itself."""
    data, spec = fit._fitted.data.take(series), fit._fitted.take(series).spec
    refits = RefitPlan(window, REFIT_EVERY, expanding, settings.test_size)
    job = plan(data, spec, repeats=refits.repeats(len(data.dates)))
    rolled = run_rolling(job, refits, Runner(settings.progress))
    return rolled.value_at_risk(settings.level).to_numpy().T


def has_failed(verdict: str) -> bool:
    return verdict not in ("pass", "untested")


def verdict(test: Any) -> str:
    """Judge a row of a backtest by Kupiec's test, and then by Christoffersen's of independence."""
    too_many = test.violations > test.expected
    if test.kupiec_pvalue < SIGNIFICANCE:
        return "too many" if too_many else "too few"
    if test.nobs < _MIN_DAYS:
        return "untested"
    return "clustered" if test.independence_pvalue < SIGNIFICANCE else "pass"


@dataclass(frozen=True)
class Figures:
    """`table` has one row a series. The paths are series x time, and `forecast` series x step.

    A series that has ended has NaN for every figure of the period after the last date.
    """

    fit: Fit
    table: pd.DataFrame
    returns: Floats
    volatility: Floats
    forecast: Floats
    backtest: _Backtest
    breaks: dict[int, list[int]]
    periods_per_year: Floats
    log: bool

    @property
    def data(self) -> Dataset:
        return self.fit._fitted.data

    def std_returns(self, row: int) -> Floats:
        """Return each series' return on one date over its volatility."""
        with np.errstate(all="ignore"):
            return self.returns[:, row] * np.sqrt(self.periods_per_year) / self.volatility[:, row]

    @cached_property
    def period(self) -> str:
        """What one row is called."""
        known = self.periods_per_year[~np.isnan(self.periods_per_year)]
        return next((x for x, low, high in _PERIODS if low <= np.median(known) <= high), "period")

    @cached_property
    def universe(self) -> Floats:
        """The median series' volatility on each date, and last for the period after."""
        current = self.table["volatility"].to_numpy()
        carried = pd.DataFrame(self.volatility.T).ffill(limit=_ROWS_CARRIED)
        return np.append(carried.median(axis=1), pd.Series(current).median())


def figures_of(fit: Fit, settings: ReportSettings) -> Figures:
    fitted, percent = fit._fitted, settings.to_percent
    data, periods = fitted.data, _periods(fitted.data, settings)
    annualised, live = percent * np.sqrt(periods)[:, None], ~fitted.data_flags["ended"].raised
    volatility, returns = fitted.paths.volatility * annualised, data.values * percent
    with muted():  # The fit has named these series, and the page does again.
        path = fit.forecast(settings.horizon, seed=settings.seed).volatility.to_numpy() * annualised
        tails = {name: x * percent for name, x in _tails(fit, settings).items()}
        backtest = _out_of_sample(fit, settings)
        dated = icss(data.values.T)
        long_run = fit.unconditional_volatility.to_numpy() * annualised[:, 0]
        last_var = _last_var(fit, backtest, settings)
    path[~live] = np.nan
    median = _past_years_median(volatility, periods)
    with np.errstate(all="ignore"):
        columns = {
            "volatility": path[:, 0],
            "previous": volatility[:, -1],
            "change": path[:, 0] - volatility[:, -1],
            "ratio": path[:, 0] / median,
            "median": median,
            "ahead": path[:, -1],
            "long_run": long_run,
            **{name: np.where(live, values, np.nan) for name, values in tails.items()},
            "last_return": returns[:, -1],
            "last_var": last_var,
            "last_row": fitted.screening.last_row.astype(np.int64),
        }
    if settings.inferred and not settings.percent and np.nanmedian(median) > _HIGH_FOR_DECIMALS:
        warn(
            "The returns were taken as decimals, which makes them very volatile. If they are in "
            "per cent, every figure here is 100 times too large: give --units percent.",
            DataWarning,
        )
    breaks = {int(str(i)): rows.tolist() for i, rows in dated.groupby("series")["location"]}
    table = pd.DataFrame(columns).join(backtest.table)
    return Figures(fit, table, returns, volatility, path, backtest, breaks, periods, settings.log)


def _periods(data: Dataset, settings: ReportSettings) -> Floats:
    if settings.periods_per_year is not None:
        return np.full(len(data.names), settings.periods_per_year)
    if (inferred := periods_per_year(data)) is not None:
        return inferred
    warn(
        f"There are no dates, so volatility is annualised with {USUAL_TRADING_DAYS:g} periods a "
        "year. If that is wrong, give --periods-per-year.",
        DataWarning,
    )
    return np.full(len(data.names), USUAL_TRADING_DAYS)


def _past_years_median(volatility: Floats, periods: Floats) -> Floats:
    """An old crisis in the whole history's median would hide a spike now."""
    counts = np.maximum(np.nan_to_num(periods), _MIN_VALUES).astype(np.int64)
    recent = (row[~np.isnan(row)][-count:] for row, count in zip(volatility, counts, strict=True))
    return np.array([np.median(row) if len(row) else np.nan for row in recent])


def _tails(fit: Fit, settings: ReportSettings) -> dict[str, Floats]:
    tails = {}
    for steps in (1, RISK_HORIZON):
        ahead = fit.forecast(steps, seed=settings.seed).cumulative
        tails[f"var{steps}"] = ahead.value_at_risk(settings.level)[steps].to_numpy()
        tails[f"es{steps}"] = ahead.expected_shortfall(settings.level)[steps].to_numpy()
    return tails


def _last_var(fit: Fit, backtest: _Backtest, settings: ReportSettings) -> Floats:
    """Return the VaR of the last date, from estimates that had not seen it where there are any."""
    fitted, tested = fit._fitted, backtest.var[:, -1]
    own = fit.value_at_risk(settings.level).to_numpy()[-1] * settings.to_percent
    was_updated: Mask = fitted.as_estimated.nobs < fitted.estimates.nobs
    return np.where((was_updated | np.isnan(tested)) & ~np.isnan(own), own, tested)


def breaches(table: pd.DataFrame) -> Indices:
    """Return the series whose return on the last date fell below its VaR, the furthest first."""
    hit = table[table["last_return"] < table["last_var"]]
    return (hit["last_return"] / hit["last_var"]).sort_values(ascending=False).index.to_numpy()
