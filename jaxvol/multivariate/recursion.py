"""The DCC recursion (Engle, 2002), as a step for the engines and in closed form for any day.

    Q_t = (1 - a - b) C + a z z' + b Q_(t-1) + g (n n' - N),   n = min(z, 0)

The last term is the asymmetry of Cappiello, Engle and Sheppard (2006). `BlockLikelihood` runs the
step on a block of series, whose matrices are packed lower triangles. A block is a pair in the
composite likelihood, and every series in the full one.

`CorrelationFilter` unrolls the recursion from Q_0 = C:

    Q_t = C + sum_k b^(k-1) (a (z z' - C) + g (n n' - N))_(t-k)

That takes one matrix product for a date, and no matrix at all for the variance of a portfolio, so
no array is ever series x series x time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import lgamma
from jax.scipy.linalg import solve_triangular

from jaxvol._util.ragged import row_chunks
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.models.parameters import Scalar
from jaxvol.multivariate.shrinkage import unit_diagonal
from jaxvol.multivariate.targets import Shocks
from jaxvol_kernels import Stage

# The largest block whose factorisation is written out in scalars, as the simd engine needs.
MAX_UNROLLED = 6
# Keeps the intercept, and so every Q, positive definite.
MAX_PERSISTENCE = 1 - 1e-4

_ROW_PARTS = "z", "observed", "z_variances", "n", "n_variances"
_DAYS_PER_BLOCK = 256


class Dynamics(NamedTuple):
    """The parameters of the second stage. `nu` is infinite for normal errors."""

    a: Scalar = 0.0
    b: Scalar = 0.0
    g: Scalar = 0.0
    nu: Scalar = math.inf

    @property
    def persistence(self) -> float:
        """The share of a correlation's distance from the long run that is left a period later."""
        return min(self.a + self.b + self.g / 2, 1.0)


