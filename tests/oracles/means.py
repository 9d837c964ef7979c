"""Means. `y` and `e` are the returns and residuals so far, the latest last."""

import numpy as np

from tests.oracles.names import lagged


class Autoregression:
    """The zero and constant means too, which merely lack some of the parameters."""

    def held_back(self, params):
        return max((lag for lag, _ in lagged(params, "ar")), default=0)

    def predict(self, params, y, e):
        return params.get("mu", 0.0) + sum(ar * y[-lag] for lag, ar in lagged(params, "ar"))

    def least_squares_residuals(self, params, y):
        first = self.held_back(params)
        columns = [y[first - lag : -lag] for lag, _ in lagged(params, "ar")]
        if "mu" in params:
            columns.append(np.ones(len(y) - first))
        if not columns:
            return y
        x = np.column_stack(columns)
        return y[first:] - x @ np.linalg.lstsq(x, y[first:])[0]

    def rescale(self, params, scale):
        return {"mu": params["mu"] * scale} if "mu" in params else {}
