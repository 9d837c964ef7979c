"""Quantile regressions, against a linear-programme solver and published fits."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tsa.stattools import acf

import jaxvol as jv
from jaxvol.qar.standard_errors import bandwidths
from jaxvol.studies.qar import TAUS
from tests.oracles.designs import simulate

SHAPES = {
    "smooth": lambda rng, n: rng.standard_t(4, n),
    "ties": lambda rng, n: rng.integers(-2, 3, n).astype(float),
    "zeros": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.2),
    "binary": lambda rng, n: 1.0 * (rng.random(n) < 0.3),
    "outliers": lambda rng, n: rng.standard_cauchy(n) ** 2,
    "levels": lambda rng, n: 100.0 + np.cumsum(rng.integers(-1, 2, n)),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n_obs", [60, 1000])
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")
def test_the_check_loss_is_that_of_linprog_at_a_vertex(shape, n_obs):
    rng, taus = np.random.default_rng(0), [0.01, 0.25, 0.5, 0.9]
    series = np.column_stack([SHAPES[shape](rng, n_obs) for _ in range(3)])
    fit = jv.qar.fit(series, [1, 3], taus)
    assert fit.converged.all()
    for (name, tau), params in fit.params.iterrows():
        y = series[:, int(name)]
        x, y = np.c_[np.ones(n_obs - 3), y[2:-1], y[:-3]], y[3:]
        minimum = -optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=(tau - 1, tau)).fun
        residuals = y - x @ params
        assert residuals @ (tau - (residuals < 0)) == pytest.approx(minimum, rel=1e-8, abs=1e-10)
        assert fit.check_loss[name, tau] == pytest.approx(minimum, rel=1e-8, abs=1e-10)
        assert np.linalg.matrix_rank(x[np.abs(residuals) < 1e-11 * np.abs(y).max()]) == 3


def test_engel(data_dir):
    table = pd.read_csv(data_dir / "engel.csv")
    fit = jv.qar.fit(table["foodexp"], 0, [0.1, 0.5, 0.9], x=table["income"])
    published = [(110.14157, 0.40177), (81.48225, 0.56018), (67.35087, 0.68630)]
    assert_allclose(fit.params[["mu", "income"]], published, atol=6e-6)


def test_melbourne_equals_quantreg(data_dir):
    references = json.loads((data_dir / "r_reference_fits.json").read_text())
    expected = pd.DataFrame(references["quantreg_melbourne_qar1"]).T
    fit = jv.qar.fit(pd.read_csv(data_dir / "melbourne_maxtemp.csv")["tmax"], 1, [0.1, 0.5, 0.9])
    assert_allclose(fit.params, expected[["mu", "ar1"]].astype(float), rtol=1e-11)
    assert_allclose(fit.check_loss, expected["check_loss"].astype(float), rtol=1e-11)
    for kind in ("nid", "ker"):
        assert_allclose(fit.std_errors(kind), expected[f"se_{kind}"].tolist(), rtol=1e-5)


@pytest.mark.parametrize(
    ("design", "published"),
    [
        (4, [0.897, 0.897, 0.897, 0.897, 0.897, 0.897, 0.896]),
        (11, [0.657, 0.695, 0.733, 0.771, 0.809, 0.845, 0.882]),
        (12, [0.499, 0.517, 0.550, 0.716, 0.892, 0.927, 0.946]),
        (13, [0.860, 0.896, 0.934, 0.971, 1.008, 1.045, 1.083]),
    ],
)
def test_mean_slopes_of_souza(design, published):
    slopes = jv.qar.fit(simulate(design, 1000, 150), 1, TAUS).params["ar[1]"].unstack()
    errors = slopes.std() * np.sqrt(1 / 150 + 1 / 500)
    assert (np.abs(slopes.mean() - published) < 3 * errors + 5e-4).all()


@pytest.mark.parametrize("kind", ["iid", "nid", "ker", "boot"])
def test_standard_errors_equal_the_asymptotic_ones(kind):
    fit = jv.qar.fit(simulate(3, 1000, 60), 1, [0.2, 0.5])
    for tau, errors in fit.std_errors(kind, n_boot=40).groupby("tau"):
        size = np.sqrt(tau * (1 - tau) / 999) / stats.norm.pdf(stats.norm.ppf(tau))
        if kind == "ker":
            # Powell's kernel finds the density of the errors plus a normal of its own width.
            width = bandwidths(np.array([tau]), np.array([999]))[0, 0]
            dist = stats.norm(
                scale=np.hypot(1, np.diff(stats.norm.ppf([tau - width, tau + width]))[0])
            )
            size = np.sqrt(tau * (1 - tau) / 999) / dist.pdf(stats.norm.ppf(tau))
        assert_allclose(errors.mean(), [size, size * np.sqrt(0.75)], rtol=0.1)
    interval = fit[0].conf_int(0.9, kind, n_boot=5)
    expected = 2 * 1.6448536 * fit[0].std_errors(kind, n_boot=5).stack()
    assert_allclose(interval["upper"] - interval["lower"], expected)


@pytest.mark.parametrize("kind", ["iid", "nid", "ker"])
@pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")
def test_a_quantile_among_ties_has_no_standard_error(kind):
    fit = jv.qar.fit(SHAPES["zeros"](np.random.default_rng(0), 500), 2, 0.5)
    assert fit.std_errors(kind).isna().all(axis=None)


def test_gaps_units_and_bad_neighbours_change_nothing():
    y = simulate(11, 400, 1)[0]
    y[[0, 7, 200]] = np.nan
    table = y.to_frame("y").assign(
        small=y * 1e-8, flat=1.0, short=y[:15], empty=np.nan, infinite=y.fillna(np.inf)
    )
    table["alternating"] = np.resize([1.0, 2.0], 400)
    with pytest.warns(jv.JaxvolWarning):
        fit = jv.qar.fit(table, 2)
    expected = ["constant", "too_short", "too_short", "non_finite", "failed"]
    assert fit.status.xs(0.5, level="tau")[2:].tolist() == expected
    alone = jv.qar.fit(y.dropna(), 2, threads=1)
    assert fit["y"].params.equals(alone.params)
    assert fit["y"].std_errors().equals(alone.std_errors())
    assert_allclose(fit.params.loc["small"] / [1e-8, 1, 1], alone.params, rtol=1e-9)
    assert_allclose(fit.pvalues().loc["small"], alone.pvalues(), rtol=1e-6)
    assert_allclose(fit.acf(3).loc["y"], alone.acf(3))
    assert fit.acf(3).loc["flat":].isna().all(axis=None)
    assert fit.forecast(2).loc["flat"].isna().all(axis=None)
    assert fit.quantiles()["y"].dropna().equals(alone.quantiles().dropna())


def test_quantiles_update_and_scores_equal_a_plain_calculation():
    y = simulate(11, 500, 1)[0].set_axis(pd.bdate_range("2020", periods=500))
    x = pd.Series(np.random.default_rng(0).normal(size=500), y.index, name="news")
    fit = jv.qar.fit(y[:400], 1, [0.05, 0.5], x=x).update(y[400:], x=x)
    expected = pd.concat([y * 0 + 1, y.shift(), x], axis=1).set_axis(fit.params.columns, axis=1)
    expected = expected @ fit.params.T
    assert_allclose(fit.quantiles(), expected)
    assert_allclose(fit.residuals, expected.rsub(y, axis=0), atol=1e-14)
    assert_allclose(fit.acf(4).loc[0.05], acf((y - expected[0.05]).dropna(), nlags=4)[1:])
    assert fit.value_at_risk(0.05).equals(fit.quantiles()[0.05].rename(y.name))
    assert fit.backtest(0.05).equals(jv.backtest(y[400:], fit.value_at_risk(0.05)[400:], 0.05))
    assert_allclose(fit.value_at_risk(0.1)[:400], jv.qar.fit(y[:400], 1, 0.1, x=x).quantiles()[0.1])
    errors = (y - expected[0.05])[400:]
    scores = [100, np.sqrt(np.mean(errors**2)), 100 * np.mean(np.abs(errors / y))]
    assert_allclose(fit.evaluate().loc[0.05], [*scores, np.mean(errors * (0.05 - (errors < 0)))])
    earlier = jv.qar.fit(y[:400], 1, [0.05, 0.5], x=x)
    assert_allclose(earlier.forecast(x=[[x.iloc[400]]])[1], expected.iloc[400])


def test_forecasts_and_densities_of_a_normal_autoregression():
    coefficients = {"mu": lambda tau: 1 + stats.norm.ppf(tau), "ar[1]": 0.5, "ar[2]": -0.3}
    y = jv.qar.simulate(coefficients, 6000, seed=0)[0]
    taus = np.arange(1, 10) / 10
    fit, (before, last) = jv.qar.fit(y, 2, taus), y[-2:]
    first = 1 + 0.5 * last - 0.3 * before
    means = np.array(
        [first, second := 1 + 0.5 * first - 0.3 * last, 1 + 0.5 * second - 0.3 * first]
    )
    expected = stats.norm.ppf(taus[:, None], means, np.sqrt([1, 1.25, 1.2525]))
    assert_allclose(fit.forecast(3, n_paths=50_000), expected, atol=0.1)
    density = fit.density()
    middles = (density["lower"] + density["upper"]) / 2
    assert_allclose(density["density"], stats.norm.pdf(middles, first), rtol=0.2)
    assert (density["density"] * (density["upper"] - density["lower"])).sum() == pytest.approx(0.8)


def test_rearranged_quantiles_do_not_cross():
    fit = jv.qar.fit(simulate(13, 200, 2), 1, np.arange(1, 40) / 40)
    plain, rearranged = fit.quantiles()[1].dropna(), fit.quantiles(rearrange=True)[1].dropna()
    crossed = plain.index[(plain.diff(axis=1) < 0).any(axis=1)]
    assert len(crossed)
    assert_allclose(rearranged, np.sort(plain, axis=1))
    assert (fit.density(crossed[0])["density"] > 0).all()


def test_a_simulated_series_depends_only_on_the_seed_and_its_position():
    assert simulate(12, 50, 3)[1].equals(simulate(12, 50, 9)[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: jv.qar.fit(y, taus=[0.5, 1]), "each of taus must be between 0 and 1"),
        (lambda y: jv.qar.fit(y, taus=[]), "taus is empty"),
        (lambda y: jv.qar.fit(y, lags=-1), "lags must be at least 0"),
        (lambda y: jv.qar.fit(y, x=np.ones(5)), "x has 5 rows"),
        (lambda y: jv.qar.fit(y).std_errors("hac"), "kind must be one of"),
        (lambda y: jv.qar.fit(y).acf(0), "lags must be at least 1"),
        (lambda y: jv.qar.fit(y).plot(show="qq"), "show must be one of"),
        (lambda y: jv.qar.fit(y, taus=0.5).density(), "two or more taus"),
        (lambda y: jv.qar.constancy_test(y, lags=0), "no slopes"),
        (lambda y: jv.qar.constancy_test(y, lags=11, method="khmaladze"), "ends at 10"),
        (lambda y: jv.qar.constancy_test(y, n_boot=0), "n_boot must be at least 1"),
        (lambda y: jv.qar.simulate({"mu": 0, "ma[1]": 1}, 5, seed=0), "no use for 'ma"),
    ],
)
def test_malformed_calls_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(simulate(1, 100, 1))


def test_a_density_is_for_one_date():
    y = pd.Series(np.random.default_rng(14).normal(size=100), pd.bdate_range("2020", periods=100))
    fit = jv.qar.fit(y)
    assert len(fit.density("2020-03-02")) == 2
    with pytest.raises(ValueError, match="picks 22 rows"):
        fit.density("2020-03")
