"""The size and power of four CUSUM-of-squares tests on ARCH(1) returns, after Pinto (2008)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.studies.parallel import for_step
from jaxvol.studies.published import pinto
from jaxvol.studies.tables import StudyTable, side_by_side, with_published

# The source's t(5) errors have this variance. That is a unit t with omega and alpha as much larger.
_T_VARIANCE = 5 / 3

# Each design, with its published rates.
_Cases = dict[str, tuple[jv.Design, tuple[float, ...]]]


def run(
    replicates: int = 1000, seed: int = 0, progress: bool | str = "auto", **parallel: Any
) -> list[StudyTable]:
    # The source squares the returns as they are, and takes 1.36 as the 5% point of `it` and `kl`.
    cusum = partial(jv.breaks.cusum, demean=False)
    asymptotic = partial(cusum, pvalue="asymptotic")
    tests = {
        "kappa1": partial(cusum, method="kappa1"),
        "it": partial(asymptotic, method="it"),
        "kl": partial(asymptotic, method="kl"),
        "dpd": _dpd_on_arch,
        "dpd_garch": partial(asymptotic, method="dpd"),
    }
    simulate = partial(jv.monte_carlo, replicates=replicates, seed=seed, progress=progress)

    def rejections(step: str, title: str, cases: _Cases, note: str) -> StudyTable:
        designs = {name: design for name, (design, _) in cases.items()}
        study = simulate(designs, tests, n_obs=500, **for_step(parallel, step))
        rates = study.rejections(0.05).droplevel(["n_obs", "quantity"])
        published = {
            (name, test): figure
            for name, (_, figures) in cases.items()
            for test, figure in zip(pinto.TESTS, figures, strict=True)
        }
        table = with_published(rates, "5%", published, pinto.REPLICATES, rate=True)
        brief = side_by_side(table["5%"], table["published"], "estimator", 3)
        if failed := table["failed"].max():
            note += f" A rate leaves out the series that could not be tested: at most {failed:,}."
        return StudyTable(step, f"{title}, with the published in brackets", table, note, brief)

    return [
        rejections(
            "size",
            "Rejection rates at 5% with no break",
            {f"{d}, alpha {a}": (_arch(a, d), rates) for (d, a), rates in pinto.SIZES.items()},
            "dpd tests the residuals of an ARCH(1), and dpd_garch those of a GARCH(1,1). The "
            "published dpd has another kernel than Bartlett's.",
        ),
        rejections(
            "power",
            "Rejection rates at 5% with a break",
            _breaks(),
            "Errors are normal, alpha is 0.1 and the break is halfway, unless stated. Many "
            "published powers do not reproduce. A GARCH(1,1) absorbs a break, which costs "
            "dpd_garch its power.",
        ),
    ]


def _breaks() -> _Cases:
    cases: _Cases = {}
    for (dist, old, new, at), rates in pinto.ALPHA_BREAKS.items():
        name = f"{dist}, " * (dist != "normal") + f"alpha {old} to {new} at {at}"
        after = {"alpha[1]": new * (1 if dist == "normal" else _T_VARIANCE)}
        cases[name] = _arch(old, dist, break_at=at, after=after), rates
    for moment, published in {"sd": pinto.SD_BREAKS, "mean": pinto.MEAN_BREAKS}.items():
        for (alpha, rise), rates in published.items():
            name = f"alpha {alpha}, " * (alpha != 0.1) + f"{moment} up {rise}"
            change = {"scale": 1 + rise} if moment == "sd" else {"shift": rise}
            cases[name] = _arch(alpha, "normal", break_at=0.5, **change), rates
    return cases


def _arch(alpha: float, dist: str, **change: Any) -> jv.Design:
    if dist == "normal":
        return jv.Design("zero+arch(1)", {"omega": 0.1, "alpha[1]": alpha}, burn=50, **change)
    params = {"omega": 0.1 * _T_VARIANCE, "alpha[1]": alpha * _T_VARIANCE, "nu": 5}
    return jv.Design("zero+arch(1)+t", params, burn=50, **change)


def _dpd_on_arch(batch: pd.DataFrame) -> pd.DataFrame:
    """Run `kl` on the residuals of an ARCH(1), with the bandwidth of Andrews (1991)."""
    z = jv.fit(batch, "zero+arch(1)", progress=False).std_residuals
    excess = z**2 - (z**2).mean()
    rho = (excess * excess.shift()).sum() / (excess**2).sum()
    lags = (1.1447 * np.cbrt(len(z) * (2 * rho / (1 - rho**2)) ** 2)).fillna(0).astype(int)
    test = partial(jv.breaks.cusum, method="kl", demean=False, pvalue="asymptotic")
    parts = [test(z.loc[:, lags == count], lags=int(count)) for count in lags.unique()]
    return pd.concat(parts).reindex(batch.columns)
