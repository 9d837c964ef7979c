"""Correlation targeting: the long-run matrices C and N, from a panel with missing values.

A missing residual is replaced by its conditional moments given the others of the same day, which
is the E step of a Gaussian factor model. Zeros in their place would shrink a young series'
correlations by the root of its share of days, and so understate the risk of holding it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.multivariate.shrinkage import (
    MIN_EIGENVALUE,
    leading_signs,
    shrink,
    unit_diagonal,
    working_precision,
)

# Up to this size there are as many factors as series, so that the conditional moments are exact.
_MAX_SIZE_IN_FULL = 50
_FACTORS, _SPARE_FACTORS, _SUBSPACE_ITERATIONS = 20, 10, 4
_MIN_SPECIFIC_VARIANCE = 1e-5
# A conditional covariance that is smaller than this, on average, is kept on the diagonal alone.
_NEGLIGIBLE = 0.02
_PATTERNS_PER_BLOCK = 200

# In mean absolute residuals, so 15 standard deviations if they are normal. The crash of October
# 1987 stays within it, and a bad tick does not.
_OUTLIER = 19.0
# A series with more returns after gaps than this share cannot spare them.
_MAX_AFTER_GAPS = 0.25


class Shocks(NamedTuple):
    """Series x time, with each day's expected outer product given what was observed.

    That is the outer product of `values`, plus the day's `variances` on the diagonal, plus the
    outer products of those columns of `roots` whose `root_pattern` is the day's `pattern` of
    missing values.
    """

    values: Floats
    variances: Floats
    pattern: Indices
    roots: Floats
    root_pattern: Indices

    def take(self, series: Indices) -> "Shocks":
        values, variances, roots = self.values[series], self.variances[series], self.roots[series]
        return self._replace(values=values, variances=variances, roots=roots)

    def rescaled(self, location: Floats, scale: Floats) -> "Shocks":
        location, scale = location[:, None], scale[:, None]
        values, variances = location + scale * self.values, scale**2 * self.variances
        return self._replace(values=values, variances=variances, roots=scale * self.roots)

    def root_weights(self, days: slice, weights: Floats) -> Floats:
        """Return the weight of each root, from those of some days (along the first axis)."""
        totals = np.zeros((self.pattern.max() + 1, *weights.shape[1:]))
        if len(self.root_pattern):
            np.add.at(totals, self.pattern[days], weights)
        return totals[self.root_pattern]

    def weighted_sum(self, days: slice, weights: Floats) -> Floats:
        """Return the weighted sum of some days' expected outer products."""
        values, of_roots = self.values[:, days], self.root_weights(days, weights)
        columns = np.empty((len(values), len(weights) + len(of_roots)), values.dtype)
        np.multiply(values, np.sqrt(weights).astype(values.dtype), out=columns[:, : len(weights)])
        columns[:, len(weights) :] = self.roots * np.sqrt(of_roots)
        total = columns @ columns.T
        total[np.diag_indices(len(total))] += self.variances[:, days] @ weights.astype(values.dtype)
        return total

    def drawn(self, rng: np.random.Generator) -> Floats:
        """Return the values, with a draw from its conditional distribution for each missing one."""
        values = self.values + np.sqrt(self.variances) * rng.standard_normal(self.values.shape)
        for pattern in np.unique(self.root_pattern):
            roots, days = self.roots[:, self.root_pattern == pattern], self.pattern == pattern
            values[:, days] += roots @ rng.standard_normal((roots.shape[1], days.sum()))
        return values

    @property
    def whole_variances(self) -> Floats:
        """Each value's conditional variance, with the part that the roots hold."""
        of_patterns = np.zeros((self.pattern.max() + 1, len(self.values)))
        np.add.at(of_patterns, self.root_pattern, self.roots.T**2)
        return self.variances + of_patterns[self.pattern].T


