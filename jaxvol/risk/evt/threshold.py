"""The excesses over a threshold, and its automatic choice by Reiss and Thomas (1997)."""

from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol_kernels import Panel

# Fewer excesses say next to nothing about two parameters.
MIN_EXCESSES = 10
# Unless told otherwise, the tail reaches the 5% quantile of series up to 20,000 long.
_MIN_FRACTION = 0.05
_K_MIN_RANGE = (20, 1_000)
_WIDTH_IN_ROOTS = 3


class Excesses(NamedTuple):
    """Sets of excesses. Each is the first `k` of row `series` of `ranked`, less `threshold`."""

    ranked: Floats  # The largest losses of each series, in descending order.
    series: Indices
    threshold: Floats
    k: Indices

    @classmethod
    def over(cls, ranked: Floats, threshold: Floats) -> Self:
        """Return one set per series."""
        k = (ranked > threshold[:, None]).sum(axis=1)
        return cls(ranked, np.arange(len(ranked)), threshold, k)

    @classmethod
    def largest(cls, ranked: Floats, series: Indices, k: Indices) -> Self:
        """Return the excesses over the (k+1)-th largest losses."""
        # A loss that ties with the threshold is left out: an excess of 0 unbounds the likelihood.
        positions = np.arange(ranked.shape[1])
        falls = np.hstack([np.ones((len(ranked), 1), bool), ranked[:, 1:] != ranked[:, :-1]])
        above = np.maximum.accumulate(np.where(falls, positions, 0), axis=1)
        return cls(ranked, series, ranked[series, k], above[series, k])

    @property
    def span(self) -> Floats:
        """The greatest excess of each set, which serves as its unit."""
        return self.ranked[self.series, 0] - self.threshold

    def take(self, sets: Indices) -> "Excesses":
        return Excesses(self.ranked, self.series[sets], self.threshold[sets], self.k[sets])

    def panel(self) -> Panel:
        """Return the sets over one buffer, each with its threshold and span as constants."""
        rows = np.ascontiguousarray(self.ranked).reshape(-1, 1)
        constants = np.column_stack([self.threshold, self.span, self.k])
        return Panel(rows, self.series * self.ranked.shape[1], self.k, constants)

    def weighted_moments(self) -> tuple[Floats, Floats]:
        """Return the probability-weighted moments E x and E x (1 - F(x)), in units of the span."""
        drops, last = self.ranked - self.ranked[:, :1], (self.series, self.k - 1)
        survivors = np.arange(drops.shape[1]) + 0.5
        plain, weighted = drops.cumsum(axis=1)[last], (drops * survivors).cumsum(axis=1)[last]
        unit = self.span * self.k
        return 1 + plain / unit, 0.5 + weighted / self.k / unit


class ThresholdSearch(NamedTuple):
    """The settings of the automatic choice of k. Limits left as None follow a series' length."""

    k_min: int | None = None
    k_max: int | None = None
    exponent: float = 0.25

    def limits(self, nobs: Indices) -> tuple[Indices, Indices]:
        """Return the minimum and the maximum k. They cross for a series that is too short."""
        k_min = np.clip(np.ceil(_MIN_FRACTION * nobs), *_K_MIN_RANGE).astype(np.int64)
        if self.k_min is not None:
            k_min = np.full_like(nobs, self.k_min)
        if self.k_max is None:
            searched = (_WIDTH_IN_ROOTS * np.sqrt(nobs)).astype(np.int64)
            return k_min, np.minimum(k_min + searched, nobs // 2)
        return np.minimum(k_min, self.k_max), np.minimum(self.k_max, nobs - 1)


def reiss_thomas_k(shapes: Floats, k_min: Indices, exponent: float) -> Indices:
    """Return the k, from `k_min` up, at which the shapes so far deviate least from their median.

    `shapes` is series x k, with k from 0, and NaN where there is no fit. A series with no fit in
    range gets 0.
    """
    fitted = ~np.isnan(shapes)
    counts, rows = fitted.cumsum(axis=1), np.arange(len(shapes))
    weights = np.where(fitted, np.arange(shapes.shape[1]) ** exponent, 0.0)
    filled, ordered = np.where(fitted, shapes, 0.0), np.where(fitted, shapes, np.inf)
    eligible = fitted & (np.arange(shapes.shape[1]) >= k_min[:, None])
    criterion = np.full(shapes.shape, np.inf)
    for k in np.flatnonzero(eligible.any(axis=0)):
        path, count = slice(MIN_EXCESSES, k + 1), np.maximum(counts[:, k], 1)
        ordered[:, path].sort(axis=1)
        lower, upper = MIN_EXCESSES + (count - 1) // 2, MIN_EXCESSES + count // 2
        median = np.where(fitted[:, k], ordered[rows, lower] + ordered[rows, upper], 0.0) / 2
        deviations = np.abs(filled[:, path] - median[:, None])
        deviations *= weights[:, path]
        criterion[:, k] = np.where(eligible[:, k], deviations.sum(axis=1) / count, np.inf)
    return criterion.argmin(axis=1)
