"""Screening returns for signs of bad data, in one compiled pass over each series.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol_kernels import Batch, Engine, SimdEngine

# A return is set against the mean size of this many non-zero returns on either side of it.
_WINDOW, _MIN_WINDOW = 50, 15
# Values beyond this multiple of that mean are left out of it, so that jumps do not mask each other.
_TRIM = 7.0
# Multiples of the mean size, which for normal returns is 0.8 of the standard deviation.
_ALWAYS_A_JUMP = 30.0
_A_JUMP_IF_TYPICAL = 15.0
_SPLIT_TOLERANCE = 2.0
_REVERSAL_TOLERANCE = 0.2
# A flip is this many times the mean of the sizes below their mean, and the next all but undoes it.
_FLIP_SIZE, _FLIP_TOLERANCE, _MIN_FLIPS = 30.0, 0.1, 8
_LOG_RATIOS = np.log([1.5, 2, 3, 4, 5, 10])
# What a split or a reverse split does to a log or a simple return, as a decimal or in per cent.
_SPLIT_RETURNS = np.outer([1, 100], [*_LOG_RATIOS, *-_LOG_RATIOS, -1 / 2, -2 / 3, 1]).ravel()
# A jump that has been found may be named a split on looser terms.
_NAMED_RATIOS, _NAMED_TOLERANCE = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 50]), 3.0
_GAPS_EXAMINED = 20
STALE_RUN, _STALE_FINAL_RUN = 20, 10
_ZERO_SHARE = 0.2


def many_zeros(nobs: Any, zeros: Any, longest_run: Any, final_run: Any) -> Any:
    """Return whether exact zeros would shape a fit, for one series or for arrays of them."""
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


# Where each field lies in a row of results.
_COLUMN: Any = Screening._make(range(len(Screening._fields)))


class _Work(NamedTuple):
    """`found` is series x the fields of `Screening`. The last three have a row for each call."""

    values: Floats
    found: Floats
    split_returns: Floats
    moves: Floats  # One series' non-zero returns,
    rows: Indices  # their rows,
    sums: Floats  # and the cumulative sums of their sizes, from 0.


def screen_returns(values: Floats, engine: Engine | None = None) -> Screening:
    """Screen series x time, where NaN is missing. The values may be in the engine's memory."""
    engine, (count, length) = engine or SimdEngine(1), values.shape
    if isinstance(values, np.ndarray):
        values = np.ascontiguousarray(values, dtype=np.float64)
    found = engine.empty((count, len(Screening._fields)))
    # The host touches few of these rows, and so never has to supply the memory of the others.
    moves, rows, sums = (engine.empty((count, length + 2), x) for x in (float, np.int64, float))
    work = _Work(values, found, _SPLIT_RETURNS, moves, rows, sums)
    engine.run(Batch(_screen_returns, work, np.full(count, length)))
    return Screening(*np.asarray(found).T.copy())


def _screen_returns(work: _Work, first: int, stop: int) -> int:
    for series in range(first, stop):
        values, found = work.values[series], work.found[series]
        moves, rows, sums = work.moves[first], work.rows[first], work.sums[first]
        for field in range(len(found)):
            found[field] = 0.0
        count = _describe(values, found, moves, rows, sums)
        _find_jumps(work, first, found, count)
        _find_flips(moves, rows, sums[count] / max(count, 1), found, count)
        _find_end(values, found)
        found[_COLUMN.typical_size] = _mean_size(moves, max(count - _WINDOW, 0), count)
    return 0


def _describe(values: Floats, found: Floats, moves: Floats, rows: Indices, sums: Floats) -> int:
    """Find the zeros and the autocorrelation. Pack the other returns, and count them."""
    sums[0] = 0.0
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
        found[_COLUMN.autocorrelation] = covariation / variation
        found[_COLUMN.one_signed] = (
            1 if positive == nobs or (positive == 0 and count == nobs) else 0
        )
    found[_COLUMN.nobs], found[_COLUMN.zeros] = nobs, nobs - count
    found[_COLUMN.longest_zero_run], found[_COLUMN.final_zero_run] = longest, run
    return count


