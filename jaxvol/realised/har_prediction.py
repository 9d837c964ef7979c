"""Forecasts of the measure from HAR estimates, and the insanity filter.

The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from typing import NamedTuple

import numpy as np

from jaxvol._util.schedule import Schedule
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.align import warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.realised.har_design import Design, fill_ar_coefficients
from jaxvol.realised.har_regression import Regressions
from jaxvol.realised.har_sample import Sample
from jaxvol_kernels import compiled

# A mean ratio of outcomes to forecasts shows a bias if it is this far from 1, both as it stands
# and in standard errors.
_BIAS, _BIAS_IN_ERRORS, _MIN_RATIOS = 0.2, 4.0, 30


class _Paths(NamedTuple):
    design: Design
    found: Regressions
    origins: Schedule
    sources: Indices
    forecasts: Floats
    jensen: float  # The share of the forecast error's variance that is added to the forecast.
    ar: Floats
    path: Floats
    variances: Floats


def predict(
    sample: Sample,
    found: Regressions,
    origins: Schedule,
    sources: Indices,
    steps: int = 1,
    kept: int = 1,
) -> Floats:
    """Return origin x step, for the last `kept` steps, in the measure's units and unfiltered.

    Each forecast follows the end of one of `origins`, and uses the row `sources` of `found`.
    Log-HAR's is exp(m + v / 2), the mean if the log is normal with mean m and variance v.
    """
    in_logs, longest = sample.model.in_logs, sample.model.lags[-1]
    forecasts = np.empty((len(sources), kept))
    scratch = np.zeros(longest), np.zeros(longest + steps), np.zeros(steps)
    paths = _Paths(sample.design, found, origins, sources, forecasts, in_logs / 2, *scratch)
    compiled(_predict, paths)(0, len(sources))
    with np.errstate(over="ignore"):
        return np.exp(forecasts) if in_logs else forecasts


def _predict(paths: _Paths, first: int, stop: int) -> int:
    design, path, forecasts = paths.design, paths.path, paths.forecasts
    longest, steps, source = len(paths.ar), len(paths.variances), -1
    for origin in range(first, stop):
        coefficients = paths.found.coefficients[paths.sources[origin]]
        if paths.sources[origin] != source:
            source = paths.sources[origin]
            fill_ar_coefficients(design.lags, coefficients, paths.ar)
            if paths.jensen > 0:
                _error_variances(paths, paths.found.variance[source])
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
        lowest, highest, total, seen = np.inf, 0.0, 0.0, 0
        for step in range(len(forecasts)):
            # The last few values bracket nearly every forecast, so the search seldom goes far.
            for back in range(seen, count):
                if lowest <= forecasts[step] and forecasts[step] <= highest:
                    break
                value = levels[end - 1 - back]
                lowest = min(lowest, value) if value > 0 else lowest
                highest, total, seen = max(highest, value), total + value, back + 1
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


def is_biased(outcomes: Floats, forecasts: Floats) -> Mask:
    """Return whether each series' forecasts are clearly too high or too low on average."""
    with np.errstate(all="ignore"):
        ratios = outcomes / forecasts
        known = np.isfinite(ratios)
        count = known.sum(axis=1)
        mean = ratios.sum(axis=1, where=known) / count
        error = np.sqrt(((ratios - mean[:, None]) ** 2).sum(axis=1, where=known)) / count
    return (count >= _MIN_RATIOS) & (abs(mean - 1) > np.maximum(_BIAS, _BIAS_IN_ERRORS * error))


def warn_of_jensen_bias(data: Dataset, biased: Mask) -> None:
    warn_of(
        data,
        biased,
        f"the measure is on average over {_BIAS:.0%} away from log-HAR's forecasts, which take the "
        "errors in logs as normal. Set values near zero to NaN, or use model='har'.",
    )
