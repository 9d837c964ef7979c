"""`Covariance`, the object that `jv.fit_covariance` returns, and its summary."""

import os
import textwrap
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.status import EXPLANATIONS, Status
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_cells, require_choice, require_count
from jaxvol.data.row_dates import rows_up_to, show_label
from jaxvol.data.unit_checks import Reading
from jaxvol.data.units import Units
from jaxvol.data.weights import read_weights
from jaxvol.forecasting.predictive import ForecastSettings
from jaxvol.forecasting.simulation import Simulation
from jaxvol.multivariate.exclusions import kinds_of, warn_of_exclusions
from jaxvol.multivariate.portfolios.holdings import Conversion, Holdings
from jaxvol.multivariate.portfolios.portfolio import Portfolio
from jaxvol.multivariate.shrinkage import unit_diagonal
from jaxvol.multivariate.simulation import simulate_members
from jaxvol.multivariate.state import CovarianceState, mean_correlations, minimum_variance
from jaxvol.multivariate.storage import save_covariance
from jaxvol.multivariate.two_stage import carried_over, fit_second_stage
from jaxvol.plotting import correlations
from jaxvol.results.display import WIDTH, Summary, number, units_line
from jaxvol.univariate.result import Fit
from jaxvol.warnings import some_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Covariance:
    """A conditional covariance model, from `fit_covariance` or `load`.

    Its matrices are in the units of the returns, and leave out the series that are `excluded`.

    Examples:
        >>> import jaxvol as jv
        >>> garch = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.1, "beta[1]": 0.85}
        >>> y = jv.simulate("garch", garch, 1000, 4, seed=0).returns
        >>> returns = y.iloc[:, 1:].add(y.iloc[:, 0], axis=0).set_axis(["A", "B", "C"], axis=1)
        >>> cov = jv.fit_covariance(returns.iloc[:-5]).update(returns.iloc[-5:])
        >>> cov.covariance(10).shape
        (3, 3)
        >>> cov.correlation().loc["A", "A"].item()
        1.0
        >>> round(float(cov.minimum_variance().sum()), 6)
        1.0
        >>> cov.simulate(20, n_paths=4, seed=1).returns.shape
        (80, 3)
    """

    def __init__(self, state: CovarianceState, revisions: pd.DataFrame | None = None) -> None:
        self._state, self._revisions, self._data = state, revisions, state.margins.data

    def __repr__(self) -> str:
        used, model = np.count_nonzero(self._state.reasons == ""), self._state.settings.model
        counts = f"{used:,} series, {len(self._data.names) - used:,} excluded"
        return f"<Covariance {model} on {self._state.margins.model} of {counts}>"

    @property
    def margins(self) -> Fit:
        """The fit of each series alone, with its status and flags."""
        return Fit(self._state.margins, self._revisions)

    @property
    def units(self) -> Units:
        """What the returns are, as in `Fit.units`, with any `percent` given to `fit_covariance`."""
        return self._data.units

    @property
    def params(self) -> "pd.Series[float]":
        """a and b, with g for "adcc" and nu for t errors. "ccc" and "ewma" fix a and b."""
        return self._by_parameter(np.array(self._state.dynamics), "params")

    def std_errors(self) -> "pd.Series[float]":
        """Return sandwich errors, or NaN for a parameter that is fixed or on a bound.

        They allow for fat tails and for dependence between the pairs of a composite likelihood.
        They leave out the error of the margins and of the long-run correlations.
        """
        variances = self._state.second_stage.covariance.diagonal()
        return self._by_parameter(np.sqrt(variances), "std_errors")

    @property
    def status(self) -> str:
        """How the search for the parameters ended, as in `Fit.status`."""
        return self._state.second_stage.status.label

    @property
    def likelihood(self) -> str:
        """The likelihood that was used: "full" or "composite"."""
        return "full" if self._state.second_stage.full else "composite"

    @property
    def loglik(self) -> float:
        """The log-likelihood of the fitted returns: joint, or if composite summed over pairs."""
        return float(self._state.second_stage.loglik)

    @property
    def excluded(self) -> "pd.Series[str]":
        """The series that have no forecast from the last date, each with its reason."""
        reasons = self._state.reasons
        return pd.Series(reasons, self._data.names, name="reason")[reasons != ""]

    def summary(self) -> Summary:
        """Return a readable report."""
        return _summarise(self._state, self.params, self.std_errors())

    def covariance(
        self, horizon: int = 1, at: Any = None, *, x: Any = None, variance_x: Any = None
    ) -> pd.DataFrame:
        """Forecast the covariance of the sum of the next `horizon` returns.

        The correlations revert to their long-run values as in Engle and Sheppard (2001).

        Args:
            horizon: The number of periods whose returns are summed.
            at: The last date whose returns count, by default the last of all. The parameters are
                those of the whole sample: for forecasts out of sample, see `rolling_portfolio`.
            x, variance_x: The future values of the margins' regressors, as in `Fit.forecast`.

        Returns:
            Series x series, for the series that have a forecast from that date.
        """
        return self._labelled(*self._outlook(horizon, at, x, variance_x))

    def correlation(
        self, horizon: int = 1, at: Any = None, *, x: Any = None, variance_x: Any = None
    ) -> pd.DataFrame:
        """Forecast the correlations of the sums of the next `horizon` returns.

        Args:
            horizon, at, x, variance_x: As in `covariance`.

        Returns:
            Series x series: `covariance` scaled to a unit diagonal.
        """
        series, covariance = self._outlook(horizon, at, x, variance_x)
        return self._labelled(series, unit_diagonal(covariance))

    def correlation_history(self, series: Any = None) -> "pd.Series[float]":
        """Return the conditional correlation of two series, or its mean over all pairs of more.

        Args:
            series: A list of two names or more. By default, all that are not `excluded`.

        Returns:
            One value for each date, from the returns before it. Only pairs with returns on that
            date count, and it is NaN if there is none.
        """
        values = mean_correlations(self._state, self._state.places(self._chosen(series)))
        return pd.Series(values, self._data.dates, name="correlation")

    def minimum_variance(
        self, horizon: int = 1, *, x: Any = None, variance_x: Any = None
    ) -> "pd.Series[float]":
        """Return the weights, long and short, that sum to one and have the least variance.

        Their true risk is above the forecast, since they seek out its errors. `rolling_portfolio`
        measures by how much, and corrects for it.

        Args:
            horizon, x, variance_x: As in `covariance`.

        Returns:
            One weight for each series that has a forecast.
        """
        series, covariance = self._outlook(horizon, None, x, variance_x)
        return pd.Series(minimum_variance(covariance), self._data.names[series], name="weight")

    def portfolio(
        self,
        weights: Any,
        *,
        log: bool | None = None,
        percent: bool | None = None,
        money: bool | None = None,
        x: Any = None,
        variance_x: Any = None,
    ) -> Portfolio:
        """Return the risk of holding these series from the last date on.

        Args:
            weights: A mapping or Series from names to shares of the portfolio, or to amounts of
                money. Short positions are negative.
            log: Whether the data are log returns, or simple ones. By default as in `units`, and
                failing that log returns.
            percent: Whether they are in per cent. By default as in `units`, and failing that
                inferred from their size.
            money: Whether results are in the weights' money, or else in the units of the returns.
                By default it is money if the sizes add up to over 20, and the sum is not 1.
            x, variance_x: As in `covariance`.

        Returns:
            A `Portfolio`, with its volatility, value at risk, expected shortfall and contributions.

        Raises:
            ValueError: If results are in money, and the returns could be per cent or decimals.
        """
        series, amounts = read_weights(weights, self._data.names)
        percent = self._state.settings.percent if percent is None else percent
        conversion = Conversion(Reading.of(self._data, percent, log)).for_weights(amounts, money)
        holdings = Holdings.of(self._state, series, amounts, conversion, x, variance_x)
        holdings.warn_if_optimised()
        return Portfolio(holdings)

    def simulate(
        self, n_obs: int, n_paths: int = 1, *, seed: int, x: Any = None, variance_x: Any = None
    ) -> Simulation:
        """Simulate all series jointly from the last date.

        Args:
            n_obs, n_paths: The length of each path, and how many.
            seed: A whole number, zero or more.
            x, variance_x: As in `covariance`, with `n_obs` rows.

        Returns:
            A `Simulation`, whose `returns` and `volatility` are step x series for one path, and
            (path, step) x series for more.
        """
        n_obs, n_paths = require_count("n_obs", n_obs), require_count("n_paths", n_paths)
        rng = np.random.default_rng(require_count("seed", seed, minimum=0))
        series = self._chosen(None)
        require_cells(n_series=len(series), n_obs=n_obs, n_paths=n_paths)
        regressors = self._state.margins.future_regressors(x, variance_x, n_obs)
        index: pd.Index = pd.RangeIndex(1, n_obs + 1, name="step")
        if n_paths > 1:
            index = pd.MultiIndex.from_product([pd.RangeIndex(n_paths, name="path"), index])
        paths = simulate_members(self._state, series, regressors, n_paths, rng)
        returns, volatility = (pd.DataFrame(x, index, self._data.names[series]) for x in paths)
        return Simulation(returns, volatility)

    def update(self, rows: Any, *, revise: bool = False, **inputs: Any) -> "Covariance":
        """Return this model carried over new rows, with its parameters unchanged.

        Args:
            rows, inputs: As in `Fit.update`.
            revise: Let the rows overlap and replace what the model held, as `revisions` then
                lists. New series join, and if any does the long-run correlations are estimated
                again.

        Returns:
            A new `Covariance`, which forecasts from the last new row. This one is unchanged.
        """
        return self._with_margins(self.margins.update(rows, revise=revise, **inputs), revise)

    @property
    def revisions(self) -> pd.DataFrame:
        """The returns that an update with `revise` replaced, as in `Fit.revisions`."""
        return self.margins.revisions

    def refit(self, *, progress: bool | str = "auto") -> "Covariance":
        """Estimate both stages again on all rows so far, with the same settings.

        Args:
            progress: As in `fit`.

        Returns:
            A new `Covariance`.
        """
        margins = self.margins.refit(progress=progress)._fitted
        return Covariance(fit_second_stage(margins, self._state.settings, progress, min_size=2))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its margins and data, to one file for `jv.load`.

        Args:
            path: The file to write, or to replace.
        """
        save_covariance(self._state, path)

    def plot(
        self, kind: str = "correlation", *, series: Any = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the correlations.

        Args:
            kind: "correlation" over time, or a "heatmap" of the next period's, in clusters.
            series: A list of names. By default, all.
            ax: Where to draw.

        Returns:
            The Matplotlib figure.
        """
        require_choice("kind", kind, ("correlation", "heatmap"))
        chosen = self._chosen(series)
        names = self._data.names[chosen]
        if kind == "correlation":
            return correlations.over_time(self.correlation_history(series), names, ax)
        title = f"Correlations after {show_label(self._data.dates[-1])}"
        matrix = self._state.filter.take(self._state.places(chosen)).correlation(self._state.n_rows)
        return correlations.heatmap(matrix, names, title, ax)

    def _with_margins(self, margins: Fit, revised: bool) -> "Covariance":
        before, fitted = self._state, margins._fitted
        state = carried_over(before, fitted) if revised else replace(before, margins=fitted)
        new_reasons = state.reasons.copy()
        new_reasons[np.flatnonzero(before.reasons)] = ""
        warn_of_exclusions(fitted.data.names, new_reasons)
        return Covariance(state, margins._revisions)

    def _outlook(self, horizon: int, at: Any, x: Any, variance_x: Any) -> tuple[Indices, Floats]:
        n_rows = self._state.n_rows if at is None else rows_up_to("at", at, self._data.rows.labels)
        return self._state.outlook(ForecastSettings(horizon, x=x, variance_x=variance_x), n_rows)

    def _chosen(self, series: Any) -> Indices:
        if series is None:
            return self._state.usable_after(self._state.n_rows)
        chosen, _ = self._data.locate(list(series) if isinstance(series, tuple) else series)
        self._state.require_forecasts(chosen)
        if len(set(chosen)) < 2:
            raise ValueError(f"series must be a list of two names or more, not {series!r}.")
        return pd.unique(chosen)

    def _labelled(self, series: Indices, matrix: Floats) -> pd.DataFrame:
        names = self._data.names[series]
        return pd.DataFrame(matrix, names, names, copy=False)

    def _by_parameter(self, values: Floats, name: str) -> "pd.Series[float]":
        every = pd.Series(values, self._state.dynamics._fields, name=name)
        return every[list(self._state.settings.reported)]


