"""GARCH(1,1) returns from NumPy alone, to measure tests' sizes and intervals' coverage."""

import numpy as np

ERRORS = ("normal", "t5", "skewed")
# By persistence: alpha and beta.
DYNAMICS = {"iid": (0.0, 0.0), "0.9": (0.1, 0.8), "0.98": (0.08, 0.9), "0.995": (0.05, 0.945)}
_BURN = 1500


def innovations(rng, errors, shape):
    """Return draws of mean 0 and variance 1. The skewed ones are a two-piece t(6)."""
    if errors == "normal":
        return rng.standard_normal(shape)
    if errors == "t5":
        return rng.standard_t(5, shape) * np.sqrt(3 / 5)
    left, right, absolute_mean = 1.2, 0.8, 0.75
    sizes = np.abs(rng.standard_t(6, shape)) * np.sqrt(4 / 6)
    draws = np.where(rng.random(shape) < left / 2, -left, right) * sizes
    mean = absolute_mean * (right - left)
    return (draws - mean) / np.sqrt((left**3 + right**3) / 2 - mean**2)


def garch(errors, alpha, beta, n_obs, n_series, seed):
    """Return time x series, with a mean of 0 and a variance of 1."""
    y = innovations(np.random.default_rng(seed), errors, (_BURN + n_obs, n_series))
    variance = np.ones(n_series)
    for row in y:
        row *= np.sqrt(variance)
        variance = 1 - alpha - beta + alpha * row**2 + beta * variance
    return y[_BURN:]


def linear_quantiles(errors, alpha, beta, taus, n_series=4000):
    """Return tau x (intercept, slope): what a QAR(1) estimates, from millions of returns.

    Under GARCH with skewed errors the slopes are not zero.
    """
    paths = garch(errors, alpha, beta, 1001, n_series, seed=99)
    y = paths[1:].ravel()
    x, width = np.column_stack([np.ones_like(y), paths[:-1].ravel()]), 0.15
    found = np.column_stack([np.quantile(y, taus), np.zeros(len(taus))])
    for tau, coefficients in zip(taus, found, strict=True):
        for _ in range(4 if errors == "skewed" and alpha else 0):  # Newton steps.
            residuals = y - x @ coefficients
            near = x[np.abs(residuals) < width]
            gradient = x.T @ (tau - (residuals < 0))
            coefficients += np.linalg.solve(near.T @ near / (2 * width), gradient)
    return found


def covered(fit, truth, *kind):
    """Return tau x coefficient: the share of series whose 95% interval holds the truth."""
    ends = fit.conf_int(0.95, *kind).to_numpy().reshape(-1, *np.shape(truth), 2)
    return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]), axis=0)


def gjr_paths(params, variance, horizon, n_paths, seed):
    """Return step x path of a GARCH or GJR, with normal or t errors, from tomorrow's variance."""
    rng, nu, paths = np.random.default_rng(seed), params.get("nu"), np.empty((horizon, n_paths))
    for row in paths:
        z = rng.standard_t(nu, n_paths) * np.sqrt(1 - 2 / nu) if nu else rng.normal(size=n_paths)
        e = np.sqrt(variance) * z
        slope = params["alpha[1]"] + params.get("gamma[1]", 0) * (e < 0)
        variance = params["omega"] + slope * e**2 + params["beta[1]"] * variance
        row[:] = params["mu"] + e
    return paths


def tail_of(sample, level):
    """Return the quantile, and the mean below it."""
    quantile = np.quantile(sample, level)
    return quantile, sample[sample <= quantile].mean()
