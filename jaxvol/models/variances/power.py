"""APARCH (Ding, Granger and Engle, 1993) and other members of the family of Hentschel (1995)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxvol._util.typing import Mask
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase
from jaxvol.models.variances.garch import GARCH, GJR
from jaxvol.models.variances.lagged import OMEGA, LaggedVariance, alphas, betas

# At a rotation of one, half of the news vanishes and its derivatives do not exist.
_MAX_ROTATION = 0.9999
POWER_RANGE = (0.05, 4.0)
_MIN_VARIANCE = 1e-40


def rotation_parameter(lag: int) -> Parameter:
    domain = -1 - 1e-12, 1 + 1e-12
    return Parameter(
        f"gamma[{lag}]", -_MAX_ROTATION, _MAX_ROTATION, domain, start=0.3, role="rotation"
    )


def shift_parameter(lag: int, start: float = 0.0) -> Parameter:
    return Parameter(f"shift[{lag}]", -10.0, 10.0, start=start, role="shift")


def rotated_power(x: Scalar, rotation: Scalar, power: Scalar) -> Scalar:
    """Return `(|x| - rotation x)^power`, the shape of Hentschel's news impact curve."""
    base = jnp.abs(x) - rotation * x
    if isinstance(power, int):
        return base**power
    # Returns are often exactly zero, where a power has no derivatives.
    vanishes = jnp.where(base > 0, 0.0, 1.0)
    return (1 - vanishes) * jnp.exp(power * jnp.log(base + vanishes))


def rotated_moment(
    params: Params, dist: Distribution, shift: Scalar | None, rotation: Scalar, power: Scalar
) -> Scalar:
    """Return the mean of `rotated_power(z - shift, rotation, power)`."""
    if shift is None:
        below, above = dist.half_moments(params, power)
    else:
        below, above = (
            dist.expect_beyond(params, lambda x: rotated_power(x, 0.0, power), shift, side)
            for side in (-1, 1)
        )
    lower = below * rotated_power(-1.0, rotation, power)
    return lower + above * rotated_power(1.0, rotation, power)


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
            *(rotation_parameter(lag) for lag in self.p if self.rotates),
            *(shift_parameter(lag, self.shift_start) for lag in self.p if self.shifts),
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
        size = rotated_power(residual, self.rotation(params, lag), self.power(params))
        return params[f"alpha[{lag}]"] * size

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        curve = self.shift(params, lag), self.rotation(params, lag), self.power(params)
        return params[f"alpha[{lag}]"] * rotated_moment(params, dist, *curve)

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
    """`s^delta = omega + sum alpha[i] (|e| - gamma[i] e)^delta + sum beta[j] s^delta`."""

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
    """Higgins and Bera (1992): `s^delta = omega + sum alpha[i] |e|^delta + sum beta[j] s^delta`."""

    term = "narch"

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(GARCH(self.p, self.q), lambda _: {"delta": 2.0})]


@dataclass(frozen=True, init=False)
class TGARCH(PowerVariance):
    """Zakoian (1994): `s = omega + sum alpha[i] (|e| - gamma[i] e) + sum beta[j] s`."""

    term = "tgarch"
    fixed_power = 1
    rotates = True


@dataclass(frozen=True, init=False)
class AVGARCH(PowerVariance):
    """TGARCH, with `e - shift[i] s` in place of the residual."""

    term = "avgarch"
    fixed_power = 1
    rotates = True
    shifts = True

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(TGARCH(self.p, self.q), self._unshifted)]


@dataclass(frozen=True, init=False)
class NAGARCH(PowerVariance):
    """Engle and Ng (1993): `h = omega + sum alpha[i] (e - shift[i] s)^2 + sum beta[j] h`."""

    term = "nagarch"
    kinked = False
    fixed_power = 2
    shifts = True
    shift_start = 0.3

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"alpha[{lag}]"] * (1 + params[f"shift[{lag}]"] ** 2)

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(GARCH(self.p, self.q), self._unshifted)]
