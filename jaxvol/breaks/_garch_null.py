"""The GARCH(1,1) null model: it filters for "score" and "dpd", and drives the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol._util.ragged import leading, own_generator
from jaxvol._util.status import has_estimates
from jaxvol._util.typing import Floats
from jaxvol.data.dataset import Dataset
from jaxvol.draws.philox import keys_from
from jaxvol.draws.rows import Streams, draw, empty_rows
from jaxvol.draws.tables import pool_tables
from jaxvol.estimation.engines import resolve_engine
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
from jaxvol.forecasting.recursions import AsRawRows
from jaxvol.inference.resampling import FromSample
from jaxvol.models.model import as_model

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
        chosen = resolve_engine(engine, threads, likelihood)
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

    def resample(
        self, params: Floats, residuals: list[Floats], seed: int, n_boot: int, chunk: slice
    ) -> Floats:
        """Return a chunk of the series' replicates, `n_boot` of each in turn, padded with NaN.

        Their innovations are drawn from the series' own residuals, to keep the tails.
        """
        engine, owners = self.estimator.engine, np.arange(chunk.start, chunk.stop) // n_boot
        some = residuals[owners[0] : owners[-1] + 1]
        keys = keys_from(own_generator(each, seed) for each in some)
        tables = pool_tables([(each - each.mean()) / each.std() for each in some])
        lengths = _BURN + tables.sizes[owners - owners[0]]
        rows = empty_rows(engine, lengths, 1)
        draw(engine, rows, Streams(keys, n_boot, chunk.start % n_boot), tables)
        # From the sample's variance, as an integrated process has no long-run one.
        panel = rows.with_constants(np.ones((len(rows), 1)))
        recursion = AsRawRows(FromSample(self.estimator.likelihood.model), ())
        returns = np.full((len(rows), lengths.max()), np.nan)
        outputs = engine.paths(recursion, params[owners], panel).outputs
        returns[leading(lengths, returns.shape[1])] = outputs[:, 0]
        return returns[:, _BURN:]


def _as_dataset(rows: Floats) -> Dataset:
    return replace(Dataset.of(pd.DataFrame(rows.T, copy=False)), source=rows)
