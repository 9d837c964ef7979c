"""Variances in a power of the volatility: Hentschel's family and its named members."""

import math
from functools import cache

import numpy as np
from scipy import integrate

from tests.oracles.names import lagged, total


class Aparch:
    """`s^L = omega + sum alpha s^L f(z)^N + sum beta s^L`. NARCH too, which has no gammas."""

    def powers(self, params):
        return params["delta"], params["delta"]

    def recursion(self, params, dist, before):
        level_power, _ = self.powers(params)
        first = before.variance ** (level_power / 2)
        shocks = [
            (lag, alpha, self._curve(params, lag), self._size_before(params, dist, lag, before))
            for lag, alpha in lagged(params, "alpha")
        ]
        betas = lagged(params, "beta")

        def predict(omega, e, h):
            level = omega
            for lag, alpha, curve, size_before in shocks:
                if lag <= len(e):
                    s = math.sqrt(h[-lag])
                    level += alpha * s**level_power * _size(e[-lag] / s, *curve)
                else:
                    level += alpha * first * size_before
            for lag, beta in betas:
                level += beta * (h[-lag] ** (level_power / 2) if lag <= len(h) else first)
            return level ** (2 / level_power)

        return predict

    def persistence(self, params, dist):
        return total(params, "beta") + sum(
            alpha * _mean_size(dist.at(params), *self._curve(params, lag))
            for lag, alpha in lagged(params, "alpha")
        )

    def long_run(self, params, dist):
        level = params["omega"] / (1 - self.persistence(params, dist))
        return level ** (2 / self.powers(params)[0])

    def rescale(self, params, scale):
        return {"omega": params["omega"] * scale ** self.powers(params)[0]}

    def _curve(self, params, lag):
        shift, rotation = (params.get(f"{name}[{lag}]", 0.0) for name in ("shift", "gamma"))
        return shift, rotation, self.powers(params)[1]

    def _size_before(self, params, dist, lag, before):
        curve = self._curve(params, lag)
        if before.rule == "unconditional":
            return _mean_size(dist.at(params), *curve)
        if before.rule == "sample":
            return float(np.mean(_size(np.array(before.residuals) / before.variance**0.5, *curve)))
        return 1.0


class Avgarch(Aparch):
    """TGARCH too, which has no shifts."""

    def powers(self, params):
        return 1, 1


class Nagarch(Aparch):
    def powers(self, params):
        return 2, 2


class _SeparatePowers(Aparch):
    def powers(self, params):
        return params["delta"], params["power"]


class Hentschel:
    """For L > 0 only, as `s^L = (1 + L omega - beta) + L alpha s^L f(z)^N + beta s^L`."""

    plain = _SeparatePowers()

    def recursion(self, params, dist, before):
        predict = self.plain.recursion(self._in_plain_form(params), dist, before)
        return lambda omega, e, h: predict(self._intercept(params, omega), e, h)

    def persistence(self, params, dist):
        return self.plain.persistence(self._in_plain_form(params), dist)

    def long_run(self, params, dist):
        return self.plain.long_run(self._in_plain_form(params), dist)

    def rescale(self, params, scale):
        intercept = self.plain.rescale(self._in_plain_form(params), scale)["omega"]
        return {"omega": (intercept - 1 + params["beta[1]"]) / params["delta"]}

    def _intercept(self, params, omega):
        return 1 + params["delta"] * omega - params["beta[1]"]

    def _in_plain_form(self, params):
        alpha = params["delta"] * params["alpha[1]"]
        return params | {"omega": self._intercept(params, params["omega"]), "alpha[1]": alpha}


def _size(z, shift, rotation, power):
    return (abs(z - shift) - rotation * (z - shift)) ** power


@cache
def _mean_size(distribution, shift, rotation, power):
    def integrand(z):
        return _size(z, shift, rotation, power) * distribution.pdf(z)

    halves = integrate.tanhsinh(
        integrand, [-np.inf, shift], [shift, np.inf], rtol=1e-14, minlevel=5
    )
    return float(halves.integral.sum())
