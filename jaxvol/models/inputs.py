"""A variance's step on inputs of its own, which may be missing, and their simulation."""

import inspect
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from jaxvol._util.typing import Scalars
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Params, Scalar
from jaxvol.models.variances.base import Variance, VarianceState, defines

# `ln(high / low)`, and a realised measure of the period's variance.
RANGE, REALISED = "range", "realised"


def missing_value(name: str) -> float:
    """Return what stands for a missing input. Every usable value lies above it."""
    return 0.0 if name in (RANGE, REALISED) else -math.inf


def has_measurement(variance: Variance) -> bool:
    """Return whether the likelihood is a joint one, of the returns and the inputs."""
    return defines(variance, "measurement_density")


def with_dist(method: Callable[..., Any], dist: Distribution) -> Callable[..., Any]:
    """Give a method of a variance the innovation distribution, if it has an argument for it."""
    return partial(method, dist=dist) if "dist" in inspect.signature(method).parameters else method


def observed(
    variance: Variance,
    dist: Distribution,
    period: tuple[Params, VarianceState, Scalar],
    values: Scalars,
    *,
    may_lack_inputs: bool,
) -> tuple[VarianceState, Scalar | None]:
    """Return the next state, and the measurement equation's log density if there is one.

    `period` holds the parameters, the state and the residual, and `values` the inputs in order.
    """
    update, observe = with_dist(variance.update, dist), with_dist(variance.observe, dist)
    inputs = dict(zip(variance.inputs, values, strict=False))
    is_measured = has_measurement(variance)

    def from_inputs(inputs: Params) -> tuple[VarianceState, Scalar | None]:
        density = variance.measurement_density(*period, inputs) if is_measured else None
        return observe(*period, inputs), density

    if not inputs:
        return update(*period), None
    if not may_lack_inputs:
        return from_inputs(inputs)
    known = reduce(jnp.logical_and, [x > missing_value(name) for name, x in inputs.items()])
    # The branch that is not taken must stay finite too, or its derivatives would spoil the other's.
    if_known = from_inputs({name: jnp.where(known, x, 1.0) for name, x in inputs.items()})
    otherwise = update(*period), 0.0 if is_measured else None
    return jax.tree.map(partial(jnp.where, known), if_known, otherwise)


def can_draw(variance: Variance) -> bool:
    return defines(variance, "draw_inputs") or not variance.inputs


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
    names = variance.inputs
    if not (names and can_draw(variance)):
        return [residual * 0 + missing_value(name) for name in names]
    drawn = variance.draw_inputs(params, state, residual, dict(zip(names, noises, strict=True)))
    return [drawn[name] for name in names]