class FactorModel(NamedTuple):
    """A correlation matrix as `loadings @ loadings.T + diag(specific)`."""

    loadings: Floats
    specific: Floats

    @classmethod
    def of(cls, correlation: Floats) -> "FactorModel":
        """Take the principal components of a matrix that need not be positive semidefinite."""
        size = len(correlation)
        if size <= _MAX_SIZE_IN_FULL:
            eigenvalues, vectors = np.linalg.eigh(correlation)
            # A negative eigenvalue shows how large the errors of the small ones are.
            noise = floor = max(_MIN_SPECIFIC_VARIANCE, -2 * eigenvalues[0])
        else:
            eigenvalues, vectors = _leading(correlation, _FACTORS)
            noise = max((size - eigenvalues.sum()) / (size - _FACTORS), _MIN_SPECIFIC_VARIANCE)
            floor = noise / 20
        loadings = vectors * np.sqrt(np.maximum(eigenvalues - noise, 0))
        common = np.sum(loadings**2, axis=1)
        specific = np.maximum(1 - common, floor)
        total = common + specific
        return cls(loadings / np.sqrt(total)[:, None], specific / total)

    def impute(self, z: Floats) -> tuple[Shocks, Floats]:
        """Complete series x time of unit variance. Also return the factors' conditional means."""
        missing, loadings, specific = np.isnan(z), self.loadings, self.specific
        values = np.where(missing, 0, z)
        rows, count = np.flatnonzero(missing.any(axis=1)), loadings.shape[1]
        patterns, pattern = _distinct_columns(missing[rows])
        weighted = loadings / specific[:, None]
        factors = (values.T @ weighted.astype(z.dtype)).astype(float)
        # The factors' precision given all series. Each missing series takes its own term away.
        precision = np.eye(count) + loadings.T @ weighted
        own = loadings[rows].astype(z.dtype)
        products = np.einsum("ik,il->ikl", own, own).reshape(-1, count**2)
        roots, root_pattern = [np.empty((len(z), 0))], []
        by_pattern = np.empty((len(rows), len(patterns)), z.dtype)
        for first in range(0, len(patterns), _PATTERNS_PER_BLOCK):
            absent = patterns[first : first + _PATTERNS_PER_BLOCK]
            lost = ((absent / specific[rows]).astype(z.dtype) @ products).reshape(-1, count, count)
            posterior = np.linalg.inv(precision - lost)
            common = absent * (posterior.reshape(-1, count**2).astype(z.dtype) @ products.T)
            sizes = absent.sum(axis=1)
            negligible = sizes * (_NEGLIGIBLE if count < len(z) else _MIN_SPECIFIC_VARIANCE)
            # Values that are missing together covary through the factors, and roots hold that.
            for k in np.flatnonzero((sizes > 1) & (common.sum(axis=1) > negligible)):
                root = _root(loadings[rows[absent[k]]], posterior[k], negligible[k])
                common[k, absent[k]] -= np.sum(root**2, axis=1)
                roots.append(np.zeros((len(z), root.shape[1])))
                roots[-1][rows[absent[k]]] = root
                root_pattern += [first + k] * root.shape[1]
            diagonal = np.maximum(common, 0) + absent * specific[rows]
            by_pattern[:, first : first + len(absent)] = diagonal.T
            days = np.flatnonzero((pattern >= first) & (pattern < first + len(absent)))
            for some in np.array_split(days, math.ceil(len(days) / _PATTERNS_PER_BLOCK)):
                of_days = posterior[pattern[some] - first]
                factors[some] = np.einsum("tkl,tl->tk", of_days, factors[some])
        variances = np.zeros(z.shape, z.dtype)
        for part in row_chunks(len(rows), z.shape[1]):
            some = rows[part]
            values[some] += missing[some] * (loadings[some] @ factors.T)
            variances[some] = by_pattern[part].take(pattern, axis=1)
        of_roots = np.array(root_pattern, dtype=np.int64)
        return Shocks(values, variances, pattern, np.hstack(roots), of_roots), factors.T


def complete_shocks(z: Floats) -> Shocks:
    """Return the shocks of series x time with nothing missing."""
    pattern = np.zeros(z.shape[1], dtype=np.int64)
    return Shocks(z, np.zeros(z.shape), pattern, z[:, :0], pattern[:0])


