"""Engle and Lee's component GARCH."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance, settled
from jaxvol.models.variances.lagged import OMEGA

_NAMES = ("alpha[1]", "beta[1]", "rho", "phi")
_STARTS = (
    ((0.08, 0.8, 0.995, 0.02), (0.1, 0.6, 0.99, 0.04), (0.05, 0.9, 0.998, 0.01)),
    ((0.15, 0.3, 0.99, 0.03), (0.1, 0.1, 0.98, 0.06)),
    ((0.06, 0.9, 0.999, 0.002), (0.2, 0.6, 0.999, 0.002)),
    ((0.05, 0.3, 0.9, 0.1), (0.3, 0.3, 0.8, 0.05)),
)


class ComponentState(NamedTuple):
    """The variance is the sum of these."""

    trend: Scalar
    transitory: Scalar


@dataclass(frozen=True)
class ComponentGARCH(Variance):
    """A variance h that reverts quickly to a trend q, which itself reverts slowly.

    `q = omega + rho q + phi (e^2 - h)` and `h - q = alpha (e^2 - q) + beta (h - q)`, with a day's
    lag on the right.
    """

    def __str__(self) -> str:
        return "cgarch"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return OMEGA, *(Parameter(name, 0.0, relaxable=True) for name in _NAMES)

    def initial(self, params: Params, law: Distribution, presample: Presample) -> ComponentState:
        return self.expected_update(params, law, ComponentState(presample.variance, 0.0))

    def variance(self, params: Params, state: ComponentState) -> Scalar:
        return state.trend + state.transitory

    def shifted(self, params: Params, state: ComponentState, amount: Scalar) -> ComponentState:
        return state._replace(trend=state.trend + amount)

    def update(self, params: Params, state: ComponentState, residual: Scalar) -> ComponentState:
        return self._advance(params, state, residual**2 - self.variance(params, state))

    def expected_update(
        self, params: Params, law: Distribution, state: ComponentState
    ) -> ComponentState:
        return self._advance(params, state, 0.0)

    def _advance(self, params: Params, state: ComponentState, surprise: Scalar) -> ComponentState:
        return ComponentState(
            params["omega"] + params["rho"] * state.trend + params["phi"] * surprise,
            _transitory_decay(params) * state.transitory + params["alpha[1]"] * surprise,
        )

    def persistence(self, params: Params, law: Distribution) -> Scalar:
        return params["rho"]

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        return settled(params["omega"], params["rho"])

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {
            "rho - alpha[1] - beta[1]": params["rho"] - _transitory_decay(params),
            "beta[1] - phi": params["beta[1]"] - params["phi"],
        }

    def starts(self) -> list[list[Start]]:
        return [
            [{"omega": 1 - point[2], **dict(zip(_NAMES, point, strict=True))} for point in group]
            for group in _STARTS
        ]


def _transitory_decay(params: Params) -> Scalar:
    return params["alpha[1]"] + params["beta[1]"]
