"""The test of independence of Brock, Dechert and Scheinkman."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.inference.diagnostics.correlation_integral import close_histories, neighbours_within
from jaxvol.inference.diagnostics.residuals import Outcome, without_gaps

DISTANCES = (1, 2)
DIMENSIONS = (2, 3)


def bds_tests(z: Floats) -> dict[str, Outcome]:
    """Test usable series x time, in each dimension and at each distance in standard deviations."""
    from scipy.special import ndtr

    statistics = np.empty((len(z), len(DIMENSIONS), len(DISTANCES)))
    for row, series in enumerate(without_gaps(z)):
        statistics[row] = _statistics(series)
    pvalues = 2 * ndtr(-np.abs(statistics))
    return {
        f"bds_{dimension}_{distance}": Outcome(statistics[:, i, j], pvalues[:, i, j])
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
    around = [neighbours_within(series[order], ranks, distance * sd) for distance in DISTANCES]
    histories = close_histories(ranks, around)
    for j, (low, high) in enumerate(around):
        others = (high - low - 1).astype(np.float64)
        pairs = others.sum()
        # The chances that a value is close to one other, and to each of two others.
        one = pairs / (n * (n - 1))
        two = float(others @ (others - 1)) / (n * (n - 1) * (n - 2))
        for i, dimension in enumerate(DIMENSIONS):
            # Single values are compared only at the times when a whole history ends.
            dropped, kept = dimension - 2, n - dimension + 1
            later = ranks[dropped + 1 :]
            pairs -= 2 * np.count_nonzero((low[dropped] <= later) & (later < high[dropped]))
            possible = kept * (kept - 1)
            excess = (histories[j, i] - kept) / possible - (pairs / possible) ** dimension
            if spread := _asymptotic_sd(one, two, dimension):
                statistics[i, j] = np.sqrt(kept) * excess / spread
    return statistics


def _asymptotic_sd(one: float, two: float, dimension: int) -> float:
    # The usual polynomial has (two - one^2)^2 as a factor. Taken out, it leaves nothing to cancel.
    rest = 1.0 if dimension == 2 else two + 4 * one**2
    return 2 * abs(two - one**2) * np.sqrt(rest)
