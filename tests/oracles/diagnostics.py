"""The residual tests, one series at a time, by statsmodels and SciPy."""

import warnings

import numpy as np
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import bds


def peer_tests(z, dist, lags, with_bds, model_df=0):
    """Return one row of the table by statsmodels and SciPy, given a frozen SciPy distribution."""
    normality, normality_pvalue, skewness, kurtosis = jarque_bera(z)
    with warnings.catch_warnings():
        # Of a coming change in what het_arch returns, and of Shapiro-Wilk on long series.
        warnings.simplefilter("ignore")
        arch_lm, shapiro_wilk = het_arch(z, lags)[:2], stats.shapiro(z)
    tests = {
        "jarque_bera": (normality, normality_pvalue),
        "shapiro_wilk": shapiro_wilk,
        "ljung_box": acorr_ljungbox(z, [lags], model_df=model_df).iloc[0],
        "ljung_box_squared": acorr_ljungbox(z**2, [lags]).iloc[0],
        "arch_lm": arch_lm,
        **_engle_ng(z),
        "ks": stats.kstest(z, dist.cdf),
        "chi_square": _chi_square(z, dist.cdf),
    }
    if with_bds:
        found = {distance: np.array(bds(z, 3, distance=distance)) for distance in (1, 2)}
        tests |= {f"bds_{m}_{d}": found[d][:, m - 2] for m in (2, 3) for d in found}
    row = {"nobs": len(z), "skewness": skewness, "kurtosis": kurtosis}
    for name, (statistic, pvalue) in tests.items():
        row[name], row[f"{name}_pvalue"] = statistic, pvalue
    return row


def unit_t(nu):
    return stats.t(nu, scale=np.sqrt((nu - 2) / nu))


def _engle_ng(z):
    last, squares = z[:-1], z[1:] ** 2
    design = np.column_stack([np.ones(len(last)), last < 0, last * (last < 0), last * (last >= 0)])
    tests = {}
    for column, name in enumerate(["sign_bias", "negative_size_bias", "positive_size_bias"], 1):
        regression = OLS(squares, design[:, [0, column]]).fit()
        tests[name] = regression.tvalues[1], regression.pvalues[1]
    joint = len(squares) * OLS(squares, design).fit().rsquared
    return {**tests, "joint_bias": (joint, stats.chi2.sf(joint, 3))}


def _chi_square(z, cdf):
    edges = [-np.inf]
    for cut in range(-3, 4):
        if len(z) * min(cdf(cut) - cdf(edges[-1]), 1 - cdf(cut)) >= 1:
            edges.append(cut)
    edges.append(np.inf)
    observed = np.diff(np.searchsorted(np.sort(z), edges, side="right"))
    return stats.chisquare(observed, len(z) * np.diff(cdf(edges)))


def with_permutation_pvalues(expected, found):
    """Accept a p-value of the squares that is over twice a chi-square one below 0.05."""
    for name in ("ljung_box_squared_pvalue", "arch_lm_pvalue"):
        replaced = (expected[name] < 0.05) & (found[name] > 2 * expected[name])
        expected[name] = found[name].where(replaced, expected[name])
    return expected
