"""Screening returns for signs of bad data, in one compiled pass over each series.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol_kernels import compiled

# A return is set against the mean size of this many non-zero returns on either side of it.
_WINDOW, _MIN_WINDOW = 50, 15
# Values beyond this multiple of that mean are left out of it, so that jumps do not mask each other.
_TRIM = 7.0
# Multiples of the mean size, which for normal returns is 0.8 of the standard deviation.
_ALWAYS_A_JUMP = 30.0
_A_JUMP_IF_TYPICAL = 15.0
_SPLIT_TOLERANCE = 2.0
_REVERSAL_TOLERANCE = 0.2
_LOG_RATIOS = np.log([1.5, 2, 3, 4, 5, 10])
# What a split or a reverse split does to a log or a simple return, as a decimal or in per cent.
_SPLIT_RETURNS = np.outer([1, 100], [*_LOG_RATIOS, *-_LOG_RATIOS, -1 / 2, -2 / 3, 1]).ravel()
# A jump that has been found may be named a split on looser terms.
_NAMED_RATIOS, _NAMED_TOLERANCE = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 50]), 3.0
_GAPS_EXAMINED = 20
STALE_RUN, _STALE_FINAL_RUN = 20, 10
_ZERO_SHARE = 0.2


def many_zeros(nobs: Floats, zeros: Floats, longest_run: Floats, final_run: Floats) -> Mask:
    """Return whether exact zeros would shape a fit."""
    return (zeros > _ZERO_SHARE * nobs) | _is_stale(longest_run, final_run)


def _is_stale(longest_run: Floats, final_run: Floats) -> Mask:
    return (longest_run >= STALE_RUN) | (final_run >= _STALE_FINAL_RUN)


class Screening(NamedTuple):
    """One value per series, all as floats. A row is -1 where there is none.

    Attributes:
        spacing: The mean number of rows between the last returns.
        one_signed: 1 if all values lie on one side of zero.
        typical_size: The trimmed mean of the last non-zero absolute returns.
        jump_row, jump_size: Of the largest jump.
    """

    nobs: Floats
    last_row: Floats
    spacing: Floats
    zeros: Floats
    longest_zero_run: Floats
    final_zero_run: Floats
    one_signed: Floats
    autocorrelation: Floats
    typical_size: Floats
    jumps: Floats
    jump_row: Floats
    jump_size: Floats
    last_jump_row: Floats
    last_jump_size: Floats

    @property
    def stale(self) -> Mask:
        """Whether there is a long run of zeros. At the end, a shorter one sets the forecast."""
        return _is_stale(self.longest_zero_run, self.final_zero_run)

    def take(self, series: Indices | slice) -> "Screening":
        return Screening(*(field[series] for field in self))


class _Work(NamedTuple):
    values: Floats
    found: Screening
    split_returns: Floats
    moves: Floats  # One series' non-zero returns,
    rows: Indices  # their rows,
    sums: Floats  # and the cumulative sums of their sizes, from 0.


def screen_returns(values: Floats) -> Screening:
    """Screen series x time, where NaN is missing."""
    count, length = values.shape
    found = Screening(*np.zeros((len(Screening._fields), count)))
    scratch = np.empty(length + 1), np.empty(length + 1, dtype=np.int64), np.zeros(length + 2)
    work = _Work(np.ascontiguousarray(values, dtype=np.float64), found, _SPLIT_RETURNS, *scratch)
    compiled(_screen, work)(0, count)
    return found


def _screen(work: _Work, first: int, stop: int) -> int:
    for series in range(first, stop):
        count = _describe(work, series)
        _find_jumps(work, series, count)
        _find_end(work.values[series], work.found, series)
        work.found.typical_size[series] = _mean_size(work.moves, max(count - _WINDOW, 0), count)
    return 0


def _describe(work: _Work, series: int) -> int:
    """Find the zeros and the autocorrelation. Pack the other returns, and count them."""
    values, found = work.values[series], work.found
    moves, rows, sums = work.moves, work.rows, work.sums
    nobs, count, positive, run, longest = 0, 0, 0, 0, 0
    origin, previous, total, sizes, squares, products = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for row in range(len(values)):
        value = values[row]
        if value != value:
            continue
        if nobs == 0:
            origin = value  # Sums about the first value lose no digits.
        nobs += 1
        positive += 1 if value > 0 else 0
        centred = value - origin
        total += centred
        squares += centred * centred
        products += centred * previous
        previous = centred
        sizes += abs(value)
        moves[count], rows[count], sums[count + 1] = value, row, sizes
        count += 0 if value == 0 else 1
        run = run + 1 if value == 0 else 0
        longest = max(longest, run)
    mean = total / max(nobs, 1)
    variation = squares - total * mean
    if variation > 0:
        covariation = products - mean * (2 * total - previous) + (nobs - 1) * mean * mean
        found.autocorrelation[series] = covariation / variation
        found.one_signed[series] = 1 if positive == nobs or (positive == 0 and count == nobs) else 0
    found.nobs[series], found.zeros[series] = nobs, nobs - count
    found.longest_zero_run[series], found.final_zero_run[series] = longest, run
    return count


def _find_end(values: Floats, found: Screening, series: int) -> None:
    last, earliest, seen = -1, -1, 0
    for back in range(len(values)):
        row = len(values) - 1 - back
        if values[row] == values[row]:
            last, earliest, seen = max(last, row), row, seen + 1
            if seen > _GAPS_EXAMINED:
                break
    found.last_row[series] = last
    found.spacing[series] = (last - earliest) / (seen - 1) if seen > 1 else 1.0


def _find_jumps(work: _Work, series: int, count: int) -> None:
    found, moves, sums, latest = work.found, work.moves, work.sums, -2
    found.jump_row[series], found.last_jump_row[series] = -1, -1
    for i in range(count):
        # A quick test against one side, which nearly every return fails.
        start = i - _WINDOW if i >= _WINDOW else min(i + 2, count)
        stop = min(start + _WINDOW, count)
        if abs(moves[i]) * (stop - start) <= _TRIM * (sums[stop] - sums[start]):
            continue
        if not _is_jump(work, i, count):
            continue
        # The return from a bad tick is part of it.
        if i > latest + 1 or not _reverses(moves[i - 1], moves[i]):
            found.jumps[series] += 1
            found.last_jump_row[series], found.last_jump_size[series] = work.rows[i], moves[i]
            if abs(moves[i]) > abs(found.jump_size[series]):
                found.jump_row[series], found.jump_size[series] = work.rows[i], moves[i]
            latest = i


def _reverses(value: float, following: float) -> bool:
    return abs(value + following) < _REVERSAL_TOLERANCE * abs(value)


def is_reversed(returns: Floats, row: int) -> bool:
    """Say whether the next move takes back the one in this row."""
    later = returns[row + 1 :]
    moves = later[np.isfinite(later) & (later != 0)]
    return bool(len(moves) and _reverses(returns[row], moves[0]))


def split_ratio(logs: Floats, row: int) -> float | None:
    """Return the ratio of the split, or reverse split, that this decimal log return is like."""
    earlier = logs[:row] if row > _WINDOW else logs[row + 1 :][::-1]
    moves = earlier[np.isfinite(earlier) & (earlier != 0)][-_WINDOW:]
    gaps = np.abs(abs(logs[row]) - np.log(_NAMED_RATIOS))
    near = gaps.min() < _NAMED_TOLERANCE * _mean_size(moves, 0, len(moves))
    return float(_NAMED_RATIOS[gaps.argmin()]) if near else None


def _is_jump(work: _Work, i: int, count: int) -> bool:
    """Say whether a return is extreme, or large and either reversed at once or a whole ratio."""
    moves, value = work.moves, work.moves[i]
    # News raises the volatility that follows it, and so counts against a jump.
    before = _mean_size(moves, max(i - _WINDOW, 0), i)
    usual = max(before, _mean_size(moves, i + 2, min(i + 2 + _WINDOW, count)))
    if usual == 0 or abs(value) < _A_JUMP_IF_TYPICAL * usual or not math.isfinite(value):
        return False
    if abs(value) > _ALWAYS_A_JUMP * usual:
        return True
    if i + 1 < count and _reverses(value, moves[i + 1]):
        return True
    for k in range(len(work.split_returns)):
        if abs(value - work.split_returns[k]) < _SPLIT_TOLERANCE * usual:
            return True
    return False


def _mean_size(moves: Floats, start: int, stop: int) -> float:
    """Return the trimmed mean of the absolute values, or 0 if they are too few."""
    if stop - start < _MIN_WINDOW:
        return 0.0
    limit, mean = np.inf, 0.0
    for _ in range(3):
        total, kept = 0.0, 0
        for i in range(start, stop):
            if abs(moves[i]) < limit:
                total, kept = total + abs(moves[i]), kept + 1
        mean = total / max(kept, 1)
        if kept == stop - start and limit < np.inf:
            break
        limit = _TRIM * mean
    return mean
