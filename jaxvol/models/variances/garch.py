"""ARCH, GARCH and GJR: the variance is linear in past squared residuals."""

import math
from dataclasses import dataclass

import jax.numpy as jnp

from jaxvol.models.lags import Order, lags_text
from jaxvol.models.laws.base import Law
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.lagged import LaggedVariance, spread_over

# Low enough for a series whose sample variance is nearly all one outlier.
SMALLEST_OMEGA = 1e-12

# Sum of the alphas, persistence, and long-run variance.
_STARTS = (
    ((0.03, 0.995, 1.0), (0.06, 0.985, 1.0), (0.12, 0.96, 1.0), (0.12, 0.96, 0.3)),
    ((0.01, 0.998, 0.5), (0.003, 0.999, 0.1), (0.02, 0.999, 0.1)),
    ((0.06, 0.92, 1.0), (0.2, 0.9, 1.0), (0.3, 0.9, 0.1)),
    ((0.1, 0.2, 1.0), (0.4, 0.5, 1.0), (0.8, 0.95, 1.0), (0.5, 0.7, 0.01)),
)


@dataclass(frozen=True, init=False)
class GARCH(LaggedVariance):
    """`h = omega + sum alpha[i] e[t-i]^2 + sum beta[j] h[t-j]`, with p alphas and q betas."""

    term = "garch"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("omega", SMALLEST_OMEGA, relaxable=True),
            *self._news_parameters(),
            *(Parameter(f"beta[{lag}]", 0.0, relaxable=True) for lag in self.q),
        )

    def _news_parameters(self) -> list[Parameter]:
        return [Parameter(f"alpha[{lag}]", 0.0, relaxable=True) for lag in self.p]

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] * residual**2

    def presample_news(self, params: Params, law: Law, lag: int, level: Scalar) -> Scalar:
        return self._response(params, lag, downside_variance=0.5) * level

    def _response(self, params: Params, lag: int, downside_variance: Scalar) -> Scalar:
        """Return the mean of the news, relative to the day's variance."""
        return params[f"alpha[{lag}]"]

    def persistence(self, params: Params, law: Law) -> Scalar:
        downside = law.downside_variance(params)
        return sum(self._response(params, lag, downside) for lag in self.p) + self.beta_sum(params)

    def long_run_variance(self, params: Params, law: Law) -> Scalar:
        decay = 1 - self.persistence(params, law)
        return jnp.where(decay > 0, params["omega"] / decay, math.inf)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"omega": params["omega"] * scale**2}

    def starts(self) -> list[list[Start]]:
        return [[self._start(*point) for point in group] for group in _STARTS]

    def _start(self, alpha: float, persistence: float, variance: float) -> Start:
        if not self.q:
            alpha = persistence = min(4 * alpha, persistence)
        return {
            "omega": (1 - persistence) * variance,
            **self._news_start(alpha),
            **spread_over("beta", self.q, persistence - alpha),
        }

    def _news_start(self, response: float) -> Start:
        return spread_over("alpha", self.p, response)


@dataclass(frozen=True, init=False)
class ARCH(GARCH):
    """`h = omega + sum alpha[i] e[t-i]^2`."""

    def __init__(self, p: Order = 1) -> None:
        super().__init__(p, 0)

    def __str__(self) -> str:
        return f"arch({lags_text(self.p)})"


@dataclass(frozen=True, init=False)
class GJR(GARCH):
    """GARCH, in which a negative residual has the coefficient `alpha[i] + gamma[i]`."""

    term = "gjr"

    def _news_parameters(self) -> list[Parameter]:
        return super()._news_parameters() + [Parameter(f"gamma[{lag}]") for lag in self.p]

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        gamma = params[f"gamma[{lag}]"]
        return (params[f"alpha[{lag}]"] + jnp.where(residual < 0, gamma, 0.0)) * residual**2

    def _response(self, params: Params, lag: int, downside_variance: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] + downside_variance * params[f"gamma[{lag}]"]

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {f"alpha[{i}] + gamma[{i}]": self._response(params, i, 1.0) for i in self.p}

    def _news_start(self, response: float) -> Start:
        return spread_over("alpha", self.p, response / 2) | spread_over("gamma", self.p, response)
