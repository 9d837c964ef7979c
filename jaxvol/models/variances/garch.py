"""Variances that are linear in past squared residuals: GARCH and its close relatives."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import LagOrder, Parameter, Params, Scalar, Start, as_lags, lags_text
from jaxvol.models.variances.base import Presample, Variance, steady_state
from jaxvol.models.variances.lagged import (
    OMEGA,
    LaggedVariance,
    alphas,
    betas,
    gammas,
    split_evenly,
)


@dataclass(frozen=True, init=False)
class GARCH(LaggedVariance):
    """The GARCH of Bollerslev (1986).

    `h = omega + sum alpha[i] e[t-i]^2 + sum beta[j] h[t-j]`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in GARCH(2, 1).parameters))
        omega alpha[1] alpha[2] beta[1]
    """

    term = "garch"
    _suits_float32 = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return OMEGA, *alphas(self.p), *betas(self.q)

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] * residual**2

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return params[f"alpha[{lag}]"]


@dataclass(frozen=True, init=False)
class ARCH(GARCH):
    """The ARCH of Engle (1982).

    `h = omega + sum alpha[i] e[t-i]^2`.

    Args:
        p: The number of lagged residuals, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in ARCH([1, 5]).parameters))
        omega alpha[1] alpha[5]
    """

    def __init__(self, p: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), 0)

    def __str__(self) -> str:
        return f"arch({lags_text(self.p)})"


@dataclass(frozen=True, init=False)
class IGARCH(GARCH):
    """The integrated GARCH of Engle and Bollerslev (1986).

    GARCH whose last beta makes the alphas and betas sum to one.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in IGARCH().parameters))
        omega alpha[1] beta[1]
    """

    term = "igarch"
    always_integrated = True

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        super().__init__(as_lags("p", p, minimum=1), as_lags("q", q, minimum=1))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        *free, last = super().parameters
        return *free, replace(last, derived=True)

    def derive(self, params: Params) -> Params:
        _, *others, last = self.parameters
        return {last.name: 1 - sum(params[parameter.name] for parameter in others)}

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return dict(self.derive(params))

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return 1.0


@dataclass(frozen=True, init=False)
class GJR(GARCH):
    """The asymmetric GARCH of Glosten, Jagannathan and Runkle (1993).

    `h = omega + sum (alpha[i] + gamma[i] 1[e[t-i] < 0]) e[t-i]^2 + sum beta[j] h[t-j]`.

    Args:
        p: The number of lagged residuals, or a list of their lags.
        q: The number of lagged variances, or a list of their lags.

    Examples:
        >>> print(*(parameter.name for parameter in GJR().parameters))
        omega alpha[1] gamma[1] beta[1]
    """

    term = "gjr"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        shared, end = super().parameters, 1 + len(self.p)
        return *shared[:end], *gammas(self.p), *shared[end:]

    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        gamma = params[f"gamma[{lag}]"]
        return (params[f"alpha[{lag}]"] + jnp.where(residual < 0, gamma, 0.0)) * residual**2

    def symmetric_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        return self._arch_coefficient(params, lag, 0.5) * level

    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        return self._arch_coefficient(params, lag, dist.downside_variance(params))

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {f"alpha[{i}] + gamma[{i}]": self._arch_coefficient(params, i, 1.0) for i in self.p}

    @property
    def one_sided_bounds(self) -> dict[str, tuple[str, ...]]:
        return {
            f"gamma[{i}]": (f"alpha[{i}] at its lower bound", f"alpha[{i}] + gamma[{i}] = 0")
            for i in self.p
        }

    def starts(self) -> list[list[Start]]:
        # One huge fall, such as an unadjusted split, puts a maximum where falls are ignored.
        rises = split_evenly("alpha", self.p, 0.05) | split_evenly("gamma", self.p, -0.05)
        return [*super().starts(), [self._start(0.025, 0.995, 1.0) | rises]]

    def _arch_coefficient(self, params: Params, lag: int, downside: Scalar) -> Scalar:
        return params[f"alpha[{lag}]"] + downside * params[f"gamma[{lag}]"]

    def _news_start(self, total: float) -> Start:
        return split_evenly("alpha", self.p, total / 2) | split_evenly("gamma", self.p, total)


@dataclass(frozen=True)
class ConstantVariance(Variance):
    """`h = omega`: for a mean model alone, or as the null of no volatility clustering.

    Examples:
        >>> print(*(parameter.name for parameter in ConstantVariance().parameters))
        omega
    """

    ignores_returns = True

    def __str__(self) -> str:
        return "constvar"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (replace(OMEGA, start=1.0),)

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> Scalar:
        return params["omega"]

    def update(self, params: Params, state: Scalar, residual: Scalar) -> Scalar:
        return params["omega"]

    def expected_update(self, params: Params, dist: Distribution, state: Scalar) -> Scalar:
        return params["omega"]

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return 0.0

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return params["omega"]


# The starting values of `ComponentGARCH`.
_NAMES = ("alpha[1]", "beta[1]", "rho", "phi")
_STARTS = (
    ((0.08, 0.8, 0.995, 0.02), (0.1, 0.6, 0.99, 0.04), (0.05, 0.9, 0.998, 0.01)),
    ((0.15, 0.3, 0.99, 0.03), (0.1, 0.1, 0.98, 0.06)),
    ((0.06, 0.9, 0.999, 0.002), (0.2, 0.6, 0.999, 0.002)),
    ((0.05, 0.3, 0.9, 0.1), (0.3, 0.3, 0.8, 0.05)),
)


class _Parts(NamedTuple):
    """The permanent and the transitory component, whose sum is the variance."""

    trend: Scalar
    transitory: Scalar


@dataclass(frozen=True)
class ComponentGARCH(Variance):
    """The component GARCH of Engle and Lee (1999).

    A variance h that reverts quickly to a trend q, which itself reverts slowly.

    `q = omega + rho q + phi (e^2 - h)` and `h - q = alpha (e^2 - q) + beta (h - q)`, with the
    right-hand sides lagged one period.

    Examples:
        >>> print(*(parameter.name for parameter in ComponentGARCH().parameters))
        omega alpha[1] beta[1] rho phi
    """

    def __str__(self) -> str:
        return "cgarch"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        rho, phi = (
            Parameter("rho", 0.0, relaxable=True, role="trend"),
            Parameter("phi", 0.0, relaxable=True),
        )
        return OMEGA, *alphas((1,)), *betas((1,)), rho, phi

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> _Parts:
        return self.expected_update(params, dist, _Parts(presample.variance, 0.0))

    def variance(self, params: Params, state: _Parts) -> Scalar:
        return state.trend + state.transitory

    def add_to_intercept(self, params: Params, state: _Parts, amount: Scalar) -> _Parts:
        return state._replace(trend=state.trend + amount)

    def update(self, params: Params, state: _Parts, residual: Scalar) -> _Parts:
        return self._advance(params, state, residual**2 - self.variance(params, state))

    def expected_update(self, params: Params, dist: Distribution, state: _Parts) -> _Parts:
        return self._advance(params, state, 0.0)

    def _advance(self, params: Params, state: _Parts, shock: Scalar) -> _Parts:
        return _Parts(
            params["omega"] + params["rho"] * state.trend + params["phi"] * shock,
            (params["alpha[1]"] + params["beta[1]"]) * state.transitory
            + params["alpha[1]"] * shock,
        )

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return params["rho"]

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        return steady_state(params["omega"], params["rho"])

    def positivity(self, params: Params) -> dict[str, Scalar]:
        return {
            "rho - alpha[1] - beta[1]": params["rho"] - (params["alpha[1]"] + params["beta[1]"]),
            "beta[1] - phi": params["beta[1]"] - params["phi"],
        }

    def starts(self) -> list[list[Start]]:
        return [
            [{"omega": 1 - point[2], **dict(zip(_NAMES, point, strict=True))} for point in group]
            for group in _STARTS
        ]
