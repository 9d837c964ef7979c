"""Bringing a fit up to date with revised data, which may have new series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxvol._util.status import has_estimates, was_usable
from jaxvol._util.typing import Indices, Mask
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.fitted_state import AsEstimated, FittedState
from jaxvol.estimation.job import Job
from jaxvol.estimation.run import run_fit
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.parallel.runner import Runner
from jaxvol.warnings import ConvergenceWarning, muted, some_of, warn_of_series


def revise(
    fitted: FittedState, data: Dataset, changed: Mask, refit_every: int | None, runner: Runner
) -> tuple[FittedState, Mask]:
    """Return the state on `data`, whose first series are the fit's, and which were estimated.

    A series without estimates is tried again whenever its data has `changed`. One with estimates
    keeps them, until it has `refit_every` more returns than they came from.
    """
    estimates, record = _with_room(fitted, data.names)
    due = changed & ~has_estimates(record.status)
    if refit_every is not None:
        nobs = data.lengths - fitted.model.mean.hold_back
        due |= nobs - record.nobs >= refit_every
    estimated = np.zeros(len(due), dtype=bool)
    if len(series := np.flatnonzero(due)):
        found = _estimate(fitted, data.take(series), estimates, series, runner)
        kept = has_estimates(record.status[series]) & ~has_estimates(found.status)
        message = "The refit of $count series ($names) failed, so they keep their last estimates."
        warn_of_series(data.names[series], kept, message, ConvergenceWarning)
        series, found = series[~kept], found.take(np.flatnonzero(~kept))
        estimates.put(series, found)
        record.nobs[series], record.status[series] = found.nobs, found.status
        estimated[series] = was_usable(found.status)
    state = replace(fitted, estimates=estimates, _as_estimated=record)
    return state.refiltered(data), estimated


def _with_room(fitted: FittedState, names: pd.Index) -> tuple[Estimates, AsEstimated]:
    """Return copies with a row for each name. New series take the fixed values that all share."""
    old, held = fitted.estimates, slice(len(fitted.in_sample.names))
    estimates = fitted.estimator.empty_estimates(len(names))
    estimates = estimates._replace(at_bound=np.zeros((len(names), old.at_bound.shape[1]), bool))
    record = AsEstimated(estimates.nobs.copy(), estimates.status.copy())
    if len(added := names[held.stop :]) and (old.fixed != old.fixed[0]).any():
        raise ValueError(
            f"The fit's fixed parameters differ by series, so it has none for the new series "
            f"{some_of(list(added))}. Leave those out, or fit all afresh."
        )
    estimates.fixed[:] = old.fixed[0]
    estimates.put(held, old)
    record.nobs[held], record.status[held] = fitted.as_estimated
    return estimates, record


def _estimate(
    fitted: FittedState, data: Dataset, estimates: Estimates, series: Indices, runner: Runner
) -> Estimates:
    """Fit from a cold start, so that the result does not depend on the earlier estimates."""
    fixed, estimator = estimates.fixed[series], fitted.estimator
    with muted():
        job = Job(data, estimator, fixed, ParamValues((), fixed[:, :0]), newton)
        found = run_fit(job, runner).estimates
    # A loaded fit keeps the bounds of its file.
    at_bound = np.zeros((len(series), len(fitted.bound_names)), dtype=bool)
    for column, name in enumerate(fitted.bound_names):
        if name in estimator.bound_names:
            at_bound[:, column] = found.at_bound[:, estimator.bound_names.index(name)]
    return found._replace(at_bound=at_bound)
