"""Monte Carlo paths from the end of each fitted series.

They come from randomised quasi-Monte Carlo, on a Sobol net of equally likely strata of the
innovations. Each step takes every stratum once, so that only how the steps combine is sampled. A
random rotation of each step (Cranley and Patterson, 1976) makes series' errors independent.

`stratify` keeps to what `jaxvol_kernels.compiled` takes.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxvol._util.ragged import own_generator
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import MAX_PATH_STEPS, require_path_steps
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import of_series
from jaxvol.draws.rows import Streams, copy_columns, draw, draw_auxiliary, empty_rows, keys_from
from jaxvol.draws.tables import INTERVALS
from jaxvol.estimation.filtering import paths_may_explode
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.forecasting.innovations import Innovations
from jaxvol.models.inputs import can_draw
from jaxvol.models.model import Model
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol_kernels import Batch, Panel, Rows

PATHS_FOR_TAILS, PATHS_FOR_MOMENTS = 2**15, 2**12
_RETURNS_THAT_SEED = 64
# A path's volatility is capped at this multiple of the median over the paths.
MAX_VOLATILITY = 10.0
# Further steps are paired at random, as in a Latin hypercube, since Sobol's get no better.
_SOBOL_STEPS = 64


class SimulatedPaths(NamedTuple):
    """Series x step x path."""

    returns: Floats
    volatility: Floats
    means: Floats

    def sums(self) -> Floats:
        """Return the cumulative returns. NumPy's own is several times slower on this axis."""
        sums = self.returns.copy()
        for step in range(1, sums.shape[1]):
            sums[:, step] += sums[:, step - 1]
        return sums


