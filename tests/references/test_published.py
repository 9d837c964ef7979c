"""Published figures, first the GARCH(1,1) benchmark of Fiorentini, Calzolari and Panattoni."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

ESTIMATES = [-0.00619041, 0.0107613, 0.153134, 0.805974]
STANDARD_ERRORS = {
    "hessian": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
    "opg": [0.00843359, 0.00132298, 0.0139737, 0.0165604],
    "robust": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
}


@pytest.fixture(scope="module", params=["simd", "xla"])
def fit(request, data_dir):
    fit = jv.fit(pd.read_csv(data_dir / "dem2gbp.csv")["ret"], "garch(1,1)", engine=request.param)
    assert fit.engine == request.param
    return fit


def test_estimates_to_five_digits(fit):
    assert fit.status == "converged"
    assert_allclose(fit.params, ESTIMATES, rtol=1e-5)
    assert fit.loglik == pytest.approx(-1106.60788, abs=1e-5)


@pytest.mark.parametrize("kind", STANDARD_ERRORS)
def test_standard_errors_to_four_digits(fit, kind):
    assert_allclose(fit.std_errors(kind), STANDARD_ERRORS[kind], rtol=1e-4)


def test_aparch_of_laurent(data_dir):
    """Laurent (2004), on the Nikkei."""
    fit = jv.fit(pd.read_csv(data_dir / "nikkei.csv")["ret"], "aparch(1,1)")
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(-6549.4575, abs=1e-4)
    assert_allclose(fit.params, [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403], rtol=2e-4)
    errors = [0.01408, 0.00558, 0.01188, 0.04969, 0.01096, 0.13814]
    assert_allclose(fit.std_errors("hessian"), errors, rtol=0.01)


def log_returns(path, column):
    return np.log(pd.read_csv(path, index_col="date", parse_dates=True)[column]).diff().dropna()


def assert_to_the_last_digit(found, printed):
    """Require each value to be within one unit of its figure's last digit."""
    for value, figure in zip(found, map(Decimal, printed.split()), strict=True):
        assert value == pytest.approx(float(figure), abs=10.0 ** figure.as_tuple().exponent)


@pytest.mark.parametrize(
    ("dist", "printed"),
    [
        ("normal", "0.198 1.04e-4 0.270 0.066 0.548 2846.63"),
        ("t", "0.150 9.7e-5 0.295 0.082 0.559 4.29 2889.69"),
        ("nmix(2)", "0.139 1.07e-4 0.294 0.075 0.522 0.378 0.622 0.178 1.50 2896.44"),
    ],
)
def test_itau(data_dir, dist, printed):
    """These figures are for this vintage of the prices, not for the one first published."""
    y = log_returns(data_dir / "ohlc_itau_pn_1994_2000.csv", "close")["1994-08-02":"1999-09-14"]
    fit = jv.fit(y, f"zero+ar(1)+garch(2,[2])+{dist}")
    assert fit.status == "converged"
    assert_to_the_last_digit([*fit.params, fit.loglik], printed)


def test_coffee_in_two_steps(data_dir):
    """The models of Martins Junior (2014), with the figures for this vintage of the prices."""
    y = log_returns(data_dir / "coffee_cepea_arabica.csv", "brl")[:"2013-01-15"]
    # They keep the first two days in the likelihood, as two earlier returns of zero do here.
    mean = jv.fit(np.r_[0.0, 0.0, y], "arma(2,2)+constvar")
    assert_to_the_last_digit(mean.params[1:5], "-0.874 -0.667 0.842 0.600")
    normal, student = (jv.fit(mean.residuals, dist, init="backcast") for dist in ("normal", "t"))
    assert_allclose(normal.params[1:], [1.20e-5, 0.107, 0.868], rtol=0.01)
    assert_to_the_last_digit([normal.loglik, student.loglik], "10456 10658")
