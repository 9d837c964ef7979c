"""Results go to standard output, and everything else to standard error."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import typer

from jaxvol.warnings import JaxvolWarning, printable

NOTHING_FITTED = 1
USAGE_ERROR = 2
INTERRUPTED = 130
TRACEBACK_VARIABLE = "JAXVOL_TRACEBACK"


def in_terminal() -> bool:
    return bool(sys.stdout) and sys.stdout.isatty()


def show(text: str) -> None:
    """Write results. A pipe gets UTF-8 whatever the locale, as a file would."""
    if in_terminal():
        _write(sys.stdout, _printable_lines(text), None)
    else:
        _write(sys.stdout, text, "utf-8")


def tell(message: str) -> None:
    _write(sys.stderr, _printable_lines(f"{message}\n"), None)


def _printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def _write(stream: TextIO | None, text: str, encoding: str | None) -> None:
    if stream is None:
        return
    try:
        stream.buffer.write(text.encode(encoding or stream.encoding, "backslashreplace"))
        stream.buffer.flush()
    except OSError as error:
        # Python flushes the stream again at exit, and would report the failure a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(error, BrokenPipeError):  # A reader such as `head` has seen enough.
            raise OSError(f"cannot write the output ({error.strerror}).") from None


@contextmanager
def plain_messages() -> Iterator[None]:
    """Show each warning once as one line, and a bad call or file as one line and an exit status."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in shown:
            shown.add(text)
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxvolWarning)
        warnings.showwarning = show_warning
        try:
            yield
        except (typer.Exit, typer.Abort, typer.BadParameter):
            raise
        except Exception as error:
            if os.environ.get(TRACEBACK_VARIABLE):
                traceback.print_exc()
            with suppress(OSError):  # Standard error may be on the full disk too.
                tell(f"error: {_explained(error)}")
            raise typer.Exit(USAGE_ERROR) from None
        except KeyboardInterrupt:
            tell("Interrupted.")
            raise typer.Exit(INTERRUPTED) from None


@contextmanager
def recorded_warnings() -> Iterator[list[Warning]]:
    """Keep each of jaxvol's warnings once, besides showing it."""
    kept: list[Warning] = []
    shown = warnings.showwarning

    def keep(message: Warning | str, *details: Any, **others: Any) -> None:
        if isinstance(message, JaxvolWarning) and str(message) not in map(str, kept):
            kept.append(message)
        shown(message, *details, **others)

    warnings.showwarning = keep
    try:
        yield kept
    finally:
        warnings.showwarning = shown


def _explained(error: Exception) -> str:
    if isinstance(error, OSError | ValueError) and str(error):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "there is not enough memory. Ask for less, or give a smaller --chunk-size."
    return (
        f"{type(error).__name__}: {error}. This may be a fault in jaxvol: to see where, run it "
        f"again with {TRACEBACK_VARIABLE}=1."
    )
