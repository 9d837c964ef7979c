"""Running an estimator over a whole data set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.status import warn_of_statuses, was_usable
from jaxvol._util.stored_names import FIT_CHUNK, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_choice
from jaxvol.data.dataset import Dataset
from jaxvol.data.screening import Screening, screen_returns
from jaxvol.estimation.batched_formulas import columns, variance_property
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.flags import persistence, unexpected
from jaxvol.estimation.job import Job, checkpoint_key
from jaxvol.estimation.prepare import raw_panel
from jaxvol.estimation.regimes.em import em, has_em
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Solver
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol.parallel.executors import Task
from jaxvol.parallel.runner import Runner, Work
from jaxvol.warnings import SUSPECT_FACTOR, warn_of_series

_TOLERABLE_ROUNDING = 1e-6
_MAX_INFORMATIVE_PERSISTENCE = 0.999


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
        self._screening = np.zeros((len(Screening._fields), len(job.data.names)))
        screening = Screening(*self._screening)
        self.fitted = FittedState(job.data, job.estimator, estimates, _screening=screening)

    @property
    def work(self) -> Work:
        data, engine = self._job.data, self._job.estimator.engine
        sends_data = data.on_disk is None or not data.on_disk.shared
        count, length = len(data.names), data.cells_per_series
        return Work(count, length, self._task, self._keep, sends_data, engine)

    def warn_of_reading(self) -> None:
        data = self._job.data
        if data.on_disk is not None:
            data.on_disk.warn(data.names, np.concatenate(self._quality_flags))

    def warn(self) -> None:
        fitted, names = self.fitted, self._job.data.names
        self.warn_of_reading()
        _warn_of_rounding(fitted)
        warn_of_statuses(fitted.estimates.status, names)
        if self._params is None:
            flags = unexpected(fitted.flags, fitted.model)
        else:
            flags = fitted.data_flags
            _warn_of_units(fitted)
        warn_of_flags(flags, names, was_usable(fitted.estimates.status))

    def _task(self, series: slice) -> Task:
        job = self._job.part(series)
        if job.data.on_disk is not None and not job.data.on_disk.shared:
            job = job._replace(data=job.data.read()[0])
        return partial(_estimate, job, None if self._params is None else self._params[series])

    def _keep(self, series: slice, result: dict[str, Any]) -> None:
        chunk = from_stored(FIT_CHUNK, result)
        self.fitted.estimates.put(series, Estimates.from_stored(chunk["estimates"]))
        self._quality_flags.append(chunk["quality_flags"])
        if (screening := result.get("screening")) is None:
            screening = self._job.data.take(series).screening
        self._screening[:, series] = screening
        if self._each is not None:
            self._each(self.fitted.take(series))


def _estimate(job: Job, params: Floats | None) -> dict[str, Any]:
    data, quality_flags = job.data.read()
    raw, engine = raw_panel(data), job.estimator.engine
    if params is None:
        estimates = job.estimator.fit(raw, job.fixed, job.start, job.solver)
    else:
        estimates = job.estimator.filter(raw, params)
    chunk = to_stored(FIT_CHUNK, estimates=estimates.to_stored(), quality_flags=quality_flags)
    # Rows of returns alone are in the engine's memory already.
    values = engine.place(raw.rows).reshape(data.shape) if raw.rows.shape[1] == 1 else data.values
    return chunk | {"screening": np.array(screen_returns(values, engine))}


def run_fit(
    job: Job, runner: Runner, each: Callable[[FittedState], object] | None = None
) -> FittedState:
    return _run(job, Fitting(job, each=each), runner)


def run_refit(fitted: FittedState, runner: Runner) -> FittedState:
    start = ParamValues(fitted.model.param_names, fitted.estimates.params, warm=True)
    job = Job(fitted.data, fitted.estimator, fitted.estimates.fixed, start, newton)
    fitting = Fitting(job)
    fitting.fitted = replace(fitting.fitted, all_returns=fitted.all_returns)
    return _run(job, fitting, runner)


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


def _warn_of_units(fitted: FittedState) -> None:
    """Set the returns against the long-run volatility of parameters that came from elsewhere."""
    model, params = fitted.model, fitted.estimates.params
    if model.input_names and fitted.in_sample.on_disk is None:
        sizes = pd.DataFrame(np.abs(fitted.std_residuals.T)).median()
        message = (
            "For $count series ($names) the volatility is far from the size of the returns. Give "
            "the returns and the inputs in the units that the parameters were estimated in."
        )
        warn_of_series(fitted.in_sample.names, (sizes < 0.2) | (sizes > 2.0), message)
        return
    if model.variance_regressors:
        return
    with np.errstate(all="ignore"):
        volatility = np.sqrt(variance_property(model, "long_run_variance", params))
        ratios = fitted.screening.typical_size / volatility
        # Near a unit root the long-run level says little of any one sample.
        known = (ratios > 0) & (persistence(model, params) < _MAX_INFORMATIVE_PERSISTENCE)
    message = (
        f"For $count series ($names) the returns are over {SUSPECT_FACTOR:g} times larger or "
        "smaller than the parameters imply. Give both in the same units: per cent or decimals."
    )
    suspect = known & ((ratios > SUSPECT_FACTOR) | (ratios < 1 / SUSPECT_FACTOR))
    warn_of_series(fitted.in_sample.names, suspect, message)


def _warn_of_rounding(fitted: FittedState) -> None:
    model, data = fitted.model, fitted.in_sample
    if "rounding_error" not in model.extras.own:
        return
    with np.errstate(all="ignore"):
        squares = [np.nansum(data.take(chunk).values ** 2, axis=1) for chunk in data.chunks()]
        size = np.concatenate(squares) / fitted.estimates.nobs
        error = model.extras.rounding_error(columns(model, fitted.estimates.params), size[:, None])
    message = (
        f"$count series ($names) are too small for {model.variance} to express in their units, "
        "so their volatility and forecasts are imprecise. Multiply the returns by 100 or more."
    )
    warn_of_series(data.names, error[:, 0] > _TOLERABLE_ROUNDING, message)
