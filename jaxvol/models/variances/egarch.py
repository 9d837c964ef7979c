"""Nelson's exponential GARCH."""

import math
from dataclasses import dataclass

import jax.numpy as jnp

from jaxvol.models.laws.base import Law
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.lagged import LaggedVariance, spread_over

# The mean of |z| for a normal z. It centres the size effect under every law, as in `arch`.
_CENTRE = math.sqrt(2 / math.pi)

# Sums of the alphas, gammas and betas, and the long-run log variance.
_STARTS = (
    ((0.08, -0.05, 0.992, 0.0), (0.15, -0.05, 0.98, 0.0), (0.25, -0.03, 0.94, 0.0)),
    ((0.02, -0.03, 0.997, 0.0), (0.03, 0.0, 0.995, 0.0)),
    ((0.1, 0.0, 0.8, 0.0), (0.4, 0.0, 0.8, 0.0), (0.4, 0.0, 0.8, -2.0)),
    ((0.0, 0.0, 0.0, 0.0), (0.3, 0.0, 0.3, 0.0), (0.3, 0.0, 0.3, -2.0)),
)


@dataclass(frozen=True, init=False)
class EGARCH(LaggedVariance):
    """`ln h = omega + sum (alpha[i] (|z| - sqrt(2/pi)) + gamma[i] z) + sum beta[j] ln h[t-j]`."""

    term = "egarch"
    kinked = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("omega"),
            *(Parameter(f"{name}[{lag}]") for name in ("alpha", "gamma") for lag in self.p),
            *(Parameter(f"beta[{lag}]", 0.0, relaxable=True) for lag in self.q),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(level)

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        z = residual * jnp.exp(-0.5 * level)
        return params[f"alpha[{lag}]"] * (jnp.abs(z) - _CENTRE) + params[f"gamma[{lag}]"] * z

    def presample_news(self, params: Params, law: Law, lag: int, level: Scalar) -> Scalar:
        return 0.0

    def persistence(self, params: Params, law: Law) -> Scalar:
        return self.beta_sum(params)

    def long_run_variance(self, params: Params, law: Law) -> Scalar:
        """Return exp of the mean of ln h, for under a t law h itself has no finite mean."""
        drift = params["omega"] + self._size_effect(params) * (law.absolute_mean(params) - _CENTRE)
        decay = 1 - self.beta_sum(params)
        return jnp.exp(jnp.where(decay > 0, drift / decay, math.inf))

    def stability(self, params: Params) -> dict[str, Scalar]:
        return {" + ".join(f"alpha[{lag}]" for lag in self.p): self._size_effect(params)}

    def _size_effect(self, params: Params) -> Scalar:
        return sum(params[f"alpha[{lag}]"] for lag in self.p)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"omega": params["omega"] + 2 * jnp.log(scale) * (1 - self.beta_sum(params))}

    def starts(self) -> list[list[Start]]:
        return [[self._start(*point) for point in group] for group in _STARTS]

    def _start(self, alpha: float, gamma: float, beta: float, level: float) -> Start:
        return {
            "omega": level * (1 - beta if self.q else 1),
            **spread_over("alpha", self.p, alpha),
            **spread_over("gamma", self.p, gamma),
            **spread_over("beta", self.q, beta),
        }
