"""Small fits that the tests of forecasts, updates and saved files share."""

import numpy as np
import pandas as pd

import jaxvol as jv

GARCH = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
GJR = {"omega": 0.1, "alpha[1]": 0.03, "gamma[1]": 0.15, "beta[1]": 0.8}
EGARCH = {"omega": 0.02, "alpha[1]": 0.2, "gamma[1]": -0.1, "beta[1]": 0.9}
COMPONENT = {"omega": 0.03, "alpha[1]": 0.1, "beta[1]": 0.6, "rho": 0.97, "phi": 0.04}
FIGARCH = {"omega": 0.1, "phi": 0.2, "d": 0.4, "beta": 0.45}


def ragged_returns(n_obs=600):
    """Return three dated series: one whole, one listed late, and one with gaps."""
    params = {"mu": 0.05, "ar[1]": 0.2, **GJR, "nu": 7}
    returns = jv.simulate("ar(1)+gjr+t", params, n_obs, 3, seed=1).returns.to_numpy(copy=True)
    returns[:150, 1] = returns[5::37, 2] = np.nan
    dates = pd.bdate_range("2020-01-01", periods=n_obs, name="date")
    return pd.DataFrame(returns, dates, ["whole", "late", "gappy"])
