"""How well a distribution fits the standardised residuals.

The tests of normality are those of Jarque and Bera (1987) and of Shapiro and Wilk (1965). The
fitted distribution gets the Kolmogorov-Smirnov test, Pearson's chi-square, and a QQ plot's data.
"""

import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.ragged import hazen_quantiles, row_chunks
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_cells, require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics.residuals import TestResult, chi_square_test, usable, without_gaps

CUTS = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)
# Cochran (1954). The stricter 5 would pool the normal's outer cells below 3,700 residuals.
_MIN_EXPECTED = 1.0
# From these values of n and n D^2 on, SciPy takes a two-sided p-value as twice the one-sided one.
_LARGE_SAMPLE, _FAR_TAIL = 141, 2.2
_BATCH_POINTS = 100

# Two threads that save and restore the warning filters at once would leave them changed.
_FILTERS_LOCK = threading.Lock()


def skewness_and_kurtosis(z: Floats, lengths: Indices) -> tuple[Floats, Floats]:
    centred = np.where(np.isnan(z), 0.0, z - (np.nansum(z, axis=1) / lengths)[:, None])
    squares = centred**2
    variance = squares.sum(axis=1) / lengths
    third, fourth = (np.vecdot(squares, factor) / lengths for factor in (centred, squares))
    return third / variance**1.5, fourth / variance**2


def jarque_bera(skewness: Floats, kurtosis: Floats, lengths: Indices) -> TestResult:
    return chi_square_test(lengths / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4), 2)


def shapiro_wilk(z: Floats) -> TestResult:
    from scipy.stats import shapiro

    with _FILTERS_LOCK, warnings.catch_warnings():
        # Said once in the manual, and not once per series.
        warnings.filterwarnings("ignore", ".*N > 5000", UserWarning)
        # SciPy takes any range below 1e-19 for zero.
        results = [shapiro(series / np.ptp(series)) for series in without_gaps(z)]
    return TestResult(*np.reshape(results, (-1, 2)).T)


def kolmogorov_smirnov(pit: Floats, lengths: Indices) -> TestResult:
    """Test that the probability integral transforms (PIT), NaN where missing, are uniform."""
    from scipy.stats import kstwo

    step = 1 / lengths[:, None]
    d_plus = np.arange(1, pit.shape[1] + 1) * step - np.sort(pit, axis=1)
    distance = np.fmax.reduce(np.maximum(d_plus, step - d_plus), axis=1, initial=np.nan)
    distance[np.count_nonzero(~np.isnan(pit), axis=1) < lengths] = np.nan
    far = (lengths >= _LARGE_SAMPLE) & (lengths * distance**2 >= _FAR_TAIL)
    pvalue = np.empty(len(lengths))
    pvalue[~far] = kstwo.sf(distance[~far], lengths[~far])
    pvalue[far] = [2 * _one_sided_tail(distance[row], lengths[row]) for row in np.flatnonzero(far)]
    return TestResult(distance, pvalue)


def _one_sided_tail(distance: float, n: int) -> float:
    """Return the sum of Birnbaum and Tingey (1951). SciPy's is as slow as all the other tests."""
    from scipy.special import gammaln

    j = np.arange(n + 1)
    j = j[distance + j / n < 1]
    p = distance + j / n
    log_choices = gammaln(n + 1) - gammaln(j + 1) - gammaln(n - j + 1)
    log_terms = log_choices + (j - 1) * np.log(p) + (n - j) * np.log1p(-p)
    return distance * np.exp(log_terms).sum()


def _kept_cuts(expected_below: Iterable[Floats], counts: Floats | Indices) -> Iterator[Mask]:
    """Yield for each of `CUTS` the series that keep it, given the counts expected below each cut.

    From the left, a cut is skipped if it would close a cell, or leave a rest, that expects too few.
    """
    so_far = np.zeros(len(counts))
    for below in expected_below:
        kept = np.minimum(below - so_far, counts - below) >= _MIN_EXPECTED
        so_far = np.where(kept, below, so_far)
        yield kept