@dataclass(frozen=True)
class BlockLikelihood:
    """The log density of `size` standardised residuals.

    The constants are the fixed a and b, the largest eigenvalue d of C^-1 N, and then C and N.
    The coordinates, for the parameters that are `free`, turn a + b + d g < 1 into bounds: they are
    a, -ln(1 - b / (1 - a - d g)), d g, and 1 / nu.

    A row holds z. If the block is `ragged`, missing values are replaced by their conditional
    means, and z is followed by 1 for each value that is observed and by the conditional variances.
    In an asymmetric model those are followed by n and its conditional variances.
    """

    size: int
    free: tuple[str, ...]
    ragged: bool = False

    @property
    def is_unrolled(self) -> bool:
        """Whether the step is written in scalars. Otherwise it needs XLA's linear algebra."""
        return self.size <= MAX_UNROLLED

    batched = is_unrolled  # A large block is too costly to pad a tile with: see `Recursion`.

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.start, self.step),)

    def dynamics(self, point: Scalars, constants: Scalars) -> Dynamics:
        at = dict(zip(self.free, point, strict=True))
        a, b, d = constants[:3]
        a, dg = at.get("a", a), at.get("g", 0.0)
        if "b" in at:
            b = (1 - jnp.exp(-at["b"])) * (1 - a - dg)
        return Dynamics(a, b, dg / d, 1 / at["nu"] if "nu" in at else math.inf)

    def start(self, point: Scalars, constants: Scalars, _: None) -> tuple[Any, jax.Array]:
        a, b, g, nu = self.dynamics(point, constants)
        targets = jnp.stack(constants[3:]).reshape(-1, self.size * (self.size + 1) // 2)
        intercept = (1 - a - b) * targets[0] - (g * targets[1] if "g" in self.free else 0.0)
        return (intercept, a, b, g, nu if "nu" in self.free else 0.0), targets[0]

    def step(self, context: Any, q: jax.Array, row: Scalars) -> tuple[jax.Array, Scalars]:
        intercept, a, b, g, nu = context
        parts = jnp.stack(row).reshape(-1, self.size)
        named = dict(zip(_ROW_PARTS, parts, strict=False))
        z = named["z"]
        following = intercept + a * self._outer(z, named.get("z_variances")) + b * q
        if "g" in self.free:
            n = named["n"] if self.ragged else jnp.minimum(z, 0.0)
            following += g * self._outer(n, named.get("n_variances"))
        return following, (self._log_density(q, z, named.get("observed"), nu),)

    def _outer(self, values: jax.Array, variances: jax.Array | None) -> jax.Array:
        """Return the expected outer product of values with these conditional variances, packed."""
        product = jnp.outer(values, values)
        if variances is not None:
            product += jnp.diag(variances)
        return product[np.tril_indices(self.size)]

    def _log_density(
        self, q: jax.Array, z: jax.Array, observed: jax.Array | None, nu: Any
    ) -> Scalar:
        rows, columns = np.indices((self.size, self.size))
        high, low = np.maximum(rows, columns), np.minimum(rows, columns)
        places = high * (high + 1) // 2 + low
        matrix, diagonal = q[places], q[places.diagonal()]
        count = self.size if observed is None else observed.sum()
        if observed is not None:  # The marginal density of those observed.
            matrix = matrix * jnp.outer(observed, observed) + jnp.diag((1 - observed) * diagonal)
            z = z * observed
        log_det, distance = _log_det_and_distance(matrix, diagonal, z * jnp.sqrt(diagonal))
        if "nu" not in self.free:
            return -(count * math.log(2 * math.pi) + log_det + distance) / 2
        peak = lgamma((nu + count) / 2) - lgamma(nu / 2) - count / 2 * jnp.log(math.pi * (nu - 2))
        return peak - log_det / 2 - (nu + count) / 2 * jnp.log1p(distance / (nu - 2))


def _log_det_and_distance(q: jax.Array, diagonal: jax.Array, x: jax.Array) -> tuple[Scalar, Scalar]:
    """Return ln det of Q scaled to a unit diagonal, and x' Q^-1 x."""
    if len(x) > MAX_UNROLLED:
        root = jnp.linalg.cholesky(q)
        white = solve_triangular(root, x, lower=True)
        return jnp.log(root.diagonal() ** 2 / diagonal).sum(), white @ white
    log_det, distance = jnp.zeros(()), x[0] ** 2 / q[0, 0]
    for k in range(1, len(x)):  # Gaussian elimination.
        ratios = q[1:, 0] / q[0, 0]
        q, x = q[1:, 1:] - jnp.outer(ratios, q[1:, 0]), x[1:] - ratios * x[0]
        log_det, distance = log_det + jnp.log(q[0, 0] / diagonal[k]), distance + x[0] ** 2 / q[0, 0]
    return log_det, distance


@dataclass(frozen=True)
class DailyScores:
    """Outputs each day's gradient of a block's log density, by forward-mode differentiation.

    Its context and its state are the likelihood's, followed by their tangent in each coordinate.
    """

    likelihood: BlockLikelihood

    @property
    def batched(self) -> bool:
        return self.likelihood.batched

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self._start, self._step),)

    def _start(self, point: Scalars, constants: Scalars, _: None) -> tuple[Any, Any]:
        def start(at: jax.Array) -> tuple[Any, jax.Array]:
            return self.likelihood.start(tuple(at), constants, None)

        axes = np.eye(len(point))
        values, tangents = zip(
            *(jax.jvp(start, (jnp.stack(point),), (x,)) for x in axes), strict=True
        )
        contexts, states = zip(values[0], *tangents, strict=True)
        return contexts, states

    def _step(self, contexts: Any, states: Any, row: Scalars) -> tuple[Any, Scalars]:
        def step(context: Any, q: jax.Array) -> tuple[jax.Array, Scalars]:
            return self.likelihood.step(context, q, row)

        at, *directions = zip(contexts, states, strict=True)
        values, tangents = zip(*(jax.jvp(step, at, x) for x in directions), strict=True)
        following, _ = values[0]
        derivatives, outputs = zip(*tangents, strict=True)
        return (following, *derivatives), tuple(score for (score,) in outputs)


