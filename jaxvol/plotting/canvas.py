"""What every figure shares: its panels, its colours and its labels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED, GREY = "#1f63a8", "#c8372d", "#7d8590"
# The style of a shaded interval.
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}


def panels(
    ax: "Axes | None", rows: int = 1, columns: int = 1, *, sharex: bool = False
) -> "tuple[Figure, list[Axes]]":
    """Return a new figure and its panels, or the caller's own."""
    if ax is not None:
        if rows * columns > 1:
            raise ValueError(f"ax is one panel, but this figure has {rows * columns}. Omit ax.")
        return ax.figure.figure, [ax]
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need Matplotlib: pip install matplotlib") from error
    size = max(9.0, 3.2 * columns), 1.4 + 2.4 * rows
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, sharex=sharex, squeeze=False, layout="constrained"
    )
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25, linewidth=0.5)
        panel.set_axisbelow(True)
    return figure, list(axes.flat)


def grid(ax: "Axes | None", count: int) -> "tuple[Figure, list[Axes]]":
    """Return `count` panels in rows of at most four."""
    rows = -(-count // 4)
    figure, axes = panels(ax, rows, -(-count // rows))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def escape(label: object) -> str:
    """Return a label that Matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def annotate(ax: "Axes", title: str, x: str = "", y: str = "") -> None:
    ax.set_title(escape(title), loc="left", fontsize=11)
    ax.set(xlabel=x, ylabel=y)


def legend(ax: "Axes") -> None:
    """Put the legend in a strip of its own above the data, which it would otherwise hide."""
    low, high = ax.get_ylim()
    rows = max(-(-len(ax.get_legend_handles_labels()[0]) // 4), 1)
    ax.set_ylim(low, high + 0.12 * rows * (high - low))
    ax.legend(loc="upper left", ncols=4, frameon=False, fontsize=9, borderaxespad=0.1)


def times(index: pd.Index) -> NDArray[Any]:
    """Return where each row lies on the time axis: at its date or number, else its position."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else np.arange(len(index))


def one_series(names: pd.Index, series: Any) -> int:
    """Return the position of the series to draw, which need not be named if it is alone."""
    labels = list(names)
    if series is None and len(labels) == 1:
        return 0
    if labels.count(series) != 1:
        raise ValueError(
            f"series must name one of the {len(labels):,} series, such as {labels[0]!r}, "
            f"not {series!r}."
        )
    return labels.index(series)


def titled(name: object, subject: str) -> str:
    """Lead with the series' name, unless it has none: an unnamed series is numbered 0."""
    return subject[0].upper() + subject[1:] if name in (None, 0) else f"{name}: {subject}"
