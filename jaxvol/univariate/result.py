"""The object that `jv.fit` returns."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_bool, require_choice
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar
from jaxvol.data.inputs import GivenInputs
from jaxvol.data.revisions import no_revisions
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
from jaxvol.univariate.updating import update, warn_of_changes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(FitResult, RiskMeasures):
    """A model fitted to one series or many, as `jv.fit` and `jv.filter` return it.

    Results are in the units of the data. `fit[name]` is the fit of one series, whose results lose
    the series axis.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
        >>> fit = jv.fit(returns, "garch")
        >>> fit.params.shape, fit.std_errors().shape, fit.volatility.shape
        ((2, 4), (2, 4), (1000, 2))
        >>> round(float(fit[0].persistence), 2)
        0.94
        >>> fit.value_at_risk(0.01).shape, fit.forecast(5).volatility.shape
        ((1000, 2), (2, 5))
        >>> fit.acf(10, "squares").shape, fit.qq().sample.shape, fit.news_impact().shape
        ((2, 10), (2, 100), (101, 2))
    """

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
            percent: Whether the returns are in per cent. By default as in `units`, and failing
                that inferred from their size.
            periods_per_year: By default, inferred from the dates. Without either, volatility is
                that of one period.

        Returns:
            The figure, which is that of `ax` if one is given.
        """
        scale = Scale(self._returns, percent, periods_per_year)
        return plot_fit(self, scale, kind, level, method, horizon, lags, ax)

    @property
    def unconditional_kurtosis(self) -> SeriesOrScalar:
        """The residuals' kurtosis: infinite if it does not exist, NaN if it has no closed form."""
        return self._data.by_series(unconditional_kurtosis(self._fitted), "unconditional_kurtosis")

    def news_impact(self, shocks: Any = None) -> FrameOrSeries:
        """Return the news impact curve (Engle and Ng, 1993).

        Args:
            shocks: In long-run standard deviations, from the long-run state. By default, -5 to 5.

        Returns:
            Shock x series: the conditional variance one period after that shock.
        """
        return news_impact(self._fitted, shocks)

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """Return the probability of each regime on each date, for a model with regimes.

        Args:
            kind: "smoothed" conditions on all the returns, "filtered" on those up to time t, and
                "predicted" on those before t.

        Returns:
            Dates x (series, regime). Regimes count from 1, by rising variance.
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
        """Test the standardised residuals' independence and their distribution.

        Args:
            lags: For the Ljung-Box and ARCH-LM tests.
            bds: Whether to run the BDS tests, whose time grows with the square of the length.
            n_boot, seed: Take their p-values from this many refitted simulations of each series.
            permutation: Give the two tests of the squares permutation p-values throughout. By
                default those replace only the chi-square ones that fat tails make too small.

        Returns:
            One row per series: nobs, skewness and kurtosis, and then each test with its
            NAME_pvalue. Those of the distribution are jarque_bera, shapiro_wilk, ks and chi_square.
            Those of dependence are ljung_box, ljung_box_squared and arch_lm; sign_bias,
            negative_size_bias, positive_size_bias and joint_bias (Engle and Ng, 1993); and bds_M_D,
            at embedding dimension M and a distance of D standard deviations.

        Examples:
            >>> import jaxvol as jv
            >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
            >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
            >>> fit = jv.fit(returns, "garch")
            >>> (fit.diagnostics(bds=False)["arch_lm_pvalue"] > 0.01).tolist()
            [True, True]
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

        Returns:
            A `Bootstrap`, which has an example. Only series that converged get replicates.
        """
        return bootstrap(self._fitted, n_boot, method, seed, progress)

    def acf(self, lags: int = 20, of: str = "residuals") -> FrameOrSeries:
        """Return the autocorrelations of the standardised residuals.

        Args:
            lags: The longest lag.
            of: The standardised "residuals", their "squares" or their "absolute" values.

        Returns:
            Series x lag, from lag 1.
        """
        return acf(self._fitted, lags, of)

    def pacf(self, lags: int = 20, of: str = "residuals") -> FrameOrSeries:
        """Return the partial autocorrelations, by the Yule-Walker equations.

        Args:
            lags, of: As in `acf`.

        Returns:
            Series x lag, from lag 1.
        """
        return acf(self._fitted, lags, of, partial=True)

    def qq(self, points: int | None = None) -> QQ:
        """Return the quantiles of the fitted distribution and of the standardised residuals.

        Args:
            points: How many quantiles, at the probabilities (i - 1/2) / points. By default 100, or
                for a single series one for each residual.

        Returns:
            The pair `theoretical` and `sample`, each series x probability.
        """
        return qq(self._fitted, points)

    def chi_square_cells(self) -> pd.DataFrame:
        """Return the cells of the chi-square test of `diagnostics`.

        Returns:
            Rows (series, cell), with the columns lower, upper, observed, expected and contribution.
            A series' contributions sum to its statistic.
        """
        return chi_square_cells(self._fitted)

    def tail(self, **options: Any) -> Tail:
        """Fit a generalised Pareto distribution to the lower tail of the standardised residuals.

        Args:
            options: Those of `jv.risk.fit_tail`, such as `k` or `threshold`.

        Returns:
            A `jv.risk.Tail` of minus the residuals, so that its losses are positive.
        """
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

        Returns:
            A `Forecast`, whose moments, quantiles and risk measures are series x step.

        Examples:
            >>> import jaxvol as jv
            >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
            >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
            >>> fit = jv.fit(returns, "garch")
            >>> fit.forecast(3).volatility.columns.tolist()
            [1, 2, 3]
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

        Returns:
            A new `Fit` of the old rows and the new. This one stays as it is.

        Examples:
            >>> import jaxvol as jv
            >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
            >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
            >>> earlier = jv.fit(returns[:990], "garch")
            >>> later = earlier.update(returns[990:])
            >>> later.volatility.shape, later.params.equals(earlier.params)
            ((1000, 2), True)
        """
        require_bool("revise", revise)
        given = GivenInputs(
            x=x, variance_x=variance_x, high=high, low=low, realised=realised, inputs=inputs
        )
        before = self._fitted.latest
        revised = update(
            before, new_rows, given, may_overlap=revise, refit_every=refit_every, runner=Runner()
        )
        if revise:
            warn_of_changes(before, revised)
        return Fit(revised.fitted, revised.revisions)

    @property
    def revisions(self) -> pd.DataFrame:
        """What the update that made this fit replaced, with one row for each revised series.

        The columns are the `count` of returns, the date of the `first`, and the date of the
        `largest` change with its `old` and `new` return. A saved fit does not keep them.
        """
        return no_revisions(self._data) if self._revisions is None else self._revisions.copy()

    def refit(self, *, progress: bool | str = "auto") -> "Fit":
        """Estimate again on all rows so far, from the current estimates, with the same settings.

        Args:
            progress: As in `fit`.

        Returns:
            A new `Fit`, whose estimates take in the rows that `update` added.
        """
        return Fit(run_refit(self._fitted, Runner(progress)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data, to one file for `jv.load`.

        Args:
            path: The file, which is replaced if it exists. It holds no pickle and no code.

        Examples:
            >>> import jaxvol as jv
            >>> params = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
            >>> returns = jv.simulate("garch", params, 1000, 2, seed=0).returns
            >>> fit = jv.fit(returns, "garch")
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/garch.fit")
            ...     jv.load(f"{folder}/garch.fit").params.equals(fit.params)
            True
        """
        save_fit(self._fitted, path)

    @property
    def _regimes(self) -> pd.Index:
        return pd.RangeIndex(1, as_regime_model(self._fitted.model).variance.k + 1, name="regime")

    @property
    def _returns(self) -> Dataset:
        return self._fitted.data

    def _risks(self, *specs: RiskSpec) -> tuple[list[Floats], Mask]:
        return daily_risks(self._fitted, specs)
