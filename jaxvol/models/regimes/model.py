"""A regime-switching model, whose step is one iteration of the filter of Hamilton (1989)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, product
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import rsqrt

from jaxvol.models.distributions.normal import Normal
from jaxvol.models.distributions.student import StudentT
from jaxvol.models.mean import ARMA, History
from jaxvol.models.model import Inputs, Model, Prediction, State, StepOutput, model_class
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import FilteredStep, Regimes, in_regime, lookup_by_prefix, squared
from jaxvol.models.regimes.filter import ByPath, Filter, FilterState, Path, weigh
from jaxvol.models.variances.base import Presample, VarianceState
from jaxvol.models.variances.garch import ConstantVariance

# The time to compile a Hessian grows with this, to minutes.
MAX_PATHS = 64
# How far apart slopes start when no intercept switches, per standard deviation between the means.
_SLOPE_SPREAD = 0.15


class RegimeState(NamedTuple):
    """The states of the Hamilton filter (`belief`) and of the variance recursion."""

    belief: FilterState
    recursion: VarianceState


class Components(NamedTuple):
    """The one-step predictive mixture. `means` is keyed by the part of the path that matters."""

    probabilities: ByPath
    means: ByPath
    variances: ByPath

    def moments(self) -> tuple[Scalar, Scalar]:
        """Collapse the mixture to its mean and variance, by the law of total variance."""
        variance = sum(p * self.variances[path] for path, p in self.probabilities.items())
        if len(self.means) == 1:
            return self.means[()], variance
        pairs = [(p, lookup_by_prefix(self.means, path)) for path, p in self.probabilities.items()]
        mean = sum(p * mu for p, mu in pairs)
        return mean, variance + sum(p * (mu - mean) ** 2 for p, mu in pairs)


@dataclass(frozen=True, eq=False)
class RegimeModel(Model):
    """The class that `Model` instantiates for a regime-switching variance."""

    variance: Regimes

    def __post_init__(self) -> None:
        if self.variance_regressors or getattr(self.mean, "linear", self.mean) != self.mean:
            raise ValueError(
                f"{self.variance} takes no MA terms, in-mean term or variance_x. "
                "Use a zero, constant or AR mean, with regressors in x."
            )
        if not self.has_plain_step:
            raise ValueError(
                f"{self.variance} has regimes, whose filter calls no `anticipate`, `shape` or "
                "`quasi_log_density`. Subclass jv.Variance to use those."
            )
        if isinstance(self.mean, ARMA):
            self._require_tractable()
        super().__post_init__()

    def _require_tractable(self) -> None:
        # Regressors come later than the model's text.
        if not (self.switching or {"x", "variance"} & set(self.variance.switching)):
            raise ValueError(f"In {self} nothing switches. Let the variance, or a term it has.")
        depth, k = self.filter.depth, self.variance.k
        if depth > MAX_PATHS or k ** (depth + 1) > MAX_PATHS:
            raise ValueError(
                f"{self} must follow {k}^{depth + 1} paths of regimes, and the limit is "
                f"{MAX_PATHS}. Use fewer lags or regimes, or let less of the mean switch."
            )

    def require_identified(self) -> None:
        """Check, once the regressors are known, that something tells the regimes apart."""
        if not self.mean_span and not self.variance.variance_switches:
            raise ValueError(f"In {self} only the regressors' coefficients switch. Pass x=.")

    @cached_property
    def switching(self) -> tuple[str, ...]:
        """The mean's parameters that differ between regimes."""
        ar = [f"ar[{lag}]" for lag in self.mean.p]
        parts = {"mu": ["mu"] if self.mean.intercept else [], "ar": ar, "x": self.mean.regressors}
        return tuple(name for part in self.variance.switching for name in parts.get(part, ()))

    @property
    def is_centred(self) -> bool:
        """Whether AR terms act on the returns less their regimes' `mu`, which is then a level."""
        return self.variance.centred and "mu" in self.switching

    @property
    def mean_span(self) -> int:
        """How many latest regimes the mean depends on."""
        if self.is_centred:
            return 1 + self.mean.hold_back
        return 1 if self.switching else 0

    @cached_property
    def filter(self) -> Filter:
        depth = max(self.variance.depth(self.mean_span), self.mean_span - 1)
        return Filter(self.variance.chain, depth)

    @property
    def single(self) -> Model:
        """The nested single-regime model."""
        return Model(self.variance.single, self.mean, self.dist)

    @property
    def lacking(self) -> tuple[str, ...]:
        """The parameters of `single` that this model fixes at zero."""
        names = self.param_names
        return tuple(n for n in self.single.param_names if {n, in_regime(n, 0)}.isdisjoint(names))

    @property
    def is_regression(self) -> bool:
        """Whether it is a switching regression: only the current regime matters."""
        return isinstance(self.variance.single, ConstantVariance) and self.mean_span <= 1

    @property
    def suits_em(self) -> bool:
        """Whether the M-step of the EM algorithm is weighted least squares."""
        return self.variance.is_constant_in_regime and self.dist in (Normal(), StudentT())

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        means: list[Parameter] = []
        for p in self.mean.parameters:
            means += [replace(p, name=name) for name in self.copies(p.name)]
        return *means, *self.variance.parameters, *self.dist.parameters

    @property
    def n_auxiliary_draws(self) -> int:
        return 1

    @property
    def auxiliary_draws_are_uniform(self) -> bool:
        return True

    def copies(self, name: str) -> list[str]:
        regimes = range(self.variance.k)
        return [in_regime(name, i) for i in regimes] if name in self.switching else [name]

    def pooled(self, params: Params) -> Params:
        means = {
            name: self.variance.ergodic_mean(params, map(params.get, self.copies(name)))
            for name in self.switching
        }
        if self.is_centred:
            means["mu"] *= 1 - sum({**params, **means}[f"ar[{lag}]"] for lag in self.mean.p)
        return {**params, **means}

    def mean_coefficients(
        self, params: Params, regime: int
    ) -> tuple[Scalar, dict[int, Scalar], list[Scalar]]:
        """Return a regime's intercept, its AR coefficients by lag, and those of its regressors."""
        own = partial(self.variance.own, params, regime=regime)
        by_lag = {lag: own(f"ar[{lag}]") for lag in self.mean.p}
        return own("mu"), by_lag, [own(name) for name in self.mean.regressors]

    def spread_mean(self, single: Params, offsets: Sequence[float]) -> Params:
        """Return starts for the switching coefficients, with the regimes' means at `offsets`."""
        spread: dict[str, Scalar] = {}
        for name in self.switching:
            centre = single[name]
            if name == "mu" and self.is_centred:
                centre = centre / (1 - sum(single[f"ar[{lag}]"] for lag in self.mean.p))
            # With an intercept to tell the regimes apart, the other coefficients start equal.
            unit = float(name == "mu") if "mu" in self.switching else _SLOPE_SPREAD
            spread |= zip(self.copies(name), (centre + unit * x for x in offsets), strict=True)
        return spread

    def renumbered(self, params: Params, order: tuple[int, ...]) -> Params:
        """Return the parameters with regime `order[i]` as regime i."""
        chain = self.variance.chain
        matrix = chain.matrix(params)
        moved = {**params, **chain.named([[matrix[i][j] for j in order] for i in order])}
        for name in (*self.single.param_names, "g"):
            for regime, source in enumerate(order):
                if in_regime(name, source) in params:
                    moved[in_regime(name, regime)] = params[in_regime(name, source)]
        return moved

    def rescale(self, params: Params, scale: Scalar) -> Params:
        scaled = {p.name: params[p.name] * scale**p.units for p in self.parameters if p.units}
        return {**params, **scaled}

    def special_cases(self) -> list[tuple[Model, Callable[[Params], Params]]]:
        return []

    def initial(
        self, params: Params, presample_returns: tuple[Scalar, ...], presample: Presample
    ) -> State:
        recursion = self.variance.initial(params, self.dist, presample)
        recursion = self.variance.expanded(recursion, self.mean_span)
        return State(
            self.mean.initial(presample_returns),
            RegimeState(self.filter.initial(params), recursion),
        )

    def components(self, params: Params, state: State, x: Inputs) -> Components:
        predicted = self.filter.predicted(params, state.variance.belief)
        return self.components_given(params, state.mean, predicted, state.variance.recursion, x)

    def components_given(
        self, params: Params, past: History, predicted: ByPath, recursion: VarianceState, x: Inputs
    ) -> Components:
        prefixes = product(range(self.variance.k), repeat=self.mean_span)
        means = {path: self._mean_on(params, past, x, path) for path in prefixes}
        variances = {p: self.variance.variance_on(params, recursion, p) for p in self.filter.paths}
        return Components(predicted, means, variances)

    def predict(self, params: Params, state: State, regressors: Inputs) -> Prediction:
        return Prediction(*self.components(params, state, regressors).moments(), state.variance)

    def weigh(
        self, params: Params, components: Components, y: Scalar, tilts: ByPath | None = None
    ) -> tuple[Scalar, ByPath]:
        """Return the log-likelihood and filtered probabilities. `tilts` add to log densities."""
        probabilities, means, variances = components
        factors = {path: rsqrt(variance) for path, variance in variances.items()}
        log_densities = {
            path: self.dist.log_density(params, (y - lookup_by_prefix(means, path)) * factor)
            + (tilts[path] if tilts else 0.0)
            for path, factor in factors.items()
        }
        return weigh(probabilities, log_densities, factors)

    def step(
        self, params: Params, state: State, y: Scalar, *regressors: Scalar
    ) -> tuple[State, StepOutput]:
        components = self.components(params, state, regressors)
        loglik, filtered = self.weigh(params, components, y)
        mean, variance = components.moments()
        squares = {path: squared(y - value) for path, value in components.means.items()}
        collapsed = squared(y - mean)
        observed = FilteredStep(squares, components.variances, filtered, collapsed, variance)
        belief = self.filter.advanced(params, filtered)
        recursion = self.variance.update(params, state.variance.recursion, observed)
        next_state = State(self.mean.update(state.mean, y, 0.0), RegimeState(belief, recursion))
        return next_state, StepOutput(loglik, mean, variance)

    def generate(
        self,
        params: Params,
        state: State,
        shock: Scalar,
        *inputs: Scalar,
        from_distribution: bool = True,
    ) -> tuple[State, tuple[Scalar, ...]]:
        *regressors, uniform = inputs
        components = self.components(params, state, tuple(regressors))
        mean, variance = components.moments()
        drawn = components._replace(probabilities=pick(components.probabilities, uniform))
        location, h = drawn.moments() if from_distribution else (mean, variance)
        y = location + jnp.sqrt(h) * shock
        return self.step(params, state, y, *regressors)[0], (y, jnp.sqrt(variance), mean)

    def _mean_on(self, params: Params, past: History, x: Inputs, path: Path) -> Scalar:
        own = {name: params[in_regime(name, path[0])] for name in self.switching}
        if self.is_centred:
            levels = (params[in_regime("mu", regime)] for regime in path[1:])
            past = History(tuple(y - mu for y, mu in zip(past.returns, levels, strict=True)), ())
        return self.mean.predict({**params, **own}, past, x)


model_class.register(Regimes, lambda _: RegimeModel)


def as_regime_model(model: Model) -> RegimeModel:
    if not isinstance(model, RegimeModel):
        raise ValueError(f"{model} has no regimes. Fit a model such as 'markov(2)' or 'gray'.")
    return model


def pick(probabilities: ByPath, uniform: Scalar) -> ByPath:
    """Draw a path by inverting the CDF at `uniform`, and return it as 0/1 indicators."""
    *ends, _ = accumulate(probabilities.values())
    passed: list[Scalar] = [1.0, *(jnp.where(uniform >= end, 1.0, 0.0) for end in ends), 0.0]
    return {path: passed[i] - passed[i + 1] for i, path in enumerate(probabilities)}
