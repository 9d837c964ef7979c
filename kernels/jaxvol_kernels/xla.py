"""The reference and accelerator engine: `vmap` over `lax.scan`, differentiated by JAX."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol_kernels.engine import Order, Paths, Totals
from jaxvol_kernels.panel import Floats, Indices, Panel, require_array
from jaxvol_kernels.recursion import Recursion, scan, scan_with_state
from jaxvol_kernels.threads import available_cores, spread

# XLA compiles once a shape, so tiles come in few widths and lengths.
_CPU_WIDTHS = (4, 32)
_ACCELERATOR_WIDTHS = (32, 1024)
_SHORTEST = 1024
# A few steps, as in a forecast, have a length of their own, and come by the thousand.
_BRIEF = 32
_BRIEF_WIDTH = 1024


class XlaEngine:
    """Runs on JAX's default device."""

    name = "xla"
    capacity: int | None = None

    def __init__(self, threads: int | None = None) -> None:
        on_cpu = jax.default_backend() == "cpu"
        self._threads = (threads or available_cores()) if on_cpu else 1
        self._widths = _CPU_WIDTHS if on_cpu else _ACCELERATOR_WIDTHS

    def totals(self, recursion: Recursion, params: Floats, panel: Panel, order: Order) -> Totals:
        count, size = params.shape
        shapes = [(), (size,), (size, size), (size, size)]
        totals = [
            np.empty((count, *(s if has else (0,))))
            for has, s in zip(order.parts, shapes, strict=True)
        ]
        for series, results in self._run(_compiled(recursion, order), params, panel):
            for total, result in zip(compress(totals, order.parts), results, strict=False):
                total[series] = result[: len(series)]
        return Totals(*totals)

    def paths(self, recursion: Recursion, params: Floats, panel: Panel) -> Paths:
        if not len(panel):
            return Paths(np.empty((0, 0)), np.empty((0, 0)))
        outputs, states = [], []
        for series, (padded, state) in self._run(_compiled(recursion, None), params, panel):
            live = np.arange(padded.shape[1]) < panel.lengths[series, None]
            outputs.append(padded[: len(series)][live])
            states.append(state[: len(series)])
        return Paths(np.concatenate(outputs), np.concatenate(states))

    def traceable(
        self, recursion: Recursion, panel: Panel
    ) -> Callable[[jax.Array, jax.Array], jax.Array]:
        arrays = (panel.constants, _padded_rows(panel, panel.lengths.max()), panel.lengths)

        def total(params: jax.Array, series: jax.Array) -> jax.Array:
            return scan(recursion, params, *(jnp.asarray(a)[series] for a in arrays))[:, 0].sum()

        return total

    def _run(
        self, function: Callable[..., Any], params: Floats, panel: Panel
    ) -> list[tuple[Indices, list[Floats]]]:
        require_array("params", params, np.float64, (len(panel), None))
        longest = panel.lengths.max(initial=0)
        length = _BRIEF if longest <= _BRIEF else bucket(longest, _SHORTEST)
        narrow, wide = self._widths
        if length == _BRIEF and len(panel) >= _BRIEF_WIDTH:
            wide = _BRIEF_WIDTH

        def run(series: Indices) -> tuple[Indices, list[Floats]]:
            seated = np.resize(series, narrow if len(series) <= narrow else wide)
            tile = panel.take(seated)
            with jax.enable_x64(True):
                rows = _padded_rows(tile, length)
                results = function(params[seated], tile.constants, rows, tile.lengths)
                return series, [np.asarray(result) for result in results]

        everyone = np.arange(len(panel))
        tiles = [everyone[first : first + wide] for first in range(0, len(panel), wide)]
        return spread(run, tiles, self._threads)


def bucket(length: int, shortest: int) -> int:
    """Round a length up to a power of two, or to one and a half times one."""
    power = max(shortest, 1 << int(length - 1).bit_length())
    return power * 3 // 4 if power > shortest and length <= power * 3 // 4 else power


def _padded_rows(panel: Panel, length: int) -> Floats:
    """Return series x time x input. A series' last row repeats, which keeps idle steps finite."""
    if not len(panel.rows):
        return np.zeros((len(panel), length, panel.rows.shape[1]))
    times = np.minimum(np.arange(length), panel.lengths[:, None] - 1)
    return panel.rows[panel.offsets[:, None] + times]


@lru_cache(maxsize=512)
def _compiled(recursion: Recursion, order: Order | None) -> Callable[..., Any]:
    return jax.jit(jax.vmap(partial(_one_series, recursion, order)))


def _one_series(
    recursion: Recursion, order: Order | None, params: jax.Array, *series: jax.Array
) -> tuple[jax.Array, ...]:
    if order is None:
        return scan_with_state(recursion, params, *series)

    def terms(params: jax.Array) -> tuple[jax.Array, jax.Array]:
        each = scan(recursion, params, *series)[:, 0]
        return each, each.sum()

    def gradient(params: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        scores, value = jax.jacfwd(terms, has_aux=True)(params)
        return scores.sum(axis=0), (value, scores.sum(axis=0), scores.T @ scores)

    if order == Order.VALUE or not params.size:
        return (terms(params)[1],)
    if order in (Order.GRADIENT, Order.OUTER):
        return gradient(params)[1][: sum(order.parts)]
    hessian, (value, slope, outer) = jax.jacfwd(gradient, has_aux=True)(params)
    return (value, slope, (hessian + hessian.T) / 2, outer)[: order + 1]
