"""The conditional mean: ARMAX, with the ARCH-in-mean term of Engle, Lilien and Robins (1987)."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxvol._util.validation import require_choice
from jaxvol.models.parameters import (
    Component,
    LagOrder,
    Lags,
    Parameter,
    Params,
    Scalar,
    Start,
    as_lags,
    lags_text,
)

IN_MEAN_FORMS = ("var", "vol", "log")

# When data have been divided by a scale, the parameters hold it under this name. The log form
# needs it, because with no intercept nothing else could absorb the shift.
DATA_UNIT = "<unit>"

# Near-common factors of the AR and MA polynomials: real roots, and complex pairs.
_COMMON_FACTORS = [
    *((root,) for root in (-0.95, -0.6, 0.6, 0.95)),
    *((2 * r * np.cos(k * np.pi / 7), -(r**2)) for r, k in product([0.9], range(1, 7))),
]


class History(NamedTuple):
    """Past values, the latest first."""

    returns: tuple[Scalar, ...]
    residuals: tuple[Scalar, ...]


@dataclass(frozen=True, init=False)
class ARMA(Component):
    """The mean `mu + sum ar[i] y[t-i] + sum ma[j] e[t-j] + x'b + kappa g(h)`.

    `ARMA()` is a constant and `ARMA(intercept=False)` is zero. The term in the variance h is that
    of Engle, Lilien and Robins (1987).

    Args:
        p: The number of lagged returns, or a list of their lags.
        q: The number of lagged residuals, or a list of their lags.
        intercept: Whether there is a `mu`.
        in_mean: Makes g the variance ("var"), its root ("vol") or its logarithm ("log").

    Examples:
        >>> print(*(parameter.name for parameter in ARMA([1, 5], 1).parameters))
        mu ar[1] ar[5] ma[1]
    """

    p: Lags
    q: Lags
    intercept: bool
    in_mean: str | None
    regressors: tuple[str, ...]

    def __init__(
        self,
        p: LagOrder = 0,
        q: LagOrder = 0,
        *,
        intercept: bool = True,
        in_mean: str | None = None,
    ) -> None:
        if in_mean is not None:
            require_choice("in_mean", in_mean, IN_MEAN_FORMS)
        lags = {"p": as_lags("p", p), "q": as_lags("q", q)}
        vars(self).update(lags, intercept=bool(intercept), in_mean=in_mean, regressors=())

    def __str__(self) -> str:
        terms = [] if self.intercept else ["zero"]
        if self.q:
            terms.append(f"arma({lags_text(self.p)},{lags_text(self.q)})")
        elif self.p:
            terms.append(f"ar({lags_text(self.p)})")
        in_mean = [f"inmean({self.in_mean})"] if self.in_mean else []
        return "+".join([*(terms or ["const"]), *in_mean])

    def changed(self, **fields: Any) -> Self:
        other = copy(self)
        vars(other).update(fields)
        vars(other).pop("parameters", None)
        return other

    @property
    def linear(self) -> Self:
        """The terms that least squares can estimate in one step."""
        return self.changed(q=(), in_mean=None) if self.q or self.in_mean else self

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        units = {"var": -1, "log": 1}.get(self.in_mean or "", 0)
        return (
            *([Parameter("mu", units=1)] if self.intercept else []),
            *map(Parameter, self.ar_names),
            *map(Parameter, self.ma_names),
            *(Parameter(name, units=1) for name in self.regressors),
            *([Parameter("kappa", units=units)] if self.in_mean else []),
        )

    @property
    def ar_names(self) -> list[str]:
        """The names of the autoregressive coefficients."""
        return [f"ar[{lag}]" for lag in self.p]

    @property
    def ma_names(self) -> list[str]:
        """The names of the moving-average coefficients."""
        return [f"ma[{lag}]" for lag in self.q]

    @property
    def hold_back(self) -> int:
        """The number of presample returns, on which the likelihood conditions."""
        return self.p[-1] if self.p else 0

    def initial(self, presample_returns: tuple[Scalar, ...]) -> History:
        """Return the state after the presample returns, which are given oldest first."""
        return History(presample_returns[::-1], (0.0,) * max(self.q, default=0))

    def predict(self, params: Params, state: History, x: tuple[Scalar, ...]) -> Scalar:
        """Return the mean without its in-mean term. `x` begins with the period's regressors."""
        terms = (
            *(params[f"ar[{lag}]"] * state.returns[lag - 1] for lag in self.p),
            *(params[f"ma[{lag}]"] * state.residuals[lag - 1] for lag in self.q),
            *(params[name] * value for name, value in zip(self.regressors, x, strict=False)),
        )
        return sum(terms, params["mu"] if self.intercept else 0.0)

    def premium(self, params: Params, variance: Scalar) -> Scalar:
        """Return the in-mean term, or risk premium."""
        if self.in_mean == "log":
            return params["kappa"] * (jnp.log(variance) + 2 * jnp.log(params.get(DATA_UNIT, 1.0)))
        if self.in_mean == "vol":
            return params["kappa"] * jnp.sqrt(variance)
        return params["kappa"] * variance if self.in_mean else 0.0

    def update(self, state: History, y: Scalar, residual: Scalar) -> History:
        return History((y, *state.returns)[:-1], (residual, *state.residuals)[:-1])

    def long_run_mean(self, params: Params) -> Scalar:
        return params.get("mu", 0.0) / (1 - sum(params[f"ar[{lag}]"] for lag in self.p))

    def impulse_response(self, params: Params, length: int) -> list[Scalar]:
        """Return the MA(infinity) weights: the response of the return to a unit residual."""
        dynamics = self.changed(intercept=False, regressors=())
        state, responses = self.initial((0.0,) * self.hold_back), []
        for residual in [1.0] + [0.0] * (length - 1):
            responses.append(dynamics.predict(params, state, ()) + residual)
            state = self.update(state, responses[-1], residual)
        return responses

    def invertibility(self, params: Params) -> dict[str, Scalar]:
        """Return the constraints for an invertible MA polynomial, which suffice for q <= 2."""
        if not self.q:
            return {}
        ma = {lag: params[f"ma[{lag}]"] for lag in self.q}
        constraints = {
            f"an MA root of {root}": 1 + sum(value * root**lag for lag, value in ma.items())
            for root in (1, -1)
        }
        return constraints | ({f"ma[{self.q[-1]}] = 1": 1 - ma[self.q[-1]]} if len(ma) > 1 else {})

    def cancelling_starts(self) -> list[Start]:
        """Return starts with cancelling AR and MA roots, near which local maxima may lie."""
        shared = sorted(set(self.p) & set(self.q))
        zeros = {f"ar[{lag}]": 0.0 for lag in self.p} | {f"ma[{lag}]": 0.0 for lag in self.q}
        return [
            zeros
            | {f"ar[{lag}]": value for lag, value in zip(shared, factor, strict=False)}
            | {f"ma[{lag}]": -value for lag, value in zip(shared, factor, strict=False)}
            for factor in _COMMON_FACTORS
            if len(factor) <= len(shared)
        ]
