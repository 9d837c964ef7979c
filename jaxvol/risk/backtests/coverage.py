"""Unconditional coverage (Kupiec 1995), independence (Christoffersen 1998), the traffic light
(Basel Committee 1996) and the exact binomial test.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices
from jaxvol.risk.backtests.hits import Hits

# The 95% point of the chi-square distribution with one degree of freedom.
_CRITICAL = 3.841458820694124
# The Basel zones begin where the binomial distribution function reaches these.
_YELLOW, _RED = 0.95, 0.9999
# Counts whose probabilities differ by no more than rounding are equally likely.
_TIE_FACTOR = 1 + 1e-7


def kupiec(violations: Any, nobs: Any, level: float) -> Floats:
    """Return the likelihood ratio of unconditional coverage: the observed rate against `level`."""
    null = violations * np.log(level) + (nobs - violations) * np.log1p(-level)
    return np.maximum(2 * (_bernoulli_loglik(violations, nobs - violations) - null), 0.0)


def independence(hits: Hits) -> Floats:
    """Return Christoffersen's likelihood ratio of a Markov chain against independence."""
    violations, n11 = hits.total(), hits.repeats(1)[1].total()
    n01 = violations - hits.where(hits.day == 0).total() - n11
    n10 = violations - hits.where(hits.day == hits.nobs[hits.sequence] - 1).total() - n11
    n00 = np.maximum(hits.nobs - 1, 0) - n01 - n10 - n11
    return markov_ratio(n00, n01, n10, n11)


def markov_ratio(n00: Any, n01: Any, n10: Any, n11: Any) -> Floats:
    """Return that ratio from the numbers of transitions, where 1 is a violation."""
    chain = _bernoulli_loglik(n01, n00) + _bernoulli_loglik(n11, n10)
    return np.maximum(2 * (chain - _bernoulli_loglik(n01 + n11, n00 + n10)), 0.0)


def acceptance_range(nobs: Indices, level: float) -> tuple[Indices, Indices]:
    """Return the minimum and maximum number of violations that Kupiec's chi-square accepts."""
    lengths, inverse = np.unique(nobs, return_inverse=True)
    ends = np.empty((2, len(lengths)), np.int64)
    for i, length in enumerate(lengths):
        accepted = np.flatnonzero(kupiec(np.arange(length + 1), length, level) <= _CRITICAL)
        ends[:, i] = accepted[0], accepted[-1]
    return ends[0, inverse], ends[1, inverse]


def traffic_light(violations: Indices, nobs: Indices, level: float) -> NDArray[np.object_]:
    """Return the Basel zone of each count, or None where there are no days."""
    from scipy.special import bdtr

    # In a very short sample even a count of 0 reaches the yellow zone's probability.
    probability = np.where(violations > 0, bdtr(violations, nobs, level), 0.0)
    zones = np.array(["green", "yellow", "red", None], dtype=object)
    return zones[np.where(nobs > 0, np.digitize(probability, [_YELLOW, _RED]), -1)]


def coverage_table(returns: Floats, lower: Floats, upper: Floats, level: float) -> dict[str, Any]:
    """Count the returns outside intervals of coverage `level`, whose ends may be infinite."""
    nobs, below, above = np.zeros((3, len(returns)), np.int64)
    for rows in row_chunks(*returns.shape):
        values, low, high = returns[rows], lower[rows], upper[rows]
        known = ~(np.isnan(values) | np.isnan(low) | np.isnan(high))
        known &= ~(known & (np.isinf(values) | (low > high))).any(axis=1, keepdims=True)
        nobs[rows] = known.sum(axis=1)
        below[rows] = (known & (values < low)).sum(axis=1)
        above[rows] = (known & (values > high)).sum(axis=1)
    misses = below + above
    counts = {"nobs": nobs, "misses": misses, "below": below, "above": above}
    rate = misses / np.where(nobs > 0, nobs, np.nan)
    return {**counts, "rate": rate, "pvalue": _binomial_pvalues(misses, nobs, 1 - level)}


def binomial_masses(nobs: int, rate: float) -> Floats:
    """Return the probability of each count from 0 to `nobs`."""
    from scipy.special import gammaln

    k = np.arange(nobs + 1)
    log_factorials = gammaln(k + 1)
    log_choose = log_factorials[-1] - log_factorials - log_factorials[::-1]
    return np.exp(log_choose + k * np.log(rate) + (nobs - k) * np.log1p(-rate))


def _binomial_pvalues(counts: Indices, nobs: Indices, rate: float) -> Floats:
    """Return two-sided p-values: the total probability of counts no likelier than the observed."""
    pvalues = np.full(len(nobs), np.nan)
    for length in np.unique(nobs[nobs > 0]):
        masses, rows = binomial_masses(length, rate), nobs == length
        ascending = np.sort(masses)
        ranks = np.searchsorted(ascending, masses[counts[rows]] * _TIE_FACTOR, side="right")
        pvalues[rows] = np.minimum(ascending.cumsum()[ranks - 1], 1.0)
    return pvalues


def _bernoulli_loglik(ones: Any, zeros: Any) -> Floats:
    """Return the Bernoulli log-likelihood at the observed rate, with 0 ln 0 = 0."""
    total = np.maximum(ones + zeros, 1)
    return ones * np.log(np.maximum(ones, 1) / total) + zeros * np.log(np.maximum(zeros, 1) / total)
