"""Errors that say where in a file the problem lies, and replacing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

_temporaries: set[Path] = set()


class ExplainedError(OSError):
    """A failure whose message already names its cause."""


def file_error(
    path: Path | str, problem: str, *, line: int | None = None, column: str | None = None
) -> ValueError:
    place = str(path)
    if line is not None:
        place += f", line {line}"
    if column is not None:
        place += f", column {column!r}"
    return ValueError(f"{place}: {problem}")


def replacing(path: Path) -> AbstractContextManager[Path]:
    """Yield a path to write, which replaces `path` only once it is complete and on the disk."""
    return _writing(path, os.replace)


def creating(path: Path) -> AbstractContextManager[Path]:
    """Do as `replacing`, but leave alone a file that is there by then."""

    def publish(temporary: Path, target: Path) -> None:
        with suppress(FileExistsError):
            try:
                os.link(temporary, target)
            except FileExistsError:
                raise
            except OSError:  # Not every file system has hard links.
                with target.open("xb") as file:
                    file.write(temporary.read_bytes())

    return _writing(path, publish)


@contextmanager
def _writing(path: Path, publish: Callable[[Path, Path], None]) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise file_error(path, "this is a folder or a device. Name a file.")
    try:
        with temporary_beside(target) as temporary:
            # The earlier file may be private, so others must not read its successor meanwhile.
            temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            publish(temporary, target)
    except ExplainedError:
        raise
    except OSError as error:
        kept = " The earlier file is unchanged." * target.exists()
        problem = f"cannot write the file ({error.strerror or error}).{kept}"
        raise ExplainedError(f"{path}: {problem}") from None


def temporary_beside(target: Path) -> AbstractContextManager[Path]:
    """Yield an unused name beside a file, since a rename is atomic only in one file system."""
    return removing(target.with_name(f".jaxvol-{secrets.token_hex(8)}.tmp"))


@contextmanager
def removing(temporary: Path) -> Iterator[Path]:
    """Remove a file when the block ends, or when `remove_temporaries` is called."""
    _temporaries.add(temporary)
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)
        _temporaries.discard(temporary)


def remove_temporaries() -> None:
    """Clean up for a process that is about to end without unwinding."""
    for temporary in list(_temporaries):
        with suppress(OSError):
            temporary.unlink()
