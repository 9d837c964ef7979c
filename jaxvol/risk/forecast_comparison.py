"""Comparing volatility forecasts: losses such as QLIKE (Patton 2011), the test of Diebold and
Mariano (1995), and the model confidence set (MCS) of Hansen, Lunde and Nason (2011).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.ragged import left_packed, row_chunks
from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_count
from jaxvol.data.align import align, warn_of
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.reader import read_table

# Losses that agree to this fraction of their size differ only by rounding.
_ROUNDING = 1e-12
# A rejection at this level is in doubt if the means of so many blocks imply a variance this many
# times as large, and do not reject.
_BLOCKS, _LEVEL, _VARIANCE_RATIO = 6, 0.05, 2.0


def jointly_observed(first: Floats, second: Floats) -> Mask:
    """Mark the periods in which both are known. A series with an infinity in one has none."""
    known = ~(np.isnan(first) | np.isnan(second))
    return known & ~(known & (np.isinf(first) | np.isinf(second))).any(axis=1, keepdims=True)


def forecast_losses(residuals: Floats, volatility: Floats) -> dict[str, Floats]:
    """Return the "squared", "absolute" and "qlike" losses. A volatility of 0 has no QLIKE."""
    with np.errstate(all="ignore"):
        return {
            "squared": (residuals**2 - volatility**2) ** 2,
            "absolute": (np.abs(residuals) - volatility) ** 2,
            "qlike": 2 * np.log(volatility) + (residuals / volatility) ** 2,
        }


def loss_summary(residuals: Floats, volatility: Floats) -> dict[str, Floats]:
    """Return each series' mean losses. The relative ones are over a zero forecast's loss."""
    names = ("rmse", "relative_rmse", "mse_abs", "relative_mse_abs", "qlike")
    summary = np.empty((len(names), len(residuals)))
    for rows in row_chunks(*residuals.shape):
        known = jointly_observed(residuals[rows], volatility[rows])
        with np.errstate(all="ignore"):
            squares = residuals[rows] ** 2
            losses = forecast_losses(residuals[rows], volatility[rows])
            terms = *losses.values(), squares**2, squares
            sums = np.array([left_packed(each, known).sum(axis=1) for each in terms])
            squared, absolute, qlike, fourth, second = sums / known.sum(axis=1)
            rmse = np.sqrt(squared)
            summary[:, rows] = rmse, rmse / np.sqrt(fourth), absolute, absolute / second, qlike
    return dict(zip(names, np.where(np.isfinite(summary), summary, np.nan), strict=True))


def dm_test(loss_a: Floats, loss_b: Floats, horizon: int = 1) -> tuple[Floats, Floats]:
    """Return each series' statistic, negative if `a` is better, and its two-sided p-value.

    It has the correction of Harvey, Leybourne and Newbold (1997), and is t-distributed.
    """
    from scipy.special import stdtr

    statistic, pvalue = np.empty((2, len(loss_a)))
    for rows in row_chunks(*loss_a.shape):
        known = jointly_observed(loss_a[rows], loss_b[rows])
        a, b = left_packed(loss_a[rows], known), left_packed(loss_b[rows], known)
        nobs = known.sum(axis=1)
        with np.errstate(all="ignore"):
            ratio = _studentised_mean(a - b, nobs, horizon)
            corrected = ratio * np.sqrt((nobs - horizon) * (nobs - horizon + 1)) / nobs
        same = (np.abs(a - b) <= _ROUNDING * np.abs(a)).all(axis=1)
        statistic[rows] = np.select([nobs <= horizon, same], [np.nan, 0.0], corrected)
        pvalue[rows] = 2 * stdtr(np.maximum(nobs - 1, 1), -np.abs(statistic[rows]))
    return statistic, pvalue


def _studentised_mean(diffs: Floats, nobs: Floats, horizon: int) -> Floats:
    diffs = diffs / np.abs(diffs).max(axis=1, keepdims=True, initial=0.0)
    mean = diffs.sum(axis=1) / nobs
    centred = np.where(np.arange(diffs.shape[1]) < nobs[:, None], diffs - mean[:, None], 0.0)
    rectangular = bartlett = (centred**2).sum(axis=1)
    for lag in range(1, min(horizon, diffs.shape[1])):
        products = 2 * (centred[:, lag:] * centred[:, :-lag]).sum(axis=1)
        rectangular, bartlett = rectangular + products, bartlett + (1 - lag / horizon) * products
    # Equal weights can give a negative variance, and Bartlett's cannot.
    return mean * nobs / np.sqrt(np.where(rectangular > 0, rectangular, bartlett))


def confidence_set(
    losses: Floats, *, n_boot: int = 1000, block: int | None = None, seed: int = 0
) -> Floats:
    """Return the MCS p-values (model x series) of losses (model x series x time).

    The set of confidence 1 - a holds the models with a p-value above a. A model with no losses or
    an infinite one is left out, with NaN; the others are compared on their common sample.
    It uses the range statistic and the circular block bootstrap (Politis and Romano 1992). `block`
    is by default the cube root of the sample size, and at most half of it.
    """
    pvalues = np.full(losses.shape[:2], np.nan)
    lengths = np.array([_common_sample(losses[:, i])[1].sum() for i in range(losses.shape[1])], int)
    for nobs in np.unique(lengths[lengths > 1]).tolist():
        length = min(block or round(math.cbrt(nobs)), nobs // 2)
        weights = _resampling_weights(nobs, n_boot, length, seed)
        for series in np.flatnonzero(lengths == nobs):
            models, periods = _common_sample(losses[:, series])
            pvalues[models, series] = _eliminate(losses[:, series][models][:, periods], weights)
    return pvalues


def _common_sample(losses: Floats) -> tuple[Mask, Mask]:
    """Return the models that take part for one series, and the periods that count."""
    finite = np.isfinite(losses)
    models = finite.any(axis=1) & ~np.isinf(losses).any(axis=1)
    return np.asarray(models), np.asarray(finite[models].all(axis=0) & models.any())


def _resampling_weights(nobs: int, n_boot: int, block: int, seed: int) -> Floats:
    """Return replicate x time: each period's weight in a resampled mean less the sample mean."""
    rng, weights = np.random.default_rng(seed), np.empty((n_boot, nobs))
    for rows in row_chunks(n_boot, nobs):
        count = len(weights[rows])
        starts = rng.integers(nobs, size=(count, math.ceil(nobs / block), 1))
        periods = (starts + np.arange(block)).reshape(count, -1)[:, :nobs] % nobs
        positions = periods + nobs * np.arange(count)[:, None]
        drawn = np.bincount(positions.ravel(), minlength=count * nobs).reshape(count, nobs)
        weights[rows] = (drawn - 1) / nobs
    return weights


