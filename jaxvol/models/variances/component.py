"""The component GARCH of Engle and Lee (1999)."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance, steady_state
from jaxvol.models.variances.lagged import OMEGA, alphas, betas

_NAMES = ("alpha[1]", "beta[1]", "rho", "phi")
_STARTS = (
    ((0.08, 0.8, 0.995, 0.02), (0.1, 0.6, 0.99, 0.04), (0.05, 0.9, 0.998, 0.01)),
    ((0.15, 0.3, 0.99, 0.03), (0.1, 0.1, 0.98, 0.06)),
    ((0.06, 0.9, 0.999, 0.002), (0.2, 0.6, 0.999, 0.002)),
    ((0.05, 0.3, 0.9, 0.1), (0.3, 0.3, 0.8, 0.05)),
)


class _Parts(NamedTuple):
    """The permanent and the transitory component, whose sum is the variance."""

    trend: Scalar
    transitory: Scalar


@dataclass(frozen=True)
class ComponentGARCH(Variance):
    """A variance h that reverts quickly to a trend q, which itself reverts slowly.

    `q = omega + rho q + phi (e^2 - h)` and `h - q = alpha (e^2 - q) + beta (h - q)`, with the
    right-hand sides lagged one period.
    """

    def __str__(self) -> str:
        return "cgarch"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        rho, phi = (
            Parameter("rho", 0.0, relaxable=True, role="trend"),
            Parameter("phi", 0.0, relaxable=True),
        )
        return OMEGA, *alphas((1,)), *betas((1,)), rho, phi

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> _Parts:
        return self.expected_update(params, dist, _Parts(presample.variance, 0.0))

    def variance(self, params: Params, state: _Parts) -> Scalar:
        return state.trend + state.transitory

    def add_to_intercept(self, params: Params, state: _Parts, amount: Scalar) -> _Parts:
        return state._replace(trend=state.trend + amount)

    def update(self, params: Params, state: _Parts, residual: Scalar) -> _Parts:
        return self._advance(params, state, residual**2 - self.variance(params, state))

    def expected_update(self, params: Params, dist: Distribution, state: _Parts) -> _Parts:
        return self._advance(params, state, 0.0)

    def _advance(self, params: Params, state: _Parts, shock: Scalar) -> _Parts:
        return _Parts(
            params["omega"] + params["rho"] * state.trend + params["phi"] * shock,
            (params["alpha[1]"] + params["beta[1]"]) * state.transitory
            + params["alpha[1]"] * shock,
        )

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return params["rho"]

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return steady_state(params["omega"], params["rho"])

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {
            "rho - alpha[1] - beta[1]": params["rho"] - (params["alpha[1]"] + params["beta[1]"]),
            "beta[1] - phi": params["beta[1]"] - params["phi"],
        }

    def starts(self) -> list[list[Start]]:
        return [
            [{"omega": 1 - point[2], **dict(zip(_NAMES, point, strict=True))} for point in group]
            for group in _STARTS
        ]
