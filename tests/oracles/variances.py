"""Variances in squares or logarithms.

`recursion` returns `predict(omega, e, h)`, to be called once a day with that day's intercept and
the residuals and variances so far.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from tests.oracles.names import lagged, total

NORMAL_ABSOLUTE_MEAN = math.sqrt(2 / math.pi)


class Before(NamedTuple):
    """An initialisation, its presample variance, and under "sample" the residuals behind that."""

    rule: str
    variance: float
    residuals: tuple[float, ...] = ()


class Garch:
    """ARCH and the constant variance too, which lack some of the parameters."""

    def recursion(self, params, dist, before):
        alphas, betas, b = lagged(params, "alpha"), lagged(params, "beta"), before.variance

        def predict(omega, e, h):
            variance = omega
            for lag, alpha in alphas:
                variance += alpha * (e[-lag] ** 2 if lag <= len(e) else b)
            for lag, beta in betas:
                variance += beta * (h[-lag] if lag <= len(h) else b)
            return variance

        return predict

    def persistence(self, params, dist):
        return total(params, "alpha") + total(params, "beta")

    def long_run(self, params, dist):
        persistence = self.persistence(params, dist)
        return params["omega"] / (1 - persistence) if persistence < 1 else math.inf

    def rescale(self, params, scale):
        return {"omega": params["omega"] * scale**2}


class Igarch(Garch):
    """The value given for the last beta is ignored."""

    def recursion(self, params, dist, before):
        lag, beta = lagged(params, "beta")[-1]
        others = super().persistence(params, dist) - beta
        return super().recursion(params | {f"beta[{lag}]": 1 - others}, dist, before)

    def persistence(self, params, dist):
        return 1.0


class Gjr(Garch):
    def recursion(self, params, dist, before):
        symmetric, gammas = super().recursion(params, dist, before), lagged(params, "gamma")
        share = dist.downside_variance(params) if before.rule == "unconditional" else 0.5

        def predict(omega, e, h):
            variance = symmetric(omega, e, h)
            for lag, gamma in gammas:
                square = min(e[-lag], 0.0) ** 2 if lag <= len(e) else share * before.variance
                variance += gamma * square
            return variance

        return predict

    def persistence(self, params, dist):
        downside = dist.downside_variance(params)
        return super().persistence(params, dist) + downside * total(params, "gamma")


class Component(Garch):
    def recursion(self, params, dist, before):
        alpha, beta, rho, phi = (params[name] for name in ("alpha[1]", "beta[1]", "rho", "phi"))
        q = [before.variance]

        def predict(omega, e, h):
            square, last = (e[-1] ** 2, h[-1]) if e else (before.variance, before.variance)
            q.append(omega + rho * q[-1] + phi * (square - last))
            return q[-1] + alpha * (square - q[-2]) + beta * (last - q[-2])

        return predict

    def persistence(self, params, dist):
        return params["rho"]


class Figarch(Garch):
    def weights(self, params):
        """Expand 1 - (1 - phi L) (1 - L)^d / (1 - beta L) to 1,000 lags."""
        lags = np.arange(1001)
        fractional = special.binom(params["d"], lags) * (-1.0) ** lags
        return -signal.lfilter([1, -params["phi"]], [1, -params["beta"]], fractional)[1:]

    def recursion(self, params, dist, before):
        weights = self.weights(params)

        def predict(omega, e, h):
            squares = np.square(e[:-1001:-1])
            observed, unseen = weights[: len(squares)], weights[len(squares) :]
            return (
                omega / (1 - params["beta"]) + observed @ squares + unseen.sum() * before.variance
            )

        return predict

    def persistence(self, params, dist):
        return self.weights(params).sum()

    def long_run(self, params, dist):
        return super().long_run(params, dist) / (1 - params["beta"])


class Egarch:
    def recursion(self, params, dist, before):
        alphas, betas = lagged(params, "alpha"), lagged(params, "beta")

        def predict(omega, e, h):
            log_variance = omega
            for lag, alpha in alphas:
                if lag <= len(e):
                    z = e[-lag] / math.sqrt(h[-lag])
                    log_variance += alpha * (abs(z) - NORMAL_ABSOLUTE_MEAN)
                    log_variance += params[f"gamma[{lag}]"] * z
            for lag, beta in betas:
                log_variance += beta * math.log(h[-lag] if lag <= len(h) else before.variance)
            return math.exp(log_variance)

        return predict

    def persistence(self, params, dist):
        return total(params, "beta")

    def long_run(self, params, dist):
        """Return exp(E ln h)."""
        drift = total(params, "alpha") * (dist.absolute_mean(params) - NORMAL_ABSOLUTE_MEAN)
        return math.exp((params["omega"] + drift) / (1 - total(params, "beta")))

    def rescale(self, params, scale):
        return {"omega": params["omega"] + (1 - total(params, "beta")) * math.log(scale**2)}
