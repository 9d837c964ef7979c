"""`fit` and `filter`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jaxvol.api.fit import Fit
from jaxvol.arguments import require_choice
from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.engines import choose_engine
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fixed import require_feasible
from jaxvol.estimation.given import Given, read_given
from jaxvol.estimation.likelihood import START_UP_RULES, Likelihood
from jaxvol.estimation.newton import newton
from jaxvol.estimation.search import Solver
from jaxvol.estimation.space import CONSTRAINT_SETTINGS
from jaxvol.estimation.status import warn_of_statuses
from jaxvol.models.model import Model, as_model
from jaxvol.progress import progress_bar
from jaxvol.warnings import DataWarning, some_of, warn


def fit(
    data: Any,
    model: Model | str = "garch(1,1)",
    *,
    fixed: Any = None,
    start: Any = None,
    init: str = "sample",
    constraints: str = "stationary",
    engine: str = "auto",
    solver: Any = "newton",
    threads: int | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Fit a model to every series by maximum likelihood.

    A series that cannot be fitted gets a status that says why, and never affects another.

    Args:
        data: Returns, with time down the rows and one series a column; or one series alone.
            Missing values are skipped.
        model: Model text such as "ar(1)+gjr(1,1)+t", or a `Model`.
        fixed: Parameters to hold at given values, in the units of the data: a mapping from names
            to numbers or to one number a series, or a table like `fit.params`.
        start: Starting values for any of the parameters, in the same forms.
        init: How the variance starts: "sample", "backcast" (as in `arch`) or "unconditional".
        constraints: "stationary" (positive coefficients, persistence at most 1), "positive", or
            "none" (any coefficients that keep the variance positive in the sample).
        engine: "simd", "xla", or "auto" for the faster on this machine.
        solver: "newton", "lbfgs", or any optax optimiser.
        threads: The most threads to use. By default, one for each core that the process may use.
        progress: Whether to show a progress bar; "auto" does on long work in a terminal.
    """
    dataset, model = Dataset.of(data), as_model(model)
    held = read_given("fixed", fixed, model, dataset.names)
    first = read_given("start", start, model, dataset.names)
    solve = _solver(solver)
    estimator = _estimator(model, held.names, init, constraints, engine, threads)
    require_feasible(estimator, held.values)

    def estimate(chunk: slice) -> Estimates:
        given = Given(first.names, first.values[chunk])
        return estimator.fit(dataset.values[chunk], held.values[chunk], given, solve)

    return _run(dataset, estimator, estimate, progress)


def filter(
    data: Any,
    model: Model | str,
    params: Any,
    *,
    init: str = "sample",
    engine: str = "auto",
    threads: int | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Evaluate a model at given parameters, estimating nothing.

    `params` is a mapping from every parameter's name to a number or to one number a series, or a
    table like `fit.params`. The other arguments are those of `fit`. A series' status is
    "converged" if its likelihood is finite.
    """
    dataset, model = Dataset.of(data), as_model(model)
    values = read_given("params", params, model, dataset.names, complete=True).values
    estimator = _estimator(model, (), init, "none", engine, threads)

    def evaluate(chunk: slice) -> Estimates:
        return estimator.filter(dataset.values[chunk], values[chunk])

    return _run(dataset, estimator, evaluate, progress)


def _estimator(
    model: Model,
    fixed: tuple[str, ...],
    init: str,
    constraints: str,
    engine: str,
    threads: int | None,
) -> Estimator:
    require_choice("init", init, START_UP_RULES)
    require_choice("constraints", constraints, CONSTRAINT_SETTINGS)
    likelihood = Likelihood(model, init)
    chosen = choose_engine(engine, threads, likelihood, likelihood.signature)
    return Estimator(likelihood, fixed, constraints, chosen)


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
    dataset: Dataset, estimator: Estimator, work: Callable[[slice], Estimates], progress: bool | str
) -> Fit:
    chunks = []
    with progress_bar(progress, str(estimator.likelihood.model), len(dataset.names)) as report:
        for chunk in dataset.chunks():
            chunks.append(work(chunk))
            report(chunk.stop)
    estimates = Estimates.join(chunks)
    if len(levels := dataset.names[estimates.levels]):
        warn(
            f"{len(levels):,} of {len(dataset.names):,} series look like price levels, not returns "
            f"({some_of(list(levels))}). Use np.log(prices).diff(), or jv.read_returns on a file.",
            DataWarning,
        )
    warn_of_statuses(estimates.status, dataset.names)
    return Fit(dataset, estimator, estimates)
