"""The devices in use, and the copies of buffers that live on them."""

import threading
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jaxvol_kernels.copies import copies_of
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.panel import Floats

Devices = tuple[Any, ...]

LANES = "lanes"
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
def shardings(devices: Devices) -> tuple[NamedSharding, NamedSharding]:
    """Return the shardings of a replicated array, and of one partitioned by lanes."""
    mesh = Mesh(np.array(devices), (LANES,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(LANES))


def upload(rows: Floats, devices: Devices) -> jax.Array:
    """Return the padded copy of `rows` on every device, which lasts as long as `rows` does.

    `rows` becomes read-only, so that a write raises instead of making the copy stale.
    """
    require_xla()
    with _upload_lock:
        copies: dict[Any, jax.Array] = copies_of(rows)
        if devices not in copies:
            with jax.enable_x64(True):
                copy = jax.device_put(_padded(rows), shardings(devices)[0])
            # A transfer that fails must do so now, and not in every later pass.
            copies[devices] = copy.block_until_ready()
        return copies[devices]


def _padded(rows: Floats) -> NDArray[np.floating]:
    count, inputs = rows.shape
    count = 1 << (max(count, _MIN_CELLS // max(inputs, 1)) - 1).bit_length()
    size = count * inputs * rows.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    padded: Any = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(rows.dtype)
    padded = padded.reshape(count, inputs)
    with np.errstate(over="ignore"):
        padded[: len(rows)] = rows
    return padded
