"""The log-linear realised GARCH of Hansen, Huang and Shek (2012)."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.inputs import REALISED
from jaxvol.models.lags import LagOrder, as_lags
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample
from jaxvol.models.variances.lagged import LaggedVariance, LagState, betas, gammas, split_evenly

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Beyond this, z^2 in a log variance would make one outlier explode the filter.
_MAX_IMPUTED_Z = 5.0
# Sums of the gammas and the betas, the mean log variance, and sigma_u.
_STARTS = (
    ((0.4, 0.56, -0.3, 0.5), (0.25, 0.7, -0.2, 0.75), (0.12, 0.86, -0.2, 0.8)),
    ((0.3, 0.3, -0.1, 1.0),),
    ((0.03, 0.965, -0.2, 1.0),),
)


@dataclass(frozen=True, init=False)
class RealGARCH(LaggedVariance):
    """`ln h = omega + sum gamma[j] ln x[t-j] + sum beta[i] ln h[t-i]`, for a realised measure x.

    The measurement equation is `ln x = xi + phi ln h + tau[1] z + tau[2] (z^2 - 1) + u`, where u is
    normal with standard deviation `sigma_u`. A missing ln x is replaced by its mean given z.
    """

    term = "realgarch"
    inputs = (REALISED,)
    measurement_parameters = ("xi", "phi", "tau[1]", "tau[2]", "sigma_u")
    exponential = True
    _suits_float32 = True
    _start_groups = _STARTS

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), q)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # The logarithm keeps the variance positive, and a second beta is often negative.
        lowest = 0.0 if len(self.q) == 1 else -math.inf
        return (
            Parameter("omega", role="intercept"),
            *gammas(self.p),
            *betas(self.q, lowest),
            *map(Parameter, self.measurement_parameters[:-1]),
            Parameter("sigma_u", 1e-4, domain=(0.0, math.inf), reciprocal=True),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return jnp.log(variance)

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(level)

    def _expected_measure(
        self, params: Params, residual: Scalar, level: Scalar, *, bounded: bool = False
    ) -> Scalar:
        z = residual * jnp.exp(-0.5 * level)
        z = jnp.clip(z, -_MAX_IMPUTED_Z, _MAX_IMPUTED_Z) if bounded else z
        leverage = params["tau[1]"] * z + params["tau[2]"] * (z**2 - 1)
        return params["xi"] + params["phi"] * level + leverage

    def observe(
        self, params: Params, state: LagState, residual: Scalar, inputs: Params
    ) -> LagState:
        measure = jnp.log(inputs[REALISED])
        return self._advance(params, state, lambda lag: params[f"gamma[{lag}]"] * measure)

    def measurement_density(
        self, params: Params, state: LagState, residual: Scalar, inputs: Params
    ) -> Scalar:
        error = jnp.log(inputs[REALISED]) - self._expected_measure(params, residual, state[0])
        sigma = params["sigma_u"]
        return -0.5 * (error / sigma) ** 2 - jnp.log(sigma) - _LOG_ROOT_TWO_PI

    def draw_inputs(
        self, params: Params, state: LagState, residual: Scalar, noises: Params
    ) -> Params:
        error = params["sigma_u"] * noises[REALISED]
        return {REALISED: jnp.exp(self._expected_measure(params, residual, state[0]) + error)}

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        return params[f"gamma[{lag}]"] * self._expected_measure(
            params, residual, level, bounded=True
        )

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return params[f"gamma[{lag}]"] * (params["xi"] + params["phi"] * level)

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        return self.expected_news(params, dist, lag, jnp.log(presample.variance))

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"gamma[{lag}]"] * params["phi"]

    def rescale(self, params: Params, scale: Scalar) -> Params:
        shift = 2 * jnp.log(scale)
        return {
            "omega": params["omega"] + shift * (1 - self.beta_sum(params)),
            "xi": params["xi"] - shift * params["phi"],
        }

    def centre_inputs(self, params: Params, log_means: Params) -> Params:
        total = sum(params[f"gamma[{lag}]"] for lag in self.p)
        return {"omega": total * log_means[REALISED], "xi": -log_means[REALISED]}

    @property
    def without_gaps(self) -> "RealGARCH | None":
        return _CompleteRealGARCH(self.p, self.q) if type(self) is RealGARCH else None

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return dist.is_normal

    def forecast_factors(self, params: Params, horizon: int, power: int = 1) -> Scalar:
        """Multiply the moment-generating functions of the future shocks to ln x, for normal z."""
        weights = power * self._impulse(params, "gamma", horizon, feedback=params["phi"])
        linear, square = weights * params["tau[1]"], weights * params["tau[2]"]
        room = 1 - 2 * square
        with np.errstate(all="ignore"):
            of_z = np.where(room <= 0, np.inf, (linear**2 / room - np.log(room)) / 2 - square)
        return np.exp(np.cumsum(of_z + (weights * params["sigma_u"]) ** 2 / 2, axis=0))

    def _start(self, *point: float) -> Start:
        gamma, beta, level, sigma = point
        return {
            "omega": level * (1 - beta if self.q else 1),
            **split_evenly("gamma", self.p[:1], gamma),
            **split_evenly("beta", self.q[:1], beta),
            **{"xi": -level, "phi": 1.0, "tau[1]": -0.05, "tau[2]": 0.05, "sigma_u": sigma},
        }


class _CompleteRealGARCH(RealGARCH):
    """With nothing to impute, the state depends on omega, gamma and beta alone."""

    may_lack_inputs = False
