"""The part of `Fit` that reports the estimation: estimates, errors, criteria and summaries."""

import textwrap
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flags
from jaxvol._util.normal import critical_value, std_errors_from, wald_pvalues
from jaxvol._util.status import EXPLANATIONS, Status, Statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_choice
from jaxvol.data.dataset import FrameOrSeries, SeriesOrScalar
from jaxvol.data.units import Units
from jaxvol.estimation.covariances import COVARIANCE_KINDS
from jaxvol.estimation.criteria import Criteria
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.flags import bound_texts, persistence
from jaxvol.estimation.regimes.multistart import transition_matrices
from jaxvol.forecasting.long_run import unconditional_variance
from jaxvol.models.inputs import has_measurement
from jaxvol.models.model import Model
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.results.base import Estimated
from jaxvol.results.display import WIDTH, coefficient_table, cross_section, html_table, units_line
from jaxvol.univariate.parameter_errors import (
    bound_error_factors,
    margin_factors,
    missing_error_reasons,
    unidentified,
)
from jaxvol.warnings import printable


class FitResult(Estimated):
    """Estimates, inference and filtered paths, in the units of the data.

    For one series given alone, or taken out with `fit[name]`, results lose the series axis.
    """

    def __init__(self, fitted: FittedState) -> None:
        self._fitted, self._data = fitted, fitted.in_sample
        self._estimator, self._estimates = fitted.estimator, fitted.estimates

    @property
    def model(self) -> Model:
        """The model, without its regressors, which belong to the data."""
        return self._fitted.model.without_regressors()

    @property
    def init(self) -> str:
        """The variance initialisation: "sample", "backcast" or "unconditional"."""
        return self._estimator.likelihood.init

    @property
    def engine(self) -> str:
        """The engine that ran: "simd", "gpu" or "xla"."""
        return self._estimator.engine.name

    @property
    def units(self) -> Units:
        """What the returns are: the pair `percent` and `log`, each None if nothing stated it."""
        return self._data.units

    @property
    def at_bound(self) -> SeriesOrScalar:
        """The bounds on which each series' estimates lie, as text; empty if there are none."""
        texts = bound_texts(self._fitted.bound_names, self._estimates.at_bound)
        return self._data.by_series(texts, "at_bound")

    @property
    def loglik(self) -> SeriesOrScalar:
        """The log-likelihood at the estimates: for "realgarch", of the returns and ln x jointly."""
        return self._data.by_series(self._estimates.loglik.copy(), "loglik")

    @property
    def returns_loglik(self) -> SeriesOrScalar:
        """The returns' part of `loglik`, on which a realised model compares with a plain one."""
        values = Criteria.of_returns(self._fitted).loglik.copy()
        return self._data.by_series(values, "returns_loglik")

    @property
    def nobs(self) -> SeriesOrScalar:
        """The number of returns, less the longest AR lag."""
        return self._data.by_series(self._estimates.nobs.copy(), "nobs")

    @property
    def aic(self) -> SeriesOrScalar:
        """Akaike's criterion, `-2 loglik + 2 k`."""
        return self._criterion("aic")

    @property
    def bic(self) -> SeriesOrScalar:
        """Schwarz's criterion, `-2 loglik + k ln n`."""
        return self._criterion("bic")

    @property
    def hqic(self) -> SeriesOrScalar:
        """Hannan and Quinn's criterion, `-2 loglik + 2 k ln ln n`."""
        return self._criterion("hqic")

    @property
    def shibata(self) -> SeriesOrScalar:
        """Shibata's criterion, which unlike the others is per observation."""
        return self._criterion("shibata")

    @property
    def persistence(self) -> SeriesOrScalar:
        """The fraction of a shock to the variance that is left a period later."""
        return self._data.by_series(self._persistence(), "persistence")

    @property
    def half_life(self) -> SeriesOrScalar:
        """The periods in which a shock to the variance halves, `ln 0.5 / ln persistence`."""
        rate = np.abs(self._persistence())
        with np.errstate(divide="ignore"):
            periods = np.where(rate >= 1, np.inf, np.log(0.5) / np.log(rate))
        return self._data.by_series(periods, "half_life")

    @property
    def unconditional_volatility(self) -> SeriesOrScalar:
        """The residuals' long-run volatility for one period; infinite if persistence reaches 1."""
        variance = unconditional_variance(self._fitted)
        with np.errstate(invalid="ignore"):
            volatility = np.where(self._persistence() >= 1, np.inf, np.sqrt(variance))
        return self._data.by_series(volatility, "unconditional_volatility")

    @property
    def unconditional_variance(self) -> SeriesOrScalar:
        """The square of `unconditional_volatility`."""
        return self.unconditional_volatility**2

    @property
    def volatility(self) -> FrameOrSeries:
        """The conditional standard deviation, dates x series. Row t uses data up to t - 1."""
        return self._fitted.data.over_time(self._fitted.paths.volatility)

    @property
    def residuals(self) -> FrameOrSeries:
        """The returns less their conditional mean, dates x series."""
        return self._fitted.data.over_time(self._fitted.residuals)

    @property
    def std_residuals(self) -> FrameOrSeries:
        """The residuals over the volatility, dates x series."""
        fitted = self._fitted
        with np.errstate(all="ignore"):
            return fitted.data.over_time(fitted.residuals / fitted.paths.volatility)

    def cov(self, kind: str = "robust") -> pd.DataFrame:
        """Return the covariance matrix of each series' estimates.

        Args:
            kind: As in `std_errors`.

        Returns:
            Rows (series, parameter), and a column for each parameter.
        """
        return self._cov_table(self._covariances(kind))

    def std_errors(self, kind: str = "robust") -> FrameOrSeries:
        """Return the standard errors of the estimates.

        Args:
            kind: "robust" (the sandwich of Bollerslev and Wooldridge, 1992), "hessian", or "opg"
                (the outer product of the scores).

        Returns:
            Series x parameter, with NaN for a reason that `missing_errors` gives.
        """
        return self._by_parameter(self._std_errors(kind))

    def missing_errors(self, kind: str = "robust") -> SeriesOrScalar:
        """Return why standard errors are NaN.

        Args:
            kind: As in `std_errors`.

        Returns:
            For each series, text such as "alpha[1]: on a bound", which is empty if none is NaN.
        """
        texts = missing_error_reasons(self._fitted, self._std_errors(kind))
        return self._data.by_series(texts, "missing_errors")

    def pvalues(self, kind: str = "robust") -> FrameOrSeries:
        """Return two-sided p-values of the hypotheses that each parameter is zero.

        Like the intervals, they are NaN for the parameters that the flag `no_arch` or
        `cancelling_roots` shows to be unidentified. Where a bound holds one side of GJR's news at
        zero, both take twice the "robust" error of gamma.

        Args:
            kind: As in `std_errors`.

        Returns:
            Series x parameter.
        """
        return self._by_parameter(wald_pvalues(self._estimates.params, self._wald_errors(kind)))

    def conf_int(self, level: float = 0.95, kind: str = "robust") -> pd.DataFrame:
        """Return confidence intervals for the parameters.

        They are Wald intervals. Where beta is imprecise, the "robust" ones of beta, omega and alpha
        reach further on the side where the Wald interval falls short.

        Args:
            level: Their coverage.
            kind: As in `std_errors`.

        Returns:
            Rows (series, parameter), with the columns "lower" and "upper".
        """
        width = critical_value(level)
        params, errors = self._estimates.params, self._wald_errors(kind)
        below, above = (
            margin_factors(self._fitted.model, params, errors, width)
            if kind == "robust"
            else (1, 1)
        )
        lower, upper = params - width * errors * below, params + width * errors * above
        return self._intervals(lower, upper)

    def to_frame(self, kind: str = "robust") -> pd.DataFrame:
        """Return the status, likelihood, estimates, errors and flags as one table.

        Args:
            kind: As in `std_errors`.

        Returns:
            One row per series: series, status, nobs, loglik, each NAME and NAME_se, flags,
            flag_details, at_bound and missing_errors. A joint likelihood adds returns_loglik.
        """
        errors = self._std_errors(kind)
        bounds = bound_texts(self._fitted.bound_names, self._estimates.at_bound)
        reasons = missing_error_reasons(self._fitted, errors)
        others: dict[str, Any] = {"at_bound": bounds, "missing_errors": reasons}
        if has_measurement(self._fitted.model.variance):
            others["returns_loglik"] = Criteria.of_returns(self._fitted).loglik
        return self._frame(errors, **others)

    @property
    def _flags(self) -> Flags:
        return self._fitted.flags

    def _take(self, rows: Indices, *, single: bool) -> Self:
        return type(self)(self._fitted.take(rows, single=single))

    @property
    def _param_names(self) -> tuple[str, ...]:
        return self._fitted.model.param_names

    @property
    def _params(self) -> Floats:
        return self._estimates.params

    @property
    def _statuses(self) -> Statuses:
        return self._estimates.status

    def _figures(self) -> dict[str, Any]:
        return {"nobs": self._estimates.nobs, "loglik": self._estimates.loglik}

    def _summary_sections(self, kind: str = "robust") -> list[str]:
        return _one_series(self, kind) if self._data.single else _many_series(self, kind)

    def _repr_html_(self) -> str:
        return _one_series_html(self) if self._data.single else super()._repr_html_()

    def _parameter_rows(self) -> pd.Index:
        # For one series the rows of `cov` are labelled like its columns.
        return pd.Index(self._param_names) if self._data.single else super()._parameter_rows()

    @property
    def _transitions(self) -> Floats:
        return transition_matrices(as_regime_model(self._fitted.model), self._estimates.params)

    def _criterion(self, name: str) -> SeriesOrScalar:
        return self._data.by_series(getattr(Criteria.of(self._fitted), name), name)

    def _persistence(self) -> Floats:
        return persistence(self._fitted.model, self._estimates.params)

    def _covariances(self, kind: str) -> Floats:
        require_choice("kind", kind, COVARIANCE_KINDS)
        return self._estimates.covariances[:, COVARIANCE_KINDS.index(kind)]

    def _std_errors(self, kind: str) -> Floats:
        return std_errors_from(self._covariances(kind))

    def _wald_errors(self, kind: str) -> Floats:
        errors = self._std_errors(kind) * (
            bound_error_factors(self._fitted) if kind == "robust" else 1
        )
        return np.where(unidentified(self._fitted), np.nan, errors)


