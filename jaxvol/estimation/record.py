"""Everything that a fit knows, without the labels and conveniences of `FitResult`."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from jaxvol.estimation.dataset import Dataset
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.estimator import Estimator
from jaxvol.estimation.formulas import evaluate
from jaxvol.estimation.paths import Filtered, Paths, filter_from_start, filter_onward
from jaxvol.estimation.status import Status
from jaxvol.models.model import Model
from jaxvol_kernels.panel import Floats, Indices


@dataclass(frozen=True)
class Record:
    """Estimates from the `fitted` rows, carried over any `later` blocks of rows.

    The blocks are joined only when something over all time is asked for, so that an update costs
    no more than its own rows.
    """

    fitted: Dataset
    estimator: Estimator
    estimates: Estimates
    later: tuple[Dataset, ...] = ()
    _carried: Filtered | None = field(default=None, repr=False)

    @property
    def model(self) -> Model:
        return self.estimator.likelihood.model

    @cached_property
    def data(self) -> Dataset:
        return self.fitted.followed_by(self.later)

    @cached_property
    def end(self) -> Filtered:
        """Where the filter stands after the last row."""
        return self._carried or self._filter()

    @cached_property
    def paths(self) -> Paths:
        paths = Paths(*np.full((2, *self.data.values.shape), np.nan))
        self._filter(paths)
        return paths

    @cached_property
    def typical_params(self) -> Floats:
        """The estimates with the variance's regressors, at their means, folded into omega."""
        model, params = self.model, self.estimates.params
        if not model.variance_regressors:
            return params

        def formula(named: dict[str, object], *averages: object) -> list[object]:
            return list(map(model.on_average(named, averages).get, model.param_names))

        return evaluate(model, "on average", formula, params, *self.end.averages.T)

    def take(self, series: Indices, *, single: bool) -> Self:
        fitted, *later = (block.take(series, single=single) for block in (self.fitted, *self.later))
        end = vars(self).get("end", self._carried)
        carried = end and Filtered(*(values[series] for values in end))
        return type(self)(
            fitted, self.estimator, self.estimates.take(series), tuple(later), carried
        )

    def extended(self, block: Dataset) -> Self:
        """Return the record after further rows, with the same parameters."""
        old, engine = self.estimates, self.estimator.engine
        end = filter_onward(self.model, block, old.params, engine, self.end)
        loglik = old.loglik + (end.loglik - self.end.loglik)
        status = old.status.copy()
        status[np.isfinite(old.loglik) & ~np.isfinite(loglik)] = Status.FAILED
        status[np.isinf(block.values).any(axis=1)] = Status.NON_FINITE
        estimates = old._replace(
            loglik=np.where(np.isfinite(loglik), loglik, np.nan),
            nobs=old.nobs + np.count_nonzero(~np.isnan(block.values), axis=1),
            status=status,
        )
        return replace(self, estimates=estimates, later=(*self.later, block), _carried=end)

    def _filter(self, paths: Paths | None = None) -> Filtered:
        params, engine = self.estimates.params, self.estimator.engine
        split = len(self.fitted.dates)
        early = paths and Paths(*(path[:, :split] for path in paths))
        end = filter_from_start(self.estimator.likelihood, self.fitted, params, engine, early)
        if not self.later:
            return end
        late = paths and Paths(*(path[:, split:] for path in paths))
        rows = self.later[0].followed_by(self.later[1:])
        return filter_onward(self.model, rows, params, engine, end, late)
