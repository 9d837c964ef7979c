"""Knowing open, high, low and close by their values, and volumes and capitalisations too."""

import numpy as np

from jaxvol._util.typing import Floats, Mask

# Vendors' bars have a few closes outside their range.
_SHARE_IN_RANGE = 0.95
# A random walk's range is about twice its typical move. Separate assets lie far further apart.
_MAX_RANGE_IN_MOVES = 15
_MIN_ROWS, _MIN_UNNAMED_ROWS = 20, 3
# A price moves by a few per cent a day, and a volume by a quarter.
_ROUGH = 0.1
_LEAST_VOLUME = 500
_LEAST_SHARES = 1e4


def find_bars(numbers: dict[int, Floats], linked: Mask, *, unnamed: bool) -> list[dict[int, str]]:
    """Return the fields of each run of four columns with low <= open, close <= high.

    Args:
        numbers: Each column, oldest row first.
        linked: Whether each row but the first follows a row of the same asset.
        unnamed: Whether the columns lack headings, which lowers the evidence needed.
    """
    columns, found, start = list(numbers), [], 0
    while start + 4 <= len(columns):
        four = columns[start : start + 4]
        order = _ohlc_order(np.array([numbers[column] for column in four]), linked, unnamed)
        start += 1 if order is None else 4
        if order is not None:
            fields = dict(
                zip((four[i] for i in order), ("open", "high", "low", "close"), strict=True)
            )
            for column in columns[start : start + 2]:
                if _is_adjusted(numbers[column], numbers[four[order[3]]], linked):
                    fields[column] = "adj close"
                    break
            found.append(fields)
    return found


def is_volume(values: Floats) -> bool:
    """Say whether values are large, never negative, and far too rough for a price."""
    positive = values[values > 0]
    if len(positive) < _MIN_ROWS or (values < 0).any():
        return False
    return bool(np.median(positive) >= _LEAST_VOLUME and _typical_move(positive) > _ROUGH)


def is_smooth(values: Floats) -> bool:
    positive = values[(values > 0) & np.isfinite(values)]
    return len(positive) > max(1, int((values < 0).sum())) and _typical_move(positive) < _ROUGH


def is_capitalisation(values: Floats, prices: Floats) -> bool:
    """Say whether values are a price times a large number that hardly moves."""
    known = (values > 0) & (prices > 0) & np.isfinite(values + prices)
    if np.count_nonzero(known) < _MIN_ROWS:
        return False
    shares = values[known] / prices[known]
    steady = _typical_move(shares) < _typical_move(prices[known]) / 10
    return bool(steady and np.median(shares) >= _LEAST_SHARES)


def _typical_move(values: Floats) -> float:
    with np.errstate(invalid="ignore"):
        return float(np.median(np.abs(np.diff(np.log(values)))))


def _ohlc_order(four: Floats, linked: Mask, unnamed: bool) -> list[int] | None:
    """Return which rows of `four` are the open, the high, the low and the close."""
    priced = (four.min(axis=0) > 0) & (four.max(axis=0) < np.inf)
    moving = priced & (four.max(axis=0) > four.min(axis=0))
    pairs = linked & priced[1:] & priced[:-1] & moving[1:]
    if (count := np.count_nonzero(pairs) + 1) < (_MIN_UNNAMED_ROWS if unnamed else _MIN_ROWS):
        return None
    now, before = np.log(four[:, 1:][:, pairs]), np.log(four[:, :-1][:, pairs])
    at_top, at_bottom = (now == now.max(axis=0)).mean(axis=1), (now == now.min(axis=0)).mean(axis=1)
    high, low = int(at_top.argmax()), int(at_bottom.argmax())
    if high == low or min(at_top[high], at_bottom[low]) < _SHARE_IN_RANGE:
        return None
    first, second = (i for i in range(4) if i not in (high, low))
    if (now[high] - now[low]).mean() > _MAX_RANGE_IN_MOVES * np.abs(now - before).mean():
        return None
    # An open is nearer to the previous close than a close is to the previous open.
    gap, reverse_gap = (
        np.abs(now[a] - before[b]).mean() for a, b in ((first, second), (second, first))
    )
    rising = np.sign(now[first] - now[second])
    crossing = np.count_nonzero(np.diff(rising[rising != 0])) >= count / 5
    if not (crossing or min(gap, reverse_gap) < max(gap, reverse_gap) / 2):
        return None
    return [second, high, low, first] if reverse_gap < 0.7 * gap else [first, high, low, second]


def _is_adjusted(values: Floats, closes: Floats, linked: Mask) -> bool:
    """Say whether values move as the closes do, except on a few days."""
    known = (values > 0) & (closes > 0) & np.isfinite(values + closes)
    if not (pairs := linked & known[1:] & known[:-1]).any():
        return False
    own, moves = (np.log(each[1:][pairs] / each[:-1][pairs]) for each in (values, closes))
    alike = np.median(np.abs(own - moves)) < np.median(np.abs(moves)) / 20
    return bool(alike and np.median(values[known] / closes[known]) < _LEAST_SHARES)
