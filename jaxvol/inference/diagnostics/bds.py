"""The BDS test of independence (Brock, Dechert, Scheinkman and LeBaron 1996)."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.inference.diagnostics.correlation_integral import count_close_pairs, neighbours_within
from jaxvol.inference.diagnostics.residuals import TestResult, without_gaps

DISTANCES = (1, 2)
DIMENSIONS = (2, 3)


def bds_tests(z: Floats) -> dict[str, TestResult]:
    """Test usable series x time at each embedding dimension and distance (in SDs)."""
    from scipy.special import ndtr

    shape = len(z), len(DIMENSIONS), len(DISTANCES)
    statistics = np.reshape([_statistics(series) for series in without_gaps(z)], shape)
    pvalues = 2 * ndtr(-np.abs(statistics))
    return {
        f"bds_{dimension}_{distance}": TestResult(statistics[:, i, j], pvalues[:, i, j])
        for i, dimension in enumerate(DIMENSIONS)
        for j, distance in enumerate(DISTANCES)
    }


def _statistics(series: Floats) -> Floats:
    """Return dimension x distance."""
    n, sd = len(series), series.std(ddof=1)
    statistics = np.full((len(DIMENSIONS), len(DISTANCES)), np.nan)
    if not 0 < sd < np.inf:
        return statistics
    order = np.argsort(series)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(n)
    neighbours = [neighbours_within(series[order], ranks, distance * sd) for distance in DISTANCES]
    histories = count_close_pairs(ranks, neighbours)
    for j, (low, high) in enumerate(neighbours):
        others = (high - low - 1).astype(np.float64)
        pairs = others.sum()
        # The probabilities that a value is close to one other, and to each of two others.
        c = pairs / (n * (n - 1))
        k = float(others @ (others - 1)) / (n * (n - 1) * (n - 2))
        for i, dimension in enumerate(DIMENSIONS):
            # Single values are compared only at the times when a whole history ends.
            dropped, kept = dimension - 2, n - dimension + 1
            later = ranks[dropped + 1 :]
            pairs -= 2 * np.count_nonzero((low[dropped] <= later) & (later < high[dropped]))
            possible = kept * (kept - 1)
            excess = (histories[j, i] - kept) / possible - (pairs / possible) ** dimension
            # The usual variance has (k - c^2)^2 as a factor. Taken out, it cannot cancel.
            if sigma := 2 * abs(k - c**2) * np.sqrt(1.0 if dimension == 2 else k + 4 * c**2):
                statistics[i, j] = np.sqrt(kept) * excess / sigma
    return statistics
