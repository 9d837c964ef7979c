"""A HAR fit as text."""

import textwrap
from typing import TYPE_CHECKING

from jaxvol._util.status import Status
from jaxvol.realised.har_flags import explanations
from jaxvol.results.display import (
    WIDTH,
    coefficient_table,
    cross_section,
)
from jaxvol.warnings import printable

if TYPE_CHECKING:
    from jaxvol.realised.har_result import HARFit


def summary_sections(fit: "HARFit", bandwidth: int | None) -> list[str]:
    return _one_series(fit, bandwidth) if fit._data.single else _many_series(fit, bandwidth)


def _one_series(fit: "HARFit", bandwidth: int | None) -> list[str]:
    title = f"{printable(fit.params.name)}: {fit.model}, {fit.nobs:,} observations"
    if not fit.converged:
        explanation = explanations(fit._sample.model)[Status[fit.status.upper()]]
        return [title, textwrap.fill(f"Status: {fit.status}. {explanation}", WIDTH)]
    inference = fit.pvalues(bandwidth), fit.conf_int(0.95, bandwidth)
    table = coefficient_table(fit.params, fit.std_errors(bandwidth), "HAC", *inference)
    figures = f"R-squared {fit.rsquared:.4f}   MSE {fit.mse:.5g}   "
    figures += f"Persistence {fit.persistence:.5g}"
    return [title, table, figures]


def _many_series(fit: "HARFit", bandwidth: int | None) -> list[str]:
    estimates = fit.params.assign(persistence=fit.persistence, rsquared=fit.rsquared)
    spread = cross_section(fit.status, fit.converged, estimates, fit.std_errors(bandwidth), "HAC")
    return [f"{fit.model}, {len(fit):,} series", *spread]
