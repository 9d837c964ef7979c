"""Real, ragged, dirty series: nearly all converge, and to a maximum as high as that of `arch`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.references.peer import fit_with_arch

# A few hopeless series are expected, and the tests count them.
pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")

MIN_SHARE_CONVERGED = {
    "const+garch(1,1)+normal": 0.995,
    "ar(1)+gjr(1,1)+t": 0.995,
    "const+egarch(1,1)+t": 0.97,
}


def read(path, every=1):
    columns = range(0, len(pd.read_csv(path, nrows=0).columns), every)
    prices = pd.read_csv(path, index_col=0, usecols=columns)
    logs = np.log(prices.where(prices > 0))
    returns = 100 * (logs - logs.ffill().shift())
    return returns.loc[:, returns.count() >= 250]


@pytest.fixture(scope="module")
def stocks(data_dir):
    return read(data_dir / "universe_nyse_2008_2017.csv.gz", every=7)


@pytest.fixture(scope="module")
def currencies(data_dir):
    return read(data_dir / "universe_fx_ecb.csv.gz")


@pytest.fixture(scope="module")
def fit_to_a_few(stocks):
    return cache(lambda variance: jv.fit(stocks.iloc[:, ::40], f"{variance}+t"))


def far_below_arch(returns, text):
    fit = jv.fit(returns, text, init="backcast", zeros="keep")
    peer = {name: fit_with_arch(y.dropna(), text).loglikelihood for name, y in returns.items()}
    shortfall = pd.Series(peer) - fit.loglik
    return shortfall[~(shortfall <= 0.01)].to_dict()


@pytest.mark.parametrize("text", MIN_SHARE_CONVERGED)
def test_stocks_converge(stocks, text):
    fit = jv.fit(stocks, text)
    assert len(fit) > 350
    assert fit.converged.mean() >= MIN_SHARE_CONVERGED[text], fit.status[~fit.converged]
    assert np.isfinite(fit.params[fit.converged]).all(axis=None)


@pytest.mark.parametrize("text", MIN_SHARE_CONVERGED)
def test_stocks_are_not_below_arch(stocks, text):
    below = far_below_arch(stocks.iloc[:, ::11], text)
    # EGARCH may miss 3% of the time, which is one series here.
    assert len(below) <= ("egarch" in text), below


@pytest.mark.parametrize("text", MIN_SHARE_CONVERGED)
def test_floating_currencies_converge_and_pegs_get_a_status(currencies, text):
    fit = jv.fit(currencies, text)
    floating = (currencies == 0).sum() < 0.2 * currencies.count()
    assert floating.sum() > 30
    assert fit.converged[floating].all(), fit.status[~fit.converged]
    assert np.isfinite(fit.loglik[fit.converged]).all()


def test_currencies_are_not_below_arch(currencies):
    # The Estonian kroon never moved, so it has no likelihood.
    assert far_below_arch(currencies.drop(columns="EEK"), "garch(1,1)") == {}


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        *(("hentschel", name) for name in ("garch", "gjr", "tgarch", "avgarch", "nagarch")),
        *(("hentschel", name) for name in ("narch", "aparch")),
        ("avgarch", "tgarch"),
        ("aparch", "tgarch"),
    ],
)
@pytest.mark.slow
def test_a_model_does_not_end_below_one_that_it_nests(fit_to_a_few, larger, smaller):
    large, small = fit_to_a_few(larger), fit_to_a_few(smaller)
    # Where the variance collapses onto runs of zeros there is no maximum, and rounding alone
    # decides whether the search ends on a bound or fails.
    collapsed = large.volatility.min() < 1e-12 * large.residuals.std()
    assert collapsed.sum() <= 1
    assert (large.converged | collapsed).all(), large.status
    assert (large.loglik >= small.loglik - 0.01).all(), large.loglik - small.loglik
