"""Starting points: the model's own, screened by their likelihood, and the user's.

A candidate is a row of numbers: the model's parameters, how to fit them to a series' size, and
which coordinates it borrows from the series' reference point. The screening is compiled.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.estimation.batched_formulas import on_average, rescaled
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.parameter_space import Space
from jaxvol.estimation.solvers.problem import ActiveConstraints, Problem, find_active
from jaxvol.estimation.solvers.projection import Region, project
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.parameters import Scalar, Start
from jaxvol_kernels import Batch, Order, Pointwise, Subroutine

# The mean of |z| for daily returns, whose tails are about those of t with 5 degrees of freedom.
_USUAL_ABSOLUTE_MEAN = 0.74
_USUAL_SIZES = (1e-4, 1.0)
# A candidate is taken as given, or else about the fitted mean: for residuals of unit variance, of
# the series' typical size, or of the size that suits the reference point's distribution.
_AS_GIVEN, _UNIT_SIZE, _TYPICAL_SIZE, _SIZE_FOR_REFERENCE = range(4)


class Screened(NamedTuple):
    """The best of some candidates for each series, or for series x group, and its cost."""

    point: Floats
    cost: Floats


def default_point(problem: Problem) -> Floats:
    """Return the model's first starting values, whether or not they are feasible."""
    model, space = problem.model, problem.space
    start = _candidate(space, model.dist.starts()[0] | model.variance.starts()[0][0], _UNIT_SIZE)
    arguments = np.tile(start + [0.0] * len(space.likelihood.free), (len(problem), 1))
    return _start_point(space)(arguments, problem.panel.constants).value


def typical_size(problem: Problem) -> Floats:
    """Return the standard deviation that standardised residuals would have without outliers."""
    return np.clip(problem.constants.moments[:, 0] / _USUAL_ABSOLUTE_MEAN, *_USUAL_SIZES)


def usual_start(problem: Problem) -> Screened:
    """Return the best starting point in the variance's usual group, with the best shape."""
    return _best_of(problem, _usual_candidates(problem.space)[None])


def other_starts(problem: Problem, reference: Floats, *, explore: bool) -> tuple[Screened, Mask]:
    """Return the best point of each other group, and whether each point `found` is on a boundary.

    The starts take the distribution of the `reference` points. There are none unless to `explore`.
    """
    candidates, groups = _other_candidates(problem.space)
    count = len(groups) if explore else 0
    return _screened(problem, candidates[None, :count], groups[:count], reference)


def starting_at(problem: Problem, params: Floats) -> Screened:
    """Return standardised parameters (series x all of the model's) as a starting point."""
    candidates = np.zeros((len(params), 1, params.shape[1] + 1 + len(problem.space.bounds[0])))
    candidates[:, 0, : params.shape[1]], candidates[:, 0, params.shape[1]] = params, _AS_GIVEN
    return _best_of(problem, candidates)


def with_values(problem: Problem, points: Floats | None, given: ParamValues) -> Screened:
    """Overwrite points, or else the default one, with the user's values, made feasible."""
    model, space = problem.model, problem.space
    params = np.full((len(problem), len(model.parameters)), np.nan)
    for name, values in zip(given.names, given.values.T, strict=True):
        if name not in space.likelihood.fixed:
            params[:, model.param_names.index(name)] = values
    if len(rows := np.flatnonzero(np.isnan(params.sum(axis=1)))):
        lacking = problem.take(rows)
        others = default_point(lacking) if points is None else points[rows]
        others = space.to_user_units(others, lacking.panel.constants).value
        params[rows] = np.where(np.isnan(params[rows]), others, params[rows])
    params = on_average(model, params, problem.constants.averages)
    return starting_at(problem, rescaled(model, params, 1 / problem.constants.scale[:, 0]))


def _candidate(
    space: Space, start: Start, size: int, borrowed: tuple[str, ...] = ()
) -> list[float]:
    values = [start.get(name, 0.0) for name in space.likelihood.model.param_names]
    return [*values, size, *(parameter.name in borrowed for parameter in space.likelihood.free)]


@lru_cache(maxsize=256)
def _usual_candidates(space: Space) -> Floats:
    """Other shapes of the distribution come last, and borrow the rest from the best so far."""
    model, free = space.likelihood.model, [parameter.name for parameter in space.likelihood.free]
    usual, (dist, *dists) = model.variance.starts()[0], model.dist.starts()
    rest = tuple(name for name in free if name not in model.dist.default_start)
    # A fat-tailed distribution discounts outliers, so its variance follows the typical size.
    rows = [_candidate(space, dist | start, _TYPICAL_SIZE) for start in usual]
    if len(rest) < len(free):
        rows += [_candidate(space, other | usual[0], _TYPICAL_SIZE, rest) for other in dists]
    return np.array(rows, float)


@lru_cache(maxsize=256)
def _other_candidates(space: Space) -> tuple[Floats, Indices]:
    """Starts of low persistence cannot adapt to the data's level, so it must suit their shape."""
    model = space.likelihood.model
    dist, groups = model.dist.starts()[0], model.variance.starts()[1:]
    shape = tuple(model.dist.default_start)
    rows = [_candidate(space, dist | x, _SIZE_FOR_REFERENCE, shape) for g in groups for x in g]
    numbers = [number for number, group in enumerate(groups) for _ in group]
    width = len(_candidate(space, dist, _AS_GIVEN))
    return np.array(rows, float).reshape(len(rows), width), np.array(numbers, np.int64)


