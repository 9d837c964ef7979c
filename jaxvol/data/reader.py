"""The one reader: from a file's cells or a frame to dates x series, oldest first.

It finds each row's date and ticker, and the columns of values. `arrange` then orders the rows.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxvol._util.validation import nearest
from jaxvol.data import vocabulary
from jaxvol.data.cells import CellTable, as_text, cells_of_frame, option_hint
from jaxvol.data.containers import numbers_in, to_pandas
from jaxvol.data.date_columns import RowDates, find_dates
from jaxvol.data.layout import EVERY_COLUMN, PRICES_OR_RETURNS, Layout, find_layout, upright_tables
from jaxvol.data.row_dates import dates_in, may_hold_dates, split_levels
from jaxvol.data.table import Content, Oriented, Table, arrange, side_by_side
from jaxvol.data.tickers import RowTickers, names_assets, read_tickers
from jaxvol.data.units import Units, noted_units
from jaxvol.data.vocabulary import normalised
from jaxvol.warnings import DataWarning, some_of, warn

# Beyond these, a frame's column of floats is taken for data unseen, which keeps wide ones quick.
_FLOATS_EXAMINED = 8
_MAX_LONG_COLUMNS = 200


def read_table(
    name: str,
    data: Any,
    content: Content = "series",
    *,
    series: pd.Index | None = None,
    context: pd.Index | None = None,
) -> Table:
    """Read any container, find its dates, order them, and make a long panel wide.

    Args:
        series, context: The names and the row labels of the data that this table joins.
    """
    given = to_pandas(name, data)
    frame = given.to_frame() if isinstance(given, pd.Series) else given
    if frame.shape[1] == 0 and content != "regressors":
        raise ValueError(f"{name} has no columns. Give one column for each series.")
    if content in ("regressors", "panel"):
        frame = frame.astype(dict.fromkeys(frame.select_dtypes(bool), float))
    parts = orient_frame(name, frame, content, series, context)
    table = side_by_side([arrange(part, content) for part in parts])
    warn_of_cells(parts[0].cells)
    units = noted_units(data, table.values, table.rows.labels, table.columns)
    return replace(
        table,
        single=given.ndim == 1 and parts[0].tickers is None,
        is_pandas=isinstance(data, pd.DataFrame | pd.Series | dict),
        units=table.units if units == Units() else units,
    )


def to_table(cells: CellTable, field: str | None) -> Table:
    """Return the series that hold `field`. How they were found is added to the cells' notes."""
    parts = [orient(part, find_layout(part, field)) for part in upright_tables(cells)]
    if all(np.isnan(row).all() for part in parts for row in part.numbers):
        raise cells.error("there are no numbers below the headings. Add prices or returns.")
    table = side_by_side([arrange(part, "series") for part in parts])
    if (names := cells.options.get("columns")) and list(table.columns) != names:
        for name in set(names) - set(table.columns):
            raise cells.error(f"there is no series {name!r}.{nearest(name, table.columns)}")
        places = table.columns.get_indexer(pd.Index(names))
        table = replace(table, values=table.values[:, places], columns=table.columns[places])
    warn_of_cells(cells)
    return table


def warn_of_cells(cells: CellTable) -> None:
    for message in dict.fromkeys(cells.warnings):
        warn(f"{cells.path}: {cells.explained(message)}", DataWarning)


