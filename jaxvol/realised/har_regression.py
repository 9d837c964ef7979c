"""Least squares for HAR models, on whole series or moving windows, with its forecasts and flags.

The regressions are solved from sums of cross-products, and their covariance is that of Newey and
West (1987). Forecasts pass through the insanity filter. The loops keep to what
`jaxvol_kernels.compiled` takes, and work on one series at a time, which stays in the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.flags import MEANINGS, Flag
from jaxvol._util.moving_sums import cross_product, gram, moving_sums
from jaxvol._util.schedule import Schedule
from jaxvol._util.small_linalg import apply, inner, invert, sandwich
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.align import warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.realised.har_sample import (
    MIN_ROWS_PER_PARAMETER,
    Design,
    HARModel,
    Sample,
    fill_ar_coefficients,
    fill_columns,
    longest_lag,
    new_columns,
)
from jaxvol_kernels import compiled

# Where less than this share of a sum of squares is variation, the normal equations keep fewer
# than five digits.
_NEGLIGIBLE = 1e-11
# The covariance holds sixth powers of the measure, which must neither overflow nor underflow.
_MIN_SQUARES, _MAX_SQUARES = 1e-80, 1e80
# A mean ratio of outcomes to forecasts shows a bias if it is this far from 1, both as it stands
# and in standard errors.
_BIAS, _BIAS_IN_ERRORS, _MIN_RATIOS = 0.2, 4.0, 30
# Beyond this, one day weighs more than all the others together (Huber 1981).
MAX_LEVERAGE = 0.5
HAR_MEANINGS = MEANINGS | {
    "ended": MEANINGS["ended"].replace("returns", "values"),
    "levels": "The values move as slowly as prices or averages do: give each day's own variance.",
    "jump": "One day dominates least squares: check whether it is a bad tick or a real crash.",
    "missing_measure": "The measure is zero, missing or impossible on some days: check them.",
}


class Regressions(NamedTuple):
    """One row for each window, with NaN where the status is not `CONVERGED`.

    Attributes:
        coefficients: Those of `fill_columns`, in which the quarticity's root is not demeaned.
        variance: Of the errors, corrected for degrees of freedom.
        persistence: The sum of the lags' coefficients; for HARQ, in the HAR that it nests.
        peak, leverage: The position of the largest value, and its share of the sum of squares
            about the mean, which is its leverage as a lone regressor.
    """

    status: Indices
    coefficients: Floats
    root_mean: Floats
    variance: Floats
    persistence: Floats
    peak: Indices
    leverage: Floats

    @classmethod
    def empty(cls, count: int, size: int) -> "Regressions":
        root_mean, variance, persistence, leverage = np.full((4, count), np.nan)
        status, peak = np.full(count, Status.TOO_SHORT, np.int64), np.zeros(count, np.int64)
        coefficients = np.full((count, size), np.nan)
        return cls(status, coefficients, root_mean, variance, persistence, peak, leverage)

    def take(self, rows: Indices | slice) -> "Regressions":
        return Regressions._make(field[rows] for field in self)

    @property
    def params(self) -> Floats:
        """The coefficients with the quarticity's root demeaned."""
        params = self.coefficients.copy()
        params[:, 1] += self.root_mean * params[:, -1]
        return params


class _Work(NamedTuple):
    design: Design
    windows: Schedule
    regressions: Regressions
    lead: int
    columns: Floats  # One series' regressors and target,
    moments: Floats  # one window's sums of their cross-products,
    inverse: Floats  # and the inverse of the regressors' part.

    @classmethod
    def of(cls, design: Design, windows: Schedule, lead: int) -> "_Work":
        columns = new_columns(design)
        size = len(columns) - 1
        regressions = Regressions.empty(len(windows.series), size)
        moments = np.zeros((size + 1, size + 1))
        return cls(design, windows, regressions, lead, columns, moments, np.zeros((size, size)))


