"""Keeping the small computations that JAX does for other engines off its default device.

At its first operation on a card, JAX takes 75% of the card's memory and never returns it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax

from jaxvol_kernels.forks import delaying_forks


@contextmanager
def jax_on_cpu() -> Iterator[None]:
    """Make this thread's JAX compute in float64, and on the CPU unless the user has excluded it."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    has_cpu = not platforms or "cpu" in platforms.split(",")
    device = jax.default_device("cpu") if has_cpu else nullcontext()
    with delaying_forks(), jax.enable_x64(True), device:
        yield
