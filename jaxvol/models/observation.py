"""A variance's step on the inputs of its own, which may be missing, and their simulation."""

from functools import partial, reduce

import jax
import jax.numpy as jnp

from jaxvol._util.typing import Scalars
from jaxvol.models.inputs import RANGE, missing_value
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Variance, VarianceState


def input_names(variance: Variance) -> tuple[str, ...]:
    if isinstance(variance.inputs, str):
        raise TypeError(f"The inputs of {variance} must be a tuple, as in ({variance.inputs!r},).")
    return (RANGE,) if variance.reads_range else tuple(variance.inputs)


def has_measurement(variance: Variance) -> bool:
    """Return whether the likelihood is a joint one, of the returns and the inputs."""
    return type(variance).measurement_density is not Variance.measurement_density


def observed(
    variance: Variance, params: Params, state: VarianceState, residual: Scalar, values: Scalars
) -> tuple[VarianceState, Scalar | None]:
    """Return the next state, and the measurement equation's log density if there is one."""
    if variance.reads_range:
        return variance.with_range(params, variance.update(params, state, residual), *values), None
    if not (inputs := dict(zip(variance.inputs, values, strict=False))):
        return variance.update(params, state, residual), None
    if not variance._may_lack_inputs:
        return _from_inputs(variance, params, state, residual, inputs)
    known = reduce(jnp.logical_and, [x > missing_value(name) for name, x in inputs.items()])
    # The branch that is not taken must stay finite too, or its derivatives would spoil the other's.
    inputs = {name: jnp.where(known, x, 1.0) for name, x in inputs.items()}
    found = _from_inputs(variance, params, state, residual, inputs)
    otherwise = variance.update(params, state, residual), 0.0 if has_measurement(variance) else None
    return jax.tree.map(partial(jnp.where, known), found, otherwise)


def _from_inputs(
    variance: Variance, params: Params, state: VarianceState, residual: Scalar, inputs: Params
) -> tuple[VarianceState, Scalar | None]:
    arguments = params, state, residual, inputs
    density = variance.measurement_density(*arguments) if has_measurement(variance) else None
    return variance.observe(*arguments), density


def can_draw(variance: Variance) -> bool:
    overridden = type(variance).draw_inputs is not Variance.draw_inputs
    return overridden or variance.reads_range or not variance.inputs


def require_drawn(variance: Variance) -> None:
    if not can_draw(variance):
        raise ValueError(
            f"{variance} cannot be simulated beyond one step, since nothing says how its inputs "
            f"({', '.join(variance.inputs)}) come about. Give it a method `draw_inputs`."
        )


def drawn_inputs(
    variance: Variance, params: Params, state: VarianceState, residual: Scalar, noises: Scalars
) -> list[Scalar]:
    """Return the inputs in order. Any that cannot be drawn are missing, which serves one step."""
    names = input_names(variance)
    if not (names and can_draw(variance)):
        return [residual * 0 + missing_value(name) for name in names]
    drawn = variance.draw_inputs(params, state, residual, dict(zip(names, noises, strict=True)))
    return [drawn[name] for name in names]
