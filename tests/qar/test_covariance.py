"""`QuantileFit.cov`, against the standard errors and the spread of simulated estimates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jaxvol as jv

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")

KINDS = ["robust", "nid", "iid", "ker", "boot"]
# The mean is not zero and the lags are correlated, so no two estimates are independent.
PROCESS = {"mu": lambda tau: 1 + ndtri(tau), "ar[1]": 0.6}


@pytest.mark.parametrize("kind", KINDS)
def test_the_diagonal_holds_the_squared_standard_errors(kind):
    fit = jv.qar.fit(jv.qar.simulate(PROCESS, 400, 2, seed=0), 2, [0.1, 0.5])
    table = fit.cov(kind, n_boot=20)
    assert table.index.equals(fit.conf_int().index)
    matrices = table.to_numpy().reshape(4, 3, 3)
    assert_allclose(np.diagonal(matrices, axis1=1, axis2=2), fit.std_errors(kind, n_boot=20) ** 2)
    assert_allclose(matrices, matrices.mT)
    assert (np.linalg.eigvalsh(matrices) > 0).all()
    assert_allclose(fit[1].cov(kind, n_boot=20), table.loc[1])


@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_correlations_are_those_of_simulated_estimates(kind):
    fit = jv.qar.fit(jv.qar.simulate(PROCESS, 1_000, 400, seed=1), 2, 0.5)
    mean = fit.cov(kind).to_numpy().reshape(-1, 3, 3).mean(axis=0)
    sizes = np.sqrt(np.diag(mean))
    assert_allclose(mean / np.outer(sizes, sizes), fit.params.corr(), atol=0.1)
