"""The QAR process `y = mu(U) + sum ar[j](U) y[t-j]`, with U uniform: simulation and forecasts."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.models.lags import Lags, as_lags
from jaxvol.qar.design_matrix import DesignMatrix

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
    found = np.full((count, len(taus), len(regressors)), np.nan)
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
                found[series] = np.quantile(paths, taus, axis=1)
    return found
