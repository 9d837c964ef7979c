"""The cells of the chi-square test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv
from tests.oracles.returns import garch

PARAMS = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}


def test_cells_equal_a_histogram_and_sum_to_the_statistic():
    returns = pd.DataFrame(garch("t5", 0.1, 0.8, 900, 3, seed=0), columns=["long", "none", "short"])
    returns["none"], returns.loc[:799, "short"] = np.nan, np.nan
    with pytest.warns(jv.DataWarning):
        fit = jv.filter(returns, "garch+t", PARAMS | {"nu": 6})
    cells = fit.chi_square_cells()
    # Of 100 residuals, fewer than one is expected beyond 3, so those cells are pooled.
    for name, reach in {"long": 3, "short": 2}.items():
        edges, z = [-np.inf, *range(-reach, reach + 1), np.inf], fit.std_residuals[name].dropna()
        observed = np.histogram(z, edges)[0]
        expected = len(z) * np.diff(stats.t.cdf(edges, 6, scale=np.sqrt(4 / 6)))
        found = cells.loc[name]
        assert found.index.tolist() == list(range(1, len(edges)))
        assert_allclose(found.T[:4], [edges[:-1], edges[1:], observed, expected], rtol=1e-9)
        statistic = fit.diagnostics(bds=False).loc[name, "chi_square"]
        assert found["contribution"].sum() == pytest.approx(statistic)
    assert cells.loc["none", "observed"].isna().tolist() == [True]
    assert_allclose(fit["short"].chi_square_cells(), cells.loc["short"])
