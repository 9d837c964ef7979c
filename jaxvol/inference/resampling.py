"""Bootstrap replicates: each fitted series simulated again, on its own dates and regressors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Scalars
from jaxvol.data.dataset import Dataset
from jaxvol.data.zeros import without_zeros
from jaxvol.draws.rows import (
    Streams,
    copy_columns,
    draw,
    draw_auxiliary,
    empty_rows,
    from_step,
    keys_from,
)
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.filtering import paths_may_explode
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.prepare import dataset_of, pack
from jaxvol.estimation.solvers.newton import newton
from jaxvol.estimation.user_params import ParamValues
from jaxvol.forecasting.innovations import Innovations
from jaxvol.forecasting.recursions import AsRawRows, FromInnovations
from jaxvol.forecasting.simulated_paths import MAX_VOLATILITY
from jaxvol.models.model import State
from jaxvol.models.parameters import Params
from jaxvol.models.variances.base import Presample
from jaxvol.parallel.runner import Runner, Work
from jaxvol_kernels import Engine, Panel


@dataclass(frozen=True)
class FromSample(FromInnovations):
    """Starts as a fit does. The constants are the presample returns, and then the variance."""

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Params, State]:
        params = self.model.prepared(self.model.named(values))
        *presample_returns, variance = constants
        presample = Presample(variance, "backcast")
        return params, self.model.initial(params, tuple(presample_returns), presample)


@dataclass(frozen=True)
class _Limited(FromSample):
    """The last constant is a volatility, beyond which a path has exploded and has no return."""

    def start(self, values: Scalars, constants: Scalars, _: None) -> tuple[Any, State]:
        params, state = super().start(values, constants[:-1], None)
        return (params, constants[-1]), state

    def step(self, params: Any, state: State, row: Scalars) -> tuple[State, Scalars]:
        named, limit = params
        state, (y, volatility, *others) = super().step(named, state, row)
        return state, (jnp.where(volatility > limit, jnp.inf, y), volatility, *others)


@dataclass(frozen=True)
class _Refits:
    """The fits of a chunk of replicates, whose rows stay in the engine's memory unless needed."""

    original: FittedState
    raw: Panel
    estimates: Estimates

    @cached_property
    def fitted(self) -> FittedState:
        return FittedState(dataset_of(self.raw), self.original.estimator, self.estimates)


@dataclass(frozen=True, eq=False)
class Original:
    """Some series of a fit, with the rows that were fitted. A device gets those rows once."""

    fitted: FittedState
    series: Indices

    @cached_property
    def trades(self) -> Dataset:
        """Their data, without the days of no trade."""
        data, presample = self.fitted.in_sample.take(self.series), self.fitted.model.mean.hold_back
        return without_zeros(data, self.fitted.zero_inflated[self.series], presample)

    @cached_property
    def rows(self) -> Panel:
        return pack(self.trades)


class Replicates(NamedTuple):
    """A chunk of replicates.

    Attributes:
        owners: Each one's position among the original's series.
        simulated: Their rows of a return and the `inputs` that were drawn, in `engine`'s memory.
    """

    owners: Indices
    simulated: Panel
    inputs: tuple[str, ...]
    engine: Engine

    def refit(self, original: Original, with_covariance: bool = False) -> _Refits:
        """Fit them from scratch as the original was fitted. It must have the same sample."""
        estimator = replace(original.fitted.estimator, with_covariance=with_covariance)
        raw = self._raw_rows(original)
        if estimator.engine.name != self.engine.name:
            raw = raw.on_host()
        fixed = original.fitted.estimates.fixed[original.series[self.owners]]
        estimates = estimator.fit(raw, fixed, ParamValues((), fixed[:, :0]), newton)
        return _Refits(original.fitted, raw, estimates)

    def _raw_rows(self, original: Original) -> Panel:
        """Return the original's rows, with what was simulated in place after the presample."""
        model, width = original.fitted.model, original.rows.rows.shape[1]
        if not (model.mean.hold_back or model.n_regressors) and model.input_names == self.inputs:
            return self.simulated
        real = original.rows.take(self.owners)
        raw = empty_rows(self.engine, real.lengths, width)
        copy_columns(self.engine, real, raw, {column: column for column in range(width)})
        drawn = {
            column: 1 + self.inputs.index(name)
            for column, name in enumerate(model.input_names, 1 + model.n_regressors)
            if name in self.inputs
        }
        scored = from_step(raw, model.mean.hold_back)
        copy_columns(self.engine, self.simulated, scored, {0: 0} | drawn)
        return raw


