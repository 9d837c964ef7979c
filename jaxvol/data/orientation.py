"""Finding which labels or columns of a frame give each row's date, and which name its series."""

from typing import NamedTuple

import pandas as pd
from pandas.api.types import infer_dtype

from jaxvol.data.row_dates import column_dates, dates_in, split_levels
from jaxvol.data.vocabulary import ASSET_HEADINGS, normalised
from jaxvol.warnings import DataWarning, warn

# Beyond these, a column of floats is taken for data unseen, which keeps wide tables quick.
_HEADINGS_EXAMINED = 8


class Oriented(NamedTuple):
    """A frame of values alone, with time down the rows.

    In a long panel, `keys` names each row's series, and `labels` is the frame's index less those.
    """

    frame: pd.DataFrame
    dates: pd.DatetimeIndex | None = None
    keys: pd.Index | None = None
    labels: pd.Index | None = None


def orient(name: str, frame: pd.DataFrame, context: pd.Index | None = None) -> Oriented:
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        return _from_levels(name, frame, index)
    dates, problem = dates_in(index, context)
    if dates is None and (moved := _with_date_column(name, frame)) is not None:
        frame, dates = moved, pd.DatetimeIndex(moved.index)
    if dates is not None:
        return _with_key_columns(frame, dates)
    if frame.shape[1] > 1 and (across := dates_in(frame.columns).found) is not None:
        advice = f"The dates of {name} run across its columns"
        if infer_dtype(index) == "string" and ":" not in index[0]:
            warn(f"{advice}, so each row is taken as a series.", DataWarning)
            return Oriented(frame.T, across)
        if frame.columns.dtype.kind not in "iu" and isinstance(index, pd.RangeIndex):
            warn(f"{advice}, but each column is taken as a series. Transpose it.", DataWarning)
    if problem and len(index) > 1:
        warn(
            f"The rows of {name} are taken in the order given, because their labels cannot be "
            f"read as dates: {problem}. Convert them with pd.to_datetime.",
            DataWarning,
        )
    return Oriented(frame)


def _from_levels(name: str, frame: pd.DataFrame, index: pd.MultiIndex) -> Oriented:
    dates, keys = split_levels(index)
    if keys:
        others = [level for level in range(index.nlevels) if level not in keys]
        return Oriented(frame, dates, index.droplevel(others), index.droplevel(keys))
    if dates is None and all(len(level) < len(index) for level in index.levels):
        warn(
            f"The index of {name} has several levels and no dates, so each column is taken as one "
            "series, in the order given. If a level names the series, unstack it.",
            DataWarning,
        )
    return Oriented(frame, dates)


def _with_date_column(name: str, frame: pd.DataFrame) -> pd.DataFrame | None:
    """Return the frame indexed by its column of dates, if it has one."""
    for position, dtype in enumerate(frame.dtypes if frame.shape[1] > 1 else ()):
        if dtype.kind == "f" and position >= _HEADINGS_EXAMINED:
            continue
        heading = frame.columns[position]
        dates, problem = column_dates(frame.iloc[:, position])
        if problem:
            raise ValueError(
                f"{name} has dates in column {heading!r}, but {problem}. Convert that column to "
                "dates, with its format."
            )
        if dates is not None:
            rest = frame.iloc[:, [i for i in range(frame.shape[1]) if i != position]]
            if infer_dtype(frame.index) == "string":  # Tickers, perhaps.
                rest = rest.reset_index(allow_duplicates=True)
            return rest.set_axis(dates.rename(heading if isinstance(heading, str) else None))
    return None


def _with_key_columns(frame: pd.DataFrame, dates: pd.DatetimeIndex) -> Oriented:
    """Take out the columns that name each row's series: words, or numbers headed as such."""
    if dates.is_unique and all(dtype.kind in "fiub" for dtype in set(frame.dtypes)):
        return Oriented(frame, dates)
    keys = [
        position
        for position, (heading, column) in enumerate(frame.items())
        if _names_series(heading, column, dates.has_duplicates, frame.shape[1])
    ]
    if not 0 < len(keys) < frame.shape[1]:
        return Oriented(frame, dates)
    levels = pd.MultiIndex.from_frame(frame.iloc[:, keys])
    names = levels if len(keys) > 1 else levels.get_level_values(0)
    rest = frame.iloc[:, [i for i in range(frame.shape[1]) if i not in keys]]
    return Oriented(rest, dates, names, frame.index)


def _names_series(heading: object, column: pd.Series, dates_repeat: bool, width: int) -> bool:
    headed = normalised(str(heading)) in ASSET_HEADINGS
    if not dates_repeat:
        return (headed or width == 2) and _has_words(column) and column.nunique() == 1
    whole = column.dtype.kind != "f" or bool((column % 1 == 0).all())
    return (headed and whole) or _has_words(column)


def _has_words(column: pd.Series) -> bool:
    if column.dtype.kind in "fiubmMc":
        return False
    cells = pd.Series(column.dropna().unique()).astype(object)
    if infer_dtype(cells) != "string" or dates_in(pd.Index(cells)).found is not None:
        return False
    return bool(pd.to_numeric(cells, errors="coerce").isna().all())
