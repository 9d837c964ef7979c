"""Scoring and ranking models, the tables of `compare`, and forecasts by each series' best."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag, Flags, flag_columns, flag_names
from jaxvol._util.status import succeeded
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset, grouped_index
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.evaluation.rolling import Rolling
from jaxvol.forecasting.forecast import Forecast, forecast_in_groups
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.inference.diagnostics.table import LAGS, warn_of_few_lags
from jaxvol.results.base import PerSeries
from jaxvol.results.display import html_table
from jaxvol.risk.forecast_comparison import confidence_set, dm_test, forecast_losses, loss_summary
from jaxvol.univariate.plots import plot_models
from jaxvol.univariate.result import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LOSSES = ("qlike", "squared", "absolute")
_SIGNIFICANCE = 0.05
_SERIES_SHOWN = 10

Columns = dict[str, Any]


class ModelChoice(PerSeries):
    """What the results of `select` and `compare` share: several models, and each series' best."""

    best: Any
    fits: dict[str, Fit]

    @property
    @abstractmethod
    def _judged(self) -> Mapping[str, Fit | Rolling]:
        """The result by which each model was judged."""

    @abstractmethod
    def _latest(self, model: str) -> FittedState:
        """Return a model's fit at its latest estimates."""

    def forecast(self, horizon: int = 1, **options: Any) -> Forecast:
        """Forecast each series from its last return, by its best model at its latest estimates.

        Args:
            horizon, options: As in `Fit.forecast`.

        Returns:
            One `Forecast` of all the series, with NaN for a series that has no best model.
        """
        states, settings = list(map(self._latest, self.fits)), ForecastSettings(horizon, **options)
        winners, groups = _positions(self.fits, self.best), []
        for winner in np.unique(winners).tolist():
            series = np.flatnonzero(winners == winner)
            fitted = states[max(winner, 0)].take(series)
            if winner < 0:
                unknown = np.full_like(fitted.estimates.params, np.nan)
                fitted = replace(fitted, estimates=fitted.estimates._replace(params=unknown))
                fitted = fitted.refiltered(fitted.latest.data)
            groups.append((series, fitted))
        return forecast_in_groups(states[0].all_returns or states[0].data, groups, settings)

    def plot(
        self,
        kind: str = "volatility",
        *,
        series: Any = None,
        ax: "Axes | None" = None,
        percent: bool | None = None,
        periods_per_year: float | None = None,
    ) -> "Figure":
        """Draw one series under every model.

        Args:
            kind: "volatility" overlays their volatilities, out of sample after `compare`.
                "histogram" draws the best model's standardised residuals under each fitted density.
            series, ax, percent, periods_per_year: As in `Rolling.plot`.

        Returns:
            The Matplotlib figure.
        """
        return plot_models(
            self.fits, self._judged, self.best, kind, series, percent, periods_per_year, ax
        )

    @property
    def _flags(self) -> Flags:
        return winners_flags({text: one._flags for text, one in self._judged.items()}, self.best)


class _Results(NamedTuple):
    """The columns behind a comparison's tables, each model x series.

    The columns of `backtests` have a last axis over the `keys`, which are (sample, method, level).
    """

    in_sample: Columns
    scores: Columns
    backtests: Columns
    keys: pd.MultiIndex

    def take(self, series: Indices) -> "_Results":
        in_sample, scores, backtests = (
            {name: values[:, series] for name, values in columns.items()}
            for columns in (self.in_sample, self.scores, self.backtests)
        )
        return _Results(in_sample, scores, backtests, self.keys)


