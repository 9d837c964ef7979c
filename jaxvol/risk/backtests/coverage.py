"""Tests of the number of VaR violations and of their clustering, with exact p-values.

They are unconditional coverage (Kupiec 1995), independence (Christoffersen 1998), the traffic light
(Basel Committee 1996) and the exact binomial test. Violations are kept sparse, as their days.

The exact p-values come by enumeration. The count of violations is binomial. Given it, every
arrangement is equally likely, and the test of independence depends only on the number of runs of
violations and on the first and last days, whose distribution is that of the runs test (Wald and
Wolfowitz 1940).
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices, Mask


class Hits(NamedTuple):
    """Violation `i` falls on `day[i]` of `sequence[i]`. Sorted by sequence, then day."""

    sequence: Indices
    day: Indices
    nobs: Indices  # The length of each sequence.

    @classmethod
    def simulated(cls, nobs: int, level: float, count: int, rng: np.random.Generator) -> Self:
        """Return `count` sequences of independent violations, cut from a single long one."""
        total, reached, pieces = count * nobs, -1, []
        while reached < total:
            waits = rng.standard_exponential(int(1.02 * level * (total - reached)) + 16)
            gaps = np.minimum(waits / -math.log1p(-level), total + 1).astype(np.int64) + 1
            pieces.append(reached + gaps.cumsum())
            reached = int(pieces[-1][-1])
        positions = np.concatenate(pieces)
        positions = positions[: np.searchsorted(positions, total)]
        sequence = positions // nobs
        return cls(sequence, positions - sequence * nobs, np.full(count, nobs))

    def where(self, chosen: Mask | Indices) -> "Hits":
        return Hits(self.sequence[chosen], self.day[chosen], self.nobs)

    def total(self, weights: Floats | None = None) -> Floats:
        """Count each sequence's violations, or add up their weights."""
        return np.bincount(self.sequence, weights, len(self.nobs)).astype(np.float64)

    def repeats(self, max_lag: int) -> list["Hits"]:
        """For each lag from 0 to `max_lag`, return the hits that far after another."""
        positions = self.sequence * (self.nobs.max(initial=0) + max_lag) + self.day
        later = np.flatnonzero(np.diff(positions) <= max_lag) + 1
        back = later[:, None] - np.arange(1, max_lag + 1)
        lags = np.where(back >= 0, positions[later, None] - positions[np.maximum(back, 0)], 0)
        apart = ((lags == lag).any(axis=1) for lag in range(1, max_lag + 1))
        return [self, *(self.where(later[chosen]) for chosen in apart)]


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
    return _markov_ratio(n00, n01, n10, n11)


def _markov_ratio(n00: Any, n01: Any, n10: Any, n11: Any) -> Floats:
    """Return the ratio of independence from the numbers of transitions, where 1 is a violation."""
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


def _binomial_masses(nobs: int, rate: float) -> Floats:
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
        masses, rows = _binomial_masses(length, rate), nobs == length
        ascending = np.sort(masses)
        ranks = np.searchsorted(ascending, masses[counts[rows]] * _TIE_FACTOR, side="right")
        pvalues[rows] = np.minimum(ascending.cumsum()[ranks - 1], 1.0)
    return pvalues


def _bernoulli_loglik(ones: Any, zeros: Any) -> Floats:
    """Return the Bernoulli log-likelihood at the observed rate, with 0 ln 0 = 0."""
    total = np.maximum(ones + zeros, 1)
    return ones * np.log(np.maximum(ones, 1) / total) + zeros * np.log(np.maximum(zeros, 1) / total)


_SIGNIFICANCE = 0.05
# Statistics this close, in relative terms, differ only by rounding.
TIE = 1e-9
# Where the rarest transition is expected this often, conditional coverage is chi-square.
_LARGE_SAMPLE = 25
# Counts less likely than this, and numbers of runs this many SDs from their mean, are left out.
_NEGLIGIBLE, _RUN_SDS = 1e-20, 10
# Whether the first day is a violation, and the last. Swapping the two changes no statistic, so the
# mixed case counts twice.
_FIRST = np.array([0, 1, 1])[:, None, None]
_LAST = np.array([0, 0, 1])[:, None, None]
_WAYS = np.array([1, 2, 1])[:, None, None]


