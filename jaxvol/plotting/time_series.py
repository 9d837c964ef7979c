"""Figures over time, of one series."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.plotting.canvas import BAND, BLUE, GREY, RED, annotate, legend, panels, times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAN_HISTORY = 60


def bands(
    returns: Any, volatility: Any, interval: Any, level: float, title: str, ax: "Axes | None"
) -> "Figure":
    figure, (ax,) = panels(ax)
    kept = (returns.notna() & volatility.notna()).to_numpy()
    x, (lower, upper) = times(returns.index)[kept], interval
    ax.plot(x, returns[kept], color=GREY, linewidth=0.5, label="return")
    label = f"{100 * level:g}% interval"
    ax.fill_between(x, lower[kept], upper[kept], **BAND, label=label)
    ax.plot(x, volatility[kept], color=BLUE, linewidth=1.3, label="volatility")
    annotate(ax, title, y="return")
    legend(ax)
    return figure


def violations(returns: Any, var: Any, level: float, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    kept = (returns.notna() & var.notna()).to_numpy()
    x, y, limit = times(returns.index)[kept], returns.to_numpy()[kept], var.to_numpy()[kept]
    hit = y < limit
    ax.plot(x, y, color=GREY, linewidth=0.5, label="return")
    ax.plot(x, limit, color=BLUE, linewidth=1.1, label=f"{100 * level:g}% VaR")
    label = f"violations: {hit.sum():,}, against {level * len(y):,.1f} expected"
    ax.plot(x[hit], y[hit], "o", color=RED, markersize=3.5, label=label)
    annotate(ax, title, y="return")
    legend(ax)
    return figure


def fan(returns: Any, forecast: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    past, mean = returns.dropna().to_numpy()[-_FAN_HISTORY:], forecast.mean
    ax.plot(np.arange(1 - len(past), 1), past, color=GREY, linewidth=0.9, label="return")
    # Each step is a bar of its own, so that a horizon of one still has a width.
    edges = np.arange(len(mean) + 1) + 0.5
    for level, alpha in ((0.99, 0.15), (0.9, 0.25), (0.5, 0.4)):
        lower, upper = (end.to_numpy() for end in forecast.interval(level))
        ax.stairs(
            upper, edges, baseline=lower, fill=True, color=BLUE, alpha=alpha, label=f"{level:.0%}"
        ).sticky_edges.y.clear()
    ax.plot(mean.index, mean, color=BLUE)
    annotate(ax, title, "steps after the last return", "return")
    legend(ax)
    return figure


def regimes(returns: Any, probabilities: pd.DataFrame, title: str, ax: "Axes | None") -> "Figure":
    figure, (top, bottom) = panels(ax, 2, sharex=True)
    from matplotlib import colormaps

    kept = probabilities.notna().all(axis=1).to_numpy()
    x = times(returns.index)[kept]
    top.plot(x, returns[kept], color=GREY, linewidth=0.5)
    annotate(top, title, y="return")
    # The most volatile regime lies on the axis, where its probability can be read off.
    descending = probabilities[kept].iloc[:, ::-1]
    colours = colormaps["coolwarm"](np.linspace(0.95, 0.3, probabilities.shape[1]))
    labels = [f"regime {k}" for k in descending.columns]
    labels[-1] += " (calmest)"
    bottom.stackplot(x, descending.to_numpy().T, colors=colours, labels=labels, linewidth=0)
    bottom.set(ylabel="smoothed probability", ylim=(0, 1), yticks=[0, 0.5, 1])
    legend(bottom)
    return figure


def cusum(returns: Any, path: Any, segment: Any, title: str) -> "Figure":
    """Draw a CUSUM path under its returns. `segment` counts the breaks before each row."""
    figure, (top, bottom) = panels(None, 2, sharex=True)
    kept = returns.notna().to_numpy()
    x, y, segment = times(returns.index)[kept], returns.to_numpy()[kept], segment[kept]
    top.plot(x, y, color=GREY, linewidth=0.5, label="return")
    groups = pd.Series(y).groupby(segment)
    mean, spread = groups.transform("mean"), 2 * groups.transform("std")
    top.plot(x, mean + spread, color=BLUE, label="±2 standard deviations of the segment")
    top.plot(x, mean - spread, color=BLUE)
    bottom.plot(x, path[kept], color=BLUE, label="CUSUM")
    for count, location in enumerate(x[np.flatnonzero(np.diff(segment))]):
        top.axvline(location, color=RED, linewidth=0.9, ymax=0.88)
        bottom.axvline(location, color=RED, linewidth=0.9, ymax=0.88, label="break" * (count == 0))
    # The 95% point of the supremum of a Brownian bridge.
    bottom.axhline(1.358, color=GREY, linestyle="--", linewidth=1, label="asymptotic 5% bounds")
    bottom.axhline(-1.358, color=GREY, linestyle="--", linewidth=1)
    annotate(top, title, y="return")
    legend(top)
    legend(bottom)
    return figure
