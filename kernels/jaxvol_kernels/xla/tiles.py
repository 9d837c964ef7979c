"""Shape bucketing of tiles, since XLA compiles once per shape, and their executables."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvol_kernels.engine import Order
from jaxvol_kernels.recursion import PyTree, Recursion
from jaxvol_kernels.threads import interruptibly
from jaxvol_kernels.xla.devices import Devices, is_accelerator, shardings
from jaxvol_kernels.xla.lanes import Lane, LoopShape, tile_paths, tile_totals

_MIN_BUCKET = 1024
# Short series, as in a forecast, have their own bucket, and come by the thousand.
_SHORT_LENGTH = 32
# Limits on lanes times steps per accelerator, where a tile holds arrays over time.
_MAX_PATH_CELLS = 1 << 24
_MAX_WHOLE_CELLS = 1 << 21


class Tuning(NamedTuple):
    """Lanes per device in a tile of few, many and short series; and `LoopShape` settings."""

    narrow: int
    wide: int
    short: int
    block: int
    unroll: int


ON_CPU = Tuning(narrow=4, wide=32, short=1024, block=4096, unroll=1)
# Each loop iteration launches kernels, a cost amortised over the lanes and the unrolled steps.
ON_ACCELERATOR = Tuning(narrow=256, wide=8192, short=65536, block=256, unroll=4)


class TileSpec(NamedTuple):
    """With a tile's width, the compilation key of its program. An `order` of None means paths."""

    recursion: Recursion
    order: Order | None
    loop: LoopShape
    n_params: int
    n_constants: int
    buffer_shape: tuple[int, ...]
    devices: Devices


def bucket(length: int, min_length: int) -> int:
    """Round a length up to a power of two, or to one and a half times one."""
    power = max(min_length, 1 << int(length - 1).bit_length())
    return power * 3 // 4 if power > min_length and length <= power * 3 // 4 else power


def loop_shape_for(longest: int, devices: Devices) -> LoopShape:
    length = _SHORT_LENGTH if longest <= _SHORT_LENGTH else bucket(longest, _MIN_BUCKET)
    tuning = ON_ACCELERATOR if is_accelerator(devices) else ON_CPU
    return LoopShape(length, tuning.block, tuning.unroll)


def widths_for(spec: TileSpec, count: int) -> tuple[int, int]:
    """Return each device's lanes in a narrow tile and in a wide one, for `count` series."""
    narrow, wide, short, *_ = ON_ACCELERATOR if is_accelerator(spec.devices) else ON_CPU
    if spec.loop.length == _SHORT_LENGTH and count >= short * len(spec.devices):
        wide = short
    if is_accelerator(spec.devices) and (spec.order is None or spec.recursion.stages()[-1].whole):
        cells = _MAX_PATH_CELLS if spec.order is None else _MAX_WHOLE_CELLS
        wide = min(wide, max(cells // spec.loop.length, 1))
        narrow = min(narrow, max(wide // 16, 1))
    return narrow, wide


def program(
    spec: TileSpec, width: int
) -> tuple[jax.stages.Wrapped, tuple[jax.ShapeDtypeStruct, ...]]:
    """Return the jitted function of a tile, and its arguments' shapes. Trace it in float64.

    It takes the buffer, each lane's parameters and constants, and each lane's offset and length.
    """

    def run(buffer: jax.Array, scalars: jax.Array, extents: jax.Array) -> PyTree:
        lanes = Lane(scalars[:, : spec.n_params], scalars[:, spec.n_params :], *extents.T)
        if spec.order is None:
            return tile_paths(spec.recursion, spec.loop, buffer, lanes)
        return tile_totals(spec.recursion, spec.order, spec.loop, buffer, lanes)

    replicated, sharded = shardings(spec.devices)
    function: Any = run
    if len(spec.devices) > 1:
        # Sharded manually, so that no device ever waits for another.
        specs = replicated.spec, sharded.spec, sharded.spec
        function = jax.shard_map(
            run, mesh=sharded.mesh, in_specs=specs, out_specs=sharded.spec, check_vma=False
        )
    shapes = (
        jax.ShapeDtypeStruct(spec.buffer_shape, np.float64),
        jax.ShapeDtypeStruct((width, spec.n_params + spec.n_constants), np.float64),
        jax.ShapeDtypeStruct((width, 2), np.int64),
    )
    jitted = jax.jit(function, in_shardings=(replicated, sharded, sharded), out_shardings=sharded)
    return jitted, shapes


@lru_cache(maxsize=1024)
def executable(spec: TileSpec, width: int) -> jax.stages.Compiled:
    def build() -> jax.stages.Compiled:
        with jax.enable_x64(True):
            function, shapes = program(spec, width)
            return function.lower(*shapes).compile()

    return interruptibly(build)