class _Whole(NamedTuple):
    work: _Work
    bandwidths: Indices
    covariances: Floats
    residuals: Floats
    scores: Floats
    score_sums: Floats


class _Moving(NamedTuple):
    work: _Work
    width: int
    products: Floats
    sums: Floats
    root_sums: Floats


def regress(
    design: Design, bandwidths: Indices | None = None, lead: int = 1
) -> tuple[Regressions, Floats]:
    """Fit each whole series. Return also the covariances of `params`, if given `bandwidths`."""
    work = _Work.of(design, Schedule.whole(design.lengths), lead)
    count, size = work.regressions.coefficients.shape
    bandwidths = np.full(count, -1) if bandwidths is None else bandwidths
    length = design.values.shape[1] + bandwidths.max(initial=0) + 1
    covariances = np.full((count, size, size), np.nan)
    scratch = np.zeros(length), np.zeros(length), np.zeros((size, length))
    compiled(_regress_whole, _Whole(work, bandwidths, covariances, *scratch))(0, count)
    shift = work.regressions.root_mean[:, None]
    covariances[:, 1] += shift * covariances[:, -1]
    covariances[:, :, 1] += shift * covariances[:, :, -1]
    return work.regressions, covariances


def regress_windows(design: Design, windows: Schedule, window: int, lead: int) -> Regressions:
    """Fit windows that have `window` positions each, or else are shorter and start at 0."""
    work, length = _Work.of(design, windows, lead), design.values.shape[1]
    width = window - int(design.lags[-1]) + 1 - lead
    sums = np.zeros((*work.moments.shape, length))
    moving = _Moving(work, width, np.zeros(length), sums, np.zeros(length))
    compiled(_regress_moving, moving)(0, len(windows.series))
    return work.regressions


def _regress_whole(whole: _Whole, first: int, stop: int) -> int:
    work, design = whole.work, whole.work.design
    for series in range(first, stop):
        start, end = longest_lag(design) - 1, design.lengths[series] - work.lead
        if end - start < MIN_ROWS_PER_PARAMETER * len(work.inverse):
            continue
        fill_columns(design, series, work.lead, work.columns)
        gram(work.columns, start, end, work.moments)
        roots = design.roots[series]
        root_sum = cross_product(roots, work.columns[0], start, min(end, len(roots)))
        work.regressions.peak[series] = _peak(design.values[series], 0, 0, design.lengths[series])
        work.regressions.status[series] = _solve(work, series, root_sum)
        if work.regressions.status[series] == Status.CONVERGED and whole.bandwidths[series] >= 0:
            _newey_west(whole, series, start, end)
    return 0


def _regress_moving(moving: _Moving, first: int, stop: int) -> int:
    work, windows = moving.work, moving.work.windows
    series, peak, scanned = -1, 0, 0
    for window in range(first, stop):
        if windows.series[window] != series:
            series, peak, scanned = windows.series[window], 0, 0
            _accumulate(moving, series)
        start, end = windows.start[window], windows.end[window]
        if peak < start:
            peak, scanned = start, start
        peak, scanned = _peak(work.design.values[series], peak, scanned, end), end
        work.regressions.peak[window] = peak
        last = end - work.lead - longest_lag(work.design)
        for i in range(len(work.moments)):
            for j in range(i + 1):
                total = moving.sums[i, j, last]
                work.moments[i, j], work.moments[j, i] = total, total
        work.regressions.status[window] = _solve(work, window, moving.root_sums[last])
    return 0


def _accumulate(moving: _Moving, series: int) -> None:
    """Find every window's sums, by the number of its last row in the series' regression."""
    design, columns, products = moving.work.design, moving.work.columns, moving.products
    fill_columns(design, series, moving.work.lead, columns)
    start = longest_lag(design) - 1
    count = design.lengths[series] - moving.work.lead - start
    for i in range(len(columns)):
        for j in range(i + 1):
            for row in range(count):
                products[row] = columns[i, start + row] * columns[j, start + row]
            moving_sums(products, count, moving.width, 1.0, moving.sums[i, j])
    if len(design.roots[series]) > 0:
        for row in range(count):
            products[row] = design.roots[series, start + row]
        moving_sums(products, count, moving.width, 1.0, moving.root_sums)


