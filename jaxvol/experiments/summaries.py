"""Statistics over replicates, each paired with its Monte Carlo standard error."""

from statistics import NormalDist

import numpy as np

from jaxvol._util.typing import Floats, Mask

Statistics = dict[str, float | tuple[float, float]]


def mean(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def rate(events: Mask) -> tuple[float, float]:
    proportion = events.mean() if len(events) else np.nan
    return proportion, np.sqrt(proportion * (1 - proportion) / max(len(events), 1))


def quantile(values: Floats, p: float) -> tuple[float, float]:
    """The standard error comes from the binomial (order-statistic) confidence interval."""
    if not len(values):
        return np.nan, np.nan
    margin = 2 * np.sqrt(p * (1 - p) / len(values))
    low, high = max(p - margin, 0), min(p + margin, 1)
    below, middle, above = np.quantile(values, [low, p, high])
    return middle, (above - below) / (high - low) * margin / 2 if len(values) > 1 else np.nan


def summarise(values: Floats, errors: Floats, truth: float, level: float) -> Statistics:
    """Describe the finite estimates of one quantity. `errors` are their own standard errors."""
    centre, centre_error = mean(values)
    correction = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
    variance, variance_error = mean((values - centre) ** 2 * correction)
    mse, mse_error = mean((values - truth) ** 2)
    has_interval = np.isfinite(errors) & np.isfinite(truth)
    margins = NormalDist().inv_cdf((1 + level) / 2) * errors[has_interval]
    with np.errstate(all="ignore"):
        return {
            "truth": truth,
            "mean": (centre, centre_error),
            "median": quantile(values, 0.5),
            "sd": (np.sqrt(variance), np.divide(variance_error, 2 * np.sqrt(variance))),
            "bias": (centre - truth, centre_error + 0 * truth),
            "rmse": (np.sqrt(mse), np.divide(mse_error, 2 * np.sqrt(mse))),
            "coverage": rate(np.abs(values[has_interval] - truth) <= margins),
            "intervals": int(has_interval.sum()),
        }


def flatten(statistics: Statistics) -> dict[str, float]:
    """Turn each pair into the columns NAME and NAME_se."""
    row: dict[str, float] = {}
    for name, x in statistics.items():
        row |= {name: x[0], f"{name}_se": x[1]} if isinstance(x, tuple) else {name: x}
    return row
