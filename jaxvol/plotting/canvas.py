"""What every figure shares: its panels, colours, labels and units."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool
from jaxvol.data.dataset import Dataset
from jaxvol.data.frequency import periods_per_year, require_periods
from jaxvol.data.row_dates import dates_in
from jaxvol.data.unit_checks import in_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


BLUE, RED, GREY = "#1f63a8", "#c8372d", "#7d8590"
# The style of a shaded interval.
BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
RETURN_LABEL = "return, %"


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
    _round_dates(ax)


def footnote(ax: "Axes", text: str) -> None:
    """Write small print at the left, on the line below the tick labels."""
    if text:
        style: dict[str, Any] = {"color": GREY, "fontsize": 8, "verticalalignment": "top"}
        ax.annotate(text, (0, 0), (0, -22), "axes fraction", "offset points", **style)


def _round_dates(ax: "Axes") -> None:
    """Tick a time axis at round dates, unless the caller has chosen its ticks."""
    from matplotlib import dates

    if not isinstance(ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        return
    library: Any = dates  # Which has no annotations.
    locator = library.AutoDateLocator(minticks=3, maxticks=8)
    # Every second or fourth day would put the month's last tick against the next one's first.
    locator.intervald[library.DAILY], locator.maxticks[library.DAILY] = [1, 7, 14], 11
    locator.intervald[library.MONTHLY] = [1, 2, 3, 6]
    locator.intervald[library.YEARLY] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(library.ConciseDateFormatter(locator))


def legend(ax: "Axes", *twins: "Axes") -> None:
    """Put the legend in a strip of its own above the data, which it would otherwise hide."""
    handles = [each for panel in (ax, *twins) for each in panel.get_legend_handles_labels()[0]]
    rows = max(math.ceil(len(handles) / 4), 1)
    for panel in (ax, *twins):
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.12 * rows * (high - low))
    ax.legend(
        handles=handles, loc="upper left", ncols=4, frameon=False, fontsize=9, borderaxespad=0.1
    )


def times(index: pd.Index) -> NDArray[Any]:
    """Return where each row lies on the time axis: at its date or number, else its position."""
    if (dates := dates_in(index).found) is not None:
        return dates.tz_localize(None).to_numpy()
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


@dataclass(frozen=True)
class Scale:
    """The units of a figure: returns in per cent, and volatility in per cent a year.

    What is neither given nor known to the data is inferred on first use, so that a figure without
    units never warns. `series` is the position of the series that is drawn, but all of `data` tells
    per cent from decimals.
    """

    data: Dataset
    percent: bool | None = None
    periods: float | None = None
    series: int | None = None

    def __post_init__(self) -> None:
        if self.percent is not None:
            require_bool("percent", self.percent)
        require_periods(self.periods)

    def of_series(self, position: int) -> Self:
        return replace(self, series=position)

    def returns(self, values: Any) -> Any:
        return values * (1.0 if self._in_percent else 100.0)

    def volatility(self, values: Any) -> Any:
        """Convert a column for each series, or any values of the chosen `series`."""
        if self._periods is None:
            return self.returns(values)
        periods = self._periods if self.series is None else self._periods[self.series]
        return self.returns(values) * np.sqrt(periods)

    @property
    def volatility_label(self) -> str:
        return f"volatility, % a {'period' if self._periods is None else 'year'}"

    @property
    def note(self) -> str:
        """Show an inferred reading, since a wrong one is out by a factor of 100."""
        if self.percent is not None or self.data.units.percent is not None:
            return ""
        return f"data read as {'per cent' if self._in_percent else 'decimals'}"

    @cached_property
    def _in_percent(self) -> bool:
        return in_percent(self.data) if self.percent is None else bool(self.percent)

    @cached_property
    def _periods(self) -> Floats | None:
        if self.periods is None:
            return periods_per_year(self.data)
        return np.full(len(self.data.names), float(self.periods))
