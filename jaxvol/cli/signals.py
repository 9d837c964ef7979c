"""Ending at once on Ctrl-C or SIGTERM.

An exception would not do: Python discards one that is raised in JAX's garbage-collector callback,
and one raised while a native module loads can crash it. Files are replaced whole, so nothing needs
to unwind, and worker processes end with their parent.
"""

import os
import signal
import sys
from contextlib import suppress

_SHOW_CURSOR = b"\x1b[?25h\n"
_MESSAGES = {signal.SIGINT: b"Interrupted.\n", signal.SIGTERM: b"Terminated.\n"}


def exit_on_signals() -> None:
    for number in _MESSAGES:
        # A shell tells a background job to ignore Ctrl-C.
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _exit)


def _exit(number: int, _: object) -> None:
    try:
        with suppress(OSError):
            cursor = _SHOW_CURSOR if os.isatty(2) else b""
            os.write(2, cursor + _MESSAGES[signal.Signals(number)])
        # That module may be half imported, and has then written nothing.
        if clean_up := getattr(sys.modules.get("jaxvol._util.files"), "remove_temporaries", None):
            clean_up()
    finally:
        os._exit(128 + number)
