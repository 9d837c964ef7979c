"""Which series take part in a covariance matrix, in what order, and why the others do not."""

import zlib

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.status import EXPLANATIONS, Status, has_estimates
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.data_flags import when
from jaxvol.data.dataset import RECENT_ROWS
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.warnings import warn_of_series

# For each series "", or a name, a colon and a remedy.
Reasons = NDArray[np.object_]

_SIMILAR_RATE = 0.8
DUPLICATE, NO_OVERLAP = "duplicate", "no_overlap"
# Fewer dates in common say nothing of a correlation.
_MIN_SHARED_DATES = 5
_RETURNS_THAT_ORDER = 256
# The longest usual gap between returns, as a multiple of the most frequent series' gap.
_MAX_GAP = 2.5
_RETURNS_EXAMINED = 60
_LIKELY_DUPLICATE, _DUPLICATE_CORRELATION, _MIN_COMMON_DAYS = 0.75, 1 - 1e-9, 20


def unusable(margins: FittedState, min_obs: int) -> Reasons:
    """Return why each series has no forecast that could enter the matrix. Later rules prevail."""
    screening, flags, status = margins.screening, margins.data_flags, margins.estimates.status
    reasons = np.full(len(status), "", dtype=object)
    fitted = has_estimates(status)
    gaps = _usual_gaps(margins.data.values)
    for i in np.flatnonzero(gaps > _MAX_GAP * gaps.min(where=fitted, initial=np.inf)):
        reasons[i] = (
            f"infrequent: it has a return every {gaps[i]:.3g} rows, so its forecast is for a "
            "longer period than the others'. Bring all series to one frequency."
        )
    for i in np.flatnonzero(screening.nobs < min_obs):
        reasons[i] = (
            f"too_short: it has {screening.nobs[i]:.0f} returns, and min_obs is {min_obs}. Give a "
            "longer history."
        )
    for i in np.flatnonzero(flags["ended"].raised):
        last = when(margins.data.dates, screening.last_row[i])
        reasons[i] = f"ended: its last return is {last}. Add the missing rows."
    reasons[flags["levels"].raised] = "levels: it looks like prices or yields. Give returns."
    status = np.where(fitted & ~np.isfinite(margins.estimates.loglik), Status.FAILED, status)
    for i in np.flatnonzero(~has_estimates(status)):
        reasons[i] = f"{Status(status[i]).label}: {EXPLANATIONS[Status(status[i])]}"
    return reasons


def _usual_gaps(values: Floats) -> Floats:
    """Return the median number of rows between each series' last returns."""
    gaps = np.ones(len(values))
    for i in np.flatnonzero(np.isnan(values[:, -_RETURNS_EXAMINED:]).mean(axis=1) > 0.4):
        if len(rows := np.flatnonzero(~np.isnan(values[i]))[-_RETURNS_EXAMINED:]) > 1:
            gaps[i] = np.median(np.diff(rows))
    return gaps


def warn_of_calendars(margins: FittedState) -> None:
    """A horizon counts each series' own returns, which differ in number if calendars do."""
    present = ~np.isnan(margins.data.values[:, -RECENT_ROWS:])
    rates = present.sum(axis=1) / (present.shape[1] - present.argmax(axis=1))
    message = (
        "$count series ($names) have returns on far fewer dates than others, so the same horizon "
        "spans more time for them. For several periods, keep only the dates that all share."
    )
    warn_of_series(margins.data.names, rates < _SIMILAR_RATE * rates.max(), message)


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


def duplicates(
    returns: Floats, members: Indices, correlation: Floats
) -> dict[int, tuple[int, float]]:
    """Return the earlier member that each repeats on all their common days, and the factor."""
    repeats: dict[int, tuple[int, float]] = {}
    likely = np.argwhere((correlation > _LIKELY_DUPLICATE) | (correlation < -_LIKELY_DUPLICATE))
    for later, earlier in likely[likely[:, 0] > likely[:, 1]].tolist():
        if later in repeats or earlier in repeats:
            continue
        pair = returns[members[[earlier, later]]]
        x, y = pair[:, ~np.isnan(pair[0] + pair[1])]
        if len(x) >= _MIN_COMMON_DAYS and (x @ y) ** 2 > _DUPLICATE_CORRELATION * (x @ x) * (y @ y):
            repeats[later] = earlier, (x @ y) / (x @ x)
    return repeats


def largest_linked_group(overlap: Floats) -> Mask:
    """Mark the largest group of series that shared dates link, directly or through one another.

    Args:
        overlap: Series x series: how many dates each pair has in common.
    """
    links, groups = overlap >= _MIN_SHARED_DATES, np.full(len(overlap), -1)
    while len(unseen := np.flatnonzero(groups < 0)):
        reached = unseen[:1]
        while len(reached):
            groups[reached] = unseen[0]
            reached = np.flatnonzero(links[reached].any(axis=0) & (groups < 0))
    return np.asarray(groups == np.bincount(groups).argmax())


def warn_of_disjoint_pairs(names: pd.Index, residuals: Floats) -> None:
    """Name the members whose correlation with another rests on third series alone."""
    present = ~np.isnan(residuals)
    # Of two series with no date in common, one has at most half of the dates.
    if not (short := 2 * present.sum(axis=1) <= present.shape[1]).any():
        return
    disjoint = present[short].astype(np.float32) @ present.T.astype(np.float32) == 0
    affected = disjoint.any(axis=0)
    affected[short] |= disjoint.any(axis=1)
    message = (
        "$count series ($names) include pairs with no date in common, whose correlations are only "
        "inferred from those with other series. Check their calendars."
    )
    warn_of_series(names, affected, message)


def kinds_of(reasons: Reasons) -> NDArray[np.str_]:
    """Return each reason's name, without its remedy."""
    return np.array([reason.partition(":")[0] for reason in reasons])


def warn_of_exclusions(names: pd.Index, reasons: Reasons) -> None:
    """Give one warning for each kind of reason."""
    kinds = kinds_of(reasons)
    for kind in sorted(set(kinds) - {""}):
        message = f"$count series are left out of the covariance as {str(kind)!r} ($names)."
        warn_of_series(names, kinds == kind, f"{message} Its `excluded` gives the remedy.")
