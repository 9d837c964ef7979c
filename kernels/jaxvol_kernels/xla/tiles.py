"""Buffers and tiles on the devices in use, and the executable of each tile.

XLA compiles once per shape, so all sizes are rounded up to a few buckets.
"""

import threading
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxvol_kernels.engine import Order
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.panel import Floats, copies_of
from jaxvol_kernels.recursion import PyTree, Recursion
from jaxvol_kernels.threads import interruptibly
from jaxvol_kernels.xla.lanes import Lane, LoopShape, tile_paths, tile_totals

Devices = tuple[Any, ...]

_LANES = "lanes"
# Device memory per row: its padded copies, the outputs of a path, and a tile's working memory.
_BYTES_PER_ROW = 256
# The host keeps several arrays of a chunk's size.
_MAX_ROWS = 1 << 26
# For a device that does not say how much memory it has.
_ASSUMED_BYTES = 1 << 32
# A buffer's size is part of a compiled shape, so smaller buffers are padded to this size.
_MIN_CELLS = 1 << 22
# XLA on a CPU reads an array with this alignment in place, and so never touches the padding.
_ALIGNMENT = 64

_upload_lock = threading.Lock()

_MIN_BUCKET = 1024
# Short series, as in a forecast, have their own bucket, and come by the thousand.
_SHORT_LENGTH = 32
# Limits on lanes times steps per accelerator, where a tile holds arrays over time.
_MAX_PATH_CELLS = 1 << 24
_MAX_WHOLE_CELLS = 1 << 21


def current_devices() -> Devices:
    """Return the user's default device, or else all the local ones of the default platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_accelerator(devices: Devices) -> bool:
    return devices[0].platform != "cpu"


def capacity_of(devices: Devices) -> int | None:
    """Return how many rows a chunk should have: a power of two, as its buffer is padded to one."""
    if not is_accelerator(devices):
        return None
    memory = min((d.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) for d in devices)
    rows = min(max(memory * len(devices) // _BYTES_PER_ROW, 1), _MAX_ROWS)
    return 1 << (rows.bit_length() - 1)


@cache
def _shardings(devices: Devices) -> tuple[NamedSharding, NamedSharding]:
    """Return the shardings of a replicated array, and of one partitioned by lanes."""
    mesh = Mesh(np.array(devices), (_LANES,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(_LANES))


def upload(rows: Floats, devices: Devices) -> jax.Array:
    """Return the padded copy of `rows` on every device, which lasts as long as `rows` does.

    `rows` becomes read-only, so that a write raises instead of making the copy stale.
    """
    require_xla()
    with _upload_lock:
        copies: dict[Any, jax.Array] = copies_of(rows)
        if devices not in copies:
            with jax.enable_x64(True):
                copy = jax.device_put(_padded(rows), _shardings(devices)[0])
            # A transfer that fails must do so now, and not in every later pass.
            copies[devices] = copy.block_until_ready()
        return copies[devices]


def _padded(rows: Floats) -> Floats:
    count, inputs = rows.shape
    count = 1 << (max(count, _MIN_CELLS // max(inputs, 1)) - 1).bit_length()
    size = count * inputs * rows.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    padded = memory[start : start + size].view(rows.dtype).reshape(count, inputs)
    padded[: len(rows)] = rows
    return padded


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


def _tuning(devices: Devices) -> Tuning:
    return ON_ACCELERATOR if is_accelerator(devices) else ON_CPU


def loop_shape_for(longest: int, devices: Devices) -> LoopShape:
    length = _SHORT_LENGTH if longest <= _SHORT_LENGTH else bucket(longest, _MIN_BUCKET)
    tuning = _tuning(devices)
    return LoopShape(length, tuning.block, tuning.unroll)


def widths_for(spec: TileSpec, count: int) -> tuple[int, int]:
    """Return each device's lanes in a narrow tile and in a wide one, for `count` series."""
    if not getattr(spec.recursion, "batched", True):
        return 1, 1
    tuning = _tuning(spec.devices)
    narrow, wide = tuning.narrow, tuning.wide
    if spec.loop.length == _SHORT_LENGTH and count >= tuning.short * len(spec.devices):
        wide = tuning.short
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

    replicated, sharded = _shardings(spec.devices)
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
