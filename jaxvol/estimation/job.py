"""A fit's settings and data as one job: its checkpoint key, and whether it is feasible."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.stored_names import MIXED_PRECISION_WRAPPER
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import ZERO_SETTINGS
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.parameter_space import CONSTRAINT_SETTINGS, TARGET
from jaxvol.estimation.solvers.problem import Problem, Solver
from jaxvol.estimation.solvers.starts import default_point
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.identity import is_built_in
from jaxvol.models.inputs import RANGE
from jaxvol.models.model import Model
from jaxvol.parallel.fingerprints import JobKey, as_partial_of, fingerprint, manifest
from jaxvol_kernels import Panel


@dataclass(frozen=True, kw_only=True)
class FitSpec:
    """All the settings of a fit, without its data. They and their defaults are those of `fit`.

    Whatever estimates a fit's model again takes this value from `FittedState.spec`.

    Examples:
        >>> spec = FitSpec(model=Model.parse("gjr+t"), fixed={"nu": 6})
        >>> spec.init, spec.constraints
        ('sample', 'stationary')
    """

    # What is estimated.
    model: Model
    fixed: Any = None
    init: str = "sample"
    constraints: str = "stationary"
    variance_targeting: bool = False
    zeros: str = "auto"
    # How the maximum is searched for.
    start: Any = None
    solver: Any = "newton"
    engine: str = "auto"
    threads: int | None = None

    def __post_init__(self) -> None:
        require_choice("constraints", self.constraints, CONSTRAINT_SETTINGS)
        require_bool("variance_targeting", self.variance_targeting)
        require_choice("zeros", self.zeros, ZERO_SETTINGS)


class Job(NamedTuple):
    """`fixed` and `start` have one row per series."""

    data: Dataset
    estimator: Estimator
    fixed: Floats
    start: ParamValues
    solver: Solver

    @property
    def model(self) -> Model:
        return self.estimator.likelihood.model

    def part(self, series: Indices | slice) -> "Job":
        data, fixed, start = self.data.part(series), self.fixed[series], self.start.take(series)
        return self._replace(data=data, fixed=fixed, start=start)


def checkpoint_key(call: str, jobs: Sequence[Job], **settings: object) -> JobKey:
    """Name all that the results of jobs on the same returns depend on, for a checkpoint."""
    data = jobs[0].data
    each = [
        {
            "model": (str(job.model), _own_parts(job.model)),
            "regressors": job.data.regressors if job.data.regressors.size else None,
            "ranges": job.data.series_inputs if _holds_range(job) else None,
            "fixed": (job.estimator.fixed, job.fixed.T.tolist()),
            "start": (job.start.names, job.start.values.T.tolist(), job.start.warm),
            "init": job.estimator.likelihood.init,
            "constraints": job.estimator.constraints,
            # Models that convolve have been saved under this name, whatever the engine.
            "engine": "xla" if job.model.extras.convolves else job.estimator.engine.name,
            "solver": job.solver,
        }
        for job in jobs
    ]
    values = data.on_disk.digest() if data.on_disk is not None else data.values
    named: dict[str, list[object]] = {name: [one[name] for one in each] for name in each[0]}
    named |= {"data": [values, data.names, data.dates], **{k: [x] for k, x in settings.items()}}
    if any(own := [job.data.series_inputs.size and not _holds_range(job) for job in jobs]):
        named["inputs"] = [job.data.series_inputs for job in compress(jobs, own)]
    if (zeros := jobs[0].estimator.zeros) != "auto":
        named["zeros"] = [zeros]
    models = [(str(job.model), job.model._identity) for job in jobs]
    identities = {"model": fingerprint(models)} if any(own for _, own in models) else {}
    former = _under_mixed_precision(call, jobs)
    return JobKey(manifest(call, **named), identities, former_digests=former)


def _under_mixed_precision(call: str, jobs: Sequence[Job]) -> dict[str, str]:
    """Return the digests that precision="mixed" changed. Its searches ended in float64 too."""
    solvers = [as_partial_of(MIXED_PRECISION_WRAPPER, job.solver) for job in jobs]
    return manifest(call, engine=["xla"] * len(jobs), solver=solvers)


def _holds_range(job: Job) -> bool:
    return (
        job.model.variance.inputs == (RANGE,)
        and job.data.series_inputs.shape[2] == 1
        and is_built_in(job.model.variance)
    )


def _own_parts(model: Model) -> list[object]:
    """Return the parts that the user wrote, which the model's text does not pin down."""
    parts = model.variance, model.mean, model.dist
    return [part for part in parts if not is_built_in(part)]


# Checking that fixed parameter values leave the constraints feasible.


def require_feasible(estimator: Estimator, fixed: Floats) -> None:
    """Raise if some series' fixed values break the constraints, whatever the free ones are."""
    if not estimator.fixed:
        return
    parameters = {p.name: p for p in estimator.likelihood.model.parameters}
    for name in estimator.fixed:
        if name != TARGET and parameters[name].derived:
            raise ValueError(
                f"fixed sets {name}, which follows from the others. Fix those instead."
            )
    if estimator.targeted:
        _require_targetable(estimator)
        fixed = np.column_stack([fixed, np.ones(len(fixed))])
    fixed = np.unique(fixed[~np.isnan(fixed).any(axis=1)], axis=0)
    if estimator.constraints == "none" or not fixed.size:
        return
    for name, values in zip(estimator.fixed, fixed.T, strict=True):
        if (
            name != TARGET
            and parameters[name].relaxable
            and parameters[name].lower >= 0 > values.min()
        ):
            raise ValueError(
                f"fixed sets {name} to {values.min():g}, but constraints="
                f"{estimator.constraints!r} keeps it positive. Pass constraints='none' to allow it."
            )

    space, count = estimator.space(search=True), len(fixed)
    # Feasibility depends on neither the data nor their scale, so empty series of scale one do.
    likelihood = estimator.likelihood
    known = Constants.of(likelihood.model, np.zeros((count, likelihood.signature.constants)))
    usual = np.tile([parameters[name].start for name in estimator.first_step], (count, 1))
    ones = np.ones((count, 1))
    known = known._replace(scale=ones, moments=np.ones((count, 2)), nobs=ones)
    known = known._replace(fixed=np.column_stack([fixed, usual]))
    no_rows = np.empty((0, likelihood.signature.inputs)), np.zeros(count, dtype=np.int64)
    panel = Panel.packed(*no_rows, known.packed())
    problem = Problem(space, panel, estimator.engine)
    if len(impossible := fixed[~problem.feasible(problem.project(default_point(problem)))]):
        values = ", ".join(
            f"{n} = {x:g}" for n, x in zip(estimator.fixed, impossible[0], strict=True)
        )
        raise ValueError(
            f"fixed sets {values}, which constraints={estimator.constraints!r} rules out. Change "
            "the values, or pass constraints='positive' (persistence may exceed 1) or 'none'."
        )


def _require_targetable(estimator: Estimator) -> None:
    model = estimator.likelihood.model
    if model.variance.n_components > 1:
        raise ValueError("variance_targeting does not apply to regimes. Fit them without.")
    intercept = model.intercepts[1]
    if intercept in estimator.fixed:
        raise ValueError("variance_targeting sets omega, so fixed cannot. Drop one of the two.")
    if intercept is None or not model.has_long_run_variance:
        raise ValueError(
            f"variance_targeting needs omega and a long-run variance, which {model.variance} "
            "lacks. Fit it without."
        )
