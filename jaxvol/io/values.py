"""From a file to its numbers as dates x series, oldest first."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol._util.validation import nearest
from jaxvol.io.layout import Layout, find_layout
from jaxvol.io.options import ReadOptions, option_hint
from jaxvol.io.text.archives import require_shape
from jaxvol.io.text.cells import CellTable, read_table
from jaxvol.io.text.dates import read_dates
from jaxvol.io.text.encoding import decode_file
from jaxvol.warnings import some_of


def read_values(path: Path, field: str | None, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """Return the numbers, and a description of how the file was understood."""
    table = read_table(decode_file(path, options), options)
    layout = find_layout(table, field)
    dates = _dates(table, layout.dates) if layout.dates else None
    numbers = table.numbers(list(layout.series.values()))
    values = pd.DataFrame(numbers, table.cells.index, list(layout.series), copy=False)
    if np.isnan(numbers).all():
        raise table.error("there are no numbers below the headings. Add prices or returns.")
    if dates is None:
        values = values.reset_index(drop=True)
    else:
        values = _by_date(table, layout, values, dates)
    if layout.name != "wide" and "columns" in options:
        names = list(values.columns)
        for name in options["columns"]:
            if name not in names:
                raise table.error(f"there is no series {name!r}.{nearest(name, names)}")
        values = values[list(options["columns"])]
    return values, _describe(table, layout, dates)


def _dates(table: CellTable, columns: list[int]) -> pd.Series:
    text = table.text(columns[0])
    if text.empty:
        raise table.error("the column of dates is empty. Fill or remove it.", column=columns[0])
    for column in columns[1:]:
        part = table.text(column).reindex(text.index).fillna("")
        text = (text + part.str.contains(":").map({True: " ", False: "-"}) + part).str.rstrip("-")
    error = partial(table.error, column=columns[0])
    return read_dates(text, table.options.get("date_order"), error)


def _by_date(
    table: CellTable, layout: Layout, values: pd.DataFrame, dates: pd.Series
) -> pd.DataFrame:
    keys = dates.to_frame("date")
    if layout.tickers is not None:
        keys["series"] = table.cells[layout.tickers].dropna().astype(str).str.strip()
        keys = keys.dropna()
    if len(stray := values.drop(keys.index).dropna(how="all")):
        absent = "ticker" if stray.index[0] in dates.index else "date"
        problem = f"the row has values but no {absent}. Add its {absent}, or remove the row."
        raise table.error(problem, stray.index[0])
    keys = _without_duplicates(table, layout, keys, values)
    if layout.tickers is None:
        dates = keys["date"].sort_values()
        if not dates.index.equals(values.index):
            values = values.loc[dates.index]
        return values.set_axis(pd.DatetimeIndex(dates, name="date"))
    names = keys["series"].unique()
    require_shape(table.path, keys["date"].nunique(), len(names))
    wide = keys.assign(value=values[""]).pivot(index="date", columns="series", values="value")
    return wide[list(names)].rename_axis(columns=None)


def _without_duplicates(
    table: CellTable, layout: Layout, keys: pd.DataFrame, values: pd.DataFrame
) -> pd.DataFrame:
    """Drop rows that repeat another, as overlapping downloads do, and refuse those that differ."""
    repeated = keys.duplicated()
    if not repeated.any():
        return keys
    lines = keys.index.to_series()
    firsts = lines.groupby([keys[name] for name in keys]).transform("first")[repeated]
    later, earlier = values.loc[firsts.index].to_numpy(), values.loc[firsts].to_numpy()
    conflicts = np.argwhere((later != earlier) & ~(np.isnan(later) & np.isnan(earlier)))
    if len(conflicts):
        row, column = conflicts[0]
        line = firsts.index[row]
        raise table.error(
            f"the date {str(keys['date'][line]).removesuffix(' 00:00:00')} is also on line "
            f"{firsts.iloc[row]}, with another value. Keep one of the rows. If this is a long "
            f"table, name the column of assets with {option_hint('ticker_column')}.",
            line,
            list(layout.series.values())[column],
        )
    return keys[~repeated]


def _describe(table: CellTable, layout: Layout, dates: pd.Series | None) -> str:
    parts = [f"{'OHLC' if layout.name == 'ohlc' else layout.name} table"]
    if layout.name != "wide":
        parts.append(f"values from {some_of([table.headings[c] for c in layout.series.values()])}")
    if dates is not None:
        written, read = table.text(layout.dates[0]).iloc[-1], f"{dates.iloc[-1]:%Y-%m-%d}"
        if not written.startswith(read):
            parts.append(f"{written} read as {read}")
    return ", ".join(parts)
