"""Markov-switching regressions (Hamilton, 1989) and mixtures: a constant variance per regime."""

from collections.abc import Iterable
from dataclasses import dataclass

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.regimes.base import SWITCHES, FilteredStep, SharedRecursion
from jaxvol.models.regimes.filter import Independent, MarkovChain, Path
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.garch import ConstantVariance


@dataclass(frozen=True)
class MarkovSwitching(SharedRecursion):
    """The Markov-switching regression of Hamilton (1989).

    `y = mu_i + sum ar_i[j] y[t-j] + x'b_i + sqrt(omega_i) z`, in regime i.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: What differs between regimes: any of "mu", "ar", "x" (the regressors'
            coefficients) and "variance". "mean" stands for the first three. By default all.
        stay: The lower bound on the probability of staying in a regime.

    Examples:
        >>> print(*(parameter.name for parameter in MarkovSwitching(2).parameters))
        omega_1 omega_2 p11 p22
    """

    term = "markov"
    default_switching = SWITCHES
    needs_switching_variance = False
    by_factor = False
    is_constant_in_regime = True

    @property
    def regime_parameters(self) -> Iterable[Parameter]:
        return self.level_parameters(start=1.0)

    @property
    def single(self) -> Variance:
        return ConstantVariance()

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> tuple[()]:
        return ()

    def variance_on(self, params: Params, state: tuple[()], path: Path) -> Scalar:
        return self.own(params, "omega", path[0])

    def update(self, params: Params, state: tuple[()], residual: FilteredStep) -> tuple[()]:
        return ()

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return self.ergodic_mean(params, (self.level(params, dist, i) for i in range(self.k)))


@dataclass(frozen=True)
class Mixture(MarkovSwitching):
    """A finite mixture: `MarkovSwitching` with regime i drawn afresh, with probability `weight_i`.

    Args:
        k: The number of regimes, from 2 to 4.
        switching: As in `MarkovSwitching`.
        stay: It must be 0, since there are no transition probabilities.

    Examples:
        >>> print(*(parameter.name for parameter in Mixture(2).parameters))
        omega_1 omega_2 weight_1 weight_2
    """

    term = "mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.stay:
            raise ValueError("A mixture has no transition probabilities. Use markov(k) with stay.")

    @property
    def chain(self) -> MarkovChain:
        return Independent(self.k)
