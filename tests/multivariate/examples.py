"""Small panels and fits that the tests of covariances share."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np

import jaxvol as jv
from tests.oracles.dcc import dcc_returns, sectors

THREE = np.array([[1, 0.7, 0.2], [0.7, 1, 0.4], [0.2, 0.4, 1]])
SMALL, _ = dcc_returns(THREE, 900, 0.05, 0.9, seed=1)
WIDE, _ = dcc_returns(sectors(12), 700, seed=2)
RAGGED = WIDE.copy()
RAGGED.iloc[:400, :3] = RAGGED.iloc[::11, 2:6] = RAGGED.iloc[640:660, 7] = np.nan
RAGGED.iloc[-2:, 8] = np.nan
WEIGHTS = {"s0": 0.7, "s2": 0.5, "s1": -0.2}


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
