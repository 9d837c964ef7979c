"""Diagnostic plots of one series: Q-Q, correlogram, news impact, tail fit and QAR coefficients."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.plotting.canvas import BAND, BLUE, GREY, RED, annotate, escape, grid, legend, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z_95 = 1.96


def qq(theoretical: Any, sample: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.plot(theoretical, sample, "o", color=BLUE, markersize=3)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    annotate(ax, title, "quantile of the fitted distribution", "standardised residual")
    return figure


def correlograms(curves: dict[str, Any], nobs: int, title: str, ax: "Axes | None") -> "Figure":
    figure, axes = panels(ax, 1, len(curves))
    bound = _Z_95 / np.sqrt(nobs)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        panel.hlines([-bound, bound], 0.5, len(curve) + 0.5, GREY, "dashed", linewidth=1)
        panel.bar(curve.index, curve, width=0.5, color=np.where(curve.abs() > bound, RED, BLUE))
        panel.locator_params(axis="x", integer=True)
        panel.use_sticky_edges = False
        annotate(panel, name, "lag")
    axes[0].set_ylabel("autocorrelation, with 95% bounds")
    figure.suptitle(escape(title))
    return figure


def news_impact(curve: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.plot(curve.index, curve, color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    annotate(ax, title, "shock, in long-run standard deviations", "next variance")
    return figure


def tail(losses: Any, params: Any, stability: pd.DataFrame, title: str) -> "Figure":
    """Draw the fitted survival function of the losses, and the threshold stability plot."""
    from scipy.stats import genpareto

    figure, (left, right) = panels(None, 1, 2)
    k, nobs = int(params["k"]), params["nobs"]
    largest = np.sort(losses[~np.isnan(losses)])[::-1][:k]
    survival = (np.arange(k) + 0.5) / nobs
    dist = genpareto(params["shape"], params["threshold"], params["scale"])
    left.semilogy(largest, survival, "o", color=GREY, markersize=3, label=f"{k:,} largest losses")
    left.semilogy(dist.isf(survival * nobs / k), survival, color=BLUE, label="generalised Pareto")
    left.legend(loc="upper right", frameon=False, fontsize=9)
    annotate(left, "Fit", "loss", "exceedance probability")
    shape, margin = stability["shape"], _Z_95 * stability["std_error"]
    right.plot(shape.index, shape, color=BLUE)
    ends = shape - margin, shape + margin
    right.fill_between(shape.index, *ends, **BAND, label="95% interval")
    right.plot(k, params["shape"], "o", color=RED, label="fitted")
    annotate(right, "Threshold stability", "k, the losses above the threshold", "shape")
    legend(right)
    figure.suptitle(escape(title))
    return figure


def coefficients(
    params: pd.DataFrame, intervals: pd.DataFrame, title: str, ax: "Axes | None"
) -> "Figure":
    """Draw each coefficient of a quantile regression against tau."""
    figure, axes = grid(ax, params.shape[1])
    for panel, name in zip(axes, params.columns, strict=True):
        ends = intervals.xs(name, level="parameter").reindex(params.index)
        panel.plot(params.index, params[name], "o-", color=BLUE, markersize=3)
        panel.fill_between(params.index, ends["lower"], ends["upper"], **BAND)
        annotate(panel, name if ax is None else f"{title}: {name}", "quantile")
    if ax is None:
        figure.suptitle(escape(title))
    return figure
