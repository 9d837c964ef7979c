"""The split into a training and a test sample, and the proxy, on which `compare` scores models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.schedule import RefitPlan
from jaxvol._util.stored_names import HOLDOUT_CHUNK, from_stored, to_stored
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.align import lined_up
from jaxvol.data.data_flags import days_flag
from jaxvol.data.dataset import Dataset
from jaxvol.data.measure_checks import check_measure, screen_measure
from jaxvol.estimation.criteria import Criteria
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.job import Job, checkpoint_key
from jaxvol.estimation.run import run_fit
from jaxvol.evaluation.rolling import Rolling
from jaxvol.evaluation.windows import Windows
from jaxvol.forecasting.var_es import RiskSpec
from jaxvol.parallel.checkpoints import ChunkResult
from jaxvol.parallel.runner import Runner, Work
from jaxvol.risk.backtests.api import backtest_table
from jaxvol.risk.forecast_comparison import loss_summary
from jaxvol.univariate.result import Fit
from jaxvol.warnings import DataWarning, warn, warn_of_series

# Raise the version when the in-sample tests change. A chunk without one predates any change.
_TESTS_KEY, _TESTS_VERSION = "tests_version", 1
_MIN_DAYS = 20
# Squared returns over the measure, beyond which it is in other units or not a variance.
_USUAL_RATIOS = (1 / 4, 4.0)
# A day with more than this share of a sum, and this many times the mean, would set the scale alone.
_MAX_SHARE, _MAX_MULTIPLE = 0.2, 30.0
# The elasticity of the returns' variance in the proxy is 1 for a variance, and 2 for a volatility.
_MAX_ELASTICITY, _BLOCK = 1.4, 20


class Forecasts(NamedTuple):
    """Series x test day. `var` and `es` have a first axis over the holdout's `specs`."""

    residuals: Floats
    volatility: Floats
    var: Floats
    es: Floats

    def to_stored(self) -> Floats:
        """Return series x quantity x test day: the first two fields, then each VaR and its ES."""
        risks = chain.from_iterable(zip(self.var, self.es, strict=True))
        return np.stack([self.residuals, self.volatility, *risks], axis=1)

    @classmethod
    def from_stored(cls, stored: Floats) -> "Forecasts":
        residuals, volatility, *risks = stored.swapaxes(0, 1)
        return cls(residuals, volatility, np.array(risks[::2]), np.array(risks[1::2]))


class ModelResult(NamedTuple):
    """What is kept of one model. `outside` is spec x series, as in `daily_risks`."""

    fit: Fit
    rolling: Rolling
    in_sample: dict[str, Any]
    in_sample_backtests: list[dict[str, Any]]
    forecasts: Forecasts
    outside: Mask


