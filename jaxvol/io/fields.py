"""Finding the OHLC fields (open, high, low, close) and volume among the headings."""

import re

from jaxvol.data.vocabulary import FIELD_HEADINGS, field_of, normalised
from jaxvol.io.table import CellTable

_CLOSES = ("adj_close", "close")
_PREFERENCE = {word: rank for rank, word in enumerate(FIELD_HEADINGS)}
_PUNCTUATION = " ._:-/|,()'"


def is_single_asset_ohlc(columns: dict[int, str]) -> bool:
    fields = {column: field for column, heading in columns.items() if (field := field_of(heading))}
    closes = [normalised(columns[column]) for column, field in fields.items() if field in _CLOSES]
    # A universe may hold the tickers LOW, OPEN and LAST, but among many more.
    enough = len(fields) >= max(2, len(columns) / 4)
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
