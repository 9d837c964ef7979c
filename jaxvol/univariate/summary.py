"""A fit as text, and as HTML for a notebook."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.status import EXPLANATIONS, Status
from jaxvol.estimation.regimes.transitions import transition_matrices
from jaxvol.models.observation import has_measurement
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.results.display import WIDTH, coefficient_table, cross_section, html_table
from jaxvol.warnings import printable

if TYPE_CHECKING:
    from jaxvol.univariate.base_result import FitResult


def summary_sections(fit: "FitResult", kind: str) -> list[str]:
    return _one_series(fit, kind) if fit._data.single else _many_series(fit, kind)


def _one_series(fit: "FitResult", kind: str) -> list[str]:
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
    return [heading, table, figures, *notes]


def _regimes(fit: "FitResult") -> list[str]:
    model = fit._fitted.model
    if model.variance.n_components == 1:
        return []
    stays = transition_matrices(as_regime_model(model), fit._estimates.params)[0].diagonal()
    durations = (f"{1 / (1 - stay):.4g} in regime {i}" for i, stay in enumerate(stays, 1))
    return [textwrap.fill(f"Expected durations: {', '.join(durations)}.", WIDTH)]


def _many_series(fit: "FitResult", kind: str) -> list[str]:
    estimates = fit.params.assign(persistence=fit.persistence)
    spread = cross_section(fit.status, fit.converged, estimates, fit.std_errors(kind), kind)
    return [f"{fit.model}, {len(fit):,} series, {_settings(fit)}", *spread]


def _settings(fit: "FitResult") -> str:
    return f"{fit.init} initialisation, {fit.engine} engine"


def one_series_html(fit: "FitResult") -> str:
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