@dataclass(frozen=True)
class Holdout:
    """The first `longest_lag` returns of a window are presample returns, for every model.

    Unless it `is_refitted`, the `refits` are so far apart that the first fit serves throughout.
    """

    refits: RefitPlan
    is_refitted: bool
    longest_lag: int
    specs: list[RiskSpec]
    bds: bool

    @property
    def test_size(self) -> int:
        assert self.refits.test_size is not None
        return self.refits.test_size

    def run(self, jobs: Sequence[Job], runner: Runner) -> list[ModelResult]:
        results: list[list[dict[str, Any]]] = [[] for _ in jobs]

        def work(job: Job, chunks: list[dict[str, Any]]) -> Work:
            return Work(
                len(job.data.names),
                job.data.cells_per_series,
                lambda series: partial(self._evaluate, job.part(series)),
                lambda series, chunk: chunks.append(self._up_to_date(job, series, chunk)),
                engine=job.estimator.engine,
            )

        settings = {
            "test_size": self.test_size,
            "window": self.refits.moving_window,
            "refit_every": self.refits.refit_every if self.is_refitted else None,
            "risk_specs": [(spec.level, spec.source.method) for spec in self.specs],
            "bds": bool(self.bds),
        }
        parts = list(map(work, jobs, results))
        runner.run("models", parts, lambda: checkpoint_key("compare", jobs, **settings))
        return list(map(self._result, jobs, map(_joined, results)))

    def on_test_days(self, data: Dataset, values: Floats) -> Floats:
        """Return series x test day."""
        long_enough = data.lengths > self.test_size
        tested = (
            data.after_first(0) & (_returns_left(data) <= self.test_size) & long_enough[:, None]
        )
        test_days = np.full((len(values), self.test_size), np.nan)
        test_days[long_enough] = values[tested].reshape(-1, self.test_size)
        return test_days

    def before_test(self, data: Dataset) -> Mask:
        """Return series x time: the days with a return that is not out of sample."""
        return data.after_first(0) & (_returns_left(data) > self.test_size)

    def _split(self, job: Job) -> tuple[Job, Windows]:
        """Return the first fit, and the windows of the test."""
        spare = self.longest_lag - job.model.mean.hold_back
        data = job.data.without_first(spare)
        refits = replace(self.refits, window=self.refits.window - spare)
        left = _returns_left(job.data) - self.test_size
        in_window = (left > 0) & (left <= (refits.moving_window or np.inf))
        training = np.where(in_window, data.values, np.nan)
        first = job._replace(data=replace(data, source=training))
        return first, Windows(job._replace(data=data), refits.schedule(data.lengths))

    def _evaluate(self, job: Job) -> dict[str, Any]:
        """Return arrays whose first axis runs over the series, or over their windows."""
        first, windows = self._split(job)
        fitted = run_fit(first, Runner())
        estimates = windows.estimate(windows.cold(True), fitted.estimates)
        chunk = to_stored(
            HOLDOUT_CHUNK,
            fit=fitted.estimates.to_stored(),
            refits=estimates.to_stored(),
            **self._in_sample(Fit(fitted)),
            **self._out_of_sample(job.data, Rolling(windows, estimates)),
        )
        return chunk | {_TESTS_KEY: np.array([_TESTS_VERSION])}

    def _up_to_date(self, job: Job, series: slice, chunk: dict[str, Any]) -> dict[str, Any]:
        """Test an older checkpoint's fits again, so that no table mixes two kinds of p-value."""
        if _TESTS_KEY in chunk and chunk[_TESTS_KEY].item() == _TESTS_VERSION:
            return {name: chunk[name] for name in HOLDOUT_CHUNK.values()}
        arrays = from_stored(HOLDOUT_CHUNK, chunk)
        first, _ = self._split(job.part(series))
        fitted = FittedState(first.data, first.estimator, Estimates.from_stored(arrays["fit"]))
        return to_stored(HOLDOUT_CHUNK, **arrays | self._in_sample(Fit(fitted)))

    def _result(self, job: Job, stored: dict[str, Any]) -> ModelResult:
        arrays = from_stored(HOLDOUT_CHUNK, stored)
        first, windows = self._split(job)
        estimates = Estimates.from_stored(arrays["fit"])
        return ModelResult(
            Fit(FittedState(first.data, first.estimator, estimates, all_returns=job.data)),
            Rolling(windows, Estimates.from_stored(arrays["refits"])),
            arrays["in_sample"],
            arrays["backtests"],
            Forecasts.from_stored(arrays["forecasts"]),
            arrays["outside"].T,
        )

    def _in_sample(self, fit: Fit) -> dict[str, Any]:
        fitted, tests = fit._fitted, fit.diagnostics(bds=self.bds)
        columns = {name: getattr(fit, name).to_numpy() for name in ("status", "nobs")}
        criteria = Criteria.of_returns(fitted)
        columns |= {name: getattr(criteria, name) for name in ("loglik", "aic", "bic")}
        columns |= loss_summary(fitted.residuals, fitted.paths.volatility)
        columns |= {name: tests[name].to_numpy() for name in tests.columns.drop("nobs")}
        backtests = []
        for spec in self.specs:
            (var, es), _ = fit._risks(spec, replace(spec, kind="es"))
            backtests.append(backtest_table(fitted.in_sample.values, var, spec.level, es))
        return {"in_sample": columns, "backtests": backtests}

    def _out_of_sample(self, data: Dataset, rolling: Rolling) -> dict[str, Any]:
        mean, volatility = rolling._paths
        paths = [self.on_test_days(data, path) for path in (data.values - mean, volatility)]
        var, es, outside = [], [], []
        for spec in self.specs:
            (quantiles, means), beyond = rolling._risks(spec, replace(spec, kind="es"))
            var.append(self.on_test_days(data, quantiles))
            es.append(self.on_test_days(data, means))
            outside.append(beyond)
        forecasts = Forecasts._make([*paths, np.array(var), np.array(es)])
        return {"forecasts": forecasts.to_stored(), "outside": np.stack(outside, axis=1)}


