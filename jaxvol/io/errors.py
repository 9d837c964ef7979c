"""Errors that say where in a file the problem lies."""

from pathlib import Path


def file_error(
    path: Path, problem: str, *, line: int | None = None, column: str | None = None
) -> ValueError:
    place = str(path)
    if line is not None:
        place += f", line {line}"
    if column is not None:
        place += f", column {column!r}"
    return ValueError(f"{place}: {problem}")