def _summarise(state: CovarianceState, params: pd.Series, errors: pd.Series) -> Summary:
    settings, stage, data = state.settings, state.second_stage, state.margins.data
    used = state.reasons == ""
    status = EXPLANATIONS[stage.status] if stage.status == Status.BOUNDARY else ""
    if "a" in settings.free(used.sum()) and not (state.dynamics.a or state.dynamics.g):
        status = "The correlations show no dynamics, so they are constant."
    heading = (
        f"{settings.model} of {used.sum():,} series on {state.margins.model} margins, "
        f"{len(data.dates):,} rows to {show_label(data.dates[-1])}, {settings.dist} errors, "
        f"shrinkage {settings.shrinkage}. Status: {stage.status.label}. {status}"
    )
    table = pd.DataFrame({"estimate": params.map(number), "robust s.e.": errors.map(number)})
    paragraphs = [
        f"{'Log' if stage.full else 'Composite log'}-likelihood {stage.loglik:.3f}. Standard "
        "errors take the margins and the long-run correlations as known.",
        units_line(data, settings.percent),
        *_correlations(state),
        *_exclusions(state),
    ]
    flagged = {name: flag.raised & used for name, flag in state.margins.flags.items()}
    if counts := [f"{name} ({raised.sum():,})" for name, raised in flagged.items() if raised.any()]:
        paragraphs.append(f"Flags of the margins: {', '.join(counts)}. See margins.summary().")
    first, *rest = (textwrap.fill(text.strip(), WIDTH) for text in (heading, *paragraphs))
    return Summary("\n\n".join([first, table.to_string(col_space=12), *rest]))


def _correlations(state: CovarianceState) -> list[str]:
    places = np.sort(state.places(np.flatnonzero(state.reasons == "")))
    if (size := len(places)) < 2:
        return []
    correlations = state.filter.take(places)
    totals = (
        correlations.variances(np.ones((size, 1)), state.n_rows)[0],
        correlations.long_run.sum(),
    )
    now, long_run = ((total - size) / (size * (size - 1)) for total in totals)
    return [f"Mean correlation: {now:.3f} for the next period, and {long_run:.3f} in the long run."]


def _exclusions(state: CovarianceState) -> list[str]:
    kinds, names = kinds_of(state.reasons), state.margins.data.names
    return [
        f"Excluded as {kind}: {count:,} series ({some_of(list(names[kinds == kind]))})."
        for kind, count in sorted(Counter(filter(None, kinds)).items())
    ]
