"""The filter of one series as a plain `lax.scan`, which defines what the engines compute."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol.data.align import lined_up
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import read_regressors
from jaxvol.data.reader import read_table
from jaxvol.estimation.likelihood import Likelihood, ResidualSum, checked_likelihood
from jaxvol.functional.arguments import Observations, read_observations, read_param_vector
from jaxvol.models.model import Model, State
from jaxvol.models.parameters import Scalar
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.recursion import scan, scan_stages


class Filtered(NamedTuple):
    """What `filter` returns. The first three have one entry for each period of `y`.

    Attributes:
        loglik: The terms of the log-likelihood. A period without one has 0.
        mean, variance: The return's moments given the past, or NaN for a period without a term.
        state: The recursion's state after the last return, from which `simulate` can go on.
    """

    loglik: jax.Array
    mean: jax.Array
    variance: jax.Array
    state: State


def filter(
    model: Model | str,
    params: Any,
    y: Any,
    *,
    x: Any = None,
    variance_x: Any = None,
    inputs: Mapping[str, Any] | None = None,
    init: str = "sample",
) -> Filtered:
    """Run a model over one series, in the caller's precision. Works under any transformation.

    Args:
        model: Model text or a `Model`.
        params: A mapping from names to values, or a vector in the order of `param_names` of the
            model with its regressors.
        y: The returns, of shape (time,). A period with NaN here or in a regressor is skipped.
        x, variance_x: Regressors in the mean and in the variance, (time,) or (time, regressor).
            They take the names that the model has for them, or else those that `jv.fit` gives.
        inputs: Arrays of shape (time,) by name, for a variance that reads "realised", "range"
            (the log of high over low) or inputs of its own. NaN marks a missing value.
        init: The variance initialisation: "sample", "backcast" or "unconditional".

    Returns:
        A `Filtered`, with `loglik`, `mean` and `variance` of shape (time,), and the last `state`.
        The returns that AR lags hold back have no term in the likelihood, like the skipped ones.

    Examples:
        >>> out = filter("zero+arch(1)", [0.5, 0.5], [1.0, 3.0, -1.0], init="unconditional")
        >>> out.variance.tolist()
        [1.0, 1.0, 5.0]
    """
    require_xla()
    model, data = read_observations(model, y, x, variance_x, inputs)
    return run_filter(checked_likelihood(model, init), read_param_vector(model, params), data)


def loglik(
    model: Model | str,
    params: Any,
    y: Any,
    *,
    x: Any = None,
    variance_x: Any = None,
    inputs: Mapping[str, Any] | None = None,
    init: str = "sample",
) -> Scalar:
    """Return the log-likelihood of one series: the sum of the terms of `jv.functional.filter`.

    It works under `jit`, `grad`, `hessian` and `vmap`. A plain call computes in double precision
    and returns a NumPy number. Under a transformation the precision is the caller's, so use
    `with jax.enable_x64(True):` around it.

    Args:
        model, params, y, x, variance_x, inputs, init: As in `jv.functional.filter`. Tables with
            dates are put in date order and lined up, as in `jv.fit`.

    Returns:
        One number, which is NaN if every period is skipped.

    Examples:
        >>> round(float(loglik("zero+constvar", {"omega": 1.0}, [1.0, -1.0])), 4)
        -2.8379
    """
    require_xla()

    def total() -> jax.Array:
        complete, data = read_observations(model, *_in_date_order(y, x, variance_x, inputs))
        return _total(checked_likelihood(complete, init), read_param_vector(complete, params), data)

    # Inside `jit`, even an operation on constants gives a tracer.
    leaves = [jnp.negative(0.0), *jax.tree.leaves((params, y, x, variance_x, inputs))]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return total()
    with jax.enable_x64(True):
        return np.float64(total())


def _in_date_order(y: Any, x: Any, variance_x: Any, inputs: Any) -> tuple[Any, Any, Any, Any]:
    """Read tables as `jv.fit` does. JAX's arrays have no dates, and go by position."""
    if _holds_jax_array(y):
        return y, x, variance_x, inputs
    table = read_table("y", y)
    table.warn_of_order()
    if len(table.columns) != 1:
        return table.values, x, variance_x, inputs
    if all(each is None for each in (x, variance_x, inputs)):
        return table.values[:, 0], None, None, None
    data = Dataset.of(y)

    def regressors(mean: Any, variance: Any) -> Any:
        given = variance if mean is None else mean
        if given is None or _holds_jax_array(given):
            return given
        read = read_regressors(mean, variance, data)
        return pd.DataFrame(read.values, columns=[*read.mean, *read.variance])

    def column(name: str, given: Any) -> Any:
        if _holds_jax_array(given):
            return given
        return lined_up(f"inputs[{name!r}]", given, data.names, data)[0]

    if isinstance(inputs, Mapping):
        inputs = {name: column(name, given) for name, given in inputs.items()}
    return data.values[0], regressors(x, None), regressors(None, variance_x), inputs


