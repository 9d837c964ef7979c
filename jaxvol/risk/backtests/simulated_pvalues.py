"""Backtests whose null distribution is simulated, since it is far from chi-square in small samples.

The dynamic quantile (DQ) test of Engle and Manganelli (2004), which asks whether violations can be
predicted, is always simulated. The others get Monte Carlo p-values (Dufour 2006) on request.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.risk.backtests.coverage import TIE, Hits, independence, kupiec

_LAGS = 4
# The regression needs more rows than its constant, VaR and lags.
_MIN_NOBS = 2 * _LAGS + 3
# A regressor with no more than this fraction of its sum of squares left is taken as collinear.
_COLLINEAR = 1e-9


def var_regressor(var: Floats, nobs: Indices) -> Floats:
    """Centre and scale each VaR over the days regressed, with 0 on other days or if it is constant.

    A row of `var` begins with its `nobs` values.
    """
    padded = np.pad(var, ((0, 0), (0, _LAGS)))
    days = np.arange(padded.shape[1])
    used = (days >= _LAGS) & (days < nobs[:, None])
    values = np.where(used, padded, 0.0)
    largest = np.abs(values).max(axis=1, keepdims=True)
    values /= np.where(largest > 0, largest, 1.0)
    count = np.maximum(nobs - _LAGS, 1)[:, None]
    centred = np.where(used, values - values.sum(axis=1, keepdims=True) / count, 0.0)
    norm = np.sqrt((centred**2).sum(axis=1, keepdims=True))
    return centred / np.where(norm > _COLLINEAR * np.sqrt(count), norm, np.inf)


def _dynamic_quantile(hits: Hits, regressor: Floats, level: float) -> Floats:
    """Regress hit - level on a constant, the VaR and lagged hits, and return the Wald statistic.

    `regressor` comes from `var_regressor`: one row per sequence, or one row for all.
    """
    products = _cross_products(hits, regressor)
    # The hit itself is the last variable, and the constant the first.
    products[:, -1] -= level * products[:, 0]
    diagonal = np.diagonal(products).T.copy()
    explained = np.zeros(len(hits.nobs))
    for i in range(len(products) - 1):
        pivot = products[i, i]
        inverse = 1 / np.where(pivot > _COLLINEAR * diagonal[i], pivot, np.inf)
        explained += products[i, -1] ** 2 * inverse
        row = products[i, i + 1 :]
        products[i + 1 :, i + 1 :] -= (row * inverse)[:, None] * row
    return np.where(hits.nobs >= _MIN_NOBS, explained / (level * (1 - level)), np.nan)


def _cross_products(hits: Hits, regressor: Floats) -> Floats:
    """Return the sums of products of the constant, the VaR and the hits at lags LAGS down to 0."""
    products = np.zeros((_LAGS + 3, _LAGS + 3, len(hits.nobs)))
    products[0, 0], products[1, 1] = hits.nobs - _LAGS, regressor.any(axis=1)
    # Only hits near an end can fall outside the days regressed, so they are counted apart.
    repeats = hits.repeats(_LAGS)
    totals = [each.total() for each in repeats]
    edges = [each.where(~_regressed(each, 0, _LAGS)) for each in repeats]
    for near, far in combinations_with_replacement(range(_LAGS + 1), 2):
        edge = edges[far - near]
        both = totals[far - near] - edge.where(~_regressed(edge, near, near)).total()
        products[-1 - near, -1 - far] = products[-1 - far, -1 - near] = both
    positions = hits.day + (hits.sequence * regressor.shape[1] if len(regressor) > 1 else 0)
    for lag in range(_LAGS + 1):
        products[0, -1 - lag] = products[-1 - lag, 0] = products[-1 - lag, -1 - lag]
        with_var = hits.total(regressor.ravel()[lag:][positions])
        products[1, -1 - lag] = products[-1 - lag, 1] = with_var
    return products


def _regressed(hits: Hits, min_lag: int, max_lag: int) -> Mask:
    return (hits.day >= _LAGS - min_lag) & (hits.day < (hits.nobs - max_lag)[hits.sequence])


TESTS = ("kupiec", "independence", "christoffersen", "dq")
_HITS_PER_BATCH = 50_000
_SEQUENCES_PER_BATCH = 5_000

_NULL_DRAWS = 19_999
# With this many violations expected, the null distribution is close to its limit.
_MAX_EXPECTED = 500
# Volatility is skewed, about as a lognormal variable with this sigma is.
_VAR_SIGMA = 0.5


def hit_statistics(hits: Hits, regressor: Floats, level: float) -> Floats:
    """Return the statistics of `TESTS`, as test x sequence."""
    rate, clustering = kupiec(hits.total(), hits.nobs, level), independence(hits)
    return np.array(
        [rate, clustering, rate + clustering, _dynamic_quantile(hits, regressor, level)]
    )


def monte_carlo_pvalues(
    observed: Floats, returns: Floats, regressor: Floats, level: float, n_boot: int, seed: int
) -> Floats:
    """Rank one series' statistics among simulated ones, and break ties at random."""
    rng = own_generator(returns, seed)
    greater, tied = np.zeros((2, len(TESTS)))
    for hits in _batches(len(returns), level, n_boot, rng):
        gaps = hit_statistics(hits, regressor[None], level) - observed[:, None]
        margin = TIE * (1 + observed[:, None])
        greater += (gaps > margin).sum(axis=1)
        tied += (np.abs(gaps) <= margin).sum(axis=1)
    ranks = 1 + greater + np.floor(rng.random() * (tied + 1))
    return np.where(np.isnan(observed), np.nan, ranks / (n_boot + 1))


def dq_pvalues(observed: Floats, nobs: Indices, varies: Mask, level: float) -> Floats:
    """Use a null distribution simulated once for each length, under a typical or constant VaR."""
    lengths = _round_lengths(np.minimum(nobs, _MAX_EXPECTED / level))
    pvalues, usable = np.full(len(nobs), np.nan), nobs >= _MIN_NOBS
    for length, varying in set(zip(lengths[usable].tolist(), varies[usable].tolist(), strict=True)):
        rows = usable & (lengths == length) & (varies == varying)
        null = _null_distribution(length, level, varying)
        below = np.searchsorted(null, observed[rows] * (1 - TIE))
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
    sigma = _VAR_SIGMA if varies else 0.0
    var = np.exp(sigma * ndtri((rng.permutation(nobs) + 0.5) / nobs))
    regressor = var_regressor(var[None], np.array([nobs]))
    batches = _batches(nobs, level, _NULL_DRAWS, rng)
    return np.sort(np.concatenate([_dynamic_quantile(hits, regressor, level) for hits in batches]))


def _batches(nobs: int, level: float, count: int, rng: np.random.Generator) -> Iterator[Hits]:
    size = math.ceil(min(_HITS_PER_BATCH / (nobs * level), _SEQUENCES_PER_BATCH))
    for done in range(0, count, size):
        yield Hits.simulated(nobs, level, min(size, count - done), rng)
