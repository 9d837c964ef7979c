"""Diagnostic plots of one series: its residuals, news impact, tail and QAR coefficients."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.plotting.canvas import (
    BAND,
    BLUE,
    GREY,
    RED,
    Scale,
    annotate,
    escape,
    footnote,
    grid,
    legend,
    panels,
)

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


def correlograms(curves: dict[Any, Any], errors: Any, title: str, ax: "Axes | None") -> "Figure":
    """Draw a panel for each curve. The standard `errors` are one number, or curve x lag."""
    figure, axes = grid(ax, len(curves))
    bounds = _Z_95 * np.broadcast_to(errors, np.shape(list(curves.values())))
    for panel, (name, curve), bound in zip(axes, curves.items(), bounds, strict=True):
        lags = np.tile(curve.index, 2)
        panel.hlines(np.append(-bound, bound), lags - 0.5, lags + 0.5, GREY, "dashed", linewidth=1)
        panel.bar(curve.index, curve, width=0.5, color=np.where(curve.abs() > bound, RED, BLUE))
        panel.locator_params(axis="x", integer=True)
        panel.use_sticky_edges = False
        annotate(panel, name if ax is None else f"{title}: {name}", "lag")
    axes[0].set_ylabel("autocorrelation, with 95% bounds")
    if ax is None:
        figure.suptitle(escape(title))
    return figure


def histogram(
    residuals: Floats, densities: pd.DataFrame, title: str, ax: "Axes | None"
) -> "Figure":
    """Draw the residuals under each column of densities, over the range of its index."""
    figure, (ax,) = panels(ax)
    count = int(np.clip(2 * np.sqrt(len(residuals)), 10, 100))
    edges = np.linspace(densities.index[0], densities.index[-1], count + 1)
    counts = np.histogram(residuals, edges)[0]
    # Over all the residuals, so that those out of range do not raise the bars.
    heights = counts / (len(residuals) * np.diff(edges))
    ax.stairs(heights, edges, fill=True, color=GREY, alpha=0.4, label="residuals")
    for name, density in densities.items():
        ax.plot(density.index, density, linewidth=1.3, label=escape(name))
    beyond = len(residuals) - counts.sum()
    note = f" ({beyond:,} out of range)" if beyond else ""
    annotate(ax, title, f"standardised residual{note}", "density")
    legend(ax)
    return figure


def fitted_acf(sample: Any, fitted: Any, title: str, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.bar(sample.index, sample, width=0.5, color=GREY, label="sample")
    ax.plot(fitted.index, fitted, color=BLUE, label="fitted")
    ax.locator_params(axis="x", integer=True)
    annotate(ax, title, "lag", "autocorrelation of absolute residuals")
    legend(ax)
    return figure


def news_impact(variance: Any, title: str, scale: Scale, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    ax.plot(variance.index, scale.volatility(np.sqrt(variance)), color=BLUE)
    ax.axvline(0, color=GREY, linewidth=0.8)
    annotate(ax, title, "shock, in long-run standard deviations", f"next {scale.volatility_label}")
    footnote(ax, scale.note)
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
