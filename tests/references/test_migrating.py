"""The calls and models that docs/migrating.md pairs with those of `arch` agree as it says."""

import re
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from arch import univariate
from arch.bootstrap import MCS
from arch.univariate.volatility import VolatilityProcess
from arch.utility.exceptions import DataScaleWarning
from numpy.testing import assert_allclose

import jaxvol as jv

PAGE = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text()
WINDOW = 2498
# The optimiser of arch overflows at stray trial points.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:arch")


def rows(heading):
    """Return the cells of each row of the table under a heading."""
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")][2:]
    assert lines, heading
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def pairs(heading):
    """Return each code span of the first column, with its counterpart in the second or None."""
    found = []
    for row in rows(heading):
        ours, theirs = (re.findall(r"`(.*?)`", cell) for cell in row[:2])
        found += zip(ours, theirs or [None] * len(ours), strict=True)
    return found


@cache
def names():
    """Return what the page's example defines, and the other names that its tables use."""
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], example)
    y, fit, rng = example["y"], example["fit"], np.random.default_rng(0)
    backcast = {
        name: partial(getattr(jv, name), init="backcast") for name in ("fit", "filter", "rolling")
    }
    others = {name: getattr(jv, name) for name in ("simulate", "backtest", "risk", "realised")}
    return {
        **vars(univariate),
        **example,
        "jv": SimpleNamespace(**backcast, **others),
        "MCS": partial(MCS, seed=0),
        "table": pd.DataFrame({"a": y, "b": -y}),
        "params": fit.params,
        "x": pd.DataFrame({"x0": rng.uniform(size=len(y))}),
        "var": fit.value_at_risk(0.01),
        "rv": fit.volatility**2 * rng.lognormal(0, 0.3, len(y)),
        "losses": pd.DataFrame(rng.normal([0, 0.05, 0.1, 0.5], 1, (500, 4))),
        **{"h": 5, "n": WINDOW, "t": 0, "p": 2, "q": 1},
    }


def run(code):
    return eval(code, names())


def same_numbers(ours, theirs):
    assert_allclose(np.ravel(ours), np.ravel(theirs), rtol=5e-3, atol=1e-4)


def same_fit(ours, theirs):
    assert ours.loglik == pytest.approx(theirs.loglikelihood, abs=1e-4)
    same_numbers(ours.params, theirs.params)


def same_process(ours, theirs):
    """The draws differ, so each library filters the other's path."""
    assert len(ours.returns) == len(theirs)
    model, params = run("model, params")
    same_numbers(jv.filter(theirs["data"], model, params).volatility[-9:], theirs.volatility[-9:])
    peer = univariate.arch_model(ours.returns[0], o=1, dist="t").fix(params)
    same_numbers(ours.volatility[-9:], peer.conditional_volatility[-9:])


def same_first_window(ours, theirs):
    same_numbers(ours.params.iloc[0], theirs.params)


def same_pvalues(ours, theirs):
    theirs.compute()
    assert_allclose(ours, theirs.pvalues["Pvalue"].sort_index(), atol=0.06)


CHECKS = {
    "jv.fit": same_fit,
    "jv.filter": same_fit,
    "jv.simulate": same_process,
    "jv.rolling": same_first_window,
    "jv.risk.model_confidence_set": same_pvalues,
}


@pytest.mark.parametrize(("ours", "theirs"), pairs("Calls"))
def test_calls(ours, theirs):
    result = run(ours)
    if theirs:
        CHECKS.get(ours.partition("(")[0], same_numbers)(result, run(theirs))
    else:
        assert np.all(getattr(result, "converged", True))


def peer_model(code):
    """Make a model of arch from arguments of `arch_model`, a variance or a whole model."""
    if code[0].islower():
        return run(f"arch_model(y, {code})")
    part = run(code)
    if isinstance(part, VolatilityProcess):
        return univariate.ConstantMean(run("y"), volatility=part)
    return part


def at_the_estimates_of(res, text):
    """Filter at the estimates of arch, which are in our order but leave out a given decay."""
    params = dict(zip(jv.Model.parse(text).param_names, res.params, strict=False))
    if text.startswith("tgarch"):
        alpha, gamma = re.search(r"`tgarch` has `(.*?)`.*, and `(.*?)`", PAGE).groups()
        for lag in (1, 2):
            theirs = {name: res.params[f"{name}[{lag}]"] for name in ("alpha", "gamma")}
            params[f"alpha[{lag}]"] = eval(alpha, theirs)
            params[f"gamma[{lag}]"] = eval(gamma.replace("2 ", "2 * "), theirs)
    return jv.filter(run("y"), text, params, init="backcast")