class News(NamedTuple):
    """One term of the recursion: a with z and C, or g with n and N."""

    coefficient: float
    shocks: Shocks
    target: Floats


class CorrelationFilter(NamedTuple):
    """Day t's matrix uses the shocks before t, and t may be one beyond the last."""

    news: tuple[News, ...]
    b: float

    @property
    def long_run(self) -> Floats:
        return self.news[0].target

    @property
    def intercept(self) -> Floats:
        return (1 - self.b) * self.long_run - sum(c * target for c, _, target in self.news)

    def memory(self, negligible: float = 1e-13) -> int:
        """Return the number of lags with more than a negligible weight."""
        return math.ceil(math.log(negligible) / math.log(self.b)) if self.b > negligible else 1

    def take(self, series: Indices) -> "CorrelationFilter":
        if np.array_equal(series, np.arange(len(self.long_run))):
            return self
        block = np.ix_(series, series)
        news = (News(c, shocks.take(series), target[block]) for c, shocks, target in self.news)
        return CorrelationFilter(tuple(news), self.b)

    def q(self, day: int) -> Floats:
        past, weights = self._weights(np.array([day]))
        q, *others = (shocks.weighted_sum(past, c * weights[:, 0]) for c, shocks, _ in self.news)
        for rows in row_chunks(*q.shape):
            means = sum(c * weights.sum() * target[rows] for c, _, target in self.news)
            q[rows] += self.long_run[rows] - means + sum(other[rows] for other in others)
        return q

    def correlation(self, day: int) -> Floats:
        return unit_diagonal(self.q(day))

    def variances(self, exposures: Floats, first: int = 0) -> Floats:
        """Return u' R u for each column u of series x day, from the day `first` on."""
        variances = np.empty(exposures.shape[1])
        for columns, past, weights in self._blocks(first, len(variances)):
            u = exposures[:, columns]
            # R is Q scaled to a unit diagonal, so u is scaled by that diagonal first.
            diagonal = np.ones(u.shape)
            imputed_variances = []
            for coefficient, shocks, target in self.news:
                of_roots = shocks.root_weights(past, weights)
                imputed_variances.append(shocks.variances[:, past] @ weights)
                squares = shocks.values[:, past] ** 2 @ weights + shocks.roots**2 @ of_roots
                expected = np.outer(target.diagonal(), weights.sum(axis=0))
                diagonal += coefficient * (squares + imputed_variances[-1] - expected)
            u = u / np.sqrt(diagonal)
            long_run = [np.sum(u * (target @ u), axis=0) for _, _, target in self.news]
            variances[columns] = long_run[0]
            for (coefficient, shocks, _), imputed, level in zip(
                self.news, imputed_variances, long_run, strict=True
            ):
                squares = np.sum(weights * (shocks.values[:, past].T @ u) ** 2, axis=0)
                of_roots = shocks.root_weights(past, weights)
                squares += np.sum(of_roots * (shocks.roots.T @ u) ** 2, axis=0)
                squares += np.sum(imputed * u**2, axis=0)
                variances[columns] += coefficient * (squares - weights.sum(axis=0) * level)
        return variances

    def _blocks(self, first: int, count: int) -> Iterator[tuple[slice, slice, Floats]]:
        for start in range(0, count, _DAYS_PER_BLOCK):
            days = first + np.arange(start, min(start + _DAYS_PER_BLOCK, count))
            yield slice(start, start + len(days)), *self._weights(days)

    def _weights(self, days: Indices) -> tuple[slice, Floats]:
        """Return the past days that matter to these, and the weights as past day x day."""
        past = slice(max(days[0] - self.memory(), 0), days[-1])
        lags = days - 1 - np.arange(past.start, past.stop)[:, None]
        powers = np.append(self.b ** np.arange(lags.max(initial=0) + 1), 0.0)
        return past, powers[np.maximum(lags, -1)]
