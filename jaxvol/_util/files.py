"""Errors that say where in a file the problem lies, and replacing a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


class ExplainedError(OSError):
    """A failure whose message already names its cause."""


def file_error(
    path: Path, problem: str, *, line: int | None = None, column: str | None = None
) -> ValueError:
    place = str(path)
    if line is not None:
        place += f", line {line}"
    if column is not None:
        place += f", column {column!r}"
    return ValueError(f"{place}: {problem}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which replaces `path` only once it is complete and on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise file_error(path, "this is a folder or a device. Name a file.")
    try:
        with scratch_beside(target) as scratch:
            temporary = Path(scratch, path.name)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except ExplainedError:
        raise
    except OSError as error:
        kept = " The earlier file is unchanged." * target.exists()
        problem = f"cannot write the file ({error.strerror or error}).{kept}"
        raise ExplainedError(f"{path}: {problem}") from None


def scratch_beside(target: Path) -> TemporaryDirectory[str]:
    # A rename is atomic only within one file system.
    return TemporaryDirectory(prefix=".jaxvol-", dir=target.parent)
