"""`jv.monte_carlo`, against theory and plain loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxvol as jv

GARCH = {"mu": 0.05, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
NORMAL = jv.Design(lambda rng, n: rng.normal(1, 2, n), truth={"mean": 1.0})
DESIGNS = {
    "model": jv.Design("garch+t", GARCH | {"nu": 6}, break_at=0.5, after={"nu": 4}),
    "regimes": jv.Design("zero+markov(2)", {"omega_1": 1, "omega_2": 4, "p11": 0.9, "p22": 0.8}),
    "qar": jv.Design("qar", {"mu": stats.norm.ppf, "ar[1]": lambda u: 0.2 + 0.5 * u}),
    "function": NORMAL,
}


def sample_mean(batch):
    return {"mean": batch.mean(), "mean_se": batch.sem(), "pvalue": stats.ttest_1samp(batch, 1)[1]}


def series_of(designs, n_obs, replicates, **options):
    """Return (design, time) x replicate."""
    study = jv.monte_carlo(
        designs, lambda batch: batch.T, n_obs=n_obs, replicates=replicates, **options
    )
    results = study.results.astype({"quantity": int})
    return results.pivot(index=["design", "quantity"], columns="replicate", values="value")


def test_statistics_and_their_errors_equal_those_of_normal_theory():
    study = jv.monte_carlo(NORMAL, sample_mean, n_obs=100, replicates=8000, seed=0)
    found, root = study.summary().iloc[0], np.sqrt(8000)
    expected = {
        "mean": (1, 0.2 / root),
        "bias": (0, 0.2 / root),
        "median": (1, 0.2 * np.sqrt(np.pi / 2) / root),
        "sd": (0.2, 0.2 / np.sqrt(2) / root),
        "rmse": (0.2, 0.2 / np.sqrt(2) / root),
        "coverage": (0.947, np.sqrt(0.947 * 0.053) / root),
    }
    deciles, rates = study.deciles().iloc[0], study.rejections().iloc[0]
    z = stats.norm.ppf(0.1)
    expected["10%"] = 1 + 0.2 * z, 0.2 * 0.3 / stats.norm.pdf(z) / root
    expected["5%"] = 0.05, np.sqrt(0.05 * 0.95) / root
    found = {**found, **rates, **deciles}
    for name, (value, error) in expected.items():
        assert found[name] == pytest.approx(value, abs=3 * error)
        assert found[f"{name}_se"] == pytest.approx(error, rel=0.2)


def test_a_model_is_fitted_as_jv_fit_fits_it():
    design = jv.Design("garch", GARCH)
    study = jv.monte_carlo(design, "garch", n_obs=500, replicates=5, seed=3, kind="opg")
    fit = jv.fit(series_of(design, 500, 5, seed=3).loc["garch"], "garch")
    assert_allclose(study.results["value"], fit.params.stack())
    assert_allclose(study.results["std_error"], fit.std_errors("opg").to_numpy().ravel())
    assert study.summary()["truth"].tolist() == list(GARCH.values())


def test_quantile_fits_are_judged_against_the_coefficient_functions():
    study = jv.monte_carlo(DESIGNS["qar"], jv.qar.fit, n_obs=300, replicates=20, seed=0)
    summary = study.summary().droplevel([0, 1, 2])
    assert summary.loc[["ar[1]@0.05", "mu@0.5"], "truth"].tolist() == [0.225, 0]
    assert (summary["intervals"] == 20).all()


@pytest.mark.parametrize("common", [False, True])
def test_draws_depend_on_neither_chunks_nor_threads_nor_the_grid(common, monkeypatch):
    expected = series_of(DESIGNS, 30, 20, seed=1, common_draws=common)
    monkeypatch.setattr("jaxvol.parallel.chunks.SERIES_PER_CHUNK", 3)
    others = dict(list(DESIGNS.items())[::-1][:3])
    found = series_of(others, 30, 11, seed=1, common_draws=common, threads=1)
    assert found.equals(expected.loc[found.index, :10])
    assert not (series_of(DESIGNS, 30, 20, seed=2, common_draws=common) == expected).any(axis=None)


def test_common_draws_give_every_distribution_the_same_uniforms():
    designs = {
        "normal": jv.Design("zero+constvar", {"omega": 1}),
        "t": jv.Design("zero+constvar+t", {"omega": 1, "nu": 5}),
        "qar": jv.Design("qar", {"mu": lambda u: u}),
    }
    drawn = series_of(designs, 50, 4, seed=0, common_draws=True)
    assert_allclose(stats.norm.cdf(drawn.loc["normal"]), drawn.loc["qar"])
    assert_allclose(stats.t.cdf(drawn.loc["t"] / np.sqrt(0.6), 5), drawn.loc["qar"])
    apart = series_of(designs, 50, 4, seed=0)
    assert abs(np.corrcoef(apart.loc["normal"].stack(), apart.loc["t"].stack())[0, 1]) < 0.25


def test_a_break_equals_a_plain_loop():
    change = {"break_at": 0.4, "shift": 0.5, "scale": 2.0, "burn": 0}
    designs = {
        "z": jv.Design("zero+constvar", {"omega": 1}, burn=0),
        "garch": jv.Design("garch", GARCH, after={"mu": -1, "alpha[1]": 0.02}, **change),
        "qar": jv.Design("qar", {"mu": stats.norm.ppf}, after={"ar[1]": 0.5}, **change),
    }
    drawn = series_of(designs, 20, 1, seed=0, common_draws=True)[0]
    h, garch, qar = 1.0, [], [0.0]
    for t, z in enumerate(drawn["z"]):
        mu, alpha, slope, z = (0.05, 0.1, 0, z) if t < 8 else (-1, 0.02, 0.5, 0.5 + 2 * z)
        garch.append(mu + np.sqrt(h) * z)
        h = 0.05 + alpha * h * z**2 + 0.85 * h
        qar.append(slope * qar[-1] + z)
    assert_allclose(drawn["garch"], garch)
    assert_allclose(drawn["qar"], qar[1:])


def test_failed_replicates_are_counted_and_shown():
    def fussy(batch):
        if 7 in batch:
            raise ZeroDivisionError("no sevens")
        return batch.mean().mask(batch.columns == 9)

    with pytest.warns(jv.ConvergenceWarning, match="42 of 80 runs"):
        study = jv.monte_carlo(NORMAL, [fussy, "garch"], n_obs=10, replicates=40, seed=0)
    failures = study.failures.droplevel([0, 1])
    assert failures["fussy"].to_dict() == {"ZeroDivisionError: no sevens": 1, "no value": 1}
    assert failures["garch"].to_dict() == {"too_short": 40}
    assert (
        study.summary()[["replicates", "failed"]].to_numpy().tolist() == [[38, 2]] + [[0, 40]] * 4
    )
    assert len(study.results) == 40 * 5
    assert "failed" in repr(study)


def test_rows_that_are_not_one_a_replicate_are_refused():
    for estimator in (jv.breaks.icss, lambda batch: batch.mean()[1:].reset_index(drop=True)):
        with pytest.raises(ValueError, match="one value or row for each"):
            jv.monte_carlo(DESIGNS["model"], estimator, n_obs=300, replicates=30, seed=0)


def test_labelled_results_line_up_in_any_order():
    def means(batch):
        return {"forwards": batch.mean(), "backwards": batch.mean()[::-1]}

    values = jv.monte_carlo(NORMAL, means, n_obs=5, replicates=6, seed=0).results["value"]
    assert values[::2].tolist() == values[1::2].tolist()


def test_regimes_out_of_order_are_reported():
    with pytest.warns(jv.DataWarning, match=r"the order \[2, 1\]"):
        jv.Design("zero+markov(2)", {"omega_1": 4, "omega_2": 1, "p11": 0.9, "p22": 0.8})


def test_an_explosive_design_fails_and_does_not_pass_for_a_short_one():
    design = jv.Design("zero+arch(1)", {"omega": 1, "alpha[1]": 50}, burn=0)
    with pytest.warns(jv.ConvergenceWarning, match="5 non_finite"):
        jv.monte_carlo(design, "garch", n_obs=2000, replicates=5, seed=0)


def test_intervals_from_the_exact_hessian_cover_alpha_and_beta():
    study = jv.monte_carlo(
        jv.Design("garch", GARCH), "garch", n_obs=5000, replicates=1000, seed=0, kind="hessian"
    )
    coverage = study.summary()["coverage"].droplevel([0, 1, 2])
    assert coverage[["alpha[1]", "beta[1]"]].between(0.92, 0.97).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jv.Design("garch", {"mu": 0}), ValueError, "params lacks omega"),
        (lambda: jv.Design("garch", GARCH, scale=2), ValueError, "needs both break_at"),
        (
            lambda: jv.Design("garch", GARCH, break_at=0.5, after={"nu": 1}),
            ValueError,
            "no use for",
        ),
        (lambda: series_of("garch", 5, 5, seed=0), TypeError, "must be a jv.Design"),
        (lambda: series_of(jv.Design(lambda rng, n: [1]), 5, 5, seed=0), ValueError, "return 5"),
        (
            lambda: jv.monte_carlo(NORMAL, pd.DataFrame.describe, n_obs=9, seed=0),
            ValueError,
            "each",
        ),
        (
            lambda: jv.monte_carlo(NORMAL, lambda batch: batch.nope, n_obs=9, seed=0),
            AttributeError,
            "nope",
        ),
    ],
)
def test_malformed_calls_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_derived_parameter_that_moves_at_a_break_has_no_truth():
    params = {"omega": 0.1, "alpha[1]": 0.1}
    moved, kept = (
        jv.Design("zero+igarch", params, break_at=0.5, after={name: 0.3})
        for name in ("alpha[1]", "omega")
    )
    assert np.isnan(moved.true_value("beta[1]"))
    assert kept.true_value("beta[1]") == pytest.approx(0.9)


def test_a_quantile_written_with_an_exponent_has_its_truth():
    def estimator(batch):
        return jv.qar.fit(batch, 1, 5e-5, progress=False)

    study = jv.monte_carlo(DESIGNS["qar"], estimator, n_obs=100, replicates=2, seed=0)
    assert_allclose(study.summary()["truth"], [stats.norm.ppf(5e-5), 0.2 + 0.5 * 5e-5])


def test_statistics_of_a_skewed_and_biased_estimator_equal_numpys():
    design = jv.Design(lambda rng, n: rng.exponential(size=n), truth={"value": 0.3})
    study = jv.monte_carlo(design, lambda batch: batch.iloc[0], n_obs=1, replicates=51, seed=0)
    found, x = study.summary().iloc[0], study.results["value"].to_numpy()
    rmse, sd = np.sqrt(np.mean((x - 0.3) ** 2)), x.std(ddof=1)
    expected = {
        "mean_se": stats.sem(x),
        "median": np.median(x),
        "sd": sd,
        "sd_se": stats.sem((x - x.mean()) ** 2 * 51 / 50) / (2 * sd),
        "rmse": rmse,
        "rmse_se": stats.sem((x - 0.3) ** 2) / (2 * rmse),
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=1e-12)
    deciles = study.deciles().filter(regex="%$").iloc[0]
    assert_allclose(deciles, np.quantile(x, np.arange(1, 10) / 10), rtol=1e-12)
