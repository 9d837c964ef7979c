"""Which figure `Fit.plot` and `Rolling.plot` draw, and from which of their results."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxvol._util.validation import require_choice
from jaxvol.plotting import cross_section, diagnostics, time_series
from jaxvol.plotting.canvas import one_series, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIT_KINDS = ("volatility", "forecast", "qq", "acf", "news_impact", "regimes", "var", "universe")
_ROLLING_KINDS = ("var", "volatility", "universe")
_DEFAULT_LEVELS = {"volatility": 0.95, "var": 0.01}


def plot_fit(
    fit: Any,
    returns: Any,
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
        return cross_section.universe(fit, ax)
    name = next(iter(fit))
    if len(fit) > 1:
        raise ValueError(
            f"kind={kind!r} draws one series, and this fit has {len(fit):,}. Choose one, as in "
            f"fit[{name!r}].plot({kind!r})."
        )
    fit, returns = fit[name], pd.DataFrame(returns).iloc[:, 0]
    if fit.volatility.isna().all():
        raise ValueError(f"{name!r} ended as {fit.status!r}, so there is nothing to draw.")

    def title(subject: str) -> str:
        return titled(name, f"{subject} {fit.model}")

    if kind == "forecast":
        return time_series.fan(returns, fit.forecast(horizon), title("forecast intervals of"), ax)
    if kind == "qq":
        theoretical, sample = fit.qq()
        return diagnostics.qq(theoretical, sample, title("QQ plot of the residuals of"), ax)
    if kind == "acf":
        found = {"Residuals": fit.acf(lags), "Their squares": fit.acf(lags, "squares")}
        return diagnostics.correlograms(found, fit.nobs, title("standardised residuals of"), ax)
    if kind == "news_impact":
        return diagnostics.news_impact(fit.news_impact(), title("news impact of"), ax)
    if kind == "regimes":
        return time_series.regimes(returns, fit.regime_probabilities(), title("regimes of"), ax)
    level = _DEFAULT_LEVELS[kind] if level is None else level
    if kind == "var":
        var = fit.value_at_risk(level, method)
        return time_series.violations(returns, var, level, title("value at risk of"), ax)
    interval = fit.interval(level, method)
    return time_series.bands(returns, fit.volatility, interval, level, title("volatility of"), ax)


def plot_rolling(
    rolling: Any,
    returns: Any,
    kind: str | None,
    series: Any,
    level: float | None,
    method: str,
    ax: "Axes | None",
) -> "Figure":
    names = pd.DataFrame(returns).columns
    if kind is None:
        kind = "universe" if series is None and len(names) > 1 else "var"
    require_choice("kind", kind, _ROLLING_KINDS)
    subject = f"out-of-sample forecasts of {rolling.model}"
    if kind == "universe":
        title = titled(f"{len(names):,} series", subject)
        return cross_section.cross_section(pd.DataFrame(rolling.volatility), title, ax)
    position = one_series(names, series)

    def column(table: Any) -> pd.Series:
        return pd.DataFrame(table).iloc[:, position]

    title, volatility = titled(names[position], subject), column(rolling.volatility)
    if volatility.isna().all():
        raise ValueError(f"{names[position]!r} has no forecasts, so there is nothing to draw.")
    level = _DEFAULT_LEVELS[kind] if level is None else level
    if kind == "var":
        var = column(rolling.value_at_risk(level, method))
        return time_series.violations(column(returns), var, level, title, ax)
    interval = [column(end) for end in rolling.interval(level, method)]
    return time_series.bands(column(returns), volatility, interval, level, title, ax)