def _holds_jax_array(value: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


@partial(jax.jit, static_argnums=0)
def _total(likelihood: Likelihood, params: jax.Array, data: Observations) -> jax.Array:
    total = run_filter(likelihood, params, data).loglik.sum()
    return jnp.where(has_term(likelihood.model, data).any(), total, jnp.nan)


class _Packed(NamedTuple):
    """A series without its gaps, as a recursion reads it.

    Attributes:
        presample_returns: The observations that the AR lags hold back.
        rows: The return, regressors and inputs of each term of the likelihood, and then padding.
        length: The number of rows before the padding.
    """

    presample_returns: jax.Array
    rows: jax.Array
    length: jax.Array


def _is_present(data: Observations) -> jax.Array:
    return ~jnp.isnan(jnp.column_stack([data.y, *data.regressors])).any(axis=1)


def has_term(model: Model, data: Observations) -> jax.Array:
    """Return whether each period has a term in the likelihood."""
    present = _is_present(data)
    return present & (jnp.cumsum(present) > model.mean.hold_back)


def pack(model: Model, data: Observations) -> _Packed:
    present, hold_back = _is_present(data), model.mean.hold_back
    rows = jnp.column_stack([data.y, *data.regressors, *data.inputs])
    rows = jnp.where(present[:, None], rows, 1.0)[jnp.argsort(~present, stable=True)]
    # A step on padding is discarded, but a derivative that is not finite there would spread. So
    # the padding repeats a real row, and a series without any row gets a stand-in.
    length = jnp.maximum(present.sum() - hold_back, 1)
    is_real = jnp.arange(len(rows) - hold_back) < length
    padded = jnp.where(is_real[:, None], rows[hold_back:], rows[hold_back])
    return _Packed(rows[:hold_back, 0], padded, length)


def sum_of_squares(model: Model, packed: _Packed, coefficients: jax.Array) -> jax.Array:
    """Return the sum of the squared residuals of the mean's linear terms."""
    return scan(ResidualSum(model.mean.linear), coefficients, *packed).sum()


def least_squares(model: Model, packed: _Packed) -> jax.Array:
    """Return the least-squares estimates of the mean's linear terms."""
    origin = jnp.zeros(len(model.mean.linear.parameters))
    if not len(origin):
        return origin
    squares = partial(sum_of_squares, model, packed)
    curvature = jax.hessian(squares)(origin)
    curvature = jnp.where(packed.length >= len(origin), curvature, jnp.eye(len(origin)))
    return -jnp.linalg.solve(curvature, jax.grad(squares)(origin))


def likelihood_constants(likelihood: Likelihood, packed: _Packed) -> jax.Array:
    """Return the first three blocks of `Constants`. Inputs are left uncentred."""
    model = likelihood.model
    coefficients = jnp.zeros(len(model.mean.linear.parameters))
    if likelihood.init == "backcast":
        coefficients = least_squares(model, packed)
    is_real = jnp.arange(len(packed.rows)) < packed.length
    of_variance = packed.rows[:, 1 + len(model.mean.regressors) : 1 + model.n_regressors]
    means = jnp.mean(of_variance, axis=0, where=is_real[:, None])
    known = len(packed.presample_returns) + len(coefficients) + len(means)
    centres = jnp.zeros(likelihood.signature.constants - known)
    return jnp.concatenate([packed.presample_returns, coefficients, centres, means])


@partial(jax.jit, static_argnums=0)
def run_filter(likelihood: Likelihood, params: jax.Array, data: Observations) -> Filtered:
    """`filter`, on arguments that have been read."""
    packed, counted = pack(likelihood.model, data), has_term(likelihood.model, data)
    constants = likelihood_constants(likelihood, packed)
    outputs, state = scan_stages(
        likelihood, params, constants, packed.rows, packed.length, need_state=True
    )
    terms, mean, variance = outputs[jnp.maximum(jnp.cumsum(counted) - 1, 0), :3].T
    return Filtered(
        loglik=jnp.where(counted, terms, 0.0),
        mean=jnp.where(counted, mean, jnp.nan),
        variance=jnp.where(counted, variance, jnp.nan),
        state=state,
    )
