"""The interface of an innovation distribution, and bases for symmetric and power-tailed ones."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxvol._util.typing import Floats, Mask
from jaxvol.models.distributions.quadrature import FAR_TAIL, GRADED_UNIT, HALF_LINE, LAST_NODE
from jaxvol.models.distributions.tabulation import Arrays, Tabulation
from jaxvol.models.identity import distribution_identity, is_built_in
from jaxvol.models.parameters import Component, Params, Scalar, Start, with_arrays
from jaxvol_kernels.forks import jax_on_cpu, require_xla

# Below this a density is zero to double precision.
_NEGLIGIBLE_LOG_DENSITY = -700.0


class Distribution(Component, ABC):
    """The distribution of the innovation z, the standardised residual, with mean 0 and variance 1.

    Only `log_density` must be written. The moments that follow it are JAX functions too, since
    constraints are differentiated through them.

    `density`, `cdf`, `quantile` and the tail's means work in NumPy. Their parameters are numbers,
    or arrays that broadcast against the second argument. Closed forms go in `_cdf`, `_quantile`
    and `_partial_mean`, which get finite vectors of one length.

    Examples:
        >>> import math
        >>> class Laplace(Distribution):
        ...     def log_density(self, params, z):
        ...         return -math.sqrt(2) * abs(z) - math.log(2) / 2
        >>> round(float(Laplace().quantile({}, 0.01)), 4)
        -2.7662
    """

    # Whether it is the normal, and whether it tends to the normal as its tails thin.
    is_normal: ClassVar[bool] = False
    has_normal_limit: ClassVar[bool] = False
    # Whether it is symmetric about 0 for all parameters.
    is_symmetric: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, params: Params, z: Scalar) -> Scalar:
        """Return the log density, elementwise in z.

        Args:
            params: The model's parameters by name, as JAX scalars.
            z: The standardised residual.
        """

    def score(self, params: Params, z: Scalar) -> Scalar:
        """Return the derivative of a return's log-likelihood in the log of its volatility.

        It drives score-driven models (Creal, Koopman and Lucas 2013; Harvey 2013), and has mean 0.

        Args:
            params: The distribution's parameters, by name.
            z: The standardised residual, of any shape.

        Returns:
            `-1 - z f'(z) / f(z)`, like z.

        Examples:
            >>> from jaxvol import Normal
            >>> float(Normal().score({}, 3.0))
            8.0
        """
        z = jnp.asarray(z, float)
        return -1 - jax.jvp(partial(self.log_density, params), (z,), (z,))[1]

    def starts(self) -> list[Start]:
        """Return starting values to choose from, the most usual first."""
        return [self.default_start]

    def needs_secant_hessian(self, params: Params) -> Mask | bool:
        """Return whether the log density's second derivative is too heavy-tailed to average."""
        return self.kinked

    def expect_beyond(
        self, params: Params, function: Callable[[Scalar], Scalar], edge: Scalar, side: int
    ) -> Scalar:
        """Return the partial expectation of `function(|z - edge|)` on one side (-1 or 1)."""

        def integrand(distance: Scalar) -> Scalar:
            log_density = self.log_density(params, edge + side * distance)
            term = jnp.exp(log_density) * function(distance)
            return jnp.where(log_density > _NEGLIGIBLE_LOG_DENSITY, term, 0.0)

        return HALF_LINE.integrate(integrand)

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        """Return the partial moments `E[|z|^power 1[z < 0]]` and `E[|z|^power 1[z > 0]]`."""

        def raised(distance: Scalar) -> Scalar:
            return jnp.exp(power * jnp.log(distance))

        below, above = (self.expect_beyond(params, raised, 0.0, side) for side in (-1, 1))
        return below, above

    def absolute_mean(self, params: Params) -> Scalar:
        """Return the mean of |z|."""
        return sum(self.half_moments(params, 1.0))

    def downside_variance(self, params: Params) -> Scalar:
        """Return the lower semivariance, the mean of z^2 1[z < 0]."""
        return self.half_moments(params, 2.0)[0]

    def kurtosis(self, params: Params) -> Scalar:
        """Return the mean of z^4, which may be infinite.

        Args:
            params: The distribution's parameters by name, as numbers.

        Returns:
            A JAX scalar or a number, which is 3 for the normal.
        """
        with jax.enable_x64(True):  # The far nodes' fourth powers overflow in float32.
            return sum(self.half_moments(params, 4.0))

    def density(self, params: Params, z: ArrayLike) -> Floats:
        """Return the density at z.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.
            z: Values of the standardised residual.

        Returns:
            The densities, in the broadcast shape of z and the parameters.
        """
        values, z = self._param_arrays(params), np.asarray(z, dtype=np.float64)
        density = np.where(np.isinf(z), 0.0, self._density(values, z))
        return np.where(_is_valid(values, z), density, np.nan)[()]

    def cdf(self, params: Params, z: ArrayLike) -> Floats:
        """Return the probability of a value at or below z.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.
            z: Values of the standardised residual.

        Returns:
            The probabilities, in the broadcast shape of z and the parameters.

        Examples:
            >>> from jaxvol import StudentT
            >>> StudentT().cdf({"nu": 5}, [-2, 0]).round(4)
            array([0.0247, 0.5   ])
        """
        return self._evaluate(self._cdf, params, z, {-np.inf: 0.0, np.inf: 1.0})

    def quantile(self, params: Params, p: ArrayLike) -> Floats:
        """Return the value that has probability p at or below it.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.
            p: Probabilities, such as 0.01 for the 1% tail.

        Returns:
            The quantiles, in the broadcast shape of p and the parameters.

        Examples:
            >>> from jaxvol import StudentT
            >>> StudentT().quantile({"nu": [4, 30]}, 0.01).round(3)
            array([-2.649, -2.374])
        """
        return self._evaluate(self._quantile, params, p, {0.0: -np.inf, 1.0: np.inf})

    def tail_mean(self, params: Params, p: ArrayLike) -> Floats:
        """Return the expected shortfall: the mean of z at or below its p quantile.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.
            p: Probabilities, such as 0.01 for the 1% tail.

        Returns:
            The tail means, which are negative, in the broadcast shape of p and the parameters.

        Examples:
            >>> from jaxvol import StudentT
            >>> StudentT().tail_mean({"nu": 5}, [0.01, 0.025]).round(3)
            array([-3.449, -2.728])
        """
        return self._evaluate(self._tail_mean, params, p, {0.0: -np.inf, 1.0: 0.0})

    def partial_mean(self, params: Params, z: ArrayLike) -> Floats:
        """Return the lower partial expectation `E[Z 1[Z <= z]]`.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.
            z: Values of the standardised residual.

        Returns:
            The partial means, in the broadcast shape of z and the parameters.
        """
        return self._evaluate(self._partial_mean, params, z, {-np.inf: 0.0, np.inf: 0.0})

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        """Draw from the distribution at one set of parameters.

        Args:
            params: The distribution's parameters by name, as numbers.
            rng: The source of randomness.
            size: The number of draws.

        Returns:
            A vector of standardised draws.
        """
        return self.quantile(params, rng.uniform(np.finfo(float).tiny, 1.0, size))

    def bowley_skewness(self, params: Params) -> Floats:
        """Return (Q3 - 2 Q2 + Q1) / (Q3 - Q1) of the quartiles, which lies between -1 and 1.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.

        Returns:
            Bowley's (1920) skewness, in the broadcast shape of the parameters.
        """
        q1, q2, q3 = self._octiles(params, [2, 4, 6])
        return np.divide(q3 - 2 * q2 + q1, q3 - q1)

    def moors_kurtosis(self, params: Params) -> Floats:
        """Return (E7 - E5 + E3 - E1) / (E6 - E2) of the octiles, which is 1.233 if normal.

        Args:
            params: The distribution's parameters by name, as numbers or arrays.

        Returns:
            Moors' (1988) kurtosis, in the broadcast shape of the parameters.
        """
        e1, e2, e3, e5, e6, e7 = self._octiles(params, [1, 2, 3, 5, 6, 7])
        return np.divide(e7 - e5 + e3 - e1, e6 - e2)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        return Tabulation(self._density, params, len(z)).cdf(z)

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        return Tabulation(self._density, params, len(p)).quantile(p)

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        return Tabulation(self._density, params, len(z)).partial_mean(z)

    def _tail_mean(self, params: Arrays, p: Floats) -> Floats:
        return self._partial_mean(params, self._quantile(params, p)) / p

    def _density(self, params: Arrays, z: Floats) -> Floats:
        require_xla()
        identity = "" if is_built_in(self) else distribution_identity(self)
        with jax_on_cpu():
            density = _compiled_density(self, identity)
            return np.asarray(density(z, *map(params.get, self.default_start)))

    def _octiles(self, params: Params, eighths: list[int]) -> list[Floats]:
        depth = max((x.ndim for x in self._param_arrays(params).values()), default=0)
        return list(self.quantile(params, np.reshape(eighths, (-1,) + (1,) * depth) / 8))

    def _param_arrays(self, params: Params) -> Arrays:
        """Return the distribution's own parameters as arrays, with the derived ones filled in."""
        free = [parameter.name for parameter in self.parameters if not parameter.derived]
        if missing := [name for name in free if name not in params]:
            raise ValueError(f"params lacks {missing[0]!r}. The distribution {self} needs {free}.")
        values = {name: np.asarray(params[name], dtype=np.float64) for name in free}
        with jax_on_cpu(), np.errstate(all="ignore"):
            derived = self.derive(values)
        return values | {name: np.asarray(x, dtype=np.float64) for name, x in derived.items()}

    def _evaluate(
        self,
        function: Callable[[Arrays, Floats], Floats],
        params: Params,
        argument: ArrayLike,
        ends: dict[float, float],
    ) -> Floats:
        """Apply `function` between the ends of its domain, whose values are given."""
        values, x = self._param_arrays(params), np.asarray(argument, dtype=np.float64)
        valid = _is_valid(values, x)
        for parameter in self.parameters:
            low, high = parameter.domain
            valid &= (low < values[parameter.name]) & (values[parameter.name] < high)
        result = np.full(valid.shape, np.nan)
        for end, value in ends.items():
            result[valid & (x == end)] = value
        inside = valid & (min(ends) < x) & (x < max(ends))
        if inside.any():
            chosen = {k: np.broadcast_to(v, inside.shape)[inside] for k, v in values.items()}
            with np.errstate(all="ignore"):
                result[inside] = function(chosen, np.broadcast_to(x, inside.shape)[inside])
        return result[()]


