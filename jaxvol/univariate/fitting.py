"""`fit` and `filter`."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from jaxvol._util.validation import nearest, require_choice
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.regressor_layout import with_regressors
from jaxvol.data.regressors import read_regressors
from jaxvol.data.series_inputs import GivenInputs, with_inputs
from jaxvol.data.zeros import ZERO_SETTINGS
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.feasibility import require_feasible
from jaxvol.estimation.job import Job
from jaxvol.estimation.likelihood import checked_likelihood
from jaxvol.estimation.parameter_space import CONSTRAINT_SETTINGS, TARGET
from jaxvol.estimation.run import run_filter, run_fit, solver_for
from jaxvol.estimation.strategy import estimation_strategy
from jaxvol.estimation.units import require_right_units
from jaxvol.estimation.user_params import ParamValues, read_params, read_values
from jaxvol.io.scanning import names_parquet, scan_returns
from jaxvol.io.writing import require_room, require_writable, table_writer
from jaxvol.models.model import Model, as_model
from jaxvol.models.variances.lagged import LaggedVariance
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.result import Fit

# The Hessian's code grows with the square of this, and takes minutes to compile beyond it.
_MAX_PARAMETERS = 80
# Each lag of the variance or the residual that feeds back carries a Hessian of its own.
_MAX_SECOND_DERIVATIVES = 60_000


@dataclass(frozen=True, kw_only=True)
class FitSettings(GivenInputs):
    """The arguments of `fit` that define the estimator, with the same defaults."""

    fixed: Any = None
    start: Any = None
    init: str = "sample"
    constraints: str = "stationary"
    variance_targeting: bool = False
    zeros: str = "auto"
    engine: str = "auto"
    solver: Any = "newton"
    threads: int | None = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        known = [field.name for field in (*fields(cls), *fields(Runner))]
        for name in arguments.keys() - known:
            raise TypeError(f"There is no argument {name!r}.{nearest(name, known)}")
        return cls(**arguments)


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

    A series that cannot be fitted gets a status that says why, and never affects another.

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
    """
    runner = Runner(progress, executor, checkpoint, chunk_size, threads)
    dataset = as_dataset(data, lazy=True)
    settings = FitSettings(
        x=x,
        variance_x=variance_x,
        high=high,
        low=low,
        realised=realised,
        inputs=inputs,
        fixed=fixed,
        start=start,
        init=init,
        constraints=constraints,
        variance_targeting=variance_targeting,
        zeros=zeros,
        engine=engine,
        solver=solver,
        threads=threads,
    )
    job = plan(dataset, model, settings)
    settings.warn_of_unused([job.model])
    if output is None:
        return Fit(run_fit(job, runner))
    named = [Path(data)] if isinstance(data, str | os.PathLike) else []
    require_writable(Path(output), named if dataset.on_disk is None else dataset.on_disk.paths)
    require_room(Path(output), len(dataset.names), job.model.param_names, dataset.names)
    with table_writer(Path(output)) as write:
        return Fit(run_fit(job, runner, lambda chunk: write(Fit(chunk).to_frame())))


def as_dataset(data: Any, *, lazy: bool = False) -> Dataset:
    """Read the argument `data`, which may name Parquet. If `lazy`, what is on disk stays there."""
    if isinstance(data, str | os.PathLike) and names_parquet(Path(data).expanduser()):
        data = scan_returns(data)
    return Dataset.of(data, lazy=lazy)


def plan(data: Dataset, model: Model | str, settings: FitSettings, repeats: float = 1) -> Job:
    """Read and check the arguments of `fit`. Each observation will be fitted `repeats` times."""
    dataset, model = _with_inputs(data, model, settings)
    fixed = read_values("fixed", settings.fixed, model, dataset.names)
    if isinstance(settings.start, Fit):
        start = read_values("start", _earlier(settings.start, dataset), model, dataset.names)
        start = start._replace(warm=start.names == model.param_names)
    else:
        start = read_values("start", settings.start, model, dataset.names)
    solver = solver_for(settings.solver, model)
    names = (*fixed.names, TARGET) if settings.variance_targeting else fixed.names
    estimator = _estimator(model, names, fixed, settings, repeats * math.prod(dataset.shape))
    require_feasible(estimator, fixed.values)
    return Job(dataset, estimator, fixed.values, start, solver)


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

    `params` maps every parameter's name to a number or to one number per series, or is a
    table like `fit.params`. The other arguments are those of `fit`. A series' status is
    "converged" if its likelihood is finite.
    """
    settings = FitSettings(
        x=x,
        variance_x=variance_x,
        high=high,
        low=low,
        realised=realised,
        inputs=inputs,
        init=init,
        zeros=zeros,
        engine=engine,
        threads=threads,
    )
    dataset, model = _with_inputs(as_dataset(data, lazy=True), model, settings)
    settings.warn_of_unused([model])
    values = read_params(params, model, dataset.names)
    estimator = _estimator(model, (), ParamValues(model.param_names, values), settings)
    return Fit(run_filter(dataset, estimator, values, Runner(progress)))


def _with_inputs(data: Dataset, model: Model | str, settings: FitSettings) -> tuple[Dataset, Model]:
    regressors = read_regressors(settings.x, settings.variance_x, data, data.names)
    model = as_model(model).with_regressors(regressors.mean, regressors.variance)
    return with_inputs(with_regressors(data, regressors.values), model, settings), model


def _earlier(fit: Fit, dataset: Dataset) -> FrameOrSeries | None:
    """Return an earlier fit's estimates, with NaN for the series that are new."""
    params = fit.params
    if params.ndim == 1:
        return params if params.notna().all() else None
    return params.reindex(dataset.names)


def _estimator(
    model: Model,
    fixed: tuple[str, ...],
    given: ParamValues,
    settings: FitSettings,
    observations: float = 0,
) -> Estimator:
    require_choice("constraints", settings.constraints, CONSTRAINT_SETTINGS)
    require_choice("zeros", settings.zeros, ZERO_SETTINGS)
    if isinstance(model.variance, LaggedVariance) and not (
        model.variance.p or model.variance_regressors
    ):
        raise ValueError(
            f"Nothing drives the variance of {model.variance}: p must be at least 1, unless you "
            "give variance_x."
        )
    likelihood = checked_likelihood(model, settings.init)
    if len(model.parameters) > _MAX_PARAMETERS:
        raise ValueError(
            f"model has {len(model.parameters)} parameters, and the limit is {_MAX_PARAMETERS}. "
            "Pick lags with a list, as in ar([1,5,22]), or use fewer regressors."
        )
    feedback = sum(name.startswith(("beta[", "ma[")) for name in model.param_names)
    if (size := feedback * len(model.parameters) ** 2) > _MAX_SECOND_DERIVATIVES:
        raise ValueError(
            f"{model} would take minutes to compile: its {feedback} beta and MA terms, times the "
            f"square of its {len(model.parameters)} parameters, make {size:,}, and the limit is "
            f"{_MAX_SECOND_DERIVATIVES:,}. Pick lags with a list, as in garch([1,5,22],1)."
        )
    estimation_strategy(model).require_identified()
    require_right_units(model)
    engine = resolve_engine(settings.engine, settings.threads, likelihood, observations, given)
    return Estimator(likelihood, fixed, settings.constraints, engine, zeros=settings.zeros)
