"""Distribution functions from a log density alone, for many sets of parameters at once."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.polynomial import chebyshev

from jaxvol._util.typing import Floats, Indices

Arrays = Mapping[str, Floats]
Density = Callable[[Arrays, Floats], Floats]

# Panels lie along x = arcsinh z, in which a power tail falls exponentially. They reach z = 1e20.
_HALF_EDGES = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 8, 12, 16, 24, 32, 47])
_EDGES = np.concatenate([-_HALF_EDGES[::-1], [0], _HALF_EDGES])
# The nodes include a panel's ends, so that no non-smooth point can hide beyond the outermost.
_NODES = chebyshev.chebpts2(17)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
_RELATIVE_ERROR = 1e-10
_ABSOLUTE_ERROR = 1e-17
_MAX_SPLITS = 44
# A density that is noisy everywhere would otherwise double its panels at every split.
_MAX_OPEN_PANELS = 256
# The density is always asked for this many panels, so that it is compiled once.
_BLOCK = 512
_MAX_STEPS = 100


class Tabulation:
    """A density as Chebyshev series on panels, which are split until the series converge.

    `params` holds vectors of one length, and each method takes a vector of that length too.
    """

    def __init__(self, density: Density, params: Arrays, size: int) -> None:
        rows = np.stack([np.zeros(size), *params.values()], axis=1)
        if (rows == rows[0]).all():
            distinct, self._point_sets = rows[:1], np.zeros(size, dtype=np.intp)
        else:
            distinct, self._point_sets = np.unique(rows, axis=0, return_inverse=True)
        distinct_params = dict(zip(params, distinct.T[1:], strict=True))
        self._sets, self._centres, self._radii, self._values = _panels(
            density, distinct_params, len(distinct)
        )

    def cdf(self, z: Floats) -> Floats:
        return np.clip(self._integral_to(z, self._values), 0, 1)

    def partial_mean(self, z: Floats) -> Floats:
        """Return the lower partial expectation at z."""
        return self._integral_to(z, self._values * np.sinh(_nodes(self._centres, self._radii)))

    def quantile(self, p: Floats) -> Floats:
        slopes, integrals, before = self._series(self._values)
        # The mass is 1 only to within the density's own error, which may exceed an upper tail's.
        p = p * np.bincount(self._sets, integrals.sum(axis=0))[self._point_sets]
        panel = self._locate(before, p)
        slopes, integrals, rest = slopes[:, panel], integrals[:, panel], p - before[panel]
        t = safeguarded_newton(
            lambda t: (_chebval(t, integrals) - rest, _chebval(t, slopes)),
            np.full(len(p), -1.0),
            np.ones(len(p)),
        )
        return np.sinh(self._centres[panel] + self._radii[panel] * t)

    def _integral_to(self, z: Floats, values: Floats) -> Floats:
        _, integrals, before = self._series(values)
        x = np.arcsinh(z)
        panel = self._locate(self._centres - self._radii, x)
        t = np.clip((x - self._centres[panel]) / self._radii[panel], -1, 1)
        return before[panel] + _chebval(t, integrals[:, panel])

    def _series(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each panel's series, that of its integral, and the integral up to the panel."""
        slopes = (values @ _TO_COEFFICIENTS).T
        integrals = np.asarray(chebyshev.chebint(slopes, lbnd=-1), dtype=np.float64)
        by_set = np.split(integrals.sum(axis=0), np.flatnonzero(np.diff(self._sets)) + 1)
        before = np.concatenate([np.cumsum(np.append(0, masses[:-1])) for masses in by_set])
        return slopes, integrals, before

    def _locate(self, starts: Floats, points: Floats) -> Indices:
        """Return the last panel of each point's own set that starts at or before it."""
        # Complex numbers sort by their real part, and then by their imaginary part.
        wanted = self._point_sets + 1j * np.clip(points, _EDGES[0], _EDGES[-1])
        return np.searchsorted(self._sets + 1j * starts, wanted, side="right") - 1


def safeguarded_newton(
    function: Callable[[Floats], tuple[Floats, Floats]], low: Floats, high: Floats
) -> Floats:
    """Find the root of an increasing function, given with its slope, by Newton or bisection."""
    x = (low + high) / 2
    moving = np.ones(x.shape, dtype=bool)
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        low, high = np.where(value <= 0, x, low), np.where(value >= 0, x, high)
        newton = x - value / slope
        inside = (low < newton) & (newton < high) | (newton == x)
        step = np.where(moving, np.where(inside, newton, (low + high) / 2) - x, 0.0)
        x = x + step
        moving = np.abs(step) > 1e-12 * (1 + np.abs(x))
        if not moving.any():
            break
    return x


def _chebval(t: Floats, series: Floats) -> Floats:
    return np.asarray(chebyshev.chebval(t, series, tensor=False), dtype=np.float64)


def _nodes(centres: Floats, radii: Floats) -> Floats:
    return centres[:, None] + radii[:, None] * _NODES


def _panels(density: Density, params: Arrays, count: int) -> tuple[Indices, Floats, Floats, Floats]:
    """Return, in order, each panel's set, middle and radius, and the integrand at its nodes."""
    sets = np.repeat(np.arange(count), len(_EDGES) - 1)
    centres = np.tile((_EDGES[1:] + _EDGES[:-1]) / 2, count)
    radii = np.tile(np.diff(_EDGES) / 2, count)
    finished = []
    for splits in range(_MAX_SPLITS + 1):
        x = _nodes(centres, radii)
        values = _in_blocks(density, params, sets, np.sinh(x)) * np.cosh(x) * radii[:, None]
        values[~np.isfinite(values)] = 0.0
        sizes = np.abs(values @ _TO_COEFFICIENTS)
        allowed = _RELATIVE_ERROR * sizes[:, 0] + _ABSOLUTE_ERROR / np.cosh(centres)
        split = (sizes[:, -3:].max(axis=1) > allowed) & (splits < _MAX_SPLITS)
        split &= np.bincount(sets)[sets] < _MAX_OPEN_PANELS
        finished.append((sets[~split], centres[~split], radii[~split], values[~split]))
        if not split.any():
            break
        sets, radii = np.tile(sets[split], 2), np.tile(radii[split] / 2, 2)
        centres = np.tile(centres[split], 2) + radii * np.repeat([-1, 1], split.sum())
    sets, centres, radii, values = map(np.concatenate, zip(*finished, strict=True))
    order = np.lexsort((centres, sets))
    return sets[order], centres[order], radii[order], values[order]


def _in_blocks(density: Density, params: Arrays, sets: Indices, z: Floats) -> Floats:
    blocks = []
    for first in range(0, len(z), _BLOCK):
        rows = np.minimum(np.arange(first, first + _BLOCK), len(z) - 1)
        blocks.append(density({name: x[sets[rows], None] for name, x in params.items()}, z[rows]))
    return np.concatenate(blocks)[: len(z)]