def _peak(values: Floats, peak: int, start: int, stop: int) -> int:
    """Return the position of the largest value, among these and the `peak` so far."""
    highest = values[peak]
    for t in range(start, stop):
        if values[t] >= highest:
            peak, highest = t, values[t]
    return peak


def _solve(work: _Work, window: int, root_sum: float) -> int:
    """Solve the normal equations in `work.moments`, and return the status."""
    regressions, moments, inverse, size = (
        work.regressions,
        work.moments,
        work.inverse,
        len(work.inverse),
    )
    rows, squares = moments[0, 0], moments[size, size]
    mean = moments[0, size] / rows
    variation = squares - rows * mean * mean
    if math.isfinite(squares) and variation <= _NEGLIGIBLE * squares:
        return Status.CONSTANT
    if not (
        squares > _MIN_SQUARES and squares < _MAX_SQUARES and _invert_moments(moments, inverse)
    ):
        return Status.FAILED
    coefficients, n_lags = regressions.coefficients[window], len(work.design.lags)
    apply(inverse, moments[size], coefficients)
    regressions.variance[window] = max(squares - inner(coefficients, moments[size]), 0.0) / (
        rows - size
    )
    regressions.root_mean[window] = root_sum / rows
    # HARQ's own sum is above 1 on ordinary data, since it holds only at the mean quarticity.
    dropped = coefficients[size - 1] / inverse[size - 1, size - 1] if size > n_lags + 1 else 0.0
    regressions.persistence[window] = 0.0
    for j in range(1, n_lags + 1):
        regressions.persistence[window] += coefficients[j] - dropped * inverse[j, size - 1]
    excess = work.design.values[work.windows.series[window], regressions.peak[window]] - mean
    if (
        regressions.peak[window] < work.windows.end[window] - rows
    ):  # It is a lag, and never the target.
        variation += excess * excess
    regressions.leverage[window] = excess * excess / variation
    return Status.CONVERGED


def _invert_moments(moments: Floats, inverse: Floats) -> bool:
    """Invert the regressors' cross-products, scaled so that their units do not matter."""
    size = len(inverse)
    scales, scaled = np.zeros(size), np.zeros((size, size))
    for i in range(size):
        scales[i] = 1 / np.sqrt(moments[i, i])
    for i in range(size):
        for j in range(size):
            scaled[i, j] = moments[i, j] * scales[i] * scales[j]
    if not invert(scaled, inverse):
        return False
    for i in range(size):
        if not inverse[i, i] * _NEGLIGIBLE < 1:
            return False
        for j in range(size):
            inverse[i, j] *= scales[i] * scales[j]
    return True


def _newey_west(whole: _Whole, series: int, start: int, stop: int) -> None:
    """Find the sandwich from moving sums of the scores, whose squares have Bartlett's weights."""
    columns, residuals, scores = whole.work.columns, whole.residuals, whole.scores
    coefficients, width = whole.work.regressions.coefficients[series], whole.bandwidths[series] + 1
    size, rows, constant = len(coefficients), stop - start, coefficients[0]
    coefficient = coefficients[1]
    for t in range(start, stop):
        residuals[t] = columns[size, t] - constant - coefficient * columns[1, t]
    for j in range(2, size):
        coefficient = coefficients[j]
        for t in range(start, stop):
            residuals[t] -= coefficient * columns[j, t]
    for row in range(width):
        scores[row] = 0.0
    for j in range(size):
        # A running total will do: what a huge score leaves behind is nothing beside its square.
        total, sums = 0.0, whole.score_sums[j]
        for row in range(rows):
            score = residuals[start + row] * columns[j, start + row]
            total += score - scores[row]
            scores[row + width], sums[row] = score, total
        for row in range(rows, rows + width - 1):
            total -= scores[row]
            sums[row] = total
    covariance = whole.covariances[series]
    gram(whole.score_sums, 0, rows + width - 1, covariance)
    sandwich(whole.work.inverse, covariance)
    for i in range(size):
        for j in range(size):
            covariance[i, j] /= width


