"""What the page's scripts get of each series."""

import math
from typing import Any

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.io.output_values import csv_label
from jaxvol.report.figures import Figures
from jaxvol.report.kinds import Concern
from jaxvol.report.packing import pack
from jaxvol.warnings import printable

# Older volatilities are thinned to about this many points in all, which keeps the file small.
_POINTS, _MIN_POINTS = 900_000, 100
_RECENT_ROWS = 250


def series_data(figures: Figures, concerns: list[list[Concern]]) -> list[dict[str, Any]]:
    fit, points = figures.fit, max(_POINTS // len(concerns), _MIN_POINTS)
    table = figures.table.assign(
        status=fit.status.to_numpy(),
        nobs=fit.nobs.to_numpy(),
        flags=fit.flags.to_numpy(),
        persistence=fit.persistence.to_numpy(),
        half_life=fit.half_life.to_numpy(),
    )
    params, errors, found = fit.params.to_numpy(), fit.std_errors().to_numpy(), []
    for i, (name, row) in enumerate(zip(fit, table.to_dict("records"), strict=True)):
        label = printable(name)
        found.append(
            {
                "name": label,
                **({"csv_name": safe} if (safe := csv_label(label)) != label else {}),
                **{str(key): _rounded(value) for key, value in row.items()},
                "params": list(map(_rounded, params[i].tolist())),
                "errors": list(map(_rounded, errors[i].tolist())),
                "concerns": [[concern.kind, printable(concern.detail)] for concern in concerns[i]],
                "breaks": figures.breaks.get(i, []),
                "paths": _paths(figures, i, points),
            }
        )
    return found


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _paths(figures: Figures, series: int, points: int) -> dict[str, Any] | None:
    """Pack the rows and values of the volatility, the forecast, and the backtest's paths."""
    returns, var = figures.returns[series], figures.backtest.var[series]
    if not len(rows := np.flatnonzero(~np.isnan(returns))):
        return None
    tested = np.flatnonzero(~np.isnan(var))
    recent = rows[
        min(
            max(len(rows) - _RECENT_ROWS, 0),
            np.searchsorted(rows, tested[:1]).min(initial=len(rows)),
        ) :
    ]
    older, volatility = rows[: len(rows) - len(recent)], figures.volatility[series]
    kept = np.append(_peaks(older, volatility[older], points), recent)
    tracks = volatility[kept], figures.forecast[series], returns[recent], var[recent]
    # Breaches are found before rounding, so that the chart agrees with the backtest.
    hits = np.flatnonzero(returns[recent] < var[recent]).tolist()
    return {**pack(*tracks, rows=kept), "breaches": hits}


def _peaks(rows: Any, values: Floats, points: int) -> Any:
    """Thin rows to the highest and the lowest of each block, so that no spike is lost."""
    if len(rows) <= points:
        return rows
    size = -(-2 * len(rows) // points)
    blocks = np.pad(np.nan_to_num(values), (0, -len(rows) % size), "edge").reshape(-1, size)
    starts = np.arange(len(blocks)) * size
    chosen = np.append(starts + blocks.argmax(axis=1), starts + blocks.argmin(axis=1))
    return rows[np.unique(chosen)]
