"""Which figure a fit, a rolling forecast or several models draw, and from which results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.ragged import autocorrelations, left_aligned
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.dataset import Dataset
from jaxvol.inference.diagnostics.goodness_of_fit import mean_cdf
from jaxvol.plotting import cross_section, diagnostics, time_series
from jaxvol.plotting.canvas import Scale, one_series, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIT_KINDS = (
    "volatility",
    "forecast",
    "fan",
    "qq",
    "histogram",
    "acf",
    "taylor",
    "news_impact",
    "regimes",
    "var",
    "universe",
)
_MODELS_KINDS = ("volatility", "histogram")
_ROLLING_KINDS = ("var", "volatility", "universe")
_DEFAULT_LEVELS = {"volatility": 0.95, "var": 0.01}
# One outlier must not squeeze the histogram, so it ends this many standard deviations out.
_HISTOGRAM_REACH = 6.0
_DENSITY_POINTS = 200


def plot_fit(
    fit: Any,
    scale: Scale,
    kind: str | None,
    level: float | None,
    method: str,
    horizon: int,
    lags: int,
    ax: "Axes | None",
) -> "Figure":
    if kind is None:
        kind = "volatility" if len(fit) == 1 else "universe"
    require_choice("kind", kind, _FIT_KINDS)
    if kind == "universe":
        return cross_section.universe(fit, fit._fitted.data_flags["ended"].raised, scale, ax)
    name = next(iter(fit))
    if len(fit) > 1:
        raise ValueError(
            f"kind={kind!r} draws one series, and this fit has {len(fit):,}. Choose one, as in "
            f"fit[{name!r}].plot({kind!r})."
        )
    fit, scale = fit[name], scale.of_series(0)
    if kind in ("forecast", "fan"):  # Forecasts start after any returns that were held out.
        fit = type(fit)(fit._fitted.latest)
    returns = _returns_of(fit._returns, 0)
    if fit.volatility.isna().all():
        raise ValueError(f"{name!r} ended as {fit.status!r}, so there is nothing to draw.")

    def title(subject: str) -> str:
        return titled(name, f"{subject} {fit.model}")

    if kind == "forecast":
        # Of the residuals, as the history and the long-run level are.
        path = np.sqrt(fit.forecast(horizon).residual_variance)
        long_run, heading = fit.unconditional_volatility, title("volatility forecast of")
        return time_series.volatility_forecast(fit.volatility, path, long_run, heading, scale, ax)
    if kind == "fan":
        heading = title("forecast intervals of")
        return time_series.fan(returns, fit.forecast(horizon), heading, scale, ax)
    if kind == "qq":
        theoretical, sample = fit.qq()
        return diagnostics.qq(theoretical, sample, title("QQ plot of the residuals of"), ax)
    if kind == "acf":
        correlations = {"Residuals": fit.acf(lags), "Their squares": fit.acf(lags, "squares")}
        error = fit.nobs**-0.5
        return diagnostics.correlograms(correlations, error, title("standardised residuals of"), ax)
    if kind == "histogram":
        return _histogram({"fitted": fit}, title("standardised residuals of"), ax)
    if kind == "taylor":
        return _taylor(fit, lags, title("autocorrelations of"), ax)
    if kind == "news_impact":
        return diagnostics.news_impact(fit.news_impact(), title("news impact of"), scale, ax)
    if kind == "regimes":
        return time_series.regimes(
            returns, fit.regime_probabilities(), title("regimes of"), scale, ax
        )
    level = _DEFAULT_LEVELS[kind] if level is None else level
    if kind == "var":
        var = fit.value_at_risk(level, method)
        return time_series.violations(returns, var, level, title("value at risk of"), scale, ax)
    interval = fit.interval(level, method)
    return time_series.bands(
        returns, fit.volatility, interval, level, title("volatility of"), scale, ax
    )


def plot_rolling(
    rolling: Any,
    scale: Scale,
    kind: str | None,
    series: Any,
    level: float | None,
    method: str,
    ax: "Axes | None",
) -> "Figure":
    names = scale.data.names
    if kind is None:
        kind = "universe" if series is None and len(names) > 1 else "var"
    require_choice("kind", kind, _ROLLING_KINDS)
    subject = f"out-of-sample forecasts of {rolling.model}"
    if kind == "universe":
        title = titled(f"{len(names):,} series", subject)
        return cross_section.cross_section(pd.DataFrame(rolling.volatility), title, scale, ax)
    position = one_series(names, series)
    returns, scale = _returns_of(scale.data, position), scale.of_series(position)

    def column(table: Any) -> pd.Series:
        return pd.DataFrame(table).iloc[:, position]

    title, volatility = titled(names[position], subject), column(rolling.volatility)
    if volatility.isna().all():
        raise ValueError(f"{names[position]!r} has no forecasts, so there is nothing to draw.")
    level = _DEFAULT_LEVELS[kind] if level is None else level
    if kind == "var":
        var = column(rolling.value_at_risk(level, method))
        return time_series.violations(returns, var, level, title, scale, ax)
    interval = [column(end) for end in rolling.interval(level, method)]
    return time_series.bands(returns, volatility, interval, level, title, scale, ax)


def plot_models(
    fits: Mapping[str, Any],
    volatilities: Mapping[str, Any],
    best: Any,
    kind: str,
    series: Any,
    percent: bool | None,
    periods_per_year: float | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw one series under each model. `volatilities` holds each one's `Fit` or `Rolling`."""
    require_choice("kind", kind, _MODELS_KINDS)
    names = pd.Index(list(next(iter(fits.values()))), tupleize_cols=False)
    position = one_series(names, series)
    scale = Scale(next(iter(volatilities.values()))._returns, percent, periods_per_year, position)
    name, winner = names[position], np.ravel(best)[position]
    if pd.isna(winner):
        raise ValueError(f"No model could be fitted to {name!r}, so there is nothing to draw.")
    if kind == "histogram":
        ordered = {text: fits[text][name] for text in (winner, *fits)}
        drawn = {text: fit for text, fit in ordered.items() if fit.volatility.notna().any()}
        return _histogram(drawn, titled(name, f"standardised residuals of {winner}"), ax)
    each = {t: pd.DataFrame(one.volatility).iloc[:, position] for t, one in volatilities.items()}
    curves = pd.DataFrame(each).dropna(axis=1, how="all")
    return time_series.volatilities(curves, titled(name, "volatility by model"), scale, ax)


