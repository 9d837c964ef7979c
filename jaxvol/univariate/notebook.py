"""A fit as a notebook shows it."""

from html import escape
from typing import Any

import pandas as pd

from jaxvol.univariate.base_result import FitResult

_SERIES_SHOWN = 10


def fit_html(fit: FitResult) -> str:
    frame = fit.to_frame()
    if isinstance(fit.status, str):
        note = f"{frame['series'].iloc[0]}: {fit.status}, {fit.nobs:,} returns"
        note += f", log-likelihood {fit.loglik:,.2f}"
        columns: dict[str, Any] = {
            "estimate": fit.params,
            "robust std. error": fit.std_errors(),
            "p-value": fit.pvalues(),
        }
        table = pd.DataFrame(columns)
    else:
        counts = frame["status"].value_counts()
        note = f"{len(fit):,} series: " + ", ".join(f"{n:,} {s}" for s, n in counts.items())
        table = frame[["status", "nobs", *fit.params.columns]]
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
