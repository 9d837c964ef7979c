"""Starting points: the model's own, screened by their likelihood, and the user's."""

import numpy as np

from jaxvol.estimation.formulas import rescaled
from jaxvol.estimation.given import Given
from jaxvol.estimation.problem import Problem
from jaxvol.models.parameters import Start
from jaxvol_kernels import Order
from jaxvol_kernels.panel import Floats


def default_point(problem: Problem) -> Floats:
    """Return the model's first starting values, whether or not they are feasible."""
    model = problem.space.likelihood.model
    return _point(problem, model.dist.starts()[0] | model.variance.starts()[0][0])


def screened_start(problem: Problem, group: list[Start]) -> Floats:
    """Return each series' best point among a group of the variance's starting values."""
    law_starts = problem.space.likelihood.model.dist.starts()
    best = _best(problem, np.stack([_point(problem, law_starts[0] | start) for start in group], 1))
    if len(law_starts) == 1:
        return best
    return _best(problem, np.stack([_point(problem, start, best) for start in law_starts], 1))


def with_given(problem: Problem, points: Floats, given: Given, scale: Floats) -> Floats:
    """Overwrite points with the user's values, where those give a finite likelihood."""
    space = problem.space
    model = space.likelihood.model
    params = space.to_user_units(points, problem.panel.constants).value
    for name, values in zip(given.names, given.values.T, strict=True):
        if name not in space.likelihood.fixed:
            np.copyto(params[:, model.param_names.index(name)], values, where=~np.isnan(values))
    free = [model.param_names.index(parameter.name) for parameter in space.likelihood.free]
    wanted = problem.project(space.convert(rescaled(model, params, 1 / scale)[:, free]))
    usable = np.isfinite(problem.cost(wanted, Order.VALUE).value)
    return np.where(usable[:, None], wanted, points)


def _point(problem: Problem, start: Start, base: Floats | None = None) -> Floats:
    """Return `start` for every series, with other values from `base` or from least squares."""
    space = problem.space
    mean = space.likelihood.model.mean
    names = [parameter.name for parameter in space.likelihood.free]
    if base is None:
        columns = problem.panel.constants.T[mean.held_back :]
        others = {p.name: column for p, column in zip(mean.parameters, columns, strict=False)}
    else:
        others = dict(zip(names, space.convert(base).T, strict=True))
    values = np.empty((len(problem), len(names)))
    for column, name in zip(values.T, names, strict=True):
        column[:] = start[name] if name in start else others[name]
    return space.convert(values)


def _best(problem: Problem, candidates: Floats) -> Floats:
    """Choose among series x candidate x coordinate."""
    count, choices, size = candidates.shape
    repeated = problem.take(np.repeat(np.arange(count), choices))
    points = repeated.project(candidates.reshape(-1, size))
    cost = repeated.cost(points, Order.VALUE).value.reshape(count, choices)
    return points.reshape(candidates.shape)[np.arange(count), cost.argmin(axis=1)]
