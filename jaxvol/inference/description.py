"""`describe`: summary statistics and tests of raw returns.

The Ljung-Box and ARCH-LM tests have forms that keep their size on daily returns. The first is the
heteroskedasticity-robust form of Diebold (1986). The second is Engle's regression on the
exponential scores of Savage (1956), whose null distribution does not depend on the tails.

The augmented Dickey-Fuller test (Said and Dickey 1984) has a constant, and lags chosen by AIC.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.polynomial import polyval

from jaxvol._util.flags import warn_of_flags, with_flags
from jaxvol._util.ragged import autocorrelations, hazen_quantiles, leading, left_aligned, row_chunks
from jaxvol._util.status import Status, Statuses, labelled, was_usable
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool, require_count
from jaxvol.data.align import warn_of
from jaxvol.data.data_flags import data_flags, without_ended
from jaxvol.data.dataset import Dataset, FrameOrSeries, labels_at
from jaxvol.inference.diagnostics.goodness_of_fit import jarque_bera, skewness_and_kurtosis
from jaxvol.inference.diagnostics.residuals import TestResult, chi_square_test, without_gaps
from jaxvol.inference.diagnostics.serial_dependence import arch_lm, ljung_box

_TESTS = ("jarque_bera", "ljung_box", "arch_lm", "adf")
_MIN_VALUES, _VALUES_PER_LAG = 20, 3
# Variation below this fraction of a series' size is rounding error.
_NO_VARIATION = 1e-12
# MacKinnon (1994): the p-value's normal score, as polynomials in the statistic on each side of
# `_KNOT`. They are monotone only within `_RANGE`, beyond which the p-value is 0 or 1.
_LEFT, _RIGHT = (2.1659, 1.4412, 0.038269), (1.7339, 0.93202, -0.12745, -0.010368)
_KNOT, _RANGE = -1.61, (-18.83, 2.74)
# A variable that keeps less than this share of its size, given those before it, is collinear.
_COLLINEAR = 1e-6
_ROUNDING = 1e-9


def describe(data: Any, lags: int = 10, *, robust: bool = True) -> FrameOrSeries:
    """Summarise and test each series as it is, with no model.

    The tests are those of Jarque and Bera (1987), Ljung and Box (1978), Engle (1982), and Said and
    Dickey (1984).

    Args:
        data: As in `fit`. Missing values are skipped.
        lags: For the Ljung-Box and ARCH-LM tests. The Dickey-Fuller test chooses its own by AIC.
        robust: Use the forms of the last three tests that keep their size under fat tails and
            volatility clustering. The textbook forms reject too often on daily returns.

    Returns:
        One row per series: nobs, start, end, mean, sd, skewness, kurtosis (3 if normal), min,
        median, max and zeros (their share); jarque_bera, ljung_box, arch_lm and adf, each with its
        NAME_pvalue; adf_lags, status, flags and flag_details.

    Examples:
        >>> row = describe(np.random.default_rng(0).standard_t(5, 1000))
        >>> bool(row["jarque_bera_pvalue"] < 0.05 < row["arch_lm_pvalue"])
        True
    """
    lags = require_count("lags", lags)
    require_bool("robust", robust)
    dataset, fewest = Dataset.of(data), max(_MIN_VALUES, _VALUES_PER_LAG * lags)
    # A last missing row gives even an empty table something to reduce over.
    chunks = (dataset.values[rows] for rows in row_chunks(*dataset.shape))
    padded = (np.pad(chunk, ((0, 0), (0, 1)), constant_values=np.nan) for chunk in chunks)
    # Whatever is undefined comes out as NaN, in its own series alone.
    with np.errstate(all="ignore"):
        parts = [_columns(chunk, lags, robust, fewest) for chunk in padded]
    columns: dict[str, Any] = {key: np.concatenate([p[key] for p in parts]) for key in parts[0]}
    status, flags = columns["status"], data_flags(dataset)
    _warn(dataset, status, fewest)
    warn_of_flags(without_ended(flags), dataset.names, was_usable(status))
    columns |= {name: labels_at(dataset.dates, columns[name]) for name in ("start", "end")}
    columns["status"] = np.where(status == Status.CONVERGED, "ok", labelled(status))
    table = with_flags(pd.DataFrame(columns), flags).set_axis(dataset.names)
    return table.iloc[0] if dataset.single else table


def _columns(values: Floats, lags: int, robust: bool, fewest: int) -> dict[str, Any]:
    present = ~np.isnan(values)
    lengths = np.count_nonzero(present, axis=1)
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    # In units of the largest value, fourth powers neither overflow nor vanish.
    size = np.maximum(np.maximum(-low, high), np.finfo(float).tiny)
    scaled = values / size[:, None]
    mean = np.nansum(scaled, axis=1) / lengths
    varies = high / size - low / size > _NO_VARIATION
    centred = (scaled - mean[:, None]) * varies[:, None]  # Rounding error becomes zero.
    skewness, kurtosis = skewness_and_kurtosis(centred, lengths)
    status = np.select(
        [np.isinf(size), lengths < fewest, ~varies],
        [Status.NON_FINITE, Status.TOO_SHORT, Status.CONSTANT],
        Status.CONVERGED,
    ).astype(np.int8)

    rows = status == Status.CONVERGED
    tests = np.full((2 * len(_TESTS) + 1, len(values)), np.nan)
    if rows.any():
        normality = jarque_bera(skewness[rows], kurtosis[rows], lengths[rows])
        tests[:, rows] = *normality, *_dependence(centred[rows], lengths[rows], lags, robust)
    status[rows & np.isnan(tests).any(axis=0)] = Status.FAILED
    names = [*(name + suffix for name in _TESTS for suffix in ("", "_pvalue")), "adf_lags"]
    return {
        "nobs": lengths,
        "start": np.where(lengths > 0, present.argmax(axis=1), -1),
        "end": np.where(lengths > 0, values.shape[1] - 1 - present[:, ::-1].argmax(axis=1), -1),
        "mean": size * mean,
        "sd": size * np.sqrt(np.nansum(centred**2, axis=1) / (lengths - 1)),
        "skewness": skewness,
        "kurtosis": kurtosis,
        "min": low,
        "median": hazen_quantiles(np.sort(values, axis=1), np.array([0.5]))[:, 0],
        "max": high,
        "zeros": np.count_nonzero(values == 0, axis=1) / lengths,
        **dict(zip(names, tests, strict=True)),
        "status": status,
    }


def _dependence(centred: Floats, lengths: Indices, lags: int, robust: bool) -> list[Floats]:
    """Return the statistic and p-value of each test of dependence, then the ADF's lags."""
    correlation = _robust_ljung_box(centred, lags) if robust else ljung_box(centred, lengths, lags)
    arch = (_rank_arch_lm if robust else arch_lm)(centred**2, lengths, lags)
    ratios, orders = np.transpose([_dickey_fuller(each, robust) for each in without_gaps(centred)])
    return [*correlation, *arch, ratios, mackinnon_pvalue(ratios), orders]


