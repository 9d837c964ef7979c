"""The interface of a regime-switching variance, and the bases that its families share."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp

from jaxvol._util.validation import require_choice, require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.filter import ByPath, MarkovChain, Path
from jaxvol.models.variances.base import Presample, Variance, VarianceState, steady_state
from jaxvol.models.variances.garch import GARCH, GJR
from jaxvol.models.variances.lagged import OMEGA

MEAN_PARTS = ("mu", "ar", "x")
SWITCHES = (*MEAN_PARTS, "variance")
MAX_REGIMES = 4
_Value = TypeVar("_Value")
# A GARCH recursion's response to news, and its persistence.
Dynamics = tuple[float, float]


class SquaredResidual(NamedTuple):
    """A squared residual, and the same if the residual was negative or else zero."""

    square: Scalar
    downside: Scalar

    @classmethod
    def presample(cls, params: Params, dist: Distribution, presample: Presample) -> Self:
        """Return that of a presample period, as the variance initialisation sets it."""
        fraction = dist.downside_variance(params) if presample.rule == "unconditional" else 0.5
        return cls(presample.variance, fraction * presample.variance)


def squared(residual: Scalar) -> SquaredResidual:
    return SquaredResidual(residual**2, jnp.where(residual < 0, residual**2, 0.0))


class FilteredStep(NamedTuple):
    """One period, once its return is observed.

    Attributes:
        squares: Keyed by as much of the path as the mean depends on: see `lookup_by_prefix`.
        variances, filtered: Each path's conditional variance and filtered probability.
        square, variance: Those of the predictive mixture, collapsed over the paths.
    """

    squares: dict[Path, SquaredResidual]
    variances: ByPath
    filtered: ByPath
    square: SquaredResidual
    variance: Scalar


def lookup_by_prefix(values: dict[Path, _Value], path: Path) -> _Value:
    """Look a path up among keys that may be shorter."""
    return values[path[: len(next(iter(values)))]]


def in_regime(name: str, regime: int) -> str:
    return f"{name}_{regime + 1}"


def _for_each_regime(parameters: Iterable[Parameter], k: int) -> list[Parameter]:
    return [replace(p, name=in_regime(p.name, i)) for p in parameters for i in range(k)]


@dataclass(frozen=True)
class Regimes(Variance):
    """A variance that depends on a hidden Markov chain of `k` regimes.

    Its state determines each regime path's conditional variance. `update` takes a `FilteredStep`.
    `mean_span` is the number of latest regimes that the conditional mean depends on.

    Attributes:
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three.
        stay: The lower bound on the self-transition probabilities.
    """

    k: int = 2
    _: KW_ONLY
    switching: Any = None
    stay: float = 0.0

    term: ClassVar[str]
    default_switching: ClassVar[tuple[str, ...]] = ("variance",)
    # Whether the model still means something when only its mean switches.
    needs_switching_variance: ClassVar[bool] = True
    # Whether AR terms act on the returns less their regimes' `mu`.
    centred: ClassVar[bool] = False
    # The single-regime parameters that starting values scale with a regime's variance level.
    follows_level: ClassVar[tuple[str, ...]] = ("omega",)
    # Whether `update` is affine in the state and the squared residuals, and reads nothing else.
    affine: ClassVar[bool] = True
    # Whether the variance is a GARCH recursion, and whether it is a constant in each regime.
    is_garch: ClassVar[bool] = False
    is_constant_in_regime: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if require_count("k", self.k, minimum=2) > MAX_REGIMES:
            raise ValueError(f"k is {self.k}, and the limit is {MAX_REGIMES} regimes.")
        if not (isinstance(self.stay, Real) and 0 <= float(self.stay) <= 0.9999):
            raise ValueError(f"stay must be a probability such as 0.9, not {self.stay!r}.")
        given = self.default_switching if self.switching is None else self.switching
        words = [given] if isinstance(given, str) else list(given)
        for word in words:
            require_choice("what switches", word, ("mean", *SWITCHES))
        if "mean" in words:
            words += MEAN_PARTS
        if self.needs_switching_variance and "variance" not in words:
            raise ValueError(f"In {self.term} the variance always switches. Add 'variance'.")
        vars(self).update(switching=tuple(w for w in SWITCHES if w in words), stay=float(self.stay))

    def __str__(self) -> str:
        terms = [self._text()]
        if self.switching != self.default_switching:
            terms.append(f"switch({','.join(self.switching)})")
        if self.stay:
            terms.append(f"stay({self.stay})")
        return "+".join(terms)

    def _text(self) -> str:
        return f"{self.term}({self.k})"

    @property
    def chain(self) -> MarkovChain:
        return MarkovChain(self.k, self.stay)

    @property
    def variance_switches(self) -> bool:
        return "variance" in self.switching

    @property
    def n_components(self) -> int:
        return self.k

    @property
    @abstractmethod
    def regime_parameters(self) -> Iterable[Parameter]:
        """The parameters other than the transition probabilities."""

    @property
    @abstractmethod
    def single(self) -> Variance:
        """The nested single-regime variance."""

    @abstractmethod
    def variance_on(self, params: Params, state: VarianceState, path: Path) -> Scalar:
        """Return the next period's variance, conditional on this path of regimes."""

    @abstractmethod
    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        """Return the variance level that orders the regimes, for data of unit variance."""

    @abstractmethod
    def spread(self, singles: list[Params]) -> Params:
        """Return parameters under which each regime is like its own `single` model."""

    def at_level(self, single: Params, level: Scalar, dynamics: Dynamics | None) -> Params:
        """Return a regime's start: the parameters of `single`, with `level` times its variance.

        Any `dynamics` replace those of a GARCH recursion.
        """
        scaled = {name: level * single[name] for name in self.follows_level if name in single}
        return {**single, **scaled}

    def intercept(self, params: Params, regime: int) -> Scalar:
        """Return the intercept of a regime's variance, which is all of a constant one."""
        return self.own(params, "omega", regime)

    def named_intercepts(self, by_regime: Iterable[Scalar], pooled: Scalar) -> Params:
        """Return the parameters for these intercepts. `pooled` serves if they do not switch."""
        return {"omega": pooled, **{in_regime("omega", i): x for i, x in enumerate(by_regime)}}

    def expanded(self, state: VarianceState, mean_span: int) -> VarianceState:
        """Give the initial state one entry per path of the mean, if `update` keeps as many."""
        return state

    def depth(self, mean_span: int) -> int:
        """Return the number of lagged regimes that the variance depends on."""
        return 0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.regime_parameters, *self.chain.parameters

    def derive(self, params: Params) -> Params:
        return self.chain.derive(params)

    def conditions(self, params: Params) -> dict[str, Scalar]:
        return self.chain.conditions(params)

    def own(self, params: Params, name: str, regime: int) -> Scalar:
        """Return a regime's value of a parameter, whether it switches or not; 0 if it is absent."""
        return params.get(in_regime(name, regime), params.get(name, 0.0))

    def ergodic_mean(self, params: Params, values: Iterable[Scalar]) -> Scalar:
        """Average one value per regime, weighted by the ergodic probabilities."""
        return sum(map(math.prod, zip(self.chain.stationary(params), values, strict=True)))

    def regime_persistence(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        """Return the persistence of the variance within a regime."""
        return 0.0

    def mean_persistence(self, params: Params, dist: Distribution) -> Scalar:
        within = (self.regime_persistence(params, dist, i) for i in range(self.k))
        return self.ergodic_mean(params, within)

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        within = self.mean_persistence(params, dist)
        if not self.variance_switches:
            return within
        return jnp.maximum(self.chain.persistence(params), within)

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return self.affine

    def min_variance(self, params: Params) -> Scalar:
        return self.own(params, "omega", 0)


# What the regime models built on GARCH(1,1) or GJR(1,1) share.

_STARTS = {"omega": 0.1, "alpha[1]": 0.05, "beta[1]": 0.85}


def _garch_of_unit_variance(dynamics: Dynamics) -> Params:
    response, persistence = dynamics
    memory = persistence - response
    return {"omega": 1 - persistence, "alpha[1]": response, "gamma[1]": 0.0, "beta[1]": memory}


@dataclass(frozen=True)
class FirstOrder(Regimes):
    """With `leverage`, the recursion is GJR's."""

    leverage: bool = field(default=False, kw_only=True)

    is_garch = True

    def _text(self) -> str:
        plain = self.term if self.k == 2 and self.term != "msgarch" else super()._text()
        return f"{plain}+{self.single}" if self.leverage else plain

    @property
    def single(self) -> Variance:
        return GJR() if self.leverage else GARCH()

    @property
    def recursion_parameters(self) -> list[Parameter]:
        return [replace(p, start=_STARTS.get(p.name, 0.0)) for p in self.single.parameters]

    def at_level(self, single: Params, level: Scalar, dynamics: Dynamics | None) -> Params:
        if dynamics is not None:
            single = {**single, **_garch_of_unit_variance(dynamics)}
        return super().at_level(single, level, None)

    def garch_terms(self, params: Params, regime: int, e2: SquaredResidual, h: Scalar) -> Scalar:
        """Return `alpha e^2 + gamma e^2 1[e < 0] + beta h`: the next variance, less `omega`."""
        news = self.own(params, "alpha[1]", regime) * e2.square
        if self.leverage:
            news += self.own(params, "gamma[1]", regime) * e2.downside
        return news + self.own(params, "beta[1]", regime) * h

    def regime_persistence(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        downside = dist.downside_variance(params) if self.leverage else 0.0
        return self.garch_terms(params, regime, SquaredResidual(1.0, downside), 1.0)

    def positivity(self, params: Params) -> dict[str, Scalar]:
        gammas = [p.name for p in self.regime_parameters if p.name.startswith("gamma")]
        pairs = ((name.replace("gamma", "alpha"), name) for name in gammas)
        return {f"{alpha} + {gamma}": params[alpha] + params[gamma] for alpha, gamma in pairs}


@dataclass(frozen=True)
class SeparateRecursions(FirstOrder):
    """Every parameter of the recursion switches."""

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        return _for_each_regime(self.recursion_parameters, self.k)

    def at_level(self, single: Params, level: Scalar, dynamics: Dynamics | None) -> Params:
        if dynamics is None:
            return super().at_level(single, level, None)
        recursion = _garch_of_unit_variance(dynamics)
        return {**single, **recursion, "omega": level * recursion["omega"]}

    def spread(self, singles: list[Params]) -> Params:
        names = self.single.default_start
        return {in_regime(name, i): each[name] for i, each in enumerate(singles) for name in names}


# Regimes that share one recursion, and differ in its intercept or by a factor.

_FACTOR = Parameter("g", 1.0, domain=(0.0, math.inf), start=3.0, logarithmic=True)


@dataclass(frozen=True)
class SharedRecursion(Regimes):
    """With `by_factor`, regime i scales the variance by `g_i`, with `g_1` = 1. Else `omega_i`."""

    by_factor: ClassVar[bool] = True

    def level_parameters(self, start: float = 0.1) -> Iterable[Parameter]:
        omega = replace(OMEGA, start=start)
        if self.by_factor:
            return omega, *_for_each_regime([_FACTOR], self.k)[1:]
        return _for_each_regime([omega], self.k) if self.variance_switches else [omega]

    def factor(self, params: Params, regime: int) -> Scalar:
        return params[in_regime("g", regime)] if self.by_factor and regime else 1.0

    def mean_factor(self, params: Params) -> Scalar:
        if not self.by_factor:
            return 1.0
        return self.ergodic_mean(params, (self.factor(params, i) for i in range(self.k)))

    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        return self.factor(params, regime) * self.own(params, "omega", regime)

    def spread(self, singles: list[Params]) -> Params:
        params = dict(singles[0])
        for i, single in enumerate(singles):
            params[in_regime("omega", i)] = single["omega"]
            if self.by_factor:
                params[in_regime("g", i)] = single["omega"] / singles[0]["omega"]
        return params

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        level = self.ergodic_mean(params, (self.level(params, dist, i) for i in range(self.k)))
        return steady_state(level, self.regime_persistence(params, dist, 0))

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        within = self.regime_persistence(params, dist, 0)
        return {} if isinstance(within, float) else {"persistence = 1": 1 - within}

    def unscaled(self, params: Params, regime: int, e2: SquaredResidual) -> SquaredResidual:
        factor = self.factor(params, regime)
        return SquaredResidual(e2.square / factor, e2.downside / factor)
