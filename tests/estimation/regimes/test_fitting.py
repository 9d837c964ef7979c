"""Estimating regime models: simulated truths, peers, published figures and hard inputs."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import jaxvol as jv
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.prepare import prepare, raw_panel
from jaxvol.estimation.regimes.em import em_steps
from jaxvol.univariate.fitting import plan, read_settings
from tests.checks import assert_identical, garch_series
from tests.models.regimes.table import PLAIN, over
from tests.oracles.regimes import Regimes

ignore_flags = pytest.mark.filterwarnings("ignore::jaxvol.RegimeWarning")


@pytest.mark.slow
@over(PLAIN)
def test_recovers_the_parameters_and_the_regimes(case):
    truth = case.simulate(4000, 8, seed=1)
    fit = jv.fit(truth.returns, case.text)
    assert fit.converged.all()
    assert (fit.flags == "").all()
    errors = (fit.params - pd.Series(case.params)).mean() / fit.std_errors().median() * np.sqrt(8)
    assert errors.abs().max() < 3.5
    informed = jv.filter(truth.returns, case.text, case.params)
    guesses = (each.regime_probabilities()[0][1:].idxmax(axis=1) for each in (fit, informed))
    found, possible = ((guess == truth.regimes[0][1:]).mean() for guess in guesses)
    assert found > max(possible - 0.01, 0.85)


@pytest.mark.parametrize(
    ("switch", "options"),
    [
        ("", {"switching_variance": True}),
        ("+switch(mu,variance)", {"switching_variance": True, "switching_exog": False}),
        ("+switch(mean)", {}),
    ],
)
def test_the_regression_equals_statsmodels(switch, options):
    x = np.random.default_rng(0).normal(size=800)
    truth = {"mu_1": -1, "mu_2": 1, "ar[1]_1": 0.4, "ar[1]_2": 0.2, "x0_1": 1, "x0_2": 0.6}
    truth |= {"omega_1": 0.5, "omega_2": 1.2, "p11": 0.95, "p22": 0.9}
    y = jv.simulate("ar(1)+markov(2)", truth, 800, seed=0, x=x).returns[0].to_numpy()
    peer = MarkovRegression(y[1:], 2, exog=np.c_[y[:-1], x[1:]], **options).fit(gtol=1e-7)
    order = np.argsort(peer.params[2:4])
    for solver in ("newton", "em"):
        fit = jv.fit(y, f"ar(1)+markov(2){switch}", x=x, solver=solver)
        assert fit.loglik == pytest.approx(peer.llf, abs=1e-6)
        expected = peer.smoothed_marginal_probabilities[:, order]
        assert_allclose(fit.regime_probabilities()[1:], expected, atol=1e-4)
        assert_allclose(fit.expected_durations, peer.expected_durations[order], rtol=1e-4)
        assert_allclose(
            fit.transition_matrix, peer.regime_transition[order, order[:, None], 0], 1e-4
        )


@over([PLAIN[0], PLAIN[1]])
def test_a_step_of_em_is_least_squares_on_the_smoothed_probabilities(case):
    y = case.simulate(400).returns[0]
    job = plan(Dataset.of(y), *read_settings(case.text, {}))
    sample = prepare(raw_panel(job.data), job.model, job.estimator.engine, standardise=False)
    problem = job.estimator._problem(sample, job.fixed, search=True)
    start = problem.space.coordinates(np.array([list(case.params.values())]))
    values = problem.space.standardised(em_steps(problem, start, 1, 0), problem.panel.constants)
    found = dict(zip(case.params, values.value[0], strict=True))

    oracle = case.oracle(y.to_numpy())
    smoothed = jv.filter(y, case.text, case.params).regime_probabilities().dropna().to_numpy()
    design = np.c_[np.ones(400), y.shift()][oracle.lags :, : 1 + oracle.lags]
    squares = np.array([oracle.residuals(t) for t in oracle.days]) ** 2 / oracle.each("omega")
    nu, target = case.params.get("nu"), y.to_numpy()[oracle.lags :]
    weights = smoothed * ((nu + 1) / (nu - 2 + squares) if nu else 1)
    for i, root in enumerate(np.sqrt(weights).T):
        fitted, total, *_ = np.linalg.lstsq(root[:, None] * design, root * target)
        assert found[f"mu_{i + 1}"] == pytest.approx(fitted[0])
        assert found[f"omega_{i + 1}"] == pytest.approx(total[0] / smoothed[:, i].sum())


def test_em_is_refused_elsewhere():
    with pytest.raises(ValueError, match="It is for mixture"):
        jv.fit(garch_series(), "gray", solver="em")


@pytest.mark.slow
def test_the_engines_agree():
    y = PLAIN[4].simulate(600, 2).returns
    found, expected = (jv.fit(y, PLAIN[4].text, engine=engine) for engine in ("xla", "simd"))
    assert_allclose(found.params, expected.params, atol=1e-5)
    assert_allclose(found.std_errors(), expected.std_errors(), rtol=1e-4)


def haas_without_first_day(params, y):
    """Return the published likelihood, in which the first return only feeds the variances."""
    oracle = Regimes("msgarch", 2, dict(params), y)
    omega, beta = oracle.each("omega"), oracle.each("beta[1]")
    h = omega / (1 - oracle.each("alpha[1]") - oracle.each("gamma[1]") / 2 - beta)
    probabilities, total = oracle.shares, 0.0
    for last, today in pairwise(y):
        h = omega + oracle.news(last) + beta * h
        joint = probabilities * oracle.density(today, h)
        total, probabilities = total + np.log(joint.sum()), joint / joint.sum() @ oracle.moves
    return total


@ignore_flags
@pytest.mark.parametrize(
    ("file", "text", "loglik", "published"),
    [
        ("dem2gbp", "", -971.911, [0.0007, 0.2813, 0.0515, 0.4805, 0.9178, 0.3996, 0.9109, 0.4053]),
        (
            "smi",
            "+gjr+t",
            -3350.847,
            [
                0.2071,
                0.0922,
                0.0005,
                0.0052,
                0.2137,
                0.1516,
                0.5264,
                0.8716,
                0.9977,
                0.9973,
                9.2468,
            ],
        ),
    ],
)
def test_ardia_and_others(data_dir, file, text, loglik, published):
    y = pd.read_csv(data_dir / f"{file}.csv")["ret"].to_numpy()
    fit = jv.fit(y, f"zero+msgarch(2){text}", init="unconditional")
    assert haas_without_first_day(fit.params, y) > loglik - 0.002
    assert_allclose(fit.params, published, atol=0.003, rtol=0.002)


@ignore_flags
@pytest.mark.slow
def test_hamilton(data_dir):
    table = pd.read_csv(data_dir / "hamilton_gnp.csv")
    fit = jv.fit(table["growth"], "ar(4)+swarch_cai(0)+switch(mu)")
    published = [-0.358811, 1.163516, 0.013486, -0.057521, -0.246983, -0.212923]
    assert fit.loglik == pytest.approx(-181.26339, abs=1e-5)
    assert_allclose(fit.params, [*published, np.exp(2 * -0.262658), 0.754673, 0.904085], atol=2e-5)
    for kind in ("filtered", "smoothed"):
        assert_allclose(fit.regime_probabilities(kind)[2], table[f"ref_{kind}_p_high"], atol=1e-4)


@pytest.mark.slow
def test_dueker(data_dir):
    fit = jv.fit(100 * pd.read_csv(data_dir / "dueker_sp500.csv")["ret"], "swarch(2,2)+t")
    published = pd.Series({"g_2": 3.782, "p11": 0.9977, "p22": 0.9849, "nu": 1 / 0.1833})
    assert ((fit.params - published) / fit.std_errors()).abs().max() < 0.2


def test_two_regimes_in_noise_are_flagged_as_weak():
    with pytest.warns(jv.RegimeWarning) as caught:
        fit = jv.fit(np.random.default_rng(0).normal(size=(1000, 20)), "markov(2)")
    assert "20 of 20 series are flagged 'weak'" in str(caught[-1].message)
    assert fit.to_frame()["flags"].str.contains("weak").all()
    assert "weakly identified" in fit[0].summary()


def test_flipping_is_flagged_and_a_floor_prevents_it():
    params = {"mu": 0, "omega_1": 1, "omega_2": 12, "p11": 0.9, "p22": 0.2}
    y = jv.simulate("markov(2)+switch(variance)", params, 3000, seed=0).returns[0]
    with pytest.warns(jv.RegimeWarning, match="flipping"):
        assert jv.fit(y, "markov(2)").flags == "flipping"
    floored = jv.fit(y, "markov(2)+stay(0.8)")
    assert (floored.at_bound, floored.flags) == ("p22 at its lower bound", "")
    assert floored.params["p22"] == 0.8


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
@pytest.mark.parametrize("text", ["mixture(2)", "markov(2)", "zero+msgarch(2)", "gray", "swgarch"])
def test_a_variance_that_collapses_onto_zeros_is_flagged_and_spares_a_clean_series(text):
    rng, y = np.random.default_rng(0), garch_series()
    stale = np.where(np.abs(np.arange(2000) - 1000) < 150, 0.0, y)
    table = pd.DataFrame({"scattered": np.where(rng.random(2000) < 0.35, 0.0, y), "stale": stale})
    table["clean"] = y
    fit = jv.fit(table, text, zeros="keep")
    # A GARCH recursion collapses on this series even without regimes.
    assert (
        fit.status["stale"] == "failed"
        if "beta[1]" in fit.model.single.param_names
        else "weak" in fit.flags["stale"]
    )
    assert jv.fit(table["stale"], text).converged
    assert fit.converged["clean"]
    # A spike would give each zero a log density of over 10.
    gain = fit.loglik - jv.fit(table, fit.model.single, zeros="keep").loglik
    assert gain["clean"] > 0
    assert -1e-6 <= gain["scattered"] < 10


def test_noise_with_one_huge_day_is_flagged_and_no_worse_than_a_constant_variance():
    y = np.random.default_rng(0).standard_normal((1000, 8))
    y[500] = 20
    with pytest.warns(jv.RegimeWarning):
        fit = jv.fit(y, "markov(2)")
    assert fit.converged.all()
    assert fit.flags.str.contains("weak|flipping").all()
    assert (fit.loglik >= jv.fit(y, "constvar").loglik - 1e-6).all()


def test_a_quiet_regime_is_no_collapse():
    params = {"mu_1": 0, "mu_2": 0, "omega_1": 1e-4, "omega_2": 100, "p11": 0.9, "p22": 0.99}
    fit = jv.fit(jv.simulate("markov(2)", params, 3000, seed=0).returns[0], "markov(2)")
    assert fit.status == "converged"
    assert fit.params["omega_1"] == pytest.approx(1e-4, rel=0.3)


def test_units_and_bad_neighbours_change_nothing():
    y = PLAIN[5].simulate(1000).returns[0]
    table = pd.DataFrame({"y": y, "small": y / 1e4, "flat": 1.0, "short": y[:15], "empty": np.nan})
    with pytest.warns(jv.DataWarning):
        fit = jv.fit(table, "gray")
    assert fit.status[2:].tolist() == ["constant", "too_short", "too_short"]
    assert_identical(fit["y"], jv.fit(y, "gray"))
    assert fit.loglik["small"] == pytest.approx(fit.loglik["y"] + 1000 * np.log(1e4), abs=1e-6)
    assert fit.regime_probabilities()["flat"].isna().all(axis=None)
    assert fit.forecast(2).value_at_risk().loc["flat"].isna().all()


def test_regimes_come_out_in_order_unless_fixed_values_name_them():
    y = PLAIN[0].simulate(1500).returns[0]
    usual = jv.fit(y, "mixture(2)")
    swapped = {"omega_1": 9, "omega_2": 0.3, "mu_1": -1, "mu_2": 0.5, "weight_1": 0.3}
    assert_allclose(jv.fit(y, "mixture(2)", start=swapped).params, usual.params, rtol=1e-5)
    held = jv.fit(y, "mixture(2)", fixed={"omega_1": 9})
    assert held.params["omega_1"] == 9
    assert held.params["omega_2"] == pytest.approx(0.3, rel=0.2)


@pytest.mark.filterwarnings("ignore::jaxvol.JaxvolWarning")
@pytest.mark.parametrize("text", ["gray", "gray_simple", "msgarch(2)"])
def test_stocks_converge_and_beat_the_garch_that_they_nest(data_dir, text):
    prices = pd.read_csv(data_dir / "universe_nyse_2008_2017.csv.gz", usecols=range(1, 2863, 60))
    returns = np.log(prices.loc[:, prices.count() > 250]).diff()
    fit = jv.fit(returns, text)
    # With many more zero returns than this, the likelihood may have no proper maximum.
    assert fit.converged[(returns == 0).sum() < 0.1 * returns.count()].all()
    assert not (fit.loglik < jv.fit(returns, "garch").loglik - 0.01).any()


def test_a_prior_says_which_regime_is_which():
    class WildFirst(jv.MarkovSwitching):
        def log_prior(self, params):
            return -0.5 * ((params["omega_1"] - 9) / 0.1) ** 2

    class Even(jv.MarkovSwitching):
        def log_prior(self, params):
            return 5 * (params["p11"] + params["p22"])

    sizes = np.tile(np.repeat([1.0, 3.0], 100), 4)
    y = sizes * np.random.default_rng(0).normal(size=len(sizes))
    wild_first, even = (jv.fit(y, jv.Model(kind())).params for kind in (WildFirst, Even))
    assert wild_first["omega_1"] == pytest.approx(9, abs=0.2)
    assert even["omega_1"] == pytest.approx(1, abs=0.3)
    assert even["omega_2"] == pytest.approx(9, abs=2)
