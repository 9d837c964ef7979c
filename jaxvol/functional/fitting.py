"""The compiled search, called from inside JAX, with its derivatives in the data.

The derivatives come from the implicit function theorem. At a maximum, the gradient of the
Lagrangian is zero and so is the slack of each active constraint. These Karush-Kuhn-Tucker
conditions go on holding as the data move, so their derivative is a linear system in the movement of
the estimates. A *point* holds the free parameters for standardised data, for which the bounds are
stated.
"""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.estimates import Estimates, Finding
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.job import FitSpec
from jaxvol.estimation.likelihood import Constants
from jaxvol.estimation.model_checks import is_kinked
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.functional.arguments import Observations, read_observations
from jaxvol.functional.filtering import (
    has_term,
    least_squares,
    likelihood_constants,
    pack,
    run_filter,
    sum_of_squares,
)
from jaxvol.models.model import Model
from jaxvol.univariate.fitting import estimator_for
from jaxvol_kernels import Panel
from jaxvol_kernels.callback import from_words, on_host_from_words, on_host_to_words, to_words
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.threads import locked_cache

_WARM_UP_LENGTH = 400
# The largest gradient that counts as zero, in standard deviations of the score.
_FLAT = {"float64": 1e-4, "float32": 1e-2}
# A search that closes in on a kink stops with a standardised residual smaller than this.
_NEAR_KINK = 1e-3


def fit(
    model: Model | str,
    y: Any,
    *,
    x: Any = None,
    variance_x: Any = None,
    inputs: Mapping[str, Any] | None = None,
    init: str = "sample",
    constraints: str = "stationary",
    zeros: str = "auto",
) -> jax.Array:
    """Return the estimates of `jv.fit` for one series. Works under `jit`, `vmap` and `grad`.

    The search runs on the CPU in double precision, once for all the series of a `vmap`. The
    derivatives in `y`, the regressors and the inputs come from the implicit function theorem, in
    the caller's precision. An estimate on a bound or a constraint stays on it. They are NaN if the
    search did not end at a maximum, and a model that is estimated in two steps refuses them.

    Args:
        model, y, x, variance_x, inputs, init: As in `filter`.
        constraints, zeros: As in `jv.fit`.

    Returns:
        The parameters, of shape (parameter,), in the order that `filter` takes. They are NaN for
        a series that cannot be fitted, which adds nothing to any gradient. `jv.fit` says why.

    Examples:
        >>> y = jnp.tile(jnp.array([-1.0, 3.0]), 20)
        >>> fit("constvar", y).round(4).tolist()  # The mean and the variance.
        [1.0, 4.0]
    """
    require_xla()
    model, data = read_observations(model, y, x, variance_x, inputs)
    params = _fit(_ready_estimator(model, init, constraints, zeros), data)
    is_single = getattr(y, "dtype", None) == np.float32
    return params.astype(np.float32) if is_single else params


@locked_cache
def _ready_estimator(model: Model, init: str, constraints: str, zeros: str) -> Estimator:
    """Return an estimator that has fitted once, so that XLA does not wait while it compiles."""

    def warmed_up() -> Estimator:
        spec = FitSpec(model=model, init=init, constraints=constraints, zeros=zeros)
        estimator = estimator_for(spec, (), ParamValues((), np.empty((1, 0))))
        # The findings stay, since they name the active constraints.
        estimator = replace(estimator, with_covariance=False)
        rows = np.random.default_rng(0).normal(size=(1, _WARM_UP_LENGTH, 1 + model.n_inputs))
        rows[..., 1 + model.n_regressors :] **= 2
        _search(estimator, rows)
        return estimator

    # On another thread, where JAX computes, although the caller's may be tracing.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(warmed_up).result()


def _search(estimator: Estimator, rows: Floats) -> Estimates:
    """Fit series x time x (the return, the regressors and the inputs)."""
    count, length, width = rows.shape
    raw, none = Panel.packed(rows.reshape(-1, width), np.full(count, length)), np.empty((count, 0))
    return estimator.fit(raw, none, ParamValues((), none), newton)


def _search_on_host(estimator: Estimator, *words: Any) -> tuple[Any, Any, Any]:
    """Return the parameters, the active constraints and whether zeros were skipped.

    Each column has an axis for every `vmap`, of size 1 where the series share the column.
    """
    columns = np.broadcast_arrays(*map(on_host_from_words, words))
    *batch, length = columns[0].shape
    rows = columns[0][..., None] if len(columns) == 1 else np.stack(columns, axis=-1)
    rows = np.require(rows, np.float64, "C").reshape(math.prod(batch), length, len(columns))
    if n_regressors := estimator.likelihood.model.n_regressors:
        rows[np.isnan(rows[..., 1 : 1 + n_regressors]).any(axis=-1), 0] = np.nan
    estimates = _search(estimator, rows) if len(rows) else estimator.empty_estimates(0)
    params = estimates.params.reshape(*batch, estimates.params.shape[1])
    return (
        on_host_to_words(params.astype(columns[0].dtype)),
        estimates.at_bound.reshape(*batch, estimates.at_bound.shape[1]),
        estimates.found(Finding.ZEROS_SKIPPED).reshape(batch),
    )


@partial(jax.jit, static_argnums=0)
def _fit(estimator: Estimator, data: Observations) -> jax.Array:
    model = estimator.likelihood.model
    shapes = (
        jax.eval_shape(to_words, jnp.zeros(len(model.parameters))),
        jax.ShapeDtypeStruct((len(estimator.bound_names),), bool),
        jax.ShapeDtypeStruct((), bool),
    )
    columns = jax.lax.stop_gradient((data.y, *data.regressors, *data.inputs))
    words, active, zeros_skipped = jax.pure_callback(
        partial(_search_on_host, estimator),
        shapes,
        *map(to_words, columns),
        vmap_method="expand_dims",
    )
    skipped = zeros_skipped & (data.y == 0) & has_term(model, data)
    fitted = data._replace(y=jnp.where(skipped, jnp.nan, data.y))
    return following_the_data(estimator, from_words(words), active, fitted)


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
    n_kinks = len(model.mean.parameters) if is_kinked(model) else 0
    nearest = jnp.argsort(sizes)[:n_kinks]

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