def _returns_left(data: Dataset) -> Indices:
    """Return how many returns each series has from each day on."""
    return data.after_first(0)[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1]


def _joined(chunks: Sequence[Any]) -> ChunkResult:
    if isinstance(chunks[0], dict):
        return {name: _joined([chunk[name] for chunk in chunks]) for name in chunks[0]}
    if isinstance(chunks[0], list):
        return [_joined(each) for each in zip(*chunks, strict=True)]
    return np.concatenate(chunks)


def proxy_sizes(proxy: Any, scale: bool, data: Dataset, holdout: Holdout) -> Floats:
    """Return series x test day: the root of the proxy, or NaN where it is missing.

    A loss ranks forecasts rightly only against an unbiased proxy (Patton, 2011), and a measure of
    the trading hours misses the night. So it is scaled to the variance of the returns before the
    test, as in Hansen and Lunde (2005).
    """
    values = lined_up("proxy", proxy, data.names, data)
    check_measure("proxy", values)
    values[~((values > 0) & (values < np.inf))] = np.nan
    earlier = holdout.before_test(data)
    tested, screened = data.after_first(0) & ~earlier, screen_measure(values, data.values)
    missing = days_flag(tested & np.isnan(values), tested, data.dates)
    warn_of_flags({"missing_measure": missing} | screened.flags(data), data.names)
    _warn_of_volatility(values, data.values)
    ratios = _variance_ratios(values, data.values, earlier & ~np.isnan(values))
    if scale:
        values *= ratios[:, None]
        doubtful = np.isnan(ratios) & (data.lengths > holdout.test_size)
        message = (
            f"$count series ($names) have under {_MIN_DAYS} days of the proxy before the test, so "
            "it cannot be scaled and they are not ranked. Give more, or scale_proxy=False."
        )
    else:
        doubtful = (ratios < _USUAL_RATIOS[0]) | (ratios > _USUAL_RATIOS[1])
        message = (
            "For $count series ($names) the proxy is far from the size of the squared returns, "
            "which biases the ranking. Give it in their units, or leave scale_proxy on."
        )
    warn_of_series(data.names, doubtful, message)
    return np.sqrt(holdout.on_test_days(data, values))


def _variance_ratios(proxy: Floats, returns: Floats, days: Mask) -> Floats:
    """Return the variance of each series' returns on those days, over its mean proxy."""

    def means(values: Floats) -> Floats:
        count = days.sum(axis=1, keepdims=True)
        total = values.sum(axis=1, where=days, keepdims=True)
        return np.asarray(total / np.where(count >= _MIN_DAYS, count, np.nan))

    with np.errstate(all="ignore"):
        for sizes in (proxy, returns**2):
            limit = np.maximum(_MAX_SHARE * days.sum(axis=1, keepdims=True), _MAX_MULTIPLE)
            days = days & ~(sizes > limit * means(sizes))
        return (means((returns - means(returns)) ** 2) / means(proxy))[:, 0]


def _warn_of_volatility(proxy: Floats, returns: Floats) -> None:
    """Regress the log variance of blocks of returns on that of the proxy, within each series."""
    whole = proxy.shape[1] // _BLOCK * _BLOCK
    with np.errstate(all="ignore"):
        blocks = (a[:, :whole].reshape(len(a), -1, _BLOCK) for a in (proxy, returns**2))
        x, y = (np.log(each.mean(axis=2)) for each in blocks)
        known = np.isfinite(x + y)
        counts = known.sum(axis=1, keepdims=True)
        x, y = ((a - a.sum(axis=1, where=known, keepdims=True) / counts)[known] for a in (x, y))
        slope = x @ y / (x @ x)
        error = np.sqrt(((y - slope * x) ** 2).sum() / max(len(x) - len(known) - 1, 0) / (x @ x))
    if slope - 2 * error > _MAX_ELASTICITY:
        warn(
            f"The returns' variance grows as the proxy to the power {slope:.1f}, so it seems to be "
            "a volatility, which would rank the models wrongly. Give its square.",
            DataWarning,
        )
