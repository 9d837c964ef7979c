"""Fits by rugarch 1.5-6.

It sets the first variance itself to the mean squared residual and keeps the first AR observations,
so estimates agree to a fraction of a standard error and log-likelihoods to about 1.
"""

import json

import pandas as pd
import pytest

import jaxvol as jv

# Each of its fits, as our text.
MODELS = {
    "const+garch(1,1)+normal": "garch",
    "arma(1,1)+garch(1,1)+t": "arma(1,1)+t",
    "arma(0,1)+gjr(1,1)+ged": "arma(0,1)+gjr+ged",
    "inmean(vol)+garch(1,1)+normal": "inmean(vol)",
    "inmean(var)+garch(1,1)+t": "inmean(var)+t",
    "igarch(1,1)+t": "igarch+t",
    "cgarch(1,1)+normal": "cgarch",
    "garch(1,1)+normal, monday in the variance": "garch",
    "garch(1,1)+normal, variance targeting": "garch",
    "fGARCH TGARCH+t": "tgarch+t",
    "fGARCH NGARCH+t": "narch+t",
    "fGARCH NAGARCH+t": "nagarch+t",
    "fGARCH APARCH+t": "aparch+t",
}
# These stopped short of the maximum, or tie two powers that we leave free.
LOWER_BOUNDS = {"fGARCH AVGARCH+t": "avgarch+t", "fGARCH ALLGARCH+t": "hentschel+t"}

NAMES = {"archm": "kappa", "shape": "nu", "lambda": "delta", "vxreg1": "omega[monday]"}
NAMES |= {f"{name}1": f"{name}[1]" for name in ("ar", "ma", "alpha", "beta", "gamma")}


@pytest.fixture(scope="module")
def references(data_dir):
    return json.loads((data_dir / "r_reference_fits.json").read_text())["rugarch"]


def in_our_terms(label, coefficients):
    etas = ("rho", "phi") if label.startswith("cgarch") else ("gamma[1]", "shift[1]")
    names = NAMES | dict(zip(("eta11", "eta21"), etas, strict=True))
    params = pd.Series(coefficients).rename(names)
    params["mu"] *= 1 - params.get("ar[1]", 0.0)
    return params


def test_every_fit_is_compared(references):
    assert set(references) == {*MODELS, *LOWER_BOUNDS}


@pytest.mark.parametrize("label", MODELS)
def test_estimates_and_likelihood(data_dir, references, label):
    reference = references[label]
    table = pd.read_csv(data_dir / reference["data"])
    fit = jv.fit(
        table["ret"],
        MODELS[label],
        # rugarch holds omega itself positive, and here ends on that bound.
        fixed={"omega": reference["coef"]["omega"]} if "monday" in label else None,
        variance_x=table["monday"] if "monday" in label else None,
        variance_targeting="targeting" in label,
        # The trend forgets its start slowly, and this rule is the nearer to rugarch's.
        init="unconditional" if label.startswith("cgarch") else "sample",
    )
    assert fit.converged
    # The day that an AR term holds back is worth about 1 more.
    limit = 2 if "ar1" in reference["coef"] else 1
    assert fit.loglik == pytest.approx(reference["loglik"], abs=limit)
    gaps = fit.params - in_our_terms(label, reference["coef"])
    errors = fit.std_errors("hessian").fillna(1e-6)
    assert ((gaps / errors).abs() < 0.5).all(), gaps / errors


@pytest.mark.parametrize("label", LOWER_BOUNDS)
def test_the_largest_models_do_at_least_as_well(data_dir, references, label):
    reference, text = references[label], LOWER_BOUNDS[label]
    y = pd.read_csv(data_dir / reference["data"])["ret"]
    params = in_our_terms(label, reference["coef"])
    if "hentschel" in text:
        params["power"] = delta = params["delta"]
        params["omega"] = (params["omega"] - 1 + params["beta[1]"]) / delta
        params["alpha[1]"] /= delta
    there, fit = jv.filter(y, text, params), jv.fit(y, text)
    assert there.loglik == pytest.approx(reference["loglik"], abs=1)
    assert fit.converged
    assert fit.loglik >= max(there.loglik, jv.fit(y, "tgarch+t").loglik) - 1e-6