def _one_series(fit: FitResult, kind: str) -> list[str]:
    errors = fit.std_errors(kind)
    title = (
        f"{printable(fit.params.name)}: {fit.model}, {fit.nobs:,} observations, {_settings(fit)}"
    )
    explanation = EXPLANATIONS[Status[fit.status.upper()]] if fit.status != "converged" else ""
    bounds = f" ({fit.at_bound})" if fit.at_bound else ""
    heading = f"{title}\n" + textwrap.fill(f"Status: {fit.status}{bounds}. {explanation}", WIDTH)
    if np.isnan(fit.loglik):
        return [heading]
    table = coefficient_table(fit.params, errors, kind, fit.pvalues(kind), fit.conf_int(0.95, kind))
    figures = (
        f"Log-likelihood {fit.loglik:.3f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}   "
        f"HQIC {fit.hqic:.2f}\nPersistence {fit.persistence:.5g}   Half-life {fit.half_life:.4g}   "
        f"Unconditional volatility {fit.unconditional_volatility:.4g}"
    )
    if has_measurement(fit.model.variance):
        figures += (
            "\nThose criteria are of the returns and the measure jointly. To compare with a plain "
            f"model,\nuse the log-likelihood of the returns alone: {fit.returns_loglik:.3f}."
        )
    note = f"No standard errors for {printable(fit.missing_errors(kind))}."
    notes = [textwrap.fill(note, WIDTH) if errors.isna().any() else "", *_regimes(fit)]
    return [heading, table, f"{figures}\n{units_line(fit._data)}", *notes]


