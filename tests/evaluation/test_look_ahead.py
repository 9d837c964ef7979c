"""Changing the data from a day onward changes no forecast for that day or before."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from jaxvol.models.registry import TERMS
from tests.compiling import slow

DAY = 404
SLOTS = ("variance", "regimes", "distribution", "in-mean term")
NAMES = [name for name, term in TERMS.items() if term.slot in SLOTS]
MODELS = [
    *(slow(name) if name == "figarch" else name for name in NAMES),
    "zero+arma(1,1)",
    "ar(2)+ewma_abs(ls)",
    "ewma(0.94)",
]


def figures(rolled):
    """Yield every kind of out-of-sample figure, as an array over time."""
    yield from (rolled.mean, rolled.volatility)
    for method in ("model", "empirical", "evt"):
        yield rolled.value_at_risk(0.01, method)
        yield rolled.expected_shortfall(0.01, method)
    yield rolled.value_at_risk(0.05, "evt", horizon=2, n_paths=50)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")
def test_the_future_changes_nothing(returns, model):
    y = returns["a"][:408].to_numpy()
    high = np.exp(0.01 * (np.abs(y) + 0.5))
    later = np.arange(len(y)) >= DAY
    noise = np.random.default_rng(0).lognormal(0, 0.5, len(y))

    def inputs(prices):
        if model == "realgarch":
            return {"realised": np.minimum(np.log(prices), 0.1) ** 2 * noise}
        return {"high": prices, "low": np.ones_like(y)}

    runs = [
        jv.rolling(data, model, window=400, refit_every=2, **inputs(prices))
        for data, prices in ((y, high), (np.where(later, 1 - 4 * y, y), high + later))
    ]
    # XLA's rounding depends on how many windows are still being searched.
    tolerance = 1e-7 if jv.Model.parse(model).extras.convolves else 0.0
    assert_allclose(*(run.params.loc[:DAY] for run in runs), rtol=tolerance, equal_nan=False)
    for plain, changed in zip(*map(figures, runs), strict=True):
        assert_allclose(changed[400 : DAY + 1], plain[400 : DAY + 1], tolerance, equal_nan=False)
    assert runs[0].volatility[407] != runs[1].volatility[407]


def test_nor_does_it_in_a_comparison(returns):
    changed = returns.copy()
    changed[850:] *= -3
    models, options = ["ar(1)+garch", "taylor"], {"test_size": 100, "refit_every": 7, "bds": False}
    plain, other = (jv.compare(data, models, **options) for data in (returns, changed))
    assert plain.in_sample.equals(other.in_sample)
    for model in models:
        for a, b in zip(*(figures(each.forecasts[model]) for each in (plain, other)), strict=True):
            assert a[:851].equals(b[:851])
