"""Everything that a fit knows, without the labels and conveniences of `FitResult`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag
from jaxvol._util.status import Status, Statuses
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.data_flags import data_flags
from jaxvol.data.dataset import Dataset
from jaxvol.data.inputs import for_each_series, input_flags, regressors_for
from jaxvol.data.screening import Screening
from jaxvol.data.zeros import trade_probabilities, without_zeros
from jaxvol.estimation.batched_formulas import on_average
from jaxvol.estimation.estimates import Estimates, Finding
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.filtering import (
    Filtered,
    FilteredPaths,
    OutputBuffer,
    OutputFn,
    filter_from_start,
    filter_onward,
    may_explode,
    mean_and_volatility,
)
from jaxvol.estimation.flags import estimate_flags, unstable_filter
from jaxvol.estimation.job import FitSpec
from jaxvol.estimation.parameter_space import TARGET
from jaxvol.models.inputs import missing_value
from jaxvol.models.model import Model
from jaxvol_kernels import Panel

# Chooses the times at which to evaluate an `OutputFn`, as `FittedState.outputs` does.
OutputReader = Callable[["FittedState", OutputFn], Floats]


class AsEstimated(NamedTuple):
    """Each series' sample size and status when it was last estimated, before any later rows."""

    nobs: Indices
    status: Statuses


