"""Which figure `QuantileFit.plot` draws, and from which of its results."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxvol._util.ragged import left_aligned
from jaxvol._util.validation import require_choice
from jaxvol.inference.description.portmanteau import autocorrelation_errors
from jaxvol.plotting import diagnostics, overlays
from jaxvol.plotting.canvas import titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FIGURES = ("coefficients", "residuals", "acf", "forecasts")


def plot_quantile_fit(
    fit: Any,
    name: Any,
    outcomes: Any,
    show: str,
    level: float,
    kind: str,
    lags: int,
    ax: "Axes | None",
) -> "Figure":
    """Draw the fit of one series. `outcomes` are its last values, which the forecasts are for."""
    require_choice("show", show, _FIGURES)
    if fit.params.isna().all(axis=None):
        raise ValueError(f"{name!r} could not be fitted, so there is nothing to draw.")
    if show == "coefficients":
        intervals = fit.conf_int(level, kind)
        title = titled(name, f"coefficients by quantile, with {100 * level:g}% intervals")
        return diagnostics.coefficients(fit.params, intervals, title, ax)
    if show == "forecasts":
        quantiles = _by_tau(fit.quantiles()).iloc[-len(outcomes) :]
        title = titled(name, "one-step quantiles and outcomes")
        return overlays.lines(quantiles, title, "value", ax, behind=outcomes.rename("outcome"))
    residuals = _by_tau(fit.residuals)
    if show == "residuals":
        return overlays.stacked(residuals, titled(name, "residuals by quantile"), ax)
    curves = dict(_by_tau(fit.acf(lags).T).items())
    # These residuals are not standardised, so bounds for iid data would be too narrow.
    errors = autocorrelation_errors(*left_aligned(residuals.to_numpy().T), lags)
    title = titled(name, "autocorrelations of the residuals")
    return diagnostics.correlograms(curves, errors, title, ax)


def _by_tau(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns="tau = {:g}".format)
