"""The quantile autoregression `y = mu(U) + sum ar[j](U) y[t-j]`, with U uniform.

`DesignMatrix` lays out each series' constant, lags and regressors, for fitted quantiles and their
losses. `recurse` runs the process forwards, for simulations and forecasts.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from jaxvol._util.flags import Flag
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.collinearity import collinear_flag
from jaxvol.data.data_flags import data_flags, near_unit_root
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.prepare import min_returns, status_of
from jaxvol.models.mean import ARMA
from jaxvol.models.parameters import Lags, as_lags
from jaxvol.qar.regressions import Regression, Solution, regress


@dataclass(frozen=True)
class DesignMatrix:
    """The regressors of each series: a constant, the lags of `mean`, and any that `data` holds."""

    data: Dataset
    mean: ARMA
    threads: int | None = None

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.mean.parameters]

    @cached_property
    def nobs(self) -> Indices:
        return np.maximum(self.data.lengths - self.mean.hold_back, 0)

    @cached_property
    def status(self) -> Statuses:
        """Why each series cannot be used, or else `CONVERGED`."""
        values, minimum = self.data.values, min_returns(len(self.names))
        lowest = np.fmin.reduce(values, axis=1, initial=np.inf)
        highest = np.fmax.reduce(values, axis=1, initial=-np.inf)
        each = zip(lowest, highest, self.nobs, strict=True)
        return np.array([status_of(*series, minimum, True) for series in each], np.int8)

    @property
    def flags(self) -> dict[str, Flag]:
        data = self.data
        flags = data_flags(data) | {"levels": near_unit_root(data.screening)}
        if self.mean.regressors:
            equation = {"mu": None} | {name: i for i, name in enumerate(self.mean.regressors)}
            flags["collinear"] = collinear_flag(data.regressors, [equation], data.samples())
        return flags

    def take(self, series: Indices | slice, *, single: bool = False) -> Self:
        return replace(self, data=self.data.take(series, single=single))

    def returns(self, series: int) -> Floats:
        values = self.data.values[series]
        return values[~np.isnan(values)]

    def rows(self, series: int) -> Indices:
        """Return the rows of the data that a series' regression explains."""
        return np.flatnonzero(~np.isnan(self.data.values[series]))[self.mean.hold_back :]

    def regression(self, series: int) -> Regression:
        return self.regression_of(self.returns(series), self.data.regressors[self.rows(series)])

    def regression_of(self, returns: Floats, regressors: Floats) -> Regression:
        """Lay out returns (... x time) and the regressors of those beyond the first lags."""
        first, count = self.mean.hold_back, len(regressors)
        x = np.ones((*returns.shape[:-1], count, len(self.names)))
        for column, lag in enumerate(self.mean.p, 1):
            x[..., column] = returns[..., first - lag :][..., :count]
        x[..., 1 + len(self.mean.p) :] = regressors
        return Regression(x, returns[..., first:])

    def next_row(self, regressors: Floats) -> Floats:
        """Return series x regressor, for the period after each series' last."""
        rows = np.full((len(self.nobs), len(self.names)), np.nan)
        for series in np.flatnonzero(self.nobs).tolist():
            returns = np.append(self.returns(series), 0.0)[-self.mean.hold_back - 1 :]
            rows[series] = self.regression_of(returns, regressors[None]).x[0]
        return rows

    def solve(self, taus: Floats) -> Solution:
        """Return series x tau (x coefficient). `taus` may have one row per series."""
        usable = self.status == Status.CONVERGED
        regressions = (self.regression(i) if flag else None for i, flag in enumerate(usable))
        coefficients, status = regress(regressions, taus, len(self.names), self.threads)
        return Solution(coefficients, np.maximum(status, self.status[:, None]))

    def quantiles(self, coefficients: Floats) -> Floats:
        """Return series x tau x time."""
        quantiles = np.full((*coefficients.shape[:2], len(self.data.dates)), np.nan)
        with np.errstate(invalid="ignore"):
            for series in np.flatnonzero(~np.isnan(coefficients).all(axis=(1, 2))).tolist():
                x, rows = self.regression(series).x, self.rows(series)
                quantiles[series][:, rows] = np.einsum("ki,ti->kt", coefficients[series], x)
        return quantiles

    def residuals(self, coefficients: Floats) -> Floats:
        """Return series x tau x time."""
        with np.errstate(invalid="ignore"):
            return self.data.values[:, None] - self.quantiles(coefficients)


