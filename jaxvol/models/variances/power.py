"""APARCH (Ding, Granger and Engle, 1993) and other members of the family of Hentschel (1995)."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Mask
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.distributions.normal import NORMAL_ABSOLUTE_MEAN
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start
from jaxvol.models.variances.egarch import EGARCH
from jaxvol.models.variances.garch import GARCH, GJR
from jaxvol.models.variances.lagged import OMEGA, LaggedVariance, alphas, betas

# At a rotation of one, half of the news vanishes and its derivatives do not exist.
_MAX_ROTATION = 0.9999
POWER_RANGE = (0.05, 4.0)
_MIN_VARIANCE = 1e-40


def _rotation_parameter(lag: int) -> Parameter:
    domain = -1 - 1e-12, 1 + 1e-12
    return Parameter(
        f"gamma[{lag}]", -_MAX_ROTATION, _MAX_ROTATION, domain, start=0.3, role="rotation"
    )


def _shift_parameter(lag: int, start: float = 0.0) -> Parameter:
    return Parameter(f"shift[{lag}]", -10.0, 10.0, start=start, role="shift")


def _rotated_power(x: Scalar, rotation: Scalar, power: Scalar) -> Scalar:
    """Return `(|x| - rotation x)^power`, the shape of Hentschel's news impact curve."""
    base = jnp.abs(x) - rotation * x
    if isinstance(power, int):
        return base**power
    # Returns are often exactly zero, where a power has no derivatives.
    vanishes = jnp.where(base > 0, 0.0, 1.0)
    return (1 - vanishes) * jnp.exp(power * jnp.log(base + vanishes))


def _rotated_moment(
    params: Params, dist: Distribution, shift: Scalar | None, rotation: Scalar, power: Scalar
) -> Scalar:
    """Return the mean of `_rotated_power(z - shift, rotation, power)`."""
    if shift is None:
        below, above = dist.half_moments(params, power)
    else:
        below, above = (
            dist.expect_beyond(params, lambda x: _rotated_power(x, 0.0, power), shift, side)
            for side in (-1, 1)
        )
    lower = below * _rotated_power(-1.0, rotation, power)
    return lower + above * _rotated_power(1.0, rotation, power)


@dataclass(frozen=True, init=False)
class PowerVariance(LaggedVariance):
    """`s^delta = omega + sum alpha (|u| - gamma u)^delta + sum beta s^delta`, u = e - shift s.

    Each member frees some of delta, gamma and shift.
    """

    kinked = True
    needs_presample_moments = True
    fixed_power: ClassVar[int | None] = None
    rotates: ClassVar[bool] = False
    shifts: ClassVar[bool] = False
    shift_start: ClassVar[float] = 0.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        delta = Parameter(
            "delta", *POWER_RANGE, domain=(0.0, float("inf")), start=1.3, role="power"
        )
        return (
            OMEGA,
            *alphas(self.p),
            *(_rotation_parameter(lag) for lag in self.p if self.rotates),
            *(_shift_parameter(lag, self.shift_start) for lag in self.p if self.shifts),
            *betas(self.q),
            *([] if self.fixed_power else [delta]),
        )

    def power(self, params: Params) -> Scalar:
        return self.fixed_power or params["delta"]

    def rotation(self, params: Params, lag: int) -> Scalar:
        return params[f"gamma[{lag}]"] if self.rotates else 0.0

    def shift(self, params: Params, lag: int) -> Scalar | None:
        return params[f"shift[{lag}]"] if self.shifts else None

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        if self.fixed_power == 2:
            return variance
        return jnp.exp(self.power(params) / 2 * jnp.log(variance))

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        if self.fixed_power == 2:
            return level
        return jnp.exp(2 / self.power(params) * jnp.log(level))

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        if (shift := self.shift(params, lag)) is not None:
            residual = residual - shift * (level if self.fixed_power == 1 else jnp.sqrt(level))
        size = _rotated_power(residual, self.rotation(params, lag), self.power(params))
        return params[f"alpha[{lag}]"] * size

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        curve = self.shift(params, lag), self.rotation(params, lag), self.power(params)
        return params[f"alpha[{lag}]"] * _rotated_moment(params, dist, *curve)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"omega": params["omega"] * self.to_level(params, scale**2)}

    def needs_secant_hessian(self, params: Params) -> Mask:
        return np.less(self.power(params), 1)

    def conditions(self, params: Params) -> dict[str, Scalar]:
        # At a small power, omega's own bound would let runs of zeros drive h to underflow.
        if self.fixed_power:
            return {}
        return {"the least variance": params["omega"] - self.to_level(params, _MIN_VARIANCE)}

    def forecasts_exactly(self, dist: Distribution) -> bool:
        return self.fixed_power == 2

    def _unshifted(self, _: Params) -> Params:
        return {f"shift[{lag}]": 0.0 for lag in self.p}


