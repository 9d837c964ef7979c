"""Quality flags: values that are well formed but look wrong."""

from enum import IntEnum
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Floats
from jaxvol.data.vocabulary import MISSING_CODES
from jaxvol.io.options import option_hint
from jaxvol.warnings import DataWarning, some_of, warn

# Series x `QualityFlag`, with zero for none.
QualityFlags = NDArray[np.int64]

_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])
_SPLIT_TOLERANCE = 0.03
# A split stands out from the series' mean absolute return by at least this factor.
_SPLIT_MIN_RATIO = 10
_STALE_RUN = 20


class QualityFlag(IntEnum):
    """The columns of `QualityFlags`. Checkpoints store this numbering, so it must never change."""

    NON_POSITIVE = 0  # A count of prices.
    SPLIT = 1
    STALE = 2
    MISSING_CODE = 3  # Stored too: the position in `MISSING_CODES`, from 1.


def looks_split(returns: Floats) -> bool:
    """Say whether a log return is far beyond the others and close to a whole ratio."""
    sizes = np.abs(returns)
    large = sizes[sizes > _SPLITS[0] - _SPLIT_TOLERANCE]
    if not len(large):
        return False
    large = large[np.isfinite(large) & (large > _SPLIT_MIN_RATIO * sizes.mean())]
    return bool((np.abs(large[:, None] - _SPLITS) < _SPLIT_TOLERANCE).any())


def looks_stale(returns: Floats) -> bool:
    """Say whether a price that moves at other times stands still for a long run."""
    still = (returns == 0).tobytes()
    return b"\1" * _STALE_RUN in still and b"\0" in still


def no_flags(count: int) -> QualityFlags:
    return np.zeros((count, len(QualityFlag)), dtype=np.int64)


def warn_of_quality(path: object, names: pd.Index, quality_flags: QualityFlags) -> None:
    count = int(quality_flags[:, QualityFlag.NON_POSITIVE].sum())
    prices = f"{count:,} {'price is' if count == 1 else 'prices are'}"
    code = f"{MISSING_CODES[quality_flags[:, QualityFlag.MISSING_CODE].max(initial=0) - 1]:g}"
    messages = {
        QualityFlag.NON_POSITIVE: f"{prices} zero or less, and so taken as missing ({{}}).",
        QualityFlag.SPLIT: "a price jumps by a whole ratio such as 2 or 1/2, which may be an "
        "unadjusted split ({}). Use adjusted prices.",
        QualityFlag.STALE: f"a price is unchanged {_STALE_RUN} or more times running, so it may be "
        "stale ({}). Leave the cells empty where there was no trading.",
        QualityFlag.MISSING_CODE: f"{code} looks like a code for a missing value, and is read as "
        f"one ({{}}). Give {option_hint('missing', code)} to confirm it.",
    }
    for flag, message in messages.items():
        if len(affected := names[quality_flags[:, flag] != 0]):
            warn(f"{path}: {message.format(some_of(list(affected)))}", DataWarning)


def warn_of_unlabelled_ohlc(path: Path, prices: pd.DataFrame) -> None:
    """Point out open, high, low and close that were read as four assets."""
    if not 4 <= prices.shape[1] <= 7:
        return
    ohlc = prices.iloc[:, :4].dropna().to_numpy()
    if len(ohlc) < 20:
        return
    highs = (ohlc == ohlc.max(axis=1, keepdims=True)).all(axis=0)
    lows = (ohlc == ohlc.min(axis=1, keepdims=True)).all(axis=0)
    inner = ohlc[:, ~highs & ~lows]
    if inner.shape[1] == 2 and 0.25 < np.mean(inner[:, 0] > inner[:, 1]) < 0.75:
        warn(
            f"{path}: the columns look like one asset's open, high, low and close, but are read as "
            f"separate series. Name the close with {option_hint('value_column')}.",
            DataWarning,
        )


def without_missing_codes(returns: Floats) -> tuple[Floats, QualityFlags]:
    """Blank the usual codes for a missing return, in series x time: one would swamp any fit."""
    quality_flags = no_flags(len(returns))
    if np.fmin.reduce(returns, axis=None, initial=0.0) <= max(MISSING_CODES):
        for number, code in enumerate(MISSING_CODES, 1):
            quality_flags[(returns == code).any(axis=1), QualityFlag.MISSING_CODE] = number
        returns = np.where(np.isin(returns, MISSING_CODES), np.nan, returns)
    return returns, quality_flags
