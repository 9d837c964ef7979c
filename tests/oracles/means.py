"""Means. `y` and `e` are the returns and residuals so far, the latest last."""

import math

import numpy as np

from tests.oracles.names import lagged


class Autoregression:
    """ARMA, and the zero and constant means too, which merely lack some of the parameters.

    `x` maps the regressors' names to their values: one day's, or every day's.
    """

    scalable = True

    def hold_back(self, params):
        return max((lag for lag, _ in lagged(params, "ar")), default=0)

    def predict(self, params, y, e, x):
        mean = params.get("mu", 0.0) + sum(ar * y[-lag] for lag, ar in lagged(params, "ar"))
        mean += sum(ma * e[-lag] for lag, ma in lagged(params, "ma") if lag <= len(e))
        return mean + sum(params[name] * value for name, value in x.items())

    def premium(self, params, h):
        return 0.0

    def least_squares_residuals(self, params, y, x):
        first = self.hold_back(params)
        columns = [y[first - lag : -lag] for lag, _ in lagged(params, "ar")]
        columns += [np.asarray(values)[first:] for values in x.values()]
        if "mu" in params:
            columns.append(np.ones(len(y) - first))
        if not columns:
            return y
        design = np.column_stack(columns)
        return y[first:] - design @ np.linalg.lstsq(design, y[first:])[0]

    def rescale(self, params, scale):
        return {"mu": params["mu"] * scale} if "mu" in params else {}


class VolatilityInMean(Autoregression):
    def premium(self, params, h):
        return params["kappa"] * math.sqrt(h)


class VarianceInMean(Autoregression):
    def premium(self, params, h):
        return params["kappa"] * h

    def rescale(self, params, scale):
        return super().rescale(params, scale) | {"kappa": params["kappa"] / scale}


class LogVarianceInMean(Autoregression):
    # A change of units adds a constant to ln h, and there may be no intercept to absorb it.
    scalable = False

    def premium(self, params, h):
        return params["kappa"] * math.log(h)
