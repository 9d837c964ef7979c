"""Quantile autoregression on the thirteen designs of Souza (2007): estimates, size and power."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jaxvol as jv
from jaxvol.studies.parallel import for_step
from jaxvol.studies.published import souza
from jaxvol.studies.tables import StudyTable, side_by_side, with_published

TAUS, _LENGTHS = souza.TAUS, souza.LENGTHS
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
        (design, souza.LENGTHS[-1], f"ar[1]@{tau:g}"): figure
        for design, figures in souza.SLOPES.items()
        for tau, figure in zip(TAUS, figures, strict=True)
    }
    means = with_published(estimates, "mean", slopes, souza.REPLICATES)
    means = means.assign(truth=estimates["truth"], variance=estimates["sd"] ** 2)
    known = means.dropna(subset="published").droplevel("n_obs")
    brief = side_by_side(known["mean"], known["published"], "design", 3)
    title = "Mean slopes at a length of 1,000, with the published in brackets"
    note = "With -o, the file has the means and variances of every design and length."
    return StudyTable("estimates", title, means, note, brief)


def _tabulated_test(rates: pd.DataFrame) -> StudyTable:
    """Set the published rates beside those of the same test, and of no other."""
    for level, published in {"5%": souza.REJECTED_AT_5, "10%": souza.REJECTED_AT_10}.items():
        figures = {
            (design, length, "khmaladze"): percent / 100
            for design, row in published.items()
            for length, percent in zip(souza.LENGTHS, row, strict=True)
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
