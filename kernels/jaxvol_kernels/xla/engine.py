"""Running a panel tile by tile, on all devices, within their memory."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxvol_kernels.engine import (
    Batch,
    HostMemory,
    Order,
    Paths,
    Totals,
    TraceableTotal,
    scatter_paths,
)
from jaxvol_kernels.native.batch import run_batch, through_totals
from jaxvol_kernels.panel import Floats, Indices, Panel, require_array
from jaxvol_kernels.recursion import PyTree, Recursion, Signature
from jaxvol_kernels.routines.instructions import Subroutine, members_of
from jaxvol_kernels.threads import parallel_map, usable_threads
from jaxvol_kernels.xla.lanes import Lane, LoopShape, lane_total
from jaxvol_kernels.xla.tiles import (
    Devices,
    TileSpec,
    capacity_of,
    current_devices,
    executable,
    is_accelerator,
    loop_shape_for,
    upload,
    widths_for,
)

_REMEDY = "Free some of it, fit fewer or shorter series in a call, or set JAX_PLATFORMS=cpu."

# The maximum lanes per device, for programs that have run out of memory.
_max_lanes: dict[TileSpec, int] = {}

# A tile's series, and its width in lanes.
_Tile = tuple[Indices, int]


class XlaEngine(HostMemory):
    """Runs on JAX's default device if the user has set one, and else on all local devices."""

    name = "xla"
    concurrent = starts_in_float32 = False

    def __init__(self, threads: int | None = None) -> None:
        self._threads = threads

    @cached_property
    def capacity(self) -> int | None:
        return capacity_of(current_devices())

    def __reduce__(self) -> tuple[type["XlaEngine"], tuple[int | None]]:
        return XlaEngine, (self._threads,)

    def require_support(self, recursion: Recursion, signature: Signature) -> None:
        """It runs whatever JAX does."""

    def run(self, batch: Batch) -> None:
        writable = {id(member) for member in members_of(batch.work)}

        def evaluator(subroutine: Subroutine, recursion: Recursion, order: Order) -> Any:
            panel = subroutine.panel
            if id(panel.rows) not in writable:
                return through_totals(self, subroutine, recursion, order)

            def fill(items: Indices) -> None:
                # The routine may have changed the rows, and a new view gets a new copy.
                current = replace(subroutine, panel=replace(panel, rows=panel.rows.view()))
                through_totals(self, current, recursion, order)(items)

            return fill

        run_batch(batch, evaluator, 1)

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        tiles = self._run(recursion, params, panel, order)
        count, size = params.shape
        packed = np.empty((count, order.width(size)))
        for series, results in tiles:
            packed[series] = results[: len(series)]
        return Totals._make(part.copy() for part in Totals.unpacked(packed, size, order))

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        if not len(panel):
            return Paths(np.empty((0, 0)), np.empty((0, 0)))
        outputs, states = [], []
        for series, (padded, state) in self._run(recursion, params, panel, None):
            valid = np.arange(padded.shape[1]) < panel.lengths[series, None]
            outputs.append(padded[: len(series)][valid])
            states.append(state[: len(series)])
        return Paths(np.concatenate(outputs), np.concatenate(states))

    def write_paths(self, recursion: Recursion, params: Floats, panel: Panel, out: Any) -> Any:
        return scatter_paths(self.paths(recursion, params, panel), panel, out)

    def traceable(self, recursion: Recursion, panel: Panel) -> TraceableTotal:
        """The function is a pytree: as an argument of `jit`, its data stay out of the program."""
        devices = current_devices()[:1]
        longest = int(panel.lengths.max())
        loop = loop_shape_for(longest, devices)._replace(length=longest)
        columns = panel.constants, panel.offsets, panel.lengths
        return Partial(partial(_total, recursion, loop), _place(panel, devices), columns)

    def _run(
        self, recursion: Recursion, params: Floats, panel: Panel, order: Order | None
    ) -> list[tuple[Indices, PyTree]]:
        """Return each tile's series and its results, which may end with padding lanes."""
        require_array("params", params, np.float64, (len(panel), None))
        panel.check_extents()
        panel = panel.on_host()
        if not len(panel):
            return []
        devices = current_devices()
        buffer, loop = _place(panel, devices), loop_shape_for(panel.lengths.max(), devices)
        n_params, n_constants = params.shape[1], panel.constants.shape[1]
        spec = TileSpec(recursion, order, loop, n_params, n_constants, buffer.shape, devices)
        scalars = np.hstack([params, panel.constants])
        extents = np.column_stack([panel.offsets, panel.lengths])

        narrow, wide = widths_for(spec, len(panel))
        while True:
            wide = min(wide, _max_lanes.get(spec, wide))
            tiles = _partition(len(panel), min(narrow, wide) * len(devices), wide * len(devices))
            try:
                results = self._evaluate(spec, tiles, buffer, scalars, extents)
                return list(zip((series for series, _ in tiles), results, strict=True))
            except (RuntimeError, ValueError) as error:
                if not _out_of_memory(error):
                    raise
                if (lanes := tiles[0][1] // len(devices)) == 1:
                    raise MemoryError(
                        f"{devices[0]} lacks the memory for even one series of "
                        f"{panel.lengths.max():,} rows. {_REMEDY}"
                    ) from error
                _max_lanes[spec] = lanes // 2

    def _evaluate(
        self,
        spec: TileSpec,
        tiles: list[_Tile],
        buffer: jax.Array,
        scalars: Floats,
        extents: Indices,
    ) -> list[PyTree]:
        programs = {width: executable(spec, width) for width in {width for _, width in tiles}}

        def launch(tile: _Tile) -> PyTree:
            padded = np.resize(*tile)
            with jax.enable_x64(True):
                return programs[len(padded)](buffer, scalars[padded], extents[padded])

        if is_accelerator(spec.devices) or len(spec.devices) > 1:
            return jax.device_get(parallel_map(launch, tiles, 1))
        # An XLA loop runs on one core, so each thread launches and awaits its own tile.
        threads = usable_threads(self._threads)
        return parallel_map(lambda tile: jax.device_get(launch(tile)), tiles, threads)


def _partition(count: int, narrow: int, wide: int) -> list[_Tile]:
    """Split the series into tiles, the widest first."""
    groups = np.split(np.arange(count), range(wide, count, wide))
    return [(series, narrow if len(series) <= narrow else wide) for series in groups]


def _place(panel: Panel, devices: Devices) -> jax.Array:
    try:
        return upload(panel.rows, devices)
    except (RuntimeError, ValueError) as error:
        if not _out_of_memory(error):
            raise
        raise MemoryError(
            f"{devices[0]} lacks the memory for {len(panel.rows):,} rows of data. {_REMEDY}"
        ) from error


def _out_of_memory(error: Exception) -> bool:
    # JAX has no class for this, and raises it as either kind of error.
    return "RESOURCE_EXHAUSTED" in str(error)


def _total(
    recursion: Recursion,
    loop: LoopShape,
    buffer: jax.Array,
    columns: tuple[Any, ...],
    params: jax.Array,
    series: jax.Array,
) -> jax.Array:
    lane = Lane(params, *(jnp.asarray(column)[series] for column in columns))
    return lane_total(recursion, loop, buffer, lane)
