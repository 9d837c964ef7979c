"""What a regime model provides."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxvol._util.validation import require_choice, require_count
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.chain import MarkovChain
from jaxvol.models.regimes.filter import ByPath, Path
from jaxvol.models.variances.base import Presample, Variance

MEAN_PARTS = ("mu", "ar", "x")
SWITCHES = (*MEAN_PARTS, "variance")
MAX_REGIMES = 4


class SquaredResidual(NamedTuple):
    """A squared residual, and the same if the residual was negative or else zero."""

    square: Scalar
    downside: Scalar

    @classmethod
    def of(cls, residual: Scalar) -> Self:
        return cls(residual**2, jnp.where(residual < 0, residual**2, 0.0))

    @classmethod
    def before(
        cls, params: Params, dist: Distribution, presample: Presample, variance: Scalar
    ) -> Self:
        """Return the shock of a day before the sample, as the start-up rule has it."""
        share = dist.downside_variance(params) if presample.rule == "unconditional" else 0.5
        return cls(variance, share * variance)


class FilteredStep(NamedTuple):
    """A day, once its return is known.

    Attributes:
        shocks: By as much of the path as the mean depends on: see `lookup_by_prefix`.
        variances, posterior: Each path's variance and filtered chance.
        shock, variance: Those of the predictive mixture.
    """

    shocks: dict[Path, SquaredResidual]
    variances: ByPath
    posterior: ByPath
    shock: SquaredResidual
    variance: Scalar


def lookup_by_prefix(values: dict[Path, Any], path: Path) -> Any:
    """Look a path up among keys that may be shorter."""
    return values[path[: len(next(iter(values)))]]


def in_regime(name: str, regime: int) -> str:
    return f"{name}_{regime + 1}"


def for_each_regime(parameters: Iterable[Parameter], k: int) -> list[Parameter]:
    return [replace(p, name=in_regime(p.name, i)) for p in parameters for i in range(k)]


@dataclass(frozen=True)
class Regimes(Variance):
    """A variance that depends on a hidden chain of `k` regimes.

    Its state, or memory, is what the past says of each path's variance. `update` takes a `FilteredStep`.
    A residual's `reach` is the number of latest regimes that its mean depends on.

    Attributes:
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three.
        stay: The least chance of staying in a regime.
    """

    k: int = 2
    _: KW_ONLY
    switching: Any = None
    stay: float = 0.0

    term: ClassVar[str]
    usual_switching: ClassVar[tuple[str, ...]] = ("variance",)
    # Whether the model still means something when only its mean switches.
    needs_switching_variance: ClassVar[bool] = True
    # Whether AR terms act on the returns less their regimes' `mu`.
    centred: ClassVar[bool] = False
    # The single model's parameters that grow with a regime's level, in a starting point.
    follows_level: ClassVar[tuple[str, ...]] = ("omega",)
    # Whether `update` is affine in the memory and the shocks, and reads nothing else.
    affine: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if require_count("k", self.k, minimum=2) > MAX_REGIMES:
            raise ValueError(f"k is {self.k}, and the limit is {MAX_REGIMES} regimes.")
        if not (isinstance(self.stay, Real) and 0 <= float(self.stay) <= 0.9999):
            raise ValueError(f"stay must be a probability such as 0.9, not {self.stay!r}.")
        given = self.usual_switching if self.switching is None else self.switching
        words = [given] if isinstance(given, str) else list(given)
        for word in words:
            require_choice("what switches", word, ("mean", *SWITCHES))
        words += MEAN_PARTS * ("mean" in words)
        if self.needs_switching_variance and "variance" not in words:
            raise ValueError(f"In {self.term} the variance always switches. Add 'variance'.")
        vars(self).update(switching=tuple(w for w in SWITCHES if w in words), stay=float(self.stay))

    def __str__(self) -> str:
        unusual = self.switching != self.usual_switching
        options = [f"switch({','.join(self.switching)})"] * unusual
        return "+".join([self._text(), *options, *[f"stay({self.stay})"] * bool(self.stay)])

    def _text(self) -> str:
        return f"{self.term}({self.k})"

    @property
    def chain(self) -> MarkovChain:
        return MarkovChain(self.k, self.stay)

    @property
    def n_components(self) -> int:
        return self.k

    @property
    @abstractmethod
    def variance_parameters(self) -> Iterable[Parameter]:
        """Those besides the chain's."""

    @property
    @abstractmethod
    def single(self) -> Variance:
        """The variance that this one is when its regimes are equal."""

    @abstractmethod
    def variance_on(self, params: Params, memory: Any, path: Path) -> Scalar:
        """Return the coming day's variance, if the regimes take this path."""

    @abstractmethod
    def memory(self, params: Params, dist: Distribution, presample: Presample, reach: int) -> Any:
        """Return the first day's memory."""

    @abstractmethod
    def level(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        """Return what puts the regimes in order of variance, for data of unit variance."""

    @abstractmethod
    def spread(self, singles: list[Params]) -> Params:
        """Return parameters under which each regime is like its own `single` model."""

    def depth(self, reach: int) -> int:
        """Return how many regimes before the day's its variance depends on."""
        return 0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *self.variance_parameters, *self.chain.parameters

    def derive(self, params: Params) -> Params:
        return self.chain.derive(params)

    def conditions(self, params: Params) -> dict[str, Scalar]:
        return self.chain.conditions(params)

    def own(self, params: Params, name: str, regime: int) -> Scalar:
        """Return a regime's value of a parameter, whether it switches or not; 0 if it is absent."""
        return params.get(in_regime(name, regime), params.get(name, 0.0))

    def averaged(self, params: Params, values: Iterable[Scalar]) -> Scalar:
        """Weigh one value a regime by the regimes' long-run shares."""
        return sum(map(math.prod, zip(self.chain.stationary(params), values, strict=True)))

    def response(self, params: Params, dist: Distribution, regime: int) -> Scalar:
        """Return the persistence that the variance has while a regime lasts."""
        return 0.0

    def persistence(self, params: Params, law: Distribution) -> Scalar:
        within = self.averaged(params, (self.response(params, law, i) for i in range(self.k)))
        switches = "variance" in self.switching
        return jnp.maximum(self.chain.memory(params), within) if switches else within

    def forecasts_exactly(self, law: Distribution) -> bool:
        return self.affine

    def _min_variance(self, params: Params) -> Scalar:
        return self.own(params, "omega", 0)
