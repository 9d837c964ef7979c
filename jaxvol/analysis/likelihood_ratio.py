"""The asymptotic likelihood-ratio test."""

from typing import Any

import numpy as np

from jaxvol.estimation.record import Record
from jaxvol.estimation.status import Status
from jaxvol.models import IGARCH, BetaT, Model, Normal, SkewT, StudentT
from jaxvol.warnings import ConvergenceWarning, JaxvolWarning, some_of, warn

# Normal errors lie at infinitely many degrees of freedom, just beyond the t law's range.
_TAIL_LAWS = (StudentT(), SkewT(), BetaT())
_CLEARLY_LOWER = 0.01


def likelihood_ratio(null: Record, alternative: Record) -> Any:
    from scipy.special import chdtrc  # Slow to import, and fitting never needs it.

    _require_same_sample(null, alternative)
    if alternative.estimator.first_step:
        raise ValueError(
            f"{alternative.model.variance} is not fitted by maximum likelihood, so the ratio has "
            "no known law. Compare the models with jv.compare instead."
        )
    df = alternative.estimator.n_estimated - null.estimator.n_estimated
    if df < 1:
        raise ValueError(
            f"alternative_fit estimates {alternative.estimator.n_estimated} parameters, and "
            f"null_fit {null.estimator.n_estimated}. Put the smaller model first."
        )
    converged = np.maximum(null.estimates.status, alternative.estimates.status) <= Status.BOUNDARY
    gain = np.where(converged, alternative.estimates.loglik - null.estimates.loglik, np.nan)
    statistic = 2 * np.maximum(gain, 0)

    pvalue = chdtrc(df, statistic)
    on_edge = null.model.dist == Normal() and alternative.model.dist in _TAIL_LAWS
    if on_edge or _is_integrated_case(null, alternative):
        fewer = chdtrc(df - 1, statistic) if df > 1 else (statistic <= 0).astype(float)
        pvalue = (pvalue + fewer) / 2
    elif len(lower := null.fitted.names[gain < -_CLEARLY_LOWER]):
        warn(
            f"The alternative's likelihood is below the null's for {len(lower):,} series "
            f"({some_of(list(lower))}). Check that it nests the null; their statistic is 0.",
            ConvergenceWarning,
        )
    if _adds_components(null.model, alternative.model):
        pvalue = np.full_like(statistic, np.nan)
        warn(
            "An extra component or regime is not identified under the null, so the ratio has no "
            "chi-square law and pvalue is NaN. Compare the fits by their bic instead.",
            JaxvolWarning,
        )
    table = np.column_stack([statistic, np.full_like(statistic, df), pvalue])
    labelled = null.fitted.by_column(table, ["statistic", "df", "pvalue"])
    return labelled if null.fitted.single else labelled.astype({"df": int})


def _is_integrated_case(null: Record, alternative: Record) -> bool:
    """Return whether the null lies on the alternative's bound of a persistence of one."""
    integrated = [isinstance(record.model.variance, IGARCH) for record in (null, alternative)]
    return integrated == [True, False] and alternative.estimator.constraints == "stationary"


def _adds_components(null: Model, alternative: Model) -> bool:
    parts = (null.dist, alternative.dist), (null.variance, alternative.variance)
    return any(larger.n_components > smaller.n_components for smaller, larger in parts)


def _require_same_sample(null: Record, alternative: Record) -> None:
    if null.later or alternative.later:
        raise ValueError("An updated fit is no longer at its maximum. Call refit() on it first.")
    if not null.fitted.names.equals(alternative.fitted.names):
        raise ValueError("null_fit and alternative_fit must hold the same series, in one order.")
    if not np.array_equal(_scored(null), _scored(alternative)):
        raise ValueError(
            "null_fit and alternative_fit do not score the same returns. If their AR lags differ, "
            "take both from jv.select(data, [null, alternative]).fits, which share a sample."
        )


def _scored(record: Record) -> Any:
    """Return every return that has a term in the likelihood."""
    return record.fitted.values[record.fitted.after_first(record.model.mean.held_back)]
