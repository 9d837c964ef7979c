"""The likelihood-ratio test, with scaled chi-square or bootstrap p-values.

A null on the boundary takes the chi-square mixture of Self and Liang (1987).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.status import has_estimates, succeeded
from jaxvol._util.typing import Floats
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, ResampledInnovations
from jaxvol.inference.ratio_scale import null_distribution, uses_sandwich
from jaxvol.inference.resampling import Original, Replicates, Resampler, rank_pvalues
from jaxvol.inference.restrictions import Restrictions
from jaxvol.models.inputs import has_measurement
from jaxvol.warnings import ConvergenceWarning, JaxvolWarning, warn, warn_of_series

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
    restrictions = Restrictions(null, alternative)
    if restrictions.df < 1:
        raise ValueError(
            f"alternative_fit estimates {alternative.estimator.n_estimated} parameters, and "
            f"null_fit {null.estimator.n_estimated}. Put the smaller model first."
        )
    converged = succeeded(np.maximum(null.estimates.status, alternative.estimates.status))
    log_ratio = np.where(converged, alternative.estimates.loglik - null.estimates.loglik, np.nan)
    statistic = 2 * np.maximum(log_ratio, 0)
    message = (
        "The alternative's likelihood is below the null's for $count series ($names). Check that "
        "it nests the null; their statistic is 0."
    )
    if not (restrictions.normal_on_boundary or restrictions.integrated):
        lower = log_ratio < -_NESTING_TOLERANCE
        warn_of_series(null.in_sample.names, lower, message, ConvergenceWarning)
    scale, df = null_distribution(restrictions, lambda: null, alternative.estimates)
    columns = {"statistic": statistic, "df": np.full(len(log_ratio), restrictions.df)}
    if n_boot:
        columns |= _bootstrapped(restrictions, n_boot, seed, progress)
    elif restrictions.irregularity:
        columns["pvalue"] = np.full_like(statistic, np.nan)
        warn(
            f"{restrictions.irregularity}, so the ratio has no chi-square distribution and pvalue "
            "is NaN. Pass n_boot=199 for a bootstrap.",
            JaxvolWarning,
        )
    else:
        columns["pvalue"] = pvalue = chdtrc(df, statistic / scale)
        if restrictions.normal_on_boundary:
            fewer = chdtrc(df - 1, statistic / scale) if restrictions.df > 1 else statistic <= 0
            columns["pvalue"] = (pvalue + fewer) / 2
    columns["scale"] = np.where(converged, scale, np.nan)
    table = pd.DataFrame(columns, null.in_sample.names)
    return table.iloc[0] if null.in_sample.single else table


def _bootstrapped(
    restrictions: Restrictions, n_boot: int, seed: int, progress: bool | str
) -> dict[str, Any]:
    """Rank the ratio, and a mixture's distance from normality, among those of the null's paths."""
    null, alternative = restrictions.null, restrictions.alternative
    dist = alternative.model.dist
    # A distribution that is not under test may be wrong, and the ratio depends on the true one.
    innovations = (Innovations if restrictions.on_distribution else ResampledInnovations)(null)

    def statistics(
        restricted: Estimates, free: Estimates, null_fit: Callable[[], FittedState]
    ) -> Floats:
        # Under the null an alternative has flat ridges, so a fit at max_iter counts.
        estimated = has_estimates(np.maximum(restricted.status, free.status))
        log_ratio = np.maximum(free.loglik - restricted.loglik, 0)
        # Scaled, it is nearer a pivot, which the bootstrap approximates better.
        found = [log_ratio / null_distribution(restrictions, null_fit, free).scale]
        if hasattr(dist, "u_statistic") and null.model.dist.is_normal:
            params = zip(alternative.model.param_names, free.params.T, strict=True)
            found.append(dist.u_statistic(dict(params)))
        return np.where(estimated, found, np.nan)

    status = np.maximum(null.estimates.status, alternative.estimates.status)
    series = np.flatnonzero(succeeded(status))
    resampler, larger = Resampler(innovations, series, n_boot, seed), Original(alternative, series)

    def of_replicates(chunk: Replicates) -> Floats:
        refits = chunk.refit(resampler.original)
        free = chunk.refit(larger, uses_sandwich(restrictions)).estimates
        return statistics(refits.estimates, free, lambda: refits.fitted).T

    observed = statistics(null.estimates, alternative.estimates, lambda: null)
    simulated = np.moveaxis(resampler.run(of_replicates, len(observed), progress), 2, 0)
    # Ratios that differ only by the solver's tolerance are ties.
    pvalues, usable = rank_pvalues(observed - _TIE_TOLERANCE, simulated)
    columns = {"pvalue": pvalues[0], "n_boot": usable[0]}
    return columns | ({"u": observed[1], "u_pvalue": pvalues[1]} if len(observed) > 1 else {})


def _require_same_sample(null: FittedState, alternative: FittedState) -> None:
    if null.later or alternative.later:
        raise ValueError("An updated fit is no longer at its maximum. Call refit() on it first.")
    if not null.in_sample.names.equals(alternative.in_sample.names):
        raise ValueError("null_fit and alternative_fit must hold the same series, in one order.")
    joint = [fitted for fitted in (null, alternative) if has_measurement(fitted.model.variance)]
    measures = [
        each.in_sample.series_inputs[:, :, -len(each.model.input_names) :] for each in joint
    ]
    if joint and not (len(joint) == 2 and np.array_equal(measures[0], measures[1])):
        raise ValueError(
            f"The likelihood of {joint[0].model.variance} includes its measure's, so the other fit "
            "must be of the same measure. Compare other models with jv.compare or jv.select."
        )
    if not np.array_equal(null.zero_inflated, alternative.zero_inflated):
        raise ValueError("One fit skips zeros that the other keeps. Give both the same zeros=.")
    samples = [(fitted.in_sample, fitted.model.mean.hold_back) for fitted in (null, alternative)]
    first, second = (data.values[data.after_first(lags)] for data, lags in samples)
    if not np.array_equal(first, second):
        raise ValueError(
            "null_fit and alternative_fit do not score the same returns. If their AR lags differ, "
            "take both from jv.select(data, [null, alternative]).fits, which share a sample."
        )