class _Paths(NamedTuple):
    design: Design
    regressions: Regressions
    origins: Schedule
    sources: Indices
    forecasts: Floats
    jensen: float  # The share of the forecast error's variance that is added to the forecast.
    ar: Floats
    path: Floats
    variances: Floats


def predict(
    sample: Sample,
    regressions: Regressions,
    origins: Schedule,
    sources: Indices,
    steps: int = 1,
    kept: int = 1,
) -> Floats:
    """Return origin x step, for the last `kept` steps, in the measure's units and unfiltered.

    Each forecast follows the end of one of `origins`, and uses the row `sources` of `regressions`.
    Log-HAR's is exp(m + v / 2), the mean if the log is normal with mean m and variance v.
    """
    in_logs, longest = sample.model.in_logs, sample.model.lags[-1]
    forecasts = np.empty((len(sources), kept))
    scratch = np.zeros(longest), np.zeros(longest + steps), np.zeros(steps)
    jensen = 0.5 if in_logs else 0.0
    paths = _Paths(sample.design, regressions, origins, sources, forecasts, jensen, *scratch)
    compiled(_predict, paths)(0, len(sources))
    with np.errstate(over="ignore"):
        return np.exp(forecasts) if in_logs else forecasts


def _predict(paths: _Paths, first: int, stop: int) -> int:
    design, path, forecasts = paths.design, paths.path, paths.forecasts
    longest, steps, source = len(paths.ar), len(paths.variances), -1
    for origin in range(first, stop):
        coefficients = paths.regressions.coefficients[paths.sources[origin]]
        if paths.sources[origin] != source:
            source = paths.sources[origin]
            fill_ar_coefficients(design.lags, coefficients, paths.ar)
            if paths.jensen > 0:
                _error_variances(paths, paths.regressions.variance[source])
        series, end = paths.origins.series[origin], paths.origins.end[origin]
        for i in range(longest):
            path[i] = design.values[series, end - longest + i]
        constant = coefficients[0]
        if len(design.roots[series]) > 0:
            term = design.roots[series, end - 1] * design.values[series, end - 1]
            constant += coefficients[len(coefficients) - 1] * term
        _iterate(paths.ar, constant, path, longest)
        skipped = steps - len(forecasts[origin])
        for step in range(skipped, steps):
            correction = paths.jensen * paths.variances[step]
            forecasts[origin, step - skipped] = path[longest + step] + correction
    return 0


def _iterate(ar: Floats, constant: float, path: Floats, start: int) -> None:
    for t in range(start, len(path)):
        total = constant
        for i in range(len(ar)):
            total += ar[i] * path[t - 1 - i]
        path[t] = total


def _error_variances(paths: _Paths, variance: float) -> None:
    """Find each step's forecast error variance, from the responses to one shock."""
    responses, longest, total = paths.path, len(paths.ar), 0.0
    for i in range(longest):
        responses[i] = 0.0
    responses[longest] = 1.0
    _iterate(paths.ar, 0.0, responses, longest + 1)
    for step in range(len(paths.variances)):
        total += responses[longest + step] * responses[longest + step]
        paths.variances[step] = variance * total


class _Filtering(NamedTuple):
    levels: Floats
    origins: Schedule
    forecasts: Floats
    replaced: Indices


def insanity_filter(sample: Sample, origins: Schedule, forecasts: Floats) -> tuple[Floats, Mask]:
    """Replace by its window's mean each forecast outside the range of the positive values there.

    This is the filter of Bollerslev, Patton and Quaedvlieg (2016). Return also which it replaced.
    """
    work = _Filtering(sample.levels, origins, forecasts.copy(), np.zeros(forecasts.shape, np.int64))
    compiled(_filter, work)(0, len(forecasts))
    return work.forecasts, work.replaced == 1


