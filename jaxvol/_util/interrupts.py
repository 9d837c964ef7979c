"""Making sure that Ctrl-C stops the work.

Python discards an exception raised in a garbage-collector callback, and JAX has one. So a
`KeyboardInterrupt` that arrives during a collection would be lost.
"""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.02


@contextmanager
def never_losing_interrupts() -> Iterator[None]:
    """Raise again, a moment later, any `KeyboardInterrupt` that Python has discarded."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous, retries = sys.unraisablehook, []

    def hook(unraisable: Any) -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            return previous(unraisable)
        retries.append(timer := threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
        return timer.start()

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in retries:
            timer.cancel()
    if retries:
        raise KeyboardInterrupt
