"""Correlation targeting: the long-run matrices C and N, from a panel with missing values."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Mask
from jaxvol.multivariate.imputation import MAX_SIZE_IN_FULL, FactorModel, Shocks, complete_shocks
from jaxvol.multivariate.shrinkage import (
    MIN_EIGENVALUE,
    leading_signs,
    shrink,
    unit_diagonal,
    working_precision,
)

# In mean absolute residuals, so 15 standard deviations if they are normal. The crash of October
# 1987 stays within it, and a bad tick does not.
_OUTLIER = 19.0
# A series with more returns after gaps than this share cannot spare them.
_MAX_AFTER_GAPS = 0.25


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

        That one spans the gap, and so more days than the others' of the same date.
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
    def of_residuals(cls, z: Floats, overlap: "Pairwise", shrinkage: str) -> Self:
        return cls(np.zeros(len(z)), np.ones(len(z)), _correlation(z, overlap, shrinkage))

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
        seen = ~np.isnan(z)
        ragged, values = np.flatnonzero(~seen.all(axis=1)), np.where(seen, working_precision(z), 0)
        products, present = values @ values.T, seen[ragged].astype(values.dtype)
        counts = seen.sum(axis=1).astype(values.dtype)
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
            prior = min(size - 2, 2 * MAX_SIZE_IN_FULL) * (1 - self.overlap[rows] / n_obs)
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
    if len(z) > MAX_SIZE_IN_FULL:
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
