"""The recursion that the GARCH family shares."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from jaxvol.models.lags import Lags, Order, as_lags, lags_text
from jaxvol.models.laws.base import Law
from jaxvol.models.parameters import Params, Scalar, Start
from jaxvol.models.variances.base import Variance

Pending = tuple[Scalar, ...]


@dataclass(frozen=True, init=False)
class LaggedVariance(Variance):
    """`level[t] = omega + sum news(i, t-i) + sum beta[j] level[t-j]`, with i in p and j in q.

    The level is the variance or a function of it. The state holds the coming day's level, and
    then what the days so far contribute to each later day's.
    """

    term: ClassVar[str]
    p: Lags
    q: Lags

    def __init__(self, p: Order = 1, q: Order = 1) -> None:
        object.__setattr__(self, "p", as_lags("p", p, least=1))
        object.__setattr__(self, "q", as_lags("q", q))

    def __str__(self) -> str:
        return f"{self.term}({lags_text(self.p)},{lags_text(self.q)})"

    @abstractmethod
    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        """Return what a day's residual adds to the level `lag` days later."""

    @abstractmethod
    def presample_news(self, params: Params, law: Law, lag: int, level: Scalar) -> Scalar:
        """Return the same for a day before the sample, whose residual is unknown."""

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return variance

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return level

    def variance(self, params: Params, state: Pending) -> Scalar:
        return self.to_variance(params, state[0])

    def initial(self, params: Params, law: Law, presample: Scalar) -> Pending:
        level = self.to_level(params, presample)
        added = self._added(params, level, lambda i: self.presample_news(params, law, i, level))
        return tuple(sum(added[days:]) for days in range(len(added)))

    def update(self, params: Params, state: Pending, residual: Scalar) -> Pending:
        level, *later = state
        added = self._added(params, level, lambda i: self.news(params, i, residual, level))
        return tuple(old + new for old, new in zip([*later, 0.0], added, strict=True))

    def _added(self, params: Params, level: Scalar, news: Callable[[int], Scalar]) -> list[Scalar]:
        """Return what one day adds to the level of each day after it."""
        added = [params["omega"]] + [0.0] * (max(self.p + self.q) - 1)
        for lag in self.p:
            added[lag - 1] = added[lag - 1] + news(lag)
        for lag in self.q:
            added[lag - 1] = added[lag - 1] + params[f"beta[{lag}]"] * level
        return added

    def _least_variance(self, params: Params) -> Scalar:
        return self.to_variance(params, params["omega"])

    def beta_sum(self, params: Params) -> Scalar:
        return sum(params[f"beta[{lag}]"] for lag in self.q)


def spread_over(name: str, lags: Lags, total: float, on: int | None = None) -> Start:
    """Share `total` among a coefficient's lags: evenly, or all at the position `on`."""
    if on is None:
        return {f"{name}[{lag}]": total / len(lags) for lag in lags}
    return {f"{name}[{lag}]": total * (lag == lags[on]) for lag in lags}
