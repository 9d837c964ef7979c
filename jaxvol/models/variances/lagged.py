"""The recursion that the GARCH family shares."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.lags import LagOrder, Lags, as_lags, lags_text
from jaxvol.models.parameters import Parameter, Params, Scalar, Start
from jaxvol.models.variances.base import Presample, Variance, settled

Pending = tuple[Scalar, ...]

# Low enough for a series whose sample variance is nearly all one outlier.
OMEGA = Parameter("omega", 1e-12, relaxable=True, units=2)

# The news' share of the persistence, the persistence, and the long-run level.
_STARTS = (
    ((0.03, 0.995, 1.0), (0.06, 0.985, 1.0), (0.12, 0.96, 1.0), (0.12, 0.96, 0.3)),
    ((0.01, 0.998, 0.5), (0.003, 0.999, 0.1), (0.02, 0.999, 0.1)),
    ((0.06, 0.92, 1.0), (0.2, 0.9, 1.0), (0.3, 0.9, 0.1)),
    ((0.1, 0.2, 1.0), (0.4, 0.5, 1.0), (0.8, 0.95, 1.0), (0.5, 0.7, 0.01)),
)


@dataclass(frozen=True, init=False)
class LaggedVariance(Variance):
    """`level[t] = omega + sum news(i, t-i) + sum beta[j] level[t-j]`, with i in p and j in q.

    The level is the variance or a function of it. The state holds the coming day's level, and
    then what the days so far contribute to each later day's.
    """

    term: ClassVar[str]
    p: Lags
    q: Lags

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        vars(self).update(p=as_lags("p", p, minimum=1), q=as_lags("q", q))

    def __str__(self) -> str:
        return f"{self.term}({lags_text(self.p)},{lags_text(self.q)})"

    @abstractmethod
    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        """Return what a day's residual adds to the level `lag` days later."""

    @abstractmethod
    def response(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        """Return the rate at which the mean of the news grows with the day's level."""

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        """Return the news of a day before the sample, whose residual is unknown."""
        if presample.surveyed:
            return presample.surveyed[self.p.index(lag)]
        level = self.to_level(params, presample.variance)
        if presample.rule == "unconditional":
            return self.expected_news(params, dist, lag, level)
        return self.plain_news(params, lag, level)

    def plain_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        """Return the news of a residual of one standard deviation and no particular sign."""
        return params[f"alpha[{lag}]"] * level

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return self.response(params, dist, lag) * level

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return variance

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return level

    def variance(self, params: Params, state: Pending) -> Scalar:
        return self.to_variance(params, state[0])

    def shifted(self, params: Params, state: Pending, amount: Scalar) -> Pending:
        return (state[0] + amount, *state[1:])

    def surveyed(self, params: Params, presample: Scalar, residual: Scalar) -> tuple[Scalar, ...]:
        level = self.to_level(params, presample)
        return tuple(self.news(params, lag, residual, level) for lag in self.p)

    def initial(self, params: Params, law: Distribution, presample: Presample) -> Pending:
        level = self.to_level(params, presample.variance)
        added = self._added(params, level, lambda i: self.presample_news(params, law, i, presample))
        return tuple(sum(added[days:]) for days in range(len(added)))

    def update(self, params: Params, state: Pending, residual: Scalar) -> Pending:
        return self._advance(params, state, lambda i: self.news(params, i, residual, state[0]))

    def expected_update(self, params: Params, law: Distribution, state: Pending) -> Pending:
        return self._advance(params, state, lambda i: self.expected_news(params, law, i, state[0]))

    def _advance(self, params: Params, state: Pending, news: Callable[[int], Scalar]) -> Pending:
        added = self._added(params, state[0], news)
        return tuple(old + new for old, new in zip([*state[1:], 0.0], added, strict=True))

    def _added(self, params: Params, level: Scalar, news: Callable[[int], Scalar]) -> list[Scalar]:
        """Return what one day adds to the level of each day after it."""
        added = [params["omega"]] + [0.0] * (max(self.p + self.q) - 1)
        for lag in self.p:
            added[lag - 1] = added[lag - 1] + news(lag)
        for lag in self.q:
            added[lag - 1] = added[lag - 1] + params[f"beta[{lag}]"] * level
        return added

    def beta_sum(self, params: Params) -> Scalar:
        return sum((params[f"beta[{lag}]"] for lag in self.q), 0.0)

    def persistence(self, params: Params, law: Distribution) -> Scalar:
        return sum(self.response(params, law, lag) for lag in self.p) + self.beta_sum(params)

    def long_run_variance(self, params: Params, law: Distribution) -> Scalar:
        """Return the variance at the level's long-run mean."""
        drift = params["omega"] + self._news_at_zero(params, law)
        return self.to_variance(params, settled(drift, self.persistence(params, law)))

    def omega_for(self, params: Params, law: Distribution, long_run_variance: Scalar) -> Scalar:
        level = self.to_level(params, long_run_variance)
        return level * (1 - self.persistence(params, law)) - self._news_at_zero(params, law)

    def _news_at_zero(self, params: Params, dist: Distribution) -> Scalar:
        return sum(self.expected_news(params, dist, lag, 0.0) for lag in self.p)

    def _min_variance(self, params: Params) -> Scalar:
        return self.to_variance(params, params["omega"])

    def starts(self) -> list[list[Start]]:
        return [[self._start(*point) for point in group] for group in _STARTS]

    def _start(self, response: float, persistence: float, level: float) -> Start:
        if not self.q:
            response = persistence = min(4 * response, persistence)
        return {
            **self.default_start,
            "omega": (1 - persistence) * level,
            **self._news_start(response),
            **spread_over("beta", self.q, persistence - response),
        }

    def _news_start(self, response: float) -> Start:
        return spread_over("alpha", self.p, response)


def positive_coefficients(name: str, lags: Lags) -> list[Parameter]:
    return [Parameter(f"{name}[{lag}]", 0.0, relaxable=True) for lag in lags]


def spread_over(name: str, lags: Lags, total: float) -> Start:
    """Share `total` evenly among a coefficient's lags."""
    return {f"{name}[{lag}]": total / len(lags) for lag in lags}
