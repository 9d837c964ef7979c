"""Several models on the same series, in and out of sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol.analysis.backtests.table import backtest_table
from jaxvol.analysis.contests import loss_summary
from jaxvol.analysis.risk import Measure, warn_of_outside
from jaxvol.analysis.shocks import Source
from jaxvol.analysis.standings import LOSSES, common_days, standings
from jaxvol.api.comparison import listed_models
from jaxvol.api.fit import Fit
from jaxvol.api.fitting import plan
from jaxvol.api.league import Comparison, tabulate
from jaxvol.api.rolling import Rolling
from jaxvol.arguments import require_choice, require_count, require_probability
from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.run import Job, run_fit, warn_of_levels
from jaxvol.estimation.windows import Schedule, Windows
from jaxvol.models.model import Model, as_model
from jaxvol.progress import progress_bar
from jaxvol.warnings import ConvergenceWarning, muted, some_of, warn
from jaxvol_kernels.panel import Flags, Floats, Indices


class _Entry(NamedTuple):
    """What is kept of one model. Arrays over time hold the test days alone.

    Attributes:
        daily: The residuals, the volatility, and then each measure's VaR and expected shortfall.
        outside: Measure x series, as in `Risk`.
    """

    fit: Fit
    rolling: Rolling
    in_sample: dict[str, Any]
    in_sample_backtests: list[dict[str, Any]]
    daily: Floats
    outside: Flags


@dataclass(frozen=True)
class _Course:
    """The split that every model gets. The first `longest_lag` returns of a window are given."""

    data: Dataset
    test_size: int
    window: int | None
    refit_every: int | None
    longest_lag: int
    measures: list[Measure]
    bds: bool

    def on_test_days(self, values: Floats) -> Floats:
        """Return series x test day."""
        long_enough = self.data.lengths > self.test_size
        tested = self.data.after_first(0) & (self._left <= self.test_size) & long_enough[:, None]
        found = np.full((len(values), self.test_size), np.nan)
        found[long_enough] = values[tested].reshape(-1, self.test_size)
        return found

    @cached_property
    def _left(self) -> Indices:
        """How many returns each series has from each day on."""
        return self.data.after_first(0)[:, ::-1].cumsum(axis=1)[:, ::-1]

    def run(self, job: Job) -> _Entry:
        spare = self.longest_lag - job.model.mean.held_back
        values = self.data.values
        values = np.where(self.data.after_first(spare), values, np.nan) if spare else values
        job = job._replace(data=replace(job.data, values=values))
        window = self.window and self.window - spare
        left = self._left - self.test_size
        training = np.where((left > 0) & (left <= (window or np.inf)), values, np.nan)
        record = run_fit(job._replace(data=replace(job.data, values=training)), False)

        lengths, every = job.data.lengths, self.refit_every or self.test_size
        windows = Windows(job, Schedule.of(lengths, lengths - self.test_size, window, every))
        estimates = windows.estimate(True, lambda done: None, record.estimates)
        # Copies do the work, so that what they cache is not kept for every model.
        fit, rolling = Fit(replace(record)), Rolling(windows, estimates)
        kept = Fit(record), Rolling(replace(windows), estimates)
        return _Entry(*kept, *self._in_sample(fit), *self._out_of_sample(rolling))

    def _in_sample(self, fit: Fit) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        record, names = fit._record, ("status", "nobs", "loglik", "aic", "bic")
        tests = pd.DataFrame(fit.diagnostics(bds=self.bds))
        tests = tests.T if record.fitted.single else tests
        columns = {name: np.atleast_1d(getattr(fit, name)) for name in names}
        columns |= loss_summary(record.residuals, record.paths.volatility)
        columns |= {name: tests[name].to_numpy() for name in tests.columns.drop("nobs")}
        backtests = []
        for measure in self.measures:
            var, es = (fit._risk(replace(measure, shortfall=kind)).values for kind in (False, True))
            backtests.append(backtest_table(record.fitted.values, var, measure.level, es))
        return columns, backtests

    def _out_of_sample(self, rolling: Rolling) -> tuple[Floats, Flags]:
        mean, volatility = rolling._paths
        daily = [self.on_test_days(self.data.values - mean), self.on_test_days(volatility)]
        outside = []
        for measure, shortfall in product(self.measures, (False, True)):
            risk = rolling._risk(replace(measure, shortfall=shortfall))
            daily.append(self.on_test_days(risk.values))
            outside.append(risk.outside)
        return np.array(daily), np.array(outside[::2])


def compare(
    data: Any,
    models: Any,
    *,
    test_size: int,
    refit_every: int | None = None,
    window: int | None = None,
    level: float | Sequence[float] = 0.01,
    method: str | Sequence[str] = "model",
    loss: str = "qlike",
    benchmark: Model | str | None = None,
    confidence: float = 0.9,
    bds: bool = True,
    n_boot: int = 1_000,
    seed: int = 0,
    progress: bool | str = "auto",
    **settings: Any,
) -> Comparison:
    """Fit several models on each series' earlier returns, and race them over its last.

    Args:
        data: As in `fit`.
        models: A list of models or their texts, or a grid as in `select`.
        test_size: How many last returns of each series are out of sample.
        refit_every: Refit this often during the test. By default, the first fit serves throughout.
        window: How many returns each fit sees. By default, all that came before.
        level, method: The VaRs to backtest, as in `Fit.value_at_risk`. Each may be a list.
        loss: What ranks the forecasts: "qlike", "squared" or "absolute".
        benchmark: The model to test the others against. By default, each series' best.
        confidence: That of the model confidence set.
        bds: Whether the residual tests include BDS.
        n_boot, seed: For the model confidence set.
        progress, settings: As in `fit`.
    """
    entrants, dataset = listed_models("models", models), Dataset.of(data)
    require_choice("loss", loss, LOSSES)
    require_probability("confidence", confidence)
    draws = {"n_boot": require_count("n_boot", n_boot), "seed": require_count("seed", seed, 0)}
    rival = _position(benchmark, entrants)
    course = _course(dataset, entrants, test_size, window, refit_every, level, method, bds)
    entries = []
    with muted(), progress_bar(progress, "models", len(entrants)) as report:
        for model in entrants.values():
            entries.append(course.run(plan(data, model, **settings)))
            report(len(entries))

    daily = np.stack([entry.daily for entry in entries], axis=1)
    daily[:, :, ~common_days(daily[1])] = np.nan
    scores = standings(daily[0], daily[1], loss, rival, confidence, **draws)
    returns, backtests = course.on_test_days(dataset.values), {}
    for i, measure in enumerate(course.measures):
        key, pairs = (
            (measure.source.method, measure.level),
            zip(*daily[2 + 2 * i : 4 + 2 * i], strict=True),
        )
        backtests["in", *key] = [entry.in_sample_backtests[i] for entry in entries]
        backtests["out", *key] = [backtest_table(returns, var, key[1], es) for var, es in pairs]
        outside = np.any([entry.outside[i] for entry in entries], axis=0)
        warn_of_outside(outside, dataset.names, measure.level)
    warn_of_levels(dataset.names, entries[0].fit._estimates.levels)
    _warn_of_absences(dataset.names, list(entrants), scores["nobs"] == 0)
    fits = {text: entry.fit for text, entry in zip(entrants, entries, strict=True)}
    forecasts = {text: entry.rolling for text, entry in zip(entrants, entries, strict=True)}
    in_sample = [entry.in_sample for entry in entries]
    return tabulate(dataset, fits, forecasts, in_sample, scores, backtests)


def _course(
    data: Dataset,
    models: dict[str, Model],
    test_size: int,
    window: int | None,
    refit_every: int | None,
    level: Any,
    method: Any,
    bds: bool,
) -> _Course:
    if require_count("test_size", test_size) >= len(data.dates):
        raise ValueError(
            f"test_size is {test_size:,}, which leaves none of the {len(data.dates):,} rows to "
            "fit on. Give a shorter test or more data."
        )
    longest = max(model.mean.held_back for model in models.values())
    if window is not None:
        require_count("window", window, least=longest + 1)
    if refit_every is not None:
        require_count("refit_every", refit_every)
    methods, levels = (dict.fromkeys(np.atleast_1d(each).tolist()) for each in (method, level))
    measures = [Measure(p, False, Source(name)) for name, p in product(methods, levels)]
    if not measures:
        raise ValueError("level and method must each list at least one value.")
    return _Course(data, test_size, window, refit_every, longest, measures, bds)


def _position(benchmark: Model | str | None, models: dict[str, Model]) -> int | None:
    if benchmark is None:
        return None
    if (model := as_model(benchmark)) not in models.values():
        raise ValueError(f"benchmark is {benchmark}, which is not among the models. Add it there.")
    return list(models.values()).index(model)


def _warn_of_absences(names: pd.Index, models: list[str], absent: Flags) -> None:
    if absent.any():
        series, which = names[absent.sum(axis=0) > 0], np.array(models)[absent.any(axis=1)]
        warn(
            f"{len(series):,} of {len(names):,} series ({some_of(list(series))}) have no forecasts "
            f"from some model ({some_of(list(which))}), and are ranked without it. "
            "For why, see the status of its in-sample fit.",
            ConvergenceWarning,
        )
