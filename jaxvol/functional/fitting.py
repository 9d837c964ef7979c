"""The compiled search, called from inside JAX, with its derivatives in the data."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.estimates import Estimates, Finding
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.job import FitSpec
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.functional.arguments import Observations, read_observations
from jaxvol.functional.filtering import has_term
from jaxvol.functional.implicit import following_the_data
from jaxvol.models.model import Model
from jaxvol.univariate.fitting import estimator_for
from jaxvol_kernels import Panel
from jaxvol_kernels.callback import from_words, on_host_from_words, on_host_to_words, to_words
from jaxvol_kernels.forks import require_xla
from jaxvol_kernels.threads import locked_cache

_WARM_UP_LENGTH = 400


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

    >>> y = jnp.tile(jnp.array([-1.0, 3.0]), 20)
    >>> fit("constvar", y).round(4).tolist()  # The mean and the variance.
    [1.0, 4.0]
    """
    require_xla()
    model, data = read_observations(model, y, x, variance_x, inputs)
    params = _fit(_ready_estimator(model, init, constraints, zeros), data)
    is_single = getattr(y, "dtype", None) == np.float32
    return params.astype(np.float32) if is_single else params


def _search_estimator(model: Model, init: str, constraints: str, zeros: str) -> Estimator:
    spec = FitSpec(model=model, init=init, constraints=constraints, zeros=zeros)
    estimator = estimator_for(spec, (), ParamValues((), np.empty((1, 0))))
    # The findings stay, since they name the active constraints.
    return replace(estimator, with_covariance=False)


@locked_cache
def _ready_estimator(model: Model, init: str, constraints: str, zeros: str) -> Estimator:
    """Return an estimator that has fitted once, so that XLA does not wait while it compiles."""

    def warmed_up() -> Estimator:
        estimator = _search_estimator(model, init, constraints, zeros)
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
