"""Exact p-values of the tests of Kupiec and Christoffersen, by enumeration.

The count of violations is binomial. Given it, every arrangement is equally likely, and the test of
independence depends only on the number of runs of violations and on the first and last days, whose
distribution is that of the runs test (Wald and Wolfowitz 1940).
"""

from functools import lru_cache
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Indices
from jaxvol.risk.backtests.coverage import binomial_masses, kupiec, markov_ratio

_SIGNIFICANCE = 0.05
# Statistics this close, in relative terms, differ only by rounding.
_TIE = 1e-9
# Where the rarest transition is expected this often, conditional coverage is chi-square.
_LARGE_SAMPLE = 25
# Counts less likely than this, and numbers of runs this many SDs from their mean, are left out.
_NEGLIGIBLE, _RUN_SDS = 1e-20, 10
# Whether the first day is a violation, and the last. Swapping the two changes nothing.
_FIRST, _LAST, _WAYS = np.array([[0, 1, 1], [0, 0, 1], [1, 2, 1]])[:, :, None, None]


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
    tails = binomial_masses(nobs, level)[order][::-1].cumsum()[::-1]
    return tails[np.searchsorted(ratios[order], _less_rounding(ratios))]


def exact_range(pvalues: Floats) -> Indices:
    """Return the least and the greatest count that `kupiec_pvalues` accept at 5%."""
    return np.flatnonzero(pvalues > _SIGNIFICANCE)[[0, -1]]


@lru_cache(maxsize=4096)
def _independence(statistic: float, violations: int, nobs: int) -> float:
    """Condition on the count, so that a wrong rate of violations does not pass for clustering."""
    if statistic <= _TIE:
        return 1.0
    runs = np.arange(1, min(violations, nobs - violations + 1) + 1)
    ratios, masses = _arrangements(np.array([[violations]]), runs, nobs)
    return float(masses.sum(where=ratios >= _less_rounding(statistic)))


@lru_cache(maxsize=4096)
def _conditional_coverage(statistic: float, nobs: int, level: float) -> float:
    from scipy.special import chdtrc

    if nobs * min(level, 1 - level) ** 2 >= _LARGE_SAMPLE:
        return float(chdtrc(2, statistic))
    binomial = binomial_masses(nobs, level)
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
    return markov_ratio(*transitions), masses


def _log_choose(n: Any, k: Any) -> Floats:
    """It is minus infinity unless 0 <= k <= n, by the poles of the gamma function."""
    from scipy.special import gammaln

    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _less_rounding(statistic: Any) -> Any:
    return statistic - _TIE * (1 + statistic)
