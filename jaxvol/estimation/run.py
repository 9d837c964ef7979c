"""Running an estimator over a whole data set."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxvol.arguments import require_choice
from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.given import Given
from jaxvol.estimation.newton import newton
from jaxvol.estimation.problem import Solver
from jaxvol.estimation.record import Record
from jaxvol.estimation.status import warn_of_statuses
from jaxvol.progress import progress_bar
from jaxvol.warnings import DataWarning, some_of, warn
from jaxvol_kernels.panel import Floats


def run_fit(
    data: Dataset, estimator: Estimator, fixed: Floats, start: Given, solver: Any, progress: Any
) -> Record:
    solve = _solver(solver)

    def estimate(chunk: slice) -> Estimates:
        returns = data.values[chunk]
        return estimator.fit(returns, data.regressors, fixed[chunk], start.take(chunk), solve)

    return _run(data, estimator, estimate, progress)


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
    estimates = Estimates.join(chunks)
    if len(levels := data.names[estimates.levels]):
        warn(
            f"{len(levels):,} of {len(data.names):,} series look like price levels, not returns "
            f"({some_of(list(levels))}). Use np.log(prices).diff(), or jv.read_returns on a file.",
            DataWarning,
        )
    warn_of_statuses(estimates.status, data.names)
    return Record(data, estimator, estimates)
