"""Small panels and fits that the tests of covariances share."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd

import jaxvol as jv
from tests.oracles.dcc import dcc_returns, sectors

THREE = np.array([[1, 0.7, 0.2], [0.7, 1, 0.4], [0.2, 0.4, 1]])
SMALL, _ = dcc_returns(THREE, 900, 0.05, 0.9, seed=1)
WIDE, _ = dcc_returns(sectors(12), 700, seed=2)
RAGGED = WIDE.copy()
RAGGED.iloc[:400, :3] = RAGGED.iloc[::11, 2:6] = RAGGED.iloc[640:660, 7] = np.nan
RAGGED.iloc[-2:, 8] = np.nan
WEIGHTS = {"s0": 0.7, "s2": 0.5, "s1": -0.2}

# Decimal log returns with a correlation of 0.8, and a volatility of 24%, 240% and 0.2% a year.
_NORMALS = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 500)
STOCKS = 0.015 * pd.DataFrame(_NORMALS, pd.bdate_range("2021-01-05", periods=500), ["A", "B"])
VOLATILE = 10 * STOCKS
BILLS = 0.04 / 252 + STOCKS / 120
BOOK = {"A": 600_000.0, "B": 400_000.0}


def prices_of(returns):
    start = pd.DataFrame(0.0, [returns.index[0] - pd.Timedelta(days=1)], returns.columns)
    return 100 * np.exp(pd.concat([start, returns]).cumsum())


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jv.JaxvolWarning)
        yield


@cache
def fitted(panel="small", **settings):
    return jv.fit_covariance({"small": SMALL, "wide": WIDE, "ragged": RAGGED}[panel], **settings)


def scaled_residuals(cov):
    z = cov.margins.std_residuals.to_numpy()
    return z / np.sqrt(np.nanmean(z**2, axis=0))


def least_eigenvalue(cov, horizon=1):
    return np.linalg.eigvalsh(cov.correlation(horizon))[0]
