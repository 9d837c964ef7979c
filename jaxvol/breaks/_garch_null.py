"""The GARCH(1,1) null model: it filters for "score" and "dpd", and drives the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol._util.ragged import leading, own_generator
from jaxvol._util.status import has_estimates
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.engines import choose_engine
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.filtering import (
    OutputBuffer,
    OutputFn,
    filter_from_start,
    mean_and_volatility,
)
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.raw_rows import raw_panel
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.inference.resampling import FromSample
from jaxvol.models.model import as_model
from jaxvol_kernels import Panel

_BURN = 100


@dataclass(frozen=True)
class GarchNull:
    """Fits of a GARCH(1,1), by default by Gaussian QML, to rows as `standardised` gives them."""

    estimator: Estimator

    @classmethod
    def of(
        cls,
        demean: bool,
        engine: str,
        threads: int | None,
        dist: str = "normal",
        init: str = "sample",
    ) -> "GarchNull":
        likelihood = Likelihood(as_model(f"{'const' if demean else 'zero'}+{dist}"), init)
        chosen = choose_engine(engine, threads, likelihood)
        return cls(Estimator(likelihood, (), "stationary", chosen, False, "keep"))

    def estimates(self, rows: Floats, start: Floats | None = None) -> Estimates:
        """Return estimates whose parameters are NaN where there is no fit."""
        names, none = self.estimator.likelihood.model.param_names, np.empty((len(rows), 0))
        given = ParamValues((), none) if start is None else ParamValues(names, start, warm=True)
        estimates = self.estimator.fit(raw_panel(_as_dataset(rows)), none, given, newton)
        estimates.params[~has_estimates(estimates.status)] = np.nan
        return estimates

    def outputs(self, rows: Floats, params: Floats, output_fn: OutputFn) -> Floats:
        likelihood, data = self.estimator.likelihood, _as_dataset(rows)
        buffer = OutputBuffer.empty(output_fn, likelihood.model, data)
        filter_from_start(likelihood, data, params, self.estimator.engine, buffer)
        return buffer.found

    def fit(self, rows: Floats, start: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the estimates and the standardised residuals, NaN where there is no fit."""
        params = self.estimates(rows, start).params
        mean, volatility = self.outputs(rows, params, mean_and_volatility)
        return params, (rows - mean) / volatility

    def simulate(self, params: Floats, innovations: list[Floats]) -> Floats:
        """Return one row for each of `params`, padded with NaN, from what `resampled` gave."""
        lengths = np.array([len(each) for each in innovations])
        # From the sample's variance, as an integrated process has no long-run one.
        panel = Panel.packed(
            np.concatenate(innovations)[:, None], lengths, np.ones((len(params), 1))
        )
        recursion = FromSample(self.estimator.likelihood.model)
        returns = np.full((len(params), lengths.max()), np.nan)
        outputs = self.estimator.engine.paths(recursion, params, panel).outputs
        returns[leading(lengths, returns.shape[1])] = outputs[:, 0]
        return returns[:, _BURN:]


def _as_dataset(rows: Floats) -> Dataset:
    return replace(Dataset.of(pd.DataFrame(rows.T, copy=False)), source=rows)


def resampled(residuals: Floats, seed: int, replicates: Indices) -> list[Floats]:
    """Return replicates of a series' innovations, drawn from its residuals to keep the tails."""
    pool = (residuals - residuals.mean()) / residuals.std()
    generators = (own_generator(residuals, seed, number) for number in replicates.tolist())
    return [pool[rng.integers(len(pool), size=_BURN + len(pool))] for rng in generators]
