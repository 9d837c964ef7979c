"""The likelihood-ratio test, with scaled chi-square or bootstrap p-values.

A null on the boundary takes the chi-square mixture of Self and Liang (1987).

Under a quasi-likelihood the ratio is a weighted sum of chi-squares (Kent 1982).
The weights are the eigenvalues of the sandwich covariance over the inverse Hessian. Restrictions
on the mean take theirs from the alternative's covariances. Those on the variance share one
(Francq and Zakoian 2009), which is far less noisy: the variance of the score of the innovations'
scale over its information. For a Gaussian likelihood that is (kurtosis - 1) / 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol._util.linalg import diagonal_scale, invert_definite, outer
from jaxvol._util.status import has_estimates, succeeded
from jaxvol._util.typing import Floats, Scalars
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.covariances import COVARIANCE_KINDS
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.filtering import period_shape
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations, ResampledInnovations
from jaxvol.inference.resampling import Original, Replicates, Resampler, rank_pvalues
from jaxvol.models.inputs import has_measurement
from jaxvol.models.model import Model
from jaxvol.models.parameters import Component, Params
from jaxvol.models.variances.base import defines
from jaxvol.warnings import ConvergenceWarning, JaxvolWarning, warn, warn_of_series
from jaxvol_kernels import Order, Panel, Stage

_UNIDENTIFIED = "not identified under the null"
_NESTING_TOLERANCE = 0.01
_TIE_TOLERANCE = 1e-7
# A smaller weight is taken as 1, so that a well-specified model keeps the textbook p-value. It is
# mostly sampling error, and would move the size of a 5% test by about one point.
_MIN_WEIGHT = 1.1
# A Bartlett-type correction for tests of a power or a shift, which weak ARCH effects barely
# identify. Both constants were chosen by simulation: the greatest excess of the ratio at one degree
# of freedom, and the strength of the ARCH effects at which it has halved.
_MAX_EXCESS, _HALVING_STRENGTH = 0.8, 50.0


@dataclass(frozen=True)
class _Restrictions:
    """What a null restricts in its alternative, which decides the distribution of the ratio."""

    null: FittedState
    alternative: FittedState

    @cached_property
    def df(self) -> int:
        return self.alternative.estimator.n_estimated - self.null.estimator.n_estimated

    @cached_property
    def on_mean(self) -> list[str]:
        """The parameters of the mean that only the alternative estimates."""
        null, alternative = (_estimated(each, each.model.mean) for each in self._both)
        return sorted(alternative - null)[: self.df]

    @cached_property
    def on_distribution(self) -> bool:
        """Whether the null says something of the innovations' distribution, as regimes do too."""
        null, alternative = (_estimated(each, each.model.dist) for each in self._both)
        has_regimes = any(each.model.variance.n_components > 1 for each in self._both)
        same_family = self.null.model.dist == self.alternative.model.dist
        return has_regimes or not same_family or null != alternative

    @property
    def on_news_shape(self) -> bool:
        """Whether the power or the shift of the news impact curve is restricted."""
        null, alternative = (_estimated(each, each.model.variance) for each in self._both)
        # These act only through the news' slope, so they are not identified where that is 0.
        return bool(self._roles(alternative - null) & {"shift", "power"})

    @property
    def normal_on_boundary(self) -> bool:
        """Whether the null is the normal, which lies just beyond the alternative's range."""
        return self.null.model.dist.is_normal and self.alternative.model.dist.has_normal_limit

    @property
    def integrated(self) -> bool:
        """Whether the null has a persistence of one, and the alternative is of another kind."""
        null, alternative = self.null.model, self.alternative.model
        is_alike = isinstance(alternative.variance, type(null.variance))
        return null.extras.always_integrated and not is_alike

    @cached_property
    def irregularity(self) -> str | None:
        """Why the ratio is far from any chi-square distribution, if it is (Davies 1987)."""
        null, alternative = self.null.model, self.alternative.model
        parts = (null.dist, alternative.dist), (null.variance, alternative.variance)
        if any(larger.n_components > smaller.n_components for smaller, larger in parts):
            return f"An extra component or regime is {_UNIDENTIFIED}"
        if null.has_prior or alternative.has_prior:
            return "Estimates under a prior do not maximise the likelihood"
        if any(defines(each.variance, "quasi_log_density") for each in (null, alternative)):
            return "The likelihood is a quasi-likelihood of the model's own"
        mean = alternative.mean
        if self._added & set(mean.ar_names) and self._added & set(mean.ma_names):
            return f"An extra pair of AR and MA roots may cancel, and is {_UNIDENTIFIED}"
        if self.integrated:
            return "The null has a unit root in the variance"
        if self._unidentified_variance:
            return f"Some of the variance's parameters are {_UNIDENTIFIED}"
        return None

    @property
    def uses_sandwich(self) -> bool:
        """Whether the alternative's covariances are needed, and mean something."""
        return bool(self.on_mean) and not (self.on_distribution or self.irregularity)

    @property
    def _both(self) -> tuple[FittedState, FittedState]:
        return self.null, self.alternative

    @cached_property
    def _added(self) -> set[str]:
        return _present(self.alternative) - _present(self.null)

    @property
    def _unidentified_variance(self) -> bool:
        null, alternative = self.null.model, self.alternative.model
        estimated = _estimated(self.alternative, alternative.variance)
        if alternative.names_in_role("trend") and not null.names_in_role("trend"):
            return True
        slopes = set(null.names_in_role("news", "asymmetry"))
        without_news = null.names_in_role("news") and not slopes & _present(self.null)
        if without_news or (null.extras.ignores_returns and not null.variance_regressors):
            return bool(self._roles(estimated) - {"intercept", "news", "asymmetry"})
        # Extra lags of both alpha and beta allow a common factor, as in ARMA.
        added = self._roles(self._added & estimated)
        return "news" in added and bool(added & {"memory", "rotation", "shift"})

    def _roles(self, names: set[str]) -> set[str]:
        """Return the roles that these parameters have in the alternative."""
        return {p.role for p in self.alternative.model.parameters if p.name in names}