def path_count(n_paths: int | None, horizon: int, default: int = PATHS_FOR_TAILS) -> int:
    """Return the number given, or else the default, which a very long horizon lowers."""
    most = max(MAX_PATH_STEPS // horizon, PATHS_FOR_MOMENTS)
    count = min(default, most) if n_paths is None else n_paths
    require_path_steps(count, horizon)
    return count


class Strata(NamedTuple):
    """For each series: the value of each stratum, and by how many strata each step is rotated."""

    values: Floats
    rotations: Indices


class Stratifying(NamedTuple):
    """The work of `stratify`. `target` holds the paths of one series after another."""

    target: Rows
    strata: Strata
    net: Indices


def stratify(work: Stratifying, first: int, stop: int) -> int:
    """Fill the first column of these paths with innovations. A longer horizon extends a shorter."""
    target, count = work.target, len(work.net)
    for series in range(first // count, (stop + count - 1) // count):
        values, shifts = work.strata.values[series], work.strata.rotations[series]
        for i in range(max(first, series * count), min(stop, (series + 1) * count)):
            strata, offset = work.net[i - series * count], target.offsets[i]
            for step in range(len(strata)):
                stratum = strata[step] + shifts[step]
                value = values[stratum - count if stratum >= count else stratum]
                target.rows[offset + step * target.stride, 0] = value
    return 0


@lru_cache(maxsize=2)
def net(count: int, horizon: int) -> Indices:
    """Return path x step: each column is a permutation of the strata."""
    from scipy.stats.qmc import Sobol  # Slow to import, and one step never needs it.

    strata, steps = np.empty((horizon, count), dtype=np.int32), min(horizon, _SOBOL_STEPS)
    points = Sobol(steps, scramble=False).random_base2((count - 1).bit_length())[:count]
    for step in range(horizon):
        keys = points[:, step] if step < steps else np.random.default_rng(step).random(count)
        strata[step, np.argsort(keys)] = np.arange(count)
    return np.array(strata.T, np.int64, order="C")


@dataclass(frozen=True)
class PathSimulator:
    """Paths from the end of each series, drawn again on each use so that none need be kept.

    They are stratified, unless they must be `independent` of each other. A thin series' paths are
    conditional on a trade at every step.
    """

    innovations: Innovations
    regressors: Floats
    n_paths: int
    seed: int
    independent: bool = False

    @property
    def fitted(self) -> FittedState:
        return self.innovations.fitted

    def reduce(
        self,
        statistic: Callable[[SimulatedPaths], Floats],
        count: int = 1,
        *,
        zeros: bool = False,
        only: Mask | bool = True,
    ) -> Floats:
        """Return count x series x step, from a statistic that gives the same for some series.

        With `zeros`, a thin series' returns are zero on the days that it does not trade.
        """
        fitted, horizon = self.fitted, len(self.regressors)
        fitted.model._require_unchanged()
        results = np.full((count, len(fitted.estimates.params), horizon), np.nan)
        generators = self._generators()
        with np.errstate(all="ignore"):
            for series in self._chunks(only):
                rngs = [generators[i] for i in series]
                rows = self.rows(series.tolist(), rngs)
                paths = follow(self.innovations, fitted, series, rows)
                cap_volatility(fitted.model, paths, rows)
                for i in np.flatnonzero(fitted.zero_inflated[series] & zeros):
                    probability = fitted.trade_probability_of(series[i])[-1]
                    no_trade = trade_draws(rngs[i], horizon, self.n_paths) > probability
                    paths.returns[i][no_trade] = 0.0
                results[:, series] = statistic(paths)
        return results

    def rows(self, series: Sequence[int], rngs: Sequence[np.random.Generator]) -> Panel:
        """Return the rows that drive some series' paths, in the engine's memory."""
        innovations, n_paths, horizon = self.innovations, self.n_paths, len(self.regressors)
        model, engine = self.fitted.model, self.fitted.estimator.engine
        regressors = [of_series(self.regressors, i) for i in series]
        if self.independent and n_paths < INTERVALS:
            each = zip(series, regressors, rngs, strict=True)
            return as_panel([draw_rows(innovations, i, x, n_paths, rng) for i, x, rng in each])
        width = 1 + model.n_regressors + model.n_auxiliary_draws
        rows = empty_rows(engine, np.full(len(series) * n_paths, horizon), width)
        streams = Streams(keys_from(rng.spawn(1)[0] for rng in rngs), n_paths)
        if self.independent:
            draw(engine, rows, streams, innovations.tables(series))
        else:
            placed = engine.place(net(n_paths, horizon))
            work = Stratifying(Rows.of(rows, engine), self.strata(series, rngs), placed)
            engine.run(Batch(stratify, work, rows.lengths))
        if model.n_regressors:
            known = Panel.packed(
                np.ascontiguousarray(np.vstack(regressors)), np.full(len(series), horizon)
            )
            columns = {1 + k: k for k in range(model.n_regressors)}
            copy_columns(engine, known.take(np.arange(len(rows)) // n_paths), rows, columns)
        draw_auxiliary(engine, rows, streams, model, one_step=horizon == 1)
        return rows

    def strata(self, series: Sequence[int], rngs: Sequence[np.random.Generator]) -> Strata:
        values = [self.innovations.stratum_means(i, self.n_paths) for i in series]
        turns = np.array([rng.random(len(self.regressors)) for rng in rngs])
        return Strata(np.array(values), (turns * self.n_paths).astype(np.int64))

    def _generators(self) -> list[np.random.Generator]:
        data = self.fitted.in_sample
        if not self.independent:
            return series_generators(data, self.seed)
        names = (zlib.crc32(ascii(str(name)).encode()) for name in data.names)
        return [np.random.default_rng((self.seed, name)) for name in names]

    @property
    def usable(self) -> Mask:
        """Which series have the parameters and the last state that a path starts from."""
        state, params = self.fitted.end.state, self.fitted.estimates.params
        return np.asarray(np.isfinite(state).all(axis=1) & np.isfinite(params).all(axis=1))

    def _chunks(self, only: Mask | bool) -> Iterator[Indices]:
        state, params = self.fitted.end.state, self.fitted.estimates.params
        usable = np.flatnonzero(self.usable & only)
        cells = self.n_paths * (4 * len(self.regressors) + state.shape[1] + params.shape[1])
        size = max(CELLS_PER_CHUNK // cells, 1)
        return (usable[first : first + size] for first in range(0, len(usable), size))


def series_generators(data: Dataset, seed: int) -> list[np.random.Generator]:
    """Seed each series by its first returns, which stay from night to night and table to table."""
    each = (values for chunk in data.chunks() for values in data.take(chunk).values)
    return [own_generator(y[~np.isnan(y)][:_RETURNS_THAT_SEED], seed) for y in each]


def trade_draws(rng: np.random.Generator, horizon: int, n_paths: int) -> Floats:
    """Return step x path of stratified uniforms. Those below its probability are trades."""
    strata = np.tile((np.arange(n_paths) + 0.5) / n_paths, (horizon, 1))
    return rng.spawn(1)[0].permuted(strata, axis=1)


def cap_volatility(model: Model, paths: SimulatedPaths, rows: Panel) -> None:
    """Where the variance has no mean, a few paths would decide every figure, so limit them."""
    if not paths_may_explode(model):
        return
    middle = paths.volatility.shape[2] // 2
    cap = MAX_VOLATILITY * np.partition(paths.volatility, middle, axis=2)[:, :, middle]
    over = ~(paths.volatility <= cap[:, :, None])
    innovations, offsets = np.asarray(rows.rows)[:, 0], rows.offsets.reshape(len(cap), -1)
    for i, step in zip(*np.nonzero(over.any(axis=2) & np.isfinite(cap)), strict=True):
        returns, volatility, means = (values[i, step] for values in paths)
        wild = over[i, step]
        shocks = innovations[offsets[i, wild] + step * rows.stride]
        means[wild] = np.fmax(np.fmin(means[wild], means[~wild].max()), means[~wild].min())
        volatility[wild], returns[wild] = cap[i, step], means[wild] + cap[i, step] * shocks


def follow(
    innovations: Innovations, fitted: FittedState, series: Indices, rows: Panel
) -> SimulatedPaths:
    """Run some series of `fitted` on from their ends, each over its equal share of the rows."""
    n_paths, engine = len(rows) // len(series), fitted.estimator.engine
    params = fitted.estimates.params[series].repeat(n_paths, axis=0)
    states = fitted.end.state[series].repeat(n_paths, axis=0)
    outputs = engine.paths(innovations.recursion, params, rows.with_constants(states)).outputs
    return by_step(outputs, n_paths, rows.lengths[0])


def by_step(outputs: Floats, n_paths: int, horizon: int) -> SimulatedPaths:
    """Rearrange an engine's outputs, whose rows go by series, path and step."""
    by_path = outputs.reshape(-1, n_paths, horizon, outputs.shape[1])
    returns, volatility, means = by_path.transpose(3, 0, 2, 1)[:3]
    return SimulatedPaths(returns.copy(), volatility, means)


def draw_rows(
    innovations: Innovations,
    series: int,
    regressors: Floats,
    n_paths: int,
    seed: np.random.Generator | tuple[int, int],
) -> Floats:
    """Return the rows of a series' independent paths, if they are too few to repay a table.

    NumPy draws the steps in turn, so a longer horizon extends a shorter.
    """
    rng, horizon = np.random.default_rng(seed), len(regressors)
    drawn = innovations.draw(series, rng, horizon * n_paths).reshape(horizon, n_paths)
    return as_rows(innovations.fitted.model, drawn, regressors, rng)


def as_rows(model: Model, drawn: Floats, regressors: Floats, rng: np.random.Generator) -> Floats:
    """Return path x step x column, from innovations that the host drew as step x path."""
    (horizon, n_paths), known = drawn.shape, 1 + regressors.shape[1]
    rows = np.zeros((n_paths, horizon, known + model.n_auxiliary_draws))
    rows[:, :, 0], rows[:, :, 1:known] = drawn.T, regressors
    if horizon > 1 or can_draw(model.variance):
        rows[:, :, known:] = model.auxiliary_draws(rng.spawn(1)[0], horizon, n_paths).swapaxes(0, 1)
    return rows


def as_panel(rows: Sequence[Floats]) -> Panel:
    """Join what `as_rows` gave for each series."""
    joined = np.concatenate(rows)
    count, horizon, width = joined.shape
    return Panel.packed(joined.reshape(count * horizon, width), np.full(count, horizon))
