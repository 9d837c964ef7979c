"""Quantile autoregression on the thirteen designs of Souza (2007): estimates, size and power.

The published figures are as the thesis prints them.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxvol as jv
from jaxvol.studies.harness import StudyTable, for_step, side_by_side, with_published

_PUBLISHED_REPLICATES = 500
_PUBLISHED_LENGTHS = (100, 300, 500, 1000)
TAUS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)

# Tables 4.16, 4.36, 4.40 and 4.44: the mean slope at each tau, at a length of 1,000.
_PUBLISHED_SLOPES = {
    4: (0.8965, 0.8969, 0.8968, 0.8966, 0.8974, 0.8970, 0.8964),
    11: (0.657, 0.695, 0.733, 0.771, 0.809, 0.845, 0.882),
    12: (0.499, 0.517, 0.550, 0.716, 0.892, 0.927, 0.946),
    13: (0.860, 0.896, 0.934, 0.971, 1.008, 1.045, 1.083),
}

# Tables B.1 to B.13: the per cent that the location-scale test rejects, at each length.
_PUBLISHED_AT_5 = {
    1: (8.4, 7.6, 7.6, 8.0),
    2: (8.8, 15.2, 7.6, 11.6),
    3: (13.8, 8.8, 9.6, 10.8),
    4: (7.8, 10.6, 11.2, 9.0),
    5: (7.0, 8.0, 5.2, 9.4),
    6: (2.4, 2.4, 1.6, 1.6),
    7: (6.2, 7.4, 9.2, 7.4),
    8: (5.2, 5.6, 7.8, 7.0),
    9: (1.0, 1.8, 1.4, 2.0),
    10: (9.8, 3.6, 8.2, 9.2),
    11: (9.8, 11.8, 13.0, 14.4),
    12: (51.6, 97.2, 99.8, 100.0),
    13: (11.6, 17.2, 24.6, 40.2),
}
_PUBLISHED_AT_10 = {
    1: (21.8, 22.8, 22.6, 23.2),
    2: (22.8, 27.6, 22.6, 28.2),
    3: (25.4, 24.4, 18.2, 26.2),
    4: (25.4, 25.2, 28.4, 24.4),
    5: (15.6, 18.4, 13.4, 19.6),
    6: (7.2, 5.8, 7.4, 6.2),
    7: (20.0, 20.8, 23.0, 17.0),
    8: (15.2, 17.0, 20.6, 20.0),
    9: (5.2, 5.0, 6.2, 5.6),
    10: (23.0, 11.8, 21.4, 20.4),
    11: (25.8, 28.0, 30.8, 35.2),
    12: (66.6, 98.4, 100.0, 100.0),
    13: (25.2, 36.2, 46.0, 60.2),
}


_LENGTHS = _PUBLISHED_LENGTHS
_GARCH = ((5e-6, 0.25, 0.70), (1e-5, 0.05, 0.90), (1e-5, 0.09, 0.90))
# Each of these takes 99 regressions, so they get a fraction of the replicates.
_KHMALADZE_FRACTION = 0.2


def _qar(slope: Any) -> jv.Design:
    return jv.Design("qar", {"mu": ndtri, "ar[1]": slope})


def _garch(slope: float, omega: float, alpha: float, beta: float) -> jv.Design:
    params = {"ar[1]": slope, "omega": omega, "alpha[1]": alpha, "beta[1]": beta}
    return jv.Design("zero+ar(1)+garch", params)


_CONSTANT_SLOPES = [
    # The thesis adds 1 to two of these intercepts, which changes no slope and no test.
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
    rates = pd.concat([each.rejections([0.05, 0.1]) for each in (study, tabulated)])
    rates = rates.droplevel("quantity").sort_index()
    return [_estimates(study), _tabulated_test(rates), _score_test(rates)]


def _estimates(study: jv.MonteCarlo) -> StudyTable:
    estimates = study.summary().xs("qar", level="estimator")
    slopes = {
        (design, _PUBLISHED_LENGTHS[-1], f"ar[1]@{tau:g}"): figure
        for design, figures in _PUBLISHED_SLOPES.items()
        for tau, figure in zip(TAUS, figures, strict=True)
    }
    means = with_published(estimates, "mean", slopes, _PUBLISHED_REPLICATES)
    means = means.assign(truth=estimates["truth"], variance=estimates["sd"] ** 2)
    known = means.dropna(subset="published").droplevel("n_obs")
    brief = side_by_side(known["mean"], known["published"], "design", 3)
    title = "Mean slopes at a length of 1,000, with the published in brackets"
    note = "With -o, the file has the means and variances of every design and length."
    return StudyTable("estimates", title, means, note, brief)


def _tabulated_test(rates: pd.DataFrame) -> StudyTable:
    """Set the published rates beside those of the same test, and of no other."""
    for level, published in {"5%": _PUBLISHED_AT_5, "10%": _PUBLISHED_AT_10}.items():
        figures = {
            (design, length, "khmaladze"): percent / 100
            for design, row in published.items()
            for length, percent in zip(_PUBLISHED_LENGTHS, row, strict=True)
        }
        column = [figures.get(key, np.nan) for key in rates.index]
        rates = rates.assign(**{f"published {level}": column})
    same = rates.xs("khmaladze", level="estimator")
    return StudyTable(
        "tests",
        "Rejection rates at 5% of Koenker and Xiao's test of location and scale, with the "
        "published in brackets",
        rates,
        f"Designs 1 to 10 are nulls. Ours are from {same['replicates'].max():,} replicates. The "
        "published rates came from a routine since rewritten.",
        side_by_side(same["5%"], same["published 5%"], "n_obs", 3),
    )


def _score_test(rates: pd.DataFrame) -> StudyTable:
    return StudyTable(
        "constancy",
        "Rejection rates at 5% of the default test of constant slopes",
        rates["5%"].xs("score", level="estimator").unstack("n_obs"),
        "Its null is narrower, as the lags may not move the scale, so no published rate compares.",
    )


def _slopes(batch: pd.DataFrame) -> pd.DataFrame:
    slopes = jv.qar.fit(batch, lags=1, taus=TAUS, progress=False).params["ar[1]"].unstack()
    return slopes.rename(columns="ar[1]@{:g}".format)
