"""The size and power of four CUSUM-of-squares tests on ARCH(1) returns, after Pinto (2008).

The published figures are the thesis's rejection rates at 5%, as it prints them.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxvol as jv
from jaxvol.studies.harness import StudyTable, for_step, side_by_side, with_published

_PUBLISHED_REPLICATES = 1000
_PUBLISHED_TESTS = ("kappa1", "it", "dpd", "kl")

# Table 4.1, by the errors and alpha.
_PUBLISHED_SIZES = {
    ("normal", 0.1): (0.077, 0.082, 0.050, 0.055),
    ("normal", 0.3): (0.218, 0.320, 0.059, 0.052),
    ("normal", 0.5): (0.333, 0.640, 0.061, 0.045),
    ("normal", 0.7): (0.460, 0.876, 0.066, 0.044),
    ("normal", 0.9): (0.508, 0.965, 0.101, 0.057),
    ("t(5)", 0.1): (0.098, 0.546, 0.047, 0.057),
    ("t(5)", 0.3): (0.267, 0.807, 0.055, 0.040),
    ("t(5)", 0.5): (0.311, 0.988, 0.070, 0.041),
    ("t(5)", 0.7): (0.382, 0.995, 0.090, 0.035),
    ("t(5)", 0.9): (0.456, 1.000, 0.112, 0.030),
}
# Tables 4.2 to 4.5, by the errors, alpha before and after, and the place of the break. These are
# the rows for omega = 0.15. Those for another omega repeat the design, as omega sets only units.
_PUBLISHED_ALPHA_BREAKS = {
    ("normal", 0.1, 0.5, 0.33): (0.424, 0.728, 0.067, 0.065),
    ("normal", 0.1, 0.5, 0.5): (0.695, 0.819, 0.320, 0.342),
    ("normal", 0.1, 0.5, 0.77): (0.553, 0.583, 0.310, 0.300),
    ("normal", 0.5, 0.9, 0.33): (0.241, 0.887, 0.024, 0.007),
    ("normal", 0.5, 0.9, 0.5): (0.530, 0.888, 0.110, 0.100),
    ("normal", 0.5, 0.9, 0.77): (0.515, 0.682, 0.192, 0.157),
    ("t(5)", 0.1, 0.5, 0.5): (0.500, 0.926, 0.198, 0.151),
    ("t(5)", 0.5, 0.9, 0.5): (0.319, 0.912, 0.029, 0.027),
}
# Table 4.6, by alpha and the rise in the errors' standard deviation.
_PUBLISHED_SD_BREAKS = {
    (0.1, 0.25): (0.850, 0.865, 0.623, 0.716),
    (0.1, 0.5): (1.000, 1.000, 0.999, 0.994),
    (0.1, 0.75): (1.000, 1.000, 0.999, 0.998),
    (0.1, 1.0): (0.998, 1.000, 0.998, 0.990),
    (0.9, 0.25): (0.543, 0.970, 0.153, 0.060),
    (0.9, 0.5): (0.414, 0.990, 0.096, 0.038),
    (0.9, 0.75): (0.250, 1.000, 0.024, 0.009),
    (0.9, 1.0): (0.140, 1.000, 0.007, 0.002),
}
# Table 4.7, by alpha and the rise in the errors' mean.
_PUBLISHED_MEAN_BREAKS = {
    (0.1, 0.25): (0.034, 0.027, 0.011, 0.213),
    (0.1, 0.5): (0.245, 0.248, 0.116, 0.840),
    (0.1, 0.75): (0.893, 0.868, 0.695, 0.999),
    (0.1, 1.0): (1.000, 1.000, 0.998, 1.000),
    (0.9, 0.25): (0.135, 0.631, 0.015, 0.192),
    (0.9, 0.5): (0.304, 0.826, 0.064, 0.041),
    (0.9, 0.75): (0.550, 0.971, 0.161, 0.049),
    (0.9, 1.0): (0.481, 0.999, 0.122, 0.037),
}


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
            for test, figure in zip(_PUBLISHED_TESTS, figures, strict=True)
        }
        table = with_published(rates, "5%", published, _PUBLISHED_REPLICATES, rate=True)
        brief = side_by_side(table["5%"], table["published"], "estimator", 3)
        if failed := table["failed"].max():
            note += f" A rate leaves out the series that could not be tested: at most {failed:,}."
        return StudyTable(step, f"{title}, with the published in brackets", table, note, brief)

    return [
        rejections(
            "size",
            "Rejection rates at 5% with no break",
            {f"{d}, alpha {a}": (_arch(a, d), rates) for (d, a), rates in _PUBLISHED_SIZES.items()},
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
    for (dist, old, new, at), rates in _PUBLISHED_ALPHA_BREAKS.items():
        name = ("" if dist == "normal" else f"{dist}, ") + f"alpha {old} to {new} at {at}"
        after = {"alpha[1]": new * (1 if dist == "normal" else _T_VARIANCE)}
        cases[name] = _arch(old, dist, break_at=at, after=after), rates
    for moment, published in {"sd": _PUBLISHED_SD_BREAKS, "mean": _PUBLISHED_MEAN_BREAKS}.items():
        for (alpha, rise), rates in published.items():
            name = ("" if alpha == 0.1 else f"alpha {alpha}, ") + f"{moment} up {rise}"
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
