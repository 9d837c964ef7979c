"""The page: its data, style and scripts in one piece of text."""

import json
import math
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from jaxvol.report.findings import SIGNIFICANCE, figures, reasons, verdict
from jaxvol.report.packing import pack


def render(
    fit: Any, returns: pd.DataFrame, breaks: pd.DataFrame, *, title: str, horizon: int, level: float
) -> str:
    """Return a fit's report. `breaks` has the positions of each break's `series` and `location`."""
    data = {
        "model": str(fit.model),
        "horizon": horizon,
        "level": level,
        "dates": _dates(returns.index),
        "parameters": list(fit.params.columns),
        "series": _series(fit, returns, breaks, horizon, level),
    }
    # With no "<" left, no name can close the element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return Template(_asset("page.html")).substitute(
        title=escape(title),
        significance=f"{SIGNIFICANCE:.0%}",
        style=_asset("page.css"),
        script=_asset("charts.js") + _asset("table.js"),
        data=text,
    )


def _series(
    fit: Any, returns: pd.DataFrame, breaks: pd.DataFrame, horizon: int, level: float
) -> list[dict[str, Any]]:
    paths = [each.to_numpy() for each in (returns, fit.volatility, fit.value_at_risk(level))]
    params, errors = fit.params.to_numpy(), fit.std_errors().to_numpy()
    locations = {i: group.tolist() for i, group in breaks.groupby("series")["location"]}
    row: Any
    rows = []
    for i, row in enumerate(figures(fit, horizon, level).itertuples()):
        numbers = ("persistence", "now", "ahead", "var", "violations", "expected")
        rows.append(
            {
                "name": str(row.Index),
                "status": row.status,
                "nobs": int(row.nobs),
                **{name: _number(getattr(row, name)) for name in numbers},
                "params": [_number(value) for value in params[i]],
                "errors": [_number(value) for value in errors[i]],
                "verdict": verdict(row),
                "breaks": [int(t) for t in locations.get(i, [])],
                "reasons": reasons(row),
                "paths": pack(*(path[:, i] for path in paths)),
            }
        )
    return rows


def _dates(index: pd.Index) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex):
        return [str(label) for label in index]
    daily = np.all(index == index.normalize())
    return list(index.strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M"))


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _asset(name: str) -> str:
    return files("jaxvol.report").joinpath(name).read_text(encoding="utf-8")
