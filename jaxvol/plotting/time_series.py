"""Figures over time: of one series' returns and volatility, or of one curve for each model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.data.frequency import next_dates
from jaxvol.plotting.canvas import (
    BAND,
    BLUE,
    GREY,
    RED,
    RETURN_LABEL,
    Scale,
    annotate,
    escape,
    footnote,
    legend,
    panels,
    times,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# A forecast is drawn after at least this many past values.
_HISTORY = 60


def bands(
    returns: Any,
    volatility: Any,
    interval: Any,
    level: float,
    title: str,
    scale: Scale,
    ax: "Axes | None",
) -> "Figure":
    """Draw the returns above the volatility, or in the caller's one panel, behind it."""
    if ax is None:
        figure, (top, bottom) = panels(None, 2, sharex=True)
    else:
        figure, (bottom,) = panels(ax)
        top = bottom.twinx()
        top.set_zorder(bottom.get_zorder() - 1)
        bottom.patch.set_visible(False)
    kept = (returns.notna() & volatility.notna()).to_numpy()
    x = times(returns.index)[kept]
    lower, upper = (scale.returns(end[kept]) for end in interval)
    top.plot(x, scale.returns(returns[kept]), color=GREY, linewidth=0.5, label="return")
    top.fill_between(x, lower, upper, **BAND, label=f"{100 * level:g}% interval")
    path = scale.volatility(volatility[kept])
    bottom.plot(x, path, color=BLUE, linewidth=1.3, label="volatility")
    _from_zero(bottom)
    annotate(top, title if ax is None else "", y=RETURN_LABEL)
    annotate(bottom, "" if ax is None else title, y=scale.volatility_label)
    if ax is None:
        legend(top)
    else:
        legend(bottom, top)
    footnote(bottom, scale.note)
    return figure


def violations(
    returns: Any, var: Any, level: float, title: str, scale: Scale | None, ax: "Axes | None"
) -> "Figure":
    """Without a `scale`, the returns and the VaR are sums of money."""
    figure, (ax,) = panels(ax)
    kept = (returns.notna() & var.notna()).to_numpy()
    x, y, limit = times(returns.index)[kept], returns.to_numpy()[kept], var.to_numpy()[kept]
    hit = y < limit
    if scale is None:
        ax.yaxis.set_major_formatter("{x:,.12g}")
    else:
        y, limit = scale.returns(y), scale.returns(limit)
        footnote(ax, scale.note)
    ax.plot(x, y, color=GREY, linewidth=0.5, label="return" if scale else "profit")
    ax.plot(x, limit, color=BLUE, linewidth=1.1, label=f"{100 * level:g}% VaR")
    label = f"violations: {hit.sum():,}, against {level * len(y):,.1f} expected"
    ax.plot(x[hit], y[hit], "o", color=RED, markersize=3.5, label=label)
    annotate(ax, title, y=RETURN_LABEL if scale else "profit, in money")
    legend(ax)
    return figure


def volatility_forecast(
    history: Any, forecast: Any, long_run: float, title: str, scale: Scale, ax: "Axes | None"
) -> "Figure":
    figure, (ax,) = panels(ax)
    past, before, after, x_label = _around_origin(history, len(forecast))
    past, forecast = scale.volatility(past), scale.volatility(forecast.to_numpy())
    ax.plot(before, past, color=GREY, linewidth=1.3, label="fitted")
    # The marker shows a forecast of one step, which makes no line.
    ax.plot(after, forecast, "o-", color=BLUE, markersize=3, markevery=[0, -1], label="forecast")
    if np.isfinite(level := scale.volatility(long_run)):
        ax.axhline(level, color=RED, linestyle="--", linewidth=1, label=f"long run, {level:.3g}%")
    ax.axvline(before[-1], color=GREY, linewidth=0.6, ymax=0.88)
    _from_zero(ax)
    annotate(ax, title, x_label, scale.volatility_label)
    legend(ax)
    footnote(ax, scale.note)
    return figure


