"""The limits on what is read into memory."""

from pathlib import Path

from jaxvol._util.files import file_error

MAX_BYTES = 2**31
MAX_COLUMNS = 100_000
MAX_CELLS = 250_000_000


def require_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise file_error(path, f"the content is over the limit of {MAX_BYTES:,} bytes. Split it.")


def require_shape(path: Path, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise file_error(
            path,
            f"{rows:,} rows of {columns:,} columns are over the limit of {MAX_COLUMNS:,} columns "
            f"and {MAX_CELLS:,} cells. Split the table.",
        )
