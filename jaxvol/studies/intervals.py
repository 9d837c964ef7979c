"""Prediction intervals under fat tails: four true distributions, each fitted with three.

An AR(1)-GARCH(1,1) is fitted to 1,000 returns, and the next one is tested against its intervals.
"""

from functools import partial
from typing import Any

import pandas as pd

import jaxvol as jv
from jaxvol.studies.harness import StudyTable, for_step, with_published

_MODEL = "zero+ar(1)+garch"
_DYNAMICS = {"ar[1]": -0.07, "omega": 1e-4, "alpha[1]": 0.1, "beta[1]": 0.8}
_DISTRIBUTIONS = {
    "normal": ("normal", {}),
    "t(5)": ("t", {"nu": 5.0}),
    "mixture I": ("nmix(2)", {"weight[1]": 0.876869, "variance[1]": 0.470053}),
    "mixture II": ("nmix(2)", {"weight[1]": 0.688773, "variance[1]": 0.47168}),
}
_FITTED = ("normal", "t", "nmix(2)")
_PROBABILITIES = (0.95, 0.975, 0.99)

_PUBLISHED_REPLICATES = 1000
_PUBLISHED_QUANTILES = {
    "normal": (1.645, 1.960, 2.325),  # As printed. The last rounds to 2.326.
    "t(5)": (1.561, 1.991, 2.606),
    "mixture I": (1.402, 1.944, 3.053),
    "mixture II": (1.600, 2.092, 2.727),
}
_PUBLISHED_MISSES = ((25, 22, 22), (34, 21, 21), (39, 29, 21), (40, 26, 22))
_MIXTURE_NAMES = ("weight[1]", "variance[1]", "variance[2]", "u")
_PUBLISHED_MEDIANS = {
    ("t(5)", "t"): {"alpha[1]": 0.098, "beta[1]": 0.793, "nu": 5.14},
    ("mixture I", "t"): {"nu": 3.45},
    ("mixture I", "nmix(2)"): dict(zip(_MIXTURE_NAMES, (0.878, 0.471, 4.74, 1.53), strict=True)),
    ("mixture II", "nmix(2)"): dict(zip(_MIXTURE_NAMES, (0.687, 0.470, 2.15, 0.347), strict=True)),
}


def run(
    replicates: int = 1000, seed: int = 0, progress: bool | str = "auto", **parallel: Any
) -> list[StudyTable]:
    designs = {
        name: jv.Design(f"{_MODEL}+{dist}", _DYNAMICS | shape, burn=100)
        for name, (dist, shape) in _DISTRIBUTIONS.items()
    }
    study = jv.monte_carlo(
        designs,
        {dist: partial(_fit_and_predict, dist) for dist in _FITTED},
        n_obs=1001,
        replicates=replicates,
        seed=seed,
        common_draws=True,
        progress=progress,
        **for_step(parallel, "intervals"),
    )
    summary = study.summary().droplevel("n_obs")
    quantities = summary.index.get_level_values("quantity")
    medians = {
        (*cell, name): value
        for cell, values in _PUBLISHED_MEDIANS.items()
        for name, value in values.items()
    }
    misses = {
        (true, fitted, "miss 98%"): count / _PUBLISHED_REPLICATES
        for true, counts in zip(_DISTRIBUTIONS, _PUBLISHED_MISSES, strict=True)
        for fitted, count in zip(_FITTED, counts, strict=True)
    }
    is_miss, is_quantile = quantities.str.startswith("miss"), quantities.str.startswith("point")
    compared = partial(with_published, published_replicates=_PUBLISHED_REPLICATES)
    estimates = compared(summary[~is_miss & ~is_quantile], "median", medians)
    quantiles = summary.loc[is_quantile, ["median", "median_se"]]
    rates = compared(summary[is_miss], "mean", misses, rate=True)
    return [
        StudyTable("laws", "Upper quantiles of the true distributions", _true_quantiles()),
        StudyTable("estimates", "Medians of the estimates", estimates),
        StudyTable("quantiles", "Upper quantiles of the fitted distributions", quantiles),
        StudyTable("misses", "Rates at which the next return misses its interval", rates),
    ]


def _fit_and_predict(dist: str, batch: pd.DataFrame) -> pd.DataFrame:
    fit, next_return = jv.fit(batch[:-1], f"{_MODEL}+{dist}", progress=False), batch.iloc[-1]
    table, forecast, fitted_dist = fit.params, fit.forecast(), fit.model.dist
    params = {name: table[name] for name in fit.model.param_names}
    if isinstance(fitted_dist, jv.NormalMixture):
        table["u"] = fitted_dist.u_statistic(params)
    for p in _PROBABILITIES:
        table[f"point {p:.1%}"] = fitted_dist.quantile(params, p)
        lower, upper = forecast.interval(2 * p - 1)
        table[f"miss {2 * p - 1:.0%}"] = (next_return < lower[1]) | (next_return > upper[1])
    return table.assign(status=fit.status)


def _true_quantiles() -> pd.DataFrame:
    rows = {}
    for name, (dist, shape) in _DISTRIBUTIONS.items():
        for p, figure in zip(_PROBABILITIES, _PUBLISHED_QUANTILES[name], strict=True):
            point = jv.Model.parse(dist).dist.quantile(shape, p)
            rows[name, p] = {"point": point, "published": figure}
    return pd.DataFrame(rows).T.rename_axis(["design", "probability"])