def _eliminate(losses: Floats, weights: Floats) -> Floats:
    """Return one series' MCS p-values, by eliminating the worst model in turn."""
    losses = losses / (np.abs(losses).max() or 1.0)
    means, sizes = losses.mean(axis=1), np.abs(losses).mean(axis=1)
    resampled = losses @ weights.T
    diffs, deviations = means[:, None] - means, resampled[:, None] - resampled
    errors = np.sqrt(np.einsum("ijk,ijk->ij", deviations, deviations) / len(weights))
    rounding = _ROUNDING * np.maximum(sizes[:, None], sizes)
    with np.errstate(divide="ignore", invalid="ignore"):
        t_stats = np.where(np.abs(diffs) > rounding, diffs / errors, 0.0)
    precision = 1 / np.where(errors > rounding, errors, np.inf)

    # The order of elimination needs no bootstrap, so each pair's replicates are read only once.
    alive, order, observed, ranges = np.arange(len(losses)), [], [], []
    while len(alive):
        max_t = t_stats[alive][:, alive].max(axis=1)
        worst = alive[max_t.argmax()]
        order.append(worst)
        observed.append(max_t.max())
        ranges.append(np.abs(deviations[worst, alive] * precision[worst, alive, None]).max(axis=0))
        alive = alive[alive != worst]
    simulated = np.maximum.accumulate(ranges[::-1])[::-1]
    pvalues = np.empty(len(losses))
    pvalues[order] = np.maximum.accumulate((simulated >= np.c_[observed]).mean(axis=1))
    return pvalues


