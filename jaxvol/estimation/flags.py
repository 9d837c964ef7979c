"""The flags that a fit raises, from its estimates, its filter and its ARMA roots."""

from collections.abc import Iterable
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from jaxvol._util.flags import Flag, Flags
from jaxvol._util.status import succeeded
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.collinearity import Equation, collinear_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import has_own
from jaxvol.estimation.batched_formulas import evaluate, variance_property
from jaxvol.estimation.estimates import Estimates, Finding
from jaxvol.estimation.estimator import Estimator, estimation_strategy
from jaxvol.estimation.filtering import instability
from jaxvol.estimation.solvers.projection import ACTIVE_TOLERANCE
from jaxvol.models.model import Model
from jaxvol.models.parameters import Lags
from jaxvol.parallel.chunks import slices

_UNIDENTIFIED = ("collinear", "no_arch", "cancelling_roots", "weak")


def persistence(model: Model, params: Floats) -> Floats:
    """Return each series' persistence, which is exactly 1 on that bound."""
    values = variance_property(model, "persistence", params)
    return np.where(np.abs(values - 1) <= ACTIVE_TOLERANCE, 1.0, values)


def bound_texts(names: tuple[str, ...], at_bound: Mask) -> NDArray[np.object_]:
    """List the active bounds of each row of series x bound."""
    texts = np.full(len(at_bound), "", dtype=object)
    for row in np.flatnonzero(at_bound.any(axis=1)):
        texts[row] = ", ".join(compress(names, at_bound[row]))
    return texts


def estimate_flags(
    estimator: Estimator,
    estimates: Estimates,
    data: Dataset,
    samples: Iterable[Mask],
    series: Iterable[int],
) -> dict[str, Flag]:
    """Flag each row of estimates, which was fitted to that sample of the rows of that series."""
    model = estimator.likelihood.model
    flags = {name: Flag(mask) for name, mask in estimation_strategy(model).flags(estimates).items()}
    # A moving average has no intercept to accumulate, so its forecasts stay flat.
    if not model.extras.always_integrated or model.intercepts[1]:
        flags["integrated"] = Flag(persistence(model, estimates.params) >= 1)
    if has_own(data, model):
        flags["collinear"] = collinear_flag(
            data.series_inputs, _equations(estimator), samples, series
        )
    elif model.n_regressors:
        flags["collinear"] = collinear_flag(data.regressors, _equations(estimator), samples)
    flags["no_arch"] = Flag(estimates.found(Finding.NO_ARCH))
    flags["cusp"] = Flag(estimates.found(Finding.CUSP))
    flags["non_invertible"] = Flag(_is_non_invertible(model, estimates.params))
    if model.mean.p and model.mean.q and estimator.n_free:
        flags["cancelling_roots"] = Flag(cancelling_roots(model, estimates.params, estimates.nobs))
    if estimator.n_free and estimator.with_covariance and estimates.covariances.shape[1]:
        flags["singular"] = Flag(_is_singular(estimator, estimates, flags))
    return flags


def _is_non_invertible(model: Model, params: Floats) -> Mask:
    raised = np.zeros(len(params), dtype=bool)
    if model.mean.q:
        raised |= _non_invertible_ma(model, params)
    if model.extras.may_be_noninvertible:
        stability = model.extras.invertibility_constraints
        slack = evaluate(model, "stability", lambda named: [*stability(named).values()], params)
        raised |= (slack < -ACTIVE_TOLERANCE).any(axis=1)
    return raised


def unstable_filter(flag: Flag, monitors: Floats) -> Flag:
    """Add the series whose filter met its bounds, or has a positive Lyapunov exponent."""
    clipped, log_growth = instability(monitors)

    def detail(series: int) -> str:
        return f"bounded {clipped[series]:,.0f} times" if clipped[series] else "not yet bounded"

    return Flag(flag.raised | (clipped > 0) | (log_growth > 0), detail)


def _is_singular(estimator: Estimator, estimates: Estimates, flags: Flags) -> Mask:
    """Return the fits that have no covariance matrix, for a reason that no other flag gives."""
    names = estimator.likelihood.model.param_names
    free = [names.index(parameter.name) for parameter in estimator.space().likelihood.free]
    variances = estimates.covariances[:, 1, free, free]
    movable = estimates.at_bound.sum(axis=1) < len(free)
    explained = [flags[name].raised for name in _UNIDENTIFIED if name in flags]
    missing = np.isnan(variances).all(axis=1) & movable & succeeded(estimates.status)
    return missing & ~np.any(explained, axis=0)


def unexpected(flags: Flags, model: Model) -> dict[str, Flag]:
    """Return the flags that deserve a warning: not one that follows from the choice of model."""
    chosen = model.extras.always_integrated
    return {name: flag for name, flag in flags.items() if not (chosen and name == "integrated")}


def _equations(estimator: Estimator) -> list[Equation]:
    model = estimator.likelihood.model
    names, count = model.mean.regressors, len(model.mean.regressors)
    intercepts: list[Equation] = [{name: None} if name else {} for name in model.intercepts]
    mean, variance = intercepts
    mean |= {name: column for column, name in enumerate(names)}
    variance |= {name: column for column, name in enumerate(model.omega_slopes, count)}
    return [
        {name: column for name, column in each.items() if name not in estimator.fixed}
        for each in (mean, variance)
    ]


# What the roots of fitted ARMA polynomials say against the fit.

# Fits to white noise stay below this in all but about 1% of series.
_DISTINCT = 20.0
_ON_THE_UNIT_CIRCLE = 1 - 1e-7


def cancelling_roots(model: Model, params: Floats, nobs: Indices) -> Mask:
    """Return whether an AR and an MA root are too close for a sample of this size to tell apart.

    The statistic approximates the likelihood ratio of that pair against none.
    """
    ar = _inverse_roots(model, params, "ar", model.mean.p)[:, :, None]
    ma = _inverse_roots(model, params, "ma", model.mean.q)[:, None, :]
    room = 1 - np.minimum(np.abs(ar), np.abs(ma)) ** 2
    close = nobs[:, None, None] * np.abs(ar - ma) ** 2 < _DISTINCT * room
    return np.asarray(close.any(axis=(1, 2)))


def _non_invertible_ma(model: Model, params: Floats) -> Mask:
    roots = _inverse_roots(model, params, "ma", model.mean.q)
    return np.asarray((np.abs(roots) > _ON_THE_UNIT_CIRCLE).any(axis=1))


def _inverse_roots(model: Model, params: Floats, kind: str, lags: Lags) -> NDArray[np.complex128]:
    """Return series x root: the eigenvalues of the companion matrix, or NaN."""
    values = params[:, [model.param_names.index(f"{kind}[{lag}]") for lag in lags]]
    # A polynomial in a power of the lag operator, as a seasonal one is, has its roots in that.
    step = np.gcd.reduce(model.mean.p + model.mean.q)
    known, order = np.isfinite(values).all(axis=1), lags[-1] // step
    roots = np.full((len(params), order), np.nan, dtype=np.complex128)
    for chunk in slices(len(rows := np.flatnonzero(known)), order**2):
        companion = np.tile(np.eye(order, k=-1), (len(rows[chunk]), 1, 1))
        companion[:, 0, np.array(lags) // step - 1] = values[rows[chunk]] * (
            1 if kind == "ar" else -1
        )
        roots[rows[chunk]] = np.linalg.eigvals(companion)
    return roots
