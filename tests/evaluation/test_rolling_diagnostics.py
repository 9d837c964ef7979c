"""Residual tests out of sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jaxvol as jv
from tests.oracles.returns import garch


@pytest.mark.filterwarnings("ignore:1 of 3 series")
def test_each_residual_is_set_against_its_own_windows_distribution():
    table = pd.DataFrame(garch("t5", 0.08, 0.9, 1000, 3, seed=0))
    table.loc[100:, 1] = np.nan
    rolled = jv.rolling(table, "garch+t", window=600, refit_every=100)
    found, z = rolled.diagnostics(), rolled.std_residuals[2].dropna()
    nu = rolled.params.loc[2, "nu"].repeat(100).to_numpy()
    uniform = stats.t.cdf(z / np.sqrt(1 - 2 / nu), nu)
    assert list(found["nobs"]) == [400, 0, 400]
    assert found["ks"][2] == pytest.approx(stats.kstest(uniform, "uniform").statistic)
    assert found["ljung_box_pvalue"][2] == pytest.approx(
        acorr_ljungbox(z, [10])["lb_pvalue"].item()
    )
    assert list(found) == list(jv.fit(table[[0]]).diagnostics())


@pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")
def test_a_model_without_garch_leaves_arch_effects():
    y = garch("normal", 0.15, 0.83, 2000, 1, seed=0)[:, 0]
    for model in ("constvar", "mixture(2)"):
        found = jv.rolling(y, model, window=800, refit_every=600).diagnostics(bds=False)
        assert found["arch_lm_pvalue"] < 1e-3
        assert np.isfinite(found["ks"])
