"""Bootstrap replicates: each fitted series simulated again, on its own dates and regressors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import without_zeros
from jaxvol.estimation.bounded_filter import paths_may_explode
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.raw_rows import raw_panel
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.forecasting.innovations import Innovations
from jaxvol.forecasting.recursions import FromInnovations
from jaxvol.forecasting.simulated_paths import MAX_VOLATILITY
from jaxvol.models.model import State
from jaxvol.models.parameters import Params
from jaxvol.models.variances.base import Presample
from jaxvol.parallel.chunks import CELLS_PER_CHUNK, chunk_size_for, split
from jaxvol_kernels import Panel


@dataclass(frozen=True)
class FromSample(FromInnovations):
    """Starts as a fit does. The constants are the presample returns, and then the variance."""

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, State]:
        params = self.model.prepared(self.model.named(values))
        *presample_returns, variance = constants
        presample = Presample(variance, "backcast")
        return params, self.model.initial(params, tuple(presample_returns), presample)


@dataclass(frozen=True)
class Replicates:
    """A chunk of replicates: each one's series and number, and their returns end to end.

    `inputs` holds, by name and likewise, what the model drew beside the returns.
    """

    series: Indices
    numbers: Indices
    returns: Floats
    inputs: dict[str, Floats]

    def refit(self, fitted: FittedState, with_covariance: bool = False) -> FittedState:
        """Fit them from scratch as `fitted` was fitted. It must have the same sample."""
        data = _trades(fitted, self.series)
        scored = data.after_first(fitted.model.mean.hold_back)
        data.values[scored] = self.returns
        names = fitted.model.input_names
        for column, name in enumerate(names, -len(names)):
            if name in self.inputs:
                data.series_inputs[scored, column] = self.inputs[name]
        data = replace(data, names=pd.RangeIndex(len(self.series)), single=False)
        estimator = replace(fitted.estimator, with_covariance=with_covariance)
        fixed = fitted.estimates.fixed[self.series]
        estimates = estimator.fit(raw_panel(data), fixed, ParamValues((), fixed[:, :0]), newton)
        return FittedState(data, estimator, estimates)


def replicates(
    innovations: Innovations, series: Indices, n_boot: int, seed: int
) -> Iterator[Replicates]:
    """Yield chunks. A replicate's draws depend on the seed, its number and its own series alone."""
    fitted = innovations.fitted
    model, data = fitted.model, fitted.in_sample
    recursion = FromSample(model, innovations.recursion.from_dist)
    size = chunk_size_for(len(data.dates), fitted.estimator.engine.capacity or CELLS_PER_CHUNK)
    for chunk in split(0, len(series) * n_boot, size):
        positions, numbers = np.divmod(np.arange(chunk.start, chunk.stop), n_boot)
        ids, rows, constants = series[positions], [], []
        for i in np.unique(ids).tolist():
            y, x, start = _initial_conditions(_trades(fitted, np.array([i])), fitted, i)
            for number in numbers[ids == i].tolist():
                rng = own_generator(y, seed, number)
                drawn = innovations.draw(i, rng, len(x))
                rows.append(np.column_stack([drawn, x, model.draw_noises(rng, len(x))]))
                constants.append(start)
        lengths, params = np.array([len(each) for each in rows]), fitted.estimates.params[ids]
        panel = Panel.packed(np.vstack(rows), lengths, np.array(constants))
        outputs = fitted.estimator.engine.paths(recursion, params, panel).outputs
        # A path that overflows or explodes must fail its fit, and not pass for one with gaps.
        returns = np.where(np.isnan(outputs[:, 0]), np.inf, outputs[:, 0])
        if model.input_names and paths_may_explode(model):
            largest = np.nanmax(fitted.model_paths().volatility[ids], axis=1).repeat(lengths)
            returns[outputs[:, 1] > MAX_VOLATILITY * largest] = np.inf
        yield Replicates(
            ids, numbers, returns, dict(zip(model.input_names, outputs.T[3:], strict=False))
        )


def _trades(fitted: FittedState, series: Indices) -> Dataset:
    """Return a copy of some series' rows that were fitted, without the days of no trade."""
    data, presample = fitted.in_sample.take(series), fitted.model.mean.hold_back
    return without_zeros(data, fitted.thin[series], presample)


def _initial_conditions(
    data: Dataset, fitted: FittedState, series: int
) -> tuple[Floats, Floats, Floats]:
    """Return a series' returns, the regressors after its presample, and its starting constants."""
    first, present = fitted.model.mean.hold_back, ~np.isnan(data.values[0])
    y = data.values[0, present]
    residuals = (data.values[0] - fitted.model_paths().mean[series, : len(present)])[present][
        first:
    ]
    return (
        y,
        data.inputs[0, present, : fitted.model.n_regressors][first:],
        np.append(y[:first], np.mean(residuals**2)),
    )


def rank_pvalues(observed: Floats, simulated: Floats) -> tuple[Floats, Indices]:
    """Return upper-tail p-values, and how many replicates (the last axis) were not NaN."""
    usable = np.count_nonzero(~np.isnan(simulated), axis=-1)
    above = np.count_nonzero(simulated >= observed[..., None], axis=-1)
    return np.where(np.isnan(observed) | (usable == 0), np.nan, (1 + above) / (1 + usable)), usable
