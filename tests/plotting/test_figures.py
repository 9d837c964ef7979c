"""The figures draw the numbers of the results that they show."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tsa.stattools import acf

import jaxvol as jv

PARAMS = {"mu": 0.05, "omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
# As mathematics this is malformed, and Matplotlib would raise on drawing it.
NAME = "$a_$ <b>"
# The returns are in per cent, on weekdays.
ROOT = np.sqrt(252)


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def returns():
    table = jv.simulate("garch", PARAMS, 600, 2, seed=1).returns
    table = table.set_axis(["A", NAME], axis=1).set_axis(pd.bdate_range("2020", periods=600))
    table.iloc[[0, 1, 300], 1] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(returns):
    return jv.fit(returns)


def heights(figure, panel=0):
    return [line.get_ydata() for line in figure.axes[panel].lines]


def test_volatility_and_its_bands(fit, returns):
    figure = fit[NAME].plot(level=0.8)
    figure.savefig(io.BytesIO())
    assert_array_equal(heights(figure)[0], returns[NAME].dropna())
    assert_allclose(heights(figure, 1)[0], ROOT * fit.volatility[NAME].dropna())
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), fit.interval(0.8).upper[NAME].max())


def test_violations_are_those_of_the_backtest_on_the_callers_axes(fit):
    figure, ax = pyplot.subplots()
    assert fit[NAME].plot("var", level=0.05, ax=ax) is figure
    assert len(heights(figure)[2]) == fit[NAME].backtest(0.05)["violations"] > 0


def test_fan_qq_acf_and_news_impact(fit):
    one = fit[NAME]
    widest = one.plot("fan", horizon=5).axes[0].patches[0].get_data()
    assert_allclose([widest.baseline, widest.values], one.forecast(5).interval(0.99))
    assert_allclose(one.plot("qq").axes[0].lines[0].get_data(), one.qq())
    bars = one.plot("acf", lags=5).axes[1].patches
    assert_allclose([bar.get_height() for bar in bars], one.acf(5, "squares"))
    assert_allclose(heights(one.plot("news_impact"))[0], np.sqrt(252 * one.news_impact()))


def test_the_wildest_regime_lies_on_the_axis(returns):
    fit = jv.fit(returns["A"] * np.repeat([1, 4, 1], 200), "markov(2)")
    outline = fit.plot("regimes").axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert np.isin(fit.regime_probabilities()[2], outline).all()
    z, density = fit.plot("histogram").axes[0].lines[0].get_data()
    assert_allclose([np.trapezoid(density * z**power, z) for power in (0, 2)], 1, atol=0.1)


def test_the_universe_survives_a_series_that_was_not_fitted(returns):
    with pytest.warns(jv.DataWarning):
        fit = jv.fit(returns.assign(empty=np.nan))
    figure = fit.plot()
    assert_allclose(heights(figure)[0], ROOT * fit.volatility.median(axis=1))
    assert sum(bar.get_height() for bar in figure.axes[2].patches) == 2
    with pytest.raises(ValueError, match="too_short"):
        fit["empty"].plot()


def test_tail(returns):
    tail = jv.risk.fit_tail(-returns, k=50)
    figure = tail.plot(NAME)
    losses, probabilities = figure.axes[0].lines[1].get_data()
    assert_allclose(losses[:40], tail.quantile(probabilities[:40]).loc[NAME])
    assert_allclose(heights(figure, 1)[0], tail.stability().loc[NAME, "shape"])


def test_breaks(returns):
    shifted = returns.mul(np.repeat([1, 4], 300), axis=0)
    figure = jv.breaks.plot(shifted, series=NAME)
    assert_allclose(heights(figure, 1)[0], jv.breaks.cusum_path(shifted[NAME]).dropna())
    drawn = [line.get_xdata()[0] for line in figure.axes[0].lines[3:]]
    assert drawn == jv.breaks.icss(shifted[NAME])["location"].tolist() != []
    assert "by score" in figure.axes[0].get_title("left")


def test_quantile_coefficients(returns):
    fit = jv.qar.fit(returns, taus=(0.25, 0.5, 0.75))
    assert_allclose(heights(fit.plot(NAME), 1)[0], fit[NAME].params["ar[1]"])


def test_quantile_residuals_and_forecasts(returns):
    y = returns[NAME].dropna()
    fit = jv.qar.fit(returns[:500], taus=(0.1, 0.9)).update(returns[500:])
    mu, slope = fit[NAME].params.loc[0.9]
    quantile = (mu + slope * y.shift()).dropna()
    outcomes, _, upper = heights(fit.plot(NAME, show="forecasts"))
    assert_allclose([outcomes, upper], [y[-100:], quantile[-100:]])
    residuals = y[1:] - quantile
    assert_allclose(heights(fit.plot(NAME, show="residuals"), 1)[0], residuals)
    figure = fit.plot(NAME, show="acf", lags=3)
    figure.savefig(io.BytesIO())
    assert_allclose([bar.get_height() for bar in figure.axes[1].patches], acf(residuals)[1:4])
    squares = (residuals - residuals.mean()).to_numpy() ** 2
    bound = figure.axes[1].collections[0].get_segments()[3][0, 1]
    assert bound == pytest.approx(1.96 * np.sqrt(squares[1:] @ squares[:-1]) / squares.sum())


def test_a_histogram_lies_under_the_fitted_and_the_normal_density(returns):
    y = returns["A"].mask(returns.index == returns.index[200], -8.0)
    fit = jv.filter(y, "garch+t", PARAMS | {"nu": 5})
    ax = fit.plot("histogram").axes[0]
    z, fitted = ax.lines[0].get_data()
    assert_allclose(fitted, stats.t.pdf(z, 5, scale=np.sqrt(0.6)), rtol=1e-3)
    assert_allclose(ax.lines[1].get_ydata(), stats.norm.pdf(z))
    bars, edges, _ = ax.patches[0].get_data()
    assert_allclose(600 * bars * np.diff(edges), np.histogram(fit.std_residuals, edges)[0])
    assert "1 out of range" in ax.get_xlabel()


def test_taylors_autocorrelations(returns, fit):
    taylor = jv.fit(returns[NAME], "taylor")
    ax = taylor.plot("taylor", lags=15).axes[0]
    sample = acf(taylor.residuals.dropna().abs(), nlags=15)[1:]
    assert_allclose([bar.get_height() for bar in ax.patches], sample)
    lags = np.arange(1, 16)
    k, phi = optimize.curve_fit(lambda j, k, phi: k * phi**j, lags, sample, (0.2, 0.9))[0]
    assert_allclose(ax.lines[0].get_ydata(), k * phi**lags, atol=1e-4)
    with pytest.raises(ValueError, match="Fit 'taylor'"):
        fit["A"].plot("taylor")


def test_several_models_in_one_panel(returns):
    with pytest.warns(jv.JaxvolWarning):
        choice = jv.select(returns.assign(empty=np.nan), ["constvar", "garch"])
    expected = [ROOT * fit.volatility[NAME].dropna() for fit in choice.fits.values()]
    assert_allclose(heights(choice.plot("volatility", series=NAME)), expected)
    ax = choice.plot("histogram", series=NAME).axes[0]
    assert [line.get_label() for line in ax.lines] == choice.table.loc[
        NAME
    ].sort_values().index.tolist()
    with pytest.raises(ValueError, match="No model could be fitted to 'empty'"):
        choice.plot("volatility", series="empty")
    race = jv.compare(returns["A"], ["constvar", "garch"], test_size=50, bds=False)
    assert_allclose(heights(race.plot())[1], ROOT * race.forecasts["garch"].volatility.dropna())
    assert len(heights(race.plot("histogram"))) == 2


def test_monte_carlo():
    study = jv.monte_carlo(
        jv.Design("garch", PARAMS),
        {"mean": lambda y: y.mean().to_frame("mu")},
        n_obs=600,
        replicates=20,
        seed=1,
    )
    figure = study.plot("mu")
    shares, edges, _ = figure.axes[0].patches[0].get_data()
    assert_allclose(20 * shares, np.histogram(study.results["value"], edges)[0])
    assert figure.axes[0].lines[0].get_xdata()[0] == PARAMS["mu"]


def test_rolling(returns):
    rolling = jv.rolling(returns, window=500, refit_every=100)
    assert_allclose(heights(rolling.plot(series=NAME))[1], rolling.value_at_risk()[NAME].dropna())
    volatility = ROOT * rolling.volatility
    assert_allclose(heights(rolling.plot("volatility", series="A"), 1)[0], volatility["A"].dropna())
    assert_allclose(heights(rolling.plot())[0], volatility.median(axis=1).dropna())
    with pytest.raises(ValueError, match="series must name one"):
        rolling.plot("var")


def test_mistakes_name_the_remedy(fit, monkeypatch):
    with pytest.raises(ValueError, match=r"fit\['A'\].plot\('qq'\)"):
        fit.plot("qq")
    with pytest.raises(ValueError, match="Omit ax"):
        fit.plot(ax=pyplot.subplots()[1])
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="pip install matplotlib"):
            fit.plot()


def test_a_notebook_shows_estimates_and_names_as_text(fit):
    for html in (fit._repr_html_(), fit[NAME]._repr_html_()):
        assert "$a_$ &lt;b&gt;" in html
        assert f"{fit.params.loc[NAME, 'beta[1]']:.4g}" in html