def exact_pvalues(
    statistics: Floats, violations: Indices, nobs: Indices, level: float
) -> tuple[Floats, Indices]:
    """Return p-values like `statistics` (the three tests x series), and Kupiec's ranges."""
    pvalues, ranges = np.full_like(statistics, np.nan), np.empty((2, len(nobs)), np.int64)
    for length in np.unique(nobs).tolist():
        rows, by_count = nobs == length, kupiec_pvalues(length, level)
        pvalues[0, rows] = by_count[violations[rows]]
        ranges[:, rows] = exact_range(by_count)[:, None]
    for i in np.flatnonzero(~np.isnan(statistics[1])):
        pvalues[1, i] = _independence(float(statistics[1, i]), int(violations[i]), int(nobs[i]))
        pvalues[2, i] = _conditional_coverage(float(statistics[2, i]), int(nobs[i]), level)
    return np.where(np.isnan(statistics), np.nan, np.minimum(pvalues, 1)), ranges


def kupiec_pvalues(nobs: int, level: float) -> Floats:
    """Return for each count from 0 to `nobs` the probability of a ratio at least as large."""
    ratios = kupiec(np.arange(nobs + 1), nobs, level)
    order = np.argsort(ratios, kind="stable")
    tails = _binomial_masses(nobs, level)[order][::-1].cumsum()[::-1]
    return tails[np.searchsorted(ratios[order], _less_rounding(ratios))]


def exact_range(pvalues: Floats) -> Indices:
    """Return the least and the greatest count that `kupiec_pvalues` accept at 5%."""
    return np.flatnonzero(pvalues > _SIGNIFICANCE)[[0, -1]]


@lru_cache(maxsize=4096)
def _independence(statistic: float, violations: int, nobs: int) -> float:
    """Condition on the count, so that a wrong rate of violations does not pass for clustering."""
    if statistic <= TIE:
        return 1.0
    runs = np.arange(1, min(violations, nobs - violations + 1) + 1)
    ratios, masses = _arrangements(np.array([[violations]]), runs, nobs)
    return float(masses.sum(where=ratios >= _less_rounding(statistic)))


@lru_cache(maxsize=4096)
def _conditional_coverage(statistic: float, nobs: int, level: float) -> float:
    from scipy.special import chdtrc

    if nobs * min(level, 1 - level) ** 2 >= _LARGE_SAMPLE:
        return float(chdtrc(2, statistic))
    binomial = _binomial_masses(nobs, level)
    counts = np.arange(nobs + 1)
    needed = _less_rounding(statistic) - kupiec(counts, nobs, level)
    # Other counts reach the statistic by their rate alone, or have a single arrangement.
    undecided = (needed > 0) & (binomial > _NEGLIGIBLE) & (counts > 0) & (counts < nobs)
    pvalue = binomial.sum(where=needed <= 0)
    if undecided.any():
        some = counts[undecided, None]
        ratios, masses = _arrangements(some, _likely_runs(some, nobs), nobs)
        reached = ratios >= needed[undecided, None]
        pvalue += binomial[undecided] @ masses.sum(axis=(0, 2), where=reached)
    return float(pvalue)


def _likely_runs(violations: Indices, nobs: int) -> Indices:
    """Return count x candidate. The shortfall from the most runs possible is about Poisson."""
    most = np.minimum(violations, nobs - violations + 1)
    mean = most.max() ** 2 / nobs
    return most - np.arange(min(most.max(), int(mean + _RUN_SDS * (np.sqrt(mean) + 1))))


def _arrangements(violations: Indices, runs: Indices, nobs: int) -> tuple[Floats, Floats]:
    """Return the ratios of independence and their probabilities, as ends x count x runs."""
    calm, calm_runs = nobs - violations, runs + 1 - _FIRST - _LAST
    log_ways = _log_choose(violations - 1, runs - 1) + _log_choose(calm - 1, calm_runs - 1)
    masses = _WAYS * np.exp(log_ways - _log_choose(nobs, violations))
    transitions = calm - calm_runs, runs - _FIRST, runs - _LAST, violations - runs
    return _markov_ratio(*transitions), masses


def _log_choose(n: Any, k: Any) -> Floats:
    """Return ln C(n, k), which the poles of the gamma function make -inf unless 0 <= k <= n."""
    from scipy.special import gammaln

    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _less_rounding(statistic: Any) -> Any:
    return statistic - TIE * (1 + statistic)