def _filter(work: _Filtering, first: int, stop: int) -> int:
    for origin in range(first, stop):
        levels, forecasts = work.levels[work.origins.series[origin]], work.forecasts[origin]
        end = work.origins.end[origin]
        count = end - work.origins.start[origin]
        lowest, highest, total, scanned = np.inf, 0.0, 0.0, 0
        for step in range(len(forecasts)):
            # The last few values bracket nearly every forecast, so the search seldom goes far.
            for back in range(scanned, count):
                if lowest <= forecasts[step] and forecasts[step] <= highest:
                    break
                value = levels[end - 1 - back]
                lowest = min(lowest, value) if value > 0 else lowest
                highest, total, scanned = max(highest, value), total + value, back + 1
            if not (lowest <= forecasts[step] and forecasts[step] <= highest):
                forecasts[step] = total / count if total > 0 else np.nan
                work.replaced[origin, step] = 1
    return 0


def warn_of_replaced(data: Dataset, replaced: Mask, forecasts: Floats) -> None:
    count, total = replaced.sum(), (replaced | ~np.isnan(forecasts)).sum()
    warn_of(
        data,
        np.asarray(replaced.any(axis=1)),
        f"the insanity filter replaced {count:,} of all {total:,} forecasts by the sample's mean, "
        "as they were not within the range of its positive values. `replaced` marks them.",
    )


def _is_biased(outcomes: Floats, forecasts: Floats) -> Mask:
    """Return whether each series' forecasts are clearly too high or too low on average."""
    with np.errstate(all="ignore"):
        ratios = outcomes / forecasts
        known = np.isfinite(ratios)
        count = known.sum(axis=1)
        mean = ratios.sum(axis=1, where=known) / count
        error = np.sqrt(((ratios - mean[:, None]) ** 2).sum(axis=1, where=known)) / count
    return (count >= _MIN_RATIOS) & (abs(mean - 1) > np.maximum(_BIAS, _BIAS_IN_ERRORS * error))


def warn_of_jensen_bias(data: Dataset, forecasts: Floats) -> None:
    """Check log-HAR's forecasts, series x time, against the measure."""
    biased = np.zeros(len(forecasts), dtype=bool)
    for rows in data.chunks():
        biased[rows] = _is_biased(data.values[rows], forecasts[rows])
    warn_of(
        data,
        biased,
        f"the measure is on average over {_BIAS:.0%} away from log-HAR's forecasts, which take the "
        "errors in logs as normal. Set values near zero to NaN, or use model='har'.",
    )


def explanations(model: HARModel) -> dict[Status, str]:
    return {
        Status.TOO_SHORT: (
            f"{model} needs {model.min_length:,} usable values. Give a longer history, or "
            "shorter lags."
        ),
        Status.CONSTANT: "The measure does not vary, so there is nothing to regress.",
        Status.FAILED: (
            "The values are not variances, or the regressors are collinear. Look for long runs of "
            "one value, a huge outlier, extreme units, or a quarticity that does not vary."
        ),
    }


def har_flags(sample: Sample, regressions: Regressions) -> dict[str, Flag]:
    """Flag each series' data and one regression. Flags do not pickle, so results keep none."""

    def outlier(i: int) -> str:
        remedy = "" if sample.model.in_logs else ", which model='loghar' would resist"
        day = sample.describe(i, regressions.peak[i])
        return f"{day} has a leverage of {regressions.leverage[i]:.2f} in least squares{remedy}"

    return sample.flags() | {
        "jump": Flag(np.greater(regressions.leverage, MAX_LEVERAGE), outlier),
        "integrated": Flag(
            regressions.persistence >= 1,
            lambda i: f"coefficients sum to {regressions.persistence[i]:.4g}",
        ),
    }
