"""Quantile autoregression on the thirteen designs of Souza (2007): estimates, size and power."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxvol as jv
from jaxvol.studies.parallel import for_step
from jaxvol.studies.tables import StudyTable, with_published

TAUS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_LENGTHS = (100, 300, 500, 1000)
_GARCH = ((5e-5, 0.25, 0.70), (1e-5, 0.05, 0.90), (1e-5, 0.09, 0.90))
# Each of these takes 99 regressions, so they get a fraction of the replicates.
_KHMALADZE_FRACTION = 0.2

_PUBLISHED_REPLICATES = 500
_PUBLISHED_SLOPES = {
    4: (0.897, 0.897, 0.897, 0.897, 0.897, 0.897, 0.896),
    11: (0.657, 0.695, 0.733, 0.771, 0.809, 0.845, 0.882),
    12: (0.499, 0.517, 0.550, 0.716, 0.892, 0.927, 0.946),
    13: (0.860, 0.896, 0.934, 0.971, 1.008, 1.045, 1.083),
}
_PUBLISHED_POWERS = {(11, 1000): 0.14, (12, 300): 0.97, (12, 1000): 1.0, (13, 1000): 0.4}


def _qar(slope: Any) -> jv.Design:
    return jv.Design("qar", {"mu": ndtri, "ar[1]": slope})


def _garch(slope: float, omega: float, alpha: float, beta: float) -> jv.Design:
    params = {"ar[1]": slope, "omega": omega, "alpha[1]": alpha, "beta[1]": beta}
    return jv.Design("zero+ar(1)+garch", params)


_CONSTANT_SLOPES = [
    *map(_qar, (0.0, 0.1, 0.5, 0.9)),
    *(_garch(slope, *variance) for slope in (0.0, 0.5) for variance in _GARCH),
]
_VARYING_SLOPES = [
    _qar(lambda tau: 0.65 + 0.25 * tau),
    _qar(lambda tau: np.where(tau < 0.5, 0.5, 0.95)),
    _qar(lambda tau: 0.85 + 0.25 * tau),
]
DESIGNS = dict(enumerate(_CONSTANT_SLOPES + _VARYING_SLOPES, 1))


def run(
    replicates: int = 500, seed: int = 0, progress: bool | str = "auto", **parallel: Any
) -> list[StudyTable]:
    experiment = partial(jv.monte_carlo, DESIGNS, n_obs=_LENGTHS, seed=seed, progress=progress)
    test = partial(jv.qar.constancy_test, progress=False)
    # With 19 replicates, a test at 5% rejects just when its statistic exceeds them all.
    estimators = {"qar": _slopes, "score": partial(test, n_boot=19)}
    study = experiment(estimators, replicates=replicates, **for_step(parallel, "score"))
    khmaladze = {"khmaladze": partial(test, method="khmaladze", null="location-scale")}
    fewer = max(round(_KHMALADZE_FRACTION * replicates), 2)
    tabulated = experiment(khmaladze, replicates=fewer, **for_step(parallel, "khmaladze"))

    estimates = study.summary().xs("qar", level="estimator")
    slopes = {
        (design, 1000, f"ar[1]@{tau:g}"): figure
        for design, figures in _PUBLISHED_SLOPES.items()
        for tau, figure in zip(TAUS, figures, strict=True)
    }
    means = with_published(estimates, "mean", slopes, _PUBLISHED_REPLICATES)
    means = means.assign(truth=estimates["truth"], variance=estimates["sd"] ** 2)
    rates = pd.concat([each.rejections([0.05, 0.1]) for each in (study, tabulated)])
    rates = rates.droplevel("quantity").sort_index()
    rates["published 5%"] = [_PUBLISHED_POWERS.get(key[:2], np.nan) for key in rates.index]
    return [
        StudyTable("estimates", "Means and variances of the slope at each quantile", means),
        StudyTable(
            "tests",
            "Rejection rates: the bootstrap test of constant slopes, and Koenker and Xiao's "
            "tabulated test of location and scale",
            rates,
            "Designs 1 to 10 are nulls. The published powers are of the tabulated test, from a "
            "routine since rewritten.",
        ),
    ]


def _slopes(batch: pd.DataFrame) -> pd.DataFrame:
    slopes = jv.qar.fit(batch, lags=1, taus=TAUS, progress=False).params["ar[1]"].unstack()
    return slopes.rename(columns="ar[1]@{:g}".format)