def _check_loss(residuals: Floats, taus: Floats) -> Floats:
    """Return the check (pinball) loss of Koenker and Bassett (1978), for ... x tau x time."""
    return residuals * (taus[:, None] - (residuals < 0))


def losses(
    design: DesignMatrix, taus: Floats, coefficients: Floats, rows: slice = slice(None)
) -> Floats:
    """Return the count, RMSE, MAPE and mean check loss, each series x tau."""
    results = np.empty((4, len(design.nobs), len(taus)))
    for chunk in design.data.chunks():
        part = design.take(chunk)
        y, errors = part.data.values[:, None, rows], part.residuals(coefficients[chunk])[:, :, rows]
        with np.errstate(all="ignore"):
            percentages = np.where(y == 0, np.nan, 100 * np.abs(errors / y))
            terms = errors**2, percentages, _check_loss(errors, taus)
            counts = [np.count_nonzero(~np.isnan(term), axis=2) for term in terms]
            mse, mape, check = np.array([np.nansum(term, axis=2) for term in terms]) / counts
        results[:, chunk] = counts[0], np.sqrt(mse), mape, check
    return results


# Forecasts draw from the regressions at these quantiles, and interpolate between them.
_GRID = (np.arange(100) + 0.5) / 100
_SERIES_PER_CHUNK = 256


def recurse(
    intercepts: Floats, slopes: list[Floats], lags: Lags, past: Floats | None = None
) -> Floats:
    """Return time x path, from coefficients of that shape and the presample (by default zeros)."""
    past = np.zeros(max(lags, default=0)) if past is None else past
    y = np.vstack([np.broadcast_to(past[:, None], (len(past), intercepts.shape[1])), intercepts])
    with np.errstate(all="ignore"):
        for t in range(len(intercepts)):
            for lag, slope in zip(lags, slopes, strict=True):
                y[len(past) + t] += slope[t] * y[len(past) + t - lag]
    return y[len(past) :]


@dataclass(frozen=True)
class QarProcess:
    """The intercept's function of the quantile, and those of the slopes at `lags`."""

    functions: tuple[Callable[[Floats], Any] | float, ...]
    lags: Lags

    @classmethod
    def of(cls, coefficients: Any) -> Self:
        example = "as in {'mu': scipy.stats.norm.ppf, 'ar[1]': lambda tau: 0.5 + 0.3 * tau}"
        if not isinstance(coefficients, Mapping) or "mu" not in coefficients:
            raise TypeError(f"coefficients must map 'mu' and any lags to functions, {example}.")
        slopes = {}
        for name, function in coefficients.items():
            if not (callable(function) or isinstance(function, Real)):
                problem = f"coefficients[{name!r}] must be a function or a number"
                raise TypeError(f"{problem}, {example}.")
            if match := re.fullmatch(r"ar\[([0-9]{1,9})\]", str(name)):
                slopes[int(match[1])] = function
            elif name != "mu":
                raise ValueError(f"coefficients has no use for {name!r}. Name them {example}.")
        lags = as_lags("coefficients", list(slopes))
        return cls((coefficients["mu"], *(slopes[lag] for lag in lags)), lags)

    def at(self, uniforms: Floats) -> Floats:
        """Return the intercept and each slope at these draws."""
        values = (each(uniforms) if callable(each) else each for each in self.functions)
        return np.array([np.broadcast_to(each, uniforms.shape) for each in values], np.float64)


def simulated_quantiles(
    fitted: DesignMatrix, whole: DesignMatrix, taus: Floats, regressors: Floats, uniforms: Floats
) -> Floats:
    """Return series x tau x step after `whole`, from `fitted` and step x path of `uniforms`."""
    count, lags = len(fitted.nobs), fitted.mean.p
    quantiles = np.full((count, len(taus), len(regressors)), np.nan)
    for first in range(0, count, _SERIES_PER_CHUNK):
        grids = fitted.take(slice(first, first + _SERIES_PER_CHUNK)).solve(_GRID).coefficients
        for series, grid in enumerate(grids, first):
            if np.isnan(grid).any():
                continue
            intercepts, *slopes = (np.interp(uniforms, _GRID, column) for column in grid.T)
            for slope, x in zip(slopes[len(lags) :], regressors.T, strict=True):
                intercepts += slope * x[:, None]
            past = whole.returns(series)[::-1][: fitted.mean.hold_back][::-1]
            with np.errstate(invalid="ignore"):
                paths = recurse(intercepts, slopes[: len(lags)], lags, past)
                quantiles[series] = np.quantile(paths, taus, axis=1)
    return quantiles
