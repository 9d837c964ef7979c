"""Searching with an optax optimiser, as a second opinion on the Newton method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

from jaxvol._util.linalg import diagonal_scale
from jaxvol._util.status import Status
from jaxvol._util.typing import Floats
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.solvers.problem import Problem, Solution
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.threads import interruptibly

MAX_STEPS = 3_000
_PATIENCE = 40
_PROGRESS = 1e-7
# The weight of a squared constraint violation, in log-likelihood per observation.
_PENALTY = 1e4
# How far below the maximum, in log-likelihood, the optimiser may stop and count as converged.
_NEAR_ENOUGH = 1e-2
# The best point, and the number of steps.
_Descent = tuple[jax.Array, jax.Array]


class _Progress(NamedTuple):
    position: jax.Array
    state: Any
    best_position: jax.Array
    best_loss: jax.Array
    idle: jax.Array
    steps: jax.Array


def as_optimiser(solver: Any) -> optax.GradientTransformationExtraArgs:
    return optax.with_extra_args_support(optax.lbfgs() if solver == "lbfgs" else solver)


def optax_search(optimiser: Any, problem: Problem, starts: Floats) -> Solution:
    """Run the optimiser, then let Newton steps judge where it stopped.

    Optax knows no constraints, and its iterates never land exactly on a bound. So a point is
    polished if it is all but a maximum already; if not, it is left, with the status `max_iter`.
    """
    value, gradient, hessian = problem.loglik_expansion(starts)
    finite = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
    cost = np.where(finite, -value, np.inf)
    status = np.full(len(problem), Status.FAILED, dtype=np.int64)
    solution = Solution(starts.copy(), cost, status, np.ones(len(problem), dtype=np.int64))
    sound = np.flatnonzero(finite)
    if not len(sound):
        return solution
    problem = problem.take(sound)
    # In these units the loss has about unit curvature, which is what step sizes presume.
    units = 1 / diagonal_scale(hessian[sound] / problem.panel.lengths[:, None, None])
    require_xla()
    with jax.enable_x64(True):
        points, steps = map(np.array, _descend(optimiser, problem, starts[sound], units))
    points = problem.project(points)
    cost = problem.cost(points)
    polished = newton(problem, points)
    reached = (polished.status == Status.CONVERGED) & (cost < polished.cost + _NEAR_ENOUGH)
    solution.point[sound] = np.where(reached[:, None], polished.point, points)
    solution.cost[sound] = np.where(reached, polished.cost, cost)
    solution.status[sound] = np.where(reached, Status.CONVERGED, Status.MAX_ITER)
    solution.iterations[sound] = steps
    return solution


def _descend(optimiser: Any, problem: Problem, starts: Floats, units: Floats) -> _Descent:
    space, panel = problem.space, problem.panel
    total = problem.engine.traceable(space.likelihood, panel)
    # As an argument, it brings its data along on the device, and not as constants of the program.
    total = total if isinstance(total, Partial) else Partial(total)

    def run(total: Any, series: Any, start: Any, unit: Any, constants: Any, nobs: Any) -> _Descent:
        def point_at(position: jax.Array) -> jax.Array:
            return _fold(start + unit * position, *space.bounds, 0.02 * unit)

        def loss(position: jax.Array) -> jax.Array:
            point = point_at(position)
            slack = space.inequalities(space.likelihood.named(tuple(point), tuple(constants)))
            violation = sum(jnp.minimum(x, 0.0) ** 2 for x in slack.values())
            value = _PENALTY * violation - total(point, series) / nobs
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        def advance(now: _Progress) -> _Progress:
            value, grad = jax.value_and_grad(loss)(now.position)
            updates, state = optimiser.update(
                grad, now.state, now.position, value=value, grad=grad, value_fn=loss
            )
            return _Progress(
                optax.apply_updates(now.position, updates),
                state,
                jnp.where(value < now.best_loss, now.position, now.best_position),
                jnp.minimum(value, now.best_loss),
                jnp.where(value < now.best_loss - _PROGRESS / nobs, 0, now.idle + 1),
                now.steps + 1,
            )

        def unfinished(now: _Progress) -> jax.Array:
            finite = jnp.isfinite(now.position).all()
            return finite & (now.idle < _PATIENCE) & (now.steps < MAX_STEPS)

        origin, zero = jnp.zeros_like(start), jnp.array(0)
        first = _Progress(origin, optimiser.init(origin), origin, jnp.array(jnp.inf), zero, zero)
        last = jax.lax.while_loop(unfinished, advance, first)
        return point_at(last.best_position), last.steps

    series = np.arange(len(panel))
    each = jax.jit(jax.vmap(run, in_axes=(None, 0, 0, 0, 0, 0)))
    arguments = total, series, starts, units, panel.constants, panel.lengths
    return interruptibly(each.lower(*arguments).compile)(*arguments)


def _fold(x: jax.Array, lower: Floats, upper: Floats, width: jax.Array) -> jax.Array:
    """Reflect x smoothly into the box, so that a bound is an ordinary stationary point."""
    for bound, side in ((lower, 1.0), (upper, -1.0)):
        edge = np.where(np.isfinite(bound), bound, 0.0)
        inside = edge + side * (jnp.sqrt((x - edge) ** 2 + width**2) - width)
        x = jnp.where(np.isfinite(bound), inside, x)
    return jnp.clip(x, lower, upper)
