"""Starting points: the model's own, screened by their likelihood, and the user's."""

from typing import NamedTuple

import numpy as np

from jaxvol.estimation.formulas import rescaled
from jaxvol.estimation.given import Given
from jaxvol.estimation.problem import Problem
from jaxvol.models.parameters import Start
from jaxvol_kernels import Order
from jaxvol_kernels.panel import Floats

# The mean of |z| for daily returns, whose tails are about those of t with 5 degrees of freedom.
_USUAL_ABSOLUTE_MEAN = 0.74


class Screened(NamedTuple):
    """The best of some candidates for each series, and its cost."""

    point: Floats
    cost: Floats


def default_point(problem: Problem) -> Floats:
    """Return the model's first starting values, whether or not they are feasible."""
    model = problem.model
    first = model.dist.starts()[0] | model.variance.starts()[0][0]
    return _points(problem, [first], np.ones(len(problem)))[:, 0]


def typical_size(problem: Problem) -> Floats:
    """Return the standard deviation that standardised residuals would have without outliers."""
    return np.clip(problem.residual_moment(1) / _USUAL_ABSOLUTE_MEAN, 1e-4, 1.0)


def screen_regions(problem: Problem) -> list[Screened]:
    """Return the best starting point in each of the variance's groups, the usual group first."""
    model = problem.model
    usual, *others = model.variance.starts()
    laws = model.dist.starts()
    size = np.ones(len(problem))
    if model.dist.parameters and model.scalable:
        # A law with a shape discounts outliers, so its variance follows the typical residual.
        size = typical_size(problem)

    first = _best(problem, _points(problem, [laws[0] | start for start in usual], size))
    free = [parameter.name for parameter in problem.space.likelihood.free]
    shape = [free.index(name) for name in laws[0] if name in free]
    if shape and len(laws) > 1:
        candidates = np.repeat(first.point[:, None], len(laws) - 1, axis=1)
        reshaped = _points(problem, [law | usual[0] for law in laws[1:]], size)
        candidates[:, :, shape] = reshaped[:, :, shape]
        rival = _best(problem, candidates)
        wins = rival.cost < first.cost
        first.point[wins], first.cost[wins] = rival.point[wins], rival.cost[wins]

    regions = [first]
    for group in others:
        candidates = _points(problem, [laws[0] | start for start in group], size)
        candidates[:, :, shape] = first.point[:, None, shape]
        regions.append(_best(problem, candidates))
    return regions


def starting_at(problem: Problem, params: Floats) -> Screened:
    """Return standardised parameters (series x all of the model's) as a starting point."""
    return _best(problem, problem.space.coordinates(params)[:, None])


def with_given(problem: Problem, points: Floats, given: Given) -> Screened:
    """Overwrite points with the user's values, made feasible."""
    space = problem.space
    model = space.likelihood.model
    params = space.to_user_units(points, problem.panel.constants).value
    for name, values in zip(given.names, given.values.T, strict=True):
        if name not in space.likelihood.fixed:
            np.copyto(params[:, model.param_names.index(name)], values, where=~np.isnan(values))
    return starting_at(problem, rescaled(model, params, 1 / problem.scale))


def _points(problem: Problem, starts: list[Start], size: Floats) -> Floats:
    """Return series x start x coordinate, for residuals of this size about the fitted mean."""
    model = problem.model
    table = [[start.get(name, 0.0) for name in model.param_names] for start in starts]
    params = rescaled(model, np.tile(table, (len(problem), 1)), np.repeat(size, len(starts)))
    for parameter, values in zip(
        model.mean.linear.parameters, problem.least_squares.T, strict=True
    ):
        copies = list(map(model.param_names.index, model.copies(parameter.name)))
        params[:, copies] = np.repeat(values, len(starts))[:, None]
    points = problem.space.coordinates(params)
    return points.reshape(len(problem), len(starts), points.shape[1])


def _best(problem: Problem, candidates: Floats) -> Screened:
    """Choose among series x candidate x coordinate."""
    count, choices, size = candidates.shape
    repeated = problem.take(np.repeat(np.arange(count), choices))
    points = repeated.project(candidates.reshape(count * choices, size))
    cost = repeated.cost(points, Order.VALUE).value
    best = np.arange(count) * choices + cost.reshape(count, choices).argmin(axis=1)
    return Screened(points[best], cost[best])