def binned_chi_square(z: Floats, lengths: Indices, expected_below: Sequence[Floats]) -> TestResult:
    """Compare the counts between `CUTS` with those expected, given the latter below each cut."""
    statistic, degrees = np.zeros(len(z)), np.zeros(len(z), dtype=np.int64)
    observed_so_far, expected_so_far = np.zeros((2, len(z)))
    kept_cuts = _kept_cuts(expected_below, lengths)
    for cut, below, kept in zip(CUTS, expected_below, kept_cuts, strict=True):
        observed = np.count_nonzero(z <= cut, axis=1) - observed_so_far
        expected = below - expected_so_far
        statistic[kept] += (observed - expected)[kept] ** 2 / expected[kept]
        observed_so_far[kept] += observed[kept]
        expected_so_far[kept] = below[kept]
        degrees += kept
    statistic += (observed_so_far - expected_so_far) ** 2 / (lengths - expected_so_far)
    return chi_square_test(np.where(degrees > 0, statistic, np.nan), degrees)


def chi_square_cells(fitted: FittedState) -> pd.DataFrame:
    """Return rows (series, cell): lower, upper, observed, expected and contribution.

    Cells are pooled as in the test, so a series' contributions sum to its statistic. A series that
    is not tested has one cell, of NaN.
    """
    z = fitted.std_residuals
    observed, expected = np.full((2, len(z), len(CUTS) + 1), np.nan)
    for rows in _usable_rows(z):
        observed[rows] = np.sum(z[rows, :, None] <= (*CUTS, np.inf), axis=1)
        counts = observed[rows, -1:]
        expected[rows] = np.hstack([counts * mean_cdf(fitted, rows, np.array(CUTS)), counts])

    kept = np.ones(expected.shape, dtype=bool)
    kept[:, :-1] = np.transpose(list(_kept_cuts(expected.T[:-1], expected[:, -1])))
    numbers = kept.cumsum(axis=1)[kept]

    def previous(values: Floats, start: float) -> Floats:
        return np.where(numbers == 1, start, np.roll(values, 1))

    upper = np.broadcast_to((*CUTS, np.inf), kept.shape)[kept]
    counts, means = (each[kept] - previous(each[kept], 0.0) for each in (observed, expected))
    columns = {
        "lower": previous(upper, -np.inf),
        "upper": upper,
        "observed": counts,
        "expected": means,
        "contribution": (counts - means) ** 2 / means,
    }
    labels = fitted.data.rows_for(pd.RangeIndex(1, len(CUTS) + 2, name="cell"))
    return pd.DataFrame(columns, labels[kept.shape[1] * np.nonzero(kept)[0] + numbers - 1])


def mean_cdf(fitted: FittedState, series: Indices, points: Floats) -> Floats:
    """Return series x point. With regimes the distribution varies in time, and is averaged."""
    scored, cdf = ~np.isnan(fitted.std_residuals[series]), fitted_distribution(fitted, series).cdf
    each = (np.broadcast_to(cdf(point), scored.shape) for point in points.tolist())
    return np.column_stack([np.mean(values, axis=1, where=scored) for values in each])


class QQ(NamedTuple):
    """The fitted distribution's quantiles and the residuals', each as series x probability."""

    theoretical: FrameOrSeries
    sample: FrameOrSeries


def qq(fitted: FittedState, points: int | None) -> QQ:
    """Return quantiles at the probabilities (i - 1/2) / points, for i from 1 to `points`.

    By default one series gets a point for each residual, and a batch gets 100.
    """
    z = fitted.std_residuals
    default = int(np.count_nonzero(~np.isnan(z))) if fitted.data.single else _BATCH_POINTS
    points = default if points is None else require_count("points", points)
    require_cells(series=len(z), points=points)
    levels = (np.arange(points) + 0.5) / points
    theoretical, sample = np.full((2, len(z), points), np.nan)
    for rows in _usable_rows(z):
        theoretical[rows] = fitted_distribution(fitted, rows).quantile(levels[None])
        sample[rows] = hazen_quantiles(np.sort(z[rows], axis=1), levels)
    labels = pd.Index(levels, name="probability")
    return QQ(*(fitted.data.by_column(values, labels) for values in (theoretical, sample)))


def _usable_rows(z: Floats) -> Iterator[Indices]:
    """Yield the positions of the series that can be tested, a few at a time."""
    for chunk in row_chunks(*z.shape):
        if len(rows := chunk.start + np.flatnonzero(usable(z[chunk]))):
            yield rows
