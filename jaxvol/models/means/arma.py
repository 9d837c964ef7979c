"""Zero, constant and autoregressive means."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxvol.models.lags import Lags, Order, as_lags, lags_text
from jaxvol.models.parameters import Parameter, Params, Part, Scalar


class History(NamedTuple):
    """Past values, the latest first."""

    returns: tuple[Scalar, ...]


@dataclass(frozen=True, init=False)
class ARMA(Part):
    """The mean `mu + sum ar[i] y[t-i]`.

    `ARMA()` is a constant and `ARMA(intercept=False)` is zero. An order may be a list of lags.
    """

    p: Lags
    q: Lags
    intercept: bool

    def __init__(self, p: Order = 0, q: Order = 0, *, intercept: bool = True) -> None:
        object.__setattr__(self, "p", as_lags("p", p))
        object.__setattr__(self, "q", as_lags("q", q))
        object.__setattr__(self, "intercept", bool(intercept))
        if self.q:
            raise ValueError("q must be 0: moving-average terms are not supported.")

    def __str__(self) -> str:
        if not self.p:
            return "const" if self.intercept else "zero"
        return f"{'' if self.intercept else 'zero+'}ar({lags_text(self.p)})"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(Parameter, ["mu"] * self.intercept + [f"ar[{i}]" for i in self.p]))

    @property
    def held_back(self) -> int:
        """How many first observations the likelihood conditions on."""
        return max(self.p, default=0)

    def rescale(self, params: Params, scale: Scalar) -> Params:
        return {"mu": params["mu"] * scale} if self.intercept else {}

    def initial(self, head: tuple[Scalar, ...]) -> History:
        """Return the state after the observations held back, which are given in time order."""
        return History(head[::-1])

    def predict(self, params: Params, state: History) -> Scalar:
        lagged = (params[f"ar[{i}]"] * state.returns[i - 1] for i in self.p)
        return sum(lagged, params["mu"] if self.intercept else 0.0)

    def update(self, state: History, y: Scalar, residual: Scalar) -> History:
        return History((y, *state.returns)[:-1])

    def long_run_mean(self, params: Params) -> Scalar:
        return params.get("mu", 0.0) / (1 - sum(params[f"ar[{i}]"] for i in self.p))
