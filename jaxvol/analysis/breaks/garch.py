"""The GARCH(1,1) that filters a series for "dpd", and that simulated p-values draw from."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.engines import choose_engine
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.given import Given
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.newton import newton
from jaxvol.estimation.paths import Paths, Watch, filter_from_start, mean_and_volatility
from jaxvol.estimation.status import Status
from jaxvol.models.model import as_model
from jaxvol_kernels.panel import Floats, Indices

_BURN = 100


@dataclass(frozen=True)
class Garch:
    """Gaussian quasi-likelihood fits, to rows as `standardised` gives them."""

    estimator: Estimator

    @classmethod
    def of(cls, demean: bool, engine: str = "auto", threads: int | None = None) -> "Garch":
        likelihood = Likelihood(as_model("const" if demean else "zero"), "sample")
        runner = choose_engine(engine, threads, likelihood)
        return cls(Estimator(likelihood, (), "stationary", runner, with_errors=False))

    def fit(self, rows: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the estimates and the standardised residuals, NaN where there is no fit."""
        likelihood, none = self.estimator.likelihood, np.empty((len(rows), 0))
        data = replace(Dataset.of(pd.DataFrame(rows.T, copy=False)), values=rows)
        names = likelihood.model.param_names
        given = Given((), none) if start is None else Given(names, start, warm=True)
        estimates = self.estimator.fit(data, none, given, newton)
        params = np.where((estimates.status <= Status.MAX_ITER)[:, None], estimates.params, np.nan)
        watch = Watch.empty(mean_and_volatility, likelihood.model, data)
        filter_from_start(likelihood, data, params, self.estimator.engine, watch)
        paths = Paths(*watch.found)
        return params, (rows - paths.mean) / paths.volatility


def stream_of(series: Floats) -> int:
    """Name a series' random stream after its ups and downs, which no unit or position changes."""
    return zlib.crc32(np.packbits(series[1:] > series[:-1]).tobytes())


def resampled(residuals: Floats, seed: int, stream: int, replicates: Indices) -> Floats:
    """Return replicate x time: one series' shocks, drawn from its residuals to keep their tails."""
    pool = (residuals - residuals.mean()) / residuals.std()
    draws = [
        np.random.default_rng((seed, stream, replicate)).integers(len(pool), size=_BURN + len(pool))
        for replicate in replicates.tolist()
    ]
    return pool[np.array(draws)]


def simulate(params: Floats, shocks: list[Floats]) -> Floats:
    """Return one row for each of `params`, from blocks that `resampled` gave."""
    returns = np.full((max(block.shape[1] for block in shocks), len(params)), np.nan)
    first = 0
    for block in shocks:
        returns[: block.shape[1], first : first + len(block)] = block.T
        first += len(block)
    omega, alpha, beta = np.ascontiguousarray(params[:, -3:].T)
    # The sample's variance, as an integrated process has no long-run one.
    variance = np.ones(len(params))
    for day in returns:
        day *= np.sqrt(variance)
        variance = omega + alpha * day**2 + beta * variance
    return np.ascontiguousarray(returns[_BURN:].T) + params[:, :-3].sum(axis=1, keepdims=True)
