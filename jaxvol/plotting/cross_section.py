"""Figures of many series, or of many replicates."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol.plotting.canvas import (
    BAND,
    BLUE,
    GREY,
    Scale,
    annotate,
    escape,
    footnote,
    grid,
    legend,
    panels,
    times,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 30


def cross_section(
    volatility: pd.DataFrame, title: str, scale: Scale, ax: "Axes | None"
) -> "Figure":
    figure, (ax,) = panels(ax)
    kept = volatility.notna().any(axis=1).to_numpy()
    x = times(volatility.index)[kept]
    values = scale.volatility(volatility.to_numpy()[kept])
    low, median, high = np.nanquantile(values, [0.1, 0.5, 0.9], axis=1).reshape(3, -1)
    ax.plot(x, median, color=BLUE, linewidth=1.1, label="median")
    ax.fill_between(x, low, high, **BAND, label="middle 80%")
    annotate(ax, title, y=scale.volatility_label)
    legend(ax)
    footnote(ax, scale.note)
    return figure


def universe(fit: Any, ended: Mask, scale: Scale, ax: "Axes | None") -> "Figure":
    figure, (paths, statuses, persistence, latest) = panels(ax, 2, 2)
    volatility = pd.DataFrame(fit.volatility)
    cross_section(volatility, "Volatility across series", scale, paths)
    counts = fit.to_frame()["status"].value_counts()[::-1]
    bars = statuses.barh(counts.index, counts, 0.6, color=BLUE)
    statuses.bar_label(bars, fmt="{:,.0f}", padding=3)
    statuses.margins(x=0.15)
    annotate(statuses, "Status", "series")
    _histogram(persistence, np.atleast_1d(fit.persistence), "Persistence")
    # At each series' last return, where a filter that has failed since gives NaN.
    rows = scale.data.screening.last_row.astype(np.int64)
    last = scale.volatility(volatility.to_numpy()[rows, np.arange(len(rows))])
    left_out = f", without {ended.sum():,} that ended" if ended.any() else ""
    _histogram(latest, last[~ended], f"Latest volatility{left_out}", scale.volatility_label)
    figure.suptitle(escape(f"{fit.model} on {len(fit):,} series"))
    return figure


def _histogram(ax: "Axes", values: Floats, title: str, label: str = "") -> None:
    values = values[np.isfinite(values)]
    note = ""
    if len(values):
        # A few outlying series would otherwise squeeze the rest into one bar.
        low = np.quantile(values, 0.01, method="lower")
        high = np.quantile(values, 0.99, method="higher")
        ax.hist(values.clip(low, high), _edges(values.clip(low, high)).tolist(), color=BLUE)
        if low > values.min() or high < values.max():
            note = "the end bars include the outer 1%"
    ax.locator_params(axis="y", integer=True)
    annotate(ax, title, "\n".join(filter(None, (label, note))), "series")


def _edges(values: Floats) -> Floats:
    """Return bin edges, which need a width even where the values differ only by rounding."""
    low, high = values.min(), values.max()
    pad = 0.0 if high - low > 1e-9 * abs(high) else 0.05 * (abs(high) or 1.0)
    return np.linspace(low - pad, high + pad, _BINS + 1)


def distributions(samples: dict[str, dict[str, tuple[Any, float]]], ax: "Axes | None") -> "Figure":
    """Draw a panel for each quantity, from its values and its truth in each cell of a study."""
    figure, axes = grid(ax, len(samples))
    cells = list(dict.fromkeys(cell for by_cell in samples.values() for cell in by_cell))
    handles: dict[str, Any] = {}
    for panel, (quantity, by_cell) in zip(axes, samples.items(), strict=True):
        edges = _edges(np.concatenate([values for values, _ in by_cell.values()]))
        one_truth = len({truth for _, truth in by_cell.values()}) == 1
        for cell, (values, truth) in by_cell.items():
            colour = f"C{cells.index(cell)}"
            frequencies = np.histogram(values, edges)[0] / len(values)
            handles[escape(cell)] = panel.stairs(frequencies, edges, color=colour, linewidth=1.3)
            if np.isfinite(truth):
                line = panel.axvline(truth, color=GREY if one_truth else colour, linestyle="--")
                handles.setdefault("truth", line)
        annotate(panel, quantity)
    axes[0].set_ylabel("fraction of replicates")
    labels = sorted(handles, key=lambda label: label == "truth")
    shown = [handles[label] for label in labels]
    if ax is None:
        figure.legend(shown, labels, loc="outside lower center", ncols=3, frameon=False)
    else:
        ax.legend(shown, labels, frameon=False, fontsize=9)
    return figure
