"""Series from the published simulation designs, for the tests and the benchmarks."""

import jaxvol as jv
from jaxvol.studies.qar import DESIGNS


def garch_returns(alpha, beta, series):
    params = {"omega": 0.1, "alpha[1]": alpha, "beta[1]": beta}
    paths = jv.simulate("zero+garch", params, 500, series, seed=round(100 * alpha), burn=50)
    return paths.returns.to_numpy()


def simulate(design, n_obs, n_series):
    model, params = DESIGNS[design].model, DESIGNS[design].params
    if model == "qar":
        return jv.qar.simulate(params, n_obs, n_series, seed=design)
    return jv.simulate(model, params, n_obs, n_series, seed=design).returns
