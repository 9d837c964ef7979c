"""Scoring several models' out-of-sample forecasts against one another."""

from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.risk.forecast_comparison import (
    confidence_set,
    diebold_mariano,
    forecast_losses,
    loss_summary,
)

LOSSES = ("qlike", "squared", "absolute")


def common_days(volatility: Floats) -> Mask:
    """Return series x time: the days forecast by every model (axis 0) that forecast any."""
    forecast = np.isfinite(volatility) & (volatility > 0)
    entered = forecast.any(axis=2, keepdims=True)
    return np.asarray((forecast | ~entered).all(axis=0) & entered.any(axis=0))


def score_models(
    residuals: Floats,
    volatility: Floats,
    loss: str,
    benchmark: int | None,
    confidence: float,
    **bootstrap: Any,
) -> dict[str, Any]:
    """Return columns of model x series, from model x series x time with NaN off the common days.

    Diebold-Mariano tests each model against the `benchmark`, or else against the series' best.
    """
    losses = forecast_losses(residuals, volatility)[loss]
    summaries = [loss_summary(*pair) for pair in zip(residuals, volatility, strict=True)]
    nobs = np.count_nonzero(~np.isnan(losses), axis=2)
    with np.errstate(invalid="ignore"):
        means = np.nansum(losses, axis=2) / nobs
    references = best_of(means) if benchmark is None else np.full(means.shape[1], benchmark)
    against = losses[references, np.arange(len(references))]
    statistic, pvalue = np.stack([diebold_mariano(each, against) for each in losses], axis=1)
    membership = confidence_set(losses, **bootstrap)
    return {
        "nobs": nobs,
        **{name: np.array([summary[name] for summary in summaries]) for name in summaries[0]},
        "rank": np.where(np.isnan(means), np.nan, 1 + (means[:, None] > means).sum(axis=1)),
        "dm": statistic,
        "dm_pvalue": pvalue,
        "mcs_pvalue": membership,
        "in_mcs": membership > 1 - confidence,
    }


def best_of(scores: Floats) -> Indices:
    """Return each series' model with the least score, from model x series."""
    return np.where(np.isnan(scores), np.inf, scores).argmin(axis=0)
