"""The beta t distribution of Jones and Faddy (2003), generalised as in Alexander et al. (2012).

Both are distributions of x = sinh(logit(W) / 2), standardised, where W^c has a beta distribution.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma

from jaxvol._util.typing import Floats
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import PowerTailedDistribution
from jaxvol.models.distributions.quadrature import REAL_LINE
from jaxvol.models.distributions.student import MAX_INDEX, MIN_INDEX, StudentT
from jaxvol.models.distributions.tabulation import Arrays
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start
from jaxvol_kernels.forks import jax_on_cpu, require_xla

_MIN_SHAPE, _MAX_SHAPE = MIN_INDEX / 2, MAX_INDEX / 2
# The data identify a c far better than c, and the distribution changes little beyond these.
_MIN_POWER, _MAX_POWER = 0.1, 10.0


class _BetaFamily(PowerTailedDistribution):
    """What follows from the three shapes and the raw moments."""

    @abstractmethod
    def raw_moments(self, params: Params) -> tuple[Scalar, Scalar]:
        """Return the mean and standard deviation of x, before it is standardised."""

    def _shapes(self, params: Params) -> tuple[Scalar, Scalar, Scalar]:
        return params["a"], params["b"], params["c"] if "c" in self.default_start else 1.0

    def tail_indices(self, params: Params) -> tuple[Scalar, Scalar]:
        a, b, c = self._shapes(params)
        return 2 * a * c, 2 * b

    def mode(self, params: Params) -> Scalar:
        (a, b, c), (mean, sd) = self._shapes(params), self.raw_moments(params)
        # This is exact at c = 1.
        w = jnp.exp(-jnp.log1p((b + 0.5) / (a + 0.5 / c)) / c)
        return ((w - 0.5) / jnp.sqrt(w * (1 - w)) - mean) / sd

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        values = self._param_arrays(params)
        a, b, _ = self._shapes(values)
        odds_against = rng.standard_gamma(b, size) / rng.standard_gamma(a, size)
        return self._from_log_beta(values, -np.log1p(odds_against))

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        (a, b, c), (mean, sd) = self._shapes(params), self._numeric_moments(params)
        log_w = -np.logaddexp(0, -2 * np.arcsinh(mean + sd * z))
        return special.betainc(a, b, np.exp(c * log_w))

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        a, b, _ = self._shapes(params)
        beta, complement = special.betaincinv(a, b, p), special.betainccinv(b, a, p)
        log_beta = np.where(beta < 0.5, np.log(beta), np.log1p(-complement))
        return self._from_log_beta(params, log_beta)

    def _from_log_beta(self, params: Arrays, log_beta: Floats) -> Floats:
        mean, sd = self._numeric_moments(params)
        log_w = log_beta / self._shapes(params)[2]
        return np.asarray((np.sinh((log_w - np.log(-np.expm1(log_w))) / 2) - mean) / sd)

    def _numeric_moments(self, params: Arrays) -> tuple[Floats, Floats]:
        require_xla()
        with jax_on_cpu():
            mean, sd = map(np.asarray, _compiled_moments(self)(*self._shapes(params)))
        finite = np.minimum(*self.tail_indices(params)) > 2
        return mean, np.where(finite, sd, np.nan)


@dataclass(frozen=True)
class BetaT(_BetaFamily):
    """The skew t of Jones and Faddy (2003): tail indices 2 `a` on the left and 2 `b` on the right.

    It is that of `sinh(logit(W) / 2)`, standardised, where W has a beta(a, b) distribution.

    Examples:
        >>> print(BetaT().quantile({"a": 2, "b": 3}, 0.01).round(3))
        -3.094
    """

    has_normal_limit = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _half_index("a"), _half_index("b")

    def starts(self) -> list[Start]:
        return [_equal_tails(start) for start in StudentT().starts()]

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(StudentT(), _equal_tails)]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        a, b = params["a"], params["b"]
        mean, sd = self.raw_moments(params)
        x = mean + sd * z
        side, growth = _sign_and_growth(x)
        constant = jnp.log(sd) - (a + b - 1) * math.log(2) - _betaln(a, b)
        return constant + (a - b) * (side * jnp.log(growth)) - (a + b + 1) / 2 * jnp.log1p(x**2)

    def raw_moments(self, params: Params) -> tuple[Scalar, Scalar]:
        a, b = params["a"], params["b"]
        mean = (a - b) / 2 * jnp.exp(lgamma(a - 0.5) - lgamma(a) + lgamma(b - 0.5) - lgamma(b))
        square = ((a - b) ** 2 + a + b - 2) / (4 * (a - 1) * (b - 1))
        return mean, jnp.sqrt(square - mean**2)


@dataclass(frozen=True)
class GeneralisedBetaT(_BetaFamily):
    """The generalised beta t, with tail indices 2 `a` `c` on the left and 2 `b` on the right.

    It is that of `sinh(logit(W) / 2)`, standardised, where `W^c` has a beta(a, b) distribution
    (Alexander et al., 2012).

    Examples:
        >>> print(GeneralisedBetaT().quantile({"a": 2, "b": 3, "c": 1}, 0.01).round(3))
        -3.094
    """

    def __str__(self) -> str:
        return "gbt"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # In 1 / a and c, the ridge along which a c is constant is a straight line.
        positive = (0.0, math.inf)
        return (
            Parameter("a", 1 / _MAX_POWER, _MAX_SHAPE, domain=positive, reciprocal=True),
            _half_index("b"),
            Parameter("c", _MIN_POWER, _MAX_POWER, domain=positive),
        )

    def conditions(self, params: Params) -> dict[str, Scalar]:
        return {"a c at its lower bound": params["c"] - _MIN_SHAPE / params["a"]}

    def starts(self) -> list[Start]:
        return [start | {"c": 1.0} for start in BetaT().starts()]

    def special_cases(self) -> list[SpecialCase]:
        return [SpecialCase(BetaT(), lambda params: {"c": 1.0})]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        a, b, c = self._shapes(params)
        mean, sd = self.raw_moments(params)
        x = mean + sd * z
        side, growth = _sign_and_growth(x)
        log_w = -jnp.log1p(jnp.where(side < 0, growth, 1 / growth) ** 2)
        constant = jnp.log(sd * c / 2) - _betaln(a, b)
        tails = (a * c - 1) * log_w + (b - 1) * jnp.log(-jnp.expm1(c * log_w))
        return constant + tails - 1.5 * jnp.log1p(x**2)

    def raw_moments(self, params: Params) -> tuple[Scalar, Scalar]:
        a, b, c = self._shapes(params)
        # The quadrature is over the logit of W^c, which is unimodal with exponential tails.
        centre = jnp.log(a / b)
        width = jnp.sqrt(1 / (a + 0.5) + 1 / (b + 0.5))
        log_peak = a * jnp.log(a / (a + b)) + b * jnp.log(b / (a + b))

        def weighted_power(power: int, t: Scalar) -> Scalar:
            log_beta, log_complement = _log_sigmoids(centre + width * t)
            # (1 - W) / (1 - W^c) has reached its limit long before its two parts underflow.
            near_one = jnp.minimum(log_beta, -1e-17)
            ratio = jnp.expm1(near_one / c) / jnp.expm1(near_one)
            arcsinh = (log_beta / c - log_complement - jnp.log(ratio)) / 2
            log_weight = a * log_beta + b * log_complement - log_peak
            rising, falling = (jnp.exp(log_weight + k * arcsinh) for k in (power, -power))
            return rising + (-1) ** power * falling

        # These are multiples of the means of 2, of 2 x, and of 4 x^2 + 2.
        mass, first, second = (REAL_LINE.integrate(partial(weighted_power, n)) for n in range(3))
        mean = first / mass
        return mean, jnp.sqrt((second / mass - 1) / 2 - mean**2)


def _half_index(name: str) -> Parameter:
    return Parameter(name, _MIN_SHAPE, _MAX_SHAPE, domain=(1.0, math.inf), reciprocal=True)


def _equal_tails(params: Params) -> dict[str, Scalar]:
    return {"a": params["nu"] / 2, "b": params["nu"] / 2}


def _betaln(a: Scalar, b: Scalar) -> Scalar:
    return lgamma(a) + lgamma(b) - lgamma(a + b)


def _sign_and_growth(x: Scalar) -> tuple[Scalar, Scalar]:
    """Return the sign of x and exp |arcsinh x|. Unlike `abs`, the two agree on which side 0 is."""
    side = jnp.where(x < 0, -1.0, 1.0)
    return side, jnp.sqrt(1 + x**2) + side * x


def _log_sigmoids(x: Scalar) -> tuple[Scalar, Scalar]:
    """Return the logs of the logistic function and of 1 minus it."""
    negative = jnp.where(x < 0, 1.0, 0.0)
    shared = jnp.log1p(jnp.exp((2 * negative - 1) * x))
    return negative * x - shared, (negative - 1) * x - shared


@cache
def _compiled_moments(dist: _BetaFamily) -> Callable[..., Scalar]:
    return jax.jit(jnp.vectorize(lambda a, b, c: dist.raw_moments({"a": a, "b": b, "c": c})))
