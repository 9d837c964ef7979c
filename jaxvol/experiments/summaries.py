"""Statistics over replicates, each paired with its Monte Carlo standard error."""

from statistics import NormalDist

import numpy as np

from jaxvol._util.typing import Floats, Mask

Statistics = dict[str, float | tuple[float, float]]


def mean(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    centre = values.mean()
    deviations = values - centre
    squares = np.einsum("i,i", deviations, deviations)
    return centre, np.sqrt(squares / (len(values) - 1) / len(values))


def rate(events: Mask) -> tuple[float, float]:
    proportion = np.count_nonzero(events) / len(events) if len(events) else np.nan
    return proportion, np.sqrt(proportion * (1 - proportion) / max(len(events), 1))


def quantiles(values: Floats, probabilities: Floats) -> list[tuple[float, float]]:
    """The standard errors come from the binomial (order-statistic) confidence intervals."""
    if len(values) < 2:
        return [mean(values)] * len(probabilities)
    p, ordered = probabilities, np.sort(values)
    margin = 2 * np.sqrt(p * (1 - p) / len(values))
    low, high = np.maximum(p - margin, 0), np.minimum(p + margin, 1)
    places = np.array([low, p, high]) * (len(values) - 1)
    lower, upper = (ordered[side(places).astype(np.int64)] for side in (np.floor, np.ceil))
    below, middle, above = lower + places % 1 * (upper - lower)
    return list(zip(middle, (above - below) / (high - low) * margin / 2, strict=True))


def summarise(values: Floats, errors: Floats, truth: float, level: float) -> Statistics:
    """Describe the finite estimates of one quantity. `errors` are their own standard errors."""
    centre, centre_error = mean(values)
    correction = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
    variance, variance_error = (x * correction for x in mean((values - centre) ** 2))
    misses = np.abs(values - truth)
    mse, mse_error = mean(misses**2)
    has_interval = np.isfinite(errors) & np.isfinite(truth)
    covered = (misses <= NormalDist().inv_cdf((1 + level) / 2) * errors)[has_interval]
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
