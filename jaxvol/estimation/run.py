"""Running an estimator over a whole data set."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.status import warn_of_statuses
from jaxvol._util.stored_names import FIT_CHUNK, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_choice
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.batched_formulas import columns
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.job import Job, checkpoint_key
from jaxvol.estimation.regimes.em import em, has_em
from jaxvol.estimation.regimes.transitions import warn_of_flags
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Solver
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol.parallel.executors import Task
from jaxvol.parallel.runner import Runner, Work
from jaxvol.warnings import warn_of_series

_TOLERABLE_ROUNDING = 1e-6


class Fitting:
    """A job as work for a runner, and the fitted state that fills as its chunks finish.

    With `params` (series x parameter), the model is evaluated there and nothing is estimated.
    `each` gets the fitted state of every chunk, in order.
    """

    def __init__(
        self,
        job: Job,
        params: Floats | None = None,
        each: Callable[[FittedState], object] | None = None,
    ) -> None:
        self._job, self._params, self._each = job, params, each
        self._quality_flags: list[Indices] = []
        estimates = job.estimator.empty_estimates(len(job.data.names))
        self.fitted = FittedState(job.data, job.estimator, estimates)

    @property
    def work(self) -> Work:
        data, engine = self._job.data, self._job.estimator.engine
        sends_data = data.on_disk is None or not data.on_disk.shared
        count, length = len(data.names), data.cells_per_series
        return Work(count, length, self._task, self._keep, sends_data, engine)

    def warn_of_data(self) -> None:
        data = self._job.data
        if data.on_disk is not None:
            data.on_disk.warn(data.names, np.concatenate(self._quality_flags))
        warn_of_levels(data.names, self.fitted.estimates.looks_like_prices)

    def warn(self) -> None:
        fitted, names = self.fitted, self._job.data.names
        self.warn_of_data()
        _warn_of_rounding(fitted)
        warn_of_statuses(fitted.estimates.status, names)
        if self._params is None:
            warn_of_flags(fitted.flags, names)

    def _task(self, series: slice) -> Task:
        job = self._job.part(series)
        if job.data.on_disk is not None and not job.data.on_disk.shared:
            job = job._replace(data=job.data.read()[0])
        return partial(_estimate, job, None if self._params is None else self._params[series])

    def _keep(self, series: slice, result: dict[str, Any]) -> None:
        chunk = from_stored(FIT_CHUNK, result)
        self.fitted.estimates.put(series, Estimates.from_stored(chunk["estimates"]))
        self._quality_flags.append(chunk["quality_flags"])
        if self._each is not None:
            self._each(self.fitted.take(series))


def _estimate(job: Job, params: Floats | None) -> dict[str, Any]:
    data, quality_flags = job.data.read()
    if params is None:
        estimates = job.estimator.fit(data, job.fixed, job.start, job.solver)
    else:
        estimates = job.estimator.filter(data, params)
    return to_stored(FIT_CHUNK, estimates=estimates.to_stored(), quality_flags=quality_flags)


def run_fit(
    job: Job, runner: Runner, each: Callable[[FittedState], object] | None = None
) -> FittedState:
    return _run(job, Fitting(job, each=each), runner)


def run_refit(fitted: FittedState, runner: Runner) -> FittedState:
    start = ParamValues(fitted.model.param_names, fitted.estimates.params, warm=True)
    job = Job(fitted.data, fitted.estimator, fitted.estimates.fixed, start, newton)
    return run_fit(job, runner)


def run_filter(data: Dataset, estimator: Estimator, params: Floats, runner: Runner) -> FittedState:
    job = Job(data, estimator, params[:, :0], ParamValues((), params[:, :0]), newton)
    return _run(job, Fitting(job, params), runner)


def solver_for(solver: Any, model: Model) -> Solver:
    if isinstance(solver, str):
        require_choice("solver", solver, ("newton", "lbfgs", "em"))
        if solver == "em":
            if not has_em(model):
                raise ValueError(
                    f"solver='em' cannot fit {model}. It is for mixture(k) and markov(k), with "
                    "normal or t errors. Use 'newton'."
                )
            return em
        if solver == "newton":
            return newton
    elif not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise TypeError(
            "solver must be 'newton', 'lbfgs', 'em' or an optax optimiser like optax.adam(0.01), "
            f"not {solver!r}."
        )
    from jaxvol.estimation.solvers.optax import as_optimiser, optax_search  # Optax loads slowly.

    return partial(optax_search, as_optimiser(solver))


def _run(job: Job, fitting: Fitting, runner: Runner) -> FittedState:
    runner.run(str(job.model), [fitting.work], lambda: checkpoint_key("fit", [job]))
    fitting.warn()
    return fitting.fitted


def warn_of_levels(names: pd.Index, flagged: Mask) -> None:
    message = (
        "$count series look like price levels, not returns ($names). Use np.log(prices).diff(), "
        "or jv.read_returns on a file."
    )
    warn_of_series(names, flagged, message)


def _warn_of_rounding(fitted: FittedState) -> None:
    variance, data = fitted.model.variance, fitted.in_sample
    params = columns(fitted.model, fitted.estimates.params)
    with np.errstate(all="ignore"):
        if not np.ndim(variance.rounding_error(params, 1.0)):
            return
        squares = [np.nansum(data.take(chunk).values ** 2, axis=1) for chunk in data.chunks()]
        size = np.concatenate(squares) / fitted.estimates.nobs
        error = variance.rounding_error(params, size[:, None])
    message = (
        f"$count series ($names) are too small for {variance} to express in their units, so "
        "their volatility and forecasts are imprecise. Multiply the returns by 100 or more."
    )
    warn_of_series(data.names, error[:, 0] > _TOLERABLE_ROUNDING, message)
