"""`rolling`: out-of-sample forecasts from a rolling or expanding estimation window."""

import os
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag, taken, warn_of_flags, with_flags
from jaxvol._util.schedule import RefitPlan, Schedule
from jaxvol._util.status import EXPLANATIONS, Status, Statuses, labelled, succeeded, warning_for
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_bool, require_count
from jaxvol.data.data_flags import data_flags, without_ended
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.inputs import input_flags
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.filtering import FilteredPaths, may_explode
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.flags import bound_texts, estimate_flags, unexpected, unstable_filter
from jaxvol.estimation.job import Job, checkpoint_key
from jaxvol.evaluation.windows import Windows
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.forecasting.var_es import RiskSpec, daily_risks
from jaxvol.forecasting.var_es_methods import RiskMeasures
from jaxvol.inference.diagnostics.goodness_of_fit import CUTS
from jaxvol.inference.diagnostics.table import labelled_tests, residual_tests
from jaxvol.models.model import Model
from jaxvol.parallel.chunks import slices
from jaxvol.parallel.runner import Runner
from jaxvol.plotting.canvas import Scale
from jaxvol.results.base import Refitted
from jaxvol.results.display import status_counts
from jaxvol.univariate.fitting import as_dataset, plan, read_settings
from jaxvol.univariate.plots import plot_rolling
from jaxvol.warnings import warn_of_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Rolling(Refitted, RiskMeasures):
    """One-step forecasts, each from a fit to earlier returns alone.

    Tables over time are dates x series, with NaN before a series' first forecast. Tables of the
    refits have the rows (series, date), where the date is the first that the refit forecasts.
    The flags are those of each series' data and of its last refit, but any refit can raise
    "collinear" or "non_invertible".

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> rolled = jv.rolling(returns, window=800, refit_every=100)
        >>> len(rolled.to_frame()), rolled.backtest(0.05)["nobs"].tolist()
        (4, [200, 200])
    """

    def __init__(self, windows: Windows, estimates: Estimates) -> None:
        self._windows, self._estimates = windows, estimates
        self._data = windows.job.data

    def __repr__(self) -> str:
        statuses = status_counts(self.status)
        return f"<Rolling {self.model} on {len(self._data.names):,} series; refits: {statuses}>"

    @property
    def model(self) -> Model:
        """The model, without its regressors."""
        return self._windows.job.model.without_regressors()

    @property
    def mean(self) -> FrameOrSeries:
        """The forecast mean of each return, dates x series."""
        return self._data.over_time(self._paths.mean)

    @property
    def volatility(self) -> FrameOrSeries:
        """The forecast standard deviation of each return, dates x series."""
        return self._data.over_time(self._paths.volatility)

    @property
    def residuals(self) -> FrameOrSeries:
        """The returns less their forecast means."""
        return self._data.over_time(self._data.values - self._paths.mean)

    @property
    def std_residuals(self) -> FrameOrSeries:
        """The residuals divided by the volatility."""
        return self.residuals / self.volatility

    @property
    def params(self) -> pd.DataFrame:
        """The parameters in force from each refit on. One that failed keeps the last good ones."""
        source = self._windows.in_force(self._estimates)
        values = np.where(source[:, None] >= 0, self._estimates.params[source], np.nan)
        return pd.DataFrame(values, self._index, list(self._windows.job.model.param_names))

    def to_frame(self) -> pd.DataFrame:
        """Return the refits as one table.

        Returns:
            One row per refit: its window's first and last date, status, carried (whether its
            parameters are an earlier window's), nobs, loglik, the parameters, flags (of the series'
            data and of the refit), flag_details and at_bound.
        """
        windows, estimates = self._windows, self._estimates
        columns = {
            "first": windows.dates(windows.schedule.start),
            "last": windows.dates(windows.schedule.end - 1),
            "status": labelled(estimates.status),
            "carried": ~succeeded(estimates.status) & (windows.in_force(estimates) >= 0),
            "nobs": estimates.nobs,
            "loglik": estimates.loglik,
        }
        table = pd.concat([pd.DataFrame(columns, self._index), self.params], axis=1)
        flags = taken(self._data_flags, windows.schedule.series) | self._refit_flags
        bounds = bound_texts(windows.job.estimator.bound_names, estimates.at_bound)
        return with_flags(table, flags, at_bound=bounds)

    def diagnostics(self, lags: int = 10, bds: bool = True) -> FrameOrSeries:
        """Test the standardised residuals out of sample.

        Args:
            lags, bds: As in `Fit.diagnostics`.

        Returns:
            One row per series, with the columns of `Fit.diagnostics`.
        """
        return _diagnose_windows(self._windows, self._estimates, lags, bds)

    def plot(
        self,
        kind: str | None = None,
        *,
        series: Any = None,
        level: float | None = None,
        method: str = "model",
        ax: "Axes | None" = None,
        percent: bool | None = None,
        periods_per_year: float | None = None,
    ) -> "Figure":
        """Draw the forecasts.

        Args:
            kind: For one series "var" (the default) or "volatility". For many, "universe".
            series: The name of the series to draw, if there are several.
            level, method, ax, percent, periods_per_year: As in `Fit.plot`.

        Returns:
            The Matplotlib figure.
        """
        scale = Scale(self._data, percent, periods_per_year)
        return plot_rolling(self, scale, kind, series, level, method, ax)

    @property
    def _returns(self) -> Dataset:
        return self._data

    @property
    def _refit_series(self) -> Indices:
        return self._windows.schedule.series

    @property
    def _refit_rows(self) -> Indices:
        return self._windows.rows(self._windows.schedule.end)

    @property
    def _statuses(self) -> Statuses:
        return self._estimates.status

    def _take(self, rows: Indices, *, single: bool) -> Self:
        kept, series = self._refits_of(rows)
        old = self._windows.schedule
        job = self._windows.job.part(rows)._replace(data=self._data.take(rows, single=single))
        windows = Windows(job, Schedule(series, old.start[kept], old.end[kept]))
        return type(self)(windows, self._estimates.take(kept))

    @property
    def _data_flags(self) -> dict[str, Flag]:
        flags = data_flags(self._data, autoregressive=bool(self.model.mean.p))
        return flags | input_flags(self._data, self._windows.job.model)

    @cached_property
    def _refit_flags(self) -> dict[str, Flag]:
        job, samples = self._windows.job, self._windows.samples()
        series = self._windows.schedule.series.tolist()
        flags = estimate_flags(job.estimator, self._estimates, job.data, samples, series)
        if may_explode(job.model):
            schedule = self._windows.schedule
            unstable = self._filtered[2][schedule.series, self._windows.rows(schedule.end)] > 0
            flags["non_invertible"] = Flag(flags["non_invertible"].raised | unstable)
        return flags

    @property
    def _last_in_force(self) -> Indices:
        """The refit whose estimates each series ends with, or -1."""
        last = np.full(len(self._data.names), -1)
        last[self._windows.schedule.series] = self._windows.in_force(self._estimates)
        return last

    @property
    def _flags(self) -> dict[str, Flag]:
        series, refits = self._windows.schedule.series, self._refit_flags
        last = self._last_in_force
        flags = self._data_flags | taken(refits, last)
        # A dummy that is zero in an early window, or a filter that explodes after one, leaves
        # those forecasts arbitrary.
        for name in refits.keys() & {"collinear", "non_invertible"}:
            affected, last = np.flatnonzero(refits[name].raised), np.full_like(last, -1)
            last[series[affected]] = affected
            flags |= taken({name: refits[name]}, last)
        return flags

    @property
    def _paths(self) -> FilteredPaths:
        return FilteredPaths(*self._filtered[:2])

    @cached_property
    def _filtered(self) -> Floats:
        """The mean, the volatility, and whether the window's filter was unstable."""

        def forecasts(fitted: FittedState) -> tuple[Floats, Mask]:
            mean, volatility = fitted.later_paths
            unstable = np.zeros(len(mean), dtype=bool)
            if may_explode(fitted.model):
                unstable = unstable_filter(Flag(unstable), fitted.end.monitor).raised
            lost = np.isnan(volatility) & ~np.isnan(fitted.later[0].values)
            marks = np.broadcast_to(unstable[:, None], mean.shape)
            return np.stack([mean, volatility, marks]), np.asarray(lost.any(axis=1))

        paths, lost = self._windows.ahead(self._estimates, 3, forecasts)
        message = (
            "The variance of $count series ($names) turns negative out of sample, so some "
            "forecasts are NaN. Use egarch, whose variance is always positive."
        )
        warn_of_series(self._data.names, lost, message)
        return paths

    def _risks(self, *specs: RiskSpec) -> tuple[list[Floats], Mask]:
        def risks(fitted: FittedState) -> tuple[Floats, Mask]:
            values, outside = daily_risks(fitted, specs, later_only=True)
            return np.stack(values), outside

        values, outside = self._windows.ahead(self._estimates, len(specs), risks)
        return list(values), outside


