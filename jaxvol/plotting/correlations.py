"""Figures of correlations, and of what they do to a portfolio."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol.plotting.canvas import BLUE, GREY, RED, annotate, escape, panels, times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES_ON_AN_AXIS, _BARS = 40, 15


def over_time(correlation: pd.Series, names: pd.Index, ax: "Axes | None") -> "Figure":
    figure, (ax,) = panels(ax)
    known = correlation.dropna()
    ax.plot(times(known.index), known, color=BLUE, linewidth=1)
    title = f"Mean correlation of {len(names):,} series"
    annotate(ax, f"Correlation of {names[0]} and {names[1]}" if len(names) == 2 else title)
    return figure


def heatmap(matrix: Floats, names: pd.Index, title: str, ax: "Axes | None") -> "Figure":
    is_new = ax is None
    figure, (ax,) = panels(ax)
    if is_new:
        figure.set_size_inches(8, 7)
    order = _clustered(matrix)
    image = ax.imshow(matrix[np.ix_(order, order)], cmap="RdBu_r", vmin=-1, vmax=1)
    shown = np.arange(0, len(order), -(-len(order) // _NAMES_ON_AN_AXIS))
    labels = [escape(name) for name in names[order[shown]]]
    ax.set_xticks(shown, labels, rotation=90, fontsize=8)
    ax.set_yticks(shown, labels, fontsize=8)
    ax.grid(visible=False)
    figure.colorbar(image, ax=ax, shrink=0.8)
    annotate(ax, title)
    return figure


def _clustered(matrix: Floats) -> Indices:
    """Order the series by average linkage on the distance of Mantegna (1999)."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    distances = np.sqrt(2 * np.maximum(1 - matrix[np.triu_indices(len(matrix), 1)], 0))
    return leaves_list(linkage(distances, "average"))


def contributions(shares: pd.Series, title: str, ax: "Axes | None") -> "Figure":
    is_new = ax is None
    figure, (ax,) = panels(ax)
    ordered = shares.iloc[np.argsort(-np.abs(shares.to_numpy()), kind="stable")]
    values, labels = list(100 * ordered.iloc[:_BARS]), list(map(escape, ordered.index[:_BARS]))
    colours = [BLUE if value > 0 else RED for value in values]
    if len(rest := ordered.iloc[_BARS:]):
        values, colours = [*values, 100 * rest.sum()], [*colours, GREY]
        labels.append(f"{len(rest):,} more")
    if is_new:
        figure.set_size_inches(8, 1.4 + 0.25 * len(values))
    bars = ax.barh(range(len(values)), values, color=colours)
    ax.bar_label(bars, fmt="%.1f%%", padding=2, fontsize=8)
    ax.set_yticks(range(len(values)), labels)
    ax.invert_yaxis()
    ax.margins(x=0.1)
    annotate(ax, title, "share of the portfolio's volatility, %")
    return figure