def _regimes(fit: FitResult) -> list[str]:
    if fit.model.variance.n_components == 1:
        return []
    stays = fit._transitions[0].diagonal()
    durations = (f"{1 / (1 - stay):.4g} in regime {i}" for i, stay in enumerate(stays, 1))
    return [textwrap.fill(f"Expected durations: {', '.join(durations)}.", WIDTH)]


def _many_series(fit: FitResult, kind: str) -> list[str]:
    estimates = fit.params.assign(persistence=fit.persistence)
    spread = cross_section(fit.status, fit.converged, estimates, fit.std_errors(kind), kind)
    return [f"{fit.model}, {len(fit):,} series, {_settings(fit)}", *spread, units_line(fit._data)]


def _settings(fit: FitResult) -> str:
    return f"{fit.init} initialisation, {fit.engine} engine"


def _one_series_html(fit: FitResult) -> str:
    caption = (
        f"{fit.params.name}: {fit.model}, {fit.status}, {fit.nobs:,} returns, "
        f"log-likelihood {fit.loglik:,.2f}"
    )
    if fit.flags:
        caption += f", flagged {fit.flags}"
    columns: dict[str, Any] = {
        "estimate": fit.params,
        "robust std. error": fit.std_errors(),
        "p-value": fit.pvalues(),
    }
    return html_table(caption, pd.DataFrame(columns))
