"""Figures of several curves over time, such as one for each model or each quantile."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import NDArray

from jaxvol.plotting.canvas import BLUE, GREY, annotate, escape, footnote, legend, panels, times
from jaxvol.plotting.scale import Scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