@dataclass(frozen=True, init=False)
class APARCH(PowerVariance):
    """The asymmetric power ARCH of Ding, Granger and Engle (1993).

    `s^delta = omega + sum alpha[i] (|e| - gamma[i] e)^delta + sum beta[j] s^delta`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged volatilities, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in APARCH().parameters))
        omega alpha[1] gamma[1] beta[1] delta
    """

    term = "aparch"
    rotates = True

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(GJR(self.p, self.q), self._from_gjr)]

    def _from_gjr(self, params: Params) -> Params:
        changed: dict[str, Scalar] = {"delta": 2.0}
        for lag in self.p:
            alpha, gamma = params[f"alpha[{lag}]"], params[f"gamma[{lag}]"]
            up, down = (jnp.sqrt(jnp.maximum(slope, 1e-30)) for slope in (alpha, alpha + gamma))
            changed[f"alpha[{lag}]"] = ((up + down) / 2) ** 2
            changed[f"gamma[{lag}]"] = (down - up) / (down + up)
        return changed


@dataclass(frozen=True, init=False)
class NARCH(PowerVariance):
    """The nonlinear ARCH of Higgins and Bera (1992).

    `s^delta = omega + sum alpha[i] |e|^delta + sum beta[j] s^delta`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged volatilities, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in NARCH().parameters))
        omega alpha[1] beta[1] delta
    """

    term = "narch"

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(GARCH(self.p, self.q), lambda _: {"delta": 2.0})]


@dataclass(frozen=True, init=False)
class TGARCH(PowerVariance):
    """The threshold GARCH of Zakoian (1994).

    `s = omega + sum alpha[i] (|e| - gamma[i] e) + sum beta[j] s`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged volatilities, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in TGARCH().parameters))
        omega alpha[1] gamma[1] beta[1]
    """

    term = "tgarch"
    fixed_power = 1
    rotates = True


@dataclass(frozen=True, init=False)
class AVGARCH(PowerVariance):
    """The absolute value GARCH of Hentschel (1995).

    `s = omega + sum alpha[i] (|u| - gamma[i] u) + sum beta[j] s`, with `u = e - shift[i] s`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged volatilities, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in AVGARCH().parameters))
        omega alpha[1] gamma[1] shift[1] beta[1]
    """

    term = "avgarch"
    fixed_power = 1
    rotates = True
    shifts = True

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(TGARCH(self.p, self.q), self._unshifted)]


@dataclass(frozen=True, init=False)
class NAGARCH(PowerVariance):
    """The nonlinear asymmetric GARCH of Engle and Ng (1993).

    `h = omega + sum alpha[i] (e - shift[i] s)^2 + sum beta[j] h`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in NAGARCH().parameters))
        omega alpha[1] shift[1] beta[1]
    """

    term = "nagarch"
    kinked = False
    fixed_power = 2
    shifts = True
    shift_start = 0.3

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"alpha[{lag}]"] * (1 + params[f"shift[{lag}]"] ** 2)

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(GARCH(self.p, self.q), self._unshifted)]


# The Box-Cox family GARCH of Hentschel (1995), with both of its powers free.

# Nearer zero than this, a ratio's second derivative is lost to rounding, so a series takes over.
_NEAR_ZERO = 0.02
_LOG1P_SERIES = [(-1) ** n / (n + 1) for n in range(11)]
_EXPM1_SERIES = [1 / math.factorial(n + 1) for n in range(9)]


@dataclass(frozen=True, init=False)
class Hentschel(LaggedVariance):
    """The family GARCH of Hentschel (1995).

    `B(s) = omega + alpha s^delta f(z)^power + beta B(s)`, with the right-hand side lagged.

    `B(s) = (s^delta - 1) / delta`, which is `ln s` at 0, and `f(z) = |u| - gamma u` with
    `u = z - shift`.

    Examples:
        >>> print(*(parameter.name for parameter in Hentschel().parameters))
        omega alpha[1] gamma[1] shift[1] beta[1] delta power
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
            _rotation_parameter(1),
            _shift_parameter(1),
            *betas(self.q),
            Parameter(
                "delta",
                0.0,
                POWER_RANGE[1],
                domain=(-1e-300, math.inf),
                start=1.0,
                role="power",
            ),
            Parameter("power", *POWER_RANGE, domain=(0.0, math.inf), start=1.0, role="power"),
        )

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return _box_cox(params["delta"], 0.5 * jnp.log(variance))

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return jnp.exp(2 * _inverse_box_cox(params["delta"], level))

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        z = residual * jnp.exp(-_inverse_box_cox(params["delta"], level))
        size = _rotated_power(z - params["shift[1]"], params["gamma[1]"], params["power"])
        return self.symmetric_news(params, lag, level) * size

    def symmetric_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        return params["alpha[1]"] * (1 + params["delta"] * level)

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        curve = params["shift[1]"], params["gamma[1]"], params["power"]
        size = _rotated_moment(params, dist, *curve)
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
        members = APARCH(), NARCH(), AVGARCH(), NAGARCH()
        cases = [SpecialCase(member, partial(_from_power, member)) for member in members]
        return [*cases, SpecialCase(EGARCH(), _from_egarch)]


def _from_power(member: PowerVariance, params: Params) -> Params:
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
