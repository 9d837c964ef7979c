"""HAR estimates and forecasts, against published values, other libraries and plain loops."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch.univariate import HARX
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import jaxvol as jv
from tests.oracles.har import regression, simulate

MODELS = ("har", "loghar", "harq")
X, RQ = simulate(400, 4)
RAGGED = X.copy()
RAGGED.iloc[:70, 1] = RAGGED.iloc[[100, 101, 250], 2] = RAGGED.iloc[-41:, 3] = np.nan

pytestmark = pytest.mark.filterwarnings("ignore:.* are flagged '(ended|missing_measure)'")


def fit(x, model, quarticity=RQ, **options):
    return jv.realised.har(x, model, quarticity=quarticity if model == "harq" else None, **options)


def test_the_published_estimates_reproduce(data_dir):
    table = pd.read_csv(data_dir / "sp500_realised.csv", index_col=0)
    har, harq = fit(table["RV"], "har"), fit(table["RV"], "harq", table["RQ"])
    assert_allclose(har.params, [0.1123142, 0.2273436, 0.4903494, 0.1863766], rtol=0, atol=5e-8)
    assert harq.mse == pytest.approx(2.3569625, abs=5e-8)
    assert (har.flags, harq.flags) == ("", "")


@pytest.mark.parametrize("bandwidth", [None, 0, 13, 350])
@pytest.mark.parametrize("model", MODELS)
def test_inference_agrees_with_statsmodels(model, bandwidth):
    har = fit(RAGGED, model)
    for name in har:
        x = RAGGED[name].dropna()
        quarticity = RQ[name] if model == "harq" else None
        y, rows, _ = regression(np.log(x) if model == "loghar" else x, quarticity)
        lags = int(4 * (len(y) / 100) ** (2 / 9)) if bandwidth is None else bandwidth
        ols = sm.OLS(y, rows).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
        assert_allclose(har.params.loc[name], ols.params, rtol=1e-9)
        assert_allclose(har.cov(bandwidth).loc[name], ols.cov_params(), rtol=1e-8)
        assert_allclose(har.std_errors(bandwidth).loc[name], ols.bse, rtol=1e-9)
        assert_allclose(har.pvalues(bandwidth).loc[name], ols.pvalues, atol=1e-9)
        assert_allclose(har.conf_int(0.9, bandwidth).loc[name], ols.conf_int(0.1), atol=1e-9)
        fitted = np.exp(ols.fittedvalues + ols.scale / 2) if model == "loghar" else ols.fittedvalues
        assert_series_equal(har.fitted_values[name].dropna(), fitted.rename(name), check_freq=False)
        errors = x[y.index] - fitted
        assert_allclose(har.residuals[name].dropna(), errors, atol=1e-9)
        assert har.nobs[name] == len(y)
        assert har.mse[name] == pytest.approx((errors**2).mean())
        assert har.rsquared[name] == pytest.approx(1 - har.mse[name] / x[y.index].var(ddof=0))


@pytest.mark.parametrize("lags", [(1, 5, 22), (1,), (2, 7, 10, 30)])
@pytest.mark.parametrize("model", ["har", "loghar"])
def test_estimates_and_forecasts_agree_with_arch(model, lags):
    har = fit(RAGGED, model, lags=lags)
    variance = har.forecast(30).variance
    for name in har:
        x = RAGGED[name].dropna().to_numpy()
        peer = HARX(np.log(x) if model == "loghar" else x, lags=lags, rescale=False).fit(disp="off")
        assert_allclose(har.params.loc[name], peer.params.iloc[:-1], rtol=1e-9)
        ahead = peer.forecast(horizon=30)
        expected = ahead.mean.iloc[-1]
        if model == "loghar":  # arch does not correct its variance for degrees of freedom.
            unbiased = ahead.variance.iloc[-1] * peer.nobs / (peer.nobs - len(lags) - 1)
            expected = np.exp(expected + unbiased / 2)
        assert_allclose(variance.loc[name], expected, rtol=1e-9)


def test_harq_forecasts_each_step_by_its_own_regression():
    variance = fit(RAGGED, "harq").forecast(6).variance
    for name in X:
        for step in (1, 2, 6):
            y, rows, last = regression(RAGGED[name].dropna(), RQ[name], lead=step)
            assert variance.loc[name, step] == pytest.approx(last @ sm.OLS(y, rows).fit().params)


def test_a_forecast_knows_its_dates_and_sums():
    with pytest.warns(jv.FlagWarning, match="'ended'"):
        ahead = fit(RAGGED, "har").forecast(5)
    assert list(ahead.origin) == [*[X.index[-1]] * 3, X.index[-42]]
    assert list(ahead.flags) == ["", "", "missing_measure", "ended"]
    assert list(ahead.variance.columns) == [1, 2, 3, 4, 5]
    assert_frame_equal(ahead.cumulative.volatility**2, ahead.variance.cumsum(axis=1))
    assert_frame_equal(ahead.annualised_volatility, ahead.volatility * 252**0.5)
    assert_allclose(ahead.cumulative.annualised_volatility[5] ** 2, 252 * ahead.variance.T.mean())
    undated = fit(X.to_numpy(), "har")
    with pytest.raises(ValueError, match="periods_per_year=252"):
        _ = undated.forecast().annualised_volatility
    assert list(undated.forecast(periods_per_year=365).periods_per_year) == [365] * 4


def test_a_negative_forecast_is_replaced_and_counted():
    quarticity, harq = RQ.copy(), fit(X, "harq")
    name = harq.params["quarticity"].idxmin()
    assert harq.params.loc[name, "quarticity"] < 0
    quarticity.loc[X.index[-1], name] = 1e8
    with pytest.warns(jv.DataWarning, match="replaced 1 of all 4 forecasts"):
        ahead = fit(X, "harq", quarticity).forecast()
    assert ahead.variance.loc[name, 1] == pytest.approx(X[name].mean())
    assert list(ahead.replaced[1]) == list(X.columns == name)


@pytest.mark.parametrize("model", MODELS)
def test_an_explosive_fit_is_flagged_and_its_forecasts_stay_sane(model):
    x = X["S0"] ** 0.3 * np.exp(np.exp(np.linspace(-2, 1.5, len(X))) * 1.5)
    with pytest.warns(jv.FlagWarning, match="'integrated'"):
        har = fit(x, model, RQ["S0"])
    with pytest.warns(jv.DataWarning, match="insanity filter"):
        ahead = har.forecast(1000)
    assert "integrated" in ahead.flags
    assert ahead.variance.between(x.min(), x.max()).all()


def test_log_errors_far_from_normal_get_a_warning():
    squared_returns = np.random.default_rng(0).normal(size=1000) ** 2
    with pytest.warns(jv.DataWarning, match="errors in logs as normal"):
        fit(squared_returns, "loghar").forecast()


@pytest.mark.parametrize("scale", [1e-8, 1e-4, 1e6])
@pytest.mark.parametrize("model", MODELS)
def test_units_only_scale_the_results(model, scale):
    har, scaled = fit(RAGGED, model), fit(RAGGED * scale, model, RQ * scale**2)
    slopes = ["daily", "weekly", "monthly"]
    assert_allclose(scaled.params[slopes], har.params[slopes], atol=1e-9)
    assert_allclose(scaled.std_errors()[slopes], har.std_errors()[slopes], rtol=1e-8)
    assert_allclose(scaled.forecast(9).variance, scale * har.forecast(9).variance, rtol=1e-8)
    assert list(scaled.flags) == list(har.flags)


@pytest.mark.parametrize("model", MODELS)
def test_one_series_loses_the_series_axis(model):
    har, alone = fit(RAGGED, model), fit(RAGGED["S2"], model, RQ["S2"])
    for one in (alone, har["S2"]):
        assert_series_equal(one.params, har.params.loc["S2"], check_exact=True)
        assert_series_equal(one.std_errors(3), har.std_errors(3).loc["S2"], check_exact=True)
        assert_series_equal(one.forecast(3).variance, har.forecast(3).variance.loc["S2"])
        assert (one.status, one.nobs, one.flags) == ("converged", 375, "missing_measure")
        assert "missing_measure' (3 of 400 days" in one.summary()
    assert list(har[har.flags == ""]) == ["S0", "S1"]
    assert har[[]].forecast(2).variance.shape == (0, 2)


def test_tables_and_text():
    har = fit(RAGGED, "harq")
    assert list(har.params) == ["const", "daily", "weekly", "monthly", "quarticity"]
    assert list(fit(X, "har", lags=[1, 10]).params) == ["const", "daily", "mean[10]"]
    assert_allclose(har.to_frame(2)["weekly_se"], har.std_errors(2)["weekly"])
    assert list(har.to_frame()["flags"]) == list(har.flags)
    assert repr(har) == "<HARFit harq(1,5,22) on 4 series: 4 converged; 2 flagged>"
    assert "Flagged 'ended': 1 series (S3)" in har.summary()
