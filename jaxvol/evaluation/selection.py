"""`select` and `lr_test`: model selection by information criterion or likelihood ratio."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.status import was_usable
from jaxvol._util.typing import Indices
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.criteria import Criteria
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.flags import unexpected
from jaxvol.estimation.job import checkpoint_key
from jaxvol.estimation.run import Fitting
from jaxvol.evaluation.ranking import ModelChoice, best_of, winners_flags
from jaxvol.inference.likelihood_ratio import likelihood_ratio
from jaxvol.models.inputs import has_measurement
from jaxvol.models.model import Model, as_model
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.fitting import as_dataset, plan, read_settings
from jaxvol.univariate.result import Fit
from jaxvol.warnings import ConvergenceWarning, warn_of_series, without_repeats

CRITERIA = ("aic", "bic", "hqic", "shibata")


@dataclass(frozen=True, repr=False)
class Selection(ModelChoice):
    """The outcome of `select`. The flags are those of each series' best fit.

    Attributes:
        best: The winner's text for each series, or None where no candidate converged.
        table: The criterion, series x candidate. It is NaN where a fit did not converge.
        fits: Each candidate's `Fit` on the common sample, by its text.
    """

    best: Any
    table: Any
    fits: dict[str, Fit]

    def __post_init__(self) -> None:
        object.__setattr__(self, "_data", next(iter(self.fits.values()))._data)

    @property
    def _judged(self) -> Mapping[str, Fit]:
        return self.fits

    def _latest(self, model: str) -> FittedState:
        return self.fits[model]._fitted

    def _take(self, rows: Indices, *, single: bool) -> Self:
        fits = {text: fit._take(rows, single=single) for text, fit in self.fits.items()}
        data = next(iter(fits.values()))._data
        best = np.array(self.best, dtype=object, ndmin=1)[rows]
        best[pd.isna(best)] = None
        table = data.by_column(np.atleast_2d(self.table)[rows], list(fits))
        return type(self)(data.by_series(best, "best"), table, fits)

    def _overview(self) -> pd.DataFrame:
        scores = dict(zip(self.fits, np.atleast_2d(self.table).T, strict=True))
        return self._table_of(best=np.ravel(self.best), **scores)

    def __repr__(self) -> str:
        wins = pd.Series(self.best).value_counts()
        return f"<Selection: {', '.join(f'{text} wins {count:,}' for text, count in wins.items())}>"


def select(
    data: Any,
    candidates: Any,
    criterion: str = "bic",
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    progress: bool | str = "auto",
    **settings: Any,
) -> Selection:
    """Fit several models, and choose for each series the one with the least criterion.

    All are scored on the same returns: those that the longest AR lag leaves. Unless all have the
    same realised measure, only the returns' part of a joint likelihood counts.

    Args:
        data: As in `fit`.
        candidates: A list of models or their texts; or a grid, which maps any labels to lists of
            terms, as in `{"variance": ["garch", "gjr"], "distribution": ["normal", "t"]}`.
        criterion: "bic", "aic", "hqic" or "shibata".
        executor, checkpoint, chunk_size, progress, settings: As in `fit`.

    Returns:
        Each series' `best` model, the criteria as a `table` of series x candidate, and the `fits`.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> selection = jv.select(returns, ["garch", "garch+t", "gjr+t"])
        >>> selection.best.tolist(), selection.forecast(5).volatility.shape
        (['garch', 'garch'], (2, 5))
    """
    require_choice("criterion", criterion, CRITERIA)
    runner = Runner(progress, executor, checkpoint, chunk_size, settings.get("threads"))
    models = listed_models("candidates", candidates)
    dataset = as_dataset(data, settings.get("zeros"), lazy=True)
    lags = {model.mean.hold_back for model in models.values()}
    common = {lag: dataset.without_first(max(lags) - lag) for lag in lags}
    spec, given = read_settings(next(iter(models.values())), settings)
    with without_repeats():
        jobs = [
            plan(common[model.mean.hold_back], replace(spec, model=model), given)
            for model in models.values()
        ]
    given.warn_of_unused(models.values())
    fittings = [Fitting(job) for job in jobs]
    runner.run(
        "candidates", [each.work for each in fittings], lambda: checkpoint_key("select", jobs)
    )
    fits = {text: Fit(each.fitted) for text, each in zip(models, fittings, strict=True)}

    measured = {has_measurement(m.variance) and m.input_names for m in models.values()}
    criteria = Criteria.of if len(measured) == 1 else Criteria.of_returns
    each_model = [
        np.where(fit.converged, getattr(criteria(fit._fitted), criterion), np.nan)
        for fit in fits.values()
    ]
    scores = np.column_stack(each_model)
    unfitted = np.isnan(scores).all(axis=1)
    best = np.array(list(models), dtype=object)[best_of(scores.T)]
    best[unfitted] = None
    fittings[0].warn_of_reading()
    flags = {text: unexpected(fit._fitted.flags, fit.model) for text, fit in fits.items()}
    usable = was_usable(fittings[0].fitted.estimates.status)
    warn_of_flags(winners_flags(flags, best), dataset.names, usable)
    message = "No candidate converged for $count series ($names). For why, see the status of .fits."
    warn_of_series(dataset.names, unfitted, message, ConvergenceWarning)
    return Selection(dataset.by_series(best, "best"), dataset.by_column(scores, list(models)), fits)


def lr_test(
    null_fit: Fit,
    alternative_fit: Fit,
    n_boot: int = 0,
    *,
    seed: int = 0,
    progress: bool | str = "auto",
) -> FrameOrSeries:
    """Test a model against a larger one that nests it, by the ratio of their likelihoods.

    Args:
        null_fit, alternative_fit: Fits to the same returns.
        n_boot: With 0 the p-value is asymptotic, or NaN with a warning where no chi-square holds.
            Otherwise both models are refitted to this many simulations of each series' null.
        seed, progress: For those simulations.

    Returns:
        One row per series: statistic, df, pvalue, and the scale that divides the statistic, as fat
        tails require under a normal likelihood. They are NaN unless both fits converged. A
        bootstrap adds n_boot, the replicates that could be fitted; and for "normal" against
        "nmix", the distance from normality, u, with u_pvalue.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> test = jv.lr_test(jv.fit(returns, "garch+t"), jv.fit(returns, "gjr+t"))
        >>> (test["pvalue"] > 0.05).tolist()
        [True, True]
    """
    for name, value in (("null_fit", null_fit), ("alternative_fit", alternative_fit)):
        if not isinstance(value, Fit):
            raise TypeError(f"{name} must be the result of jv.fit, not {value!r}.")
    n_boot, seed = require_count("n_boot", n_boot, 0), require_count("seed", seed, 0)
    return likelihood_ratio(null_fit._fitted, alternative_fit._fitted, n_boot, seed, progress)


def listed_models(argument: str, candidates: Any) -> dict[str, Model]:
    """Return the models of a list or a grid, by their text."""
    if isinstance(candidates, Mapping):
        axes = [[terms] if isinstance(terms, str) else terms for terms in candidates.values()]
        candidates = ["+".join(map(str, terms)) for terms in product(*axes)] if axes else []
    if isinstance(candidates, str) or not isinstance(candidates, Iterable):
        raise TypeError(f"{argument} must be a list of models or a grid, not {candidates!r}.")
    models = {str(candidate): as_model(candidate) for candidate in candidates}
    if not models:
        raise ValueError(f"{argument} is empty. List at least one model.")
    return models