def _distinct_columns(missing: Mask) -> tuple[Mask, Indices]:
    """Return pattern x series, and each day's pattern."""
    packed = np.ascontiguousarray(np.packbits(missing, axis=0).T)
    keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return missing.T[first], pattern


def _root(loadings: Floats, posterior: Floats, negligible: float) -> Floats:
    """Return the leading columns of a square root of the factors' conditional covariance."""
    variances, axes = np.linalg.eigh(posterior)
    root = loadings @ (axes * np.sqrt(np.maximum(variances, 0)))
    sizes, turns = np.linalg.eigh(root.T @ root)
    return root @ turns[:, sizes > negligible]


def _leading(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Approximate the largest eigenvalues and their vectors, by subspace iteration."""
    matrix = working_precision(matrix)
    basis = np.random.default_rng(0).standard_normal((len(matrix), count + _SPARE_FACTORS))
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = np.linalg.qr(matrix @ basis.astype(matrix.dtype))[0]
    eigenvalues, turns = np.linalg.eigh((basis.T @ matrix @ basis).astype(float))
    return eigenvalues[-count:], basis @ turns[:, -count:]


class Scaling(NamedTuple):
    """What brings each series' residuals to a mean square of one, without those beyond `limit`."""

    scale: Floats
    limit: Floats

    @classmethod
    def of(cls, residuals: Floats, traded: Mask) -> "Scaling":
        scale, limit = np.empty((2, len(residuals)))
        for rows in row_chunks(*residuals.shape):
            sizes = np.abs(residuals[rows])
            usual = (sizes >= 0) & traded[rows]
            limit[rows] = _OUTLIER * np.where(usual, sizes, 0.0).sum(axis=1) / usual.sum(axis=1)
            kept = sizes <= limit[rows, None]
            sizes = np.where(kept, sizes, 0.0)
            scale[rows] = np.sqrt(np.vecdot(sizes, sizes) / kept.sum(axis=1))
        return cls(scale, limit)

    def apply(self, residuals: Floats) -> Floats:
        """Rescale, and leave out the outliers and each return that follows a gap.

        Such a return spans the gap, and so more days than the others of the same date.
        """
        z, missing = residuals / self.scale[:, None], np.isnan(residuals)
        days = np.flatnonzero(~missing.all(axis=0))
        for i in np.flatnonzero(missing.sum(axis=1) > z.shape[1] - len(days)):
            own = np.flatnonzero(~missing[i, days])
            after_gaps = own[1:][np.diff(own) > 1]
            if len(after_gaps) < _MAX_AFTER_GAPS * len(own):
                z[i, days[after_gaps]] = np.nan
        z[(residuals > self.limit[:, None]) | (residuals < -self.limit[:, None])] = np.nan
        return z


@dataclass(frozen=True)
class Target:
    """The long-run mean of an outer product, as a location, a scale and a correlation matrix."""

    location: Floats
    scale: Floats
    correlation: Floats

    @classmethod
    def of_residuals(cls, z: Floats, pairwise: "Pairwise", shrinkage: str) -> Self:
        return cls(np.zeros(len(z)), np.ones(len(z)), _correlation(z, pairwise, shrinkage))

    @classmethod
    def of_negative_parts(cls, z: Floats, shrinkage: str) -> Self:
        n = np.minimum(z, 0.0)
        location, scale = np.nanmean(n, axis=1), np.maximum(np.nanstd(n, axis=1), MIN_EIGENVALUE)
        n = (n - location[:, None]) / scale[:, None]
        return cls(location, scale, _correlation(n, Pairwise.of(n), shrinkage))

    @cached_property
    def matrix(self) -> Floats:
        if not self.location.any():
            return self.correlation
        spread = self.correlation * np.outer(self.scale, self.scale)
        return spread + np.outer(self.location, self.location)

    def shocks(self, values: Floats) -> Shocks:
        if not np.isnan(values).any():
            return complete_shocks(values)
        factors = FactorModel.of(self.correlation)
        if not self.location.any():
            return factors.impute(values)[0]
        standardised = (values - self.location[:, None]) / self.scale[:, None]
        return factors.impute(standardised)[0].rescaled(self.location, self.scale)


class Pairwise(NamedTuple):
    """Each pair's uncentred correlation over the days that both have, and the count of those."""

    correlation: Floats
    overlap: Floats

    @classmethod
    def of(cls, z: Floats) -> "Pairwise":
        observed = ~np.isnan(z)
        ragged, values = (
            np.flatnonzero(~observed.all(axis=1)),
            np.where(observed, working_precision(z), 0),
        )
        products, present = values @ values.T, observed[ragged].astype(values.dtype)
        counts = observed.sum(axis=1).astype(values.dtype)
        overlap = np.minimum.outer(counts, counts)
        overlap[np.ix_(ragged, ragged)] = present @ present.T
        if values.dtype == np.float32:
            # Among so many series only the leading factors are used, and for those the mean squares
            # of whole series are near enough to those over the days in common.
            products /= np.maximum(overlap, 1)
            return cls(products, overlap)
        # Row i, column j: the sum of squares of series i on the days that j has.
        squares = np.repeat(products.diagonal()[:, None], len(z), axis=1)
        squares[:, ragged] = values**2 @ present.T
        return cls(products / np.sqrt(np.maximum(squares * squares.T, MIN_EIGENVALUE)), overlap)

    def regularised(self, n_obs: int) -> Floats:
        """Draw the pairs with few common days towards a model of one factor."""
        size, weights = len(self.correlation), leading_signs(self.correlation)
        loadings = self.correlation @ weights - weights
        loadings /= math.sqrt(max(float(weights @ loadings) * (1 - 1 / size), MIN_EIGENVALUE))
        blend = self.correlation.copy()
        for rows in row_chunks(size, size):
            # As under an inverse Wishart prior, which is worth as many days as there are series.
            prior = min(size - 2, 2 * _MAX_SIZE_IN_FULL) * (1 - self.overlap[rows] / n_obs)
            weight = prior / np.maximum(prior + self.overlap[rows], 1)
            blend[rows] += weight * (np.outer(loadings[rows], loadings).clip(-1, 1) - blend[rows])
        np.fill_diagonal(blend, 1.0)
        return blend


def _correlation(z: Floats, pairs: Pairwise, shrinkage: str) -> Floats:
    missing = np.isnan(z)
    if not missing.any():
        return shrink(unit_diagonal(pairs.correlation.copy()), z, shrinkage)
    if not (days := ~missing.all(axis=0)).all():
        return _correlation(z[:, days], pairs, shrinkage)
    model = FactorModel.of(pairs.regularised(z.shape[1]))
    shocks, factors = model.impute(working_precision(z))
    if len(z) > _MAX_SIZE_IN_FULL:
        # Nonlinear shrinkage needs the spectrum of a sample, which additions to the diagonal would
        # distort. So the specific parts that were observed make up for those that were not.
        ragged = np.flatnonzero(missing.any(axis=1))
        for some in row_chunks(len(ragged), z.shape[1]):
            rows = ragged[some]
            specific = np.where(missing[rows], 0.0, z[rows] - model.loadings[rows] @ factors)
            shortfall = shocks.variances[rows].sum(axis=1) / np.vecdot(specific, specific)
            shocks.values[rows] += (np.sqrt(1 + shortfall) - 1)[:, None] * specific
            shocks.variances[rows] = 0.0
    sample = unit_diagonal(shocks.weighted_sum(slice(None), np.ones(z.shape[1])))
    return shrink(sample, shocks.values, shrinkage)


def asymmetry_bound(long_run: Floats, negative: Floats) -> Floats:
    """Return the largest eigenvalue of C^-1 N, for matrices or stacks of them."""
    whitening = np.linalg.inv(np.linalg.cholesky(long_run))
    return np.asarray(np.linalg.eigvalsh(whitening @ negative @ whitening.mT)[..., -1], float)
