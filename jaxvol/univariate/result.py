"""The object that `jv.fit` returns."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar
from jaxvol.data.revisions import no_revisions
from jaxvol.data.series_inputs import GivenInputs
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.run import run_refit
from jaxvol.forecasting.forecast import Forecast, forecast
from jaxvol.forecasting.long_run import news_impact, unconditional_kurtosis
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.forecasting.regimes import KINDS, regime_probabilities
from jaxvol.forecasting.var_es import RiskSpec, daily_risks
from jaxvol.forecasting.var_es_methods import RiskMeasures
from jaxvol.inference.bootstrap import Bootstrap, bootstrap
from jaxvol.inference.diagnostics.goodness_of_fit import QQ, chi_square_cells, qq
from jaxvol.inference.diagnostics.serial_dependence import acf
from jaxvol.inference.diagnostics.table import diagnose
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.parallel.runner import Runner
from jaxvol.plotting.canvas import Scale
from jaxvol.results.display import status_counts
from jaxvol.risk.evt.tail import Tail, fit_tail
from jaxvol.univariate.base_result import FitResult
from jaxvol.univariate.plots import plot_fit
from jaxvol.univariate.storage import save_fit
from jaxvol.univariate.updating import extend, merge_and_revise, warn_of_changes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(FitResult, RiskMeasures):
    """A model fitted to one series or many. `fit[name]` is the fit of one."""

    def __init__(self, fitted: FittedState, revisions: pd.DataFrame | None = None) -> None:
        super().__init__(fitted)
        self._revisions = revisions

    def __repr__(self) -> str:
        return f"<Fit of {self.model} to {len(self):,} series: {status_counts(self.status)}>"

    def plot(
        self,
        kind: str | None = None,
        *,
        level: float | None = None,
        method: str = "model",
        horizon: int = 20,
        lags: int = 20,
        ax: "Axes | None" = None,
        percent: bool | None = None,
        periods_per_year: float | None = None,
    ) -> "Figure":
        """Draw a Matplotlib figure, with returns in per cent and volatility in per cent a year.

        Args:
            kind: For one series "volatility" (the default), "forecast" (of the volatility), "fan"
                (of the returns' intervals), "qq", "histogram", "acf", "taylor", "news_impact",
                "regimes" or "var". For many, "universe".
            level: The coverage of the bands of "volatility" (0.95), or the tail of "var" (0.01).
            method: For those two, as in `interval` and `value_at_risk`.
            horizon: For "forecast" and "fan".
            lags: For "acf" and "taylor".
            ax: Where to draw any kind but "acf", "regimes" and "universe".
            percent: Whether the returns are in per cent. By default, inferred from their size.
            periods_per_year: By default, inferred from the dates. Without either, volatility is
                that of one period.
        """
        scale = Scale(self._returns, percent, periods_per_year)
        return plot_fit(self, scale, kind, level, method, horizon, lags, ax)

    @property
    def unconditional_kurtosis(self) -> SeriesOrScalar:
        """The residuals' kurtosis: infinite if it does not exist, NaN if it has no closed form."""
        return self._data.by_series(unconditional_kurtosis(self._fitted), "unconditional_kurtosis")

    def news_impact(self, shocks: Any = None) -> FrameOrSeries:
        """Return the news impact curve (Engle and Ng, 1993): the next variance, shock x series.

        Args:
            shocks: In long-run standard deviations, from the long-run state. By default, -5 to 5.
        """
        return news_impact(self._fitted, shocks)

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """Return dates x (series, regime). Regimes count from 1, by rising variance.

        Args:
            kind: "smoothed" conditions on all the returns, "filtered" on those up to time t, and
                "predicted" on those before t.
        """
        require_choice("kind", kind, KINDS)
        values, dates = regime_probabilities(self._fitted, kind), self._fitted.data.dates
        columns = self._data.rows_for(self._regimes)
        return pd.DataFrame(values.reshape(-1, len(dates)).T, dates, columns)

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """The transition probabilities, from each (series, regime) to each regime (column)."""
        values = self._transitions.reshape(-1, len(self._regimes))
        return pd.DataFrame(
            values, self._data.rows_for(self._regimes), self._regimes.rename("next")
        )

    @property
    def expected_durations(self) -> FrameOrSeries:
        """The expected duration of each regime, `1 / (1 - p_ii)`: series x regime."""
        stays = np.diagonal(self._transitions, axis1=1, axis2=2)
        return self._data.by_column(1 / (1 - stays), self._regimes)

    def diagnostics(
        self,
        lags: int = 10,
        bds: bool = True,
        *,
        n_boot: int = 0,
        seed: int = 0,
        permutation: bool = False,
    ) -> FrameOrSeries:
        """Test the standardised residuals: one row per series, with statistics and p-values.

        Args:
            lags: For the Ljung-Box and ARCH-LM tests.
            bds: Whether to run the BDS tests, whose time grows with the square of the length.
            n_boot, seed: Take their p-values from this many refitted simulations of each series.
            permutation: Give the two tests of the squares permutation p-values throughout. By
                default those replace only the chi-square ones that fat tails make too small.
        """
        require_bool("permutation", permutation)
        return diagnose(self._fitted, lags, bds, n_boot, seed, permutation)

    def bootstrap(
        self,
        n_boot: int = 499,
        method: str = "parametric",
        *,
        seed: int = 0,
        progress: bool | str = "auto",
    ) -> Bootstrap:
        """Refit the model to simulations of itself, for intervals of parameters and of forecasts.

        Args:
            n_boot: The replicates of each series.
            method: "parametric" draws innovations from the fitted distribution, and "residual"
                resamples the standardised residuals.
            seed: With a series' own returns, this sets its draws.
            progress: As in `fit`.
        """
        return bootstrap(self._fitted, n_boot, method, seed, progress)

    def acf(self, lags: int = 20, of: str = "residuals") -> FrameOrSeries:
        """Return series x lag, `of` the standardised "residuals", "squares" or "absolute"."""
        return acf(self._fitted, lags, of)

    def pacf(self, lags: int = 20, of: str = "residuals") -> FrameOrSeries:
        """Return the partial autocorrelations. See `acf`."""
        return acf(self._fitted, lags, of, partial=True)

    def qq(self, points: int | None = None) -> QQ:
        """Return the quantiles of the fitted distribution and of the standardised residuals."""
        return qq(self._fitted, points)

    def chi_square_cells(self) -> pd.DataFrame:
        """Return the cells of the chi-square test of `diagnostics`, with rows (series, cell)."""
        return chi_square_cells(self._fitted)

    def tail(self, **options: Any) -> Tail:
        """Return `jv.risk.fit_tail`, with its `options`, of minus the standardised residuals."""
        return fit_tail(self._data.over_time(-self._fitted.fitted_std_residuals), **options)

    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "auto",
        x: Any = None,
        variance_x: Any = None,
        n_paths: int | None = None,
        seed: int = 0,
        periods_per_year: float | None = None,
    ) -> Forecast:
        """Forecast each series from its last return.

        Args:
            horizon: How many steps ahead.
            method: "exact", "simulation" from the fitted distribution, "bootstrap" from the
                standardised residuals, or "auto": exact if there is a closed form, else simulation.
            x, variance_x: The regressors' future values, one row per step, in the forms of `fit`.
            n_paths, seed: For whatever is simulated. By default 32,768 stratified paths give
                quantiles, and 4,096 give moments.
            periods_per_year: For `annualised_volatility`. By default, inferred from the dates.
        """
        settings = ForecastSettings(horizon, method, x, variance_x, n_paths, seed, periods_per_year)
        return forecast(self._fitted, settings)

    def update(
        self,
        new_rows: Any,
        *,
        x: Any = None,
        variance_x: Any = None,
        high: Any = None,
        low: Any = None,
        realised: Any = None,
        inputs: Mapping[str, Any] | None = None,
        revise: bool = False,
        refit_every: int | None = None,
    ) -> "Fit":
        """Return this fit carried over new rows, with its parameters unchanged.

        A series that the rows leave out stays where it was.

        Args:
            new_rows: Later returns. The cost then depends on them alone.
            x, variance_x, high, low, realised, inputs: As in `fit`, for these rows.
            revise: Let the rows overlap the fit and replace what it held, as `revisions` then
                lists. The result equals `jv.filter` of all the rows. New series are fitted.
            refit_every: With `revise`, estimate a series again once it has so many new returns.
        """
        require_bool("revise", revise)
        given = GivenInputs(
            x=x, variance_x=variance_x, high=high, low=low, realised=realised, inputs=inputs
        )
        if not revise:
            if refit_every is not None:
                raise ValueError("refit_every needs revise=True. To estimate now, use refit().")
            return Fit(extend(self._fitted.latest, new_rows, given))
        revised = merge_and_revise(self._fitted.latest, new_rows, given, refit_every, Runner())
        warn_of_changes(self._fitted.latest, revised)
        return Fit(revised.fitted, revised.revisions)

    @property
    def revisions(self) -> pd.DataFrame:
        """What the update that made this fit replaced, with one row for each revised series.

        The columns are the `count` of returns, the date of the `first`, and the date of the
        `largest` change with its `old` and `new` return. A saved fit does not keep them.
        """
        return no_revisions(self._data) if self._revisions is None else self._revisions.copy()

    def refit(self, *, progress: bool | str = "auto") -> "Fit":
        """Estimate again on all rows so far, from the current estimates, with the same settings."""
        return Fit(run_refit(self._fitted, Runner(progress)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file for `jv.load`."""
        save_fit(self._fitted, path)

    @property
    def _regimes(self) -> pd.Index:
        return pd.RangeIndex(1, as_regime_model(self._fitted.model).variance.k + 1, name="regime")

    @property
    def _returns(self) -> Dataset:
        return self._fitted.data

    def _risks(self, *specs: RiskSpec) -> tuple[list[Floats], Mask]:
        return daily_risks(self._fitted, specs)
