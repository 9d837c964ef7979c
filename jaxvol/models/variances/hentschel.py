"""The Box-Cox family GARCH of Hentschel (1995), with both of its powers free."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Mask
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start
from jaxvol.models.variances import power
from jaxvol.models.variances.egarch import EGARCH
from jaxvol.models.variances.lagged import LaggedVariance, alphas, betas

# Nearer zero than this, a ratio's second derivative is lost to rounding, so a series takes over.
_NEAR_ZERO = 0.02
_LOG1P_SERIES = [(-1) ** n / (n + 1) for n in range(11)]
_EXPM1_SERIES = [1 / math.factorial(n + 1) for n in range(9)]


@dataclass(frozen=True, init=False)
class Hentschel(LaggedVariance):
    """`B(s) = omega + alpha s^delta f(z)^power + beta B(s)`, with the right-hand side lagged.

    `B(s) = (s^delta - 1) / delta`, which is `ln s` at 0, and `f(z) = |u| - gamma u` with
    `u = z - shift`.
    """

    kinked = True
    exponential = True
    needs_presample_moments = True

    def __init__(self) -> None:
        super().__init__(1, 1)

    def __str__(self) -> str:
        return "hentschel"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("omega", role="intercept"),
            *alphas(self.p),
            power.rotation_parameter(1),
            power.shift_parameter(1),
            *betas(self.q),
            Parameter(
                "delta",
                0.0,
                power.POWER_RANGE[1],
                domain=(-1e-300, math.inf),
                start=1.0,
                role="power",
            ),
            Parameter("power", *power.POWER_RANGE, domain=(0.0, math.inf), start=1.0, role="power"),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return _box_cox(params["delta"], 0.5 * jnp.log(variance))

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(2 * _inverse_box_cox(params["delta"], level))

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        z = residual * jnp.exp(-_inverse_box_cox(params["delta"], level))
        size = power.rotated_power(z - params["shift[1]"], params["gamma[1]"], params["power"])
        return self.symmetric_news(params, lag, level) * size

    def symmetric_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        return params["alpha[1]"] * (1 + params["delta"] * level)

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        curve = params["shift[1]"], params["gamma[1]"], params["power"]
        size = power.rotated_moment(params, dist, *curve)
        return self.symmetric_news(params, lag, level) * size

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params["delta"] * self.expected_news(params, dist, lag, 0.0)

    def positivity(self, params: Params) -> dict[str, Scalar]:
        intercept = 1 + params["delta"] * params["omega"] - params["beta[1]"]
        return {"1 + delta omega - beta[1]": intercept}

    def needs_secant_hessian(self, params: Params) -> Mask:
        return np.less(params["power"], 1)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        unit = _box_cox(params["delta"], jnp.log(scale))
        omega = params["omega"] * (1 + params["delta"] * unit) + (1 - params["beta[1]"]) * unit
        return {"omega": omega}

    def rounding_error(self, params: Params, variance: Scalar) -> Scalar:
        # B(s) holds s^delta only as a difference from one.
        return sys.float_info.epsilon / variance ** (params["delta"] / 2)

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return False

    def starts(self) -> list[list[Start]]:
        return [[self.default_start | {"omega": -0.075, "alpha[1]": 0.08, "beta[1]": 0.92}]]

    def special_cases(self) -> list[SpecialCase]:
        members = power.APARCH(), power.NARCH(), power.AVGARCH(), power.NAGARCH()
        cases = [SpecialCase(member, partial(_from_power, member)) for member in members]
        return [*cases, SpecialCase(EGARCH(), _from_egarch)]


def _from_power(member: power.PowerVariance, params: Params) -> Params:
    delta, shift = member.power(params), member.shift(params, 1)
    return {
        "omega": (params["omega"] - 1 + params["beta[1]"]) / delta,
        "alpha[1]": params["alpha[1]"] / delta,
        "gamma[1]": member.rotation(params, 1),
        "shift[1]": 0.0 if shift is None else shift,
        "delta": delta,
        "power": delta,
    }


def _from_egarch(params: Params) -> Params:
    # The family holds only those EGARCH models whose size effect outweighs their sign effect.
    size = jnp.maximum(params["alpha[1]"], jnp.abs(params["gamma[1]"]) + 1e-12)
    return {
        "omega": (params["omega"] - size * NORMAL_ABSOLUTE_MEAN) / 2,
        "alpha[1]": size / 2,
        "gamma[1]": -params["gamma[1]"] / size,
        "shift[1]": 0.0,
        "delta": 0.0,
        "power": 1.0,
    }


def _box_cox(delta: Scalar, log_volatility: Scalar) -> Scalar:
    return log_volatility * _over_argument(jnp.expm1, _EXPM1_SERIES, delta * log_volatility)


def _inverse_box_cox(delta: Scalar, level: Scalar) -> Scalar:
    return level * _over_argument(jnp.log1p, _LOG1P_SERIES, delta * level)


def _over_argument(function: Callable[[Scalar], Scalar], series: list[float], x: Scalar) -> Scalar:
    """Return `function(x) / x`, through its limit at zero."""
    near = jnp.where(jnp.abs(x) < _NEAR_ZERO, 1.0, 0.0)
    small, large = near * x, x + near
    polynomial = 0.0
    for coefficient in reversed(series):
        polynomial = polynomial * small + coefficient
    return near * polynomial + (1 - near) * function(large) / large