def _warn(dataset: Dataset, status: Statuses, fewest: int) -> None:
    explanations = {
        Status.FAILED: "a test is NaN, as the values follow an exact pattern or are nearly all "
        "equal. Look for dates, counters and stale prices among the columns.",
        Status.TOO_SHORT: f"there are fewer than the {fewest:,} values that the tests need. Give a "
        "longer history, or fewer lags.",
        Status.CONSTANT: "the values do not vary, so there is nothing to test.",
        Status.NON_FINITE: "a value is infinite. Set it to NaN to have it skipped.",
    }
    for cause, explanation in explanations.items():
        warn_of(dataset, status == cause, explanation)


def autocorrelation_errors(aligned: Floats, lengths: Indices, lags: int) -> Floats:
    """Return series x lag of standard errors, which hold for any martingale difference."""
    width = aligned.shape[1]
    with np.errstate(all="ignore"):
        centred = aligned - (aligned.sum(axis=1) / lengths)[:, None]
        squares = np.where(leading(lengths, width), centred**2, 0.0)
        sums = [
            np.einsum("nt,nt->n", squares[:, lag:], squares[:, : max(width - lag, 0)])
            for lag in range(1, lags + 1)
        ]
        return np.sqrt(np.column_stack(sums)) / squares.sum(axis=1)[:, None]


