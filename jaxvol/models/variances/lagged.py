"""The recursion that the GARCH family shares."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxvol.models.distributions.base import Distribution
from jaxvol.models.parameters import (
    LagOrder,
    Lags,
    Parameter,
    Params,
    Scalar,
    Start,
    as_lags,
    lags_text,
)
from jaxvol.models.variances.base import Presample, Variance, steady_state

LagState = tuple[Scalar, ...]

# Low enough for a series whose sample variance is nearly all one outlier.
OMEGA = Parameter("omega", 1e-12, relaxable=True, units=2, role="intercept")

# The ARCH terms' part of the persistence, the persistence, and the long-run level.
_STARTS = (
    ((0.03, 0.995, 1.0), (0.06, 0.985, 1.0), (0.12, 0.96, 1.0), (0.12, 0.96, 0.3)),
    ((0.01, 0.998, 0.5), (0.003, 0.999, 0.1), (0.02, 0.999, 0.1)),
    ((0.06, 0.92, 1.0), (0.2, 0.9, 1.0), (0.3, 0.9, 0.1)),
    ((0.1, 0.5, 1.0), (0.3, 0.7, 1.0), (0.8, 0.95, 1.0), (0.5, 0.7, 0.01)),
    ((0.1, 0.1, 1.0), (0.35, 0.35, 1.0)),
    ((0.9, 0.99, 20.0), (0.95, 0.95, 8.0), (0.6, 0.99, 10.0)),
)


@dataclass(frozen=True, init=False)
class LaggedVariance(Variance):
    """`level[t] = omega + sum news(i, t-i) + sum beta[j] level[t-j]`, with i in p and j in q.

    The level is the variance or a transform of it. The state holds the next period's level, and
    then what the observations so far contribute to each later period's.
    """

    term: ClassVar[str]
    # Each start group, as arguments of `_start`.
    _start_groups: ClassVar[tuple[tuple[tuple[float, ...], ...], ...]] = _STARTS
    p: Lags
    q: Lags

    def __init__(self, p: LagOrder = 1, q: LagOrder = 1) -> None:
        vars(self).update(p=as_lags("p", p), q=as_lags("q", q))
        if not self.p + self.q:
            raise ValueError("p must be at least 1. For a constant variance, use constvar.")

    def __str__(self) -> str:
        return f"{self.term}({lags_text(self.p)},{lags_text(self.q)})"

    @property
    def ignores_returns(self) -> bool:
        return not self.p

    @abstractmethod
    def news(self, params: Params, lag: int, residual: Scalar, level: Scalar) -> Scalar:
        """Return the news impact: what a residual adds to the level `lag` periods later."""

    @abstractmethod
    def news_slope(self, params: Params, dist: Distribution, lag: int) -> Scalar:
        """Return the slope of the expected news in the level: this lag's part of persistence."""

    def presample_news(
        self, params: Params, dist: Distribution, lag: int, presample: Presample
    ) -> Scalar:
        """Return the news of a presample period, whose residual is unknown."""
        if presample.moments:
            return presample.moments[self.p.index(lag)]
        level = self.to_level(params, presample.variance)
        if presample.rule == "unconditional":
            return self.expected_news(params, dist, lag, level)
        return self.symmetric_news(params, lag, level)

    def symmetric_news(self, params: Params, lag: int, level: Scalar) -> Scalar:
        """Return the news of a residual of one standard deviation and no particular sign."""
        return params[f"alpha[{lag}]"] * level

    def expected_news(self, params: Params, dist: Distribution, lag: int, level: Scalar) -> Scalar:
        return self.news_slope(params, dist, lag) * level

    def to_level(self, params: Params, variance: Scalar) -> Scalar:
        return variance

    def to_variance(self, params: Params, level: Scalar) -> Scalar:
        return level

    def variance(self, params: Params, state: LagState) -> Scalar:
        return self.to_variance(params, state[0])

    def add_to_intercept(self, params: Params, state: LagState, amount: Scalar) -> LagState:
        return (state[0] + amount, *state[1:])

    def presample_moments(
        self, params: Params, presample: Scalar, residual: Scalar
    ) -> tuple[Scalar, ...]:
        level = self.to_level(params, presample)
        return tuple(self.news(params, lag, residual, level) for lag in self.p)

    def initial(self, params: Params, dist: Distribution, presample: Presample) -> LagState:
        level = self.to_level(params, presample.variance)
        terms = self._terms(
            params, level, lambda i: self.presample_news(params, dist, i, presample)
        )
        return tuple(sum(terms[ahead:]) for ahead in range(len(terms)))

    def update(self, params: Params, state: LagState, residual: Scalar) -> LagState:
        return self._advance(params, state, lambda i: self.news(params, i, residual, state[0]))

    def expected_update(self, params: Params, dist: Distribution, state: LagState) -> LagState:
        return self._advance(params, state, lambda i: self.expected_news(params, dist, i, state[0]))

    def _advance(self, params: Params, state: LagState, news: Callable[[int], Scalar]) -> LagState:
        terms = self._terms(params, state[0], news)
        return tuple(old + new for old, new in zip([*state[1:], 0.0], terms, strict=True))

    def _terms(self, params: Params, level: Scalar, news: Callable[[int], Scalar]) -> list[Scalar]:
        """Return what one period adds to the level of each later one."""
        terms = [params["omega"]] + [0.0] * (max(self.p + self.q) - 1)
        for lag in self.p:
            terms[lag - 1] = terms[lag - 1] + news(lag)
        for lag in self.q:
            terms[lag - 1] = terms[lag - 1] + params[f"beta[{lag}]"] * level
        return terms

    def beta_sum(self, params: Params) -> Scalar:
        return sum((params[f"beta[{lag}]"] for lag in self.q), 0.0)

    def persistence(self, params: Params, dist: Distribution) -> Scalar:
        return sum(self.news_slope(params, dist, lag) for lag in self.p) + self.beta_sum(params)

    def long_run_variance(self, params: Params, dist: Distribution) -> Scalar:
        """Return the variance at the level's long-run mean."""
        drift = params["omega"] + self._news_at_zero(params, dist)
        return self.to_variance(params, steady_state(drift, self.persistence(params, dist)))

    def omega_for(self, params: Params, dist: Distribution, long_run_variance: Scalar) -> Scalar:
        level = self.to_level(params, long_run_variance)
        return level * (1 - self.persistence(params, dist)) - self._news_at_zero(params, dist)

    def _news_at_zero(self, params: Params, dist: Distribution) -> Scalar:
        return sum(self.expected_news(params, dist, lag, 0.0) for lag in self.p)

    def min_variance(self, params: Params) -> Scalar:
        return self.to_variance(params, params["omega"])

    def _impulse(self, params: Params, name: str, horizon: int, feedback: Scalar = 0.0) -> Scalar:
        """Return the level's impulse response at lags 0, 1, 2..., through one coefficient.

        `feedback` is the slope in the level of what that coefficient multiplies. NumPy input.
        """
        weights = np.zeros((horizon, *np.shape(params["omega"])))
        for lag in range(1, horizon):
            earlier = [params[f"beta[{j}]"] * weights[lag - j] for j in self.q if j < lag]
            if np.any(feedback):
                lags = (j for j in self.p if j < lag)
                earlier += [feedback * params[f"{name}[{j}]"] * weights[lag - j] for j in lags]
            weights[lag] = sum(earlier, params[f"{name}[{lag}]"] if lag in self.p else 0.0)
        return weights

    def starts(self) -> list[list[Start]]:
        return [[self._start(*point) for point in group] for group in self._start_groups]

    def _start(self, *point: float) -> Start:
        news, persistence, level = point
        if not self.q:
            news = persistence = min(4 * news, persistence)
        news = news if self.p else 0.0
        memory = split_evenly("beta", self.q, persistence - news)
        omega = (1 - persistence) * level
        return {**self.default_start, "omega": omega, **self._news_start(news), **memory}

    def _news_start(self, total: float) -> Start:
        return split_evenly("alpha", self.p, total)


def alphas(lags: Lags, lower: float = 0.0) -> list[Parameter]:
    return [Parameter(f"alpha[{lag}]", lower, relaxable=True, role="news") for lag in lags]


def betas(lags: Lags, lower: float = 0.0) -> list[Parameter]:
    return [Parameter(f"beta[{lag}]", lower, relaxable=True, role="memory") for lag in lags]


def gammas(lags: Lags) -> list[Parameter]:
    return [Parameter(f"gamma[{lag}]", role="asymmetry") for lag in lags]


def split_evenly(name: str, lags: Lags, total: float) -> Start:
    return {f"{name}[{lag}]": total / len(lags) for lag in lags}
