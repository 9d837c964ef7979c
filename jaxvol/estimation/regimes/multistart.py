"""Looking for the highest proper maximum of a regime model's likelihood."""

from dataclasses import replace

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.regimes.degeneracy import collapsed
from jaxvol.estimation.regimes.em import em_steps, has_em
from jaxvol.estimation.regimes.relabel import in_order
from jaxvol.estimation.regimes.starts import EQUAL, last_resorts, split_point, splits_for
from jaxvol.estimation.solvers.local_maxima import Maxima, keep_better, overwrite, runner_up
from jaxvol.estimation.solvers.multistart import search
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver
from jaxvol.estimation.solvers.starts import with_values
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.model import RegimeModel

_BHHH_ITERATIONS = 30
_EM_STEPS = 8
# These are differences in log-likelihood.
# A start that is still climbing goes on if it has come this near the highest maximum.
_REACH = 12.0
_SHARE_OF_GAIN = 0.05
_SAME = 1e-4


def search_regimes(
    model: RegimeModel, problem: Problem, solver: Solver, given: ParamValues
) -> Maxima:
    """Return the solution, the point of its best rival, and its gain over equal regimes."""
    single = _fit_single(problem, model)
    equal = split_point(problem, model, single, EQUAL)
    starts = [split_point(problem, model, single, split) for split in splits_for(model)]
    best, rivals = _nothing(equal), np.full_like(equal, np.nan)
    floor = problem.cost(equal)
    if given.warm:
        for values in (given.values, given.second_maximum):
            rows = np.flatnonzero([] if values is None else ~np.isnan(values).any(axis=1))
            if values is not None and len(rows):
                earlier = ParamValues(given.names, values[rows])
                points = with_values(problem.take(rows), starts[0][rows], earlier).point
                keep_better(best, rows, _solve(problem.take(rows), model, solver, points))
    elif given.names:
        starts.insert(0, with_values(problem, starts[0], given).point)

    cold = np.flatnonzero(_lacks_maximum(best, floor))
    if len(cold):
        points = np.stack(starts)[:, cold]
        found, rivals[cold] = _race(problem.take(cold), model, solver, points, floor[cold])
        overwrite(best, cold, found)
        best.iterations[cold] += found.iterations
    if len(lost := np.flatnonzero(_lacks_maximum(best, floor))):
        # The solver's own steps are shorter than those of the heats, and overshoot less often.
        few, theirs = problem.take(lost), {name: values[lost] for name, values in single.items()}
        starts = [split_point(few, model, theirs, split) for split in last_resorts(model)]
        series = np.tile(lost, len(starts))
        rescued = _solve(problem.take(series), model, solver, np.vstack(starts))
        _keep_proper(best, series, rescued, floor)
    # Equal regimes are a stationary point, and at times the highest.
    lower = np.flatnonzero(np.isfinite(best.cost) & (best.cost > floor + _SAME))
    best.point[lower], best.cost[lower] = equal[lower], floor[lower]
    best.point[np.isinf(best.cost)] = np.nan
    return Maxima(best, rivals, _gain(best, floor))


def _gain(solution: Solution, floor: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return floor - solution.cost


def _lacks_maximum(solution: Solution, floor: Floats) -> Mask:
    return (solution.status != Status.CONVERGED) | (solution.cost > floor + _SAME)


def _fit_single(problem: Problem, model: RegimeModel) -> Params:
    """Return the standardised estimates of the model with one regime."""
    inner = problem.of_model(model.single, zeros=model.lacking)
    point = search(inner, newton, ParamValues((), np.empty((len(problem), 0)))).best.point
    params = inner.space.standardised(point, inner.panel.constants).value
    return dict(zip(inner.model.param_names, params.T, strict=True))


def _race(
    problem: Problem, model: RegimeModel, solver: Solver, starts: Floats, floor: Floats
) -> tuple[Solution, Floats]:
    """Take cheap steps from start x series, and solve from those that may win."""
    count = len(problem)
    series = np.tile(np.arange(count), len(starts))
    heats = _heats(problem.take(series), model, np.concatenate(starts))
    leaders = heats.cost.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    leading = _solve(problem, model, solver, heats.point[leaders])
    best = leading.copy()
    best.iterations[:] += heats.iterations.reshape(-1, count).sum(axis=0)

    gain = np.nan_to_num(_gain(best, floor), nan=0.0, posinf=0.0, neginf=0.0)[series]
    reach = np.where(heats.status == Status.CONVERGED, -_SAME, _REACH + _SHARE_OF_GAIN * gain)
    proper = ~_lacks_maximum(best, floor)
    chasing = heats.cost < np.where(proper, best.cost, np.inf)[series] + reach
    chasing[leaders] = False
    if len(rows := np.flatnonzero(chasing)):
        known = np.where(proper[:, None], best.point, np.nan)
        chasers = replace(problem, known=known).take(series[rows])
        overwrite(heats, rows, _solve(chasers, model, solver, heats.point[rows]))
        _keep_proper(best, series[rows], heats.take(rows), floor)
    overwrite(heats, leaders, leading)
    return best, runner_up(best, series, heats)


def _heats(problem: Problem, model: RegimeModel, starts: Floats) -> Solution:
    if has_em(model):
        points = em_steps(problem, starts, _EM_STEPS, _SAME)
        ahead = _nothing(points)
        ahead.cost[:] = problem.cost(points)
    else:
        ahead = newton(replace(problem, bhhh=True), starts, _BHHH_ITERATIONS)
    return _checked(problem, model, ahead)


def _solve(problem: Problem, model: RegimeModel, solver: Solver, starts: Floats) -> Solution:
    return _checked(problem, model, solver(problem, starts))


def _checked(problem: Problem, model: RegimeModel, solution: Solution) -> Solution:
    """Put the regimes in order, and fail the searches in which a variance has collapsed."""
    spiked = collapsed(problem, model, solution.point)
    solution.cost[spiked], solution.status[spiked] = np.inf, Status.FAILED
    return solution._replace(point=in_order(problem, model, solution.point))


def _keep_proper(best: Solution, series: Indices, rivals: Solution, floor: Floats) -> None:
    """Prefer any maximum to a higher point that is none: that may be on its way to a collapse."""
    converged = np.flatnonzero(~_lacks_maximum(rivals, floor[series]) & np.isfinite(rivals.cost))
    unfinished = np.intersect1d(series[converged], np.flatnonzero(best.status != Status.CONVERGED))
    best.cost[unfinished] = np.inf
    keep_better(best, series[converged], rivals.take(converged))
    others = np.flatnonzero(_lacks_maximum(best, floor)[series])
    keep_better(best, series[others], rivals.take(others))


def _nothing(points: Floats) -> Solution:
    count = len(points)
    status = np.full(count, Status.FAILED, dtype=np.int8)
    return Solution(points.copy(), np.full(count, np.inf), status, np.zeros(count, dtype=np.int64))
