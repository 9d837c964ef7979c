"""Whether an engine gives the CPU's results, on a small job that uses every kind of launch."""

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.raw_rows import raw_panel
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.models.model import Model
from jaxvol_kernels import Engine, SimdEngine

_SERIES, _LENGTH = 40, 1_000
# The two round differently, and so their searches stop at slightly different points.
_TOLERANCES = {
    "log-likelihoods": 1e-8,
    "estimates": 1e-4,
    "variances of the estimates": 1e-3,
    "volatilities": 1e-4,
}


def self_check(engine: Engine) -> str | None:
    """Return what went wrong, or None."""
    try:
        found = _results(engine)
    except Exception as error:  # Drivers and compilers fail in many ways.
        return f"{type(error).__name__}: {error}"
    for (name, tolerance), x, y in zip(
        _TOLERANCES.items(), found, _results(SimdEngine()), strict=True
    ):
        if not np.allclose(
            x, y, rtol=tolerance, atol=tolerance * np.nanmean(np.abs(y)), equal_nan=True
        ):
            return f"its {name} differ from the CPU's"
    return None


def _results(engine: Engine) -> list[Floats]:
    rng = np.random.default_rng(0)
    returns, variance = rng.standard_t(6, (_LENGTH, _SERIES)), np.ones(_SERIES)
    for row in returns:
        row *= np.sqrt(variance)
        variance = 0.1 + 0.1 * row**2 + 0.8 * variance
    returns[np.arange(_LENGTH)[:, None] < 7 * np.arange(_SERIES)] = np.nan
    estimator = Estimator(Likelihood(Model.parse("garch+t"), "sample"), (), "stationary", engine)
    data, none = Dataset.of(returns), np.empty((_SERIES, 0))
    found = estimator.fit(raw_panel(data), none, ParamValues((), none), newton)
    volatility = FittedState(data, estimator, found).paths.volatility
    return [found.loglik, found.params, np.einsum("nii->ni", found.covariances[:, 0]), volatility]