@dataclass(frozen=True, repr=False)
class Comparison(ModelChoice):
    """The outcome of `compare`. For one series given alone, the rows have no series level.

    `comparison[names]` has the tables of those series, and ranks the models on them alone.

    Attributes:
        ranking: One row per model, the best first: its results over all the series.
        best: For each series, the model with the least loss among those that pass their backtests,
            or among all if none does.
        in_sample: Rows (series, model): status, likelihood, criteria, losses and residual tests.
        out_of_sample: Rows (series, model): losses, their rank, Diebold-Mariano, the model
            confidence set, whether the backtests are passed, and how many refits failed.
        backtests: Rows (series, model, sample, method, level), with the columns of `jv.backtest`.
        fits: Each model's in-sample `Fit`, by its text. It forecasts from the last return.
        forecasts: Each model's `Rolling`, by its text.
    """

    ranking: pd.DataFrame
    best: Any
    in_sample: pd.DataFrame
    out_of_sample: pd.DataFrame
    backtests: pd.DataFrame
    fits: dict[str, Fit]
    forecasts: dict[str, Rolling]
    _data: Dataset
    _results: _Results

    @property
    def flags(self) -> pd.DataFrame:
        """Rows (series, model): the flags and flag_details of each `Rolling`."""
        each = [flag_columns(one._flags, len(self)) for one in self.forecasts.values()]
        return _long(self._data, list(self.forecasts), _by_model(each))

    @property
    def flag_details(self) -> "pd.Series[str]":
        """Rows (series, model): the flags' dates and sizes, as in the table `flags`."""
        return self.flags["flag_details"]

    def __repr__(self) -> str:
        return self.ranking.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        ranking = html_table(f"Comparison on {len(self):,} series", self.ranking)
        winners = self._overview().assign(flags=flag_names(self._flags, len(self)))
        return ranking + html_table("Each series' best model", winners, _SERIES_SHOWN)

    @property
    def _judged(self) -> Mapping[str, Rolling]:
        return self.forecasts

    def _latest(self, model: str) -> FittedState:
        fit, rolling = self.fits[model], self.forecasts[model]
        last, estimates = rolling._last_in_force, fit._estimates.take(np.arange(len(fit)))
        series = np.flatnonzero(last >= 0)
        estimates.params[series] = rolling._estimates.params[last[series]]
        estimates.status[series] = rolling._estimates.status[last[series]]
        return replace(fit._fitted, estimates=estimates)

    def _take(self, rows: Indices, *, single: bool) -> "Comparison":
        fits = {text: fit._take(rows, single=single) for text, fit in self.fits.items()}
        forecasts = {text: one._take(rows, single=single) for text, one in self.forecasts.items()}
        data = self._data.take(rows, single=single)
        return _labelled(data, fits, forecasts, self._results.take(rows))

    def _overview(self) -> pd.DataFrame:
        return self._table_of(best=np.ravel(self.best))


def tabulate(
    data: Dataset,
    fits: dict[str, Fit],
    forecasts: dict[str, Rolling],
    in_sample: list[Columns],
    scores: Columns,
    backtests: dict[tuple[str, str, float], list[Columns]],
) -> Comparison:
    """Lay out `scores` (model x series), and lists that hold one model's columns each."""
    for fit in fits.values():
        warn_of_few_lags(fit._fitted, LAGS)
    keys = pd.MultiIndex.from_tuples(
        sorted(backtests, key=lambda key: key[0]), names=["sample", "method", "level"]
    )
    each_key = [_by_model(backtests[key]) for key in keys]
    tests = {name: np.dstack([table[name] for table in each_key]) for name in each_key[0]}
    accepted = np.minimum(tests["kupiec_pvalue"], tests["christoffersen_pvalue"]) >= _SIGNIFICANCE
    passed = accepted[:, :, keys.get_level_values("sample") == "out"].all(axis=2)
    failures = np.array([_failed_refits(each, len(data.names)) for each in forecasts.values()])
    scores = scores | {"passed": passed, "failed_refits": failures}
    return _labelled(data, fits, forecasts, _Results(_by_model(in_sample), scores, tests, keys))


def _labelled(
    data: Dataset, fits: dict[str, Fit], forecasts: dict[str, Rolling], results: _Results
) -> Comparison:
    models, scores, keys = list(fits), results.scores, results.keys
    # A model that fails its backtests ranks behind every model that passes them.
    winners = best_of(np.where(scores["passed"], scores["rank"], scores["rank"] + len(models)))
    best = np.array(models, dtype=object)[winners]
    best[np.isnan(scores["rank"]).all(axis=0)] = None
    first_out = list(keys.get_level_values("sample")).index("out")
    backtest = {name: values[:, :, first_out] for name, values in results.backtests.items()}
    return Comparison(
        ranking=_ranking(models, scores, best, backtest),
        best=data.by_series(best, "best"),
        in_sample=_long(data, models, results.in_sample),
        out_of_sample=_long(data, models, scores),
        backtests=_long(data, models, results.backtests, keys),
        fits=fits,
        forecasts=forecasts,
        _data=data,
        _results=results,
    )


