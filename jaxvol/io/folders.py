"""Several files as one table: listing them, reading each, and joining them on their dates."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from jaxvol._util.files import file_error
from jaxvol.data.vocabulary import GENERIC_HEADINGS, field_of, normalised
from jaxvol.io.content import file_stem

FileNames = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".gz", ".bz2", ".xz", ".zip", ".parquet", ".dta"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_FAILURES_EXPLAINED = 20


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


def read_all(paths: FileNames, read: Callable[[Path], pd.DataFrame]) -> pd.DataFrame:
    """Read and join files. All those that cannot be read are named in one error."""
    tables: dict[Path, pd.DataFrame] = {}
    failures: dict[Path, Exception] = {}
    for path in files_in(paths):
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
    return _joined(tables)


def _joined(tables: Mapping[Path, pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return next(iter(tables.values()))
    require_joinable([(path, table.index) for path, table in tables.items()])
    names = distinct_names([(path, list(table.columns)) for path, table in tables.items()])
    return pd.concat(list(tables.values()), axis=1, sort=True).set_axis(names, axis=1)


def require_joinable(files: Sequence[tuple[Path, pd.Index]]) -> None:
    undated = [path for path, rows in files if not isinstance(rows, pd.DatetimeIndex)]
    if 0 < len(undated) < len(files):
        problem = "there are no dates to join on. Add a column of dates, or give this file alone."
        others = f" Nor are there in {', '.join(map(str, undated[1:]))}." * (len(undated) > 1)
        raise file_error(undated[0], problem + others)


def distinct_names(files: Sequence[tuple[Path, list[str]]]) -> list[str]:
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
