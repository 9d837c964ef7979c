"""The blocks of series whose log densities add up to the second stage's likelihood."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.multivariate.imputation import Shocks
from jaxvol.multivariate.targets import Pairwise, asymmetry_bound
from jaxvol_kernels import Panel

# A chain of N - 1 pairs serves many series. Fewer get further chains, up to this many pairs.
_ENOUGH_PAIRS = 300
_MIN_OVERLAP = 20
# Two share classes of one firm would outweigh all other pairs, and describe none of them.
_MAX_CORRELATION = 0.95


class Blocks(NamedTuple):
    """A panel with one series for each block, whose constants are C and then N.

    Attributes:
        members: Block x the series in it.
        days: Block x time: where it has a row.
        ragged: Whether a row may have missing values, as in `BlockLikelihood`.
        bound: The largest eigenvalue of C^-1 N in any block, or 1 if there is no N.
    """

    panel: Panel
    members: Indices
    days: Mask
    ragged: bool
    bound: float


def choose_pairs(pairwise: Pairwise) -> Indices:
    """Pair each series with its neighbours, in an order in which those have the most overlap."""
    size = len(pairwise.overlap)
    lags = range(1, min(-(-_ENOUGH_PAIRS // (size - 1)), size - 1) + 1)
    pairs = np.vstack([np.arange(size - lag)[:, None] + [0, lag] for lag in lags])
    pairs = pairs[pairwise.overlap[*pairs.T] >= _MIN_OVERLAP]
    distinct = np.abs(pairwise.correlation[*pairs.T]) <= _MAX_CORRELATION
    return pairs[distinct] if 2 * distinct.sum() >= len(pairs) else pairs


def pair_blocks(z: Floats, pairs: Indices, *, asymmetric: bool) -> Blocks:
    """The composite likelihood of Pakel, Shephard, Sheppard and Engle (2021).

    Each pair runs over the days that both have, with its own means as targets.
    """
    seen = ~np.isnan(z)
    days = seen[pairs[:, 0]] & seen[pairs[:, 1]]
    lengths = days.sum(axis=1)
    panel = Panel.packed(np.empty((lengths.sum(), 2)), lengths)
    targets, bound = np.empty((1 + asymmetric, len(pairs), 3)), 1.0
    for some in row_chunks(*days.shape):
        x, y = (np.where(days[some], z[side], 0.0) for side in pairs[some].T)
        rows = panel.rows[panel.offsets[some.start] :][: lengths[some].sum()]
        rows[:, 0], rows[:, 1] = x[days[some]], y[days[some]]
        for target in targets:
            products = np.vecdot(x, x), np.vecdot(x, y), np.vecdot(y, y)
            target[some] = np.column_stack(products) / lengths[some, None]
            x, y = np.minimum(x, 0.0), np.minimum(y, 0.0)
    targets[0, :, 1] *= 1 - 1e-9  # A pair may be collinear on the days that it has.
    if asymmetric:
        bound = asymmetry_bound(*(each[:, [[0, 1], [1, 2]]] for each in targets)).max()
    return Blocks(panel.with_constants(np.hstack(list(targets))), pairs, days, False, bound)


def whole_block(seen: Mask, shocks: list[Shocks], targets: list[Floats]) -> Blocks:
    """The full likelihood, from the shocks and target of z and then, if there are two, of n."""
    size, length = seen.shape
    columns, ragged = [shocks[0].values], not seen.all()
    if ragged:
        columns += [seen.astype(float), shocks[0].whole_variances]
        columns += [part for n in shocks[1:] for part in (n.values, n.whole_variances)]
    constants = np.concatenate([target[np.tril_indices(size)] for target in targets])
    rows = np.ascontiguousarray(np.vstack(columns).T)
    panel = Panel.packed(rows, np.array([length]), constants[None])
    return Blocks(panel, np.arange(size)[None], np.ones((1, length), dtype=bool), ragged, 1.0)
