"""The rows that drive simulated paths, filled column by column in an engine's memory.

A draw depends on a key, a replicate's number, the step and the column, and on nothing else. So it
is the same on every engine and in every chunk, and a longer path extends a shorter.

The generator is the counter-based Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011). The loops
keep to what `jaxvol_kernels.compiled` takes. The generator also runs on Python's own integers.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Indices
from jaxvol.draws.tables import UNIFORM, Tables, inverted, normal_table
from jaxvol.models.inputs import require_drawn
from jaxvol.models.model import Model
from jaxvol_kernels import Batch, Engine, Panel, Rows, tiled_offsets

_WORD = 0xFFFFFFFF
_ROUNDS = 10
_MULTIPLIER_0, _MULTIPLIER_1 = 0xD2511F53, 0xCD9E8D57
_KEY_STEP_0, _KEY_STEP_1 = 0x9E3779B9, 0xBB67AE85
_SPACING = 2.0**-52


def keys_from(generators: Iterable[np.random.Generator]) -> Indices:
    """Return each generator's next 64 bits. Those of a new one are a digest of its seed."""
    bits = [rng.bit_generator.random_raw() for rng in generators]
    return np.array(bits, np.uint64).view(np.int64)


def philox(key: int, number: int, pair: int, column: int, words: Indices) -> None:
    """Set four random words of 32 bits. The counter's first two words are those of `number`."""
    x0, x1, x2, x3 = number & _WORD, number >> 32, pair & _WORD, column
    key0, key1 = key & _WORD, key >> 32
    # Only the low 32 bits of the keys, of x1 and of x3 count.
    for _ in range(_ROUNDS):
        product0, product1 = _MULTIPLIER_0 * x0, _MULTIPLIER_1 * x2
        x0, x2 = (product1 >> 32 ^ x1 ^ key0) & _WORD, (product0 >> 32 ^ x3 ^ key1) & _WORD
        x1, x3 = product1, product0
        key0, key1 = key0 + _KEY_STEP_0, key1 + _KEY_STEP_1
    words[0], words[1], words[2], words[3] = x0, x1 & _WORD, x2, x3 & _WORD


def uniform(high: int, low: int) -> float:
    """Return the middle of one of 2^52 equal parts of (0, 1), chosen by two words."""
    return ((high << 20 | low >> 12) + 0.5) * _SPACING


class Streams(NamedTuple):
    """Which replicates a panel holds: those of one key after another, from the `first` on."""

    keys: Indices
    per_key: int
    first: int = 0


def empty_rows(engine: Engine, lengths: Indices, width: int) -> Panel:
    """Return series of these lengths in the engine's memory, laid out as it reads them best."""
    tile = min(engine.tile, len(lengths))
    offsets, n_rows = tiled_offsets(lengths, tile)
    return Panel(engine.empty((n_rows, width)), offsets, lengths, np.empty((len(lengths), 0)), tile)


def from_step(panel: Panel, step: int) -> Panel:
    """Return the same series without their first rows."""
    if not step:
        return panel
    return replace(panel, offsets=panel.offsets + step * panel.stride, lengths=panel.lengths - step)


class _Drawing(NamedTuple):
    target: Rows
    streams: Streams
    tables: Tables
    column: int
    first_step: int


def draw(
    engine: Engine,
    panel: Panel,
    streams: Streams,
    tables: Tables,
    column: int = 0,
    first_step: int = 0,
) -> None:
    """Fill a column, from a table for each key or one for all. The rows begin at `first_step`."""
    placed = tables._replace(entries=engine.place(tables.entries))
    work = _Drawing(Rows.of(panel, engine), streams, placed, column, first_step)
    engine.run(Batch(_draw, work, panel.lengths, scratch=4))


def _draw(work: _Drawing, first: int, stop: int) -> int:
    """Draw uniforms, then invert them: two short loops overlap better than one long loop."""
    target, streams, tables = work.target, work.streams, work.tables
    for i in range(first, stop):
        owner = (streams.first + i) // streams.per_key
        _draw_uniforms(work, i, streams.keys[owner], streams.first + i - owner * streams.per_key)
        table = owner % len(tables.starts)
        start, size = tables.starts[table], tables.sizes[table]
        offset = target.offsets[i]
        for t in range(target.lengths[i]):
            row = target.rows[offset + t * target.stride]
            row[work.column] = inverted(tables, start, size, row[work.column])
    return 0


def _draw_uniforms(work: _Drawing, i: int, key: int, number: int) -> None:
    """One call of the generator serves an even step and the next."""
    target, column, words = work.target, work.column, np.zeros(4, np.int64)
    first, stop = work.first_step, work.first_step + target.lengths[i]
    origin = target.offsets[i] - first * target.stride
    for pair in range(first >> 1, (stop + 1) >> 1):
        philox(key, number, pair, column, words)
        even = origin + 2 * pair * target.stride
        if 2 * pair >= first:
            target.rows[even, column] = uniform(words[0], words[1])
        if 2 * pair + 1 < stop:
            target.rows[even + target.stride, column] = uniform(words[2], words[3])


def draw_auxiliary(
    engine: Engine, panel: Panel, streams: Streams, model: Model, *, one_step: bool = False
) -> None:
    """Fill the last columns with the auxiliary innovations, for a model's inputs or regimes.

    A forecast of `one_step` ends before it reads the inputs, so they need not be drawable.
    """
    if not one_step:
        require_drawn(model.variance)
    width = panel.rows.shape[1]
    for column in range(width - model.n_auxiliary_draws, width):
        table = UNIFORM if model.auxiliary_draws_are_uniform else normal_table()
        draw(engine, panel, streams, table, column)


class _Copying(NamedTuple):
    source: Rows
    target: Rows
    columns: Indices


def copy_columns(engine: Engine, source: Panel, target: Panel, columns: Mapping[int, int]) -> None:
    """Fill each target column from the source's that it maps to, series by series."""
    if np.any(source.lengths < target.lengths):
        raise ValueError("A series cannot be filled from a shorter one.")
    if columns:
        pairs = np.array(list(columns.items()), np.int64)
        work = _Copying(Rows.of(source, engine), Rows.of(target, engine), pairs)
        engine.run(Batch(_copy, work, target.lengths))


def _copy(work: _Copying, first: int, stop: int) -> int:
    source, target = work.source, work.target
    for i in range(first, stop):
        for t in range(target.lengths[i]):
            given = source.rows[source.offsets[i] + t * source.stride]
            row = target.rows[target.offsets[i] + t * target.stride]
            for k in range(len(work.columns)):
                row[work.columns[k, 0]] = given[work.columns[k, 1]]
    return 0