class Resampler:
    """Draws replicates. Each depends on the seed, its number and its own series alone."""

    def __init__(self, innovations: Innovations, series: Indices, n_boot: int, seed: int) -> None:
        fitted, model = innovations.fitted, innovations.fitted.model
        self.original, self._innovations = Original(fitted, series), innovations
        self._n_boot, self._engine = n_boot, fitted.estimator.engine
        trades, paths = self.original.trades.values, fitted.model_paths()
        self._keys = keys_from(own_generator(y[~np.isnan(y)], seed) for y in trades)
        means = paths.mean[series, : trades.shape[1]]
        starts = map(partial(_initial_conditions, model.mean.hold_back), trades, means)
        self._constants = np.reshape([*starts], (len(series), model.mean.hold_back + 1))
        simulation = FromSample(model, innovations.recursion.from_distribution)
        if model.input_names and paths_may_explode(model):
            limits = MAX_VOLATILITY * np.nanmax(paths.volatility[series], axis=1)
            self._constants = np.column_stack([self._constants, limits])
            simulation = _Limited(model, simulation.from_distribution)
        self._recursion = AsRawRows(simulation, model.input_names)

    def run(
        self, statistic: Callable[[Replicates], Floats], width: int, progress: bool | str = False
    ) -> Floats:
        """Return series x replicate x column, for all the fit's series. Those left out are NaN.

        The statistic gives a row of this width for each replicate of a chunk.
        """
        series, n_boot, data = self.original.series, self._n_boot, self.original.fitted.in_sample
        results = np.full((len(data.names), n_boot, width), np.nan)

        def task(chunk: slice) -> Callable[[], Floats]:
            return lambda: statistic(self._replicates(chunk))

        def keep(chunk: slice, values: Floats) -> None:
            owners, numbers = np.divmod(np.arange(chunk.start, chunk.stop), n_boot)
            results[series[owners], numbers] = values

        # Only devices take chunks side by side: a CPU engine keeps to the threads of its fit.
        device = self._engine if self._engine.capacity else None
        count = len(series) * n_boot
        Runner(progress).run("bootstrap", [Work(count, len(data.dates), task, keep, False, device)])
        return results

    def _replicates(self, chunk: slice) -> Replicates:
        fitted, series, engine = self.original.fitted, self.original.series, self._engine
        model, owners = fitted.model, np.arange(chunk.start, chunk.stop) // self._n_boot
        real = from_step(self.original.rows, model.mean.hold_back).take(owners)
        some = slice(owners[0], owners[-1] + 1)
        streams = Streams(self._keys[some], self._n_boot, chunk.start % self._n_boot)

        rows = empty_rows(engine, real.lengths, 1 + model.n_regressors + model.n_auxiliary_draws)
        draw(engine, rows, streams, self._innovations.tables(series[some].tolist()))
        copy_columns(engine, real, rows, {k: k for k in range(1, 1 + model.n_regressors)})
        draw_auxiliary(engine, rows, streams, model)

        simulated = replace(rows, rows=engine.empty((len(rows.rows), 1 + len(model.input_names))))
        params, constants = fitted.estimates.params[series[owners]], self._constants[owners]
        engine.write_paths(self._recursion, params, rows.with_constants(constants), simulated.rows)
        return Replicates(owners, simulated, model.input_names, engine)


def _initial_conditions(presample: int, returns: Floats, means: Floats) -> Floats:
    """Return the constants of `FromSample`, for a series that may have gaps."""
    present = ~np.isnan(returns)
    residuals = (returns - means)[present][presample:]
    return np.append(returns[present][:presample], np.mean(residuals**2))


def rank_pvalues(observed: Floats, simulated: Floats) -> tuple[Floats, Indices]:
    """Return upper-tail p-values, and how many replicates (the last axis) were not NaN."""
    usable = np.count_nonzero(~np.isnan(simulated), axis=-1)
    above = np.count_nonzero(simulated >= observed[..., None], axis=-1)
    return np.where(np.isnan(observed) | (usable == 0), np.nan, (1 + above) / (1 + usable)), usable
