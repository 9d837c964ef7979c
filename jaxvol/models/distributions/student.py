"""Student's t distribution, as in Bollerslev (1987), and the skew t of Hansen (1994)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma

from jaxvol._util.typing import Floats
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import PowerTailedDistribution, SymmetricDistribution
from jaxvol.models.distributions.quadrature import UNIT_INTERVAL
from jaxvol.models.distributions.tabulation import Arrays
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start

# The range of a tail index, which every distribution that nests this one must cover.
MIN_INDEX, MAX_INDEX = 2.05, 500.0


@dataclass(frozen=True)
class StudentT(SymmetricDistribution):
    """Student's t with `nu` degrees of freedom, scaled to unit variance (Bollerslev, 1987).

    Its density is proportional to `(1 + z^2 / (nu - 2))^(-(nu + 1) / 2)`.

    Examples:
        >>> print(StudentT().quantile({"nu": 5}, 0.01).round(3))
        -2.606
    """

    has_normal_limit = True
    _suits_float32 = True

    def __str__(self) -> str:
        return "t"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (degrees_of_freedom("nu"),)

    def starts(self) -> list[Start]:
        return [{"nu": 5.5}, {"nu": 3.0}, {"nu": 12.0}]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        nu = params["nu"]
        return log_peak(nu) - (nu + 1) / 2 * jnp.log1p(z**2 / (nu - 2))

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        nu = params["nu"]
        return rng.standard_t(nu, size) * math.sqrt((nu - 2) / nu)

    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        nu = params["nu"]
        spare = jnp.where(power < nu, nu - power, 1.0)
        gammas = lgamma((power + 1) / 2) + lgamma(spare / 2) - lgamma(nu / 2)
        moment = jnp.exp(power / 2 * jnp.log(nu - 2) + gammas) / math.sqrt(math.pi)
        return jnp.where(power < nu, moment, math.inf)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        nu = params["nu"]
        return special.stdtr(nu, z * np.sqrt(nu / (nu - 2)))

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        nu = params["nu"]
        return special.stdtrit(nu, p) * np.sqrt((nu - 2) / nu)

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        nu = params["nu"]
        half_absolute_mean = np.sqrt(nu - 2) / (nu - 1) / special.beta(nu / 2, 0.5)
        return -half_absolute_mean * np.exp((1 - nu) / 2 * np.log1p(z**2 / (nu - 2)))


def degrees_of_freedom(name: str) -> Parameter:
    return Parameter(name, MIN_INDEX, MAX_INDEX, domain=(2.0, math.inf), reciprocal=True)


def log_peak(nu: Scalar) -> Scalar:
    """Return the log density at 0."""
    # Not `betaln`, which jumps by 6e-7 at nu = 16.
    return lgamma((nu + 1) / 2) - lgamma(nu / 2) - 0.5 * jnp.log(math.pi * (nu - 2))


# The skew t distribution of Hansen (1994).

_T = StudentT()


class _Raw(NamedTuple):
    """The distribution before it is standardised: y = mean + sd z, with its mode at 0."""

    eta: Scalar
    skew: Scalar
    t_absolute_mean: Scalar

    @property
    def mean(self) -> Scalar:
        return 2 * self.skew * self.t_absolute_mean

    @property
    def sd(self) -> Scalar:
        return (1 + 3 * self.skew**2 - self.mean**2) ** 0.5

    def log_density(self, y: Scalar) -> Scalar:
        # This is y / (1 - skew) on the left and y / (1 + skew) on the right, with no branch.
        folded = y - self.skew * jnp.abs(y)
        precision = 1 / ((1 - self.skew**2) ** 2 * (self.eta - 2))
        return log_peak(self.eta) - (self.eta + 1) / 2 * jnp.log1p(folded**2 * precision)

    def between_mode_and_mean(self, power: int) -> Scalar:
        """Integrate (mean - y)^power against the density, from the mode to the mean."""

        def integrand(t: Scalar) -> Scalar:
            return (1 - t) ** power * jnp.exp(self.log_density(self.mean * t))

        return self.mean ** (power + 1) * UNIT_INTERVAL.integrate(integrand)


@dataclass(frozen=True)
class SkewT(PowerTailedDistribution):
    """The skew t of Hansen (1994), scaled to mean 0 and variance 1.

    It is Student's t with `eta` degrees of freedom, stretched by `1 - lambda` to the left of its
    mode and by `1 + lambda` to the right.

    Examples:
        >>> print(SkewT().quantile({"eta": 5, "lambda": -0.2}, 0.01).round(3))
        -2.942
    """

    has_normal_limit = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return degrees_of_freedom("eta"), Parameter("lambda", -0.995, 0.995, domain=(-1.0, 1.0))

    def starts(self) -> list[Start]:
        return [{"eta": start["nu"], "lambda": 0.0} for start in _T.starts()]

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(_T, lambda params: {"eta": params["nu"], "lambda": 0.0})]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        raw = _traced(params)
        return jnp.log(raw.sd) + raw.log_density(raw.mean + raw.sd * z)

    def tail_indices(self, params: Params) -> tuple[Scalar, Scalar]:
        return params["eta"], params["eta"]

    def mode(self, params: Params) -> Scalar:
        raw = _traced(params)
        return -raw.mean / raw.sd

    def absolute_mean(self, params: Params) -> Scalar:
        raw = _traced(params)
        left = 1 - raw.skew
        below_mode = left / 2 * (raw.mean + left * raw.t_absolute_mean)
        return 2 * (below_mode + raw.between_mode_and_mean(1)) / raw.sd

    def downside_variance(self, params: Params) -> Scalar:
        raw = _traced(params)
        left = 1 - raw.skew
        below_mode = left / 2 * (raw.mean**2 + 2 * raw.mean * left * raw.t_absolute_mean + left**2)
        return (below_mode + raw.between_mode_and_mean(2)) / raw.sd**2

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        raw = _numeric(self._param_arrays(params))
        distance = np.abs(_T.sample({"nu": raw.eta}, rng, size))
        side = np.where(rng.random(size) < (1 - raw.skew) / 2, -1, 1)
        return np.asarray(((side + raw.skew) * distance - raw.mean) / raw.sd)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        raw = _numeric(params)
        y = raw.mean + raw.sd * z
        stretch = np.where(y < 0, 1 - raw.skew, 1 + raw.skew)
        outside = stretch * _T._cdf({"nu": raw.eta}, -np.abs(y) / stretch)
        return np.where(y < 0, outside, 1 - outside)

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        raw = _numeric(params)
        side = np.where(p < (1 - raw.skew) / 2, -1, 1)
        outside = np.where(side < 0, p, 1 - p) / (1 + side * raw.skew)
        y = -(side + raw.skew) * _T._quantile({"nu": raw.eta}, outside)
        return np.asarray((y - raw.mean) / raw.sd)

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        raw, t = _numeric(params), {"nu": params["eta"]}
        y = raw.mean + raw.sd * z
        side = np.where(y < 0, -1, 1)
        stretch = 1 + side * raw.skew
        # The mean is 0, so on the right the part below z is minus the part above it.
        edge = -np.abs(y) / stretch
        outside = stretch * _T._partial_mean(t, edge) + side * raw.mean * _T._cdf(t, edge)
        return np.asarray(stretch * outside / raw.sd)


def _traced(params: Params) -> _Raw:
    eta = params["eta"]
    return _Raw(eta, params["lambda"], 2 * jnp.exp(log_peak(eta)) * (eta - 2) / (eta - 1))


def _numeric(params: Arrays) -> _Raw:
    eta = params["eta"]
    return _Raw(eta, params["lambda"], -2 * _T._partial_mean({"nu": eta}, np.zeros(())))
