"""Checks of values that are well formed but look wrong."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol.io.options import how_to_say
from jaxvol.io.vocabulary import MISSING_CODES
from jaxvol.warnings import DataWarning, some_of, warn

_SPLITS = np.log([2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 50, 100])
_SPLIT_TOLERANCE = 0.03
# A split stands out from the series' mean absolute return by at least this factor.
_OUTSIZED = 10
_STALE_RUN = 20


def looks_split(changes: NDArray[np.float64]) -> bool:
    """Say whether a log return is far beyond the others and close to a whole ratio."""
    sizes = np.abs(changes)
    large = sizes[sizes > _SPLITS[0] - _SPLIT_TOLERANCE]
    if not len(large):
        return False
    large = large[np.isfinite(large) & (large > _OUTSIZED * sizes.mean())]
    return bool((np.abs(large[:, None] - _SPLITS) < _SPLIT_TOLERANCE).any())


def looks_stale(changes: NDArray[np.float64]) -> bool:
    """Say whether a price that moves at other times stands still for a long run."""
    still = (changes == 0).tobytes()
    return b"\1" * _STALE_RUN in still and b"\0" in still


def warn_of_prices(path: Path, split: list[str], stale: list[str]) -> None:
    if split:
        warn(
            f"{path}: a price jumps by a whole ratio such as 2 or 1/2, which may be an unadjusted "
            f"split ({some_of(split)}). Use adjusted prices.",
            DataWarning,
        )
    if stale:
        warn(
            f"{path}: a price is unchanged {_STALE_RUN} or more times running, so it may be stale "
            f"({some_of(stale)}). Leave the cells empty where there was no trading.",
            DataWarning,
        )


def warn_of_unnamed_bars(path: Path, prices: pd.DataFrame) -> None:
    """Point out open, high, low and close that were read as four assets."""
    if not 4 <= prices.shape[1] <= 7:
        return
    bars = prices.iloc[:, :4].dropna().to_numpy()
    if len(bars) < 20:
        return
    highs = (bars == bars.max(axis=1, keepdims=True)).all(axis=0)
    lows = (bars == bars.min(axis=1, keepdims=True)).all(axis=0)
    inner = bars[:, ~highs & ~lows]
    if inner.shape[1] == 2 and 0.25 < np.mean(inner[:, 0] > inner[:, 1]) < 0.75:
        warn(
            f"{path}: the columns look like one asset's open, high, low and close, but are read as "
            f"separate series. Name the close with {how_to_say('value_column')}.",
            DataWarning,
        )


def without_missing_codes(path: Path, returns: pd.DataFrame) -> pd.DataFrame:
    """Blank the usual codes for a missing return: one left in would swamp any fit."""
    coded = np.isin(returns.to_numpy(), MISSING_CODES)
    if not coded.any():
        return returns
    names = list(returns.columns[np.flatnonzero(coded.any(axis=0))])
    code = f"{returns.to_numpy()[coded][0]:g}"
    warn(
        f"{path}: {code} looks like a code for a missing value, and is read as one "
        f"({some_of(names)}). Give {how_to_say('missing', code)} to confirm it.",
        DataWarning,
    )
    return returns.mask(coded)
