"""Thinly traded series, whose exact zeros are days without trade (Sucarrat and Grønneberg, 2022).

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset
from jaxvol.data.screening import STALE_RUN, many_zeros
from jaxvol_kernels import Rows, compiled

ZERO_SETTINGS = ("auto", "keep", "skip")
_KEEP, _SKIP = ZERO_SETTINGS.index("keep"), ZERO_SETTINGS.index("skip")
_DECAY = 0.99


class _Thinness(NamedTuple):
    returns: Rows
    presample: int
    setting: int
    zero_inflated: Indices


def skips_zeros(data: Dataset, setting: str, presample: int = 0) -> Mask:
    """Return the series whose zeros are left out, judged by the returns after the presample."""
    count, length = data.shape
    if setting == "keep":
        return np.zeros(count, dtype=bool)
    rows = np.ascontiguousarray(data.values, dtype=np.float64).reshape(-1, 1)
    returns = Rows(rows, length * np.arange(count), np.full(count, length), 1)
    work = _Thinness(returns, presample, ZERO_SETTINGS.index(setting), np.empty(count, np.int64))
    compiled(_find_thin, work)(0, count)
    return work.zero_inflated == 1


def _find_thin(work: _Thinness, first: int, stop: int) -> int:
    for series in range(first, stop):
        work.zero_inflated[series] = is_zero_inflated(
            work.returns, series, work.presample, work.setting
        )
    return 0


def is_zero_inflated(returns: Rows, series: int, presample: int, setting: int) -> bool:
    """Say whether one series' zeros are left out. `setting` counts among `ZERO_SETTINGS`."""
    nobs, zeros, run, longest = -presample, 0, 0, 0
    for t in range(0 if setting == _KEEP else returns.lengths[series]):
        value = returns.rows[returns.offsets[series] + t * returns.stride, 0]
        if value != value:
            continue
        nobs += 1
        run = run + 1 if value == 0 and nobs > 0 else 0
        zeros += min(run, 1)
        longest = max(longest, run)
    if zeros == 0 or zeros == nobs:
        return False
    return setting == _SKIP or many_zeros(nobs, zeros, longest, run) != 0


def without_zeros(data: Dataset, zero_inflated: Mask, presample: int = 0) -> Dataset:
    """Return the data with the zeros of the `zero_inflated` series missing, after the presample."""
    if not zero_inflated.any():
        return data
    values, some = data.values.copy(), data.take(np.flatnonzero(zero_inflated))
    values[zero_inflated] = np.where(
        some.after_first(presample) & (some.values == 0), np.nan, some.values
    )
    return replace(data, source=values)


class _Smoothing(NamedTuple):
    values: Floats
    rows_fitted: Indices
    found: Floats


def trade_probabilities(values: Floats, rows_fitted: int) -> Floats:
    """Return series x (time + 1): the probability of a trade, from the rows before each.

    It is an exponential average that starts at the share of trades in the rows fitted. A long run
    of zeros is a halt or a stale feed, which says nothing of trading, so it is forgotten.
    """
    found = np.empty((len(values), values.shape[1] + 1))
    work = _Smoothing(np.ascontiguousarray(values), np.array([rows_fitted]), found)
    compiled(_smooth, work)(0, len(values))
    return found


def _smooth(work: _Smoothing, first: int, stop: int) -> int:
    for series in range(first, stop):
        values, run = work.values[series], 0
        probability = _share_of_trades(values, work.rows_fitted[0])
        at_last_trade = probability
        for row in range(len(values)):
            work.found[series, row] = probability
            if values[row] == 0:
                run += 1
                probability = _DECAY * probability if run < STALE_RUN else at_last_trade
            elif values[row] == values[row]:
                run, probability = 0, 1 - _DECAY * (1 - probability)
                at_last_trade = probability
        work.found[series, len(values)] = probability
    return 0


def _share_of_trades(values: Floats, stop: int) -> float:
    trades, zeros, run = 0, 0, 0
    for row in range(stop):
        if values[row] == 0:
            run += 1
        elif values[row] == values[row]:
            zeros += run if run < STALE_RUN else 0
            trades, run = trades + 1, 0
    zeros += run if run < STALE_RUN else 0
    return max(trades, 1) / max(trades + zeros, 1)
