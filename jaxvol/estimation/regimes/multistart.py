"""Multistart for regime models: the highest local maximum that is not degenerate.

Every start takes a few cheap EM or BHHH steps, and the solver finishes those that may win. A search
fails if a regime's variance collapses. The regimes of the others are numbered by rising variance,
and the winner is flagged if its regimes mean little.
"""

from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvol._util.status import Status
from jaxvol._util.typing import Floats, Indices, Mask, Scalars
from jaxvol.estimation.batched_formulas import evaluate
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.parameter_space import FreeLikelihood
from jaxvol.estimation.regimes.em import em_steps, has_em
from jaxvol.estimation.regimes.starts import EQUAL, last_resorts, split_point, splits_for
from jaxvol.estimation.solvers.multistart import (
    Maxima,
    keep_better,
    multistart,
    overwrite,
    runner_up,
)
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem, Solution, Solver
from jaxvol.estimation.solvers.starts import with_values
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import State
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.model import RegimeModel
from jaxvol_kernels import Order, Stage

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
        solved, others[cold] = _screen_and_solve(part, model, solver, points, baseline[cold])
        overwrite(best, cold, solved)
        best.iterations[cold] += solved.iterations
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


# Finding degenerate fits, in which a regime's variance collapses onto a few returns.
#
# The likelihood has no bound there, so such a point is no estimate, however high it is.

# Against the square of a typical return. A real regime may be as quiet, but not on zeros alone.
_QUIET = 1e-3
# For standardised data, whose least omega is 1e-12.
_VANISHED = 1e-10


@dataclass(frozen=True)
class _LogSizes:
    """The sum of the logs of the returns' squares, leaving zeros out."""

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(lambda *_: ((), ()), self._step),)

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
        return state, (jnp.log(jnp.where(row[0] == 0, 1.0, row[0] ** 2)),)


@dataclass(frozen=True)
class _Spikes:
    """Counts the zero returns that quiet regimes explain, less the other returns that they do.

    Any return that a vanished variance explains outweighs all that. The last constant is where
    quiet begins.
    """

    likelihood: FreeLikelihood
    model: RegimeModel

    def stages(self) -> tuple[Stage, ...]:
        def without_last_constant(stage: Stage) -> Stage:
            return stage._replace(start=lambda x, known, last: stage.start(x, known[:-1], last))

        stages = self.likelihood.stages_without_prior()
        *presample_stages, main = map(without_last_constant, stages)

        def start(
            values: Scalars, constants: Scalars, sums: Any
        ) -> tuple[tuple[Params, Scalar], State]:
            *_, quiet = constants
            params, state = main.start(values, constants, sums)
            return (params, quiet), state

        return *presample_stages, Stage(start, self._step)

    def _step(self, context: Any, state: Any, row: Scalars) -> tuple[Any, Any]:
        (params, quiet), y = context, row[0]
        components = self.model.components(params, state, row[1:])
        _, posterior = self.model.weigh(params, components, y)
        count = sum(
            posterior[path]
            * jnp.where(h < _VANISHED, 1e9, jnp.where(h < quiet, jnp.where(y == 0, 1, -1), 0))
            for path, h in components.variances.items()
        )
        return self.model.step(params, state, *row)[0], (count,)


def collapsed(problem: Problem, model: RegimeModel, points: Floats) -> Mask:
    panel, engine = problem.panel, problem.engine
    logs = engine.totals(_LogSizes(), points[:, :0], panel, Order.VALUE).value
    constants = np.column_stack([panel.constants, _QUIET * np.exp(logs / panel.lengths)])
    recursion, panel = _Spikes(problem.space.likelihood, model), panel.with_constants(constants)
    return engine.totals(recursion, points, panel, Order.VALUE).value > 0.5


# Resolving label switching: regimes are numbered by rising variance.


def in_order(problem: Problem, model: RegimeModel, points: Floats) -> Floats:
    """Renumber each series' regimes, unless fixed values or a prior say which regime is which."""
    regimes, space = model.variance, problem.space
    if not set(space.likelihood.fixed) <= set(model.single.param_names):
        return points

    params = space.standardised(points, problem.panel.constants).value
    orders = ranking(model, params)
    ordered = points.copy()
    for order in list(permutations(range(regimes.k)))[1:]:
        if len(rows := np.flatnonzero((orders == order).all(axis=1))):
            renumbered = space.coordinates(_renumbered(model, params[rows], order))
            ordered[rows] = np.clip(renumbered, *space.bounds)
    if model.has_prior:
        before, after = (
            space.log_prior(at, problem.panel.constants).value for at in (points, ordered)
        )
        return np.where(np.isclose(before, after, rtol=0, atol=_SAME), ordered, points)
    return ordered


def ranking(model: RegimeModel, params: Floats) -> Indices:
    """Return series x the regimes in rising order, from parameters for data of unit variance."""
    regimes = model.variance

    def keys(named: Params) -> list[Scalar]:
        if regimes.variance_switches:
            return [regimes.level(named, model.dist, i) for i in range(regimes.k)]
        return [named[name] for name in model.copies(model.switching[0])]

    return np.argsort(evaluate(model, "order", keys, params), axis=1, kind="stable")


def _renumbered(model: RegimeModel, params: Floats, order: tuple[int, ...]) -> Floats:
    new = model.renumbered(dict(zip(model.param_names, params.T, strict=True)), order)
    return np.column_stack([new[name] for name in model.param_names])


# The fitted transition matrix, and the flags of regimes that mean little.


def transition_matrices(model: RegimeModel, params: Floats) -> Floats:
    """Return series x from x to."""
    named = dict(zip(model.param_names, params.T, strict=True))
    return np.array(model.variance.chain.matrix(named)).transpose(2, 0, 1)


def raised_flags(model: RegimeModel, estimates: Estimates) -> dict[str, Mask]:
    """Return which fits are "flipping", and which "weak"."""
    stays = np.diagonal(transition_matrices(model, estimates.params), axis1=1, axis2=2)
    extra = _n_free(model.parameters) - _n_free(model.single.parameters)
    # SWARCH has leverage at its first lag alone, and so has the fit with equal regimes.
    extra += len(model.lacking)
    return {
        "flipping": (stays.min(axis=1) < 0.5) & model.variance.chain.has_memory,
        "weak": np.isfinite(estimates.loglik_over_single_regime)
        & (2 * estimates.loglik_over_single_regime < extra * np.log(np.maximum(estimates.nobs, 1))),
    }


def _n_free(parameters: tuple[Parameter, ...]) -> int:
    return sum(not parameter.derived for parameter in parameters)
