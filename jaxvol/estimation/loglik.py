"""The log-likelihood of one series as a plain JAX function."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.series_inputs import described
from jaxvol.data.table import read_table
from jaxvol.estimation.likelihood import Likelihood, ResidualSum, checked_likelihood
from jaxvol.estimation.user_params import require_names
from jaxvol.models.model import Model, as_model
from jaxvol.models.parameters import Scalar
from jaxvol_kernels import scan
from jaxvol_kernels.forks import require_xla


def loglik(model: Model | str, params: Any, y: Any, *, init: str = "sample") -> Scalar:
    """Return the log-likelihood of one series. Works under `jit`, `grad`, `hessian` and `vmap`.

    A plain call computes in double precision and returns a NumPy number. Under a transformation
    the precision is the caller's, so use `with jax.enable_x64(True):` around it.

    Args:
        model: Model text or a `Model`.
        params: A mapping from names to values, or a vector in the order of `model.param_names`.
        y: The returns, in one dimension. NaNs are skipped.
        init: The variance initialisation: "sample", "backcast" or "unconditional".
    """
    require_xla()
    likelihood = checked_likelihood(as_model(model), init)
    names = likelihood.model.param_names
    if likelihood.model.input_names:
        needed = described(likelihood.model)
        raise ValueError(f"{likelihood.model} needs {needed}. Use jv.filter(...).loglik.")
    if isinstance(params, Mapping | pd.Series):
        derived = [p.name for p in likelihood.model.parameters if p.derived]
        require_names("params", list(params.keys()), names, derived)
        params = [0.0 if name in derived else params[name] for name in names]
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(y)):
        y = _one_series(y)
    # Inside `jit`, even an operation on constants gives a tracer.
    leaves = [jnp.negative(0.0), *jax.tree.leaves((params, y))]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return _total(likelihood, jnp.asarray(params, float), jnp.asarray(y, float))
    with jax.enable_x64(True):
        return np.float64(_total(likelihood, np.asarray(params, float), np.asarray(y, float)))


def _one_series(y: Any) -> Floats:
    table = read_table("y", y)
    table.warn_of_order()
    return table.values[:, 0] if len(table.columns) == 1 else table.values


@partial(jax.jit, static_argnums=0)
def _total(likelihood: Likelihood, params: jax.Array, y: jax.Array) -> jax.Array:
    mean, names = likelihood.model.mean.linear, likelihood.model.param_names
    if params.shape != (len(names),):
        raise ValueError(f"params must hold one number for each of {names}, not {params.shape}.")
    if y.ndim != 1 or len(y) <= mean.hold_back:
        raise ValueError(
            f"y must be one series of more than {mean.hold_back} returns, not of shape {y.shape}. "
            "For several series, use jax.vmap or jv.filter."
        )
    missing = jnp.isnan(y)
    y = jnp.where(missing, 0.0, y)[jnp.argsort(missing, stable=True)]
    presample_returns, rows = y[: mean.hold_back], y[mean.hold_back :, None]
    length = len(rows) - missing.sum()

    least_squares = jnp.zeros(len(mean.parameters), y.dtype)
    if likelihood.init == "backcast" and mean.parameters:

        def squares(at: jax.Array) -> jax.Array:
            return scan(ResidualSum(mean), at, presample_returns, rows, length).sum()

        curvature, slope = jax.hessian(squares)(least_squares), jax.grad(squares)(least_squares)
        least_squares = -jnp.linalg.solve(curvature, slope)
    constants = jnp.append(presample_returns, least_squares)
    terms = scan(likelihood, params, constants, rows, length)[:, 0]
    return jnp.where(length > 0, terms.sum(), jnp.nan)
