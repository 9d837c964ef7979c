"""The parametric and the residual bootstrap: standard errors and percentile intervals."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags
from jaxvol._util.status import succeeded
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import (
    require_cells,
    require_choice,
    require_count,
    require_path_steps,
    require_probability,
)
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.data.inputs import of_series
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.forecast import Interval, warn_of_old_origins
from jaxvol.forecasting.innovations import Innovations, ResampledInnovations
from jaxvol.forecasting.simulated_paths import as_panel, cap_volatility, draw_rows, follow
from jaxvol.inference.resampling import Replicates, Resampler
from jaxvol.results.base import PerSeries
from jaxvol.warnings import ConvergenceWarning, warn_of_series

METHODS = {"parametric": Innovations, "residual": ResampledInnovations}
_MAX_FAILURE_RATE = 0.05


class Bootstrap(PerSeries):
    """The estimates from each replicate of each series, as `Fit.bootstrap` returns them.

    Replicates that did not converge are NaN, and count in no error or interval.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> fit = jv.fit(returns, "garch")
        >>> boot = fit.bootstrap(49)
        >>> boot.params.shape, boot.std_errors().shape, boot.conf_int(0.9).shape
        ((98, 4), (2, 4), (8, 2))
        >>> boot.forecast_interval(5, of="volatility", n_paths=490).upper.shape
        (2, 5)
    """

    def __init__(self, innovations: Innovations, params: Floats, seed: int) -> None:
        self._innovations, self._params, self._seed = innovations, params, seed
        self._fitted, self._data = innovations.fitted, innovations.fitted.in_sample
        self._names = list(self._fitted.model.param_names)

    def __repr__(self) -> str:
        count, n_boot, _ = self._params.shape
        return f"<Bootstrap of {self._fitted.model}: {n_boot:,} replicates of {count:,} series>"

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with rows (series, replicate) and a column for each parameter."""
        index = self._data.rows_for(pd.Index(range(self._params.shape[1]), name="replicate"))
        return pd.DataFrame(self._params.reshape(len(index), -1), index, self._names, copy=True)

    @property
    def failed(self) -> SeriesOrScalar:
        """How many of each series' replicates did not converge."""
        return self._data.by_series(np.isnan(self._params[:, :, 0]).sum(axis=1), "failed")

    def std_errors(self) -> FrameOrSeries:
        """Return the standard deviation of the replicates' estimates, series x parameter."""
        deviations = [pd.DataFrame(each).std().to_numpy() for each in self._params]
        return self._data.by_column(np.array(deviations), self._names)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return percentile intervals for the parameters.

        Args:
            level: Their coverage.

        Returns:
            Rows (series, parameter), with the columns "lower" and "upper".
        """
        tails = _tail_levels(level)
        ends = np.full((len(self._params), len(self._names), 2), np.nan)
        for series, params in self._usable():
            ends[series] = np.quantile(params, tails, axis=0, method="weibull").T
        index = self._data.rows_for(pd.Index(self._names, name="parameter"))
        return pd.DataFrame(ends.reshape(-1, 2), index, ["lower", "upper"])

    def forecast_interval(
        self,
        horizon: int = 1,
        level: float = 0.95,
        *,
        of: str = "returns",
        x: Any = None,
        variance_x: Any = None,
        n_paths: int = 10_000,
    ) -> Interval:
        """Return prediction intervals that allow for parameter uncertainty.

        Each replicate's parameters filter the real returns, and drive their share of the paths.

        Args:
            horizon, x, variance_x: As in `Fit.forecast`.
            level: The coverage.
            of: "returns", their "cumulative" sums, or the "volatility".
            n_paths: For each series.

        Returns:
            The pair `lower` and `upper`, each series x step.
        """
        require_choice("of", of, ("returns", "cumulative", "volatility"))
        horizon, tails = require_count("horizon", horizon), _tail_levels(level)
        require_path_steps(require_count("n_paths", n_paths), horizon)
        require_cells(series=len(self._params), horizon=horizon)
        warn_of_old_origins(self._fitted.latest)
        regressors = self._fitted.future_regressors(x, variance_x, horizon)
        ends = np.full((2, len(self._params), horizon), np.nan)
        for series, params in self._usable():
            each = math.ceil(n_paths / len(params))
            returns, volatility = self._paths(series, params, of_series(regressors, series), each)
            with np.errstate(invalid="ignore"):
                paths = volatility if of == "volatility" else returns
                if of == "cumulative":
                    paths = paths.cumsum(axis=1)
                ends[:, series] = np.quantile(paths, tails, axis=0)
        steps = pd.RangeIndex(1, horizon + 1, name="step")
        return Interval(*(self._data.by_column(end, steps) for end in ends))

    @property
    def _flags(self) -> Flags:
        return self._fitted.flags

    def _take(self, rows: Indices, *, single: bool) -> Self:
        innovations = replace(self._innovations, fitted=self._fitted.take(rows, single=single))
        return type(self)(innovations, self._params[rows], self._seed)

    def _overview(self) -> FrameOrSeries:
        errors = np.atleast_2d(self.std_errors()).T
        columns = {f"{name}_se": each for name, each in zip(self._names, errors, strict=True)}
        return self._table_of(failed=self.failed, **columns)

    def _paths(self, series: int, params: Floats, regressors: Floats, each: int) -> Floats:
        """Return the returns and the volatility, as path x step."""
        own = self._fitted.latest.take(np.array([series]))
        copies = own.take(np.zeros(len(params), dtype=np.int64))
        estimates = copies.estimates._replace(params=params)
        fitted = FittedState(copies.in_sample, copies.estimator, estimates, copies.later)
        # Resampled residuals are the fit's own, and a fitted distribution is each replicate's.
        resampled = isinstance(self._innovations, ResampledInnovations)
        innovations = ResampledInnovations(own) if resampled else Innovations(fitted)
        draws = [
            draw_rows(innovations, 0 if resampled else i, regressors, each, (self._seed, i))
            for i in range(len(params))
        ]
        rows = as_panel(draws)
        paths = follow(innovations, fitted, np.arange(len(params)), rows)
        cap_volatility(fitted.model, paths, rows)
        if own.zero_inflated[0]:
            probability, rng = own.trade_probability[0, -1], np.random.default_rng(self._seed)
            paths.returns[rng.random(paths.returns.shape) > probability] = 0.0
            paths.volatility[:] *= np.sqrt(probability)
        return np.swapaxes(paths[:2], 2, 3).reshape(2, -1, len(regressors))

    def _usable(self) -> Iterator[tuple[int, Floats]]:
        for series, params in enumerate(self._params):
            if len(kept := params[~np.isnan(params[:, 0])]) > 1:
                yield series, kept


def bootstrap(
    fitted: FittedState, n_boot: int, method: str, seed: int, progress: bool | str
) -> Bootstrap:
    require_choice("method", method, METHODS)
    n_boot = require_count("n_boot", n_boot, minimum=2)
    seed = require_count("seed", seed, minimum=0)
    innovations = METHODS[method](fitted)
    count, size = fitted.estimates.params.shape
    require_cells(series=count, n_boot=n_boot, parameters=size)
    converged = np.flatnonzero(succeeded(fitted.estimates.status))
    resampler = Resampler(innovations, converged, n_boot, seed)

    def estimate(chunk: Replicates) -> Floats:
        estimates = chunk.refit(resampler.original).estimates
        return np.where(succeeded(estimates.status)[:, None], estimates.params, np.nan)

    params = resampler.run(estimate, size, progress)
    unreliable = np.isnan(params[converged, :, 0]).mean(axis=1) > _MAX_FAILURE_RATE
    message = (
        f"For $count series ($names), over {_MAX_FAILURE_RATE:.0%} of the replicates did not "
        "converge, so intervals may be too narrow. See .failed, and try a simpler model."
    )
    warn_of_series(fitted.in_sample.names[converged], unreliable, message, ConvergenceWarning)
    return Bootstrap(innovations, params, seed)


def _tail_levels(level: float) -> list[float]:
    return [(1 - require_probability("level", level)) / 2, (1 + level) / 2]
