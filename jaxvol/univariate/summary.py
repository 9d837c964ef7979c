"""A fit as text, and as HTML for a notebook."""

import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import MEANINGS, Flags
from jaxvol._util.status import EXPLANATIONS, Status, succeeded
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.regimes.transitions import transition_matrices
from jaxvol.models.observation import has_measurement
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.univariate.base_result import FitResult
from jaxvol.univariate.series_result import status_counts
from jaxvol.warnings import printable, some_of

WIDTH = 88
_SERIES_SHOWN = 10


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: FitResult, kind: str) -> Summary:
    sections = _one_series(fit, kind) if isinstance(fit.status, str) else _many_series(fit, kind)
    flags = flag_paragraphs(fit._fitted.flags, fit._data, MEANINGS)
    return Summary("\n\n".join(section for section in (*sections, *flags) if section))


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
    return [heading, table, figures, *notes]


def coefficient_table(params: Any, errors: Any, kind: str, pvalues: Any, interval: Any) -> str:
    columns = {
        "estimate": params.map(number),
        f"{kind} s.e.": errors.map(number),
        "p-value": pvalues.map(lambda p: "-" if np.isnan(p) else f"{p:.4f}"),
        "lower 95%": interval["lower"].map(number),
        "upper 95%": interval["upper"].map(number),
    }
    return pd.DataFrame(columns).rename(printable).to_string(col_space=12)


def _regimes(fit: FitResult) -> list[str]:
    model = fit._fitted.model
    if model.variance.n_components == 1:
        return []
    stays = transition_matrices(as_regime_model(model), fit._estimates.params)[0].diagonal()
    durations = (f"{1 / (1 - stay):.4g} in regime {i}" for i, stay in enumerate(stays, 1))
    return [textwrap.fill(f"Expected durations: {', '.join(durations)}.", WIDTH)]


def flag_paragraphs(flags: Flags, data: Dataset, meanings: Mapping[str, str]) -> list[str]:
    """Explain each flag that is raised, with its particulars for one series or else its count."""
    paragraphs = []
    for name in filter(flags.__contains__, MEANINGS):
        raised, detail = flags[name]
        if not raised.any():
            continue
        which = f": {raised.sum():,} series ({some_of(list(data.names[raised]))})"
        if data.single:
            which = f" ({printable(detail(0))})" if detail else ""
        paragraphs.append(textwrap.fill(f"Flagged {name!r}{which}. {meanings[name]}", WIDTH))
    return paragraphs


def _many_series(fit: FitResult, kind: str) -> list[str]:
    estimates = fit.params.assign(persistence=fit.persistence)
    spread = cross_section(fit.status, fit.converged, estimates, fit.std_errors(kind), kind)
    return [f"{fit.model}, {len(fit):,} series, {_settings(fit)}", *spread]


def cross_section(
    statuses: Any, converged: Any, estimates: Any, errors: Any, kind: str
) -> list[str]:
    """Count the statuses, and give the spread of the estimates over the series that converged."""
    lines = []
    for status in Status:
        if len(names := statuses.index[statuses == status.label]):
            examples = f"  {some_of(list(names))}" if not succeeded(status) else ""
            lines.append(f"{status.label:<12}{len(names):>8,}{examples}")
    if not converged.any():
        return ["\n".join(lines)]
    table = (
        estimates[converged].quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "median", "95%"], axis=1)
    )
    table[f"median {kind} s.e."] = errors[converged].quantile(0.5)
    heading = f"Estimates across the {converged.sum():,} series that converged:"
    text = table.map(number).rename(printable).to_string(col_space=12)
    return ["\n".join(lines), f"{heading}\n{text}"]


def _settings(fit: FitResult) -> str:
    return f"{fit.init} initialisation, {fit.engine} engine"


def number(value: Any) -> str:
    return "-" if np.isnan(value) else f"{value:.5g}"


def fit_html(fit: FitResult) -> str:
    frame = fit.to_frame()
    if isinstance(fit.status, str):
        note = f"{frame['series'].iloc[0]}: {fit.status}, {fit.nobs:,} returns"
        note += f", log-likelihood {fit.loglik:,.2f}"
        note += f", flagged {fit.flags}" * bool(fit.flags)
        columns: dict[str, Any] = {
            "estimate": fit.params,
            "robust std. error": fit.std_errors(),
            "p-value": fit.pvalues(),
        }
        table = pd.DataFrame(columns)
    else:
        note = f"{len(fit):,} series: {status_counts(frame['status'])}"
        table = frame[["status", "nobs", *fit.params.columns]].assign(flags=fit.flags.to_numpy())
    cells = table.to_html(
        max_rows=None if isinstance(fit.status, str) else _SERIES_SHOWN,
        float_format="{:.4g}".format,
        na_rep="-",
        border=0,
    )
    # The classes stop MathJax from typesetting a name that holds dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(str(fit.model))}</b><br>{escape(note)}</p>{cells}</div>"
    )