def _diagnose_windows(
    windows: Windows, estimates: Estimates, lags: int, bds: bool
) -> FrameOrSeries:
    """Test each residual against the distribution of the window that forecast it."""
    lags, data, parts = require_count("lags", lags), windows.job.data, []
    require_bool("bds", bds)
    for chunk in slices(len(data.names), (2 + len(CUTS)) * len(data.dates)):
        some, refits = windows.part(chunk)
        z, pit, *at_cuts = some.ahead(estimates.take(refits), 2 + len(CUTS), _transforms)[0]
        known = dict(zip(CUTS, at_cuts, strict=True))

        def cdf(x: Any, known: dict[float, Floats] = known, pit: Floats = pit) -> Floats:
            return pit if np.ndim(x) else known[x]

        parts.append(residual_tests(z, cdf, lags, bds))
    return labelled_tests(data, parts)


def _transforms(fitted: FittedState) -> tuple[Floats, Mask]:
    """Return the later rows' residuals, and their distribution function there and at the cuts."""
    later = slice(len(fitted.in_sample.dates), None)
    z = fitted.std_residuals[:, later]
    distribution = fitted_distribution(
        fitted, read_outputs=lambda x, fn: x.outputs(fn, later_only=True)
    )
    probabilities = [np.broadcast_to(distribution.cdf(x), z.shape) for x in (z, *CUTS)]
    return np.stack([z, *probabilities]), np.zeros(len(z), dtype=bool)


