"""The parameter space: its reparameterisation, bounds and nonlinear inequality constraints."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.estimation.likelihood import Constants, Likelihood
from jaxvol.models.mean import DATA_UNIT
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol_kernels import Pointwise, Signature, Stage

CONSTRAINT_SETTINGS = ("stationary", "positive", "none")
# The name, among fixed values, of the long-run variance under variance targeting.
TARGET = "<target>"


def _value(parameter: Parameter, coordinate: Scalar) -> Scalar:
    if parameter.logarithmic:
        return jnp.exp(coordinate)
    if parameter.near_one:
        return 1 - jnp.exp(-coordinate)
    return 1 / coordinate if parameter.reciprocal else coordinate


def _coordinate(parameter: Parameter, value: Scalar, library: Any = jnp) -> Scalar:
    """The inverse of `_value`, in JAX or in NumPy."""
    if parameter.logarithmic:
        return library.log(value)
    if parameter.near_one:
        return -library.log1p(-library.minimum(value, 1))
    return 1 / value if parameter.reciprocal else value


@dataclass(frozen=True)
class FreeLikelihood(Likelihood):
    """The likelihood of standardised data as a function of the free parameters alone.

    After those of `Likelihood`, its constants are the rest of `Constants`. Among the fixed values,
    which are in the user's units, `TARGET` sets omega. With `search`, it takes the coordinates that
    the solvers move in, and each term has its share of the model's log prior.

    A free omega is the intercept at the means of the variance's regressors, so that its bound does
    not depend on their origin. Likewise, no starting value depends on the units of a realised
    measure.
    """

    fixed: tuple[str, ...]
    search: bool

    @cached_property
    def free(self) -> tuple[Parameter, ...]:
        fixed_names = [*self.fixed, self.model.intercepts[1] if TARGET in self.fixed else None]
        return tuple(p for p in self.model.parameters if not (p.derived or p.name in fixed_names))

    @property
    def signature(self) -> Signature:
        _, constants, inputs = super().signature
        return Signature(len(self.free), constants + 4 + len(self.fixed), inputs)

    def stages(self) -> tuple[Stage, ...]:
        *presample, main = self.stages_without_prior()
        if self.search and self.model.has_prior:
            main = self._with_prior(main)
        return *presample, main

    def stages_without_prior(self) -> tuple[Stage, ...]:
        return super().stages()

    def _with_prior(self, stage: Stage) -> Stage:
        def start(params: Scalars, constants: Scalars, previous: Any) -> tuple[Any, Any]:
            context, state = stage.start(params, constants, previous)
            (nobs,) = Constants.split(self.model, constants).nobs
            return (context, self.log_prior(params, constants) / nobs), state

        def step(context: Any, state: Any, row: Scalars) -> tuple[Any, Scalars]:
            state, (term, *others) = stage.step(context[0], state, row)
            return state, (term + context[1], *others)

        def whole(context: Any, state: Any, rows: jax.Array) -> Scalars:
            assert stage.whole
            terms, *others = stage.whole(context[0], state, rows)
            return terms + context[1], *others

        return stage._replace(
            start=start,
            step=step,
            whole=whole if stage.whole else None,
            compact=self._with_prior(stage.compact) if stage.compact else None,
        )

    def log_prior(self, params: Scalars, constants: Scalars) -> Scalar:
        return self.model.log_prior(self.model.completed(self.in_user_units(params, constants)))

    def known_presample(self, params: Params, constants: Scalars) -> Scalar | None:
        """A search's least-squares residuals have a mean square of 1, and sum to zero."""
        model, mean = self.model, self.model.mean
        intercept = model.intercepts[0] or ""
        is_plain = all(parameter.name == intercept for parameter in mean.parameters)
        if not (self.search and self.init == "sample" and is_plain and model.scalable):
            return None
        if model.extras.needs_presample_moments:
            return None
        least_squares = Constants.split(model, constants).least_squares
        return 1.0 + sum((model.pooled(params)[intercept] - mu) ** 2 for mu in least_squares)

    def named(self, params: Scalars, constants: Scalars) -> Params:
        model, known = self.model, Constants.split(self.model, constants)
        (scale,), fixed = known.scale, dict(zip(self.fixed, known.fixed, strict=True))
        target = fixed.pop(TARGET, None)
        pairs = zip(self.free, params, strict=True)
        free = {p.name: _value(p, x) if self.search else x for p, x in pairs}
        if self.search:
            weights = model.extras.search_weights(free | fixed)
            free = {name: x / weights[name] if name in weights else x for name, x in free.items()}
        named = model.completed(dict.fromkeys(model.param_names, 0.0) | free | fixed)
        if fixed:
            # A fixed value, once standardised, may depend on free ones: EGARCH's omega on beta.
            in_user_units = {**model.rescale(named, scale), **fixed}
            named = model.completed({**model.rescale(in_user_units, 1 / scale), **free})
        target = None if target is None else target / scale**2
        named = model.uncentred(named, known.averages, fixed, target)
        return {**named, DATA_UNIT: scale}

    def centred(self, params: Scalars, constants: Scalars) -> Params:
        """Return the parameters for the variance's regressors and inputs about their means."""
        named = self.named(params, constants)
        return self.model.centred(named, Constants.split(self.model, constants).averages)

    def in_user_units(self, params: Scalars, constants: Scalars) -> Params:
        known = Constants.split(self.model, constants)
        (scale,), fixed = known.scale, dict(zip(self.fixed, known.fixed, strict=True))
        return {**self.model.rescale(self.named(params, constants), scale), **fixed}


