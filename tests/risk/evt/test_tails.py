"""Generalised Pareto tails against published fits, SciPy and plain loops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxvol as jv
from jaxvol.risk import fit_tail
from jaxvol.risk.evt.gpd import Tails

LOSSES = pd.DataFrame(np.random.default_rng(0).standard_t(4, (600, 3)), columns=list("ABC"))


def loglik(excesses, shape, scale):
    return stats.genpareto.logpdf(excesses, shape, scale=scale).sum()


def test_mcneils_danish_fits(data_dir):
    losses = pd.read_csv(data_dir / "danish_fire.csv")["loss"]
    over_ten = fit_tail(losses, threshold=10).params
    assert over_ten[["shape", "scale", "k"]].round(3).tolist() == [0.497, 6.975, 109]
    assert round(fit_tail(losses, threshold=20).params["shape"], 3) == 0.684


@pytest.mark.parametrize("shape", [-0.6, -0.2, 0.0, 0.3, 1.0, 3.0])
def test_the_likelihood_is_at_least_scipys(shape):
    excesses = stats.genpareto.rvs(shape, size=200, random_state=1)
    ours = fit_tail(excesses, threshold=0).params
    theirs, _, scale = stats.genpareto.fit(excesses, floc=0)
    assert loglik(excesses, ours["shape"], ours["scale"]) >= loglik(excesses, theirs, scale) - 1e-9
    assert ours["shape"] == pytest.approx(theirs, abs=1e-3)


def test_small_samples_reach_the_best_point_of_a_grid():
    excesses = np.random.default_rng(2).exponential(size=(12, 300))
    tail = fit_tail(excesses, threshold=0)
    theta = np.expm1(np.linspace(-12, 12, 400))[:, None] / excesses.max(axis=0)
    shapes = np.log1p(theta[:, None] * excesses).mean(axis=1)
    grid = np.where(shapes > -1, -np.log(shapes / theta) - shapes - 1, -np.inf).max(axis=0)
    reached = -np.log(tail.params["scale"]) - tail.params["shape"] - 1
    assert (reached >= np.maximum(grid, -np.log(excesses.max(axis=0))) - 1e-10).all()
    assert set(tail.status) == {"converged", "boundary"}
    assert (tail.params["shape"][tail.status == "boundary"] == -1).all()


def test_a_shape_of_zero_is_found_exactly():
    # The score of the shape vanishes at 0 when the mean square is twice the squared mean.
    grid = stats.expon.ppf((np.arange(100) + 0.5) / 100)
    power = optimize.brentq(lambda a: np.var(grid**a) - np.mean(grid**a) ** 2, 0.5, 2, xtol=1e-15)
    excesses = grid**power
    tail = fit_tail(excesses, threshold=0)
    assert_allclose(tail.params[["shape", "scale"]], [0, excesses.mean()], atol=1e-8)
    assert np.isfinite(tail.std_errors()).all()


def test_standard_errors_match_differences_of_scipys_likelihood():
    tail = fit_tail(LOSSES["A"], k=80)
    best, threshold = tail.params[["shape", "scale"]].to_numpy(), tail.params["threshold"]
    excesses, steps = LOSSES["A"].nlargest(80) - threshold, 1e-4 * np.eye(2)

    def curvature(u, v):
        signs = [(a, b) for a in (1, -1) for b in (1, -1)]
        return sum(a * b * loglik(excesses, *(best + a * u + b * v)) for a, b in signs) / 4e-8

    hessian = np.array([[curvature(u, v) for u in steps] for v in steps])
    assert threshold == LOSSES["A"].nlargest(81).iloc[-1]
    assert_allclose(tail.std_errors(), np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-5)


@pytest.mark.parametrize("shape", [-0.4, 0.0, 1e-13, 0.4])
def test_quantiles_and_tail_means_match_scipy(shape):
    tails = Tails(*np.array([[shape], [2.0], [1.0], [100], [1000], [0]]))
    dist = stats.genpareto(shape, 1.0, 2.0)
    assert_allclose(tails.quantile(np.array([[0.01, 0.1]])), [dist.isf([0.1, 1.0])])
    assert_allclose(tails.tail_mean(0.01), dist.expect(lb=dist.isf(0.1), conditional=True))
    assert tails.covers(np.array([[0.1, 0.11]])).tolist() == [[True, False]]
    assert tails._replace(shape=np.ones(1)).tail_mean(0.01) == np.inf


@pytest.mark.parametrize("exponent", [0.0, 0.25, 0.5])
def test_the_automatic_k_matches_a_plain_loop(exponent):
    tail = fit_tail(LOSSES, k_min=25, k_max=140, exponent=exponent)
    for name in LOSSES:
        path = tail.stability().loc[name, "shape"]
        spreads = {}
        for k in range(25, 141):
            shapes = path.loc[:k]
            spreads[k] = np.mean(shapes.index**exponent * abs(shapes - shapes.median()))
        assert tail.params.loc[name, "k"] == min(spreads, key=spreads.get)


def test_the_path_is_the_fit_at_each_k():
    path = fit_tail(LOSSES["B"]).stability(k_max=200)
    assert path.index.tolist() == list(range(10, 201))
    for k in (30, 200):
        tail = fit_tail(LOSSES["B"], k=k)
        expected = [tail.params["shape"], tail.std_errors()["shape"], tail.params["threshold"]]
        assert_allclose(path.loc[k], expected, rtol=1e-12)


def test_ties_with_the_threshold_are_not_excesses():
    losses = LOSSES["A"].round(1)
    for tail in (fit_tail(losses), fit_tail(losses, k=70)):
        assert tail.params["k"] == (losses > tail.params["threshold"]).sum()
        assert_allclose(tail.params, fit_tail(losses, threshold=tail.params["threshold"]).params)
    assert tail.params["k"] < 70


@pytest.mark.parametrize("unit", [1e-150, 1e-4, 1e4, 1e150])
def test_units_do_not_matter(unit):
    plain, scaled = fit_tail(LOSSES), fit_tail(LOSSES * unit)
    assert_allclose(scaled.params / [1, unit, unit, 1, 1], plain.params, rtol=1e-9)
    assert_allclose(scaled.std_errors() / [1, unit], plain.std_errors(), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"k": 50}, {"threshold": 1.5}])
def test_bad_series_get_a_status_and_leave_neighbours_alone(options):
    good = LOSSES["A"].mask(LOSSES["B"] > 1)
    bad = {"empty": np.nan, "short": good[:9], "ones": 1.0, "inf": good.fillna(-np.inf)}
    with pytest.warns(jv.DataWarning) as caught:
        tail = fit_tail(pd.DataFrame({**bad, "good": good, "long": LOSSES["C"]}), **options)
    assert len(caught) == 3
    assert tail.status.tolist()[:4] == ["too_short", "too_short", "constant", "non_finite"]
    assert tail.quantile(0.01)[:4].isna().all()
    assert tail.std_errors()[:4].isna().all(axis=None)
    assert set(tail.stability().index.get_level_values("series")) == {
        "good",
        "long",
    }
    assert_array_equal(tail.params.loc["good"], fit_tail(good.dropna(), **options).params)


def test_an_outlier_and_a_cap_give_finite_fits():
    spiked, capped = LOSSES["A"].copy(), LOSSES["A"].clip(upper=2)
    spiked[100] = 1e6
    tail = fit_tail(pd.DataFrame({"spiked": spiked, "capped": capped}))
    assert tail.status.tolist() == ["converged", "boundary"]
    assert np.isfinite(tail.quantile([0.01, 0.05])).all(axis=None)
    assert tail.quantile(0.001)["capped"] <= 2


def test_an_absurd_outlier_fails_and_says_so():
    with pytest.warns(jv.ConvergenceWarning, match="absurd outliers"):
        assert fit_tail([*LOSSES["A"], 1e300]).status == "failed"


def test_the_engines_agree():
    on_xla = fit_tail(LOSSES, k=60, engine="xla")
    assert_allclose(on_xla.params, fit_tail(LOSSES, k=60).params, rtol=1e-9)


def test_a_probability_outside_the_tail_warns():
    tail = fit_tail(LOSSES["A"], k=30)
    assert tail.quantile(0.05) == tail.params["threshold"]
    with pytest.warns(jv.DataWarning, match="outside the fitted tail"):
        tail.tail_mean(0.1)
    with pytest.raises(ValueError, match="p must be a tail probability"):
        tail.quantile(5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 50, "threshold": 1}, "only one of"),
        ({"k": 50, "exponent": 0}, "only one of"),
        ({"k": 3}, "k must be at least 10"),
        ({"k": 0.1}, "k must be a whole number"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"k_min": 50, "k_max": 40}, "k_max must be at least 50"),
        ({"exponent": 1}, "exponent must be"),
    ],
)
def test_malformed_calls(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit_tail(LOSSES, **options)
