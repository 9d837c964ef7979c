"""Telling prices from returns."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol.warnings import some_of

COLUMNS_EXAMINED = 100
_ROWS_EXAMINED = 4_000
_MAJORITY = 0.8
# The typical move between positive values over their typical size: about 0.01 for daily prices,
# and about 0.8 for returns.
_MAX_RELATIVE_MOVE = 0.25
# With fewer positive values than this, smoothness says little and only signs and sizes are left.
_MIN_POSITIVE = 20
_LARGE_PERCENT_RETURN = 5.0
_REMEDY = "Say which with kind='prices' or kind='returns' (--kind on the command line)."


def detect_kind(path: Path, values: pd.DataFrame) -> str:
    """Return "prices" or "returns" for the whole file, or raise if the data are ambiguous."""
    array = values.to_numpy()
    filled = np.flatnonzero(np.isfinite(array).any(axis=0))
    votes: dict[str | None, list[str]] = {"prices": [], "returns": [], "unclear": [], None: []}
    for column in filled[:: max(len(filled) // COLUMNS_EXAMINED, 1)]:
        votes[_vote(array[:, column])].append(values.columns[column])
    prices, returns, unclear = votes["prices"], votes["returns"], votes["unclear"]

    if prices and returns and max(len(prices), len(returns)) < _MAJORITY * len(prices + returns):
        raise file_error(
            path,
            f"some columns look like prices ({some_of(prices)}) and some like returns "
            f"({some_of(returns)}), but a file holds one kind. {_REMEDY}",
        )
    if len(unclear) > len(prices + returns):
        problem = f"cannot tell whether {some_of(unclear)} holds prices or returns. {_REMEDY}"
        raise file_error(path, problem)
    return "returns" if len(returns) > len(prices) else "prices"


def _vote(column: Floats) -> str | None:
    """Return what one column looks like, or None if it is a constant or a dummy."""
    for rows in (column[:_ROWS_EXAMINED], column):
        if len(values := rows[np.isfinite(rows) & (rows != 0)]) >= _ROWS_EXAMINED / 2:
            break
    if len(values) == 0 or (values.min() == values.max() and values[0] > 0):
        return None
    positive = values[values > 0]
    negative_share = 1 - len(positive) / len(values)
    if len(positive) == 0:
        return "returns"
    size = np.median(positive)
    smooth = len(positive) > 1 and np.median(np.abs(np.diff(positive))) < _MAX_RELATIVE_MOVE * size
    if len(positive) < _MIN_POSITIVE:
        if negative_share >= 0.2 and size < _LARGE_PERCENT_RETURN:
            return "returns"
        return "prices" if smooth or negative_share == 0 else "unclear"
    if not smooth:
        return "returns" if negative_share >= 0.1 else "unclear"
    return "prices" if negative_share < 0.25 and not _like_gross_returns(positive) else "unclear"


def _like_gross_returns(values: Floats) -> bool:
    """Say whether values are uncorrelated about 1, as 1 + r is and a price is not."""
    centred = values - values.mean()
    uncorrelated = centred[1:] @ centred[:-1] < centred @ centred / 4
    return bool(abs(values.mean() - 1) < 0.02 and uncorrelated)
