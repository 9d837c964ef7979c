"""Errors that say where in a file the problem lies, and replacing a file whole or not at all."""

import os
import platform
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

_in_use: set[str] = set()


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
        with scratch_beside(target) as scratch:
            temporary = Path(scratch, path.name)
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


@contextmanager
def scratch_beside(target: Path) -> Iterator[str]:
    """Yield a temporary folder beside a file, since a rename is atomic only in one file system."""
    with TemporaryDirectory(prefix=_scratch_prefix(), dir=target.parent) as folder:
        _in_use.add(folder)
        try:
            with _lock(folder):
                yield folder
        finally:
            _in_use.discard(folder)


def remove_own_scratch() -> None:
    """Clean up for a process that is about to end without unwinding."""
    for folder in list(_in_use):
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned_scratch(target: Path) -> None:
    """Remove the half-written files that killed processes left beside `target`."""
    for folder in Path(os.path.realpath(target)).parent.glob(f"{_scratch_prefix()}*"):
        # An empty folder may be so new that its owner has yet to lock it.
        with suppress(OSError):
            if os.listdir(folder) and not folder.is_symlink():
                with _lock(str(folder)) as obtained:
                    if obtained:
                        shutil.rmtree(folder)


def _scratch_prefix() -> str:
    # A lock on a folder is not seen by other hosts.
    return f".jaxvol-{zlib.crc32(platform.node().encode()):08x}-"


@contextmanager
def _lock(folder: str) -> Iterator[bool]:
    """Try for a lock that ends with the process, however that ends."""
    with ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            obtained = True
        except (ImportError, OSError):
            obtained = False
        yield obtained
