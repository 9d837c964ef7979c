"""Finding the column that says which asset each row of a long table belongs to."""

import re
import unicodedata
from dataclasses import dataclass, replace

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.data import vocabulary
from jaxvol.data.cells import CellTable, as_text
from jaxvol.data.date_columns import RowDates, is_whole
from jaxvol.data.fields import is_single_asset_ohlc
from jaxvol.data.vocabulary import normalised
from jaxvol.warnings import some_of

# Under an unknown heading, numbers are codes only if they fill this share of dates x assets.
_MIN_DENSITY = 0.25


@dataclass(frozen=True)
class RowTickers:
    """Row `i` belongs to `names[codes[i]]`, or to no asset if its code is -1.

    If they come from a frame's index, `column` is -1 and the frame has their names.
    """

    column: int
    codes: Indices
    names: list[str]


def find_tickers(
    table: CellTable, columns: dict[int, str], dates: RowDates | None
) -> RowTickers | None:
    if "ticker_column" in table.options:
        return read_tickers(table, table.position(table.options["ticker_column"]))
    if len(columns) < 2:
        return None
    others = [c for c in table.examined if c in columns]
    headed = [column for column in others if names_assets(columns[column])]
    if dates is None or not dates.repeats:
        return _without_repeats(table, columns, headed)
    found = [read_tickers(table, c) for c in headed if _is_label(table, c)]
    found = [each for each in found if len(each.names) > 1]
    if len(found) > 1:
        return min(found, key=lambda each: _repeats(dates, each))
    if found:
        return found[0]
    for column in sorted(others, key=lambda column: table.contents[column] != "text"):
        if _is_label(table, column) and _separates(
            table, dates, each := read_tickers(table, column)
        ):
            return each
    return _without_repeats(table, columns, headed)


def read_tickers(table: CellTable, column: int) -> RowTickers:
    """Read the cells as they are written: a ticker may be NA or 0700."""
    codes, cells = table.encoded(column)
    # A Mac may write an accent as a character of its own.
    written = [name and unicodedata.normalize("NFC", name) for name in as_text(cells).to_pylist()]
    names = list(dict.fromkeys(filter(None, written)))
    if len(names) < len(written):
        positions = {name: code for code, name in enumerate(names)}
        codes = np.array([positions.get(name, -1) for name in (*written, None)])[codes]
    return RowTickers(column, codes, names)


def with_latest_symbols(table: CellTable, ids: RowTickers, dates: RowDates) -> RowTickers:
    """Name permanent identifiers by their latest tickers, which change and are used again."""
    words = [normalised(heading) for heading in table.headings]
    column = next((i for i, word in enumerate(words) if word in ("ticker", "tic", "symbol")), None)
    if column is None or words[ids.column] not in vocabulary.PERMANENT_ID_HEADINGS:
        return ids
    symbols = read_tickers(table, column)
    rows = np.flatnonzero((ids.codes >= 0) & (symbols.codes >= 0))
    latest = np.full(len(ids.names), -1)
    np.maximum.at(latest, ids.codes[rows], dates.codes[rows].astype(np.int64) * table.length + rows)
    codes = np.where(latest < 0, -1, symbols.codes[latest % table.length])
    uses = np.bincount(codes + 1)[codes + 1]
    names = [
        name if code < 0 else symbols.names[code] + f" ({name})" * int(count > 1)
        for name, code, count in zip(ids.names, codes, uses, strict=True)
    ]
    return replace(ids, names=names)


def warn_of_respellings(table: CellTable, names: list[str], numbers: Floats) -> None:
    """Point out tickers that differ only in case, accents or punctuation, and share no date."""
    alike: dict[str, list[int]] = {}
    for row, name in enumerate(names):
        letters = filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())
        alike.setdefault("".join(letters), []).append(row)
    # Two classes of one company's shares may be spelt alike, but they trade on the same days.
    suspects = [
        " / ".join(names[row] for row in rows)
        for rows in alike.values()
        if len(rows) > 1 and np.count_nonzero(~np.isnan(numbers[rows]), axis=0).max() <= 1
    ]
    if suspects:
        table.warnings.append(
            f"some tickers are nearly the same and share no date ({some_of(suspects)}). Each is "
            "read as a series of its own. If they are one asset, spell them alike."
        )


def names_assets(heading: str) -> bool:
    # "series1" and "Stock (USD)" name series, though `normalised` leaves only the word.
    return normalised(heading) in vocabulary.ASSET_HEADINGS and not re.search(r"\d", heading)


def _is_label(table: CellTable, column: int) -> bool:
    if table.contents[column] != "numbers":
        return table.contents[column] != "dates"
    # Codes such as CUSIPs have letters in some cells only.
    plain = table.floats(column) is not None
    return is_whole(table, column) if plain else all(map(str.isalnum, table.sample(column)))


def _without_repeats(
    table: CellTable, columns: dict[int, str], headed: list[int]
) -> RowTickers | None:
    """Find the tickers of one asset, or of several that share no date."""
    for column in headed:
        is_text = table.contents[column] == "text"
        if not (is_text or (len(columns) == 2 and is_whole(table, column))):
            continue
        tickers = read_tickers(table, column)
        is_name = is_text or normalised(columns[column]) in vocabulary.PERMANENT_ID_HEADINGS
        if len(tickers.names) == 1 and is_name:
            return None if is_single_asset_ohlc(columns) else tickers
        if 1 < len(tickers.names) <= table.length / 2:
            return tickers
    return None


def _repeats(dates: RowDates, tickers: RowTickers) -> int:
    """Count the rows that have no ticker, or the date and ticker of an earlier one."""
    known = (dates.codes >= 0) & (tickers.codes >= 0)
    keys = np.sort(tickers.codes[known].astype(np.int64) * len(dates.index) + dates.codes[known])
    return int(np.count_nonzero(np.diff(keys) == 0) + np.count_nonzero((dates.codes >= 0) & ~known))


def _separates(table: CellTable, dates: RowDates, tickers: RowTickers) -> bool:
    """Say whether a column under an unknown heading tells the rows of each date apart."""
    count = len(tickers.names)
    sparse = count > table.length / 2 or table.length < _MIN_DENSITY * count * len(dates.index)
    if sparse and table.contents[tickers.column] != "text":
        return False
    return count > 1 and _repeats(dates, tickers) < dates.repeats / 2