def _ranking(models: list[str], scores: Columns, best: Any, backtest: Columns) -> pd.DataFrame:
    ranked = ~np.isnan(scores["rank"])
    has_ranks = ranked.any(axis=0)
    # A model that fails on the hard series must not be judged on the easy ones alone.
    shares = {
        "mean_rank": np.where(ranked, scores["rank"], len(models)),
        "best": np.array(models, dtype=object)[:, None] == best,
        "in_mcs": scores["in_mcs"],
        "passed": scores["passed"],
    }
    means = {name: pd.DataFrame(x[:, has_ranks]).mean(axis=1) for name, x in shares.items()}
    # One series whose variance explodes must not set these.
    typical = {"violation_rate": backtest["rate"], "mean_var": backtest["mean_var"]}
    medians = {name: pd.DataFrame(x[:, has_ranks]).median(axis=1) for name, x in typical.items()}
    table = pd.DataFrame({"series": ranked.sum(axis=1), **means, **medians})
    return table.set_axis(pd.Index(models, name="model")).sort_values("mean_rank", kind="stable")


def _by_model(tables: list[Columns]) -> Columns:
    return {name: np.array([table[name] for table in tables]) for name in tables[0]}


def _failed_refits(rolling: Rolling, count: int) -> Indices:
    failed = ~succeeded(rolling._estimates.status)
    return np.bincount(rolling._windows.schedule.series[failed], minlength=count)


def _long(
    data: Dataset, models: list[str], columns: Columns, keys: pd.MultiIndex | None = None
) -> pd.DataFrame:
    """Return columns of model x series (x key) with the rows (series, model, key)."""
    rows = pd.DataFrame({"series": data.names.to_flat_index()})
    rows = rows.merge(pd.DataFrame({"model": models}), how="cross")
    if keys is not None:
        rows = rows.merge(keys.to_frame(index=False), how="cross")
    values = {name: values.swapaxes(0, 1).ravel() for name, values in columns.items()}
    table = pd.DataFrame(values, grouped_index({name: rows[name] for name in rows}))
    return table.droplevel("series") if data.single else table


def common_days(volatility: Floats) -> Mask:
    """Return series x time: the days forecast by every model (axis 0) that forecast any."""
    forecast = np.isfinite(volatility) & (volatility > 0)
    entered = forecast.any(axis=2, keepdims=True)
    return np.asarray((forecast | ~entered).all(axis=0) & entered.any(axis=0))


def score_models(
    residuals: Floats,
    volatility: Floats,
    loss: str,
    benchmark: int | None,
    confidence: float,
    n_boot: int,
    seed: int,
) -> dict[str, Any]:
    """Return columns of model x series, from model x series x time with NaN off the common days.

    Diebold-Mariano tests each model against the `benchmark`, or else against the series' best.
    """
    losses = forecast_losses(residuals, volatility)[loss]
    summaries = [loss_summary(*pair) for pair in zip(residuals, volatility, strict=True)]
    nobs = np.count_nonzero(~np.isnan(losses), axis=2)
    with np.errstate(invalid="ignore"):
        means = np.nansum(losses, axis=2) / nobs
    references = best_of(means) if benchmark is None else np.full(means.shape[1], benchmark)
    against = losses[references, np.arange(len(references))]
    statistic, pvalue = np.stack([dm_test(each, against) for each in losses], axis=1)
    membership = confidence_set(losses, n_boot=n_boot, seed=seed)
    return {
        "nobs": nobs,
        **{name: np.array([summary[name] for summary in summaries]) for name in summaries[0]},
        "rank": np.where(np.isnan(means), np.nan, 1 + (means[:, None] > means).sum(axis=1)),
        "dm": statistic,
        "dm_pvalue": pvalue,
        "mcs_pvalue": membership,
        "in_mcs": membership > 1 - confidence,
    }


def winners_flags(each: Mapping[str, Flags], best: Any) -> dict[str, Flag]:
    """Return each series' flags under its best model, or the first, from those of every model."""
    flags = list(each.values())
    winners = np.maximum(_positions(each, best), 0)

    def chosen(name: str) -> Flag:
        none = Flag(np.zeros(len(winners), dtype=bool))
        raised, details = zip(*(one.get(name, none) for one in flags), strict=True)
        detail = (lambda series: details[winners[series]](series)) if any(details) else None
        return Flag(np.array(raised)[winners, np.arange(len(winners))], detail)

    return {name: chosen(name) for name in {name for one in flags for name in one}}


def best_of(scores: Floats) -> Indices:
    """Return each series' model with the least score, from model x series."""
    return np.where(np.isnan(scores), np.inf, scores).argmin(axis=0)


def _positions(models: Iterable[str], best: Any) -> Indices:
    """Return the position of each series' best among the models, or -1 if it has none."""
    return pd.Index(list(models)).get_indexer(pd.Index(np.ravel(best)))
