"""Q on any day, with no array of series x series x time.

    Q_t = C + sum_k b^(k-1) (a (z z' - C) + g (n n' - N))_(t-k)

This is the recursion unrolled from Q_0 = C: one matrix product for a date, and no matrix at all
for the variance of a portfolio.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.multivariate.imputation import Shocks
from jaxvol.multivariate.shrinkage import unit_diagonal

_DAYS_PER_BLOCK = 256


class News(NamedTuple):
    """One term of the recursion: a with z and C, or g with n and N."""

    coefficient: float
    shocks: Shocks
    target: Floats


class CorrelationFilter(NamedTuple):
    """Day t's matrix uses the shocks before t, and t may be one beyond the last."""

    news: tuple[News, ...]
    b: float

    @property
    def long_run(self) -> Floats:
        return self.news[0].target

    @property
    def intercept(self) -> Floats:
        return (1 - self.b) * self.long_run - sum(c * target for c, _, target in self.news)

    def memory(self, negligible: float = 1e-13) -> int:
        """Return the number of lags with more than a negligible weight."""
        return math.ceil(math.log(negligible) / math.log(self.b)) if self.b > negligible else 1

    def take(self, series: Indices) -> "CorrelationFilter":
        if np.array_equal(series, np.arange(len(self.long_run))):
            return self
        block = np.ix_(series, series)
        news = (News(c, shocks.take(series), target[block]) for c, shocks, target in self.news)
        return CorrelationFilter(tuple(news), self.b)

    def q(self, day: int) -> Floats:
        past, weights = self._weights(np.array([day]))
        found, *others = (
            shocks.weighted_sum(past, c * weights[:, 0]) for c, shocks, _ in self.news
        )
        for rows in row_chunks(*found.shape):
            means = sum(c * weights.sum() * target[rows] for c, _, target in self.news)
            found[rows] += self.long_run[rows] - means + sum(other[rows] for other in others)
        return found

    def correlation(self, day: int) -> Floats:
        return unit_diagonal(self.q(day))

    def variances(self, exposures: Floats, first: int = 0) -> Floats:
        """Return u' R u for each column u of series x day, from the day `first` on."""
        found = np.empty(exposures.shape[1])
        for columns, past, weights in self._blocks(first, len(found)):
            u = exposures[:, columns]
            diagonal = np.ones(u.shape)
            spreads = []
            for coefficient, shocks, target in self.news:
                of_roots = shocks.root_weights(past, weights)
                spreads.append(shocks.variances[:, past] @ weights)
                squares = shocks.values[:, past] ** 2 @ weights + shocks.roots**2 @ of_roots
                expected = np.outer(target.diagonal(), weights.sum(axis=0))
                diagonal += coefficient * (squares + spreads[-1] - expected)
            u = u / np.sqrt(diagonal)
            long_run = [np.sum(u * (target @ u), axis=0) for _, _, target in self.news]
            found[columns] = long_run[0]
            for (coefficient, shocks, _), spread, level in zip(
                self.news, spreads, long_run, strict=True
            ):
                squares = np.sum(weights * (shocks.values[:, past].T @ u) ** 2, axis=0)
                of_roots = shocks.root_weights(past, weights)
                squares += np.sum(of_roots * (shocks.roots.T @ u) ** 2, axis=0)
                squares += np.sum(spread * u**2, axis=0)
                found[columns] += coefficient * (squares - weights.sum(axis=0) * level)
        return found

    def _blocks(self, first: int, count: int) -> Iterator[tuple[slice, slice, Floats]]:
        for start in range(0, count, _DAYS_PER_BLOCK):
            days = first + np.arange(start, min(start + _DAYS_PER_BLOCK, count))
            yield slice(start, start + len(days)), *self._weights(days)

    def _weights(self, days: Indices) -> tuple[slice, Floats]:
        """Return the past days that matter to these, and the weights as past day x day."""
        past = slice(max(days[0] - self.memory(), 0), days[-1])
        lags = days - 1 - np.arange(past.start, past.stop)[:, None]
        powers = np.append(self.b ** np.arange(lags.max(initial=0) + 1), 0.0)
        return past, powers[np.maximum(lags, -1)]
