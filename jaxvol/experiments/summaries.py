"""Statistics over replicates, each paired with its Monte Carlo standard error."""

from statistics import NormalDist

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask

Statistics = dict[str, float | tuple[float, float]]


def _moments(values: Floats, truth: float) -> list[tuple[float, float]]:
    """Return the mean, the variance and the mean squared error, from four central moments."""
    if (count := len(values)) < 2:
        only = values[0] if count else np.nan
        return [(only, np.nan), (np.nan, np.nan), ((only - truth) ** 2, np.nan)]
    centre = values.mean()
    deviations, bias = values - centre, centre - truth
    squares = deviations**2
    second = squares.mean()
    squares -= second
    third, of_squares = (np.einsum("i,i", squares, x) / count for x in (deviations, squares))
    of_misses = np.maximum(of_squares + 4 * bias * (third + bias * second), 0)
    errors = np.sqrt(np.array([second, of_squares, of_misses]) / (count - 1))
    correction = count / (count - 1)
    return [
        (centre, errors[0]),
        (second * correction, errors[1] * correction),
        (second + bias**2, errors[2]),
    ]


def rate(events: Mask) -> tuple[float, float]:
    proportion = np.count_nonzero(events) / len(events) if len(events) else np.nan
    return proportion, np.sqrt(proportion * (1 - proportion) / max(len(events), 1))


def quantiles(values: Floats, probabilities: Floats) -> list[tuple[float, float]]:
    """The standard errors come from the binomial (order-statistic) confidence intervals."""
    if len(values) < 2:
        return [(values[0] if len(values) else np.nan, np.nan)] * len(probabilities)
    p = probabilities
    margin = 2 * np.sqrt(p * (1 - p) / len(values))
    low, high = np.maximum(p - margin, 0), np.minimum(p + margin, 1)
    places = np.array([low, p, high]) * (len(values) - 1)
    lower, upper = _order_statistics(
        values, np.array([np.floor(places), np.ceil(places)], np.int64)
    )
    below, middle, above = lower + places % 1 * (upper - lower)
    return list(zip(middle, (above - below) / (high - low) * margin / 2, strict=True))


def _order_statistics(values: Floats, ranks: Indices) -> Floats:
    """Sort only the values from the least of these ranks to the greatest."""
    first, last = ranks.min(), ranks.max()
    rest = np.partition(values, first)[first:]
    rest.partition(last - first)
    return np.sort(rest[: last - first + 1])[ranks - first]


def summarise(values: Floats, errors: Floats, truth: float, level: float) -> Statistics:
    """Describe the finite estimates of one quantity. `errors` are their own standard errors."""
    (centre, centre_error), (variance, variance_error), (mse, mse_error) = _moments(values, truth)
    has_interval = np.isfinite(errors) & np.isfinite(truth)
    margins = NormalDist().inv_cdf((1 + level) / 2) * errors
    covered = (np.abs(values - truth) <= margins)[has_interval]
    with np.errstate(all="ignore"):
        return {
            "truth": truth,
            "mean": (centre, centre_error),
            "median": quantiles(values, np.array([0.5]))[0],
            "sd": (np.sqrt(variance), np.divide(variance_error, 2 * np.sqrt(variance))),
            "bias": (centre - truth, centre_error + 0 * truth),
            "rmse": (np.sqrt(mse), np.divide(mse_error, 2 * np.sqrt(mse))),
            "coverage": rate(covered),
            "intervals": len(covered),
        }


def flatten(statistics: Statistics) -> dict[str, float]:
    """Turn each pair into the columns NAME and NAME_se."""
    row: dict[str, float] = {}
    for name, x in statistics.items():
        row |= {name: x[0], f"{name}_se": x[1]} if isinstance(x, tuple) else {name: x}
    return row
