"""Monte Carlo p-values (Dufour 2006), for samples too small for the chi-square distribution."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.risk.backtests.coverage import independence, kupiec
from jaxvol.risk.backtests.dynamic_quantile import MIN_NOBS, dynamic_quantile, var_regressor
from jaxvol.risk.backtests.hits import Hits

TESTS = ("kupiec", "independence", "christoffersen", "dq")
_HITS_PER_BATCH = 50_000
_SEQUENCES_PER_BATCH = 5_000
# Statistics this close, in relative terms, differ only by rounding.
_TIE = 1e-9

_NULL_DRAWS = 19_999
# With this many violations expected, the null distribution is close to its limit.
_MAX_EXPECTED = 500
# Volatility is skewed, about as a lognormal variable with this sigma is.
_VAR_SIGMA = 0.5


def statistics(hits: Hits, regressor: Floats, level: float) -> Floats:
    """Return the statistics of `TESTS`, as test x sequence."""
    rate, clustering = kupiec(hits.total(), hits.nobs, level), independence(hits)
    return np.array([rate, clustering, rate + clustering, dynamic_quantile(hits, regressor, level)])


def monte_carlo_pvalues(
    observed: Floats, returns: Floats, regressor: Floats, level: float, n_boot: int, seed: int
) -> Floats:
    """Rank one series' statistics among simulated ones, and break ties at random."""
    rng = own_generator(returns, seed)
    greater, tied = np.zeros((2, len(TESTS)))
    for hits in _batches(len(returns), level, n_boot, rng):
        gaps = statistics(hits, regressor[None], level) - observed[:, None]
        margin = _TIE * (1 + observed[:, None])
        greater += (gaps > margin).sum(axis=1)
        tied += (np.abs(gaps) <= margin).sum(axis=1)
    ranks = 1 + greater + np.floor(rng.random() * (tied + 1))
    return np.where(np.isnan(observed), np.nan, ranks / (n_boot + 1))


def dq_pvalues(observed: Floats, nobs: Indices, varies: Mask, level: float) -> Floats:
    """Use a null distribution simulated once for each length, under a typical or constant VaR."""
    lengths = _round_lengths(np.minimum(nobs, _MAX_EXPECTED / level))
    pvalues, usable = np.full(len(nobs), np.nan), nobs >= MIN_NOBS
    for length, varying in set(zip(lengths[usable].tolist(), varies[usable].tolist(), strict=True)):
        rows = usable & (lengths == length) & (varies == varying)
        null = _null_distribution(length, level, varying)
        below = np.searchsorted(null, observed[rows] * (1 - _TIE))
        pvalues[rows] = 1 - below / (len(null) + 1)
    return pvalues


def _round_lengths(nobs: Floats) -> Indices:
    """Move each length by at most a twelfth, so that ragged series share null distributions."""
    decade = 10 ** np.floor(np.log10(np.maximum(nobs, 10)))
    spacing = np.where(nobs < 3 * decade, decade / 10, decade / 2)
    return (np.round(nobs / spacing) * spacing).astype(np.int64)


@lru_cache(maxsize=128)
def _null_distribution(nobs: int, level: float, varies: bool) -> Floats:
    from scipy.special import ndtri

    rng = np.random.default_rng(nobs)
    var = np.exp(_VAR_SIGMA * varies * ndtri((rng.permutation(nobs) + 0.5) / nobs))
    regressor = var_regressor(var[None], np.array([nobs]))
    batches = _batches(nobs, level, _NULL_DRAWS, rng)
    return np.sort(np.concatenate([dynamic_quantile(hits, regressor, level) for hits in batches]))


def _batches(nobs: int, level: float, count: int, rng: np.random.Generator) -> Iterator[Hits]:
    size = math.ceil(min(_HITS_PER_BATCH / (nobs * level), _SEQUENCES_PER_BATCH))
    for done in range(0, count, size):
        yield Hits.simulated(nobs, level, min(size, count - done), rng)
