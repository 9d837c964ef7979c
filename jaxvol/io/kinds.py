"""Telling prices from returns, and turning either into returns, with what looks wrong in them."""

from enum import IntEnum
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.files import file_error
from jaxvol._util.typing import Floats
from jaxvol.data.calendar import LeftOut, in_days, spans_halt
from jaxvol.data.cells import option_hint
from jaxvol.data.data_flags import when
from jaxvol.data.screening import screen_returns
from jaxvol.data.vocabulary import MISSING_CODES, RETURN_HEADINGS, normalised
from jaxvol.warnings import DataWarning, some_of, warn

COLUMNS_EXAMINED = 100
_CELLS_IN_CACHE = 2**15
_ROWS_EXAMINED = 4_000
_MAJORITY = 0.8
# The typical move between positive values over their typical size: about 0.01 for daily prices,
# and about 0.8 for returns.
_MAX_RELATIVE_MOVE = 0.25
# With fewer positive values than this, smoothness says little and only signs and sizes are left.
_MIN_POSITIVE = 20
_LARGE_PERCENT_RETURN, _SMALL_PRICE = 5.0, 0.8
_REMEDY = "Say which with kind='prices' or kind='returns' (--kind on the command line)."


def detect_kind(path: Path | str, values: pd.DataFrame) -> str:
    """Return "prices" or "returns" for the whole file, or raise if the data are ambiguous."""
    array = values.to_numpy()
    filled = np.flatnonzero(np.isfinite(array).any(axis=0))
    votes: dict[str | None, list[str]] = {"prices": [], "returns": [], "unclear": [], None: []}
    for column in filled[:: max(len(filled) // COLUMNS_EXAMINED, 1)]:
        votes[_vote(array[:, column], str(values.columns[column]))].append(values.columns[column])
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


def _vote(column: Floats, heading: str) -> str | None:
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
    # A bill's returns are as smooth and as positive as any price.
    if normalised(heading) in RETURN_HEADINGS and size < _SMALL_PRICE:
        return "returns"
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


# Quality flags: values that are well formed but look wrong.

# Series x `QualityFlag`, with zero for none.
QualityFlags = NDArray[np.int64]

# Codes above this could be returns in percent.
_LEAST_PERCENT_RETURN = -99.5


class QualityFlag(IntEnum):
    """The columns of `QualityFlags`. Checkpoints store this numbering, so it must never change."""

    NON_POSITIVE = 0  # A count of prices, with the infinite ones.
    HALT = 1
    PADDING = 2
    MISSING_CODE = 3  # Stored too: the position in `MISSING_CODES`, from 1.


def no_flags(count: int) -> QualityFlags:
    return np.zeros((count, len(QualityFlag)), dtype=np.int64)


def as_returns(
    values: Floats, rows: pd.Index, kind: str, scale: float
) -> tuple[Floats, QualityFlags]:
    """Return series x time, and quality flags. Prices become log returns, one row fewer."""
    if kind == "returns":
        return _without_missing_codes(values)
    days = in_days(rows) if isinstance(rows, pd.DatetimeIndex) else np.arange(float(len(rows)))
    return _log_returns(values, days, scale)


def _log_returns(prices: Floats, days: Floats, scale: float) -> tuple[Floats, QualityFlags]:
    returns, quality_flags = np.empty((len(prices), len(days) - 1)), no_flags(len(prices))
    halts = np.flatnonzero(spans_halt(days))
    # A few series at a time stay in cache, which beats whole-table operations on a universe.
    step = max(_CELLS_IN_CACHE // len(days), 1)
    for start in range(0, len(prices), step):
        part = slice(start, start + step)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(prices[part])
            np.subtract(logs[:, 1:], logs[:, :-1], out=returns[part])
        returns[part, halts], quality_flags[part, QualityFlag.HALT] = np.nan, len(halts)
        usable = np.isfinite(logs)
        for i in np.flatnonzero(~usable.all(axis=1)).tolist():
            priced, series = np.flatnonzero(usable[i]), start + i
            known, halted = np.count_nonzero(~np.isnan(prices[series])), spans_halt(days[priced])
            quality_flags[series, QualityFlag.NON_POSITIVE] = known - len(priced)
            quality_flags[series, QualityFlag.HALT] = halted.any()
            returns[series] = np.nan
            returns[series, priced[1:] - 1] = np.where(halted, np.nan, np.diff(logs[i, priced]))
        returns[part] *= scale
    return returns, quality_flags


def warn_of_quality(path: object, names: pd.Index, quality_flags: QualityFlags) -> None:
    count = int(quality_flags[:, QualityFlag.NON_POSITIVE].sum())
    prices = f"{count:,} {'price is' if count == 1 else 'prices are'}"
    code = f"{MISSING_CODES[quality_flags[:, QualityFlag.MISSING_CODE].max(initial=0) - 1]:g}"
    messages = {
        QualityFlag.NON_POSITIVE: f"{prices} zero or less, or infinite, and so taken as missing "
        "({}).",
        QualityFlag.MISSING_CODE: f"{code} looks like a code for a missing value, and is read as "
        f"one ({{}}). Give {option_hint('missing', code)} to confirm it.",
    }
    for flag, message in messages.items():
        if len(affected := names[quality_flags[:, flag] != 0]):
            warn(f"{path}: {message.format(some_of(list(affected)))}", DataWarning)
    padding, halts = quality_flags.T[[QualityFlag.PADDING, QualityFlag.HALT]] != 0
    LeftOut(padding, halts).warn(path, names)


def warn_of_jumps_and_stale_prices(path: Path | str, returns: pd.DataFrame) -> None:
    """Say at once what a fit of these returns would flag."""
    screening, names = screen_returns(returns.to_numpy().T), returns.columns
    if len(jumping := names[screening.jumps > 0]):
        worst = int(np.argmax(np.abs(screening.jump_size)))
        warn(
            f"{path}: a return looks like a bad tick or an unadjusted split "
            f"({some_of(list(jumping))}). The largest jump, in {some_of([names[worst]])}, is "
            f"{screening.jump_size[worst]:+.3g} {when(returns.index, screening.jump_row[worst])}. "
            "Use adjusted prices.",
            DataWarning,
        )
    if len(stale := names[screening.stale & (screening.zeros < screening.nobs)]):
        warn(
            f"{path}: a price is unchanged for a long run, so it may be stale "
            f"({some_of(list(stale))}). Leave the cells empty where there was no trading.",
            DataWarning,
        )


def without_infinities(path: Path | str, prices: pd.DataFrame) -> pd.DataFrame:
    if not (infinite := np.isinf(prices.to_numpy())).any():
        return prices
    names = some_of(list(prices.columns[infinite.any(axis=0)]))
    warn(f"{path}: infinite values are taken as missing ({names}).", DataWarning)
    return prices.mask(infinite)


def _without_missing_codes(returns: Floats) -> tuple[Floats, QualityFlags]:
    """Blank the usual codes for a missing return, in series x time: one would swamp any fit."""
    quality_flags = no_flags(len(returns))
    lowest = np.fmin.reduce(returns, axis=1, initial=0.0)
    if len(suspects := np.flatnonzero(lowest <= max(MISSING_CODES))):
        returns = returns.copy()
    for series in suspects:
        row = returns[series]
        # A simple return in decimals is never below -1.
        decimal = not (row[~np.isin(row, MISSING_CODES)] < -1).any()
        for number, code in enumerate(MISSING_CODES, 1):
            if (decimal or code < _LEAST_PERCENT_RETURN) and (coded := row == code).any():
                row[coded], quality_flags[series, QualityFlag.MISSING_CODE] = np.nan, number
    return returns, quality_flags
