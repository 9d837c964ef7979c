"""`compare`: several models on the same series, in and out of sample."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.schedule import RefitPlan
from jaxvol._util.typing import Mask
from jaxvol._util.validation import require_bool, require_choice, require_count, require_probability
from jaxvol.data.data_flags import without_ended
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.flags import unexpected
from jaxvol.evaluation.holdout import Holdout, proxy_sizes
from jaxvol.evaluation.ranking import (
    LOSSES,
    Comparison,
    common_days,
    score_models,
    tabulate,
    winners_flags,
)
from jaxvol.evaluation.selection import listed_models
from jaxvol.forecasting.innovations import InnovationSource
from jaxvol.forecasting.var_es import RiskSpec, warn_of_outside
from jaxvol.models.model import Model, as_model
from jaxvol.parallel.runner import Runner
from jaxvol.risk.backtests.api import backtest_table, warn_of_confidence
from jaxvol.univariate.fitting import as_dataset, plan, read_settings
from jaxvol.warnings import ConvergenceWarning, muted, some_of, warn_of_series, without_repeats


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
    proxy: Any = None,
    scale_proxy: bool = True,
    benchmark: Model | str | None = None,
    confidence: float = 0.9,
    bds: bool = True,
    n_boot: int = 1_000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Comparison:
    """Fit several models on each series' earlier returns, and evaluate them on its last.

    Of a joint likelihood, as that of "realgarch", only the returns' part is reported. The
    forecasts are ranked by a loss (Patton 2011), tested in pairs (Diebold and Mariano 1995) and
    together (Hansen, Lunde and Nason 2011), and their VaRs are backtested.

    Args:
        data: As in `fit`.
        models: A list of models or their texts, or a grid as in `select`.
        test_size: How many last returns of each series are out of sample.
        refit_every: Refit this often during the test. By default, the first fit serves throughout.
        window: How many returns each fit sees. By default, all that came before.
        level, method: The VaRs to backtest, as in `Fit.value_at_risk`. Each may be a list.
        loss: What ranks the forecasts: "qlike", "squared" or "absolute".
        proxy: A realised measure of each day's variance, laid out like `data`, against which the
            out-of-sample losses are taken. By default, each model's squared residuals.
        scale_proxy: Scale each series' proxy to the variance of its returns before the test.
        benchmark: The model to test the others against. By default, each series' best.
        confidence: That of the model confidence set.
        bds: Whether the residual tests include BDS.
        n_boot, seed: For the model confidence set.
        executor, checkpoint, chunk_size, progress, settings: As in `fit`.

    Returns:
        The models' ranking, each series' best, and the tables behind them.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> comparison = jv.compare(returns, ["garch", "constvar"], test_size=500, bds=False)
        >>> list(comparison.ranking.index), comparison.forecast(5).volatility.shape
        (['garch', 'constvar'], (2, 5))
    """
    runner = Runner(progress, executor, checkpoint, chunk_size, settings.get("threads"))
    candidates, dataset = listed_models("models", models), as_dataset(data, settings.get("zeros"))
    require_choice("loss", loss, LOSSES)
    require_probability("confidence", confidence)
    n_boot, seed = require_count("n_boot", n_boot), require_count("seed", seed, 0)
    reference = _position(benchmark, candidates)
    holdout = _holdout(dataset, candidates, test_size, window, refit_every, level, method, bds)
    spec, given = read_settings(next(iter(candidates.values())), settings)
    with without_repeats():
        jobs = [plan(dataset, replace(spec, model=model), given) for model in candidates.values()]
    given.warn_of_unused(candidates.values(), " To score against a measure, pass it as proxy=.")
    dataset = jobs[0].data  # A day without a series' own regressor has lost its return.
    require_bool("scale_proxy", scale_proxy)
    sizes = None if proxy is None else proxy_sizes(proxy, scale_proxy, dataset, holdout)
    with muted():
        results = holdout.run(jobs, runner)

    common = common_days(np.stack([result.forecasts.volatility for result in results]))
    fields = zip(*(result.forecasts for result in results), strict=True)  # Models come first.
    residuals, volatility, var, es = (np.where(common, field, np.nan) for field in fields)
    if sizes is not None:
        residuals = np.where(np.isnan(residuals), np.nan, sizes)
    scores = score_models(residuals, volatility, loss, reference, confidence, n_boot, seed)
    returns, backtests = holdout.on_test_days(dataset, dataset.values), {}
    for i, risk in enumerate(holdout.specs):
        key, pairs = (risk.source.method, risk.level), zip(var[:, i], es[:, i], strict=True)
        backtests["in", *key] = [result.in_sample_backtests[i] for result in results]
        backtests["out", *key] = [backtest_table(returns, v, risk.level, e) for v, e in pairs]
        outside = np.any([result.outside[i] for result in results], axis=0)
        warn_of_outside(outside, dataset.names, risk.level, risk.source.method)
    for tail in dict.fromkeys(risk.level for risk in holdout.specs):
        warn_of_confidence(tail)
    _warn_of_absences(dataset.names, list(candidates), np.asarray(np.isnan(volatility).all(axis=2)))
    fits = {text: result.fit for text, result in zip(candidates, results, strict=True)}
    forecasts = {text: result.rolling for text, result in zip(candidates, results, strict=True)}
    in_sample = [result.in_sample for result in results]
    comparison = tabulate(dataset, fits, forecasts, in_sample, scores, backtests)
    flags = {text: unexpected(one._flags, one.model) for text, one in forecasts.items()}
    warn_of_flags(without_ended(winners_flags(flags, comparison.best)), dataset.names)
    return comparison


def _holdout(
    data: Dataset,
    models: dict[str, Model],
    test_size: int,
    window: int | None,
    refit_every: int | None,
    level: Any,
    method: Any,
    bds: bool,
) -> Holdout:
    if require_count("test_size", test_size) >= len(data.dates):
        raise ValueError(
            f"test_size is {test_size:,}, which leaves none of the {len(data.dates):,} rows to "
            "fit on. Give a shorter test or more data."
        )
    longest = max(model.mean.hold_back for model in models.values())
    shortest = longest + 1
    refits = RefitPlan(
        window=shortest if window is None else require_count("window", window, shortest),
        refit_every=test_size if refit_every is None else refit_every,
        expanding=window is None,
        test_size=test_size,
        full_windows=False,
    )
    methods, levels = (dict.fromkeys(np.atleast_1d(each).tolist()) for each in (method, level))
    specs = [RiskSpec(p, "var", InnovationSource(name)) for name, p in product(methods, levels)]
    if not specs:
        raise ValueError("level and method must each list at least one value.")
    return Holdout(refits, refit_every is not None, longest, specs, bds)


def _position(benchmark: Model | str | None, models: dict[str, Model]) -> int | None:
    if benchmark is None:
        return None
    if (model := as_model(benchmark)) not in models.values():
        raise ValueError(f"benchmark is {benchmark}, which is not among the models. Add it there.")
    return list(models.values()).index(model)


def _warn_of_absences(names: pd.Index, models: list[str], absent: Mask) -> None:
    which = some_of(list(np.array(models)[absent.any(axis=1)]))
    message = (
        f"$count series ($names) have no forecasts from some model ({which}), and are ranked "
        "without it. For why, see the status of its in-sample fit."
    )
    warn_of_series(names, absent.any(axis=0), message, ConvergenceWarning)
