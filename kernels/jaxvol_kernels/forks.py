"""Refusing to run XLA in a process that was forked after it started, where it would hang.

The child inherits XLA's thread pools but not their threads.
"""

import os
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np

# A working XLA answers in a tenth of a second.
_PATIENCE_SECONDS = 5.0
# Linux's PF_FORKNOEXEC.
_FORKED_WITHOUT_EXEC = 0x40
_IMPORTED_BY = os.getpid()


def require_xla() -> None:
    if not _xla_answers(os.getpid()):
        raise RuntimeError(
            "This process was forked after JAX had started, and XLA cannot run in it. Start "
            "processes with multiprocessing.get_context('spawn') or 'forkserver'."
        )


@cache
def _xla_answers(process: int) -> bool:
    if process == _IMPORTED_BY and not _was_forked():
        return True
    # JAX has no public way to ask whether it had started, so try it.
    jax.local_devices()
    probe = threading.Thread(target=_probe, name="jaxvol-fork-probe", daemon=True)
    probe.start()
    probe.join(_PATIENCE_SECONDS)
    return not probe.is_alive()


def _probe() -> None:
    jax.jit(lambda x: x + 1)(np.ones(3, np.float32)).block_until_ready()


def _was_forked() -> bool:
    with suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & _FORKED_WITHOUT_EXEC)
    return False
