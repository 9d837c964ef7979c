"""Standardised distributions from SciPy. Moments come from quadrature, not from formulas."""

import math
from functools import cache

import numpy as np
from scipy import integrate, special, stats


class Distribution:
    """Names the shape parameters, and builds a frozen SciPy distribution from them."""

    shapes = ()

    def build(self, *shapes):
        raise NotImplementedError

    def at(self, params):
        return _built(type(self), *(params[name] for name in self.shapes))

    def absolute_mean(self, params):
        return sum(_half_moment(self.at(params), side, 1) for side in (-1, 1))

    def downside_variance(self, params):
        return _half_moment(self.at(params), -1, 2)


class Normal(Distribution):
    def build(self):
        return stats.norm()


class StudentT(Distribution):
    shapes = ("nu",)

    def build(self, nu):
        return stats.t(nu, scale=math.sqrt((nu - 2) / nu))


class SkewT(Distribution):
    shapes = ("eta", "lambda")

    def build(self, eta, skew):
        """Hansen (1994), equations 10 to 13."""
        t = StudentT().build(eta)
        a = 4 * skew * t.pdf(0) * (eta - 2) / (eta - 1)
        b = math.sqrt(1 + 3 * skew**2 - a**2)

        def logpdf(z):
            return math.log(b) + t.logpdf((b * z + a) / np.where(z < -a / b, 1 - skew, 1 + skew))

        def draw(size, rng):
            stretch = np.where(rng.uniform(size=size) < (1 - skew) / 2, skew - 1, skew + 1)
            return (stretch * np.abs(t.rvs(size, rng)) - a) / b

        return Written(logpdf, draw, corner=-a / b)


class Ged(Distribution):
    shapes = ("nu",)

    def build(self, nu):
        return stats.gennorm(nu, scale=1 / stats.gennorm.std(nu))


class TwoNormals(Distribution):
    shapes = ("weight[1]", "variance[1]")

    def build(self, *shapes):
        weights, variances = np.reshape(shapes, (2, -1))
        last = 1 - weights.sum()
        sds = np.sqrt([*variances, (1 - weights @ variances) / last])
        weights = np.append(weights, last)

        def logpdf(z):
            terms = stats.norm.logpdf(np.asarray(z)[..., None], scale=sds) + np.log(weights)
            return np.logaddexp.reduce(terms, axis=-1)

        return Written(logpdf, lambda size, rng: rng.normal(0, rng.choice(sds, size, p=weights)))


class ThreeNormals(TwoNormals):
    shapes = ("weight[1]", "weight[2]", "variance[1]", "variance[2]")


class BetaT(Distribution):
    shapes = ("a", "b")

    def build(self, a, b):
        mean, variance = stats.jf_skew_t.stats(a, b)
        return stats.jf_skew_t(a, b, loc=-mean / math.sqrt(variance), scale=variance**-0.5)


class GeneralisedBetaT(Distribution):
    shapes = ("a", "b", "c")

    def build(self, a, b, c):
        def raw_logpdf(x):
            log_f = special.log_expit(2 * np.arcsinh(x))
            tails = (a * c - 1) * log_f + (b - 1) * np.log(-np.expm1(c * log_f))
            return math.log(c / 2) - 3 * np.log(np.hypot(1, x)) + tails - special.betaln(a, b)

        mean, square = (
            integral(lambda x, k=k: x**k * np.exp(raw_logpdf(x)), -np.inf, np.inf) for k in (1, 2)
        )
        sd = math.sqrt(square - mean**2)

        def draw(size, rng):
            w = rng.beta(a, b, size) ** (1 / c)
            return ((2 * w - 1) / (2 * np.sqrt(w * (1 - w))) - mean) / sd

        return Written(lambda z: math.log(sd) + raw_logpdf(mean + sd * z), draw)


class Written:
    """A distribution that SciPy lacks, with as much of SciPy's interface as the tests use."""

    def __init__(self, logpdf, rvs, corner=0.0):
        self.logpdf, self.rvs, self.corner = logpdf, rvs, corner

    def pdf(self, z):
        return np.exp(self.logpdf(z))

    def cdf(self, z):
        rest = integrate.tanhsinh(self.pdf, self.corner, z).integral
        return integral(self.pdf, -np.inf, self.corner) + rest


def integral(function, low, high, corners=(0.0,)):
    """Integrate in pieces that end at the corners. Nothing beyond 1e100 counts."""
    edges = np.unique(np.clip([low, *corners, high], low, high))

    def guarded(z):
        with np.errstate(all="ignore"):
            values = function(np.clip(z, -1e100, 1e100))
        return np.where(np.isfinite(values) & (np.abs(z) < 1e100), values, 0.0)

    pieces = integrate.tanhsinh(guarded, edges[:-1], edges[1:], rtol=1e-14, minlevel=5)
    return float(pieces.integral.sum())


def expectation(distribution, function, low=-np.inf, high=np.inf):
    """Return the mean of `function(z)` where z is between `low` and `high`, and 0 elsewhere."""
    corners = (0.0, getattr(distribution, "corner", 0.0))
    return integral(lambda z: function(z) * distribution.pdf(z), low, high, corners)


@cache
def _built(dist, *shapes):
    return dist().build(*shapes)


@cache
def _half_moment(distribution, side, power):
    return expectation(distribution, lambda z: np.abs(z) ** power, *sorted((0, side * np.inf)))
