"""The calls behind the sample checkpoints and saved fits.

A checkpoint holds a digest of the source of `Logistic.log_density` and `Arch.update`, so any edit
to those two makes their samples another call's.
"""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxvol as jv
from tests.oracles.dcc import dcc_returns, sectors

SAMPLES = Path(__file__).parent / "samples"
GARCH = {"mu": 0.02, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.88}
MARKOV = {"mu_1": 0, "mu_2": 0, "omega_1": 1, "omega_2": 9, "p11": 0.95, "p22": 0.9}


@dataclass(frozen=True)
class Logistic(jv.Distribution):
    def log_density(self, params, z):
        scale = math.sqrt(3) / math.pi
        x = jnp.abs(z) / scale
        return -x - 2 * jnp.log1p(jnp.exp(-x)) - math.log(scale)


@dataclass(frozen=True)
class Arch(jv.Variance):
    parameters = (
        jv.Parameter("omega", lower=1e-8, start=0.8, units=2),
        jv.Parameter("alpha", lower=0.0, start=0.2),
    )

    def update(self, params, variance, residual):
        return params["omega"] + params["alpha"] * residual**2


OWN_MODEL = jv.Model(Arch(), dist=Logistic())


def exact_returns():
    """Whole numbers, and so the same bits on every machine."""
    steps = np.arange(1, 121)[:, None] * np.arange(3, 7)
    return pd.DataFrame((steps**3 % 101 - 50) * (1 + steps // 40 % 3), columns=list("ABCD"))


def _fit(model="garch", **settings):
    fit = jv.fit(exact_returns(), model, **settings)
    return fit.to_frame().assign(at_bound=fit.at_bound)


def _compare(**where):
    models, options = ["ewma(0.94)", "ar(1)+garch"], {"level": [0.05, 0.1], "n_boot": 20}
    found = jv.compare(exact_returns(), models, test_size=30, refit_every=15, **options, **where)
    tables = found.in_sample, found.out_of_sample, found.backtests
    return pd.concat([table.reset_index() for table in tables], axis=1)


def _scan(**where):
    # The checkpoint holds a digest of the file's bytes, which differ with the version of pandas.
    if not (path := SAMPLES / "returns.parquet").exists():
        returns = exact_returns().astype(float)
        returns.iloc[7, 0] = -999.0
        returns.to_parquet(path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = jv.fit(jv.scan_returns(path, kind="returns"), **where).to_frame()
    return table.assign(warned=any("code for a missing value" in str(w.message) for w in caught))


def _objects(**where):
    designs = {
        "t": jv.Design(jv.Model(jv.GARCH(), dist=jv.StudentT()), GARCH | {"nu": 6}),
        "regimes": jv.Design(jv.Model(jv.MarkovSwitching()), MARKOV),
    }
    estimators = {"garch": partial(jv.fit, model="garch"), "cusum": jv.breaks.cusum}
    return jv.monte_carlo(designs, estimators, n_obs=200, replicates=4, seed=0, **where).summary()


# Each has four items, and its sample holds the first two.
CHECKPOINTS = {
    "fit": lambda **where: jv.fit(exact_returns(), **where).params,
    "rolling": lambda **where: jv.rolling(exact_returns(), window=118, **where).params,
    "monte_carlo": lambda **where: (
        jv.monte_carlo(
            jv.Design("garch", GARCH), "garch", n_obs=200, replicates=4, seed=0, **where
        ).results
    ),
    "monte_carlo_objects": _objects,
    "select": lambda **where: jv.select(exact_returns(), ["garch", "ar(1)+garch"], **where).table,
    "compare": _compare,
    "settings": partial(
        _fit, x=np.arange(120) % 2, fixed={"mu": 1}, start={"beta[1]": 0.5}, variance_targeting=True
    ),
    "own_model": partial(_fit, OWN_MODEL),
    "scan": _scan,
    "em": partial(_fit, "markov(2)", solver="em"),
    "lbfgs": partial(_fit, solver="lbfgs"),
    # Its sample was written with precision="mixed", an option that is gone.
    "mixed": _fit,
}


def fits_to_save():
    growing = exact_returns().mul(np.geomspace(1, 200, 120), axis=0)
    switching = jv.simulate("markov(2)", MARKOV, 200, 2, seed=1).returns
    switching[2] = np.random.default_rng(0).standard_normal(200)
    high = 100 + exact_returns().abs() / 10
    measure = (exact_returns() ** 2).rolling(3, min_periods=1).mean().where(lambda x: x > 300)
    return {
        "integrated": jv.fit(growing),
        "regimes": jv.fit(switching, "markov(2)"),
        "thin": jv.fit(exact_returns().where(exact_returns() % 3 > 0, 0)),
        "ranges": jv.fit(exact_returns(), "parkinson(1)", high=high, low=0 * high + 99),
        "realised": jv.fit(
            exact_returns(), "realgarch", realised=measure, x={"own": high[::-1].to_numpy()}
        ),
        "own_model": jv.fit(exact_returns()[:100], OWN_MODEL).update(exact_returns()[100:]),
    }


def contents(fit):
    """Return all that a saved fit must still say, as one table."""
    own = {"x": {"own": np.full((2, len(fit)), 101.0)}} if "own" in fit.params else {}
    forecast = fit.forecast(2, **own).volatility.add_prefix("forecast ")
    known = {"at_bound": fit.at_bound, "flags": fit.flags, "bic": fit.bic}
    return fit.to_frame().assign(**known, volatility=fit.volatility.mean()).join(forecast)


def covariance_to_save():
    returns, _ = dcc_returns(sectors(4, count=2), 200, 0.04, 0.8, nu=6, g=0.1)
    returns.iloc[:60, 0] = np.nan
    model = jv.fit_covariance(returns.iloc[:190].assign(flat=0.0), "adcc", dist="t")
    return model.update(returns.iloc[190:])
