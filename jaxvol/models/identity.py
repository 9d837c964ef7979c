"""The identity of a user's model: a digest of its traced programs and its parameters.

Tracing sees every value that the model reads, whether from a field, an attribute or a global, and
is blind to comments and to the names of variables.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxvol.models.parameters import Component, Params, with_arrays

_PROBE_LEVELS = np.array([0.001, 0.05, 0.4, 0.99])
_PROBE_HORIZON = 3
# Parameters of a primitive that only label it.
_LABELS = ("name", "debug_info")


def is_built_in(part: Component) -> bool:
    return type(part).__module__.startswith("jaxvol.")


def model_identity(model: Any) -> str:
    """Return the digest of a `Model`, which must not look up its own identity meanwhile."""
    from jaxvol.models.variances.base import Presample

    variance, extras, dist, n_inputs = model.variance, model.extras, model.dist, model.n_inputs

    def prepared(x: Any) -> Params:
        return model.prepared(model.named(x[: len(model.parameters)]))

    def initial(x: Any, rule: str = "backcast") -> Any:
        params, presample_returns = prepared(x), (x[-2],) * model.mean.hold_back
        moments = extras.presample_moments(params, x[-1], x[-2]) if rule == "sample" else ()
        return model.initial(params, presample_returns, Presample(x[-1], rule, moments))

    def from_any_state(method: Callable[..., Any]) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            # A state may start as a constant, which would hide what multiplies it.
            state = jax.tree.map(lambda leaf: leaf + x[-3], initial(x))
            return method(prepared(x), state, x[-4])

        return call

    def of_variance(name: str, *extra: Any) -> Callable[[Any], Any]:
        return lambda x: getattr(variance, name)(prepared(x), *extra)

    always = [
        *(lambda x, rule=rule: initial(x, rule) for rule in ("sample", "unconditional")),
        from_any_state(lambda p, state, y: model.step(p, state, y, *[y + 1] * n_inputs)),
        lambda x: model.rescale(prepared(x), x[-1]),
        lambda x: model.log_prior(prepared(x)),
    ]
    optional = {
        **{
            name: of_variance(name)
            for name in ("positivity", "invertibility_constraints", "search_weights")
        },
        **{name: of_variance(name, dist) for name in ("persistence", "stationarity")},
        **{
            name: of_variance(name, dist)
            for name in ("long_run_variance", "initial_simulation_variance")
        },
        "conditions": of_variance("conditions"),
        "omega_for": lambda x: variance.omega_for(prepared(x), dist, x[-1]),
        "forecast_factors": of_variance("forecast_factors", _PROBE_HORIZON),
        "expected_update": from_any_state(
            lambda p, state, _: variance.expected_update(p, dist, state.variance)
        ),
        "add_to_intercept": from_any_state(
            lambda p, state, y: variance.add_to_intercept(p, state.variance, y)
        ),
        "to_level": lambda x: variance.to_level(prepared(x), x[-1]),
        "draw_inputs": from_any_state(
            lambda p, state, z: variance.draw_inputs(
                p, state.variance, z + 1, dict.fromkeys(model.input_names, z)
            )
        ),
        "convolve": from_any_state(
            lambda p, state, y: variance.convolve(p, state.variance, y * _PROBE_LEVELS, y)
        ),
    }
    probes = [*always, *(probe for name, probe in optional.items() if overrides(variance, name))]
    facts = [
        str(model),
        [astuple(parameter) for parameter in model.parameters],
        _outcome(variance.starts),
        [str(case.part) for case in variance.special_cases()],
        (
            model.kinked,
            extras.needs_presample_moments,
            extras.first_step_parameters,
            extras.min_nobs,
            extras.exponential,
        ),
        "" if is_built_in(dist) else (distribution_identity(dist), _numerical(dist)),
        *variance.inputs,
        *variance.known_inputs,
    ]
    return _digest(facts, probes, len(model.parameters) + 4)


def distribution_identity(dist: Any) -> str:
    """Return the digest of a distribution's JAX functions."""
    names = list(dist.default_start)

    def of(name: str, *, takes_value: bool = False) -> Callable[[Any], Any]:
        return lambda x: getattr(dist, name)(
            with_arrays(dist.parameters, dict(zip(names, x, strict=False))), *x[-1:] * takes_value
        )

    moments = ("absolute_mean", "downside_variance", "kurtosis", "conditions", "derive")
    powers = ("log_density", "half_moments", "absolute_moment")
    probes = [
        of(name, takes_value=name in powers)
        for name in (*moments, *powers)
        if name == "log_density" or overrides(dist, name)
    ]
    return _digest([names, _outcome(dist.starts)], probes, len(names) + 1)


