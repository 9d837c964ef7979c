"""`compare` against a realised measure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv

TRUTH = {"mu": 0.0, "omega": 0.1, "alpha[1]": 0.12, "beta[1]": 0.83}
MODELS = ["garch", "ewma(0.94)", "constvar"]


@pytest.fixture(scope="module")
def days():
    found = jv.simulate("garch", TRUTH, 1500, 4, seed=3)
    noise = np.random.default_rng(0).chisquare(78, found.returns.shape) / 78
    return found.returns, found.volatility**2 * noise


def compared(returns, **options):
    return jv.compare(returns, MODELS, test_size=300, bds=False, n_boot=100, **options)


def test_losses_are_those_of_a_plain_formula(days):
    returns, measure = days[0], days[1].copy()
    measure.iloc[-5, 0] = 0.0
    with pytest.warns(jv.FlagWarning, match="0: 1 of 300 days"):
        found = compared(returns, proxy=measure * 0.6e-4)
    scaled = measure.where(measure > 0) * returns[:1200].var(ddof=0) / measure[:1200].mean()
    for model in MODELS:
        h = found.forecasts[model].volatility ** 2
        table = found.out_of_sample.xs(model, level="model")
        assert_allclose(table["qlike"], (np.log(h) + scaled / h).mean())
        assert_allclose(table["rmse"], ((scaled - h) ** 2).mean() ** 0.5)
        assert list(table["nobs"]) == [299, 300, 300, 300]


def test_a_precise_proxy_sharpens_the_tests_and_leaves_the_backtests(days):
    plain, sharp = compared(days[0]), compared(days[0], proxy=days[1], scale_proxy=False)
    assert sharp.backtests.equals(plain.backtests)
    assert (sharp.out_of_sample.xs("garch", level="model")["rank"] == 1).all()
    assert sharp.out_of_sample["in_mcs"].sum() == 4 < plain.out_of_sample["in_mcs"].sum()


def test_an_unscaled_proxy_in_other_units_is_warned_of(days):
    with pytest.warns(jv.DataWarning, match="biases the ranking"):
        compared(days[0], proxy=days[1] / 1e4, scale_proxy=False)
    with pytest.warns(jv.DataWarning, match="pass it as proxy="):
        compared(days[0], realised=days[1])


def test_a_bad_value_does_not_set_the_scale_and_a_volatility_is_named(days):
    returns, measure = days[0], days[1].copy()
    clean = compared(returns, proxy=measure).out_of_sample["qlike"]
    with pytest.warns(jv.DataWarning, match="Give its square"):
        compared(returns, proxy=np.sqrt(measure))
    measure.iloc[100, 0] *= 1e4
    with pytest.warns(jv.FlagWarning, match="extreme_measure"):
        assert_allclose(compared(returns, proxy=measure).out_of_sample["qlike"], clean, atol=0.005)
