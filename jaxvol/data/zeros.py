"""Thinly traded series, whose exact zeros are days without trade (Sucarrat and Grønneberg, 2022).

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset
from jaxvol.data.screening import STALE_RUN, many_zeros
from jaxvol_kernels import compiled

ZERO_SETTINGS = ("auto", "keep", "skip")
_DECAY = 0.99


class _Counts(NamedTuple):
    values: Floats
    presample: Indices
    nobs: Floats
    zeros: Floats
    longest_run: Floats
    final_run: Floats


def skips_zeros(data: Dataset, setting: str, presample: int = 0) -> Mask:
    """Return the series whose zeros are left out, judged by the returns after the presample."""
    count = len(data.names)
    if setting == "keep":
        return np.zeros(count, dtype=bool)
    values = np.ascontiguousarray(data.values, dtype=np.float64)
    found = _Counts(values, np.array([presample]), *np.zeros((4, count)))
    compiled(_count, found)(0, count)
    wanted = found.zeros > 0 if setting == "skip" else many_zeros(*found[2:])
    return wanted & (found.zeros < found.nobs)


def _count(work: _Counts, first: int, stop: int) -> int:
    for series in range(first, stop):
        values = work.values[series]
        nobs, zeros, run, longest = -work.presample[0], 0, 0, 0
        for row in range(len(values)):
            if values[row] != values[row]:
                continue
            nobs += 1
            run = run + 1 if values[row] == 0 and nobs > 0 else 0
            zeros += min(run, 1)
            longest = max(longest, run)
        work.nobs[series], work.zeros[series] = nobs, zeros
        work.longest_run[series], work.final_run[series] = longest, run
    return 0


def without_zeros(data: Dataset, thin: Mask, presample: int = 0) -> Dataset:
    """Return the data with the zeros of the `thin` series missing, after the presample."""
    if not thin.any():
        return data
    values, some = data.values.copy(), data.take(np.flatnonzero(thin))
    values[thin] = np.where(some.after_first(presample) & (some.values == 0), np.nan, some.values)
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
