"""`QuantileFit`, which `jv.qar.fit` returns, and its figures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag, taken, warn_of_flags, with_flags
from jaxvol._util.normal import wald_pvalues
from jaxvol._util.ragged import left_aligned
from jaxvol._util.status import Statuses, succeeded
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import (
    require_bool,
    require_cells,
    require_choice,
    require_count,
    require_path_steps,
    require_probability,
)
from jaxvol.data.data_flags import data_flags
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar, grouped_index
from jaxvol.data.inputs import GivenInputs, regressors_for
from jaxvol.data.update import read_new_rows
from jaxvol.inference.description import autocorrelation_errors
from jaxvol.inference.diagnostics.serial_dependence import correlogram
from jaxvol.models.model import Model
from jaxvol.plotting import diagnostics, time_series
from jaxvol.plotting.canvas import one_series, titled
from jaxvol.qar.autoregression import DesignMatrix, losses, simulated_quantiles
from jaxvol.qar.regressions import Solution
from jaxvol.qar.standard_errors import covariances
from jaxvol.results.base import Estimated
from jaxvol.results.display import cross_section, number, status_counts
from jaxvol.risk.backtests.api import backtest, warn_of_confidence
from jaxvol.warnings import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURES = ("coefficients", "residuals", "acf", "forecasts")


class QuantileFit(Estimated):
    """A quantile autoregression of each series at each tau.

    Tables have the rows (series, tau), or tau alone for one series given alone or as `fit[name]`.
    The status "converged" means that a regression's check loss is at its minimum.

    Examples:
        >>> import jaxvol as jv
        >>> y = np.random.default_rng(0).normal(size=(600, 2))
        >>> fit = jv.qar.fit(y[:500]).update(y[500:])
        >>> fit.params.shape, fit.cov().shape, fit.quantiles().shape, fit.forecast().shape
        ((6, 2), (12, 2), (600, 6), (6, 1))
        >>> fit.backtest(0.05)["nobs"].tolist()
        [100, 100]
    """

    def __init__(
        self,
        fitted: DesignMatrix,
        taus: Floats,
        solution: Solution,
        whole: DesignMatrix | None = None,
    ) -> None:
        # `whole` also has the rows that `update` added.
        self._fitted, self._whole = fitted, whole or fitted
        self._taus, self._solution = taus, solution
        self._data = fitted.data

    def __repr__(self) -> str:
        statuses = status_counts(self.status)
        shape = f"{len(self._fitted.nobs):,} series at {len(self._taus)} quantiles"
        return f"<QuantileFit of {self._fitted.mean} to {shape}: {statuses}>"

    @property
    def nobs(self) -> SeriesOrScalar:
        """The number of rows in each series' regressions."""
        return self._fitted.data.by_series(self._fitted.nobs.copy(), "nobs")

    @property
    def check_loss(self) -> "pd.Series[float]":
        """The sum that each regression minimises."""
        nobs, _, _, mean = losses(self._fitted, self._taus, self._solution.coefficients)
        return pd.Series((nobs * mean).ravel(), self._index, name="check_loss")

    def std_errors(self, kind: str = "robust", *, n_boot: int = 200, seed: int = 0) -> pd.DataFrame:
        """Return the coefficients' standard errors.

        Args:
            kind: "robust" allows for volatility clustering. The others do not: "nid" (each row's
                density from the fits at nearby quantiles), "iid" (one density for all rows), "ker"
                (Powell's kernel) and "boot" (the pairs bootstrap).
            n_boot, seed: For "boot".

        Returns:
            A table laid out like `params`.
        """
        coefficients = self._solution.coefficients
        variances = np.full(coefficients.shape, np.nan)
        for i, matrices in covariances(self._fitted, self._taus, coefficients, kind, n_boot, seed):
            variances[i] = np.diagonal(matrices, axis1=1, axis2=2)
        return self._by_parameter(np.sqrt(variances))

    def cov(self, kind: str = "robust", *, n_boot: int = 200, seed: int = 0) -> pd.DataFrame:
        """Return the covariance of the coefficients within each regression, but not across taus.

        Args:
            kind, n_boot, seed: As in `std_errors`.

        Returns:
            Rows (series, tau, parameter) x parameter.
        """
        coefficients = self._solution.coefficients
        stacked = np.full((*coefficients.shape, len(self._param_names)), np.nan)
        for i, matrices in covariances(self._fitted, self._taus, coefficients, kind, n_boot, seed):
            stacked[i] = matrices
        return self._cov_table(stacked)

    def to_frame(self, kind: str = "robust", **options: Any) -> pd.DataFrame:
        """Return all the results as one table.

        Args:
            kind, options: As in `std_errors`.

        Returns:
            Rows (series, tau): status, nobs, check_loss, each NAME and NAME_se, flags, flag_details
            and each NAME_pvalue.
        """
        errors = self._errors(kind, **options)
        pvalues = zip(self._param_names, wald_pvalues(self._params, errors).T, strict=True)
        series = np.arange(len(self)).repeat(len(self._taus))
        return with_flags(
            pd.DataFrame(self._columns(errors), self._index),
            taken(self._flags, series),
            **{f"{name}_pvalue": values for name, values in pvalues},
        )

    def quantiles(self, *, rearrange: bool = False) -> pd.DataFrame:
        """Return each date's quantiles, given the dates before.

        Args:
            rearrange: Sort them on each date, so that they never cross (Chernozhukov, Fernández-Val
                and Galichon 2010).

        Returns:
            Dates x (series, tau).
        """
        require_bool("rearrange", rearrange)
        values = self._whole.quantiles(self._solution.coefficients)
        values = np.sort(values, axis=1) if rearrange else values
        return self._table(values, self._whole.data.dates).T

    @property
    def residuals(self) -> pd.DataFrame:
        """The values less their conditional quantiles, as dates x (series, tau)."""
        return self._table(self._residuals(slice(None)), self._whole.data.dates).T

    def acf(self, lags: int = 20) -> pd.DataFrame:
        """Return the residuals' autocorrelations.

        Args:
            lags: The longest lag.

        Returns:
            (series, tau) x lag, from 1.
        """
        require_cells(regressions=len(self._index), lags=require_count("lags", lags))
        chunks = map(self._residuals, self._whole.data.chunks())
        parts = [correlogram(each.reshape(-1, each.shape[2]), lags) for each in chunks]
        return self._table(np.vstack(parts), pd.RangeIndex(1, lags + 1, name="lag"))

    def value_at_risk(self, level: float = 0.05) -> FrameOrSeries:
        """Return each date's value at risk, given the dates before.

        Args:
            level: The tail probability, which need not be among the taus.

        Returns:
            Dates x series of that quantile, so negative for a loss.
        """
        warn_of_confidence(require_probability("level", level))
        return self._quantile(level)

    def _quantile(self, level: float) -> FrameOrSeries:
        is_fitted = self._taus == require_probability("level", level)
        if is_fitted.any():
            coefficients = self._solution.coefficients[:, is_fitted]
        else:
            coefficients = self._fitted.solve(np.array([level])).coefficients
        return self._whole.data.over_time(self._whole.quantiles(coefficients)[:, 0])

    def backtest(self, level: float = 0.05, **options: Any) -> FrameOrSeries:
        """Test the value at risk on the rows that `update` added, or on the fitted rows if none.

        Args:
            level, options: As in `jv.backtest`.

        Returns:
            The table of `jv.backtest`, with one row per series.
        """
        data = self._whole.data
        returns, var = data.over_time(data.values), self._quantile(level)
        return backtest(returns.iloc[self._tested], var.iloc[self._tested], level, **options)

    def evaluate(self) -> pd.DataFrame:
        """Measure the quantiles' errors, on the same rows as `backtest`.

        Returns:
            Rows (series, tau): nobs, rmse, mape and the mean check_loss. The MAPE is in per cent,
            and leaves out values of zero.
        """
        columns = losses(self._whole, self._taus, self._solution.coefficients, self._tested)
        table = self._table(np.moveaxis(columns, 0, 2), ["nobs", "rmse", "mape", "check_loss"])
        return table.astype({"nobs": np.int64})

    def update(self, new_rows: Any, *, x: Any = None) -> "QuantileFit":
        """Carry this fit over later rows, with its coefficients unchanged.

        Args:
            new_rows: The later values, laid out like the data.
            x: The regressors on those rows.

        Returns:
            A new fit, whose quantiles and residuals cover the new rows too.
        """
        data = self._whole.data
        later = read_new_rows(Model(mean=self._fitted.mean), [data], new_rows, GivenInputs(x=x))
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
        """Forecast the quantiles of each step after the last value.

        Args:
            horizon: Steps beyond the first are simulated, from regressions at 100 quantiles.
            x: The regressors' future values, one row per step.
            rearrange: Sort the first step's quantiles. Simulated ones never cross.
            n_paths, seed: For the simulation.

        Returns:
            (series, tau) x step, from 1.
        """
        require_bool("rearrange", rearrange)
        horizon = require_count("horizon", horizon)
        n_paths = require_count("n_paths", n_paths, minimum=2)
        require_path_steps(n_paths, horizon)
        require_cells(regressions=len(self._index), horizon=horizon)
        data = self._whole.data
        fitted = np.asarray(np.isfinite(self._solution.coefficients).any(axis=(1, 2)))
        warn_of_flags({"ended": data_flags(data)["ended"]}, data.names, fitted)
        rng = np.random.default_rng(require_count("seed", seed, minimum=0))
        model = Model(mean=self._fitted.mean)
        regressors = regressors_for(model, x, None, horizon, self._fitted.data)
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
        kind: str = "robust",
        show: str = "coefficients",
        lags: int = 20,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw a Matplotlib figure of one series.

        Args:
            series: The name of the series to draw, if there are several.
            level, kind: For the intervals of "coefficients", as in `conf_int`.
            show: "coefficients" against tau; "residuals" over time; their "acf"; or "forecasts",
                the one-step quantiles against the outcomes on the same rows as `backtest`.
            lags: For "acf".
            ax: Where to draw a figure of one panel.

        Returns:
            The Matplotlib figure.
        """
        name = self._data.names[one_series(self._data.names, series)]
        require_choice("show", show, _FIGURES)
        fit = self[name]
        if fit.params.isna().all(axis=None):
            raise ValueError(f"{name!r} could not be fitted, so there is nothing to draw.")
        if show == "coefficients":
            title = titled(name, f"coefficients by quantile, with {100 * level:g}% intervals")
            return diagnostics.coefficients(fit.params, fit.conf_int(level, kind), title, ax)
        if show == "forecasts":
            data, quantiles = fit._whole.data, _by_tau(fit.quantiles()).iloc[self._tested]
            outcomes = pd.Series(data.values[0], data.dates, name="outcome").iloc[self._tested]
            title = titled(name, "one-step quantiles and outcomes")
            return time_series.lines(quantiles, title, "value", ax, behind=outcomes)
        residuals = _by_tau(fit.residuals)
        if show == "residuals":
            return time_series.stacked(residuals, titled(name, "residuals by quantile"), ax)
        curves = dict(_by_tau(fit.acf(lags).T).items())
        # These residuals are not standardised, so bounds for iid data would be too narrow.
        errors = autocorrelation_errors(*left_aligned(residuals.to_numpy().T), lags)
        title = titled(name, "autocorrelations of the residuals")
        return diagnostics.correlograms(curves, errors, title, ax)

    def _take(self, rows: Indices, *, single: bool) -> Self:
        fitted, whole = (each.take(rows, single=single) for each in (self._fitted, self._whole))
        solution = Solution._make(field[rows] for field in self._solution)
        return type(self)(fitted, self._taus, solution, whole)

    @property
    def _param_names(self) -> Sequence[str]:
        return self._fitted.names

    @property
    def _params(self) -> Floats:
        return self._solution.coefficients.reshape(-1, len(self._param_names))

    @property
    def _statuses(self) -> Statuses:
        return self._solution.status.ravel()

    def _figures(self) -> dict[str, Any]:
        return {
            "nobs": self._fitted.nobs.repeat(len(self._taus)),
            "check_loss": self.check_loss.to_numpy(),
        }

    def _summary_sections(self, kind: str = "robust", **options: Any) -> list[str]:
        errors = self.std_errors(kind, **options)
        if self._data.single:
            title = f"{printable(self._data.names[0])}: {self._fitted.mean}, {self.nobs:,} rows"
            table = pd.DataFrame(self._columns(errors.to_numpy()), self._index).drop(columns="nobs")
            return [title, table.rename(columns=printable).to_string(float_format=number)]
        sections = [f"{self._fitted.mean}, {len(self):,} series"]
        tables = self.status, self.converged, self.params, errors
        for tau in self._taus:
            status, converged, params, at_tau = (table.xs(tau, level="tau") for table in tables)
            sections += [f"tau = {tau:g}", *cross_section(status, converged, params, at_tau, kind)]
        return sections

    def _overview(self) -> pd.DataFrame:
        solved = succeeded(self._solution.status).sum(axis=1)
        return self._table_of(nobs=self._fitted.nobs, quantiles=len(self._taus), converged=solved)

    def _by_fit(self, values: Any, name: str) -> "pd.Series[Any]":
        return pd.Series(values, self._index, name=name)

    def _by_parameter(self, values: Floats) -> pd.DataFrame:
        return self._table(values, self._param_names)

    def _parameter_rows(self) -> pd.Index:
        fits = self._index.repeat(len(self._param_names))
        levels: dict[Any, Any] = dict(fits.to_frame().items())
        return grouped_index(levels | {"parameter": np.tile(self._param_names, len(self._index))})

    def _residuals(self, series: slice) -> Floats:
        return self._whole.take(series).residuals(self._solution.coefficients[series])

    @property
    def _flags(self) -> dict[str, Flag]:
        fitted = {name: flag for name, flag in self._fitted.flags.items() if name == "collinear"}
        return self._whole.flags | fitted

    @property
    def _tested(self) -> slice:
        """The rows that `update` added, or all if there are none."""
        split = len(self._fitted.data.dates)
        return slice(split if split < len(self._whole.data.dates) else 0, None)

    @property
    def _index(self) -> pd.Index:
        return self._fitted.data.rows_for(pd.Index(self._taus, name="tau"))

    def _table(self, values: Floats, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(self._index), -1), self._index, columns, copy=True)


def _by_tau(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns="tau = {:g}".format)
