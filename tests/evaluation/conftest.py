import pandas as pd
import pytest

import jaxvol as jv


@pytest.fixture(scope="session")
def returns():
    params = {"mu": 0.05, "omega": 0.1, "alpha[1]": 0.15, "beta[1]": 0.78, "nu": 6}
    simulated = jv.simulate("garch+t", params, 900, 3, seed=8).returns
    return simulated.set_axis(["c", "a", "b"], axis=1).set_axis(pd.bdate_range("2020", periods=900))
