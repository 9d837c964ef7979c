"""Several files as one table: listing them, reading each, and joining them on their dates."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxvol._util.files import file_error
from jaxvol.data.layout import file_stem
from jaxvol.data.text_dates import as_written, on_one_calendar
from jaxvol.data.units import Units
from jaxvol.data.vocabulary import GENERIC_HEADINGS, field_of, normalised

FileNames = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
# A file, or what messages call a frame.
Source = Path | str
_Result = TypeVar("_Result")

_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".gz", ".bz2", ".xz", ".zst", ".zip", ".parquet", ".dta"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_FAILURES_EXPLAINED = 20


class FileValues(NamedTuple):
    """A file's numbers as dates x series, how it was understood, and the units that it states."""

    frame: pd.DataFrame
    description: str
    units: Units


def files_in(paths: FileNames) -> list[Path]:
    """List the files named, with each folder replaced by the tables directly in it."""
    given = paths if isinstance(paths, list | tuple) else [paths]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise TypeError(f"path must name a file or a folder, or be a list of them, not {paths!r}.")
    files = []
    for path in (Path(os.path.expanduser(str(name))) for name in given):
        found = sorted(filter(_is_table, path.iterdir())) if path.is_dir() else [path]
        if not found:
            raise file_error(path, "the folder holds no CSV, TSV, Excel, Parquet or Stata file.")
        files += found
    for path, count in Counter(files).items():
        if count > 1:
            raise file_error(path, "the file is given twice. Give it once.")
    return files


def _is_table(path: Path) -> bool:
    hidden = path.name.startswith((".", "~$"))
    return path.suffix.lower() in _SUFFIXES and not hidden and path.is_file()


def each_file(paths: Sequence[Any], read: Callable[[Any], _Result]) -> dict[Source, _Result]:
    """Read each file. All those that cannot be read are named in one error."""
    tables: dict[Source, _Result] = {}
    failures: dict[Source, Exception] = {}
    for path in paths:
        try:
            tables[path] = read(path)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            # Its traceback would keep all the file's cells in memory.
            failures[path] = error.with_traceback(None) if failures else error
    if len(failures) == 1:
        raise next(iter(failures.values()))
    if failures:
        lines = [str(error) for error in failures.values()][:_FAILURES_EXPLAINED]
        if rest := list(failures)[_FAILURES_EXPLAINED:]:
            lines.append(f"Also: {', '.join(map(str, rest))}.")
        count = f"{len(failures):,} of {len(failures) + len(tables):,}"
        kinds = {type(error) for error in failures.values()}
        kind = kinds.pop() if len(kinds) == 1 else ValueError
        raise kind("\n".join([f"{count} files cannot be read. Mend or remove them.", *lines]))
    return tables


def stacked(files: dict[Source, FileValues]) -> dict[Source, FileValues]:
    """Join the files that hold the same series on different dates: a table split by rows."""
    parts = sharing_series({path: (x.frame.index, x.frame.columns) for path, x in files.items()})
    frames = [files[path].frame for path in parts]
    indexes = [pd.DatetimeIndex(frame.index) for frame in frames]
    if len({index.tz is None for index in indexes}) != 1:
        return files
    whole = pd.concat(frames)
    if len({str(index.tz) for index in indexes}) > 1:  # Each may show one offset of their zone.
        local = pd.DatetimeIndex(np.concatenate([index.tz_localize(None) for index in indexes]))
        utc = pd.DatetimeIndex(np.concatenate([index.tz_convert(None) for index in indexes]))
        whole.index = as_written(local, utc).rename(whole.index.name)
    rows = whole.groupby(level=0)
    if rows.count().to_numpy().max() > 1:
        return files
    described = f"{files[parts[0]].description}, with the rows of {len(parts) - 1:,} more"
    units = Units.shared_by(files[path].units for path in parts)
    kept = {path: each for path, each in files.items() if path not in parts[1:]}
    return kept | {parts[0]: FileValues(rows.first(), described, units)}


def sharing_series(files: Mapping[Any, tuple[pd.Index, Collection[str]]]) -> list[Any]:
    """Take files' rows and series. Return the dated files with a series that another has too."""
    dated = {path: names for path, (rows, names) in files.items() if rows.dtype.kind == "M"}
    if len(dated) < 2:
        return []
    uses = Counter(name for names in dated.values() for name in names)

    def is_shared(name: str, is_alone: bool) -> bool:
        # A heading such as "value" names no series.
        return uses[name] > 1 and not _is_generic(name, uses if is_alone else Counter())

    return [path for path, x in dated.items() if any(is_shared(name, len(x) == 1) for name in x)]


def joined(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Put files' series side by side, on all their dates."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    files = [(path, table.index, list(table.columns)) for path, table in tables.items()]
    indexes, names = joined_labels(files)
    parts = [table.set_axis(rows) for table, rows in zip(tables.values(), indexes, strict=True)]
    return pd.concat(parts, axis=1, sort=True).set_axis(names, axis=1)


def joined_labels(files: list[tuple[Path, pd.Index, list[str]]]) -> tuple[list[pd.Index], pd.Index]:
    """Take files with their rows and series. Return rows that can be joined, and all the names."""
    indexes = on_one_calendar([rows for _, rows, _ in files])
    _require_joinable([(file[0], rows) for file, rows in zip(files, indexes, strict=True)])
    return indexes, pd.Index(_distinct_names([(path, names) for path, _, names in files]))


def _require_joinable(files: Sequence[tuple[Path, pd.Index]]) -> None:
    undated = [path for path, rows in files if not isinstance(rows, pd.DatetimeIndex)]
    if 0 < len(undated) < len(files):
        problem = "there are no dates to join on. Add a column of dates, or give this file alone."
        others = f" Nor are there in {', '.join(map(str, undated[1:]))}." * (len(undated) > 1)
        raise file_error(undated[0], problem + others)
    naive = [path for path, rows in files if getattr(rows, "tz", None) is None]
    if 0 < len(naive) < len(files):
        problem = "its times have no offset, unlike those of the other files. Give it alone."
        raise file_error(naive[0], problem)
    for path, rows in files if len(files) > 1 else ():
        if rows.has_duplicates:
            raise file_error(path, "some rows share a time, so it cannot be joined. Give it alone.")


def _distinct_names(files: Sequence[tuple[Path, list[str]]]) -> list[str]:
    """List the series of all files. A name that several of them use becomes FILE:NAME.

    Among several files, a lone series under a heading such as "value" is named after its file.
    """
    uses = Counter(name for _, names in files for name in names)
    if len(files) > 1:
        files = [
            (path, [file_stem(path)] if len(names) == 1 and _is_generic(names[0], uses) else names)
            for path, names in files
        ]
        uses = Counter(name for _, names in files for name in names)
    file_names = Counter(path.name for path, _ in files)
    labels = {path: path.name if file_names[path.name] == 1 else path for path, _ in files}
    return [
        f"{labels[path]}:{name}" if uses[name] > 1 else name
        for path, names in files
        for name in names
    ]


def _is_generic(heading: str, uses: Counter[str]) -> bool:
    """Say whether a heading tells what a column holds, and not of which asset."""
    like_ticker = heading.isascii() and heading == heading.upper()
    known = normalised(heading) in GENERIC_HEADINGS or field_of(heading) in ("close", "adj_close")
    if any(map(str.isdigit, heading)):
        known = False
    return known or (uses[heading] > 1 and not like_ticker)
