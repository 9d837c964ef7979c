"""Checking that fixed parameter values leave the constraints feasible."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.parameter_space import TARGET
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.estimation.solvers.starts import default_point
from jaxvol_kernels import Panel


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
