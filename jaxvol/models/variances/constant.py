"""The homoskedastic model."""

from dataclasses import dataclass, replace

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.variances.base import Presample, Variance
from jaxvol.models.variances.lagged import OMEGA


@dataclass(frozen=True)
class ConstantVariance(Variance):
    """`h = omega`: for a mean model alone, or as the null of no volatility clustering."""

    ignores_returns = True

    def __str__(self) -> str:
        return "constvar"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (replace(OMEGA, start=1.0),)

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Scalar:
        return params["omega"]

    def update(self, params: Params, state: Scalar, residual: Scalar) -> Scalar:
        return params["omega"]

    def expected_update(self, params: Params, dist: Distribution, state: Scalar) -> Scalar:
        return params["omega"]

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return 0.0

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return params["omega"]