class Box(NamedTuple):
    """The finite bounds, lower then upper: the coordinate of each, its level and its sign."""

    axes: Indices
    levels: Floats
    signs: Floats


@dataclass(frozen=True)
class Space:
    """Where a likelihood's free parameters may lie. Get one from `space_of`.

    An `invertible` space also excludes the region where the variance filter is non-invertible.
    """

    likelihood: FreeLikelihood
    constraints: str
    invertible: bool

    @cached_property
    def natural_bounds(self) -> tuple[Floats, Floats]:
        lifted = self.constraints == "none"
        bounds = [
            (-math.inf, math.inf) if lifted and p.relaxable else (p.lower, p.upper)
            for p in self.likelihood.free
        ]
        lower, upper = np.array(bounds, dtype=np.float64).reshape(-1, 2).T
        return lower, upper

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """The lower and upper bound of each coordinate."""
        return np.minimum(*self._stretched_bounds), np.maximum(*self._stretched_bounds)

    @cached_property
    def box(self) -> Box:
        sides, axes = np.nonzero(np.isfinite(bounds := np.array(self.bounds)))
        return Box(axes.copy(), bounds[sides, axes], np.where(sides == 0, 1.0, -1.0))

    @cached_property
    def _stretched_bounds(self) -> tuple[Floats, ...]:
        """The natural bounds, each on the scale that its parameter is searched on."""
        if not self.likelihood.search:
            return self.natural_bounds
        free = self.likelihood.free
        with np.errstate(all="ignore"):
            return tuple(
                np.array([_coordinate(p, x, np) for p, x in zip(free, side, strict=True)])
                for side in self.natural_bounds
            )

    def point_of(self, params: Params) -> list[Scalar]:
        """Return the point of parameters as `standardised` gives them, in JAX."""
        free = self.likelihood.free
        if not self.likelihood.search:
            return [params[p.name] for p in free]
        weights = self.likelihood.model.extras.search_weights(params)
        return [_coordinate(p, params[p.name] * weights.get(p.name, 1.0)) for p in free]

    def coordinates(self, params: Floats) -> Floats:
        """Return the same for series x parameter."""
        return self._coordinates(params, np.empty((len(params), 0))).value

    @cached_property
    def _coordinates(self) -> Pointwise:
        names = self.likelihood.model.param_names

        def point(values: Scalars, _: Scalars) -> list[Scalar]:
            return self.point_of(dict(zip(names, values, strict=True)))

        return Pointwise(point, len(names), 0, key=(self, "coordinates"))

    @cached_property
    def to_natural(self) -> Pointwise:
        """The free parameters at a point. One whose coordinate is on a bound is exactly on it."""

        def natural(point: Scalars, constants: Scalars) -> Iterable[Scalar]:
            if not self.likelihood.search:
                return point
            named = self.likelihood.centred(point, constants)
            values = [named[parameter.name] for parameter in self.likelihood.free]
            for bounds, stretched in zip(self.natural_bounds, self._stretched_bounds, strict=True):
                for i, coordinate in enumerate(point):
                    values[i] = jnp.where(coordinate == stretched[i], bounds[i], values[i])
            return values

        return self._pointwise("natural", natural, order=0)

    @cached_property
    def constraint_names(self) -> tuple[str, ...]:
        """What it means that each constraint is active: lower bounds, upper bounds, the rest."""
        names = [
            f"{self.likelihood.free[axis].name} at its {'lower' if sign > 0 else 'upper'} bound"
            for axis, sign in zip(self.box.axes, self.box.signs, strict=True)
        ]
        return *names, *sorted(self.likelihood.model.trace(self.inequalities))

    def inequalities(self, params: Params) -> dict[str, Scalar]:
        """Return the constraints `g(params) >= 0`, each named by what it means that g is zero."""
        model = self.likelihood.model
        by_name = model.variance.conditions(params) | model.dist.conditions(params)
        if self.constraints != "none":
            signed = model.variance.positivity(params)
            if self.invertible:
                signed |= model.extras.invertibility_constraints(params)
            by_name |= {f"{name} = 0": x for name, x in signed.items()}
        # A targeted variance exists only if the process is stationary.
        if self.constraints == "stationary" or TARGET in self.likelihood.fixed:
            by_name |= model.extras.stationarity(params, model.dist)
        if self.constraints == "stationary":
            by_name |= model.mean.invertibility(params)
        return dict(sorted(by_name.items()))

    @cached_property
    def slack(self) -> Pointwise:
        """The slack of the inequality constraints at a point."""
        return self._pointwise("slack", self._inequalities_at, order=0)

    @cached_property
    def slack_expansion(self) -> Pointwise:
        """The same, with its first and second derivatives."""
        return self._pointwise("slack", self._inequalities_at, order=2)

    def _inequalities_at(self, params: Scalars, constants: Scalars) -> Iterable[Scalar]:
        return self.inequalities(self.likelihood.centred(params, constants)).values()

    @cached_property
    def standardised(self) -> Pointwise:
        """All the model's parameters at a point, for standardised data and centred regressors."""
        names = self.likelihood.model.param_names
        return self._pointwise(
            "standardised", lambda *at: map(self.likelihood.centred(*at).get, names), order=0
        )

    @cached_property
    def log_prior(self) -> Pointwise:
        """The model's log prior at a point, with its first and second derivatives."""
        return self._pointwise("prior", lambda *at: [self.likelihood.log_prior(*at)], order=2)

    @cached_property
    def to_user_units(self) -> Pointwise:
        """All the model's parameters at a point, with their derivatives."""
        names = self.likelihood.model.param_names
        convert = self.likelihood.in_user_units
        return self._pointwise("to_user_units", lambda *at: map(convert(*at).get, names), order=1)

    def _pointwise(
        self, name: str, function: Callable[..., Iterable[Any]], order: int
    ) -> Pointwise:
        size, n_constants, _ = self.likelihood.signature
        return Pointwise(
            lambda *point: list(function(*point)), size, n_constants, order, (self, name)
        )


def space_of(likelihood: FreeLikelihood, constraints: str, invertible: bool) -> Space:
    """Return the one `Space` for these arguments, so that its functions are traced once."""
    invertible = invertible and likelihood.model.extras.may_be_noninvertible
    return _shared_space(likelihood, constraints, invertible)


_shared_space = lru_cache(maxsize=256)(Space)
