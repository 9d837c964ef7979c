"""A mean, a variance and a distribution, joined in one loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from tests.oracles.variances import Before


class Oracle(NamedTuple):
    """`x` and `variance_x` map regressors' names to one value for each return."""

    mean: Any
    variance: Any
    dist: Any

    def paths(self, params, y, init="sample", x=None, variance_x=None):
        """Return the residuals and the variances of the days in the likelihood."""
        x, first = _columns(x), self.mean.hold_back(params)
        omegas = np.full(len(y), params["omega"])
        for name, values in _columns(variance_x).items():
            omegas += params[f"omega[{name}]"] * values
        typical = params | {"omega": float(omegas[first:].mean())} if variance_x else params
        predict = self.variance.recursion(params, self.dist, self._before(typical, y, init, x))
        past, e, h = y[:first].tolist(), [], []
        for t, today in enumerate(y[first:].tolist(), first):
            variance = predict(float(omegas[t]), e, h)
            mean = self.mean.predict(params, past, e, _row(x, t))
            e.append(today - mean - self.mean.premium(params, variance))
            h.append(variance)
            past.append(today)
        return np.array(e), np.array(h)

    def terms(self, params, y, init="sample", **regressors):
        """Return each day's log-likelihood."""
        e, h = self.paths(params, y, init, **regressors)
        return self.dist.at(params).logpdf(e / np.sqrt(h)) - np.log(h) / 2

    def loglik(self, params, y, init="sample", **regressors):
        return math.fsum(self.terms(params, y, init, **regressors))

    def returns(self, params, shocks):
        """Return the series that these standardised shocks drive."""
        b = self.variance.long_run(params, self.dist)
        before = Before("backcast", b if math.isfinite(b) else 1.0)
        predict = self.variance.recursion(params, self.dist, before)
        y, e, h = [0.0] * self.mean.hold_back(params), [], []
        for z in shocks.tolist():
            variance = predict(params["omega"], e, h)
            mean = self.mean.predict(params, y, e, {}) + self.mean.premium(params, variance)
            y.append(mean + z * math.sqrt(variance))
            e.append(z * math.sqrt(variance))
            h.append(variance)
        return np.array(y)

    def rescale(self, params, scale):
        """Return the parameters of the same process multiplied by `scale`."""
        return params | self.mean.rescale(params, scale) | self.variance.rescale(params, scale)

    def rescaling_jacobian(self, params, scale):
        """Return the derivatives of `rescale`, by complex steps, which are exact to rounding."""
        moved = [self.rescale(params | {name: x + 1e-30j}, scale) for name, x in params.items()]
        return np.array([list(image.values()) for image in moved]).imag.T / 1e-30

    def _before(self, params, y, init, x):
        if init == "unconditional":
            return Before(init, self.variance.long_run(params, self.dist))
        if init == "backcast":
            e = self.mean.least_squares_residuals(params, y, x)[:75]
            return Before(init, float(np.average(e**2, weights=0.94 ** np.arange(len(e)))))
        first = self.mean.hold_back(params)
        past, e = y[:first].tolist(), []
        for t, today in enumerate(y[first:].tolist(), first):
            e.append(today - self.mean.predict(params, past, e, _row(x, t)))
            past.append(today)
        return Before(init, math.fsum(value * value for value in e) / len(e), tuple(e))


def _columns(regressors):
    return {name: np.asarray(values, dtype=float) for name, values in (regressors or {}).items()}


def _row(columns, t):
    return {name: float(values[t]) for name, values in columns.items()}
