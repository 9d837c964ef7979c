"""What every study takes and returns: its series, its steps' checkpoints, and its tables."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol._util.files import file_error
from jaxvol._util.validation import nearest
from jaxvol.data.layout import MissingFieldError
from jaxvol.io.returns import read_prices
from jaxvol.warnings import some_of

_Day = date | None


def read_series(
    path: Path,
    column: str | None,
    start: _Day,
    end: _Day,
    *,
    min_returns: int,
    percent: bool = False,
) -> pd.Series:
    """Return one column's returns from `start` to `end` inclusive, without missing values."""
    table = jv.read_returns(path, percent=percent)
    names = list(table.columns)
    if column is None and len(names) > 1:
        problem = f"there are {len(names):,} series ({some_of(names)}). Choose one with --column."
        raise file_error(path, problem)
    if column is not None and column not in names:
        problem = f"there is no series {column!r}, only {some_of(names)}.{nearest(column, names)}"
        raise file_error(path, problem)
    returns = table[names[0] if column is None else column].dropna()
    if start or end:
        if not isinstance(returns.index, pd.DatetimeIndex):
            raise file_error(path, "there are no dates to choose a period by. Add a date column.")
        # As text, a date stands for its whole day.
        period = slice(start and f"{start:%Y-%m-%d}", end and f"{end:%Y-%m-%d}")
        returns = returns.loc[period]
    if len(returns) < min_returns:
        problem = f"the study needs {min_returns:,} returns, but the period has {len(returns):,}."
        raise file_error(path, f"{problem} Give a longer one.")
    if returns.abs().max() == float("inf"):
        raise file_error(path, "a return in the period is infinite. Leave its cell empty.")
    if returns.nunique() == 1:
        raise file_error(path, "the returns in the period do not vary. Choose another series.")
    return returns


def read_high_and_low(path: Path, days: pd.Index) -> dict[str, pd.Series]:
    """Return `high` and `low` on these days, or nothing unless the file is one asset's OHLC."""
    try:
        prices = {field: read_prices(path, field=field) for field in ("high", "low")}
    except MissingFieldError:
        return {}
    if prices["high"].shape[1] > 1:
        return {}
    return {field: table.iloc[:, 0].reindex(days) for field, table in prices.items()}


def describe_sample(returns: pd.Series) -> str:
    text = f"{len(returns):,} returns of {returns.name}"
    if isinstance(days := returns.index, pd.DatetimeIndex):
        text += f", {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}"
    return text


def for_step(parallel: dict[str, Any], name: str) -> dict[str, Any]:
    """Return arguments such as `executor` for one call, with a checkpoint folder of its own."""
    folder = parallel.get("checkpoint")
    return parallel | {"checkpoint": None if folder is None else Path(folder, name)}


class StudyTable(NamedTuple):
    """`name` is short enough for a file's name. `note` says what to make of the figures.

    Files get the `frame`. The terminal gets the `brief`, if there is one.
    """

    name: str
    title: str
    frame: pd.DataFrame
    note: str = ""
    brief: pd.DataFrame | None = None


def with_published(
    table: Any,
    column: str,
    published: Mapping[Any, float],
    published_replicates: int,
    *,
    rate: bool = False,
) -> pd.DataFrame:
    """Set a column of a `MonteCarlo` table beside the published figures, which are given by row.

    `z` is the two-sample z statistic of the difference. For a `rate` its standard error comes
    from the pooled rate, and otherwise from the dispersion of our replicates.
    """
    ours, count = table[column], table["replicates"]
    theirs = pd.Series([published.get(key, np.nan) for key in table.index], table.index)
    pooled = (ours * count + theirs * published_replicates) / (count + published_replicates)
    variance = pooled * (1 - pooled) if rate else table[f"{column}_se"] ** 2 * count
    weight, gap = 1 / count + 1 / published_replicates, ours - theirs
    # Without Yates's continuity correction, one replicate looks decisive at a rate near 0 or 1.
    correction = weight / 2 if rate else 0.0
    z = np.sign(gap) * (gap.abs() - correction).clip(lower=0) / np.sqrt(variance * weight)
    shown = table[[column, f"{column}_se", "failed"]]
    return shown.assign(published=theirs, z=z.mask(ours == theirs, 0.0))


def side_by_side(ours: pd.Series, published: pd.Series, across: str, digits: int) -> pd.DataFrame:
    """Return cells of "ours (published)", with one level of the rows turned into columns."""

    def cell(figure: float, theirs: float) -> str:
        text = "-" if np.isnan(figure) else f"{figure:.{digits}f}"
        return text if np.isnan(theirs) else f"{text} ({theirs:.{digits}f})"

    cells = pd.Series(list(map(cell, ours, published)), ours.index)
    # `unstack` sorts the labels, and the thesis's order is easier to read against it.
    rows, columns = cells.droplevel(across).index.unique(), cells.index.unique(across)
    return cells.unstack(across).reindex(index=rows, columns=columns)
