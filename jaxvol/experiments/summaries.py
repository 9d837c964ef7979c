"""Figures over replicates, each followed by its Monte Carlo standard error as NAME_se."""

from statistics import NormalDist

import numpy as np

from jaxvol._util.typing import Floats, Mask


def mean(values: Floats) -> tuple[float, float]:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def rate(events: Mask) -> tuple[float, float]:
    share = events.mean() if len(events) else np.nan
    return share, np.sqrt(share * (1 - share) / max(len(events), 1))


def quantile(values: Floats, p: float) -> tuple[float, float]:
    """The error is from the spread of the quantiles that a binomial count cannot tell from it."""
    if not len(values):
        return np.nan, np.nan
    reach = 2 * np.sqrt(p * (1 - p) / len(values))
    low, high = max(p - reach, 0), min(p + reach, 1)
    below, middle, above = np.quantile(values, [low, p, high])
    return middle, (above - below) / (high - low) * reach / 2 if len(values) > 1 else np.nan


def summarise(values: Floats, errors: Floats, truth: float, level: float) -> dict[str, float]:
    """Describe the finite estimates of one quantity. `errors` are their own standard errors."""
    centre, centre_error = mean(values)
    correction = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
    variance, variance_error = mean((values - centre) ** 2 * correction)
    square, square_error = mean((values - truth) ** 2)
    judged = np.isfinite(errors) & np.isfinite(truth)
    margins = NormalDist().inv_cdf((1 + level) / 2) * errors[judged]
    with np.errstate(all="ignore"):
        pairs = {
            "mean": (centre, centre_error),
            "median": quantile(values, 0.5),
            "sd": (np.sqrt(variance), np.divide(variance_error, 2 * np.sqrt(variance))),
            "bias": (centre - truth, centre_error + 0 * truth),
            "rmse": (np.sqrt(square), np.divide(square_error, 2 * np.sqrt(square))),
            "coverage": rate(np.abs(values[judged] - truth) <= margins),
        }
    return {**with_errors(pairs), "intervals": int(judged.sum())}


def with_errors(pairs: dict[str, tuple[float, float]]) -> dict[str, float]:
    return {
        name + suffix: value
        for name, pair in pairs.items()
        for suffix, value in zip(("", "_se"), pair, strict=True)
    }