def _estimated(fitted: FittedState, part: Component) -> set[str]:
    names = {parameter.name for parameter in part.parameters if not parameter.derived}
    return names - {*fitted.estimator.fixed, *fitted.model.shape_names}


def _present(fitted: FittedState) -> set[str]:
    """Return the parameters' names, less those that are fixed at zero."""
    fixed = zip(fitted.estimator.fixed, fitted.estimates.fixed.T, strict=False)
    return set(fitted.model.param_names) - {name for name, values in fixed if np.any(values == 0)}


class _ScaledChiSquare(NamedTuple):
    """For each series, the ratio over `scale` is about chi-square with `df` degrees of freedom."""

    scale: Floats
    df: Floats


def _null_distribution(
    restrictions: _Restrictions, null: Callable[[], FittedState], alternative: Estimates
) -> _ScaledChiSquare:
    """Match two moments of the weighted sum (Satterthwaite 1946), for the fits or their refits.

    `null` is called only if its residuals are needed, since its data may lie on a device.
    """
    n_mean = len(restrictions.on_mean)
    counts = np.array([n_mean, restrictions.df - n_mean])
    weights = np.ones((2, len(alternative.params)))
    if restrictions.uses_sandwich:
        weights[0] = _sandwich_weight(restrictions, alternative)
    if counts[1] and not restrictions.on_distribution:
        weights[1] = _scale_weight(null())
    weights = np.where(weights > _MIN_WEIGHT, weights, 1.0)
    if counts[1] and restrictions.on_news_shape:
        excess = _MAX_EXCESS / np.sqrt(counts[1])
        weights[1] *= 1 + excess / (1 + _arch_strength(null()) / _HALVING_STRENGTH)
    total, squares = counts @ weights, counts @ weights**2
    return _ScaledChiSquare(squares / total, total**2 / squares)


def _sandwich_weight(restrictions: _Restrictions, alternative: Estimates) -> Floats:
    """Return the mean eigenvalue for the mean's restrictions, or NaN without a covariance."""
    names = restrictions.on_mean
    columns = [restrictions.alternative.model.param_names.index(name) for name in names]
    blocks = alternative.covariances[:, :, columns][:, :, :, columns]
    sandwich, hessian = (blocks[:, COVARIANCE_KINDS.index(kind)] for kind in ("robust", "hessian"))
    with np.errstate(all="ignore"):
        scale = diagonal_scale(hessian)
        inverse, definite = invert_definite(hessian / outer(scale, scale))
        trace = np.einsum("nij,nji->n", sandwich / outer(scale, scale), inverse)
    return np.where(definite, trace / len(names), np.nan)


