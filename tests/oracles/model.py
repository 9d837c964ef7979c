"""A mean, a variance and a law, joined in one loop."""

import math
from typing import Any, NamedTuple

import numpy as np


class Oracle(NamedTuple):
    mean: Any
    variance: Any
    law: Any

    def paths(self, params, y, init="sample"):
        """Return the residuals and the variances of the days in the likelihood."""
        b = self._presample(params, y, init)
        first = self.mean.held_back(params)
        past, e, h = y[:first].tolist(), [], []
        for today in y[first:].tolist():
            variance = self.variance.predict(params, e, h, b)
            e.append(today - self.mean.predict(params, past, e))
            h.append(variance)
            past.append(today)
        return np.array(e), np.array(h)

    def terms(self, params, y, init="sample"):
        """Return each day's log-likelihood."""
        e, h = self.paths(params, y, init)
        return self.law.at(params).logpdf(e / np.sqrt(h)) - np.log(h) / 2

    def loglik(self, params, y, init="sample"):
        return math.fsum(self.terms(params, y, init))

    def returns(self, params, shocks):
        """Return the series that these standardised shocks drive."""
        b = self.variance.long_run(params, self.law)
        y, e, h = [0.0] * self.mean.held_back(params), [], []
        for z in shocks.tolist():
            variance = self.variance.predict(params, e, h, b)
            y.append(self.mean.predict(params, y, e) + z * math.sqrt(variance))
            e.append(z * math.sqrt(variance))
            h.append(variance)
        return np.array(y)

    def rescale(self, params, scale):
        """Return the parameters of the same process multiplied by `scale`."""
        return params | self.mean.rescale(params, scale) | self.variance.rescale(params, scale)

    def _presample(self, params, y, init):
        if init == "unconditional":
            return self.variance.long_run(params, self.law)
        if init == "backcast":
            e = self.mean.least_squares_residuals(params, y)[:75]
            return float(np.average(e**2, weights=0.94 ** np.arange(len(e))))
        first = self.mean.held_back(params)
        past, e = y[:first].tolist(), []
        for today in y[first:].tolist():
            e.append(today - self.mean.predict(params, past, e))
            past.append(today)
        return math.fsum(x * x for x in e) / len(e)
