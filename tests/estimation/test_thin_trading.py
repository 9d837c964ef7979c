"""Series with many zeros: the model of the trades, and the mixture with a mass at zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from tests.oracles.returns import garch, gjr_paths, tail_of

pytestmark = pytest.mark.filterwarnings("ignore:.*flagged 'zero_returns'")
LATENT = garch("t5", 0.08, 0.9, 2000, 40, seed=2)
SHARES = np.linspace(0.7, 0.2, 40)
THIN = pd.DataFrame(LATENT * (np.random.default_rng(0).random(LATENT.shape) < SHARES))


def trade_probability(y):
    """Return it before each row and after the last, for a series with no long run of zeros."""
    probabilities = [np.mean(y != 0)]
    for value in y:
        probabilities.append(0.99 * probabilities[-1] + 0.01 * (value != 0))
    return np.array(probabilities)


@pytest.mark.parametrize("model", ["gjr+t", "egarch", "markov(2)"])
def test_the_fit_is_that_of_the_trades(model):
    y = THIN[5].to_numpy()
    with jv.warnings.muted():
        fit, trades = jv.fit(y, model), jv.fit(y[y != 0], model)
    assert_allclose([*fit.params, fit.loglik], [*trades.params, trades.loglik])
    assert (fit.nobs, fit.volatility.notna().sum()) == (2000, 2000)
    p, mean = trade_probability(y)[:-1][y != 0], y[y != 0] - trades.residuals
    expected = p * (trades.volatility**2 + mean**2) - (p * mean) ** 2
    assert_allclose(fit.volatility[y != 0] ** 2, expected)
    assert_allclose(fit.diagnostics(bds=False), trades.diagnostics(bds=False))
    assert jv.filter(y, model, fit.params).loglik == pytest.approx(fit.loglik)


def test_forecasts_are_usable_and_the_var_is_hit_as_often_as_it_says():
    fit = jv.fit(THIN, "gjr+t")
    assert fit.converged.all()
    assert (fit.forecast().volatility[1] / THIN.std()).between(0.3, 4).all()
    assert (fit.std_residuals**2).mean().mean() == pytest.approx(1, abs=0.08)
    for method in ("model", "empirical", "evt"):
        with jv.warnings.muted():
            hits = fit.value_at_risk(0.01, method) > THIN
        assert hits.mean().mean() == pytest.approx(0.01, abs=0.0015)


@pytest.mark.parametrize("level", [0.01, 0.45, 0.95])
def test_forecasts_equal_a_simulation_of_the_mixture(level):
    y = THIN[5].to_numpy()
    params = {"mu": 0.2, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "nu": 7}
    first = jv.filter(y[y != 0], "garch+t", params).forecast().variance[1]
    paths = gjr_paths(params, first, 3, 1_000_000, seed=0)
    paths *= np.random.default_rng(1).random(paths.shape) < trade_probability(y)[-1]
    ahead = jv.filter(y, "garch+t", params).forecast(3)
    for forecast, sample in ((ahead, paths), (ahead.cumulative, paths.cumsum(axis=0))):
        assert_allclose(forecast.mean, sample.mean(axis=1), atol=0.005)
        assert_allclose(forecast.variance, sample.var(axis=1), rtol=0.015)
        lowest = np.sort(sample, axis=1)[:, : int(level * 1_000_000)]
        assert_allclose(forecast.quantile(level), lowest[:, -1], rtol=0.04, atol=0.02)
        with jv.warnings.muted():
            shortfall = forecast.expected_shortfall(level)
        assert_allclose(shortfall, lowest.mean(axis=1), rtol=0.04, atol=0.01)
    assert (ahead.paths(4000) == 0).mean().mean() == pytest.approx(np.mean(paths == 0), abs=0.02)
    past = jv.filter(np.append(y, 1.0), "garch+t", params).value_at_risk(
        0.01, horizon=3, n_paths=500
    )
    assert past.iloc[-1] == pytest.approx(tail_of(paths.sum(axis=0), 0.01)[0], rel=0.3)


@pytest.mark.parametrize("stale", [slice(-150, None), slice(600)])
@pytest.mark.filterwarnings("ignore:.*are padding")
def test_a_stale_stretch_does_not_lower_the_forecast(stale):
    y = LATENT[:, 0].copy()
    y[stale] = 0
    found, expected = (jv.fit(x, "garch+t").forecast().volatility[1] for x in (y, y[y != 0]))
    assert found == pytest.approx(expected, rel=1e-6)


def test_updates_files_and_neighbours_agree(tmp_path):
    table = THIN[[3, 30]].assign(clean=LATENT[:, 1])
    fit = jv.fit(table[:1900], "ar(1)+gjr+t").update(table[1900:])
    fit.save(tmp_path / "fit")
    expected = fit.forecast(2).value_at_risk()
    assert_frame_equal(jv.load(tmp_path / "fit").forecast(2).value_at_risk(), expected)
    assert_allclose(
        jv.filter(table, fit.model, fit.params).forecast(2).value_at_risk(), expected, 1e-3
    )
    alone = jv.fit(table["clean"][:1900], fit.model).update(table["clean"][1900:])
    assert_allclose(alone.forecast(2).value_at_risk(), expected.loc["clean"])


def test_the_bootstrap_has_as_many_returns_as_there_are_trades():
    y = THIN[39].to_numpy()
    found, expected = (jv.fit(x).bootstrap(20).params for x in (y, y[y != 0]))
    assert_allclose(found, expected, atol=1e-6)


def test_the_choice_can_be_made_by_hand():
    y = np.where(np.arange(2000) % 20, LATENT[:, 0], 0.0)
    assert jv.fit(y, zeros="skip").loglik == pytest.approx(jv.fit(y[y != 0]).loglik)
    kept = jv.fit(THIN[5], zeros="keep")
    assert float(jv.loglik("garch", kept.params.to_numpy(), THIN[5].to_numpy())) == pytest.approx(
        kept.loglik
    )
    with pytest.raises(ValueError, match="zeros must be"):
        jv.fit(y, zeros="drop")


def test_a_likelihood_ratio_is_that_of_the_trades():
    y = THIN[5].to_numpy()
    found, expected = (jv.lr_test(jv.fit(x), jv.fit(x, "gjr")) for x in (y, y[y != 0]))
    assert_allclose(found, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="the same zeros="):
        jv.lr_test(jv.fit(y, zeros="keep"), jv.fit(y, "gjr"))


def test_kept_zeros_stay_through_updates_and_files(tmp_path):
    y = LATENT[:, 0].copy()
    y[:30] = y[1900:1950] = 0
    jv.fit(y[:1800], "garch", zeros="keep").save(tmp_path / "fit")
    assert jv.load(tmp_path / "fit").update(y[1800:]).nobs == len(y)
