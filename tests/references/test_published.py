"""Published figures, first the GARCH(1,1) benchmark of Fiorentini, Calzolari and Panattoni."""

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
