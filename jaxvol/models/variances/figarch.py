"""FIGARCH (Baillie, Bollerslev and Mikkelsen, 1996), in its truncated ARCH(infinity) form.

`FIGARCH` keeps every lag. `CompactFIGARCH` is its equivalent with a state small enough for vector
registers.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from numpy.polynomial import chebyshev

from jaxvol._util.typing import Floats
from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance, steady_state
from jaxvol.models.variances.lagged import OMEGA

# FIGARCH's sum over its lags, carried in a few dozen states instead of a thousand.
#
# The coefficients of (1 - L)^d from the second on are a sum of exponentials in the lag (Beylkin and
# Monzón, 2005), to within 1e-12 in all. The rates are fixed, and only their weights depend on d.
# The filters in phi and beta are recursions already. To truncate, each state drops the oldest
# square.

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
        values = {_AT_TRUNCATION: at_truncation, _LAST_TERM: last, _TOTAL: -total}
        return {name: checkpoint_name(value, name) for name, value in values.items()}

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
    polynomials = [d * (d - 1), d * (d - 1) * (2 * d - 1)]
    for _ in range(_DEGREE_IN_D - 1):
        polynomials.append((4 * d - 2) * polynomials[-1] - polynomials[-2])
    return [checkpoint_name(each, "chebyshev") for each in polynomials]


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


TRUNCATION = 1000

_NAMES = ("omega", "phi", "d", "beta")
_STARTS = (
    ((0.03, 0.2, 0.4, 0.5), (0.1, 0.15, 0.3, 0.3), (0.01, 0.15, 0.6, 0.7)),
    ((0.005, 0.02, 0.9, 0.88),),
    ((0.3, 0.1, 0.15, 0.05), (0.6, 0.2, 0.05, 0.05)),
)
_WEIGHTS = "<weights>"


class _Lags(NamedTuple):
    """Past squared residuals, the latest first, and what regressors add to the next `omega`."""

    squares: Scalar
    amount: Scalar


@dataclass(frozen=True)
class FIGARCH(Variance):
    """The fractionally integrated GARCH of Baillie, Bollerslev and Mikkelsen (1996).

    FIGARCH(1,d,1): `h = omega / (1 - beta) + sum w[i] e[t-i]^2` over 1,000 lags.

    The weights are those of `1 - (1 - phi L) (1 - L)^d / (1 - beta L)`.

    Examples:
        >>> print(*(parameter.name for parameter in FIGARCH().parameters))
        omega phi d beta
    """

    def __str__(self) -> str:
        return "figarch"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            OMEGA,
            Parameter("phi", 0.0, relaxable=True),
            Parameter("d", 0.0, 1.0),
            Parameter("beta", 0.0, 0.9999, domain=(-1.0, 1.0)),
        )

    @property
    def convolves(self) -> bool:
        return True

    @property
    def compact_form(self) -> CompactFIGARCH | None:
        return CompactFIGARCH(TRUNCATION, self.parameters) if type(self) is FIGARCH else None

    def prepare(self, params: Params) -> Params:
        def next_weight(last: Scalar, lag: Scalar) -> Scalar:
            difference, term = last
            next_difference = difference * (lag - 1 - params["d"]) / lag
            term = params["beta"] * term + next_difference - params["phi"] * difference
            return (next_difference, term), -term

        one = jnp.ones_like(params["d"])
        return {_WEIGHTS: jax.lax.scan(next_weight, (one, one), jnp.arange(1.0, TRUNCATION + 1))[1]}

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> _Lags:
        return _Lags(jnp.full(TRUNCATION, presample.variance), 0.0)

    def variance(self, params: Params, state: _Lags) -> Scalar:
        return _intercept(params, state.amount) + params[_WEIGHTS] @ state.squares

    def add_to_intercept(self, params: Params, state: _Lags, amount: Scalar) -> _Lags:
        return state._replace(amount=amount)

    def update(self, params: Params, state: _Lags, residual: Scalar) -> _Lags:
        return _push(state, residual**2)

    def expected_update(self, params: Params, dist: Distribution, state: _Lags) -> _Lags:
        return _push(state, self.variance(params, state))

    def convolve(self, params: Params, state: _Lags, residuals: Scalar, amounts: Scalar) -> Scalar:
        squares = jnp.concatenate([state.squares[::-1], residuals[:-1] ** 2])
        size = 1 << math.ceil(math.log2(len(squares)))
        spectrum = jnp.fft.rfft(squares, size) * jnp.fft.rfft(params[_WEIGHTS], size)
        sums = jnp.fft.irfft(spectrum, size)[TRUNCATION - 1 : len(squares)]
        return _intercept(params, amounts) + sums

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        """Return the sum of the weights, which only their truncation keeps below one."""
        return self.prepare(params)[_WEIGHTS].sum()

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return steady_state(_intercept(params, 0.0), self.persistence(params, dist))

    def omega_for(self, params: Params, dist: Distribution, long_run_variance: Scalar) -> Scalar:
        return long_run_variance * (1 - self.persistence(params, dist)) * (1 - params["beta"])

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {
            "1 - d - 2 phi": 1 - params["d"] - 2 * params["phi"],
            "d + phi - beta": params["d"] + params["phi"] - params["beta"],
        }

    def stationarity(self, params: Params, dist: Distribution) -> dict[str, Scalar]:
        return {}

    def starts(self) -> list[list[Start]]:
        return [[dict(zip(_NAMES, point, strict=True)) for point in group] for group in _STARTS]


def _intercept(params: Params, amount: Scalar) -> Scalar:
    return (params["omega"] + amount) / (1 - params["beta"])


def _push(state: _Lags, square: Scalar) -> _Lags:
    return _Lags(jnp.append(square, state.squares[:-1]), jnp.zeros_like(state.amount))