def orient_frame(
    name: str,
    frame: pd.DataFrame,
    content: Content = "series",
    series: pd.Index | None = None,
    context: pd.Index | None = None,
) -> list[Oriented]:
    """Take the dates and tickers from a frame's index, and look for the rest as in a file."""
    if not len(frame) and len(stamps := [c for c, x in frame.dtypes.items() if x.kind == "M"]):
        frame = frame.set_index(stamps[0])
    frame, labels, times, keys = _read_index(name, frame, context)
    if frame.columns.has_duplicates and content != "regressors":
        repeated = some_of(list(frame.columns[frame.columns.duplicated()].unique()))
        raise ValueError(f"{name} repeats the column names {repeated}. Make each name unique.")
    dates, tickers, names = None if times is None else RowDates.of(times), None, None
    # Levels of an index that merely annotate the rows of one series are left as they are.
    is_named = (
        series is not None
        and content != "regressors"
        and keys is not None
        and keys.isin(series).any()
    )
    if keys is not None and dates is not None and (dates.repeats or is_named):
        tickers, names = pd.factorize(keys)
        names = pd.Index(names.tolist(), name=keys.name) if keys.nlevels == 1 else names
    else:
        labels = frame.index
    # A night's rows may be too few to show that they are a long table's.
    known = _column_of_series(frame, series) if tickers is None else None
    if known is None and not _needs_search(frame, content, dates, is_long=tickers is not None):
        cells = cells_of_frame(name, frame.iloc[:, :0], {})
        numbers = numbers_in(name, frame).T
        return [Oriented(cells, numbers, frame.columns, dates, tickers, names, labels)]

    cells = cells_of_frame(name, frame, {})
    if dates is None and infer_dtype(labels) == "string" and find_dates(cells):  # Tickers, perhaps.
        cells = cells_of_frame(name, frame := frame.reset_index(allow_duplicates=True), {})
    field = {"series": PRICES_OR_RETURNS, "prices": None}.get(content, EVERY_COLUMN)
    parts = upright_tables(cells) if content == "series" and dates is None else [cells]
    if parts[0] is not cells:
        return [orient(part, find_layout(part, field)) for part in parts]
    in_index = None if tickers is None else RowTickers(-1, tickers, [])
    layout = find_layout(cells, field, dates, in_index)
    if known is not None and layout.tickers is None and layout.dates is not None:
        layout = find_layout(cells, field, dates, read_tickers(cells, cells.position(known)))
    found = _with_own_labels(orient(cells, layout), layout, frame, names)
    return [found._replace(labels=labels) if dates is not None or layout.dates is None else found]


def _read_index(
    name: str, frame: pd.DataFrame, context: pd.Index | None
) -> tuple[pd.DataFrame, pd.Index, pd.DatetimeIndex | None, pd.Index | None]:
    """Return the frame with time down its rows, and their labels, dates and any other levels."""
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        dates, keys = split_levels(index)
        if keys:
            others = [level for level in range(index.nlevels) if level not in keys]
            return frame, index.droplevel(keys), dates, index.droplevel(others)
        if dates is None and all(len(level) < len(index) for level in index.levels):
            warn(
                f"The index of {name} has several levels and no dates, so each column is taken as "
                "one series, in the order given. If a level names the series, unstack it.",
                DataWarning,
            )
        return frame, index, dates, None
    dates, problem, damaged = dates_in(index, context)
    if damaged:
        raise ValueError(f"{name} has dates in its index, but {problem}. Mend or drop that row.")
    is_wide = dates is None and frame.shape[1] > 1
    if is_wide and (across := dates_in(frame.columns).found) is not None:
        advice = f"The dates of {name} run across its columns"
        if infer_dtype(index) == "string" and ":" not in index[0]:
            warn(f"{advice}, so each row is taken as a series.", DataWarning)
            return frame.T, frame.columns, across, None
        if frame.columns.dtype.kind not in "iu" and isinstance(index, pd.RangeIndex):
            warn(f"{advice}, but each column is taken as a series. Transpose it.", DataWarning)
    if problem and len(index) > 1:
        warn(
            f"The rows of {name} are taken in the order given, because their labels cannot be "
            f"read as dates: {problem}. Convert them with pd.to_datetime.",
            DataWarning,
        )
    return frame, index, dates, None


def _column_of_series(frame: pd.DataFrame, series: pd.Index | None) -> str | None:
    """Return the heading of a column of tickers that names any of these series."""
    if series is None or series.nlevels > 1 or frame.shape[1] > _MAX_LONG_COLUMNS:
        return None
    headed = (x for x in frame.columns if isinstance(x, str) and names_assets(x))
    return next(
        (x.strip() for x in headed if x not in series and frame[x].isin(series).any()), None
    )


def _needs_search(
    frame: pd.DataFrame, content: Content, dates: RowDates | None, *, is_long: bool
) -> bool:
    """Say whether any column of a frame may be something else than a series."""
    if frame.shape[1] < 2 or not len(frame):
        return False
    kinds = [dtype.kind for dtype in frame.dtypes]
    if set(kinds) - set("fiu") or (is_long and content in ("series", "prices")):
        return True
    if dates is not None:
        return bool(dates.repeats) and any(names_assets(str(label)) for label in frame.columns)
    is_named = content == "series" and infer_dtype(frame.columns) == "string"
    examined = (i for i, kind in enumerate(kinds) if kind != "f" or i < _FLOATS_EXAMINED)
    return any((is_named and kinds[i] != "f") or may_hold_dates(frame.iloc[:, i]) for i in examined)