@dataclass(frozen=True)
class _ScaleLikelihood:
    """The likelihood of standardised residuals in their log scale. Constants: the estimates."""

    model: Model

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, params: Scalars, constants: Scalars, _: None) -> tuple[Any, tuple[()]]:
        return (params[0], self.model.named(constants)), ()

    def _step(self, context: tuple[Any, Params], state: Any, row: Scalars) -> tuple[Any, Scalars]:
        log_scale, params = context
        params = {**params, **dict(zip(self.model.shape_names, row[1:], strict=True))}
        log_density = self.model.dist.log_density(params, row[0] * jnp.exp(-log_scale))
        return state, (log_density - log_scale,)


def _scale_weight(fitted: FittedState) -> Floats:
    z, params = fitted.std_residuals, fitted.estimates.params
    known = np.isfinite(z)
    lengths, weights = known.sum(axis=1), np.full(len(z), np.nan)
    if (rows := lengths > 0).any():
        shapes = fitted.outputs(period_shape) if fitted.model.shape_names else ()
        columns = np.column_stack([values[known] for values in (z, *shapes)])
        panel = Panel.packed(columns, lengths[rows], params[rows])
        at, engine = np.zeros((len(panel), 1)), fitted.estimator.engine
        totals = engine.totals(_ScaleLikelihood(fitted.model), at, panel, Order.SCORES)
        variance = totals.scores[:, 0, 0] - totals.gradient[:, 0] ** 2 / panel.lengths
        with np.errstate(all="ignore"):
            weights[rows] = variance / -totals.hessian[:, 0, 0]
    return weights


def _arch_strength(fitted: FittedState) -> Floats:
    """Return the weighted Gaussian ratio of the fitted volatility against a constant one."""
    known = np.isfinite(fitted.std_residuals)
    nobs = known.sum(axis=1)

    def mean(values: Floats) -> Floats:
        return values.sum(axis=1, where=known) / nobs

    with np.errstate(all="ignore"):
        squares, variances = fitted.std_residuals**2, fitted.paths.volatility**2
        gain = np.log(mean(squares * variances) / mean(squares)) - mean(np.log(variances))
        kurtosis = mean(squares**2) / mean(squares) ** 2
        return np.maximum(nobs * gain, 0) / np.maximum((kurtosis - 1) / 2, 1)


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
    restrictions = _Restrictions(null, alternative)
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
    scale, df = _null_distribution(restrictions, lambda: null, alternative.estimates)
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
    restrictions: _Restrictions, n_boot: int, seed: int, progress: bool | str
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
        values = [log_ratio / _null_distribution(restrictions, null_fit, free).scale]
        if hasattr(dist, "u_statistic") and null.model.dist.is_normal:
            params = zip(alternative.model.param_names, free.params.T, strict=True)
            values.append(dist.u_statistic(dict(params)))
        return np.where(estimated, values, np.nan)

    status = np.maximum(null.estimates.status, alternative.estimates.status)
    series = np.flatnonzero(succeeded(status))
    resampler, larger = Resampler(innovations, series, n_boot, seed), Original(alternative, series)

    def of_replicates(chunk: Replicates) -> Floats:
        refits = chunk.refit(resampler.original)
        free = chunk.refit(larger, restrictions.uses_sandwich).estimates
        return statistics(refits.estimates, free, lambda: refits.fitted).T

    observed = statistics(null.estimates, alternative.estimates, lambda: null)
    simulated = np.moveaxis(resampler.run(of_replicates, len(observed), progress), 2, 0)
    # Ratios that differ only by the solver's tolerance are ties.
    pvalues, usable = rank_pvalues(observed - _TIE_TOLERANCE, simulated)
    columns = {"pvalue": pvalues[0], "n_boot": usable[0]}
    if len(observed) > 1:
        columns |= {"u": observed[1], "u_pvalue": pvalues[1]}
    return columns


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
