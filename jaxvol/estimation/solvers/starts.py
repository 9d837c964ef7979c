"""Starting points: the model's own, screened by their likelihood, and the user's."""

from functools import lru_cache
from itertools import accumulate, count, pairwise
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.batched_formulas import evaluate, on_average, rescaled
from jaxvol.estimation.solvers.problem import Problem
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model

# The mean of |z| for daily returns, whose tails are about those of t with 5 degrees of freedom.
_USUAL_ABSOLUTE_MEAN = 0.74


class Screened(NamedTuple):
    """The best of some candidates for each series, and its cost."""

    point: Floats
    cost: Floats


def default_point(problem: Problem) -> Floats:
    """Return the model's first starting values, whether or not they are feasible."""
    return _points(problem, _candidates(problem.model)[0][:1], np.ones(len(problem)))[:, 0]


def typical_size(problem: Problem) -> Floats:
    """Return the standard deviation that standardised residuals would have without outliers."""
    return np.clip(problem.residual_moment(1) / _USUAL_ABSOLUTE_MEAN, 1e-4, 1.0)


def usual_start(problem: Problem) -> Screened:
    """Return the best starting point in the variance's usual group, with the best shape."""
    model = problem.model
    table, (usual, dists, *_) = _candidates(model)
    size = np.ones(len(problem))
    if model.dist.parameters and model.scalable:
        # A fat-tailed distribution discounts outliers, so its variance follows the typical size.
        size = typical_size(problem)
    points, shape = _points(problem, table[: len(usual + dists)], size), _shape_axes(problem)
    (first,) = _best(problem, points, [usual])
    if shape and dists:
        shapes = points[:, dists][:, :, shape]
        points[:, dists] = first.point[:, None]
        points[:, np.array(dists)[:, None], shape] = shapes
        (other,) = _best(problem, points, [dists])
        wins = other.cost < first.cost
        first.point[wins], first.cost[wins] = other.point[wins], other.cost[wins]
    return first


def other_starts(problem: Problem, found: Floats) -> list[Screened]:
    """Return the best point of each other group, with the distribution of the points `found`.

    Starts of low persistence cannot adapt to the data's level, so it has to suit that distribution.
    """
    model, size = problem.model, np.ones(len(problem))
    table, (_, _, *others) = _candidates(model)
    if model.dist.parameters and model.scalable:
        params = problem.space.standardised(found, problem.panel.constants).value
        absolute_mean = evaluate(model, "E|z|", lambda at: [model.dist.absolute_mean(at)], params)
        size = typical_size(problem) * _USUAL_ABSOLUTE_MEAN / absolute_mean[:, 0]
    points, shape = _points(problem, table, size), _shape_axes(problem)
    points[:, :, shape] = found[:, None, shape]
    return _best(problem, points, others)


def _shape_axes(problem: Problem) -> list[int]:
    free = [parameter.name for parameter in problem.space.likelihood.free]
    return [free.index(p.name) for p in problem.model.dist.parameters if p.name in free]


@lru_cache(maxsize=256)
def _candidates(model: Model) -> tuple[Floats, list[list[int]]]:
    """Return start x parameter, and the rows of each group: usual, distribution, others."""
    (usual, *others), (dist, *dists) = model.variance.starts(), model.dist.starts()
    groups = [[dist | start for start in group] for group in (usual, *others)]
    groups.insert(1, [other | usual[0] for other in dists])
    table = [[start.get(name, 0.0) for name in model.param_names] for g in groups for start in g]
    rows = count()
    return np.array(table), [[next(rows) for _ in group] for group in groups]


def starting_at(problem: Problem, params: Floats) -> Screened:
    """Return standardised parameters (series x all of the model's) as a starting point."""
    return _best(problem, problem.space.coordinates(params)[:, None], [[0]])[0]


def with_values(problem: Problem, points: Floats, given: ParamValues) -> Screened:
    """Overwrite points with the user's values, made feasible."""
    space = problem.space
    model = space.likelihood.model
    params = space.to_user_units(points, problem.panel.constants).value
    for name, values in zip(given.names, given.values.T, strict=True):
        if name not in space.likelihood.fixed:
            np.copyto(params[:, model.param_names.index(name)], values, where=~np.isnan(values))
    params = on_average(model, params, problem.constants.averages)
    return starting_at(problem, rescaled(model, params, 1 / problem.constants.scale[:, 0]))


def _points(problem: Problem, starts: Floats, size: Floats) -> Floats:
    """Return series x start x coordinate, for residuals of this size about the fitted mean."""
    model = problem.model
    params = rescaled(model, np.tile(starts, (len(problem), 1)), np.repeat(size, len(starts)))
    for parameter, values in zip(
        model.mean.linear.parameters, problem.constants.least_squares.T, strict=True
    ):
        copies = list(map(model.param_names.index, model.copies(parameter.name)))
        params[:, copies] = np.repeat(values, len(starts))[:, None]
    points = problem.space.coordinates(params)
    return points.reshape(len(problem), len(starts), points.shape[1])


def _best(problem: Problem, candidates: Floats, groups: list[list[int]]) -> list[Screened]:
    """Choose within each group of the columns of series x candidate x coordinate, in one pass."""
    if not groups:
        return []
    chosen = candidates[:, [column for group in groups for column in group]]
    series, choices = np.arange(len(problem)), chosen.shape[1]
    repeated = problem.take(series.repeat(choices))
    points = repeated.project(chosen.reshape(len(repeated), chosen.shape[2]))
    cost = repeated.cost(points, roughly=True)
    table = cost.reshape(len(problem), choices)
    edges = pairwise(accumulate(map(len, groups), initial=0))
    best = (series * choices + a + table[:, a:b].argmin(axis=1) for a, b in edges)
    return [Screened(points[rows], cost[rows]) for rows in best]
