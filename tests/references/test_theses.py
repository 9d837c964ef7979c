"""The theses' fits, on later vintages of their prices.

The published estimates can only be approached. The figures that are matched to the last digit
are not published: they come from a separate implementation, run on the files at hand.
"""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv


def log_returns(path, column):
    return np.log(pd.read_csv(path, index_col="date", parse_dates=True)[column]).diff().dropna()


def assert_to_the_last_digit(found, printed):
    """Require each value to be within one unit of its figure's last digit."""
    for value, figure in zip(found, map(Decimal, printed.split()), strict=True):
        assert value == pytest.approx(float(figure), abs=10.0 ** figure.as_tuple().exponent)


def fit_itau(data_dir, dist):
    y = log_returns(data_dir / "ohlc_itau_pn_1994_2000.csv", "close")["1994-08-02":"1999-09-14"]
    return jv.fit(y, f"zero+ar(1)+garch(2,[2])+{dist}")


def coffee_mean(data_dir):
    y = log_returns(data_dir / "coffee_cepea_arabica.csv", "brl")[:"2013-01-15"]
    # The thesis keeps the first two days in the likelihood, as two earlier zero returns do here.
    return jv.fit(np.r_[0.0, 0.0, y], "arma(2,2)+constvar")


def assert_within_half_a_standard_error(fit, names, published):
    gaps = (fit.params[names] - published) / fit.std_errors("hessian")[names]
    assert gaps.abs().max() < 0.5


@pytest.mark.parametrize(
    ("dist", "published"),
    [
        ("normal", [0.196, 9.6e-5, 0.27, 0.071, 0.537]),
        ("t", [0.145, 8.7e-5, 0.290, 0.087, 0.576, 4.24]),
        ("nmix(2)", [0.136, 9.8e-5, 0.287, 0.079, 0.540, 0.363, 0.164]),
    ],
)
def test_itau_is_near_the_published_estimates(data_dir, dist, published):
    fit = fit_itau(data_dir, dist)
    names = [name for name in fit.params.index if name not in ("weight[2]", "variance[2]")]
    assert_within_half_a_standard_error(fit, names, published)


def test_coffee_is_near_the_published_estimates(data_dir):
    """Martins Júnior (2014)."""
    mean = coffee_mean(data_dir)
    arma = ["ar[1]", "ar[2]", "ma[1]", "ma[2]"]
    assert_within_half_a_standard_error(mean, arma, [-0.8818, -0.6784, 0.8502, 0.6120])
    garch = jv.fit(mean.residuals, "garch", init="backcast")
    names = ["omega", "alpha[1]", "beta[1]"]
    assert_within_half_a_standard_error(garch, names, [1.23e-5, 0.108, 0.866])


@pytest.mark.parametrize(
    ("dist", "printed"),
    [
        ("normal", "0.198 1.04e-4 0.270 0.066 0.548 2846.63"),
        ("t", "0.150 9.7e-5 0.295 0.082 0.559 4.29 2889.69"),
        ("nmix(2)", "0.139 1.07e-4 0.294 0.075 0.522 0.378 0.622 0.178 1.50 2896.44"),
    ],
)
def test_itau_matches_a_separate_fit_of_this_vintage(data_dir, dist, printed):
    fit = fit_itau(data_dir, dist)
    assert fit.status == "converged"
    assert_to_the_last_digit([*fit.params, fit.loglik], printed)


def test_coffee_matches_a_separate_fit_of_this_vintage(data_dir):
    mean = coffee_mean(data_dir)
    assert_to_the_last_digit(mean.params[1:5], "-0.874 -0.667 0.842 0.600")
    normal, student = (jv.fit(mean.residuals, dist, init="backcast") for dist in ("normal", "t"))
    assert_allclose(normal.params[1:], [1.20e-5, 0.107, 0.868], rtol=0.01)
    assert_to_the_last_digit([normal.loglik, student.loglik], "10456 10658")
