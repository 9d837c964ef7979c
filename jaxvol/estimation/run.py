"""Running an estimator over a whole data set."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.arguments import require_choice
from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.formulas import columns
from jaxvol.estimation.given import Given
from jaxvol.estimation.newton import newton
from jaxvol.estimation.problem import Solver
from jaxvol.estimation.record import Record
from jaxvol.estimation.regimes.em import em, has_em
from jaxvol.estimation.regimes.transitions import warn_of_flags
from jaxvol.estimation.status import warn_of_statuses
from jaxvol.models.model import Model
from jaxvol.models.regimes.model import RegimeModel
from jaxvol.progress import progress_bar
from jaxvol.warnings import DataWarning, some_of, warn
from jaxvol_kernels.panel import Flags, Floats

_TOLERABLE_ROUNDING = 1e-6


class Job(NamedTuple):
    """A call of `fit`, read and checked. `fixed` and `start` have one row a series."""

    data: Dataset
    estimator: Estimator
    fixed: Floats
    start: Given
    solver: Solver

    @property
    def model(self) -> Model:
        return self.estimator.likelihood.model


def run_fit(job: Job, progress: Any) -> Record:
    data, estimator, fixed, start, solver = job

    def estimate(chunk: slice) -> Estimates:
        return estimator.fit(data.take(chunk), fixed[chunk], start.take(chunk), solver)

    record = _run(data, estimator, estimate, progress)
    if isinstance(job.model, RegimeModel):
        warn_of_flags(job.model, record.estimates, data.names)
    return record


def run_refit(record: Record, progress: Any) -> Record:
    start = Given(record.model.param_names, record.estimates.params, warm=True)
    job = Job(record.data, record.estimator, record.estimates.fixed, start, newton)
    return run_fit(job, progress)


def run_filter(data: Dataset, estimator: Estimator, params: Floats, progress: Any) -> Record:
    def evaluate(chunk: slice) -> Estimates:
        return estimator.filter(data.take(chunk), params[chunk])

    return _run(data, estimator, evaluate, progress)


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
    warn_of_levels(data.names, record.estimates.levels)
    _warn_of_rounding(record)
    warn_of_statuses(record.estimates.status, data.names)
    return record


def warn_of_levels(names: pd.Index, flagged: Flags) -> None:
    if len(levels := names[flagged]):
        warn(
            f"{len(levels):,} of {len(names):,} series look like price levels, not returns "
            f"({some_of(list(levels))}). Use np.log(prices).diff(), or jv.read_returns on a file.",
            DataWarning,
        )


def _warn_of_rounding(record: Record) -> None:
    variance, data = record.model.variance, record.fitted
    params = columns(record.model, record.estimates.params)
    with np.errstate(all="ignore"):
        if not np.ndim(variance.rounding_error(params, 1.0)):
            return
        squares = [np.nansum(data.values[chunk] ** 2, axis=1) for chunk in data.chunks()]
        size = np.concatenate(squares) / record.estimates.nobs
        error = variance.rounding_error(params, size[:, None])
    if len(coarse := data.names[error[:, 0] > _TOLERABLE_ROUNDING]):
        warn(
            f"{len(coarse):,} of {len(data.names):,} series ({some_of(list(coarse))}) are too "
            f"small for {variance} to express in their units, so their volatility and forecasts "
            "are imprecise. Multiply the returns by 100 or more.",
            DataWarning,
        )
