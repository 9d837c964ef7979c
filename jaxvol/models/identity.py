"""The identity of a user's model: a digest of its traced programs and its parameters.

Tracing sees every value that the model reads, whether from a field, an attribute or a global, and
is blind to comments and to the names of variables. Methods in NumPy are known by a few values.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxvol.models.parameters import Component, Params, with_arrays

_PROBE_LEVELS = np.array([0.001, 0.05, 0.4, 0.99])
_PROBE_LENGTH = 200
_PROBE_COUNT = 3
# Beside the parameters, a traced call gets a return, a shift of the state and two other numbers.
_N_EXTRA_VALUES = 4
# The members of a variance that every digest reaches. Any other member of `Variance` or `Extras`
# is probed on its own, so a new one needs no entry here.
_COVERED = {
    "parameters",
    "default_start",
    "starts",
    "special_cases",
    "derive",
    "prepare",
    "rescale",
    "log_prior",
    "initial",
    "presample_moments",
    "anticipate",
    "variance",
    "shape",
    "update",
    "observe",
    "quasi_log_density",
    "measurement_density",
}
# The methods that may be written in NumPy, which cannot be traced.
_IN_NUMPY = ("first_step", "forecast_factors", "long_run_factor", "needs_secant_hessian")
# Parameters of a primitive that only label it.
_LABELS = ("name", "debug_info")


def is_built_in(part: Component) -> bool:
    return type(part).__module__.startswith("jaxvol.")


def model_identity(model: Any) -> str:
    """Return the digest of a `Model`, which must not look up its own identity meanwhile."""
    # These modules import this one, through `Distribution`.
    from jaxvol.models.variances.base import Variance
    from jaxvol.models.variances.extras import Extras

    variance, dist, probes = model.variance, model.dist, _Probes(model)
    facts = [
        str(model),
        [astuple(parameter) for parameter in model.parameters],
        _outcome(variance.starts),
        [str(case.part) for case in variance.special_cases()],
        "" if is_built_in(dist) else (distribution_identity(dist), _numerical(dist)),
        model.kinked,
    ]
    programs = probes.of_recursion()
    for owner, interface in ((variance, Variance), (model.extras, Extras)):
        for name in dir(interface):
            if name.startswith("_") or name in _COVERED:
                continue
            declared = getattr(interface, name)
            if not inspect.isfunction(declared):
                facts.append((name, _outcome(partial(_attribute, model, owner, name))))
            elif overrides(variance, name):
                arguments = list(inspect.signature(declared).parameters)[1:]
                facts.append(name)
                programs.append(partial(probes.called, name, arguments))
                if name in _IN_NUMPY:
                    programs.append(partial(probes.sampled, name, arguments))
    return _digest(facts, programs, len(model.parameters) + _N_EXTRA_VALUES)


def _attribute(model: Any, owner: Any, name: str) -> str:
    """Describe an attribute of a variance. One that is another variance is known by its step."""
    value = getattr(owner, name)
    if not (isinstance(value, Component) and overrides(model.variance, name)):
        return str(value)
    other = replace(model, variance=value)
    return _digest([], _Probes(other).of_recursion(), len(other.parameters) + _N_EXTRA_VALUES)


@dataclass(frozen=True)
class _Probes:
    """Calls of a model's methods. Each `x` holds its parameters, then `_N_EXTRA_VALUES` numbers."""

    model: Any

    def of_recursion(self) -> list[Callable[[Any], Any]]:
        """Return the calls that reach the members in `_COVERED`."""
        model = self.model

        def step(x: Any) -> Any:
            inputs = [x[-4] + 1] * model.n_inputs
            return model.step(self._params(x), self._any_state(x), x[-4], *inputs)

        def embeddings(x: Any) -> list[Params]:
            cases = model.variance.special_cases()
            return [
                embed(dict.fromkeys(part.default_start, x[-1]) | self._params(x))
                for part, embed in cases
            ]

        programs: list[Callable[[Any], Any]] = [
            partial(self._initial, rule="sample"),
            partial(self._initial, rule="unconditional"),
            step,
            lambda x: model.rescale(self._params(x), x[-1]),
            lambda x: model.log_prior(self._params(x)),
        ]
        if overrides(model.variance, "special_cases"):
            programs.append(embeddings)
        return programs

    def called(self, method: str, arguments: list[str], x: Any) -> Any:
        """Call a JAX method of the variance, with a value that suits each argument's name."""

        def value(argument: str) -> Any:
            match argument:
                case "params":
                    return self._params(x)
                case "dist":
                    return self.model.dist
                case "state":
                    return self._any_state(x).variance
                case "noises" | "log_means":
                    return dict.fromkeys(self.model.input_names, x[-2])
                case "residuals":
                    return x[-4] * _PROBE_LEVELS
                case "horizon" | "power":
                    return _PROBE_COUNT
                case "residual":
                    return x[-4]
            return x[-1]

        return getattr(self.model.variance, method)(*map(value, arguments))

    def sampled(self, method: str, arguments: list[str], x: Any) -> Any:
        """Evaluate a NumPy method of the variance, near the starting values or on made-up data."""
        from jaxvol.models.variances.extras import FirstStepData

        model, rng = self.model, np.random.default_rng(0)
        # A start of zero would hide what it multiplies.
        params = {p.name: 0.9 * p.start + 0.05 * _PROBE_LEVELS for p in model.parameters}
        params |= {"absolute_mean": _PROBE_LEVELS, "downside_variance": _PROBE_LEVELS}
        shape = len(_PROBE_LEVELS), _PROBE_LENGTH

        def squared_errors(proxy: Callable[[Any], Any], at: Params) -> Any:
            proxy(x[-1])  # Its operations join the traced program.
            return sum((values - 0.7) ** 2 for values in at.values())

        inputs = rng.lognormal(size=(*shape, model.n_inputs))
        data = FirstStepData(rng.normal(size=shape), inputs, squared_errors)
        values = {"params": params, "dist": model.dist, "data": data}
        with np.errstate(all="ignore"):
            result = getattr(model.variance, method)(
                *(values.get(name, _PROBE_COUNT) for name in arguments)
            )
            # In single precision, so that machines whose NumPy rounds differently agree.
            return jax.tree.map(lambda leaf: (leaf + np.zeros(())).astype(np.float32), result)

    def _params(self, x: Any) -> dict[str, Any]:
        return dict(self.model.prepared(self.model.named(x[:-_N_EXTRA_VALUES])))

    def _initial(self, x: Any, rule: str) -> Any:
        from jaxvol.models.variances.base import Presample

        model, params = self.model, self._params(x)
        moments = model.extras.presample_moments(params, x[-1], x[-2]) if rule == "sample" else ()
        presample_returns = (x[-2],) * model.mean.hold_back
        return model.initial(params, presample_returns, Presample(x[-1], rule, moments))

    def _any_state(self, x: Any) -> Any:
        # A state may start as a constant, which would hide what multiplies it.
        return jax.tree.map(lambda leaf: leaf + x[-3], self._initial(x, "backcast"))


def distribution_identity(dist: Any) -> str:
    """Return the digest of a distribution's JAX functions."""
    names = list(dist.default_start)

    def of(name: str, *, takes_value: bool = False) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            params = with_arrays(dist.parameters, dict(zip(names, x, strict=False)))
            method = getattr(dist, name)
            return method(params, x[-1]) if takes_value else method(params)

        return call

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
