"""Running an estimator over a whole data set."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxvol.arguments import require_choice
from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.formulas import columns
from jaxvol.estimation.given import Given
from jaxvol.estimation.newton import newton
from jaxvol.estimation.problem import Solver
from jaxvol.estimation.record import Record
from jaxvol.estimation.status import warn_of_statuses
from jaxvol.models.variances.base import Variance
from jaxvol.progress import progress_bar
from jaxvol.warnings import DataWarning, some_of, warn
from jaxvol_kernels.panel import Floats

_TOLERABLE_ROUNDING = 1e-6


def run_fit(
    data: Dataset, estimator: Estimator, fixed: Floats, start: Given, solver: Any, progress: Any
) -> Record:
    solve = _solver(solver)

    def estimate(chunk: slice) -> Estimates:
        returns = data.values[chunk]
        return estimator.fit(returns, data.regressors, fixed[chunk], start.take(chunk), solve)

    return _run(data, estimator, estimate, progress)


def run_refit(record: Record, progress: Any) -> Record:
    names, params = record.model.param_names, record.estimates.params
    start = Given(names, params, warm=True)
    return run_fit(record.data, record.estimator, record.estimates.fixed, start, "newton", progress)


def run_filter(data: Dataset, estimator: Estimator, params: Floats, progress: Any) -> Record:
    def evaluate(chunk: slice) -> Estimates:
        return estimator.filter(data.values[chunk], data.regressors, params[chunk])

    return _run(data, estimator, evaluate, progress)


def _solver(solver: Any) -> Solver:
    if isinstance(solver, str):
        require_choice("solver", solver, ("newton", "lbfgs"))
        if solver == "newton":
            return newton
    elif not (hasattr(solver, "init") and hasattr(solver, "update")):
        raise TypeError(
            "solver must be 'newton', 'lbfgs' or an optax optimiser such as optax.adam(0.01), "
            f"not {solver!r}."
        )
    from jaxvol.estimation.optax_search import as_optimiser, optax_search  # Optax loads slowly.

    return partial(optax_search, as_optimiser(solver))


def _run(
    data: Dataset, estimator: Estimator, work: Callable[[slice], Estimates], progress: bool | str
) -> Record:
    chunks = []
    with progress_bar(progress, str(estimator.likelihood.model), len(data.names)) as report:
        for chunk in data.chunks():
            chunks.append(work(chunk))
            report(chunk.stop)
    record = Record(data, estimator, Estimates.join(chunks))
    warn_of_levels(record)
    _warn_of_rounding(record)
    warn_of_statuses(record.estimates.status, data.names)
    return record


def warn_of_levels(record: Record) -> None:
    names = record.fitted.names
    if len(levels := names[record.estimates.levels]):
        warn(
            f"{len(levels):,} of {len(names):,} series look like price levels, not returns "
            f"({some_of(list(levels))}). Use np.log(prices).diff(), or jv.read_returns on a file.",
            DataWarning,
        )


def _warn_of_rounding(record: Record) -> None:
    variance, data = record.model.variance, record.fitted
    if type(variance).rounding_error is Variance.rounding_error:
        return
    with np.errstate(all="ignore"):
        size = np.nansum(data.values**2, axis=1) / record.estimates.nobs
        error = variance.rounding_error(
            columns(record.model, record.estimates.params), size[:, None]
        )
    if len(coarse := data.names[error[:, 0] > _TOLERABLE_ROUNDING]):
        warn(
            f"{len(coarse):,} of {len(data.names):,} series ({some_of(list(coarse))}) are too "
            f"small for {variance} to express in their units, so their volatility and forecasts "
            "are imprecise. Multiply the returns by 100 or more.",
            DataWarning,
        )
