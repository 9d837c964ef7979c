"""Figures of a model's shape, of its residuals and of a tail, for one series."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol.plotting.canvas import BLUE, GREY, RED, describe, grid_of, legend, panels, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Z_95 = 1.96


def qq(theoretical: Any, sample: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.plot(theoretical, sample, "o", color=BLUE, markersize=3)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=1)
    describe(ax, title, "quantile of the fitted law", "standardised residual")
    return figure


def correlograms(curves: dict[str, Any], nobs: int, title: str, ax: "Axes | None") -> "Figure":
    figure, axes = panels(ax, 1, len(curves))
    bound = _Z_95 / np.sqrt(nobs)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        panel.hlines([-bound, bound], 0.5, len(curve) + 0.5, GREY, "dashed", linewidth=1)
        panel.bar(curve.index, curve, width=0.5, color=np.where(curve.abs() > bound, RED, BLUE))
        panel.locator_params(axis="x", integer=True)
        panel.use_sticky_edges = False
        describe(panel, name, "lag")
    axes[0].set_ylabel("autocorrelation, with 95% bounds")
    figure.suptitle(plain(title))
    return figure


def news_impact(curve: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.plot(curve.index, curve, color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    describe(ax, title, "shock, in long-run standard deviations", "next variance")
    return figure


def tail(losses: Any, params: Any, stability: pd.DataFrame, title: str) -> "Figure":
    """Draw the fitted chance of exceeding each loss, and how the shape depends on k."""
    from scipy.stats import genpareto

    figure, (left, right) = panels(None, 1, 2)
    k, nobs = int(params["k"]), params["nobs"]
    largest = np.sort(losses[~np.isnan(losses)])[::-1][:k]
    chances = (np.arange(k) + 0.5) / nobs
    dist = genpareto(params["shape"], params["threshold"], params["scale"])
    left.semilogy(largest, chances, "o", color=GREY, markersize=3, label=f"{k:,} largest losses")
    left.semilogy(dist.isf(chances * nobs / k), chances, color=BLUE, label="generalised Pareto")
    left.legend(loc="upper right", frameon=False, fontsize=9)
    describe(left, "Fit", "loss", "chance of a greater loss")
    shape, margin = stability["shape"], _Z_95 * stability["std_error"]
    right.plot(shape.index, shape, color=BLUE)
    ends = shape - margin, shape + margin
    right.fill_between(shape.index, *ends, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    right.plot(k, params["shape"], "o", color=RED, label="fitted")
    describe(right, "Threshold stability", "k, the losses above the threshold", "shape")
    legend(right)
    figure.suptitle(plain(title))
    return figure


def coefficients(
    params: pd.DataFrame, intervals: pd.DataFrame, title: str, ax: "Axes | None"
) -> "Figure":
    """Draw each coefficient of a quantile regression against tau."""
    figure, axes = grid_of(ax, params.shape[1])
    for panel, name in zip(axes, params.columns, strict=True):
        ends = intervals.xs(name, level="parameter").reindex(params.index)
        panel.plot(params.index, params[name], "o-", color=BLUE, markersize=3)
        panel.fill_between(
            params.index, ends["lower"], ends["upper"], color=BLUE, alpha=0.2, linewidth=0
        )
        describe(panel, name if ax is None else f"{title}: {name}", "quantile")
    if ax is None:
        figure.suptitle(plain(title))
    return figure
