"""Nelson's exponential GARCH."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN, Normal
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.lagged import LaggedVariance, positive_coefficients, spread_over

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
            *positive_coefficients("beta", self.q),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(level)

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        z = residual * jnp.exp(-0.5 * level)
        # The normal's mean centres the size effect under every law, as in `arch`.
        size = jnp.abs(z) - NORMAL_ABSOLUTE_MEAN
        return params[f"alpha[{lag}]"] * size + params[f"gamma[{lag}]"] * z

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        return 0.0

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] * (dist.absolute_mean(params) - NORMAL_ABSOLUTE_MEAN)

    def response(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return 0.0

    def stability(self, params: Params) -> dict[str, Scalar]:
        names = [f"alpha[{lag}]" for lag in self.p]
        return {" + ".join(names): sum(params[name] for name in names)}

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"omega": params["omega"] + 2 * jnp.log(scale) * (1 - self.beta_sum(params))}

    def forecasts_exactly(self, law: Distribution) -> bool:
        return isinstance(law, Normal)

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Multiply each unseen day's moment-generating function, for a normal z and NumPy input."""
        from scipy.special import log_ndtr  # Slow to import, and fitting never needs it.

        size, sign = (power * self._echo(params, name, horizon) for name in ("alpha", "gamma"))
        halves = [slope**2 / 2 + log_ndtr(slope) for slope in (size + sign, size - sign)]
        return np.exp(np.cumsum(np.logaddexp(*halves) - size * NORMAL_ABSOLUTE_MEAN, axis=0))

    def _echo(self, params: Params, name: str, horizon: int) -> Scalar:
        """Return the weight in ln h of a shock 0, 1, 2... days before, through one coefficient."""
        echo = np.zeros((horizon, *np.shape(params["omega"])))
        for days in range(1, horizon):
            earlier = (params[f"beta[{j}]"] * echo[days - j] for j in self.q if j < days)
            echo[days] = sum(earlier, params[f"{name}[{days}]"] if days in self.p else 0.0)
        return echo

    def starts(self) -> list[list[Start]]:
        return [[self._log_start(*point) for point in group] for group in _STARTS]

    def _log_start(self, alpha: float, gamma: float, beta: float, level: float) -> Start:
        return {
            "omega": level * (1 - beta if self.q else 1),
            **spread_over("alpha", self.p, alpha),
            **spread_over("gamma", self.p, gamma),
            **spread_over("beta", self.q, beta),
        }
