"""Keeping JAX safe around forks, and off a GPU that another engine needs.

A forked process inherits locks and thread pools, but not the threads behind them. So a fork waits
while another thread is inside JAX or LLVM, whose locks are not ours to renew. XLA cannot run in a
process that was forked after it started, so there it is refused.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, cached_property
from pathlib import Path

import jax
import numpy as np

from jaxvol_kernels.source_keys import registered_modules

# A working XLA answers in a tenth of a second.
_PATIENCE_SECONDS = 5.0
# Linux's PF_FORKNOEXEC.
_FORKED_WITHOUT_EXEC = 0x40
_IMPORTED_BY = os.getpid()

# The threads inside `delaying_forks`, each as often as it has entered.
_busy: list[int] = []
_busy_changed = threading.Condition(threading.Lock())


@contextmanager
def delaying_forks() -> Iterator[None]:
    """Make a fork by any other thread wait for the end of this block."""
    with _busy_changed:
        _busy.append(threading.get_ident())
    try:
        yield
    finally:
        with _busy_changed:
            _busy.remove(threading.get_ident())
            _busy_changed.notify_all()


def _before_fork() -> None:
    _busy_changed.acquire()
    _busy_changed.wait_for(lambda: set(_busy) <= {threading.get_ident()})


def _after_fork_in_parent() -> None:
    _busy_changed.release()


def _after_fork_in_child() -> None:
    global _busy_changed
    _busy_changed = threading.Condition(threading.Lock())
    if sys.version_info < (3, 12):  # A cached property then holds a lock while it computes.
        things = (thing for module in registered_modules() for thing in vars(module).values())
        for owner in (thing for thing in things if isinstance(thing, type)):
            for member in vars(owner).values():
                if isinstance(member, cached_property):
                    vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )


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


@contextmanager
def jax_on_cpu() -> Iterator[None]:
    """Make this thread's JAX compute in float64, and on the CPU unless the user has excluded it.

    Forks wait meanwhile. This is for the small computations that JAX does for other engines: at its
    first operation on a card, JAX takes 75% of the card's memory and never returns it.
    """
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    has_cpu = not platforms or "cpu" in platforms.split(",")
    device = jax.default_device("cpu") if has_cpu else nullcontext()
    with delaying_forks(), jax.enable_x64(True), device:
        yield
