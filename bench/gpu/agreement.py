"""Whether the gpu engine agrees with simd, for every family of models and every kind of job.

Each check returns how far apart the engines are, and raises `Disagreement` if that is too far.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv

# One for each class of variance and of regimes, the slowest to compile first. Among them they have
# every distribution and every kind of mean.
FAMILIES = (
    *("hentschel+t", "swarch(2,1)+t", "figarch", "msgarch(2)", "gray", "swgarch"),
    *("ar(1)+markov(2)+t", "mixture(2)", "arma(1,1)+aparch+t", "zero+arch(1)+gbt"),
    *("ar(1)+gjr+skewt", "garch+nmix(2)", "egarch+ged", "inmean(var)+nagarch+t", "tgarch+betat"),
    *("cgarch", "realgarch+t", "parkinson", "taylor", "ewma", "window(20)", "constvar", "gjr+t"),
)
TRUTH = {"mu": 0.03, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85, "nu": 6.0}

# At equal parameters only rounding differs. Searches also stop at slightly different points.
_ROUNDING, _SEARCHES = 1e-9, 1e-3
# The share of fits that must be the same. Rounding can lead a search to another local maximum,
# and a likelihood with cusps has many.
_AGREEING, _AGREEING_AMONG_CUSPS = 0.95, 0.7


class Disagreement(Exception):
    """The engines' results differ."""


def returns_and_inputs(n_series: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return ragged series, of which one is thinly traded and one unusable."""
    simulated = jv.simulate("garch+t", TRUTH, 1_000, n_series, seed=1)
    returns, volatility = simulated.returns, simulated.volatility
    returns = returns.mask(np.arange(len(returns))[:, None] < 300 * np.linspace(0, 1, n_series))
    returns.iloc[::3, 1], returns.iloc[10:, 2] = 0.0, np.nan
    noise = np.random.default_rng(1).lognormal(0.0, 0.3, returns.shape)
    return returns, {"realised": volatility**2 * noise, "range": 0.016 * volatility * noise}


def check_family(text: str, n_series: int = 40) -> str:
    returns, available = returns_and_inputs(n_series)
    inputs = {name: available[name] for name in jv.Model.parse(text).input_names}
    card, core = (jv.fit(returns, text, inputs=inputs, engine=x) for x in ("gpu", "simd"))
    if card.engine != "gpu":
        raise Disagreement(f"it ran on {card.engine}")
    # Each series gets its neighbour's estimates: its own may sit on a cusp, where rounding counts.
    params = core.params.dropna()
    params = params.set_axis(np.roll(params.index, 1))
    kept = {name: table[params.index] for name, table in inputs.items()}
    ours, theirs = (
        jv.filter(returns[params.index], text, params, inputs=kept, engine=x)
        for x in ("gpu", "simd")
    )
    gaps = [
        _gap("filtered likelihoods", ours.loglik, theirs.loglik, _ROUNDING),
        _gap("volatilities", ours.volatility, theirs.volatility, _ROUNDING),
    ]
    same = np.isclose(card.loglik, core.loglik, rtol=0, atol=1e-4, equal_nan=True)
    errors = np.isclose(card.std_errors(), core.std_errors(), 10 * _SEARCHES, equal_nan=True)
    share = np.mean(same & errors.all(axis=1) & (card.status == core.status))
    if share < (_AGREEING_AMONG_CUSPS if core.model.kinked else _AGREEING):
        raise Disagreement(f"only {share:.0%} of the fits are the same")
    return f"filters within {max(gaps):.0e}; {share:.0%} of the fits are the same"


def _study(engine: str) -> Any:
    design = jv.Design("garch+t", TRUTH)
    study = jv.monte_carlo(design, "garch+t", n_obs=1_000, replicates=70, seed=1, engine=engine)
    return study.summary()[["mean", "sd"]]


def _fit(engine: str) -> Any:
    return jv.fit(returns_and_inputs(5)[0][[0, 1, 4]], "garch+t", engine=engine)


def _rolling(engine: str) -> Any:
    returns = returns_and_inputs(5)[0][[0, 1]]
    return jv.rolling(returns, "garch+t", window=900, engine=engine).value_at_risk(0.01)


JOBS: dict[str, Callable[[str], Any]] = {
    "study": _study,
    "rolling": _rolling,
    "bootstrap": lambda engine: _fit(engine).bootstrap(40, seed=1).std_errors(),
    "ten-day VaR": lambda engine: _fit(engine).forecast(10).value_at_risk(0.01),
}


def check_jobs() -> str:
    gaps = [_gap(name, job("gpu"), job("simd"), _SEARCHES) for name, job in JOBS.items()]
    return f"{', '.join(JOBS)} within {max(gaps):.0e}"


def _gap(name: str, found: Any, expected: Any, tolerance: float) -> float:
    """Return the largest relative difference."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if not np.isfinite(expected).any() or (np.isnan(found) != np.isnan(expected)).any():
        raise Disagreement(f"the {name} are missing in other places")
    gap = float(np.nanmax(np.abs(found / expected - 1)))
    if not gap <= tolerance:
        raise Disagreement(f"the {name} differ by {gap:.0e}")
    return gap


CHECKS: dict[str, Callable[[], str]] = {
    **{text: partial(check_family, text) for text in FAMILIES},
    "jobs": check_jobs,
}
