"""The dynamic quantile (DQ) test of Engle and Manganelli (2004): can violations be predicted?"""

from itertools import combinations_with_replacement

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.risk.backtests.hits import Hits

LAGS = 4
# The regression needs more rows than its constant, VaR and lags.
MIN_NOBS = 2 * LAGS + 3
# A regressor with no more than this fraction of its sum of squares left is taken as collinear.
_COLLINEAR = 1e-9


def var_regressor(var: Floats, nobs: Indices) -> Floats:
    """Centre and scale each VaR over the days regressed, with 0 on other days or if it is constant.

    A row of `var` begins with its `nobs` values.
    """
    padded = np.pad(var, ((0, 0), (0, LAGS)))
    days = np.arange(padded.shape[1])
    used = (days >= LAGS) & (days < nobs[:, None])
    values = np.where(used, padded, 0.0)
    largest = np.abs(values).max(axis=1, keepdims=True)
    values /= np.where(largest > 0, largest, 1.0)
    count = np.maximum(nobs - LAGS, 1)[:, None]
    centred = np.where(used, values - values.sum(axis=1, keepdims=True) / count, 0.0)
    norm = np.sqrt((centred**2).sum(axis=1, keepdims=True))
    return centred / np.where(norm > _COLLINEAR * np.sqrt(count), norm, np.inf)


def dynamic_quantile(hits: Hits, regressor: Floats, level: float) -> Floats:
    """Regress hit - level on a constant, the VaR and lagged hits, and return the Wald statistic.

    `regressor` comes from `var_regressor`: one row per sequence, or one row for all.
    """
    products = _cross_products(hits, regressor)
    # The hit itself is the last variable, and the constant the first.
    products[:, -1] -= level * products[:, 0]
    diagonal = np.diagonal(products).T.copy()
    explained = np.zeros(len(hits.nobs))
    for i in range(len(products) - 1):
        pivot = products[i, i]
        inverse = 1 / np.where(pivot > _COLLINEAR * diagonal[i], pivot, np.inf)
        explained += products[i, -1] ** 2 * inverse
        row = products[i, i + 1 :]
        products[i + 1 :, i + 1 :] -= (row * inverse)[:, None] * row
    return np.where(hits.nobs >= MIN_NOBS, explained / (level * (1 - level)), np.nan)


def _cross_products(hits: Hits, regressor: Floats) -> Floats:
    """Return the sums of products of the constant, the VaR and the hits at lags LAGS down to 0."""
    products = np.zeros((LAGS + 3, LAGS + 3, len(hits.nobs)))
    products[0, 0], products[1, 1] = hits.nobs - LAGS, regressor.any(axis=1)
    # Only hits near an end can fall outside the days regressed, so they are counted apart.
    repeats = hits.repeats(LAGS)
    totals = [each.total() for each in repeats]
    edges = [each.where(~_regressed(each, 0, LAGS)) for each in repeats]
    for near, far in combinations_with_replacement(range(LAGS + 1), 2):
        edge = edges[far - near]
        both = totals[far - near] - edge.where(~_regressed(edge, near, near)).total()
        products[-1 - near, -1 - far] = products[-1 - far, -1 - near] = both
    positions = hits.day + (hits.sequence * regressor.shape[1] if len(regressor) > 1 else 0)
    for lag in range(LAGS + 1):
        products[0, -1 - lag] = products[-1 - lag, 0] = products[-1 - lag, -1 - lag]
        with_var = hits.total(regressor.ravel()[lag:][positions])
        products[1, -1 - lag] = products[-1 - lag, 1] = with_var
    return products


def _regressed(hits: Hits, min_lag: int, max_lag: int) -> Mask:
    return (hits.day >= LAGS - min_lag) & (hits.day < (hits.nobs - max_lag)[hits.sequence])