def _numerical(dist: Any) -> list[str]:
    """Sample the methods that a user wrote in NumPy, which cannot be traced."""
    start = {name: np.full(len(_PROBE_LEVELS), x) for name, x in dist.default_start.items()}
    calls = {
        name: lambda name=name: getattr(dist, name)(start, _PROBE_LEVELS)
        for name in ("_cdf", "_quantile", "_partial_mean", "cdf", "quantile", "tail_mean")
    } | {"sample": lambda: dist.sample(dist.default_start, np.random.default_rng(0), 8)}
    return [
        _outcome(lambda call=call: [f"{x:.6g}" for x in np.ravel(call())])
        for name, call in calls.items()
        if overrides(dist, name)
    ]


def overrides(part: Component, method: str) -> bool:
    own = (kind for kind in type(part).__mro__ if not kind.__module__.startswith("jaxvol."))
    return method in vars(part) or any(method in vars(kind) for kind in own)


def _outcome(call: Callable[..., Any]) -> str:
    try:
        return repr(call())
    except Warning:  # The user's filter made it an error, which must not change the identity.
        raise
    except Exception as error:  # It will be raised again, in context, if the model needs the call.
        return type(error).__name__


def _digest(facts: list[Any], probes: list[Any], size: int) -> str:
    def traced(probe: Callable[[Any], Any]) -> list[str]:
        arguments = [jax.ShapeDtypeStruct((), np.float64)] * size
        # A new function each time, since JAX remembers its trace of an old one.
        program, shapes = jax.make_jaxpr(lambda *x: probe(x), return_shape=True)(*arguments)
        return [str(jax.tree.structure(shapes)), *_pieces(program)]

    with jax.enable_x64(True):
        programs = [_outcome(lambda probe=probe: traced(probe)) for probe in probes]
    return hashlib.sha256(ascii([facts, programs]).encode()).hexdigest()


def _pieces(thing: Any) -> Iterator[str]:
    """Spell out a jaxpr with its constants, which its printed form rounds or leaves out."""
    if isinstance(thing, ClosedJaxpr) and thing.jaxpr is not thing:
        yield from map(_array, thing.consts)
        yield from _pieces(thing.jaxpr)
    elif isinstance(thing, Jaxpr):
        yield from map(_array, getattr(thing, "consts", ()))
        numbers = {variable: i for i, variable in enumerate([*thing.constvars, *thing.invars])}

        def operands(atoms: Any) -> list[object]:
            return [_array(x.val) if isinstance(x, Literal) else numbers[x] for x in atoms]

        for equation in thing.eqns:
            yield f"{equation.primitive.name}{operands(equation.invars)}"
            yield from _pieces({k: x for k, x in equation.params.items() if k not in _LABELS})
            numbers |= {x: i for i, x in enumerate(equation.outvars, len(numbers))}
        yield str(operands(thing.outvars))
    elif isinstance(thing, Mapping):
        yield from _pieces(sorted(thing.items()))
    elif isinstance(thing, list | tuple):
        yield from (piece for member in thing for piece in _pieces(member))
    elif isinstance(thing, str | int | float | np.number | np.dtype | None):
        yield str(thing)


def _array(value: Any) -> str:
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