@pytest.mark.parametrize(("ours", "theirs"), pairs("Models"))
def test_models(ours, theirs):
    if ours.startswith("jv."):
        assert_allclose(run(ours).params, run(theirs).fit().params[:-1], rtol=1e-8)
        return
    text = re.sub(r"\b[pq]\b", lambda order: str(run(order[0])), ours)
    jv.Model.parse(text)
    if theirs is None:
        return
    res = peer_model(theirs).fit(disp="off")
    fit = at_the_estimates_of(res, text)
    assert (abs(fit.loglik - res.loglikelihood) > 1e-6) == ("its own backcast" in row_of(ours))
    # arch does not forecast in-mean models. FIGARCH's forecasts take long to compile.
    if not text.startswith(("inmean", "figarch")):
        horizon = 1 if text.startswith(("egarch", "aparch", "tgarch")) else 5
        expected = res.forecast(horizon=horizon).variance.iloc[-1]
        assert_allclose(fit.forecast(horizon).variance, expected, rtol=1e-8)


def row_of(text):
    return next(" ".join(row) for row in rows("Models") if f"`{text}`" in row[0])


def initialisation():
    y, model, params, res = run("y, model, params, res")
    presample = ((y - params["mu"]) ** 2).mean()
    weight = params["alpha[1]"] + params["gamma[1]"] / 2 + params["beta[1]"]
    first = jv.filter(y, model, params).volatility.iloc[0]
    assert first**2 == pytest.approx(params["omega"] + weight * presample)
    assert first != pytest.approx(res.conditional_volatility.iloc[0], rel=1e-3)


def autoregression():
    res = run("arch_model(y, mean='AR', lags=2)").fit(disp="off")
    fit = at_the_estimates_of(res, "ar(2)")
    assert fit.nobs == res.nobs == len(run("y")) - 2
    assert fit.params["mu"] == res.params["Const"]
    assert fit.loglik == pytest.approx(res.loglikelihood, abs=1e-6)


def egarch():
    res = peer_model("EGARCH(2, 2, 1)").fit(disp="off")
    fit = at_the_estimates_of(res, "egarch(2,1)")
    assert list(fit.params.index) == list(res.params.index)
    assert fit.params["gamma[1]"] < 0 < fit.params["alpha[1]"]


def criteria():
    fit, res = run("fit, res")
    assert_allclose([fit.aic, fit.bic], [res.aic, res.bic], atol=1e-3)


def units():
    same_numbers(100 * run("jv.fit(y / 100, model)").volatility, run("fit").volatility)
    with pytest.warns(DataScaleWarning):
        run("arch_model(y / 100)").fit(disp="off", show_warning=False)


def missing_returns():
    assert run("jv.fit(y.mask(y.index == 9), model)").nobs == len(run("y")) - 1
    with pytest.raises(ValueError, match="NaN"):
        run("arch_model(y.mask(y.index == 9))").fit(disp="off")


def zeros():
    y, model, params = run("y, model, params")
    thin = y.mask(y.index % 3 == 0, 0.0)
    theirs = univariate.arch_model(thin, o=1, dist="t").fix(params).loglikelihood
    with pytest.warns(jv.FlagWarning, match="zero_returns"):
        kept, skipped = [
            jv.filter(thin, model, params, init="backcast", zeros=zeros).loglik
            for zeros in ("keep", "auto")
        ]
    assert kept == pytest.approx(theirs, abs=1e-6)
    assert skipped != pytest.approx(theirs, abs=1)


# Each row's check, and the start of what the page must say of jaxvol and of arch.
CONVENTIONS = {
    "Variance initialisation": (initialisation, "The presample variance is the mean", "A backcast"),
    "First returns under `ar(p)`": (autoregression, "Conditioned on", "Conditioned on"),
    "`mu`": (autoregression, "The intercept", "The intercept, named `Const`"),
    "EGARCH": (egarch, "`alpha` is the size effect", "The same"),
    "Information criteria": (criteria, "Totals", "Totals"),
    "Units": (units, "Any", "Best in per cent"),
    "Missing returns": (missing_returns, "Skipped", "An error"),
    "Many returns of exactly zero": (zeros, "Days without trade", "Returns"),
}


@pytest.mark.parametrize("row", rows("Conventions that differ"), ids=lambda row: row[0][:20])
def test_conventions(row):
    label, ours, theirs = (re.sub(r"\[(.*?)\]\(.*?\)", r"\1", cell) for cell in row[:3])
    check, of_ours, of_theirs = CONVENTIONS[label]
    assert ours.startswith(of_ours)
    assert theirs.startswith(of_theirs)
    check()


def test_the_stationarity_bounds_differ():
    """The last row of the constraints of arch is minus its persistence."""
    assert list(univariate.GARCH(1, 1, 1).constraints()[0][-1]) == [0, -1, -0.5, -1]
    assert list(univariate.APARCH(1, 1, 1).constraints()[0][-1]) == [0, -1, 0, -1, 0]
    y, params = run("y, params")
    res = univariate.arch_model(y, o=1, dist="skewt").fix([*params.iloc[:-1], 6, -0.4])
    fit = at_the_estimates_of(res, "gjr+skewt")
    assert fit.persistence > params["alpha[1]"] + 0.55 * params["gamma[1]"] + params["beta[1]"]
    assert_allclose(fit.forecast(5).variance, res.forecast(horizon=5).variance.iloc[-1], rtol=1e-8)
