"""The likelihood-ratio test, with chi-square or parametric bootstrap p-values.

A null on the boundary takes the chi-square mixture of Self and Liang (1987).
"""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.progress import progress_bar
from jaxvol._util.status import has_estimates, succeeded
from jaxvol._util.typing import Floats
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations
from jaxvol.inference.resampling import rank_pvalues, replicates
from jaxvol.models import IGARCH, BetaT, Model, Normal, NormalMixture, SkewT, StudentT
from jaxvol.warnings import ConvergenceWarning, JaxvolWarning, warn, warn_of_series

# The normal lies at infinitely many degrees of freedom, just beyond the range of these.
_FAT_TAILED = (StudentT(), SkewT(), BetaT())
_NESTING_TOLERANCE = 0.01
_TIE_TOLERANCE = 1e-7


def likelihood_ratio(
    null: FittedState, alternative: FittedState, n_boot: int, seed: int, progress: bool | str
) -> FrameOrSeries:
    from scipy.special import chdtrc  # Slow to import, and fitting never needs it.

    _require_same_sample(null, alternative)
    if alternative.estimator.first_step:
        raise ValueError(
            f"{alternative.model.variance} is not fitted by maximum likelihood, so the ratio has "
            "no known distribution. Compare the models with jv.compare instead."
        )
    df = alternative.estimator.n_estimated - null.estimator.n_estimated
    if df < 1:
        raise ValueError(
            f"alternative_fit estimates {alternative.estimator.n_estimated} parameters, and "
            f"null_fit {null.estimator.n_estimated}. Put the smaller model first."
        )
    converged = succeeded(np.maximum(null.estimates.status, alternative.estimates.status))
    log_ratio = np.where(converged, alternative.estimates.loglik - null.estimates.loglik, np.nan)
    statistic = 2 * np.maximum(log_ratio, 0)
    on_boundary = null.model.dist == Normal() and alternative.model.dist in _FAT_TAILED
    on_boundary |= _is_integrated_case(null, alternative)
    message = (
        "The alternative's likelihood is below the null's for $count series ($names). Check that "
        "it nests the null; their statistic is 0."
    )
    if not on_boundary:
        lower = log_ratio < -_NESTING_TOLERANCE
        warn_of_series(null.in_sample.names, lower, message, ConvergenceWarning)
    columns = {"statistic": statistic, "df": np.full(len(log_ratio), df)}
    if n_boot:
        columns |= _bootstrapped(null, alternative, n_boot, seed, progress)
    elif _adds_components(null.model, alternative.model):
        columns["pvalue"] = np.full_like(statistic, np.nan)
        warn(
            "An extra component or regime is not identified under the null, so the ratio has no "
            "chi-square distribution and pvalue is NaN. Pass n_boot=199 for a bootstrap.",
            JaxvolWarning,
        )
    else:
        columns["pvalue"] = pvalue = chdtrc(df, statistic)
        if on_boundary:
            fewer = chdtrc(df - 1, statistic) if df > 1 else statistic <= 0
            columns["pvalue"] = (pvalue + fewer) / 2
    table = pd.DataFrame(columns, null.in_sample.names)
    return table.iloc[0] if null.in_sample.single else table


def _bootstrapped(
    null: FittedState, alternative: FittedState, n_boot: int, seed: int, progress: bool | str
) -> dict[str, Any]:
    """Rank the ratio, and a mixture's distance from normality, among those of the null's paths."""
    dist = alternative.model.dist

    def statistics(null: FittedState, alternative: FittedState) -> Floats:
        # Under the null an alternative has flat ridges, so a fit at max_iter counts.
        estimated = has_estimates(np.maximum(null.estimates.status, alternative.estimates.status))
        found = [np.maximum(alternative.estimates.loglik - null.estimates.loglik, 0)]
        if isinstance(dist, NormalMixture) and null.model.dist == Normal():
            params = zip(alternative.model.param_names, alternative.estimates.params.T, strict=True)
            found.append(dist.u_statistic(dict(params)))
        return np.where(estimated, found, np.nan)

    status = np.maximum(null.estimates.status, alternative.estimates.status)
    series = np.flatnonzero(succeeded(status))
    observed, done = statistics(null, alternative), 0
    simulated = np.full((*observed.shape, n_boot), np.nan)
    with progress_bar(progress, "bootstrap", len(series) * n_boot) as report:
        for chunk in replicates(Innovations(null), series, n_boot, seed):
            refits = chunk.refit(null), chunk.refit(alternative)
            simulated[:, chunk.series, chunk.numbers] = statistics(*refits)
            report(done := done + len(chunk.series))
    # Ratios that differ only by the solver's tolerance are ties.
    pvalues, usable = rank_pvalues(observed - _TIE_TOLERANCE, simulated)
    columns = {"pvalue": pvalues[0], "n_boot": usable[0]}
    return columns | ({"u": observed[1], "u_pvalue": pvalues[1]} if len(observed) > 1 else {})


def _is_integrated_case(null: FittedState, alternative: FittedState) -> bool:
    """Return whether the null lies on the alternative's bound of a persistence of one."""
    integrated = [isinstance(fitted.model.variance, IGARCH) for fitted in (null, alternative)]
    return integrated == [True, False] and alternative.estimator.constraints == "stationary"


def _adds_components(null: Model, alternative: Model) -> bool:
    parts = (null.dist, alternative.dist), (null.variance, alternative.variance)
    return any(larger.n_components > smaller.n_components for smaller, larger in parts)


def _require_same_sample(null: FittedState, alternative: FittedState) -> None:
    if null.later or alternative.later:
        raise ValueError("An updated fit is no longer at its maximum. Call refit() on it first.")
    if not null.in_sample.names.equals(alternative.in_sample.names):
        raise ValueError("null_fit and alternative_fit must hold the same series, in one order.")
    samples = [(fitted.in_sample, fitted.model.mean.hold_back) for fitted in (null, alternative)]
    first, second = (data.values[data.after_first(lags)] for data, lags in samples)
    if not np.array_equal(first, second):
        raise ValueError(
            "null_fit and alternative_fit do not score the same returns. If their AR lags differ, "
            "take both from jv.select(data, [null, alternative]).fits, which share a sample."
        )
