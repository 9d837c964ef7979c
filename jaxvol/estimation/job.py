"""A fit's settings as one value, and the job that they make with some data."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

from jaxvol._util.stored_names import MIXED_PRECISION_WRAPPER
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import ZERO_SETTINGS
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.parameter_space import CONSTRAINT_SETTINGS
from jaxvol.estimation.solvers.problem import Solver
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.identity import is_built_in
from jaxvol.models.inputs import RANGE
from jaxvol.models.model import Model
from jaxvol.parallel.fingerprints import JobKey, as_partial_of, fingerprint, manifest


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
