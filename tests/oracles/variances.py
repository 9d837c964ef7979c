"""Variances. `e` and `h` are the residuals and variances so far, and `b` the pre-sample one."""

import math

from tests.oracles.names import lagged, total

NORMAL_ABSOLUTE_MEAN = math.sqrt(2 / math.pi)


class Garch:
    """ARCH too, which has no betas."""

    def predict(self, params, e, h, b):
        variance = params["omega"]
        for lag, alpha in lagged(params, "alpha"):
            variance += alpha * (e[-lag] ** 2 if lag <= len(e) else b)
        for lag, beta in lagged(params, "beta"):
            variance += beta * (h[-lag] if lag <= len(h) else b)
        return variance

    def persistence(self, params, law):
        return total(params, "alpha") + total(params, "beta")

    def long_run(self, params, law):
        return params["omega"] / (1 - self.persistence(params, law))

    def rescale(self, params, scale):
        return {"omega": params["omega"] * scale**2}


class Gjr(Garch):
    def predict(self, params, e, h, b):
        variance = super().predict(params, e, h, b)
        for lag, gamma in lagged(params, "gamma"):
            variance += gamma * (min(e[-lag], 0.0) ** 2 if lag <= len(e) else b / 2)
        return variance

    def persistence(self, params, law):
        downside = law.downside_variance(params)
        return super().persistence(params, law) + downside * total(params, "gamma")


class Egarch:
    def predict(self, params, e, h, b):
        log_variance = params["omega"]
        for lag, alpha in lagged(params, "alpha"):
            if lag <= len(e):
                z = e[-lag] / math.sqrt(h[-lag])
                log_variance += alpha * (abs(z) - NORMAL_ABSOLUTE_MEAN)
                log_variance += params[f"gamma[{lag}]"] * z
        for lag, beta in lagged(params, "beta"):
            log_variance += beta * math.log(h[-lag] if lag <= len(h) else b)
        return math.exp(log_variance)

    def persistence(self, params, law):
        return total(params, "beta")

    def long_run(self, params, law):
        """Return exp(E ln h)."""
        drift = total(params, "alpha") * (law.absolute_mean(params) - NORMAL_ABSOLUTE_MEAN)
        return math.exp((params["omega"] + drift) / (1 - total(params, "beta")))

    def rescale(self, params, scale):
        return {"omega": params["omega"] + (1 - total(params, "beta")) * math.log(scale**2)}
