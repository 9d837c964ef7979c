"""Quality flags: values that are well formed but look wrong."""

import calendar
from enum import IntEnum
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Floats
from jaxvol.data.data_flags import when
from jaxvol.data.screening import screen_returns
from jaxvol.data.vocabulary import MISSING_CODES
from jaxvol.io.options import option_hint
from jaxvol.warnings import DataWarning, some_of, warn

# Series x `QualityFlag`, with zero for none.
QualityFlags = NDArray[np.int64]

_MIN_PADDED_DAYS = 3
# Codes above this could be returns in percent.
_LEAST_PERCENT_RETURN = -99.5


class QualityFlag(IntEnum):
    """The columns of `QualityFlags`. Checkpoints store this numbering, so it must never change."""

    NON_POSITIVE = 0  # A count of prices, with the infinite ones.
    SPLIT = 1  # This and the next are unused: a fit flags `jump` and `zero_returns` itself.
    STALE = 2
    MISSING_CODE = 3  # Stored too: the position in `MISSING_CODES`, from 1.


def no_flags(count: int) -> QualityFlags:
    return np.zeros((count, len(QualityFlag)), dtype=np.int64)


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


def warn_of_jumps_and_stale_prices(path: Path, returns: pd.DataFrame) -> None:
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


def warn_of_padding(path: Path, dates: pd.Index, returns: Floats) -> None:
    """Point out days of the week on which prices are only carried forward, in series x time."""
    if not isinstance(dates, pd.DatetimeIndex) or not (still := returns == 0).any():
        return
    weekdays = dates.day_of_week.to_numpy()
    zeros, known = (np.bincount(weekdays, x.sum(axis=0), 7) for x in (still, returns == returns))
    padded = (zeros >= 0.9 * known) & (zeros >= _MIN_PADDED_DAYS)
    if padded.any() and zeros[~padded].sum() < known[~padded].sum() / 2:
        names = " and ".join(f"{calendar.day_name[day]}s" for day in range(7) if padded[day])
        warn(
            f"{path}: {np.count_nonzero(padded[weekdays]):,} rows on {names} have returns of zero, "
            "so they look like padding for the weekend, which distorts a fit. Remove those rows.",
            DataWarning,
        )


def without_infinities(path: Path, prices: pd.DataFrame) -> pd.DataFrame:
    if not (infinite := np.isinf(prices.to_numpy())).any():
        return prices
    names = some_of(list(prices.columns[infinite.any(axis=0)]))
    warn(f"{path}: infinite values are taken as missing ({names}).", DataWarning)
    return prices.mask(infinite)


def without_missing_codes(returns: Floats) -> tuple[Floats, QualityFlags]:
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
