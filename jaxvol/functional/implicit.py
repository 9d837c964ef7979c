"""How the estimates move with the data, by the implicit function theorem.

At a maximum, the gradient of the Lagrangian is zero and so is the slack of each active constraint.
These Karush-Kuhn-Tucker conditions go on holding as the data move, so their derivative is a linear
system in the movement of the estimates. A *point* holds the free parameters for standardised data,
for which the bounds are stated.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.model_checks import is_kinked
from jaxvol.functional.arguments import Observations
from jaxvol.functional.filtering import (
    least_squares,
    likelihood_constants,
    pack,
    run_filter,
    sum_of_squares,
)

# The largest gradient that counts as zero, in standard deviations of the score.
_FLAT = {"float64": 1e-4, "float32": 1e-2}
# A search that closes in on a kink stops with a standardised residual smaller than this.
_NEAR_KINK = 1e-3


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def following_the_data(
    estimator: Estimator, params: jax.Array, active: jax.Array, data: Observations
) -> jax.Array:
    """Return the estimates `params`, as a function of the data that they were found for.

    `active` marks the constraints that bind, in the order of `estimator.bound_names`.
    """
    return params


@following_the_data.defjvp
def _with_tangent(estimator: Estimator, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    if estimator.first_step:
        raise NotImplementedError(
            f"The fit of {estimator.likelihood.model} has no derivative here, because "
            f"{', '.join(estimator.first_step)} are estimated in a first step, and not by maximum "
            "likelihood. Use jax.lax.stop_gradient on the data, or another model."
        )
    _, active, data = primals
    params = following_the_data(estimator, *primals)
    if not estimator.n_free:
        return params, jnp.zeros_like(params)
    # Masked on both sides, so that a failed series passes no NaN on in either mode.
    failed = jnp.isnan(params).any()
    movement = jax.tree.map(lambda tangent: jnp.where(failed, 0.0, tangent), tangents[2])
    tangent = _tangent(_Problem(estimator), params, active, data, movement)
    return params, jnp.where(failed, 0.0, tangent)


@dataclass(frozen=True)
class _Problem:
    """What the search maximises, and under which constraints, as JAX functions of the data."""

    estimator: Estimator

    def constants(self, data: Observations) -> jax.Array:
        """Return the `Constants` of `FreeLikelihood`. Only a search needs the last three."""
        likelihood = self.estimator.likelihood
        model, packed = likelihood.model, pack(likelihood.model, data)
        scale = jnp.ones(())
        if model.scalable:
            squares = sum_of_squares(model, packed, least_squares(model, packed))
            scale = jnp.sqrt(squares / packed.length)
        return jnp.concatenate([likelihood_constants(likelihood, packed), scale[None], jnp.ones(3)])

    def point(self, params: jax.Array, constants: jax.Array) -> jax.Array:
        model = self.estimator.likelihood.model
        known = Constants.split(model, tuple(constants))
        standardised = model.rescale(model.named(params), 1 / known.scale[0])
        centred = model.on_average(standardised, known.averages)
        return jnp.array(self.estimator.space().point_of(centred))

    def params(self, point: jax.Array, data: Observations) -> jax.Array:
        likelihood = self.estimator.space().likelihood
        named = likelihood.in_user_units(tuple(point), tuple(self.constants(data)))
        return jnp.array([named[name] for name in likelihood.model.param_names])

    def evaluate(self, point: jax.Array, data: Observations) -> tuple[jax.Array, ...]:
        """Return the objective's terms, the inequalities' slack and the standardised residuals."""
        likelihood, space = self.estimator.likelihood, self.estimator.space()
        params = self.params(point, data)
        terms, mean, variance, _ = run_filter(likelihood, params, data)
        if likelihood.model.has_prior:
            terms += likelihood.model.log_prior(likelihood.model.named(params)) / len(terms)
        centred = space.likelihood.centred(tuple(point), tuple(self.constants(data)))
        slack = jnp.array(list(space.inequalities(centred).values()), float)
        # A period without a term gets a residual of 1, far from any kink.
        size = jax.lax.stop_gradient(jnp.sqrt(jnp.nanmean(variance)))
        return terms, slack, jnp.where(jnp.isnan(variance), 1.0, (data.y - mean) / size)


def _tangent(
    problem: _Problem,
    params: jax.Array,
    active: jax.Array,
    data: Observations,
    movement: Observations,
) -> jax.Array:
    """Return the derivative of the estimates along a movement of the data."""
    model, box = problem.estimator.likelihood.model, problem.estimator.space().box
    point = problem.point(params, problem.constants(data))
    on_bound, binding = jnp.split(active, [len(box.axes)])
    movable = ~(on_bound & (box.axes == np.arange(len(point))[:, None])).any(axis=1)

    # A maximum may sit on a kink, where a residual is zero. That residual then stays zero, like
    # the slack of a constraint. There can be one such residual for each parameter of the mean.
    sizes = jnp.abs(problem.evaluate(point, data)[2])
    nearest = jnp.argsort(sizes)[: len(model.mean.parameters) * is_kinked(model)]

    def terms_and_slack(point: jax.Array, data: Observations) -> tuple[jax.Array, jax.Array]:
        terms, slack, residuals = problem.evaluate(point, data)
        return terms, jnp.concatenate([slack, residuals[nearest]])

    scores, normals = jax.jacfwd(terms_and_slack)(point, data)
    scores, normals = jnp.where(movable, scores, 0.0), jnp.where(movable, normals, 0.0)
    # In these units the system is well conditioned, whatever the units of the regressors.
    units = jnp.where(movable, _inverse_norms(scores.T), 0.0)
    weights = _inverse_norms(normals * units)
    gradient, normals = scores.sum(axis=0) * units, weights[:, None] * normals * units

    def multipliers_of(held: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the multipliers of these constraints, and whether they balance the gradient."""
        columns = jnp.where(held[:, None], normals, 0.0).T
        multipliers = -_solve(columns, gradient)
        imbalance = jnp.abs(gradient + columns @ multipliers).max()
        return multipliers, imbalance < _FLAT[point.dtype.name]

    # Hold the fewest residuals that balance the gradient.
    kinks = np.tri(len(nearest) + 1, len(nearest), -1, bool) & (sizes[nearest] < _NEAR_KINK)
    choices = jnp.hstack([jnp.tile(binding, (len(kinks), 1)), kinks])
    all_multipliers, balanced = jax.vmap(multipliers_of)(choices)
    chosen = jnp.argmax(balanced)
    held, multipliers = choices[chosen], all_multipliers[chosen]
    # Tied residuals, such as many zero returns make, cannot all stay on their kinks.
    largest_held = jnp.max(sizes[nearest], where=kinks[chosen], initial=-1.0)
    is_maximum = balanced[chosen] & ((sizes <= largest_held).sum() == kinks[chosen].sum())

    def held_slack(point: jax.Array, data: Observations) -> tuple[jax.Array, jax.Array]:
        terms, slack = terms_and_slack(point, data)
        return terms.sum(), jnp.where(held, weights, 0.0) * jnp.where(held, slack, 0.0)

    def conditions(point: jax.Array, data: Observations) -> jax.Array:
        (_, slack), pull_back = jax.vjp(lambda at: held_slack(at, data), point)
        (of_lagrangian,) = pull_back((jnp.ones(()), multipliers))
        return jnp.concatenate([jnp.where(movable, of_lagrangian, 0.0) * units, slack])

    in_point = jnp.where(movable, jax.jacfwd(conditions)(point, data), 0.0) * units
    in_multipliers = jnp.pad(in_point[len(point) :].T, ((0, len(held)), (0, 0)))
    _, in_data = jax.jvp(partial(conditions, point), (data,), (movement,))
    step = -_solve(jnp.hstack([in_point, in_multipliers]), in_data)[: len(point)] * units
    step *= jnp.where(is_maximum, 1.0, jnp.nan)
    tangent: jax.Array = jax.jvp(problem.params, (point, data), (step, movement))[1]
    return tangent


def _inverse_norms(rows: jax.Array) -> jax.Array:
    """Return one over each row's length, or 0 where it has none. It is a constant to JAX."""
    norms = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=1)
    return jnp.where(norms > 0, 1 / norms, 0.0)


def _solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Solve by least squares, so that idle and repeated constraints do no harm."""
    if not matrix.size:
        return jnp.zeros(matrix.shape[1])
    return jnp.linalg.pinv(matrix, rtol=len(matrix) * jnp.finfo(matrix.dtype).eps) @ vector