def _with_own_labels(
    found: Oriented, layout: Layout, frame: pd.DataFrame, names: pd.Index | None
) -> Oriented:
    """Give back the labels that reading turned into text, and warn of the columns left out."""
    cells, chosen = found.cells, list(layout.series.values())
    if layout.name != "ohlc" or len(chosen) == 1:
        found = found._replace(columns=frame.columns[chosen])
    if names is None and (tickers := layout.tickers) is not None:
        is_coded = cells.is_typed_number(tickers.column) and all(map(str.isdecimal, tickers.names))
        labels = list(map(int, tickers.names)) if is_coded else tickers.names
        names = pd.Index(labels, name=frame.columns[tickers.column])
    if layout.dates is not None and layout.dates.columns:
        heading = frame.columns[layout.dates.columns[0]]
        index = layout.dates.index.rename(heading if isinstance(heading, str) else None)
        found = found._replace(dates=replace(layout.dates, index=index))
    # A frame has no summary to say so in.
    if (unused := _unused(cells, layout, ("numbers", "text"))) and not cells.warnings:
        cells.warnings.append(f"only {some_of(list(found.columns))} is read, and not {unused}.")
    return found._replace(names=names)


def orient(cells: CellTable, layout: Layout) -> Oriented:
    """Read the numbers that a layout names, and note what it means."""
    chosen = list(layout.series.values())
    numbers = np.empty((len(chosen), cells.length))
    for row, column in zip(numbers, chosen, strict=True):
        row[:] = cells.numbers(column)
    cells.notes[:0] = _describe(cells, layout)
    if len(chosen) == 1 and normalised(cells.headings[chosen[0]]) in vocabulary.SIGNED_PRICES:
        if count := np.count_nonzero(numbers < 0):
            cells.notes.append(f"{count:,} negative prices taken as quote midpoints")
        np.abs(numbers, out=numbers)
    for column in sorted(set(chosen) & set(cells.letter_codes))[:1]:
        note = f"letters such as {cells.letter_codes[column]!r} taken as missing"
        if normalised(cells.headings[column]) in vocabulary.ADJUSTED_RETURNS:
            cells.notes.append(note)
        else:
            remedy = f"Give {option_hint('missing', cells.letter_codes[column])} to confirm it."
            cells.warnings.append(f"{cells.headings[column]!r} has {note}. {remedy}")
    found = Oriented(cells, numbers, pd.Index(list(layout.series)), layout.dates)
    if layout.tickers is not None:
        found = found._replace(tickers=layout.tickers.codes, names=pd.Index(layout.tickers.names))
    return found._replace(units=_stated_units(cells, chosen))


def _stated_units(cells: CellTable, chosen: list[int]) -> Units:
    """Return what the headings and the signs in the cells say of these columns, if returns."""
    is_vendors = not vocabulary.VENDOR_HEADINGS.isdisjoint(map(normalised, cells.headings[:100]))

    def of(column: int) -> Units:
        heading = cells.headings[column]
        if is_vendors and normalised(heading) in vocabulary.ADJUSTED_RETURNS:
            return Units(percent=False, log=False)
        percent = False if column in cells.with_percent_signs else "%" in heading or None
        return Units(percent, True if re.search(r"(?i)\b(log|ln)[ _.-]?ret", heading) else None)

    return Units.shared_by(map(of, chosen[:100]))


def _describe(cells: CellTable, layout: Layout) -> list[str]:
    parts = [f"{'OHLC' if layout.name == 'ohlc' else layout.name} table"]
    if layout.name != "wide":
        parts.append(f"values from {some_of([*map(cells.name_of, layout.series.values())])}")
    if layout.tickers is not None:
        parts.append(f"assets from {cells.name_of(layout.tickers.column)}")
    if (dates := layout.dates) is not None and dates.columns:
        row = cells.length - 1 - int(np.argmax(dates.codes[::-1] >= 0))
        written = as_text(cells.column(dates.columns[0])[row : row + 1])[0].as_py()
        if not written.startswith(read := f"{dates.index[dates.codes[row]]:%Y-%m-%d}"):
            parts.append(f"{written} read as {read}")
    unused = _unused(cells, layout, ("numbers",))
    return [*parts, f"left out: {unused}"] if unused else parts


def _unused(cells: CellTable, layout: Layout, contents: tuple[str, ...]) -> str:
    used = {*layout.series.values(), *(layout.dates.columns if layout.dates else ())}
    used.add(layout.tickers.column if layout.tickers else -1)
    unused = [i for i, held in enumerate(cells.contents) if held in contents and i not in used]
    if not isinstance(cells.path, Path):  # Old row numbers and blank margins go without saying.
        unused = [column for column in unused if cells.headings[column]]
    return some_of([*map(cells.name_of, unused)]) if unused else ""
