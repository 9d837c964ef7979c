"""Multistart for regime models: the highest local maximum that is not degenerate.

Every start takes a few cheap EM or BHHH steps, and the solver finishes those that may win.
"""

from dataclasses import replace

import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.estimation.regimes.degeneracy import collapsed
from jaxvol.estimation.regimes.em import em_steps, has_em
from jaxvol.estimation.regimes.relabel import in_order
from jaxvol.estimation.regimes.starts import EQUAL, last_resorts, split_point, splits_for
from jaxvol.estimation.solvers.local_maxima import Maxima, keep_better, overwrite, runner_up
from jaxvol.estimation.solvers.multistart import multistart
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver
from jaxvol.estimation.solvers.starts import with_values
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.parameters import Params
from jaxvol.models.regimes.model import RegimeModel

_BHHH_ITERATIONS = 30
_EM_STEPS = 8
# These are differences in log-likelihood.
# An unconverged start goes on if it has come this near the highest maximum.
_RESTART_THRESHOLD = 12.0
_THRESHOLD_PER_GAIN = 0.05
_SAME = 1e-4


def regime_multistart(
    model: RegimeModel, problem: Problem, solver: Solver, given: ParamValues
) -> Maxima:
    """The `baseline` is the cost with equal regimes, which a proper maximum must not exceed."""
    single = _fit_single(problem, model)
    equal = split_point(problem, model, single, EQUAL)
    starts = [split_point(problem, model, single, split) for split in splits_for(model)]
    best, others = _nothing(equal), np.full_like(equal, np.nan)
    baseline = problem.cost(equal)
    if given.warm:
        for values in (given.values, given.second_maximum):
            rows = np.flatnonzero([] if values is None else ~np.isnan(values).any(axis=1))
            if values is not None and len(rows):
                earlier = ParamValues(given.names, values[rows])
                points = with_values(problem.take(rows), starts[0][rows], earlier).point
                keep_better(best, rows, _solve(problem.take(rows), model, solver, points))
    elif given.names:
        starts.insert(0, with_values(problem, starts[0], given).point)

    cold = np.flatnonzero(_lacks_maximum(best, baseline))
    if len(cold):
        points = np.stack(starts)[:, cold]
        part = problem.take(cold)
        found, others[cold] = _screen_and_solve(part, model, solver, points, baseline[cold])
        overwrite(best, cold, found)
        best.iterations[cold] += found.iterations
    if len(lost := np.flatnonzero(_lacks_maximum(best, baseline))):
        # The solver's own steps are shorter than the screening steps, and overshoot less often.
        few, theirs = problem.take(lost), {name: values[lost] for name, values in single.items()}
        starts = [split_point(few, model, theirs, split) for split in last_resorts(model)]
        series = np.tile(lost, len(starts))
        rescued = _solve(problem.take(series), model, solver, np.vstack(starts))
        _keep_proper(best, series, rescued, baseline)
    # Equal regimes are a stationary point, and at times the highest.
    lower = np.flatnonzero(np.isfinite(best.cost) & (best.cost > baseline + _SAME))
    best.point[lower], best.cost[lower] = equal[lower], baseline[lower]
    # They also stand in where every search collapsed onto an outlier. The flag "weak" follows.
    if len(lost := np.flatnonzero(np.isinf(best.cost) & np.isfinite(baseline))):
        lost = lost[~collapsed(problem.take(lost), model, equal[lost])]
        best.point[lost], best.cost[lost] = equal[lost], baseline[lost]
        best.status[lost] = Status.CONVERGED
    best.point[np.isinf(best.cost)] = np.nan
    return Maxima(best, others, _gain(best, baseline))


def _gain(solution: Solution, baseline: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return baseline - solution.cost


def _lacks_maximum(solution: Solution, baseline: Floats) -> Mask:
    return (solution.status != Status.CONVERGED) | (solution.cost > baseline + _SAME)


def _fit_single(problem: Problem, model: RegimeModel) -> Params:
    """Return the standardised estimates of the model with one regime."""
    inner = problem.of_model(model.single, zeros=model.lacking)
    point = multistart(inner, newton, ParamValues((), np.empty((len(problem), 0)))).best.point
    params = inner.space.standardised(point, inner.panel.constants).value
    return dict(zip(inner.model.param_names, params.T, strict=True))


def _screen_and_solve(
    problem: Problem, model: RegimeModel, solver: Solver, starts: Floats, baseline: Floats
) -> tuple[Solution, Floats]:
    """Take cheap steps from start x series, and solve from those that may win."""
    count = len(problem)
    series = np.tile(np.arange(count), len(starts))
    screened = _screening_steps(problem.take(series), model, np.concatenate(starts))
    leading_rows = screened.cost.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    leading = _solve(problem, model, solver, screened.point[leading_rows])
    best = leading.copy()
    best.iterations[:] += screened.iterations.reshape(-1, count).sum(axis=0)

    gain = np.nan_to_num(_gain(best, baseline), nan=0.0, posinf=0.0, neginf=0.0)[series]
    allowance = _RESTART_THRESHOLD + _THRESHOLD_PER_GAIN * gain
    threshold = np.where(screened.status == Status.CONVERGED, -_SAME, allowance)
    proper = ~_lacks_maximum(best, baseline)
    promising = screened.cost < np.where(proper, best.cost, np.inf)[series] + threshold
    promising[leading_rows] = False
    if len(rows := np.flatnonzero(promising)):
        known = np.where(proper[:, None], best.point, np.nan)
        restarts = replace(problem, known=known).take(series[rows])
        overwrite(screened, rows, _solve(restarts, model, solver, screened.point[rows]))
        _keep_proper(best, series[rows], screened.take(rows), baseline)
    overwrite(screened, leading_rows, leading)
    return best, runner_up(best, series, screened)


def _screening_steps(problem: Problem, model: RegimeModel, starts: Floats) -> Solution:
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


def _keep_proper(best: Solution, series: Indices, others: Solution, baseline: Floats) -> None:
    """Prefer any maximum to a higher point that is none: that may be on its way to a collapse."""
    converged = np.flatnonzero(~_lacks_maximum(others, baseline[series]) & np.isfinite(others.cost))
    unfinished = np.intersect1d(series[converged], np.flatnonzero(best.status != Status.CONVERGED))
    best.cost[unfinished] = np.inf
    keep_better(best, series[converged], others.take(converged))
    rows = np.flatnonzero(_lacks_maximum(best, baseline)[series])
    keep_better(best, series[rows], others.take(rows))


def _nothing(points: Floats) -> Solution:
    count = len(points)
    status = np.full(count, Status.FAILED, dtype=np.int64)
    return Solution(points.copy(), np.full(count, np.inf), status, np.zeros(count, dtype=np.int64))