class SymmetricDistribution(Distribution):
    """A distribution that is symmetric about 0, and whose absolute moments have a closed form."""

    is_symmetric = True

    @abstractmethod
    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        """Return the mean of |z|^power, which may be infinite."""

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        half = 0.5 * self.absolute_moment(params, power)
        return half, half

    def downside_variance(self, params: Params) -> Scalar:
        return 0.5


def _is_valid(params: Arrays, x: Floats) -> Mask:
    valid = ~np.isnan(x)
    for value in params.values():
        valid = valid & np.isfinite(value)
    return np.asarray(valid)


@lru_cache(maxsize=64)
def _compiled_density(dist: Distribution, identity: str) -> Callable[..., Scalar]:
    """Return the density as a function of z and each parameter, all of which broadcast."""

    def density(z: Scalar, *values: Scalar) -> Scalar:
        params = dict(zip(dist.default_start, values, strict=True))
        return jnp.exp(dist.log_density(with_arrays(dist.parameters, params), z))

    return jax.jit(jnp.vectorize(density))


# Moments of skewed distributions with power-law tails.

# A mode this near the edge of an integral does its accuracy no harm.
_HARMLESS_GAP = 1e-3


class PowerTailedDistribution(Distribution):
    """Its power-law tails often decay too slowly for plain quadrature of a moment."""

    @abstractmethod
    def tail_indices(self, params: Params) -> tuple[Scalar, Scalar]:
        """Return the powers from which the left and the right tail's moments are infinite."""

    @abstractmethod
    def mode(self, params: Params) -> Scalar:
        """Return where the density peaks, or roughly where if it is smooth there."""

    def expect_beyond(
        self, params: Params, function: Callable[[Scalar], Scalar], edge: Scalar, side: int
    ) -> Scalar:
        def integrand(distance: Scalar) -> Scalar:
            return jnp.exp(self.log_density(params, edge + side * distance)) * function(distance)

        # The peak may be narrow, or have a jump in curvature, so two rules meet there.
        gap = side * (self.mode(params) - edge)
        split = jnp.where(gap > _HARMLESS_GAP, gap, 0.25)
        near = split * GRADED_UNIT.integrate(lambda t: integrand(split * t))
        return near + HALF_LINE.integrate(lambda t: integrand(split + t))

    def half_moments(self, params: Params, power: Scalar) -> tuple[Scalar, Scalar]:
        def with_far_tail(near: Scalar, index: Scalar, side: int) -> Scalar:
            log_density = self.log_density(params, side * LAST_NODE)
            last = jnp.exp(log_density + (power + 1) * math.log(LAST_NODE))
            decay = jnp.where(power < index, index - power, 1.0)
            far = last * FAR_TAIL.integrate(lambda log_ratio: jnp.exp(-decay * log_ratio))
            return jnp.where(power < index, near + far, math.inf)

        near = super().half_moments(params, power)
        below, above = map(with_far_tail, near, self.tail_indices(params), (-1, 1))
        return below, above
