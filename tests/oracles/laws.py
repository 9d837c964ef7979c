"""Laws of mean 0 and variance 1, from SciPy. Moments come from quadrature, not from formulas."""

import math
from functools import cache

import numpy as np
from scipy import integrate, stats


class Law:
    """A law names its shape parameters, and builds a frozen SciPy distribution from them."""

    shapes = ()

    def build(self, *shapes):
        raise NotImplementedError

    def at(self, params):
        return _built(type(self), *(params[name] for name in self.shapes))

    def absolute_mean(self, params):
        return sum(_half_moment(self.at(params), side, 1) for side in (-1, 1))

    def downside_variance(self, params):
        return _half_moment(self.at(params), -1, 2)


class Normal(Law):
    def build(self):
        return stats.norm()


class StudentT(Law):
    shapes = ("nu",)

    def build(self, nu):
        return stats.t(nu, scale=math.sqrt((nu - 2) / nu))


@cache
def _built(law, *shapes):
    return law().build(*shapes)


@cache
def _half_moment(distribution, side, power):
    def integrand(z):
        return z**power * distribution.pdf(side * z)

    return float(integrate.tanhsinh(integrand, 0, np.inf, rtol=1e-14, minlevel=5).integral)
