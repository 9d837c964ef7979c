"""The one series that a study takes from a file."""

from datetime import date
from pathlib import Path

import pandas as pd

import jaxvol as jv
from jaxvol._util.files import file_error
from jaxvol._util.validation import nearest
from jaxvol.io.layout import MissingFieldError
from jaxvol.io.returns import read_prices
from jaxvol.warnings import some_of

Day = date | None


def read_series(
    path: Path, column: str | None, start: Day, end: Day, *, min_returns: int, percent: bool = False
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
