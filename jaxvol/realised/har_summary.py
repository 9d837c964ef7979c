"""A HAR fit as text."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from jaxvol._util.flags import MEANINGS
from jaxvol._util.status import Status
from jaxvol.realised.har_flags import explanations
from jaxvol.univariate.summary import WIDTH, Summary, number
from jaxvol.warnings import printable, some_of

if TYPE_CHECKING:
    from jaxvol.realised.har_result import HARFit


def summarise(fit: "HARFit", bandwidth: int | None) -> Summary:
    sections = (_one_series if fit._data.single else _many_series)(fit, bandwidth)
    return Summary("\n\n".join([*sections, *_flags(fit)]))


def _one_series(fit: "HARFit", bandwidth: int | None) -> list[str]:
    title = f"{printable(fit.params.name)}: {fit.model}, {fit.nobs:,} observations"
    if not fit.converged:
        explanation = explanations(fit._sample.model)[Status[fit.status.upper()]]
        return [title, textwrap.fill(f"Status: {fit.status}. {explanation}", WIDTH)]
    interval = fit.conf_int(0.95, bandwidth)
    columns = {
        "estimate": fit.params.map(number),
        "HAC s.e.": fit.std_errors(bandwidth).map(number),
        "p-value": fit.pvalues(bandwidth).map("{:.4f}".format),
        "lower 95%": interval["lower"].map(number),
        "upper 95%": interval["upper"].map(number),
    }
    figures = f"R-squared {fit.rsquared:.4f}   MSE {fit.mse:.5g}   "
    figures += f"Persistence {fit.persistence:.5g}"
    return [title, pd.DataFrame(columns).to_string(col_space=12), figures]


def _many_series(fit: "HARFit", bandwidth: int | None) -> list[str]:
    statuses, converged, lines = fit.status, fit.converged, []
    for status in Status:
        if len(names := statuses.index[statuses == status.label]):
            examples = f"  {some_of(list(names))}" if status != Status.CONVERGED else ""
            lines.append(f"{status.label:<12}{len(names):>8,}{examples}")
    sections = [f"{fit.model}, {len(fit):,} series", "\n".join(lines)]
    if not converged.any():
        return sections
    estimates = fit.params.assign(persistence=fit.persistence, rsquared=fit.rsquared)[converged]
    table = estimates.quantile([0.05, 0.5, 0.95]).T.set_axis(["5%", "median", "95%"], axis=1)
    table["median HAC s.e."] = fit.std_errors(bandwidth)[converged].quantile(0.5)
    heading = f"Estimates across the {converged.sum():,} series that converged:"
    return [*sections, f"{heading}\n{table.map(number).to_string(col_space=12)}"]


def _flags(fit: "HARFit") -> list[str]:
    paragraphs, flags = [], fit._flags
    for name in filter(flags.__contains__, MEANINGS):
        raised, detail = flags[name]
        if raised.any():
            which = f": {raised.sum():,} series ({some_of(list(fit._data.names[raised]))})"
            if fit._data.single:
                which = f" ({printable(detail(0))})" if detail else ""
            paragraphs.append(textwrap.fill(f"Flagged {name!r}{which}. {MEANINGS[name]}", WIDTH))
    return paragraphs
