"""The scale mixture of normals, or contaminated normal distribution."""

import math
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax.lax import rsqrt, stop_gradient

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_count
from jaxvol.models.distributions import special
from jaxvol.models.distributions.base import SymmetricDistribution
from jaxvol.models.distributions.normal import Normal, normal_density
from jaxvol.models.distributions.tabulation import Arrays, safeguarded_newton
from jaxvol.models.parameters import Parameter, Params, Scalar, SpecialCase, Start

# The likelihood is unbounded as a component collapses onto returns that are exactly zero.
_MIN_VARIANCE = 0.01
_MIN_WEIGHT = 1e-4
# Each further component costs several more optimiser runs.
_MAX_COMPONENTS = 50

# A weight and a variance.
Component = tuple[Scalar, Scalar]


@dataclass(frozen=True)
class NormalMixture(SymmetricDistribution):
    """A mixture of normals of mean 0, `sum weight[j] N(0, variance[j])`, by rising variance.

    The last weight and variance are derived: the weights sum to 1, and the variance is 1.

    Args:
        k: The number of components.

    Examples:
        >>> print(NormalMixture(2).quantile({"weight[1]": 0.9, "variance[1]": 0.5}, 0.01).round(3))
        -3.007
    """

    k: int = 2

    def __post_init__(self) -> None:
        if require_count("k", self.k, minimum=2) > _MAX_COMPONENTS:
            raise ValueError(f"k must be at most {_MAX_COMPONENTS}, not {self.k}.")

    def __str__(self) -> str:
        return f"nmix({self.k})"

    @property
    def n_components(self) -> int:
        return self.k

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # With two components the bounds say all that `conditions` must say with more.
        heaviest, widest = (1 - _MIN_WEIGHT, 1.0) if self.k == 2 else (1.0, math.inf)
        weight = partial(Parameter, domain=(0.0, 1.0))
        variance = partial(Parameter, domain=(0.0, math.inf))
        return (
            *(weight(f"weight[{j}]", _MIN_WEIGHT, heaviest) for j in range(1, self.k)),
            weight(f"weight[{self.k}]", derived=True),
            *(variance(f"variance[{j}]", _MIN_VARIANCE, widest) for j in range(1, self.k)),
            variance(f"variance[{self.k}]", derived=True),
        )

    def derive(self, params: Params) -> Params:
        others = _components(params, self.k - 1)
        weight = 1 - sum(w for w, _ in others)
        variance = (1 - sum(w * v for w, v in others)) / weight
        return {f"weight[{self.k}]": weight, f"variance[{self.k}]": variance}

    def conditions(self, params: Params) -> dict[str, Scalar]:
        if self.k == 2:
            return {}
        *others, (weight, _) = _components(params, self.k)
        gaps = [wide - narrow for (_, narrow), (_, wide) in pairwise(others)]
        # The last gap is multiplied by its weight, so that it has no pole where that is 0.
        gaps.append(1 - sum(w * v for w, v in others) - weight * others[-1][1])
        order = {f"variance[{j}] = variance[{j + 1}]": gap for j, gap in enumerate(gaps, 1)}
        return {f"weight[{self.k}] at its lower bound": weight - _MIN_WEIGHT, **order}

    def starts(self) -> list[Start]:
        # The widest component's weight and variance, as multiples of the narrowest's.
        shapes = [(0.15, 6.0), (0.02, 20.0), (1.0, 5.0), (0.002, 200.0)]
        return [self._geometric(*shape) for shape in shapes]

    def special_cases(self) -> list[SpecialCase]:
        if self.k == 2:
            return [SpecialCase(Normal(), lambda params: _named([(0.5, 1.0), (0.5, 1.0)]))]
        # Equal halves have the smaller mixture's likelihood, but are a saddle of this one's.
        splits = [(0, 0.5, 0.8), (self.k - 2, 0.9, 0.7), (0, 0.5, 1.0)]
        smaller = NormalMixture(self.k - 1)
        return [SpecialCase(smaller, partial(smaller._split, *split)) for split in splits]

    def log_density(self, params: Params, z: Scalar) -> Scalar:
        components = _components(params, self.k)
        # As in log-sum-exp, factoring out the slowest exponential keeps the sum from underflowing.
        slowest = stop_gradient(reduce(jnp.minimum, [0.5 / v for _, v in components]))
        total = sum(w * rsqrt(v) * jnp.exp((slowest - 0.5 / v) * z**2) for w, v in components)
        return jnp.log(total) - slowest * z**2 - 0.5 * math.log(2 * math.pi)

    def absolute_moment(self, params: Params, power: Scalar) -> Scalar:
        scales = sum(w * jnp.exp(power / 2 * jnp.log(v)) for w, v in _components(params, self.k))
        return scales * Normal().absolute_moment({}, power)

    def u_statistic(self, params: Params) -> Floats:
        """Return prod(1 - weight) sum (variance - 1)^2, which is 0 only for the normal."""
        weights, variances = self._stacked(self._param_arrays(params))
        return np.multiply(np.prod(1 - weights, axis=0), np.sum((variances - 1) ** 2, axis=0))

    def sample(self, params: Params, rng: np.random.Generator, size: int) -> Floats:
        weights, variances = self._stacked(self._param_arrays(params))
        chosen = np.searchsorted(np.cumsum(weights[:-1]), rng.random(size))
        return np.sqrt(variances[chosen]) * rng.standard_normal(size)

    def _cdf(self, params: Arrays, z: Floats) -> Floats:
        weights, variances = self._stacked(params)
        return np.asarray(np.sum(weights * special.ndtr(z / np.sqrt(variances)), axis=0))

    def _quantile(self, params: Arrays, p: Floats) -> Floats:
        weights, variances = self._stacked(params)
        sds, tail = np.sqrt(variances), np.minimum(p, 1 - p)

        def log_excess(z: Floats) -> tuple[Floats, Floats]:
            below = self._cdf(params, z)
            density = np.sum(weights / sds * normal_density(z / sds), axis=0)
            return np.log(below / tail), density / below

        ends = sds * special.ndtri(tail)
        return np.sign(0.5 - p) * safeguarded_newton(log_excess, ends.min(axis=0), ends.max(axis=0))

    def _partial_mean(self, params: Arrays, z: Floats) -> Floats:
        weights, variances = self._stacked(params)
        sds = np.sqrt(variances)
        return np.asarray(-np.sum(weights * sds * normal_density(z / sds), axis=0))

    def _stacked(self, params: Arrays) -> tuple[Floats, Floats]:
        """Return the weights and the variances, with the components on the first axis."""
        values = np.stack(np.broadcast_arrays(*(params[name] for name in self.default_start)))
        return values[: self.k], values[self.k :]

    def _geometric(self, weight_ratio: float, variance_ratio: float) -> Start:
        steps = np.linspace(0, 1, self.k)
        weights, variances = weight_ratio**steps, variance_ratio**steps
        weights /= weights.sum()
        variances /= weights @ variances
        return _named(list(zip(weights.tolist(), variances.tolist(), strict=True)))

    def _split(self, index: int, fraction: float, narrowing: float, params: Params) -> Params:
        """Narrow a fraction of one component, and widen the rest of it to keep the variance."""
        components = _components(params, self.k)
        weight, variance = components[index]
        widening = (1 - fraction * narrowing) / (1 - fraction)
        components[index : index + 1] = [
            (fraction * weight, narrowing * variance),
            ((1 - fraction) * weight, widening * variance),
        ]
        return _named(components)


def _components(params: Params, count: int) -> list[Component]:
    return [(params[f"weight[{j}]"], params[f"variance[{j}]"]) for j in range(1, count + 1)]


def _named(components: list[Component]) -> dict[str, Scalar]:
    return {
        f"{name}[{j}]": value
        for j, component in enumerate(components, 1)
        for name, value in zip(("weight", "variance"), component, strict=True)
    }