def rolling(
    data: Any,
    model: Model | str = "garch(1,1)",
    *,
    window: int,
    refit_every: int = 1,
    expanding: bool = False,
    test_size: int | None = None,
    warm_start: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Rolling:
    """Refit a model on a window that moves through each series, and forecast beyond it.

    All counts are of a series' own returns, so gaps and late starts do not shorten a window.

    Args:
        data, model: As in `fit`.
        window: How many returns each fit sees; or the first, if the window is expanding.
        refit_every: How many returns pass between refits. Meanwhile the last fit filters them.
        expanding: Keep the window's start at the series' first return.
        test_size: Forecast only this many last returns. By default, all after the first window.
        warm_start: Search from scratch every 10 returns, and start the refits between from there.
            Without it, each refit is exactly `fit` on its window.
        executor, checkpoint, chunk_size, progress, settings: As in `fit`.

    Returns:
        The forecasts, as dates x series, and the estimates of each refit.

    Examples:
        >>> returns = np.random.default_rng(0).normal(size=(200, 3))
        >>> rolling(returns, "constvar", window=150, refit_every=25).volatility.dropna().shape
        (50, 3)
    """
    refits = RefitPlan(window, refit_every, expanding, test_size)
    require_bool("warm_start", warm_start)
    runner = Runner(progress, executor, checkpoint, chunk_size, settings.get("threads"))
    dataset = as_dataset(data, settings.get("zeros"))
    spec, given = read_settings(model, settings)
    job = plan(dataset, spec, given, refits.repeats(len(dataset.dates)))
    given.warn_of_unused([job.model])
    return run_rolling(job, refits, runner, warm_start=bool(warm_start))


def run_rolling(job: Job, refits: RefitPlan, runner: Runner, *, warm_start: bool = True) -> Rolling:
    """Do the work of `rolling`, whose arguments have been read and checked."""
    if refits.window >= len(job.data.dates):
        raise ValueError(
            f"window is {refits.window:,}, which leaves none of the {len(job.data.dates):,} rows "
            "to forecast. Give a shorter window or more data."
        )
    lengths = job.data.lengths
    windows = Windows(job, refits.schedule(lengths))
    work, estimates = windows.work(warm_start)
    key = partial(
        checkpoint_key,
        "rolling",
        [job],
        window=refits.window,
        refit_every=refits.refit_every,
        expanding=refits.expanding,
        test_size=refits.test_size,
        warm_start=warm_start,
    )
    runner.run(str(job.model), [work], key)
    _warn_of_windows(windows, estimates, refits.window)
    result = Rolling(windows, estimates)
    forecast = np.isin(np.arange(len(lengths)), windows.schedule.series)
    warn_of_flags(without_ended(unexpected(result._flags, job.model)), job.data.names, forecast)
    return result


def _warn_of_windows(windows: Windows, estimates: Estimates, window: int) -> None:
    names, series = windows.job.data.names, windows.schedule.series
    every = np.arange(len(names))
    message = (
        f"$count series ($names) have no more than the window's {window:,} returns, and so no "
        "forecasts."
    )
    warn_of_series(names, ~np.isin(every, series), message)
    for status in map(Status, np.unique(estimates.status[~succeeded(estimates.status)])):
        message = (
            f"$count refits ended as {status.label!r} (of $names), and keep their series' last "
            f"good parameters. {EXPLANATIONS[status]}"
        )
        warn_of_series(names[series], estimates.status == status, message, warning_for(status))