def _robust_ljung_box(values: Floats, lags: int) -> TestResult:
    """Sum the squared autocorrelations of series x time, each over its own variance."""
    aligned, lengths = left_aligned(values)
    errors = autocorrelation_errors(aligned, lengths, lags)
    ratios = autocorrelations(aligned, lengths, lags) / errors
    return chi_square_test(np.sum(ratios**2, axis=1), lags)


def _rank_arch_lm(squares: Floats, lengths: Indices, lags: int) -> TestResult:
    """Replace each square by the exponential quantile at its rank, and run the ARCH-LM test."""
    from scipy.stats import rankdata

    missing = np.isnan(squares)
    ranks = np.where(missing, np.nan, rankdata(np.where(missing, np.inf, squares), axis=1))
    return arch_lm(-np.log1p(-ranks / (lengths[:, None] + 1)), lengths, lags)


def _dickey_fuller(series: Floats, robust: bool) -> tuple[float, float]:
    """Return the lagged level's t ratio, by White's standard error if `robust`, and the lags."""
    if np.ptp(np.diff(series)) <= _ROUNDING * np.ptp(series):  # A straight line.
        return np.nan, np.nan
    # The rule of Schwert (1989), less what a short series cannot afford.
    most = min(math.ceil(12 * (len(series) / 100) ** 0.25), len(series) // 2 - 2)
    try:
        lags = _lags_by_aic(_variables(series, most))
        return _t_ratio(_variables(series, lags), robust), lags
    except np.linalg.LinAlgError:
        return np.nan, np.nan


def mackinnon_pvalue(statistic: Floats) -> Floats:
    from scipy.special import ndtr

    score = np.where(statistic <= _KNOT, polyval(statistic, _LEFT), polyval(statistic, _RIGHT))
    return np.select([statistic < _RANGE[0], statistic > _RANGE[1]], [0.0, 1.0], ndtr(score))


def _variables(series: Floats, lags: int) -> Floats:
    """Return variable x time, about the means: the level, the lagged changes, then the change."""
    count = len(series) - 1 - lags
    changes = sliding_window_view(np.diff(series), count)
    variables = np.vstack([series[lags:-1], changes[:-1][::-1], changes[-1]])
    variables -= variables.mean(axis=1, keepdims=True)
    return variables


def _lags_by_aic(variables: Floats) -> int:
    """Compare every order on the same rows. One Cholesky factor holds all their residual sums."""
    gram = variables @ variables.T
    # The ridge lets a periodic or sparse series reach `_t_ratio`, which judges the chosen order.
    factor = np.linalg.cholesky(gram + _COLLINEAR**2 * np.diag(np.diagonal(gram) + gram[-1, -1]))
    residual_sums = np.cumsum(factor[-1, ::-1] ** 2)[::-1][1:]
    criteria = variables.shape[1] * np.log(residual_sums) + 2 * np.arange(len(residual_sums))
    return int(criteria.argmin())


def _t_ratio(variables: Floats, robust: bool) -> float:
    x, y = variables[:-1], variables[-1]
    gram = variables @ variables.T
    if np.any(np.diagonal(np.linalg.cholesky(gram)) <= _COLLINEAR * np.sqrt(np.diagonal(gram))):
        raise np.linalg.LinAlgError("The regression is collinear, or fits exactly.")
    inverse = np.linalg.inv(gram[:-1, :-1])
    coefficients = inverse @ gram[-1, :-1]
    squares = (y - coefficients @ x) ** 2
    degrees = len(y) - len(x) - 1
    meat = (inverse[0] @ x) ** 2 @ squares * len(y) if robust else inverse[0, 0] * squares.sum()
    return coefficients[0] / np.sqrt(meat / degrees)