@lru_cache(maxsize=256)
def _start_point(space: Space) -> Pointwise:
    """Return the point of a candidate, which is followed by the reference point."""
    likelihood, model = space.likelihood, space.likelihood.model
    n_params, (n_free, n_constants, _) = len(model.parameters), likelihood.signature

    def point(values: Scalars, constants: Scalars) -> list[Scalar]:
        params, sizing = model.named(values[:n_params]), values[n_params]
        borrows, reference = values[n_params + 1 :][:n_free], values[n_params + 1 + n_free :]
        known, adapted = Constants.split(model, constants), dict(params)
        if model.dist.parameters and model.scalable:
            size = jnp.clip(known.moments[0] / _USUAL_ABSOLUTE_MEAN, *_USUAL_SIZES)
            absolute_mean = model.dist.absolute_mean(likelihood.centred(reference, constants))
            factor = _USUAL_ABSOLUTE_MEAN / absolute_mean
            size *= jnp.where(sizing == _SIZE_FOR_REFERENCE, factor, 1.0)
            adapted |= model.rescale(params, jnp.where(sizing == _UNIT_SIZE, 1.0, size))
        for parameter, value in zip(model.mean.linear.parameters, known.least_squares, strict=True):
            adapted |= dict.fromkeys(model.copies(parameter.name), value)
        chosen = {
            name: jnp.where(sizing == _AS_GIVEN, x, adapted[name]) for name, x in params.items()
        }
        each = zip(borrows, reference, space.point_of(chosen), strict=True)
        return [jnp.where(borrow != 0, theirs, own) for borrow, theirs, own in each]

    return Pointwise(point, n_params + 1 + 2 * n_free, n_constants, key=(space, "start"))


class _Screening(NamedTuple):
    """The screening of candidates, whose `groups` rise from 0.

    Attributes:
        candidates: Series x candidate x number, with one series if all have the same.
        references: A point for each series. With none, that is the best candidate so far.
        start, region, value: Turn a candidate into a point, a feasible one, and its likelihood.
        best: Series x group.
        active: The constraints that are active at the references.
    """

    candidates: Floats
    groups: Indices
    references: Floats
    start: Subroutine
    region: Region
    value: Subroutine
    best: Screened
    active: ActiveConstraints
    items: Indices


def _best_of(problem: Problem, candidates: Floats) -> Screened:
    groups, none = np.zeros(candidates.shape[1], np.int64), np.empty((0, 1))
    best, _ = _screened(problem, candidates, groups, none)
    return Screened(best.point[:, 0], best.cost[:, 0])


def _screened(
    problem: Problem, candidates: Floats, groups: Indices, references: Floats
) -> tuple[Screened, Mask]:
    engine, space, lengths = problem.engine, problem.space, problem.panel.lengths
    count, size, n_groups = len(problem), len(space.likelihood.free), groups.max(initial=-1) + 1
    start = problem.pointwise(
        _start_point(space), engine.empty((count, candidates.shape[2] + size))
    )
    region = problem.region(start.results)
    work = _Screening(
        candidates=candidates,
        groups=groups,
        references=np.ascontiguousarray(references),
        start=start,
        region=region,
        value=problem.totals(start.results, Order.VALUE, in_float32=problem.starts_in_float32),
        best=Screened(engine.empty((count, n_groups, size)), engine.empty((count, n_groups))),
        active=ActiveConstraints.of(problem, region.inequalities),
        items=lengths.argsort(kind="stable"),
    )
    engine.run(Batch(_screen_starts, work, len(groups) * lengths[work.items], scratch=size))
    on_boundary = np.asarray(work.active.counts) > 0 if len(references) else np.empty(0, bool)
    return Screened(*map(np.asarray, work.best)), on_boundary


def _screen_starts(work: _Screening, first: int, stop: int) -> int:
    """Take a few series at a time through all candidates, while their rows are in the cache."""
    width = work.value.width
    for block in range((stop - first + width - 1) // width):
        start = first + block * width
        count = min(width, stop - start)
        if len(work.references) > 0:
            for k in range(start, start + count):
                work.start.results[work.items[k]] = work.references[work.items[k]]
            if find_active(work.active, work.items, start, count) != 0:
                return 1
        for candidate in range(len(work.groups)):
            if _try_candidate(work, candidate, start, count) != 0:
                return 1
    return 0


def _try_candidate(work: _Screening, candidate: int, first: int, count: int) -> int:
    items, best, group = work.items, work.best, work.groups[candidate]
    for k in range(first, first + count):
        _set_arguments(work, candidate, items[k])
        work.region.items[k] = items[k]
    if work.start(items, first, count) != 0 or project(work.region, first, count) != 0:
        return 1
    if work.value(items, first, count) != 0:
        return 1
    opens_group = candidate == 0 or work.groups[candidate - 1] != group
    for k in range(first, first + count):
        i = items[k]
        value = work.value.results[i, 0]
        cost = -value if math.isfinite(value) else math.inf
        if opens_group or cost < best.cost[i, group]:
            best.point[i, group], best.cost[i, group] = work.start.results[i], cost
    return 0


def _set_arguments(work: _Screening, candidate: int, i: int) -> None:
    arguments, numbers = work.start.params[i], work.candidates[i % len(work.candidates), candidate]
    for j in range(len(numbers)):
        arguments[j] = numbers[j]
    for j in range(len(arguments) - len(numbers)):
        if len(work.references) > 0:
            arguments[len(numbers) + j] = work.references[i, j]
        else:
            arguments[len(numbers) + j] = work.best.point[i, 0, j] if candidate > 0 else 0.0
