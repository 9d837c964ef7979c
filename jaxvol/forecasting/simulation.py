"""Simulating returns from a model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_cells, require_count
from jaxvol.data.inputs import for_each_series, read_regressors
from jaxvol.estimation.engines import resolve_engine
from jaxvol.estimation.filtering import paths_may_explode
from jaxvol.estimation.likelihood import Likelihood
from jaxvol.estimation.user_params import read_params
from jaxvol.forecasting.simulated_paths import MAX_VOLATILITY
from jaxvol.forecasting.strategy import forecast_strategy
from jaxvol.models.inputs import RANGE, REALISED
from jaxvol.models.model import Model, as_model
from jaxvol.parallel.chunks import CELLS_PER_CHUNK
from jaxvol.warnings import warn_of_series
from jaxvol_kernels import Panel


@dataclass(frozen=True)
class Simulation:
    """What `simulate` returns. Each table is time x series.

    Attributes:
        returns: The simulated returns.
        volatility: Their conditional standard deviation: with regimes, that of the regime in force.
        ranges: `ln(high / low)`, for a model that reads it, or else None.
        regimes: A regime model's path, counted from 1, or else None.
        inputs: By name, what the model reads beside the returns, as `fit` takes it.
    """

    returns: pd.DataFrame
    volatility: pd.DataFrame
    ranges: pd.DataFrame | None = None
    regimes: pd.DataFrame | None = None
    inputs: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def realised(self) -> pd.DataFrame | None:
        """The realised measure, for a model that reads one."""
        return self.inputs.get(REALISED)


def simulate(
    model: Model | str,
    params: Any,
    n_obs: int,
    n_series: int = 1,
    *,
    seed: int,
    burn: int = 500,
    x: Any = None,
    variance_x: Any = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Simulation:
    """Simulate returns. A series' draws depend only on the seed and on its position.

    Args:
        model: Model text or a `Model`.
        params: A mapping from every parameter's name to a number or one number per series, or a
            table like `fit.params`, which gives one series for each of its rows.
        n_obs: The length of each series.
        n_series: How many series.
        seed: A whole number, zero or more.
        burn: How many first observations to drop, so that the start is forgotten.
        x, variance_x: Regressors, with `n_obs` rows. They rest at their means during the burn.
        engine, threads: As in `fit`.

    Returns:
        A `Simulation`, whose `returns` and `volatility` are time x series.

    Examples:
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> three = simulate("garch", params, 250, 3, seed=0)
        >>> three.returns.shape
        (250, 3)
        >>> simulate("garch", params, 250, seed=0).returns[0].equals(three.returns[0])
        True
    """
    model = as_model(model)
    n_obs, burn = require_count("n_obs", n_obs), require_count("burn", burn, minimum=0)
    seed = require_count("seed", seed, minimum=0)
    names = _series_names(params, require_count("n_series", n_series))
    require_cells(n_series=len(names), n_obs=n_obs)
    given = read_regressors(x, variance_x, n_obs, names)
    model = model.with_regressors(given.mean, given.variance)
    means = for_each_series(given.values.mean(axis=0, keepdims=True), len(names))[0]
    regressors = for_each_series(given.values, len(names)).swapaxes(0, 1)
    values = read_params(params, model, names)
    generator = forecast_strategy(model).generator
    resolved = resolve_engine(engine, threads, Likelihood(model, "sample"))

    length = burn + n_obs
    paths = np.empty((2 + model.n_auxiliary_draws, len(names), n_obs))
    size = max(CELLS_PER_CHUNK // length, 8)
    for first in range(0, len(names), size):
        series = slice(first, first + size)
        chunk = values[series]
        draws = [_draws(model, row, seed, i, length) for i, row in enumerate(chunk, first)]
        innovations, *auxiliary = np.hstack(draws)
        resting = np.ascontiguousarray(means[series])
        known = np.hstack([resting[:, None].repeat(burn, axis=1), regressors[series]])
        known = known.reshape(len(innovations), model.n_regressors)
        rows = np.column_stack([innovations, known, *auxiliary])
        panel = Panel.packed(rows, np.full(len(chunk), length), resting)
        outputs = resolved.paths(generator, chunk, panel).outputs.T.reshape(-1, len(chunk), length)
        paths[:, series] = np.delete(outputs[:, :, burn:], 2, axis=0)  # All but the mean.
    message = (
        "$count simulated series are not finite ($names). Their params are missing, explosive, "
        "or let the variance turn negative."
    )
    warn_of_series(names, ~np.isfinite(paths[0]).all(axis=1), message)
    if model.input_names and paths_may_explode(model):
        message = (
            f"The volatility of $count simulated series ($names) leaps over {MAX_VOLATILITY:g} "
            "times in one step: under fat tails, z^2 in a log variance has no bound. Leave them "
            "out, or use normal innovations."
        )
        leaps = paths[1, :, 1:] > MAX_VOLATILITY * paths[1, :, :-1]
        warn_of_series(names, leaps.any(axis=1), message)
    tables = [pd.DataFrame(path.T, columns=names, copy=False) for path in paths]
    if model.variance.n_components > 1:
        regimes = tables.pop().where(tables[0].notna(), 0).astype(np.int8)
        return Simulation(tables[0], tables[1], regimes=regimes)
    inputs = dict(zip(model.input_names, tables[2:], strict=True))
    return Simulation(tables[0], tables[1], inputs.get(RANGE), inputs=inputs)


def generator_at(seed: int, *position: int) -> np.random.Generator:
    """Return the generator of the series at this position, independent of all the others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=position))


def uniform_draws(generators: list[np.random.Generator], length: int) -> Floats:
    """Return series x time. No draw is zero, whose quantile is infinite."""
    return np.array([rng.uniform(1e-300, 1, length) for rng in generators])


def _series_names(params: Any, n_series: int) -> pd.Index:
    if not isinstance(params, pd.DataFrame):
        return pd.RangeIndex(n_series)
    if n_series not in (1, len(params)):
        raise ValueError(
            f"n_series is {n_series}, but params has {len(params)} rows, one for each series. "
            "Leave n_series out, or pass a single row such as params.iloc[0]."
        )
    return params.index


def _draws(model: Model, values: Floats, seed: int, position: int, length: int) -> Floats:
    """Return one series' innovations, and then each of its auxiliary innovations."""
    if np.isnan(values).any():
        return np.full((1 + model.n_auxiliary_draws, length), np.nan)
    rng = generator_at(seed, position)
    params = dict(zip(model.param_names, values, strict=True))
    innovations = model.shock_distribution.sample(params, rng, length)
    return np.vstack([innovations, model.auxiliary_draws(rng, length).T])
