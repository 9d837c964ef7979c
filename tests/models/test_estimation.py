"""Every model's estimates: a true maximum, near the truth, and blind to units and neighbours."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxvol as jv
from tests.checks import assert_identical, dirty_returns
from tests.models.table import every_case, inits_in_turn

# A fit compiles its special cases too, so these tests share their models and initialisations.
fitted_pairs = inits_in_turn(first=2, in_full=3)
# Large batches are slow, and a few models take every route through the search.
ROUTES = ("garch(2,[2])", "inmean(log)", "avgarch", "constvar", "nmix")
batched_pairs = inits_in_turn(2, 3, lambda _, case: any(r in case.text for r in ROUTES))


@cache
def ragged(case):
    """Return series with late starts, early ends and gaps: enough rows to wake a second thread."""
    returns = case.simulate(6000, 27, seed=3).to_numpy(copy=True)
    rng = np.random.default_rng(4)
    for column in returns.T:
        column[: rng.integers(2000)] = column[-rng.integers(1, 500) :] = np.nan
        column[rng.integers(len(column), size=20)] = np.nan
    return pd.DataFrame(returns)


@fitted_pairs
@dirty_returns
def test_the_estimate_is_a_maximum_of_the_oracle(case, init):
    y = case.simulate(1500, 1, seed=1)[0].to_numpy()
    fit = jv.fit(y, case.text, init=init, fixed=case.held)
    assert fit.status == "converged"
    best = case.oracle.loglik(fit.params.to_dict(), y, init)
    assert fit.loglik == pytest.approx(best, abs=1e-8)
    assert best > case.oracle.loglik(case.params, y, init)
    # Each of these moves is a hundredth of a standard error, and should cost about 5e-5.
    free = [name for name in case.free if name not in case.held]
    for move in np.linalg.cholesky(fit.cov("hessian").loc[free, free]).T / 100:
        for params in (fit.params[free] + move, fit.params[free] - move):
            assert case.oracle.loglik(fit.params.to_dict() | params.to_dict(), y, init) < best


@fitted_pairs
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*flagged 'jump'")  # Hentschel's case has wild bursts.
def test_simulated_parameters_are_recovered(case, init):
    count = 24
    fit = jv.fit(case.simulate(10_000, count, seed=2), case.text, init=init, fixed=case.held)
    assert (fit.status == "converged").all()
    errors = ((fit.params - pd.Series(case.params)) / fit.std_errors()).drop(columns=[*case.held])
    assert (errors.mean(skipna=False).abs() < 4 / np.sqrt(count)).all(), errors.mean()
    assert errors.std().between(0.5, 1.5).all(), errors.std()


@every_case
def test_simulation_follows_the_oracle(case):
    simulation = jv.simulate(case.text, case.params, 5000, seed=5)
    e, h = case.oracle.paths(case.params, simulation.returns[0].to_numpy())
    # The oracle starts elsewhere, but has forgotten that long before these days.
    assert_allclose(simulation.volatility[0][-4000:], np.sqrt(h[-4000:]), rtol=1e-11)
    assert stats.kstest(e / np.sqrt(h), case.oracle.dist.at(case.params).cdf).pvalue > 0.01


@batched_pairs
@dirty_returns
def test_a_batch_equals_one_at_a_time(case, init):
    returns = ragged(case)
    batch = jv.fit(returns, case.text, init=init, engine="simd")
    for name in (0, 13, 26):
        alone = jv.fit(returns[name].dropna(), case.text, init=init, engine="simd")
        assert_identical(batch[name], alone)
        assert_array_equal(batch.volatility[name].dropna(), alone.volatility.dropna())


@batched_pairs
@dirty_returns
def test_order_threads_and_chunks_change_no_bit(case, init, monkeypatch):
    returns = ragged(case)
    expected = jv.fit(returns, case.text, init=init, engine="simd", threads=1)
    mirrored = jv.fit(returns.iloc[:, ::-1], case.text, init=init, engine="simd", threads=3)
    assert_identical(mirrored[list(returns)], expected)
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 10)
    chunked = jv.fit(returns, case.text, init=init, engine="simd")
    assert_identical(chunked, expected)
    assert_array_equal(chunked.volatility, expected.volatility)


@fitted_pairs
@dirty_returns
def test_results_follow_the_scale_of_the_data(case, init):
    if not case.oracle.mean.scalable:
        pytest.skip("this model changes with the units of the data")
    y = case.simulate(1500, 1, seed=1)[0]
    scales = (1e-6, 1e-2, 1.0, 1e4)
    table = pd.DataFrame({scale: scale * y for scale in scales})
    fit = jv.fit(table, case.text, init=init, fixed=case.held)
    unit = fit[1.0]
    for scale in scales:
        scaled = fit[scale]
        restored = case.oracle.rescale(scaled.params.to_dict(), 1 / scale)
        gaps = (pd.Series(restored) - unit.params) / unit.std_errors()
        assert_allclose(gaps.drop([*case.held]), 0, atol=1e-6)
        assert scaled.loglik == pytest.approx(unit.loglik - unit.nobs * np.log(scale), abs=1e-7)
        assert_allclose(scaled.volatility, scale * unit.volatility, rtol=1e-6)

        jacobian = case.oracle.rescaling_jacobian(unit.params.to_dict(), scale)
        expected = np.sqrt(np.diag(jacobian @ unit.cov().fillna(0).to_numpy() @ jacobian.T))
        assert_allclose(scaled.std_errors().fillna(0), expected, rtol=1e-5)
