"""`fixed=`: the rest is estimated, in the units of the data."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxvol as jv
from tests.checks import GARCH, GARCH_PARAMS, assert_identical, garch_series
from tests.models.table import CASES
from tests.oracles.differences import assert_matrices_close, differentiate

CASE_OF = {case.text: case for case in CASES}
GJR, EGARCH = "ar(1)+gjr(1,1)+t", "const+egarch(1,1)+t"


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("const+garch(1,1)+normal", ["omega"]),
        ("const+garch(1,1)+normal", ["mu", "beta[1]"]),
        (GJR, ["ar[1]", "gamma[1]", "nu"]),
        # Once the data are standardised, this omega moves with the free beta.
        (EGARCH, ["mu", "omega"]),
        (EGARCH, ["mu", "beta[1]"]),
    ],
    ids=str,
)
def test_the_rest_is_the_oracles_optimum(text, names):
    case, scale = CASE_OF[text], 0.3
    y, truth = scale * case.series, case.oracle.rescale(case.params, scale)
    fixed = {name: truth[name] for name in names}
    free = [name for name in truth if name not in fixed]
    fit = jv.fit(y, text, fixed=fixed)

    def cost(x):
        return -case.oracle.loglik(fixed | dict(zip(free, x.tolist(), strict=True)), y)

    errors = fit.std_errors("hessian")[free].to_numpy()
    first = np.array([truth[name] for name in free])
    # A box of four standard errors around the truth keeps SciPy where the oracle is defined.
    bounds = [
        (max(-4, -0.9 * x / s) if x > 0 else -4, 4) for x, s in zip(first, errors, strict=True)
    ]
    best = optimize.minimize(
        lambda u: cost(first + errors * u), 0 * first, method="SLSQP", bounds=bounds, tol=1e-10
    )
    assert fit.status == "converged"
    assert fit.params[names].to_dict() == fixed
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose((fit.params[free] - first) / errors, best.x, atol=1e-3)

    assert fit.std_errors()[names].isna().all()
    at_estimate = differentiate(lambda p: case.oracle.terms(fixed | p, y), dict(fit.params[free]))
    assert_matrices_close(fit.cov().loc[free, free], at_estimate.covariance("robust"), 1e-3)
    assert fit.aic == pytest.approx(2 * len(free) - 2 * fit.loglik)


@pytest.mark.parametrize(
    "names", [c for size in (1, 2, 3) for c in combinations(list(GARCH_PARAMS)[1:], size)], ids=str
)
def test_fixing_any_subset_at_its_estimate_changes_nothing(names):
    free = jv.fit(garch_series())
    held = jv.fit(garch_series(), fixed=free.params[list(names)])
    assert held.status == "converged"
    assert_allclose(held.params, free.params, atol=1e-6)
    assert held.loglik == pytest.approx(free.loglik, abs=1e-8)


def test_fixing_everything_evaluates_the_likelihood():
    fit = jv.fit(garch_series(), fixed=GARCH_PARAMS)
    assert fit.status == "converged"
    assert fit.params.to_dict() == GARCH_PARAMS
    assert fit.loglik == pytest.approx(GARCH.loglik(GARCH_PARAMS, garch_series()), abs=1e-8)
    assert fit.aic == -2 * fit.loglik
    assert fit.std_errors().isna().all()
    assert "No standard errors" in fit.summary()


@pytest.mark.parametrize(
    "fixed",
    [
        {"beta[1]": [0.5, 0.9]},
        {"beta[1]": {"b": 0.9, "a": 0.5}},
        {"beta[1]": pd.Series({"b": 0.9, "other": 0.1, "a": 0.5})},
        pd.DataFrame({"beta[1]": [0.9, 0.5]}, ["b", "a"]),
    ],
    ids=["list", "dict", "series", "table"],
)
def test_one_value_a_series(fixed):
    table = pd.DataFrame({"a": garch_series(0), "b": garch_series(1)})
    fit = jv.fit(table, fixed=fixed)
    for name, beta in {"a": 0.5, "b": 0.9}.items():
        assert_identical(fit[name], jv.fit(table[name], fixed={"beta[1]": beta}))


def test_a_missing_value_fails_its_own_series_alone():
    table = pd.DataFrame({"a": garch_series(0), "b": garch_series(1)})
    with pytest.warns(jv.ConvergenceWarning, match=r"1 of 2 series ended as 'failed' \(a\)"):
        fit = jv.fit(table, fixed={"beta[1]": [np.nan, 0.9]})
    assert_identical(fit["b"], jv.fit(table["b"], fixed={"beta[1]": 0.9}))


def test_a_fixed_value_may_leave_little_room():
    fit = jv.fit(garch_series(), fixed={"beta[1]": 0.999})
    assert fit.converged
    assert 0 <= fit.params["alpha[1]"] <= 0.001 + 1e-12


def test_exponential_smoothing_is_garch_with_no_omega():
    fixed = {"omega": 0.0, "alpha[1]": 0.06, "beta[1]": 0.94}
    fit = jv.fit(garch_series(), fixed=fixed)
    assert fit.converged
    assert fit.loglik == pytest.approx(GARCH.loglik(dict(fit.params), garch_series()), abs=1e-8)


@pytest.mark.parametrize(
    ("model", "fixed", "message"),
    [
        ("garch", {"beta[1]": 1.2}, r"beta\[1\] = 1.2.*constraints='positive'"),
        ("garch", {"alpha[1]": 0.3, "beta[1]": 0.8}, "constraints='stationary' rules out"),
        ("garch", {"alpha[1]": -0.1}, r"alpha\[1\] to -0.1.*constraints='none'"),
        ("garch", {"omega": -1.0}, "omega to -1"),
        ("gjr", {"alpha[1]": 0.1, "gamma[1]": -0.3}, "rules out"),
        ("t", {"nu": 2.0}, r"fixed\['nu'\] is 2"),
    ],
    ids=str,
)
def test_infeasible_values_are_refused(model, fixed, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(garch_series(), model, fixed=fixed)


def test_looser_constraints_admit_them():
    fixed = {"alpha[1]": 0.3, "beta[1]": 0.8}
    fit = jv.fit(garch_series(), fixed=fixed, constraints="positive")
    assert fit.converged
    assert fit.persistence == pytest.approx(1.1)
