"""The exponential GARCH of Nelson (1991)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.lagged import LaggedVariance, alphas, betas, gammas, split_evenly

# Sums of the alphas, gammas and betas, and the long-run log variance.
_STARTS = (
    ((0.08, -0.05, 0.992, 0.0), (0.15, -0.05, 0.98, 0.0), (0.25, -0.03, 0.94, 0.0)),
    ((0.02, -0.03, 0.997, 0.0), (0.03, 0.0, 0.995, 0.0)),
    ((0.1, 0.0, 0.8, 0.0), (0.4, 0.0, 0.8, 0.0), (0.4, 0.0, 0.8, -2.0)),
    ((0.0, 0.0, 0.0, 0.0), (0.3, 0.0, 0.3, 0.0), (0.3, 0.0, 0.3, -2.0)),
)


@dataclass(frozen=True, init=False)
class EGARCH(LaggedVariance):
    """The exponential GARCH of Nelson (1991).

    `ln h = omega + sum (alpha[i] (|z| - sqrt(2/pi)) + gamma[i] z) + sum beta[j] ln h[t-j]`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in EGARCH().parameters))
        omega alpha[1] gamma[1] beta[1]
    """

    term = "egarch"
    kinked = True
    _suits_float32 = True
    exponential = True
    _start_groups = _STARTS

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("omega", role="intercept"),
            *alphas(self.p, -math.inf),
            *gammas(self.p),
            *betas(self.q),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(level)

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        z = residual * jnp.exp(-0.5 * level)
        # The normal's mean centres the size effect under every distribution, as in `arch`.
        size = jnp.abs(z) - NORMAL_ABSOLUTE_MEAN
        return params[f"alpha[{lag}]"] * size + params[f"gamma[{lag}]"] * z

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        return 0.0

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] * (dist.absolute_mean(params) - NORMAL_ABSOLUTE_MEAN)

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return 0.0

    def invertibility_constraints(self, params: Params) -> dict[str, Scalar]:
        names = [f"alpha[{lag}]" for lag in self.p]
        return {" + ".join(names): sum(params[name] for name in names)}

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"omega": params["omega"] + 2 * jnp.log(scale) * (1 - self.beta_sum(params))}

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return dist.is_normal

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Multiply the future innovations' moment-generating functions: normal z, NumPy input."""
        from scipy.special import log_ndtr  # Slow to import, and fitting never needs it.

        size, sign = (power * self._impulse(params, name, horizon) for name in ("alpha", "gamma"))
        halves = [slope**2 / 2 + log_ndtr(slope) for slope in (size + sign, size - sign)]
        return np.exp(np.cumsum(np.logaddexp(*halves) - size * NORMAL_ABSOLUTE_MEAN, axis=0))

    def long_run_factor(self, params: Params, dist: Distribution, horizon: int) -> Scalar:
        """Return `E[h] / exp(E[ln h])`. Unless z is normal, ln h is approximated as normal."""
        if dist.is_normal:
            return self.forecast_factors(params, horizon)[-1]
        size, sign = (self._impulse(params, name, horizon) for name in ("alpha", "gamma"))
        spread, covariance = 1 - params["absolute_mean"] ** 2, 1 - 2 * params["downside_variance"]
        return np.exp((size**2 * spread + 2 * size * sign * covariance + sign**2).sum(axis=0) / 2)

    def _start(self, *point: float) -> Start:
        alpha, gamma, beta, level = point
        return {
            "omega": level * (1 - beta if self.q else 1),
            **split_evenly("alpha", self.p, alpha),
            **split_evenly("gamma", self.p, gamma),
            **split_evenly("beta", self.q, beta),
        }
