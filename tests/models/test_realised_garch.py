"""Realised GARCH, against a plain loop and the published fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxvol as jv
from tests.checks import assert_identical
from tests.compiling import slow
from tests.oracles.realised import realised_garch

MEASUREMENT = {"xi": -0.3, "phi": 1.05, "tau[1]": -0.07, "tau[2]": 0.06, "sigma_u": 0.5}
NORMAL = {"mu": 0.03, "omega": 0.1, "gamma[1]": 0.35, "beta[1]": 0.58, **MEASUREMENT}
TRUTH = NORMAL | {"nu": 8.0}
MODEL = "realgarch+t"
with_gaps = pytest.mark.filterwarnings("ignore:.*'missing_measure'")


@pytest.fixture(scope="module")
def days():
    found = jv.simulate(MODEL, TRUTH, 1200, 3, seed=4)
    dates = pd.bdate_range("2015-01-01", periods=1200)
    return [
        x.set_axis(dates).set_axis(list("abc"), axis=1) for x in (found.returns, found.realised)
    ]


@pytest.fixture(scope="module")
def fit(days):
    return jv.fit(days[0], MODEL, realised=days[1])


def spoiled(measure):
    measure = measure.copy()
    measure.iloc[[0, 50, 51, 700], 0] = [np.nan, 0, -1, np.inf]
    return measure


@with_gaps
@pytest.mark.parametrize("engine", ["simd", slow("xla"), slow("gpu")])
def test_the_fit_is_the_maximum_of_a_plain_loop(days, engine, monkeypatch):
    monkeypatch.setenv("JAXVOL_GPU_DEVICE", "cpu")
    returns, measure = days[0], spoiled(days[1])
    fit = jv.fit(returns, MODEL, realised=measure, engine=engine)
    for name in "ab":
        x, best = measure[name].replace(np.inf, np.nan), fit.params.loc[name]

        def loop(p, name=name, x=x):
            return realised_garch(p, returns[name] - p["mu"], x)

        variances, of_returns, of_measure = loop(best)
        assert_allclose(fit.volatility[name] ** 2, variances, rtol=1e-10)
        assert fit.returns_loglik[name] == pytest.approx(of_returns, abs=1e-7)
        assert fit.loglik[name] == pytest.approx(of_returns + of_measure, abs=1e-7)
        for parameter, error in fit.std_errors("hessian").loc[name].items():
            up, down = (
                sum(loop(best.to_dict() | {parameter: best[parameter] + step})[1:])
                for step in (1e-3 * error, -1e-3 * error)
            )
            assert abs(up - down) / 2e-3 < 1e-2, parameter


def test_further_lags_a_mean_and_regressors_follow_the_loop(days):
    (y, x), dummy = (table["a"] for table in days), (np.arange(1200) % 5 == 0) * 1.0
    params = NORMAL | {"ar[1]": 0.1, "gamma[2]": -0.1, "beta[2]": 0.1, "omega[x0]": 0.2}
    found = jv.filter(y, "ar(1)+realgarch(2,2)", params, realised=x, variance_x=dummy)
    residuals = (y - 0.03 - 0.1 * y.shift())[1:]
    variances, *logliks = realised_garch(params, residuals, x[1:], shifts=0.2 * dummy[1:])
    assert_allclose(found.volatility[1:] ** 2, variances, rtol=1e-10)
    assert found.loglik == pytest.approx(sum(logliks))


def test_the_published_fit(data_dir):
    table = 100 * pd.read_csv(data_dir / "spy_realised_kernel.csv", index_col=0)[:"2008"]
    y, x = table["SPY_OC"], table["SPY_RK"]
    fit = jv.fit(y, "zero+realgarch(2,1)", realised=x)
    names = ["omega", "beta[1]", "gamma[1]", "gamma[2]", *MEASUREMENT]
    paper = [0.0412, 0.7012, 0.4507, -0.1760, -0.1800, 1.0375, -0.0678, 0.0702, 0.1454**0.5]
    same_file = [0.0391, 0.7004, 0.4488, -0.1740, -0.1727, 1.0399, -0.0675, 0.0697, 0.1454**0.5]
    errors = fit.std_errors()[names]
    assert (np.abs(fit.params[names] - paper) < errors / 8).all()
    assert (np.abs(fit.params[names] - same_file) < errors / 16).all()

    # What is left is the initialisation: with rugarch's, the loop gives the published maximum.
    def cost(point):
        return -sum(
            realised_garch(dict(zip(names, point, strict=True)), y, x, fixed_start=True)[1:]
        )

    assert -cost(same_file) == pytest.approx(-2393.39, abs=0.01)
    assert fit.loglik == pytest.approx(-2393.39, abs=0.2)
    assert minimize(cost, same_file, options={"maxiter": 2}).fun > 2393.38


def test_estimates_and_their_errors_recover_the_truth():
    design = jv.Design(MODEL, TRUTH)
    table = jv.monte_carlo(design, MODEL, n_obs=2000, replicates=200, seed=0).summary()
    table = table.droplevel([0, 1, 2]).loc[list(TRUTH)]
    assert not table["failed"].any()
    assert (table["bias"].abs() < 0.35 * table["sd"]).all()
    assert table["coverage"].between(0.89, 0.99).all()


@pytest.mark.parametrize(("of_returns", "of_measure"), [(0.01, 1e-4), (0.01, 1), (1, 1e-9)])
def test_units_change_only_the_intercepts(days, fit, of_returns, of_measure):
    other = jv.fit(days[0] * of_returns, MODEL, realised=days[1] * of_measure)
    assert_allclose(other.volatility, fit.volatility * of_returns, rtol=1e-5)
    assert_allclose(other.persistence, fit.persistence, rtol=1e-6)


@pytest.mark.parametrize("fixed", [{"phi": 1.0}, {"xi": -4.9}, {"omega": 1.7}])
def test_fixed_values_hold_in_the_units_given(days, fixed):
    y, x = days[0]["a"], days[1]["a"] / 100
    held = jv.fit(y, MODEL, realised=x, fixed=fixed)
    assert held.params[list(fixed)].to_dict() == fixed
    assert held.loglik == pytest.approx(
        sum(realised_garch(held.params, y - held.params["mu"], x)[1:])
    )
    assert held.loglik > jv.fit(y, MODEL, realised=x).loglik - 5


def test_variance_targeting_sets_the_mean_log_variance(days):
    y, x = days[0]["a"], days[1]["a"] / 100
    p = jv.fit(y, MODEL, realised=x, variance_targeting=True).params
    level = (p["omega"] + p["gamma[1]"] * p["xi"]) / (1 - p["beta[1]"] - p["gamma[1]"] * p["phi"])
    assert np.exp(level) == pytest.approx(y.var(ddof=0))


def test_exact_forecasts_equal_a_simulation_in_numpy(days):
    y, x = days[0]["a"], days[1]["a"]
    p = NORMAL | {"gamma[1]": 0.45, "gamma[2]": -0.12}
    fit = jv.filter(y, "realgarch(2,1)", p, realised=x)
    exact, rng = fit.forecast(8), np.random.default_rng(0)
    level, previous, means = np.log(exact.variance[1]), np.log(x.iloc[-1]), []
    for _ in range(8):
        means.append(np.exp(level).mean())
        z, u = rng.standard_normal((2, 400_000))
        measure = p["xi"] + p["phi"] * level + p["tau[1]"] * z + p["tau[2]"] * (z**2 - 1) + 0.5 * u
        level = p["omega"] + p["beta[1]"] * level + 0.45 * measure - 0.12 * previous
        previous = measure
    assert exact.method == "exact"
    assert_allclose(exact.variance, means, rtol=3e-3)
    assert_allclose(fit.forecast(8, method="simulation", n_paths=50_000).variance, means, rtol=0.01)
    assert fit.unconditional_variance == pytest.approx(fit.forecast(600).variance.iloc[-1])


def test_gaps_are_flagged_and_leave_other_series_alone(days, fit, tmp_path):
    measure = spoiled(days[1]).drop(columns="c")
    with (
        pytest.warns(jv.FlagWarning, match="'missing_measure' .a: 4 of 1,200 days"),
        pytest.warns(jv.DataWarning, match="too_short"),
    ):
        found = jv.fit(days[0], MODEL, realised=measure)
    assert list(found.status) == ["converged", "converged", "too_short"]
    assert list(found.flags) == ["missing_measure", "", "missing_measure"]
    assert_identical(found[["b"]], fit[["b"]])
    found.save(tmp_path / "fit.jaxvol")
    assert jv.load(tmp_path / "fit.jaxvol").flag_details.equals(found.flag_details)


@pytest.mark.filterwarnings("ignore:.*'jump'")
@pytest.mark.parametrize("revise", [False, True])
def test_an_update_warns_of_a_gap_and_survives_an_outlier_in_it(days, fit, revise):
    row = pd.DataFrame({"a": -70.0, "b": 0.5, "c": 0.1}, [pd.Timestamp("2019-08-08")])
    with pytest.warns(jv.FlagWarning, match="1 of 3 series are flagged 'missing_measure'"):
        later = fit.update(row, realised=row.assign(a=np.nan), revise=revise)
    assert 1 < later.forecast().volatility.loc["a", 1] / fit.forecast().volatility.loc["a", 1] < 2


def test_other_units_in_an_update_or_a_filter_are_warned_of(days, fit):
    y, x = days
    early = jv.fit(y[:-1], MODEL, realised=x)
    with (
        pytest.warns(jv.FlagWarning, match="extreme_measure"),
        pytest.warns(jv.DataWarning, match="realised are over 400 times"),
    ):
        early.update(y[-1:], realised=x[-1:] / 1e4)
    with pytest.warns(jv.DataWarning, match="far from the size of the returns"):
        jv.filter(y, MODEL, fit.params, realised=x / 1e4)


def test_a_measure_that_is_not_one_is_caught(days):
    y, x = days
    with pytest.raises(ValueError, match="Pass realised="):
        jv.fit(y, MODEL)
    with pytest.raises(ValueError, match="often negative"):
        jv.fit(y, MODEL, realised=np.log(x))
    with pytest.warns(jv.DataWarning, match="No model here reads the input 'realised'"):
        jv.fit(y, "garch", realised=x)
    with pytest.raises(ValueError, match="needs a realised measure"):
        jv.loglik(MODEL, TRUTH, y["a"])


@pytest.mark.parametrize(("shift", "said"), [(0, ""), (1, "a day late"), (-1, "look-ahead")])
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")
def test_a_measure_that_is_a_day_out_is_flagged(data_dir, shift, said):
    path = data_dir / "ohlc_us_stocks.csv"
    x = np.log(jv.read_prices(path, field="high") / jv.read_prices(path, field="low")) ** 2
    returns = np.log(jv.read_prices(path)).diff()[2:-1]
    fit = jv.fit(returns, MODEL, realised=x.assign(KO=x["KO"].shift(shift)))
    assert said in fit.flag_details["KO"]
    assert list(fit.flags[fit.flags != ""].index) == ["KO"] * bool(shift)


@pytest.mark.parametrize("revise", [False, True])
@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_one_extreme_measure_is_flagged_for_its_series(days, factor, revise):
    y, x = days
    early, last = jv.fit(y[:-1], MODEL, realised=x), x[-1:] * [1, factor, 1]
    with pytest.warns(jv.FlagWarning, match="1 of 3 series are flagged 'extreme_measure'"):
        later = early.update(y[-1:], realised=last, revise=revise)
    assert list(later.forecast().flags) == ["", "extreme_measure", ""]


def test_exploding_paths_are_named_and_spoil_no_bootstrap():
    wild = TRUTH | {"tau[2]": 0.1, "nu": 3.5}
    with pytest.warns(jv.DataWarning, match="leaps"):
        found = jv.simulate(MODEL, wild, 1200, 60, seed=0)
    calm = (found.volatility.max() / found.volatility.median()).idxmin()
    fit = jv.fit(found.returns[calm], MODEL, realised=found.realised[calm])
    with pytest.warns(jv.ConvergenceWarning):
        spread = fit.bootstrap(100).std_errors()
    assert spread["tau[2]"] < 2 * fit.std_errors()["tau[2]"]


def test_only_the_returns_part_meets_a_plain_model(days, fit):
    y, x = days
    chosen = jv.select(y, ["garch+t", MODEL], realised=x)
    assert_allclose(chosen.table[MODEL], -2 * fit.returns_loglik + 5 * np.log(1200))
    assert_allclose(chosen.table["garch+t"], chosen.fits["garch+t"].bic)
    assert_allclose(jv.select(y, ["realgarch", MODEL], realised=x).table[MODEL], fit.bic)
    compared = jv.compare(y, ["garch+t", MODEL], test_size=200, realised=x, bds=False)
    partial = compared.in_sample.xs(MODEL, level="model")["loglik"]
    assert_allclose(partial, jv.fit(y[:1000], MODEL, realised=x).returns_loglik)
    with pytest.raises(ValueError, match="same measure"):
        jv.lr_test(chosen.fits["garch+t"], fit)


def test_the_bootstrap_draws_the_measure_too(fit):
    spread = fit[["a"]].bootstrap(100).params.std()
    assert (spread / fit.std_errors().loc["a"]).drop("nu").between(0.7, 1.4).all()
