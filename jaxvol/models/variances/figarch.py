"""FIGARCH (Baillie, Bollerslev and Mikkelsen, 1996), in its truncated ARCH(infinity) form."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance, steady_state
from jaxvol.models.variances.fractional import CompactFIGARCH
from jaxvol.models.variances.lagged import OMEGA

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
    """FIGARCH(1,d,1): `h = omega / (1 - beta) + sum w[i] e[t-i]^2` over 1,000 lags.

    The weights are those of `1 - (1 - phi L) (1 - L)^d / (1 - beta L)`.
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
