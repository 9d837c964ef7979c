"""FIGARCH's sum over its lags, carried in a few dozen states instead of a thousand.

The coefficients of (1 - L)^d from the second on are a sum of exponentials in the lag (Beylkin and
Monzón, 2005), to within 1e-12 in all. The rates are fixed, and only their weights depend on d. The
filters in phi and beta are recursions already. To truncate, each state drops the oldest square.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from numpy.polynomial import chebyshev

from jaxvol._util.typing import Floats
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar
from jaxvol.models.variances.base import Presample, Variance

_RATES = np.exp(-np.geomspace(2e-4, 5.0, 40))
_DEGREE_IN_D, _MARGIN_IN_D = 14, 0.01
_AT_TRUNCATION, _LAST_TERM, _TOTAL = "<pi[K]>", "<term[K]>", "<total>"


class _State(NamedTuple):
    """In excesses u of the squares over the presample variance, which are zero before the sample.

    Attributes:
        level: What the presample variance gives the next variance, at every lag.
        filtered: The sum of the weights times u.
        smoothed: For each rate r, the sum of r^(i - 2) u[t-i] from i = 2 on.
        fractional: The sum of pi[i] u[t-i] from i = 2 on.
        expiring: The u that leaves the last lag at the next update.
    """

    presample: Scalar
    level: Scalar
    filtered: Scalar
    smoothed: Scalar
    fractional: Scalar
    latest: Scalar
    expiring: Scalar
    amount: Scalar


@dataclass(frozen=True)
class CompactFIGARCH(Variance):
    """The variances of FIGARCH, for a filter that calls `expired` before each `update`."""

    lags: int
    own_parameters: tuple[Parameter, ...]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.own_parameters

    def covers(self, given: Mapping[str, Floats]) -> bool:
        """Whether these values lie where the polynomials in d were fitted."""
        return not np.any(np.abs(given.get("d", 0.5) - 0.5) > 0.5)

    def prepare(self, params: Params) -> Params:
        phi, d, beta, lags = params["phi"], params["d"], params["beta"], self.lags
        # As sums of elementwise terms, which stay loops in a kernel.
        polynomials = _scaled_chebyshev(d)
        weights = sum(
            x * row for x, row in zip(polynomials, _weight_coefficients(lags), strict=True)
        )
        at_truncation = jnp.sum(weights * _RATES ** (lags - 2))
        # The last coefficient of (1 - phi L) (1 - L)^d / (1 - beta L), and the sum of them all.
        below = jnp.sum(weights * _geometric_sums(beta, lags - 2))
        last = beta ** (lags - 2) * (beta * (beta - d - phi) + phi * d)
        last += at_truncation + (beta - phi) * below
        fractional = jnp.sum(weights * ((1 - _RATES ** (lags - 1)) / (1 - _RATES)))
        differences = phi * (d - 1 + at_truncation) - d + (1 - phi) * fractional
        total = (beta * (1 - last) + differences) / (1 - beta)
        total = jnp.where(jnp.abs(d - 0.5) < 0.5 + _MARGIN_IN_D, total, jnp.nan)
        found = {_AT_TRUNCATION: at_truncation, _LAST_TERM: last, _TOTAL: -total}
        return {name: checkpoint_name(value, name) for name, value in found.items()}

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> _State:
        level = presample.variance * params[_TOTAL]
        return _State(presample.variance, level, 0.0, (0.0,) * len(_RATES), 0.0, 0.0, 0.0, 0.0)

    def variance(self, params: Params, state: _State) -> Scalar:
        intercept = (params["omega"] + state.amount) / (1 - params["beta"])
        return intercept + state.level + state.filtered

    def add_to_intercept(self, params: Params, state: _State, amount: Scalar) -> _State:
        return state._replace(amount=amount)

    def expired(self, state: _State, residual: Scalar, exists: Scalar) -> _State:
        """Take in the residual of `lags` steps ago, if there was one."""
        return state._replace(expiring=exists * (residual**2 - state.presample))

    def update(self, params: Params, state: _State, residual: Scalar) -> _State:
        phi, d, beta, old = params["phi"], params["d"], params["beta"], state.expiring
        new = residual**2 - state.presample
        smoothed = (
            _RATES * jnp.stack(state.smoothed) + state.latest - _RATES ** (self.lags - 1) * old
        )
        weights = checkpoint_name(
            jnp.stack(_scaled_chebyshev(d)) @ _weight_coefficients(self.lags), "weights"
        )
        fractional = checkpoint_name(weights @ smoothed, "fractional")
        earlier = state.fractional - params[_AT_TRUNCATION] * old - d * state.latest
        differences = fractional - (d + phi) * new - phi * earlier
        filtered = beta * (state.filtered - new + params[_LAST_TERM] * old) - differences
        return _State(
            state.presample, state.level, filtered, tuple(smoothed), fractional, new, 0.0, 0.0
        )


def _scaled_chebyshev(d: Scalar) -> list[Scalar]:
    """Return the Chebyshev polynomials on [0, 1], each times d (d - 1)."""
    found = [d * (d - 1), d * (d - 1) * (2 * d - 1)]
    for _ in range(_DEGREE_IN_D - 1):
        found.append((4 * d - 2) * found[-1] - found[-2])
    return [checkpoint_name(each, "chebyshev") for each in found]


def _geometric_sums(beta: Scalar, count: int) -> Scalar:
    """Return the sum of r^m beta^(count - 1 - m) for each rate. Doubling needs no division."""
    sums, done = 1.0, 1
    for bit in f"{count:b}"[1:]:
        sums, done = sums * (_RATES**done + beta**done), 2 * done
        if bit == "1":
            sums, done = _RATES * sums + beta**done, done + 1
    return sums


@cache
def _weight_coefficients(lags: int) -> Floats:
    """Return Chebyshev coefficient x rate, of the weights that fit pi[k] / (d (d - 1))."""
    k, nodes = np.arange(2, lags + 1)[:, None], chebyshev.chebpts1(_DEGREE_IN_D + 1)
    ratios = np.where(k == 2, 0.5, (k - 1 - (nodes + 1) / 2) / k)
    weights = np.linalg.lstsq(k * _RATES ** (k - 2), k * ratios.cumprod(axis=0), rcond=1e-15)[0]
    return chebyshev.chebfit(nodes, weights.T, _DEGREE_IN_D)
