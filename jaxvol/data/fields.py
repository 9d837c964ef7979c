"""Finding open, high, low, close and volume: by their headings, or else by their values."""

import re

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol.data.cells import CellTable
from jaxvol.data.vocabulary import FIELD_HEADINGS, field_of, normalised

_CLOSES = ("adj_close", "close")
_BAR = {"high", "low", "close"}
_PREFERENCE = {word: rank for rank, word in enumerate(FIELD_HEADINGS)}
_PUNCTUATION = " ._:-/|,()'"


def is_single_asset_ohlc(columns: dict[int, str]) -> bool:
    fields = {column: field for column, heading in columns.items() if (field := field_of(heading))}
    closes = [normalised(columns[column]) for column, field in fields.items() if field in _CLOSES]
    # A universe may hold the tickers LOW, OPEN and LAST, but among many more, and far apart.
    is_bar = any({fields.get(first + i) for i in range(5)} >= _BAR for first in fields)
    enough = is_bar or len(fields) >= max(2, len(columns) / 4)
    return enough and 0 < len(closes) == len(set(closes))


def field_column(table: CellTable, columns: dict[int, str], field: str | None) -> int | None:
    """Return the column of a field. No field stands for the adjusted close, else the close."""
    wanted = _CLOSES if field is None else (field,)
    found = [column for column, heading in columns.items() if field_of(heading) in wanted]
    found.sort(key=lambda column: _PREFERENCE.get(normalised(columns[column]), len(_PREFERENCE)))
    filled = (column for column in found if len(found) == 1 or not table.is_empty(column))
    return next(filled, found[0] if found else None)


def fields_by_asset(columns: dict[int, str]) -> dict[str, dict[int, str]]:
    """Group headings such as AAPL.Close or Close_AAPL, if some asset has several of them."""
    best: dict[str, dict[int, str]] = {}
    for field_first in (False, True):
        assets: dict[str, dict[int, str]] = {}
        for column, heading in columns.items():
            if parts := _asset_and_field(heading, field_first):
                assets.setdefault(parts[0], {})[column] = parts[1]
        priced = {
            asset: fields
            for asset, fields in assets.items()
            if any(field_of(heading) in _CLOSES for heading in fields.values())
        }
        size, best_size = (sum(map(len, each.values())) for each in (priced, best))
        if size > max(len(priced), best_size) and size >= len(columns) / 2:
            best = priced
    return best


def _asset_and_field(heading: str, field_first: bool) -> tuple[str, str] | None:
    cuts = [found.start() for found in re.finditer(r"[ ._:/|,-]", heading[:200])]
    # The longest field wins, so that "Adj Close" is not cut in two.
    for cut in reversed(cuts) if field_first else cuts:
        left, right = heading[:cut].strip(_PUNCTUATION), heading[cut:].strip(_PUNCTUATION)
        asset, field = (right, left) if field_first else (left, right)
        if asset and normalised(field) in FIELD_HEADINGS and not re.search(r"\d", field):
            return asset, field
    return None


# Vendors' bars have a few closes outside their range.
_SHARE_IN_RANGE = 0.95
# A random walk's range is about twice its typical move. Separate assets lie far further apart.
_MAX_RANGE_IN_MOVES = 15
_MIN_ROWS, _MIN_BARS = 20, 3
# A price moves by a few per cent a day, and a volume by a quarter.
_ROUGH = 0.1
_LEAST_VOLUME = 500
_LEAST_SHARES = 1e4


def find_bars(numbers: dict[int, Floats], linked: Mask) -> list[dict[int, str]]:
    """Return the fields of each run of four columns with low <= open, close <= high.

    Args:
        numbers: Each column, oldest row first.
        linked: Whether each row but the first follows a row of the same asset.
    """
    columns, found, start = list(numbers), [], 0
    while start + 4 <= len(columns):
        four = columns[start : start + 4]
        order = _ohlc_order(np.array([numbers[column] for column in four]), linked)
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


def _ohlc_order(four: Floats, linked: Mask) -> list[int] | None:
    """Return which rows of `four` are the open, the high, the low and the close."""
    priced = (four.min(axis=0) > 0) & (four.max(axis=0) < np.inf)
    moving = priced & (four.max(axis=0) > four.min(axis=0))
    pairs = linked & priced[1:] & priced[:-1] & moving[1:]
    if (count := np.count_nonzero(pairs) + 1) < _MIN_BARS:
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
