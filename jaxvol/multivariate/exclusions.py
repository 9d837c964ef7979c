"""Which series take part in a covariance matrix, in what order, and why the others do not."""

import zlib

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.status import EXPLANATIONS, Status, has_estimates
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.data_flags import when
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.warnings import warn_of_series

# For each series "", or a name, a colon and a remedy.
Reasons = NDArray[np.object_]

DUPLICATE = "duplicate"
_RETURNS_THAT_ORDER = 256
# Against the median. A week of five days among those of seven stays within it.
_MAX_SPACING = 2.5
_LIKELY_DUPLICATE, _DUPLICATE_CORRELATION, _MIN_COMMON_DAYS = 0.75, 1 - 1e-9, 20


def unusable(margins: FittedState, min_obs: int) -> Reasons:
    """Return why each series has no forecast that could enter the matrix. Later rules prevail."""
    seen, flags, status = margins.seen, margins.data_flags, margins.estimates.status
    reasons = np.full(len(status), "", dtype=object)
    fitted = has_estimates(status)
    if fitted.any():
        spacing = seen.spacing / np.median(seen.spacing[fitted])
        for i in np.flatnonzero(spacing > _MAX_SPACING):
            reasons[i] = (
                f"infrequent: it has a return every {seen.spacing[i]:.3g} rows, so its forecast is "
                "for a longer period than the others'. Bring all series to one frequency."
            )
    for i in np.flatnonzero(seen.nobs < min_obs):
        reasons[i] = (
            f"too_short: it has {seen.nobs[i]:.0f} returns, and min_obs is {min_obs}. Give a "
            "longer history."
        )
    for i in np.flatnonzero(flags["ended"].raised):
        last = when(margins.data.dates, seen.last_row[i])
        reasons[i] = f"ended: its last return is {last}. Add the missing rows."
    reasons[flags["levels"].raised] = "levels: it looks like prices or yields. Give returns."
    status = np.where(fitted & ~np.isfinite(margins.estimates.loglik), Status.FAILED, status)
    for i in np.flatnonzero(~has_estimates(status)):
        reasons[i] = f"{Status(status[i]).label}: {EXPLANATIONS[Status(status[i])]}"
    return reasons


def in_own_order(margins: FittedState, series: Indices) -> Indices:
    """Order series by their first day and then by their own returns, never by their columns.

    The signs of the first returns stay the same from night to night, in any units.
    """

    def key(i: int) -> tuple[int, int, str]:
        rises = values[i, firsts[i] : firsts[i] + _RETURNS_THAT_ORDER] > 0
        return firsts[i], zlib.crc32(rises.tobytes()), names[i]

    values, names = margins.data.values, list(map(str, margins.data.names.tolist()))
    firsts = np.isnan(values).argmin(axis=1).tolist()
    return np.array(sorted(series.tolist(), key=key), dtype=np.int64)


def duplicates(returns: Floats, members: Indices, correlation: Floats) -> dict[int, int]:
    """Return the earlier member that each repeats, up to a factor, on all their common days."""
    found: dict[int, int] = {}
    likely = np.argwhere((correlation > _LIKELY_DUPLICATE) | (correlation < -_LIKELY_DUPLICATE))
    for later, earlier in likely[likely[:, 0] > likely[:, 1]].tolist():
        if later in found or earlier in found:
            continue
        pair = returns[members[[earlier, later]]]
        x, y = pair[:, ~np.isnan(pair[0] + pair[1])]
        if len(x) >= _MIN_COMMON_DAYS and (x @ y) ** 2 > _DUPLICATE_CORRELATION * (x @ x) * (y @ y):
            found[later] = earlier
    return found


def warn_of_exclusions(names: pd.Index, reasons: Reasons) -> None:
    """Give one warning for each kind of reason."""
    kinds = np.array([reason.partition(":")[0] for reason in reasons])
    for kind in sorted(set(kinds) - {""}):
        message = f"$count series are left out of the covariance as {str(kind)!r} ($names)."
        warn_of_series(names, kinds == kind, f"{message} Its `excluded` gives the remedy.")
