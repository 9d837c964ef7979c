"""`jv.simulate`. That each model follows its recursion is in the shared suite."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv
from jaxvol.forecasting import simulation
from tests.checks import GARCH_PARAMS


def simulate(n_obs=100, n_series=3, *, seed=7, **options):
    return jv.simulate("garch+t", GARCH_PARAMS | {"nu": 6}, n_obs, n_series, seed=seed, **options)


def test_paths_do_not_depend_on_threads_or_chunks(monkeypatch):
    expected = simulate(4000, 45, threads=1)
    assert_array_equal(simulate(4000, 45, threads=3).returns, expected.returns)
    monkeypatch.setattr(simulation, "CELLS_PER_CHUNK", 50_000)
    chunked = simulate(4000, 45)
    assert_array_equal(chunked.returns, expected.returns)
    assert_array_equal(chunked.volatility, expected.volatility)


def test_more_series_or_days_extend_the_same_paths():
    assert_array_equal(simulate(200, 9).returns.iloc[:100, :3], simulate(100, 3).returns)


def test_no_two_seeds_or_series_share_draws():
    paths = np.hstack([simulate(2000, 4, seed=seed).returns for seed in (0, 1)])
    assert_allclose(np.corrcoef(paths.T), np.eye(8), atol=0.1)


def test_the_engines_give_the_same_paths():
    assert_allclose(simulate(engine="xla").returns, simulate(engine="simd").returns, rtol=1e-12)


def test_burn_drops_the_first_days_of_a_path_that_starts_at_rest():
    whole = simulate(130, burn=0)
    assert_array_equal(simulate(100, burn=30).returns, whole.returns[30:])
    assert_allclose(whole.volatility.iloc[0] ** 2, 0.05 / (1 - 0.98))


def test_t_shocks_have_unit_variance():
    params = {"omega": 1.0, "alpha[1]": 0.0, "nu": 3.0}
    returns = jv.simulate("zero+arch(1)+t", params, 200_000, seed=0).returns[0]
    assert returns.quantile(0.95) == pytest.approx(1.358715, abs=0.02)


def test_a_table_gives_one_series_a_row():
    table = pd.DataFrame([GARCH_PARAMS, GARCH_PARAMS | {"omega": 5.0}], ["calm", "wild"])
    found = jv.simulate("garch", table, 50, seed=0).returns
    assert list(found) == ["calm", "wild"]
    assert_allclose(found, jv.simulate("garch", GARCH_PARAMS, 50, 2, seed=0).returns * [1, 10])


def test_an_integrated_variance_can_be_simulated():
    params = GARCH_PARAMS | {"alpha[1]": 0.1, "beta[1]": 0.9}
    assert (jv.simulate("garch", params, 100, seed=0, burn=0).volatility > 0).all(axis=None)


@pytest.mark.parametrize("change", [{"beta[1]": 9.0}, {"omega": -1.0}, {"nu": np.nan}], ids=str)
def test_a_broken_row_warns_and_spares_the_others(change):
    sound = GARCH_PARAMS | {"nu": 6.0}
    table = pd.DataFrame([sound, sound | change], ["sound", "broken"])
    with pytest.warns(jv.DataWarning, match=r"1 of 2 simulated series are not finite \(broken\)"):
        returns = jv.simulate("t", table, 100, seed=7).returns
    assert_array_equal(returns["sound"], simulate().returns[0])
