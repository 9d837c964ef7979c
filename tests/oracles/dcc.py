"""DCC by plain loops over full matrices, written from the papers."""

import numpy as np
import pandas as pd
from scipy import stats


def normalised(q):
    scale = np.sqrt(np.diag(q))
    return q / np.outer(scale, scale)


def q_path(z, long_run, a, b, g=0.0, negative=0.0):
    """Return Q for each row of time x series, and for the one after."""
    path = [long_run]
    for row in z:
        n = np.minimum(row, 0)
        asymmetry = g * (np.outer(n, n) - negative)
        path.append((1 - a - b) * long_run + a * np.outer(row, row) + b * path[-1] + asymmetry)
    return path


def log_densities(z, path, nu=np.inf):
    found = []
    for row, q in zip(z, path, strict=False):
        seen = ~np.isnan(row)
        r = normalised(q)[np.ix_(seen, seen)]
        if np.isfinite(nu):
            found.append(stats.multivariate_t.logpdf(row[seen], shape=r * (nu - 2) / nu, df=nu))
        else:
            log_det, distance = np.linalg.slogdet(r)[1], row[seen] @ np.linalg.solve(r, row[seen])
            found.append(-(seen.sum() * np.log(2 * np.pi) + log_det + distance) / 2)
    return np.array(found)


def sectors(size, market=0.3, within=0.3, count=4):
    sector = np.arange(size) % count
    matrix = market + within * (sector[:, None] == sector)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def dcc_returns(long_run, n_obs, a=0.03, b=0.94, nu=np.inf, seed=0, volatility=0.01, g=0.0):
    """Return dates x series with GARCH(1,1) margins, and the next day's true covariance."""
    rng, size = np.random.default_rng(seed), len(long_run)
    q, variance, rows = long_run, np.ones(size), []
    root = np.linalg.cholesky(long_run)
    # The mean of n n' for normal errors.
    negative = (long_run * np.arccos(-long_run) + np.sqrt(1 - long_run**2)) / (2 * np.pi)
    for _ in range(n_obs):
        z = (np.linalg.cholesky(normalised(q)) if a else root) @ rng.standard_normal(size)
        if np.isfinite(nu):
            z *= np.sqrt((nu - 2) / rng.chisquare(nu))
        rows.append(np.sqrt(variance) * z)
        variance = 0.05 + 0.08 * rows[-1] ** 2 + 0.87 * variance
        q = (1 - a - b) * long_run + a * np.outer(z, z) + b * q
        if g:
            q += g * (np.outer(np.minimum(z, 0), np.minimum(z, 0)) - negative)
    dates, names = pd.bdate_range("2010-01-04", periods=n_obs), [f"s{i}" for i in range(size)]
    sd = volatility * np.sqrt(variance)
    return pd.DataFrame(volatility * np.array(rows), dates, names), normalised(q) * np.outer(sd, sd)


def qis(sample, n):
    """The quadratic-inverse shrinkage of Ledoit and Wolf (2022), as a correlation matrix."""
    size = len(sample)
    values, vectors = np.linalg.eigh(sample)
    c, x = size / n, 1 / values[max(size - n, 0) :]
    w = min(c**2, c**-2) ** 0.35 / size**0.35
    new = []
    for xi in x:
        d = (x - xi) ** 2 + w**2 * x**2
        theta, eta = np.mean(x * (x - xi) / d), np.mean(w * x**2 / d)
        amplitude = theta**2 + eta**2
        weight = (
            amplitude if size > n else (1 - c) ** 2 + 2 * c * (1 - c) * theta + c**2 * amplitude
        )
        new.append(1 / (xi * weight))
    new = [1 / ((c - 1) * x.mean())] * (size - len(x)) + new
    return normalised(vectors * new @ vectors.T)