def diebold_mariano(
    loss_a: Any, loss_b: Any, horizon: int = 1, *, blocks: int | None = None
) -> FrameOrSeries:
    """Test whether two forecasts have the same mean loss (Diebold and Mariano 1995).

    The statistic has the small-sample correction of Harvey, Leybourne and Newbold (1997).

    Args:
        loss_a, loss_b: Losses, dates x series or one series. Pandas objects are matched by
            label, and arrays by position.
        horizon: How many steps ahead the forecasts look, so how far their errors overlap.
        blocks: Take instead a t test of the means of so many blocks, such as 6 (Ibragimov and
            Müller, 2010). It is the safer if the losses' difference is persistent.

    Returns:
        One row per series: the statistic, negative where `a` is better, and its two-sided pvalue.

    Examples:
        >>> squares = np.random.default_rng(0).normal(size=1000) ** 2
        >>> test = diebold_mariano((squares - 1) ** 2, (squares - 2) ** 2)
        >>> bool(test["statistic"] < 0), bool(test["pvalue"] < 0.01)
        (True, True)
    """
    horizon = require_count("horizon", horizon)
    dataset, (first, second) = align({"loss_a": loss_a, "loss_b": loss_b})
    count = _BLOCKS if blocks is None else require_count("blocks", blocks, minimum=2)
    by_blocks, block_pvalue = _block_test(first, second, count)
    statistic, pvalue = (by_blocks, block_pvalue) if blocks else dm_test(first, second, horizon)
    warn_of(
        dataset,
        np.isnan(statistic),
        f"nothing was tested: fewer than {blocks or horizon + 1} rows have both losses, or one is "
        "infinite.",
    )
    persistent = statistic**2 > _VARIANCE_RATIO * by_blocks**2
    warn_of(
        dataset,
        persistent & (pvalue <= _LEVEL) & (block_pvalue > _LEVEL),
        "the losses' difference is persistent, so pvalue is too small. Pass blocks=6.",
    )
    return dataset.by_column(np.column_stack([statistic, pvalue]), ["statistic", "pvalue"])


def _block_test(loss_a: Floats, loss_b: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the t ratio of the mean differences in consecutive blocks, and its p-value."""
    from scipy.special import stdtr

    ratios = np.full(len(loss_a), np.nan)
    with np.errstate(all="ignore"):
        for series, known in enumerate(jointly_observed(loss_a, loss_b)):
            if known.sum() >= count:
                blocks = np.array_split(loss_a[series, known] - loss_b[series, known], count)
                means = np.array([block.mean() for block in blocks])
                means /= np.abs(means).max() or 1.0
                ratio = means.mean() / means.std(ddof=1) * count**0.5
                ratios[series] = ratio if means.any() else 0.0
    return ratios, 2 * stdtr(count - 1, -np.abs(ratios))


def model_confidence_set(
    losses: Any, *, n_boot: int = 1000, block: int | None = None, seed: int = 0
) -> FrameOrSeries:
    """Return each model's p-value. Those above 0.1 make up the 90% model confidence set.

    This is the procedure of Hansen, Lunde and Nason (2011), with the range statistic and a circular
    block bootstrap.

    Args:
        losses: A mapping from each model's name to its losses (dates x series, or one
            series), or for one series a table of dates x models.
        n_boot: The number of bootstrap replicates.
        block: The length of resampled blocks; by default the cube root of the sample size.
        seed: For the bootstrap.

    Returns:
        Series x models, or a Series of models for one series. A model with no losses for a series
        gets NaN, and the others are compared on their common sample.

    Examples:
        >>> squares = np.random.default_rng(0).normal(size=1000) ** 2
        >>> losses = {"right": (squares - 1) ** 2, "too high": (squares - 2) ** 2}
        >>> model_confidence_set(losses).to_dict()
        {'right': 1.0, 'too high': 0.0}
    """
    n_boot = require_count("n_boot", n_boot, minimum=2)
    seed = require_count("seed", seed, minimum=0)
    block = None if block is None else require_count("block", block)
    models, dataset, arrays = _read_losses(losses)
    # Stacking every series at once would copy all the losses.
    pvalues = np.empty((len(dataset.names), len(models)))
    for rows in dataset.chunks():
        stacked = np.stack([array[rows] for array in arrays])
        pvalues[rows] = confidence_set(stacked, n_boot=n_boot, block=block, seed=seed).T
    warn_of(
        dataset,
        np.isnan(pvalues.sum(axis=1)),
        "some p-values are NaN: a model has no losses or an infinite one, or the models share "
        "fewer than 2 rows.",
    )
    return dataset.by_column(pvalues, models)


def _read_losses(losses: Any) -> tuple[pd.Index, Dataset, list[Floats]]:
    if isinstance(losses, Mapping) and not hasattr(losses, "dims"):  # Not xarray.
        models, tables = pd.Index(list(losses)), list(losses.values())
    else:
        columns = read_table("losses", losses)
        columns.warn_of_order()
        models, tables = columns.columns, list(columns.values.T)
    if len(models) < 2:
        raise ValueError(
            "losses must hold at least two models: a mapping from their names to their losses, or "
            "a table of dates x models."
        )
    given = {f"losses[{model!r}]": table for model, table in zip(models, tables, strict=True)}
    return models, *align(given, optional=given)
