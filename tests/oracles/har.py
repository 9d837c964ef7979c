"""Simulated realised measures, and HAR regressions written plainly for one series."""

import numpy as np
import pandas as pd

LOG_PARAMS = (-0.02, 0.35, 0.35, 0.2)


def simulate(n_obs, n_series, seed=0):
    """Return a measure that follows a log-HAR, and a quarticity for it, dates x series."""
    rng, burn = np.random.default_rng(seed), 200
    logs = rng.normal(0, 0.5, (burn + n_obs, n_series))
    for t in range(22, len(logs)):
        means = [logs[t - lag : t].mean(axis=0) for lag in (1, 5, 22)]
        logs[t] += LOG_PARAMS[0] + np.dot(LOG_PARAMS[1:], means)
    dates, names = pd.bdate_range("2010-01-04", periods=n_obs), [f"S{i}" for i in range(n_series)]
    x = pd.DataFrame(np.exp(logs[burn:]), dates, names)
    return x, x**2 * rng.lognormal(0, 0.5, x.shape)


def regression(x, quarticity=None, lags=(1, 5, 22), lead=1):
    """Return the target, its regressors, and the regressors after the last day."""
    means = {
        lag: [x.iloc[t - lag : t].to_numpy().mean() for t in range(lags[-1], len(x) + 1)]
        for lag in lags
    }
    known = pd.DataFrame({"const": 1.0, **means}, x.index[lags[-1] - 1 :])
    if quarticity is not None:
        roots = np.sqrt(quarticity[known.index])
        known["quarticity"] = (roots - roots.iloc[:-lead].mean()) * known[1]
    rows = known.to_numpy()
    return x.iloc[lags[-1] - 1 + lead :], rows[:-lead], rows[-1]