def _find_end(values: Floats, found: Floats) -> None:
    last, earliest, seen = -1, -1, 0
    for back in range(len(values)):
        row = len(values) - 1 - back
        if values[row] == values[row]:
            last, earliest, seen = max(last, row), row, seen + 1
            if seen > _GAPS_EXAMINED:
                break
    found[_COLUMN.last_row] = last
    found[_COLUMN.spacing] = (last - earliest) / (seen - 1) if seen > 1 else 1.0


def _find_jumps(work: _Work, call: int, found: Floats, count: int) -> None:
    moves, rows, sums, latest = work.moves[call], work.rows[call], work.sums[call], -2
    found[_COLUMN.jump_row], found[_COLUMN.last_jump_row] = -1, -1
    for i in range(count):
        # A quick test against one side, which nearly every return fails.
        start = i - _WINDOW if i >= _WINDOW else min(i + 2, count)
        stop = min(start + _WINDOW, count)
        if abs(moves[i]) * (stop - start) <= _TRIM * (sums[stop] - sums[start]):
            continue
        if not _is_jump(moves, i, count, work.split_returns):
            continue
        # The return from a bad tick is part of it.
        if i > latest + 1 or not _reverses(moves[i - 1], moves[i]):
            found[_COLUMN.jumps] += 1
            found[_COLUMN.last_jump_row], found[_COLUMN.last_jump_size] = rows[i], moves[i]
            if abs(moves[i]) > abs(found[_COLUMN.jump_size]):
                found[_COLUMN.jump_row], found[_COLUMN.jump_size] = rows[i], moves[i]
            latest = i


def _find_flips(moves: Floats, rows: Indices, mean_size: float, found: Floats, count: int) -> None:
    """Find prices that flip between two levels so often that each flip hides the others."""
    total, small = 0.0, 0
    for i in range(count):
        is_small = abs(moves[i]) < mean_size
        total, small = total + (abs(moves[i]) if is_small else 0.0), small + (1 if is_small else 0)
    limit, flips, first, last, pending = _FLIP_SIZE * total / max(small, 1), 0, 0, 0, -1
    large = 0
    for i in range(count if small >= _MIN_WINDOW else 0):
        if abs(moves[i]) > limit:
            large += 1
            if pending >= 0 and abs(moves[i] + moves[pending]) < _FLIP_TOLERANCE * abs(moves[i]):
                first, last, flips = pending if flips == 0 else first, i, flips + 1
            pending = i
    # Among many large moves a few cancel by chance.
    if flips >= _MIN_FLIPS and 2 * flips >= large and flips > 2 * found[_COLUMN.jumps]:
        found[_COLUMN.jumps] = flips
        found[_COLUMN.jump_row], found[_COLUMN.jump_size] = rows[first], moves[first]
        found[_COLUMN.last_jump_row], found[_COLUMN.last_jump_size] = rows[last], moves[last]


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


def _is_jump(moves: Floats, i: int, count: int, split_returns: Floats) -> bool:
    """Say whether a return is extreme, or large and either reversed at once or a whole ratio."""
    value = moves[i]
    # News raises the volatility that follows it, and so counts against a jump.
    before = _mean_size(moves, max(i - _WINDOW, 0), i)
    usual = max(before, _mean_size(moves, i + 2, min(i + 2 + _WINDOW, count)))
    if usual == 0 or abs(value) < _A_JUMP_IF_TYPICAL * usual or not math.isfinite(value):
        return False
    if abs(value) > _ALWAYS_A_JUMP * usual:
        return True
    if i + 1 < count and _reverses(value, moves[i + 1]):
        return True
    for k in range(len(split_returns)):
        if abs(value - split_returns[k]) < _SPLIT_TOLERANCE * usual:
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
