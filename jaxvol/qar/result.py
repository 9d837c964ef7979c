"""The object that `jv.qar.fit` returns."""

from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag, flag_names, taken, warn_of_flags, with_flags
from jaxvol._util.limits import require_cells, require_path_steps
from jaxvol._util.status import Status, labelled
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count, require_probability
from jaxvol.data.data_flags import data_flags
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.data.new_rows import read_new_rows
from jaxvol.data.regressors import regressors_for
from jaxvol.models.model import Model
from jaxvol.plotting import diagnostics
from jaxvol.plotting.canvas import one_series, titled
from jaxvol.qar.design_matrix import DesignMatrix, check_loss
from jaxvol.qar.process import simulated_quantiles
from jaxvol.qar.regressions import Solution
from jaxvol.qar.standard_errors import KINDS, covariances
from jaxvol.risk.backtests.api import backtest, warn_of_confidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class QuantileFit:
    """A quantile autoregression of each series at each tau.

    Tables have the rows (series, tau), or tau alone for one series given alone or as `fit[name]`.
    """

    def __init__(
        self,
        fitted: DesignMatrix,
        taus: Floats,
        solution: Solution,
        whole: DesignMatrix | None = None,
    ) -> None:
        self._fitted, self._whole = fitted, whole or fitted
        self._taus, self._solution = taus, solution

    def __repr__(self) -> str:
        statuses = ", ".join(f"{n:,} {status}" for status, n in self.status.value_counts().items())
        shape = f"{len(self._fitted.nobs):,} series at {len(self._taus)} quantiles"
        return f"<QuantileFit of {self._fitted.mean} to {shape}: {statuses}>"

    def __getitem__(self, key: Any) -> "QuantileFit":
        """Return the fit of one series by its name, or of several by a list or a mask."""
        rows, single = self._fitted.data.locate(key)
        fitted, whole = (each.take(rows, single=single) for each in (self._fitted, self._whole))
        solution = Solution._make(field[rows] for field in self._solution)
        return QuantileFit(fitted, self._taus, solution, whole)

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with rows (series, tau)."""
        return self._table(self._solution.coefficients, self._fitted.names)

    @property
    def status(self) -> "pd.Series[Any]":
        """How each regression ended. "converged" means that its check loss is at its minimum."""
        return pd.Series(labelled(self._solution.status.ravel()), self._index, name="status")

    @property
    def converged(self) -> "pd.Series[bool]":
        """Whether each regression was solved."""
        return (self.status == Status.CONVERGED.label).rename("converged")

    @property
    def nobs(self) -> SeriesOrScalar:
        """The number of rows in each series' regressions."""
        return self._fitted.data.by_series(self._fitted.nobs.copy(), "nobs")

    @property
    def flags(self) -> SeriesOrScalar:
        """As in `Fit.flags`."""
        return self._fitted.data.by_series(flag_names(self._flags, len(self._fitted.nobs)), "flags")

    @property
    def check_loss(self) -> "pd.Series[float]":
        """The sum that each regression minimises."""
        nobs, _, _, mean = self._losses(self._fitted, slice(None))
        return pd.Series((nobs * mean).ravel(), self._index, name="check_loss")

    def std_errors(self, kind: str = "nid", *, n_boot: int = 200, seed: int = 0) -> pd.DataFrame:
        """Return standard errors.

        Args:
            kind: "nid" (each row's density from the fits at nearby quantiles), "iid" (one density
                for all rows), "ker" (Powell's kernel) or "boot" (the pairs bootstrap).
            n_boot, seed: For "boot".
        """
        require_choice("kind", kind, KINDS)
        draws = require_count("n_boot", n_boot, minimum=2), require_count("seed", seed, minimum=0)
        matrices = covariances(self._fitted, self._taus, self._solution.coefficients, kind, *draws)
        return self._table(np.sqrt(np.diagonal(matrices, axis1=2, axis2=3)), self._fitted.names)

    def conf_int(self, level: float = 0.95, kind: str = "nid", **options: Any) -> pd.DataFrame:
        """Return intervals of that coverage: rows (series, tau, parameter), "lower" and "upper"."""
        width = NormalDist().inv_cdf((1 + require_probability("level", level)) / 2)
        margin, params = width * self.std_errors(kind, **options), self.params
        ends = {"lower": params - margin, "upper": params + margin}
        stacked = {side: end.rename_axis(columns="parameter").stack() for side, end in ends.items()}
        return pd.DataFrame(stacked)

    def to_frame(self, kind: str = "nid", **options: Any) -> pd.DataFrame:
        """Return one row per regression: status, nobs, check_loss, NAME and NAME_se, flags."""
        params, errors = self.params, self.std_errors(kind, **options)
        nobs, loss = self._fitted.nobs.repeat(len(self._taus)), self.check_loss
        columns: dict[str, Any] = {"status": self.status, "nobs": nobs, "check_loss": loss}
        for name in self._fitted.names:
            columns |= {name: params[name], f"{name}_se": errors[name]}
        series = np.arange(len(self._fitted.nobs)).repeat(len(self._taus))
        return with_flags(pd.DataFrame(columns), taken(self._flags, series))

    def quantiles(self, *, rearrange: bool = False) -> pd.DataFrame:
        """Return the conditional quantiles, as dates x (series, tau).

        With `rearrange` they are sorted on each date, so that they never cross (Chernozhukov,
        Fernández-Val and Galichon 2010).
        """
        values = self._whole.quantiles(self._solution.coefficients)
        values = np.sort(values, axis=1) if rearrange else values
        return self._table(values, self._whole.data.dates).T

    def value_at_risk(self, level: float = 0.05) -> FrameOrSeries:
        """Return dates x series of the quantile at `level`, which need not be among the taus."""
        warn_of_confidence(require_probability("level", level))
        return self._quantile(level)

    def _quantile(self, level: float) -> FrameOrSeries:
        known = np.flatnonzero(self._taus == require_probability("level", level))
        solution = self._solution if len(known) else self._fitted.solve(np.array([level]))
        coefficients = solution.coefficients[:, known if len(known) else [0]]
        return self._whole.data.over_time(self._whole.quantiles(coefficients)[:, 0])

    def backtest(self, level: float = 0.05, **options: Any) -> FrameOrSeries:
        """Return `jv.backtest` on the rows that `update` added, or on the fitted rows if none."""
        data = self._whole.data
        returns, var = data.over_time(data.values), self._quantile(level)
        return backtest(returns.iloc[self._tested], var.iloc[self._tested], level, **options)

    def evaluate(self) -> pd.DataFrame:
        """Return nobs, rmse, mape and the mean check_loss, on the same rows as `backtest`.

        The MAPE is in per cent, and leaves out values of zero.
        """
        losses = np.moveaxis(self._losses(self._whole, self._tested), 0, 2)
        table = self._table(losses, ["nobs", "rmse", "mape", "check_loss"])
        return table.astype({"nobs": np.int64})

    def update(self, new_rows: Any, *, x: Any = None) -> "QuantileFit":
        """Return this fit carried over later rows, with its coefficients unchanged."""
        data = self._whole.data
        later = read_new_rows(Model(mean=self._fitted.mean), [data], new_rows, {"x": x})
        whole = replace(self._whole, data=data.followed_by([later]))
        return QuantileFit(self._fitted, self._taus, self._solution, whole)

    def forecast(
        self,
        horizon: int = 1,
        *,
        x: Any = None,
        rearrange: bool = False,
        n_paths: int = 5_000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the quantiles of each step ahead, as (series, tau) x step.

        Args:
            horizon: Steps beyond the first are simulated, from regressions at 100 quantiles.
            x: The regressors' future values, one row per step.
            rearrange: Sort the first step's quantiles. Simulated ones never cross.
            n_paths, seed: For the simulation.
        """
        horizon = require_count("horizon", horizon)
        n_paths = require_count("n_paths", n_paths, minimum=2)
        require_path_steps(n_paths, horizon)
        require_cells(regressions=len(self._index), horizon=horizon)
        data = self._whole.data
        fitted = np.asarray(np.isfinite(self._solution.coefficients).any(axis=(1, 2)))
        warn_of_flags({"ended": data_flags(data)["ended"]}, data.names, fitted)
        rng = np.random.default_rng(require_count("seed", seed, minimum=0))
        model = Model(mean=self._fitted.mean)
        regressors = regressors_for(model, x, None, horizon, self._fitted.data.regressors)
        rows = self._whole.next_row(regressors[0])
        first = np.einsum("nki,ni->nk", self._solution.coefficients, rows)
        values = np.empty((*first.shape, horizon))
        if horizon > 1:
            draws = rng.random((horizon, n_paths))
            values = simulated_quantiles(self._fitted, self._whole, self._taus, regressors, draws)
        values[:, :, 0] = np.sort(first, axis=1) if rearrange else first
        return self._table(values, pd.RangeIndex(1, horizon + 1, name="step"))

    def density(self, date: Any = None, *, x: Any = None) -> pd.DataFrame:
        """Return the conditional density between neighbouring quantiles, once they are sorted.

        Args:
            date: A label of the data. By default, the step after each series' last.
            x: For that default, the regressors' next values, as one row.

        Returns:
            Rows (series, tau), with the `density` from `lower` to that tau's quantile, `upper`.
        """
        if len(self._taus) < 2:
            raise ValueError("A density needs two or more taus, and is smoother with many.")
        quantiles = self.forecast(x=x)[1] if date is None else self.quantiles().loc[date]
        if quantiles.size != len(self._index):
            raise ValueError(f"date={date!r} picks {len(quantiles):,} rows. Give the label of one.")
        upper = np.sort(quantiles.to_numpy().reshape(-1, len(self._taus)), axis=1)
        lower = np.pad(upper[:, :-1], ((0, 0), (1, 0)), constant_values=np.nan)
        with np.errstate(divide="ignore"):
            density = np.diff(self._taus, prepend=0) / (upper - lower)
        table = self._table(np.dstack([lower, upper, density]), ["lower", "upper", "density"])
        return table[self._index.get_level_values("tau") != self._taus[0]]

    def plot(
        self,
        series: Any = None,
        *,
        level: float = 0.95,
        kind: str = "nid",
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw each coefficient against tau, with its `conf_int(level, kind)`.

        Args:
            series: The name of the series to draw, if there are several.
            ax: Where to draw, if there is one coefficient.
        """
        names = self._fitted.data.names
        name = names[one_series(names, series)]
        one = self[name]
        if one.params.isna().all(axis=None):
            raise ValueError(f"{name!r} could not be fitted, so there is nothing to draw.")
        intervals = one.conf_int(level, kind)
        title = titled(name, f"coefficients by quantile, with {100 * level:g}% intervals")
        return diagnostics.coefficients(one.params, intervals, title, ax)

    @property
    def _flags(self) -> dict[str, Flag]:
        fitted = {name: flag for name, flag in self._fitted.flags.items() if name == "collinear"}
        return self._whole.flags | fitted

    @property
    def _tested(self) -> slice:
        split = len(self._fitted.data.dates)
        return slice(split if split < len(self._whole.data.dates) else 0, None)

    def _losses(self, design: DesignMatrix, rows: slice) -> Floats:
        """Return the count, RMSE, MAPE and mean check loss, each series x tau."""
        found = np.empty((4, len(design.nobs), len(self._taus)))
        for chunk in design.data.chunks():
            part = design.take(chunk)
            y = part.data.values[:, None, rows]
            with np.errstate(all="ignore"):
                errors = y - part.quantiles(self._solution.coefficients[chunk])[:, :, rows]
                percentages = np.where(y == 0, np.nan, 100 * np.abs(errors / y))
                losses = errors**2, percentages, check_loss(errors, self._taus)
                counts = [np.count_nonzero(~np.isnan(loss), axis=2) for loss in losses]
                mse, mape, check = np.array([np.nansum(loss, axis=2) for loss in losses]) / counts
            found[:, chunk] = counts[0], np.sqrt(mse), mape, check
        return found

    @property
    def _index(self) -> pd.Index:
        return self._fitted.data.rows_for(pd.Index(self._taus, name="tau"))

    def _table(self, values: Floats, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(self._index), -1), self._index, columns, copy=True)