def _returns_of(data: Dataset, position: int) -> pd.Series:
    return pd.Series(data.values[position], data.dates)


def _histogram(fits: Mapping[str, Any], title: str, ax: "Axes | None") -> "Figure":
    """Draw the first fit's residuals under the density of each fit, which has one series."""
    z = next(iter(fits.values())).std_residuals.dropna().to_numpy()
    reach = min(np.floor(np.abs(z).max()) + 1, _HISTOGRAM_REACH)
    points, step = np.linspace(-reach, reach, _DENSITY_POINTS + 1, retstep=True)
    # From the distribution function, which is all that a regime model's mixture offers.
    edges, first = np.append(points, reach + step) - step / 2, np.array([0])
    densities = {
        t: np.diff(mean_cdf(fit._fitted, first, edges)[0]) / step for t, fit in fits.items()
    }
    normal = np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi)
    if not any(np.allclose(each, normal, atol=1e-3) for each in densities.values()):
        densities["normal"] = normal
    return diagnostics.histogram(z, pd.DataFrame(densities, points), title, ax)


def _taylor(fit: Any, lags: int, title: str, ax: "Axes | None") -> "Figure":
    if not hasattr(fit.model.variance, "fitted_autocorrelations"):
        raise ValueError(
            f"kind='taylor' draws the autocorrelations that Taylor's model fits, and this model is "
            f"{fit.model}. Fit 'taylor', or use kind='acf'."
        )
    index = pd.RangeIndex(1, require_count("lags", lags) + 1)
    sample = autocorrelations(*left_aligned(np.abs(fit.residuals.to_numpy())[None]), lags)[0]
    fitted = fit.model.variance.fitted_autocorrelations(fit.params, index.to_numpy())
    return diagnostics.fitted_acf(pd.Series(sample, index), pd.Series(fitted, index), title, ax)