@dataclass(frozen=True)
class FittedState:
    """Estimates from the `in_sample` rows, carried over any `later` blocks of rows.

    The blocks are joined only when something over all time is asked for, so that an update costs
    no more than its own rows. `_screening` is kept from the fit, so that flags need not read data.
    If some returns were held out, `all_returns` has them too, and forecasts start from `latest`.
    `raw` has the rows in sample too, if series share them as rolling windows do.
    """

    in_sample: Dataset
    estimator: Estimator
    estimates: Estimates
    later: tuple[Dataset, ...] = ()
    _carried: Filtered | None = field(default=None, repr=False)
    saved_bounds: tuple[str, ...] | None = None
    _screening: Screening | None = field(default=None, repr=False)
    _as_estimated: AsEstimated | None = field(default=None, repr=False)
    all_returns: Dataset | None = field(default=None, repr=False)
    raw: Panel | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # The details of flags are closures, which cannot be pickled.
        return {name: value for name, value in vars(self).items() if name != "flags"}

    @property
    def bound_names(self) -> tuple[str, ...]:
        """The columns of `estimates.at_bound`. A loaded fit keeps those of its file."""
        return self.estimator.bound_names if self.saved_bounds is None else self.saved_bounds

    @property
    def model(self) -> Model:
        return self.estimator.likelihood.model

    @property
    def spec(self) -> FitSpec:
        """The settings that estimate this model again, with a fixed value for each series.

        Those of the search have their defaults, since a refit is another search: a start taken
        from the whole sample would let an earlier window see its future.
        """
        estimator = self.estimator
        names = [name for name in estimator.fixed if name != TARGET]
        return FitSpec(
            model=self.model,
            fixed=dict(zip(names, self.estimates.fixed.T, strict=True)),
            init=estimator.likelihood.init,
            constraints=estimator.constraints,
            variance_targeting=estimator.targeted,
            zeros=estimator.zeros,
        )

    @cached_property
    def data(self) -> Dataset:
        return self.in_sample.followed_by(self.later)

    @property
    def as_estimated(self) -> AsEstimated:
        return self._as_estimated or AsEstimated(self.estimates.nobs, self.estimates.status)

    @property
    def latest(self) -> "FittedState":
        """The state after each series' last return, even if that was held out."""
        return self if self.all_returns is None else self._with_held_out

    @cached_property
    def _with_held_out(self) -> "FittedState":
        return self.refiltered(self.all_returns or self.data)

    @cached_property
    def screening(self) -> Screening:
        return self.data.screening if self._screening is None else self._screening

    @cached_property
    def end(self) -> Filtered:
        """Where the filter stands after the last row."""
        return self._carried or self._filter()

    @property
    def zero_inflated(self) -> Mask:
        """The series whose zeros are days without trade, which the model does not describe."""
        return self.estimates.found(Finding.ZEROS_SKIPPED)

    @cached_property
    def trade_probability(self) -> Floats:
        """Thin series x (time + 1). The last column is for the step after the last row."""
        values = self.data.take(np.flatnonzero(self.zero_inflated)).values
        return trade_probabilities(values, len(self.in_sample.dates))

    def trade_probability_of(self, series: int) -> Floats:
        return self.trade_probability[np.count_nonzero(self.zero_inflated[:series])]

    @cached_property
    def _model_paths(self) -> FilteredPaths:
        return FilteredPaths(*self.outputs(mean_and_volatility))

    def model_paths(self, *, later_only: bool = False) -> FilteredPaths:
        """Return the model's own paths, which for a thin series are conditional on a trade."""
        if not later_only:
            return self._model_paths
        if "_model_paths" in vars(self):
            return FilteredPaths(*(x[:, len(self.in_sample.dates) :] for x in self._model_paths))
        return FilteredPaths(*self.outputs(mean_and_volatility, later_only=True))

    @cached_property
    def paths(self) -> FilteredPaths:
        """The mean and volatility of each return."""
        return self._with_zeros(self._model_paths)

    @property
    def later_paths(self) -> FilteredPaths:
        """The paths over the later rows alone."""
        return self._with_zeros(self.model_paths(later_only=True))

    def _with_zeros(self, paths: FilteredPaths) -> FilteredPaths:
        if not (zero_inflated := self.zero_inflated).any():
            return paths
        mean, volatility = (path.copy() for path in paths)
        p = self.trade_probability[:, -1 - mean.shape[1] : -1]
        volatility[zero_inflated] = np.sqrt(
            p * (volatility[zero_inflated] ** 2 + (1 - p) * mean[zero_inflated] ** 2)
        )
        mean[zero_inflated] *= p
        return FilteredPaths(mean, volatility)

    @property
    def residuals(self) -> Floats:
        return self.data.values - self.paths.mean

    @cached_property
    def std_residuals(self) -> Floats:
        """The estimates of the innovations, of which a day without trade has none."""
        trades = without_zeros(self.data, self.zero_inflated).values
        with np.errstate(all="ignore"):
            return (trades - self._model_paths.mean) / self._model_paths.volatility

    @property
    def fitted_std_residuals(self) -> Floats:
        """Those of the rows that were fitted, which are all that a later row may rely on."""
        return self.std_residuals[:, : len(self.in_sample.dates)]

    @cached_property
    def flags(self) -> dict[str, Flag]:
        data = self.in_sample
        own = estimate_flags(
            self.estimator, self.estimates, data, data.samples(), range(len(data.names))
        )
        if may_explode(self.model):
            own["non_invertible"] = unstable_filter(own["non_invertible"], self.end.monitor)
        return self.data_flags | own

    @property
    def data_flags(self) -> dict[str, Flag]:
        flags = data_flags(self.data, self.screening, autoregressive=bool(self.model.mean.p))
        raised, detail = flags["zero_returns"]
        flags["zero_returns"] = Flag(raised | self.zero_inflated, detail)
        if self.all_returns is not None:
            flags["ended"] = data_flags(self.all_returns)["ended"]
        return flags | input_flags(self.data, self.model)

    @property
    def n_estimated(self) -> Indices:
        """How many numbers each series' fit took from the data."""
        optional = np.isin(self.model.param_names, self.model.extras.optional)
        left_out = np.count_nonzero(self.estimates.params[:, optional] == 0, axis=1)
        return self.estimator.n_estimated - left_out

    @cached_property
    def typical_params(self) -> Floats:
        """The estimates with the variance's regressors, at their means, folded into omega."""
        model, params = self.model, self.estimates.params
        return on_average(model, params, self.end.averages) if model.variance_regressors else params

    def take(self, series: Indices | slice, *, single: bool = False) -> Self:
        data = self.in_sample.take(series, single=True) if single else self.in_sample.part(series)
        later = tuple(block.take(series, single=single) for block in self.later)
        end = vars(self).get("end", self._carried)
        carried = end and Filtered(*(values[series] for values in end))
        screening = self._screening and self._screening.take(series)
        nobs, status = self.as_estimated
        return replace(
            self,
            in_sample=data,
            estimates=self.estimates.take(series),
            later=later,
            _carried=carried,
            _screening=screening,
            _as_estimated=AsEstimated(nobs[series], status[series]),
            all_returns=self.all_returns and self.all_returns.take(series, single=single),
            raw=None if self.raw is None else self.raw.take(series),
        )

    def extended(self, block: Dataset) -> Self:
        """Return the state after further rows, with the same parameters."""
        old, engine = self.estimates, self.estimator.engine
        end = filter_onward(
            self.model, block, old.params, engine, self.end, None, self.zero_inflated
        )
        loglik = old.loglik + (end.loglik - self.end.loglik)
        status = old.status.copy()
        status[np.isfinite(old.loglik) & ~np.isfinite(loglik)] = Status.FAILED
        status[np.isinf(block.values).any(axis=1)] = Status.NON_FINITE
        estimates = old._replace(
            loglik=np.where(np.isfinite(loglik), loglik, np.nan),
            nobs=old.nobs + np.count_nonzero(~np.isnan(block.values), axis=1),
            status=status,
        )
        longer = replace(self, later=(*self.later, block), _carried=end, _screening=None)
        return replace(longer, estimates=estimates, _as_estimated=self.as_estimated)

    def refiltered(self, data: Dataset) -> "FittedState":
        """Return the state after filtering other data from its start, with the same parameters."""
        old, estimator, record = self.estimates, self.estimator, self.as_estimated
        zero_inflated = estimator.skips_zeros(data)
        end = filter_from_start(
            estimator.likelihood, data, old.params, estimator.engine, None, zero_inflated
        )
        status, estimated = record.status.copy(), ~np.isnan(old.params).any(axis=1)
        status[estimated & ~np.isfinite(end.loglik)] = Status.FAILED
        status[np.isinf(data.values).any(axis=1)] = Status.NON_FINITE
        estimates = old._replace(
            loglik=np.where(np.isfinite(end.loglik), end.loglik, np.nan),
            nobs=np.maximum(data.lengths - self.model.mean.hold_back, 0),
            status=status,
            findings=old.findings & ~Finding.ZEROS_SKIPPED,
        )
        estimates.record(Finding.ZEROS_SKIPPED, zero_inflated)
        return FittedState(data, estimator, estimates, (), end, self.saved_bounds, None, record)

    def outputs(self, output_fn: OutputFn, *, later_only: bool = False) -> Floats:
        """Return output x series x time, on all rows or on the later ones."""
        data = self._later_rows if later_only else self.data
        buffer = OutputBuffer.empty(output_fn, self.model, data)
        split = 0 if later_only else len(self.in_sample.dates)
        early = None if later_only else buffer.during(slice(split))
        vars(self).setdefault("end", self._filter(early, buffer.during(slice(split, None))))
        return buffer.found

    def future_regressors(self, x: Any, variance_x: Any, horizon: int) -> Floats:
        """Return step x regressor, or step x series x regressor if the series have their own."""
        return regressors_for(self.model, x, variance_x, horizon, self.in_sample)

    def next_outputs(self, output_fn: OutputFn, regressors: Floats) -> Floats:
        """Return output x series x 1, one step beyond the last row."""
        count = len(names := self.in_sample.names)
        own = np.tile([*map(missing_value, self.model.input_names)], (count, 1, 1))
        own = np.dstack([for_each_series(regressors[None], count).swapaxes(0, 1), own])
        row = Dataset(np.zeros((count, 1)), names, pd.RangeIndex(1), False, np.empty((1, 0)), own)
        buffer = OutputBuffer.empty(output_fn, self.model, row)
        params, engine = self.estimates.params, self.estimator.engine
        filter_onward(self.model, row, params, engine, self.end, buffer, self.zero_inflated)
        return buffer.found

    @property
    def _later_rows(self) -> Dataset:
        return self.later[0].followed_by(self.later[1:])

    def _filter(
        self, early: OutputBuffer | None = None, late: OutputBuffer | None = None
    ) -> Filtered:
        params, engine, zero_inflated = (
            self.estimates.params,
            self.estimator.engine,
            self.zero_inflated,
        )
        likelihood = self.estimator.likelihood
        end = filter_from_start(
            likelihood, self.in_sample, params, engine, early, zero_inflated, self.raw
        )
        if not self.later:
            return end
        return filter_onward(self.model, self._later_rows, params, engine, end, late, zero_inflated)