def fan(returns: Any, forecast: Any, title: str, scale: Scale, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    mean = scale.returns(forecast.mean.to_numpy())
    past, before, after, x_label = _around_origin(returns, len(mean))
    ax.plot(before, scale.returns(past), color=GREY, linewidth=0.9, label="return")
    # Each step is a bar of its own, so that a horizon of one still has a width.
    halves = np.diff(np.append(before[-1], after)) / 2
    edges = np.append(after - halves, after[-1] + halves[-1])
    for level, alpha in ((0.99, 0.15), (0.9, 0.25), (0.5, 0.4)):
        lower, upper = (scale.returns(end.to_numpy()) for end in forecast.interval(level))
        ax.stairs(
            upper, edges, baseline=lower, fill=True, color=BLUE, alpha=alpha, label=f"{level:.0%}"
        ).sticky_edges.y.clear()
    ax.plot(after, mean, color=BLUE)
    annotate(ax, title, x_label, RETURN_LABEL)
    legend(ax)
    footnote(ax, scale.note)
    return figure


def regimes(
    returns: Any, probabilities: pd.DataFrame, title: str, scale: Scale, ax: "Axes | None"
) -> "Figure":
    figure, (top, bottom) = panels(ax, 2, sharex=True)
    from matplotlib import colormaps

    kept = probabilities.notna().all(axis=1).to_numpy()
    x = times(returns.index)[kept]
    top.plot(x, scale.returns(returns[kept]), color=GREY, linewidth=0.5)
    annotate(top, title, y=RETURN_LABEL)
    # The most volatile regime lies on the axis, where its probability can be read off.
    descending = probabilities[kept].iloc[:, ::-1]
    colours = colormaps["coolwarm"](np.linspace(0.95, 0.3, probabilities.shape[1]))
    labels = [f"regime {k}" for k in descending.columns]
    labels[-1] += " (calmest)"
    bottom.stackplot(x, descending.to_numpy().T, colors=colours, labels=labels, linewidth=0)
    bottom.set(ylabel="smoothed probability", ylim=(0, 1), yticks=[0, 0.5, 1])
    legend(bottom)
    footnote(bottom, scale.note)
    return figure


def cusum(returns: Any, path: Any, segment: Any, title: str, scale: Scale) -> "Figure":
    """Draw a CUSUM path under its returns. `segment` counts the breaks before each row."""
    figure, (top, bottom) = panels(None, 2, sharex=True)
    kept = returns.notna().to_numpy()
    x, segment = times(returns.index)[kept], segment[kept]
    y = scale.returns(returns.to_numpy()[kept])
    top.plot(x, y, color=GREY, linewidth=0.5, label="return")
    groups = pd.Series(y).groupby(segment)
    mean, spread = groups.transform("mean"), 2 * groups.transform("std")
    top.plot(x, mean + spread, color=BLUE, label="±2 standard deviations of the segment")
    top.plot(x, mean - spread, color=BLUE)
    bottom.plot(x, path[kept], color=BLUE, label="CUSUM")
    for count, location in enumerate(x[np.flatnonzero(np.diff(segment))]):
        top.axvline(location, color=RED, linewidth=0.9, ymax=0.88)
        label = "break" if count == 0 else ""
        bottom.axvline(location, color=RED, linewidth=0.9, ymax=0.88, label=label)
    # The 95% point of the supremum of a Brownian bridge.
    bottom.axhline(1.358, color=GREY, linestyle="--", linewidth=1, label="asymptotic 5% bounds")
    bottom.axhline(-1.358, color=GREY, linestyle="--", linewidth=1)
    annotate(top, title, y=RETURN_LABEL)
    legend(top)
    legend(bottom)
    footnote(bottom, scale.note)
    return figure


def lines(
    curves: pd.DataFrame, title: str, y: str, ax: "Axes | None", behind: pd.Series | None = None
) -> "Figure":
    """Draw the columns in one panel, and any series `behind` them as points."""
    figure, (ax,) = panels(ax)
    if behind is not None:
        ax.plot(*_present(behind), "o", color=GREY, markersize=2.5, label=escape(behind.name))
    for name, curve in curves.items():
        ax.plot(*_present(curve), linewidth=1, label=escape(name))
    annotate(ax, title, y=y)
    legend(ax)
    return figure


def volatilities(curves: pd.DataFrame, title: str, scale: Scale, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    lines(scale.volatility(curves), title, scale.volatility_label, ax)
    footnote(ax, scale.note)
    return figure


def stacked(curves: pd.DataFrame, title: str, ax: "Axes | None") -> "Figure":
    """Draw each column in a panel of its own, about zero."""
    figure, axes = panels(ax, curves.shape[1], sharex=True)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        panel.plot(*_present(curve), color=BLUE, linewidth=0.6)
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.set_ylabel(escape(name))
    annotate(axes[0], title, y=axes[0].get_ylabel())
    return figure


def _present(curve: pd.Series) -> tuple[NDArray[Any], NDArray[Any]]:
    kept = curve.notna().to_numpy()
    return times(curve.index)[kept], curve.to_numpy()[kept]


def _around_origin(
    history: pd.Series, horizon: int
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], str]:
    """Return the latest values, their times, the times of the steps, and the axis' label."""
    kept = history.notna().to_numpy()
    x, past = times(history.index)[kept], history.to_numpy()[kept][-max(_HISTORY, 2 * horizon) :]
    if x.dtype.kind == "M" and (ahead := next_dates(pd.DatetimeIndex(x), horizon)) is not None:
        return past, x[-len(past) :], ahead.to_numpy(), ""
    steps = np.arange(1 - len(past), horizon + 1)
    return past, steps[: len(past)], steps[len(past) :], "steps after the last return"


def _from_zero(ax: "Axes") -> None:
    """Start at zero, so that a nearly constant volatility does not look wild."""
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
