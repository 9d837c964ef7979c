"""`fit` and `filter`, and the checks that turn their arguments into a job for the estimator."""

import math
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from jaxvol._util.validation import nearest
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.inputs import GivenInputs, read_regressors, with_inputs, with_regressors
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.job import FitSpec, Job, require_feasible
from jaxvol.estimation.likelihood import checked_likelihood
from jaxvol.estimation.model_checks import require_right_units, require_standardised
from jaxvol.estimation.parameter_space import TARGET
from jaxvol.estimation.run import run_filter, run_fit, solver_for
from jaxvol.estimation.user_params import ParamValues, read_params, read_values
from jaxvol.io.scanning import names_parquet, scan_returns
from jaxvol.io.writing import require_room, require_writable, table_writer
from jaxvol.models.model import Model, as_model
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.result import Fit

# The Hessian's code grows with the square of this, and takes minutes to compile beyond it.
_MAX_PARAMETERS = 80
# Each lag of the variance or the residual that feeds back carries a Hessian of its own.
_MAX_SECOND_DERIVATIVES = 60_000


def fit(
    data: Any,
    model: Model | str = "garch(1,1)",
    *,
    x: Any = None,
    variance_x: Any = None,
    high: Any = None,
    low: Any = None,
    realised: Any = None,
    inputs: Mapping[str, Any] | None = None,
    fixed: Any = None,
    start: Any = None,
    init: str = "sample",
    constraints: str = "stationary",
    variance_targeting: bool = False,
    zeros: str = "auto",
    engine: str = "auto",
    solver: Any = "newton",
    threads: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Fit a model to every series by maximum likelihood.

    A series that cannot be fitted gets a status that says why, and never affects another. The
    default model is the GARCH(1,1) of Bollerslev (1986), with a constant mean and normal errors.

    Args:
        data: Returns, with time down the rows and one column per series; or one series alone,
            or a long (date, ticker) panel. Pandas, Polars, Arrow, xarray and NumPy all serve. Rows
            are put in date order, and missing values are skipped. A Parquet file or folder, a
            `scan_returns` or a large memory-mapped array is read a chunk at a time.
        model: Model text such as "ar(1)+gjr(1,1)+t", or a `Model`.
        x: Regressors in the mean, time x regressor, which all series share. Row t explains the
            return of row t. Tables with dates line up by date, and others by position. For
            a regressor that differs by series, map its name to a table laid out like `data`.
        variance_x: Regressors that add to the variance's `omega`, in the same form.
        high, low: Each day's highest and lowest prices, laid out like `data`, for "parkinson".
        realised: Each day's realised measure of variance, likewise, for "realgarch". Row t holds
            that of day t, in any units.
        inputs: Such tables by name, for a variance that declares `inputs` of its own.
        fixed: Parameters to hold at given values, in the units of the data: a mapping from names
            to numbers or to one number per series, or a table like `fit.params`.
        start: Starting values for any of the parameters, in the same forms. An earlier `Fit` of
            this model gives a warm start, which skips the multistart.
        init: The variance initialisation: "sample", "backcast" (as `arch`) or "unconditional".
        constraints: "stationary" (positive coefficients, persistence at most 1), "positive", or
            "none" (any coefficients that keep the variance positive in the sample).
        variance_targeting: Set `omega` so that the long-run variance is that of the residuals.
        zeros: "skip" takes returns of exactly zero as days without trade, and fits the other
            days. "keep" takes them as returns. "auto" skips them where they are many.
        engine: "simd" (the CPU), "gpu", "xla", or "auto": "simd", unless a job repays a GPU.
        solver: "newton", "lbfgs", any optax optimiser, or for "mixture" and "markov" also "em".
        threads: The most threads to use. By default, one for each core that the process may use,
            or with an executor one for each task.
        executor: A `dask.distributed.Client` or a `concurrent.futures` executor to fit the chunks.
        checkpoint: A folder that keeps finished chunks, from which the same call resumes.
        chunk_size: The most series per chunk. It moves no result, but by rounding on "xla".
        output: A .csv, .parquet, .json or .xlsx file that gets `to_frame()`.
        progress: Whether to show a progress bar; "auto" does on long work in a terminal.

    Returns:
        A `Fit`. Its `params` are series x parameter, and its `volatility` is dates x series. For
        one series given alone, they lose the series axis.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> fit = jv.fit(returns, "garch")
        >>> fit.status.tolist()
        ['converged', 'converged']
        >>> fit.params[["alpha[1]", "beta[1]"]].round(2)
           alpha[1]  beta[1]
        0      0.08     0.87
        1      0.10     0.86
        >>> jv.fit(returns[0], "garch+t", fixed={"mu": 0.0}).params.index.tolist()
        ['mu', 'omega', 'alpha[1]', 'beta[1]', 'nu']
    """
    runner = Runner(progress, executor, checkpoint, chunk_size, threads)
    dataset = as_dataset(data, zeros, lazy=True)
    given = GivenInputs(
        x=x, variance_x=variance_x, high=high, low=low, realised=realised, inputs=inputs
    )
    spec = FitSpec(
        model=as_model(model),
        fixed=fixed,
        init=init,
        constraints=constraints,
        variance_targeting=variance_targeting,
        zeros=zeros,
        start=start,
        solver=solver,
        engine=engine,
        threads=threads,
    )
    job = plan(dataset, spec, given)
    given.warn_of_unused([job.model])
    if output is None:
        return Fit(run_fit(job, runner))
    named = [Path(data)] if isinstance(data, str | os.PathLike) else []
    require_writable(Path(output), named if dataset.on_disk is None else dataset.on_disk.paths)
    require_room(Path(output), len(dataset.names), job.model.param_names, dataset.names)
    with table_writer(Path(output)) as write:
        return Fit(run_fit(job, runner, lambda chunk: write(Fit(chunk).to_frame())))


def as_dataset(data: Any, zeros: str | None = None, *, lazy: bool = False) -> Dataset:
    """Read the argument `data`, which may name Parquet. If `lazy`, what is on disk stays there."""
    if isinstance(data, str | os.PathLike) and names_parquet(Path(data).expanduser()):
        data = scan_returns(data)
    return Dataset.of(data, lazy=lazy, returns=zeros != "keep")


def read_settings(model: Model | str, settings: Mapping[str, Any]) -> tuple[FitSpec, GivenInputs]:
    """Sort the keywords that a function passes on to `fit` into settings and further data."""
    of_data = [field.name for field in fields(GivenInputs)]
    known = [*of_data, *(field.name for field in (*fields(FitSpec), *fields(Runner)))]
    known.remove("model")
    for name in settings.keys() - known:
        raise TypeError(f"There is no argument {name!r}.{nearest(name, known)}")
    tables = {name: value for name, value in settings.items() if name in of_data}
    others = {name: value for name, value in settings.items() if name not in of_data}
    return FitSpec(model=as_model(model), **others), GivenInputs(**tables)


def plan(data: Dataset, spec: FitSpec, given: GivenInputs | None = None, repeats: float = 1) -> Job:
    """Check the settings against the data, and return the job.

    Args:
        data: The returns.
        spec: The settings.
        given: Regressors and inputs to add to the data. Those of an earlier fit have theirs.
        repeats: How many times each observation will be fitted, for the choice of an engine.
    """
    if given is not None:
        data, spec = _with_inputs(data, spec, given)
    model = spec.model
    fixed = read_values("fixed", spec.fixed, model, data.names)
    if isinstance(spec.start, Fit):
        start = read_values("start", _earlier(spec.start, data), model, data.names)
        start = start._replace(warm=start.names == model.param_names)
    else:
        start = read_values("start", spec.start, model, data.names)
    solver = solver_for(spec.solver, model)
    names = (*fixed.names, TARGET) if spec.variance_targeting else fixed.names
    estimator = estimator_for(spec, names, fixed, repeats * math.prod(data.shape))
    require_feasible(estimator, fixed.values)
    return Job(data, estimator, fixed.values, start, solver)


def filter(
    data: Any,
    model: Model | str,
    params: Any,
    *,
    x: Any = None,
    variance_x: Any = None,
    high: Any = None,
    low: Any = None,
    realised: Any = None,
    inputs: Mapping[str, Any] | None = None,
    init: str = "sample",
    zeros: str = "auto",
    engine: str = "auto",
    threads: int | None = None,
    progress: bool | str = "auto",
) -> Fit:
    """Evaluate a model at given parameters, estimating nothing.

    Args:
        data, model: As in `fit`.
        params: A mapping from every parameter's name to a number or to one number per series, or a
            table like `fit.params`.
        x, variance_x, high, low, realised, inputs: As in `fit`.
        init, zeros, engine, threads, progress: As in `fit`.

    Returns:
        A `Fit` at those parameters, with their likelihood, volatility and forecasts, but no
        standard errors. A series' status is "converged" if its likelihood is finite.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> known = jv.filter(returns, "garch", params)
        >>> known.volatility.shape
        (1000, 2)
        >>> bool((known.loglik <= jv.fit(returns, "garch").loglik).all())
        True
    """
    given = GivenInputs(
        x=x, variance_x=variance_x, high=high, low=low, realised=realised, inputs=inputs
    )
    spec = FitSpec(model=as_model(model), init=init, zeros=zeros, engine=engine, threads=threads)
    dataset, spec = _with_inputs(as_dataset(data, zeros, lazy=True), spec, given)
    given.warn_of_unused([spec.model])
    values = read_params(params, spec.model, dataset.names)
    estimator = estimator_for(spec, (), ParamValues(spec.model.param_names, values))
    return Fit(run_filter(dataset, estimator, values, Runner(progress)))


def _with_inputs(data: Dataset, spec: FitSpec, given: GivenInputs) -> tuple[Dataset, FitSpec]:
    regressors = read_regressors(given.x, given.variance_x, data, data.names)
    model = spec.model.with_regressors(regressors.mean, regressors.variance)
    data = with_inputs(with_regressors(data, regressors.values), model, given)
    return data, replace(spec, model=model)


def _earlier(fit: Fit, dataset: Dataset) -> FrameOrSeries | None:
    """Return an earlier fit's estimates, with NaN for the series that are new."""
    params = fit.params
    if params.ndim == 1:
        return params if params.notna().all() else None
    return params.reindex(dataset.names)


def estimator_for(
    spec: FitSpec, fixed: tuple[str, ...], given: ParamValues, observations: float = 0
) -> Estimator:
    """Check that the model can be estimated with the parameters `fixed` at the values `given`."""
    model = spec.model
    model.require_identified()
    likelihood = checked_likelihood(model, spec.init)
    if len(model.parameters) > _MAX_PARAMETERS:
        raise ValueError(
            f"model has {len(model.parameters)} parameters, and the limit is {_MAX_PARAMETERS}. "
            "Pick lags with a list, as in ar([1,5,22]), or use fewer regressors."
        )
    feedback = len(model.names_in_role("memory")) + len(model.mean.q)
    if (size := feedback * len(model.parameters) ** 2) > _MAX_SECOND_DERIVATIVES:
        raise ValueError(
            f"{model} would take minutes to compile: its {feedback} beta and MA terms, times the "
            f"square of its {len(model.parameters)} parameters, make {size:,}, and the limit is "
            f"{_MAX_SECOND_DERIVATIVES:,}. Pick lags with a list, as in garch([1,5,22],1)."
        )
    require_right_units(model)
    require_standardised(model)
    engine = resolve_engine(spec.engine, spec.threads, likelihood, observations, given)
    return Estimator(likelihood, fixed, spec.constraints, engine, zeros=spec.zeros)
