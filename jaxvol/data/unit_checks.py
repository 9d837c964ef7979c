"""Units that nothing states: inferring per cent or decimals, and noticing data in other units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol.data.dataset import RECENT_ROWS, Dataset
from jaxvol.data.frequency import periods_per_year
from jaxvol.warnings import SUSPECT_FACTOR, DataWarning, warn, warn_of_series

# The median series' volatility a year. Few markets have 200%, and few have under 2%.
_DECIMAL_BELOW, _CLEARLY_DECIMAL, _CLEARLY_PERCENT = 2.0, 1.2, 3.5
_USUAL_PERIODS, _SERIES_EXAMINED, _ROWS_EXAMINED = 252.0, 200, 1_000


def in_percent(data: Dataset) -> bool:
    """Unless it is known, infer it from the median series' volatility, and warn if unclear."""
    if data.units.percent is not None:
        return data.units.percent
    spread = np.linspace(0, len(data.names) - 1, min(len(data.names), _SERIES_EXAMINED))
    some, volatilities = data.take(np.argsort(data.names.map(str))[spread.astype(int)]), []
    periods = periods_per_year(some)
    for i, values in enumerate(some.values):
        if len(moves := values[np.isfinite(values) & (values != 0)][:_ROWS_EXAMINED]):
            # From the mean size, which a bad tick moves little.
            root = np.sqrt(_USUAL_PERIODS if periods is None else periods[i])
            volatilities.append(1.3 * np.abs(moves).mean() * root)
    volatility = np.nanmedian(volatilities or [0.0])
    percent = bool(volatility > _DECIMAL_BELOW)
    if _CLEARLY_DECIMAL < volatility < _CLEARLY_PERCENT:
        warn(
            f"The returns were taken as {'per cent' if percent else 'decimals'}, which gives a "
            f"volatility of {volatility if percent else 100 * volatility:.3g}% a year. Their size "
            "allows the other reading too: say which with percent=True or False (--units).",
            DataWarning,
        )
    return percent


# Fewer values than these can all be tiny by chance: in a whole table, and in one of many series.
_MIN_POOLED, _MIN_EACH = 3, 10
_ROWS_COMPARED = 20
UNITS_REMEDY = (
    "Give returns in the units of the fit, per cent or decimals. If the fit was made with "
    "--percent or percent=True, give that now too; if not, leave it out."
)


def warn_of_return_units(names: pd.Index, values: Floats, typical: Floats) -> bool:
    """Set new returns (series x time) against each series' `typical` size. Say if units differ."""
    with np.errstate(all="ignore"):
        sizes = np.abs(values) / typical[:, None]
    known = np.isfinite(sizes) & (sizes > 0)
    if not known.any():
        return False
    pooled = np.median(sizes[known])
    if pooled > SUSPECT_FACTOR or (pooled < 1 / SUSPECT_FACTOR and known.sum() >= _MIN_POOLED):
        problem = f"The new returns are typically {pooled:.2g} times the size of the fit's last."
        warn(f"{problem} {UNITS_REMEDY}", DataWarning)
        return bool(known.sum() >= _MIN_POOLED)  # One or two may as well be a split.
    counts = known.sum(axis=1)
    large = (sizes > SUSPECT_FACTOR).sum(axis=1, where=known) > counts / 2
    small = (sizes < 1 / SUSPECT_FACTOR).sum(axis=1, where=known) > counts / 2
    suspect = (large & (counts >= _MIN_POOLED)) | (small & (counts >= _MIN_EACH))
    problem = (
        f"For $count series ($names) the new returns are over {SUSPECT_FACTOR:g} times larger or "
        "smaller than the fit's last."
    )
    warn_of_series(names, suspect, f"{problem} {UNITS_REMEDY}")
    return False


def require_same_units(held: Floats, new: Floats) -> None:
    """Refuse returns (series x time) that are those held, times one large or small factor."""
    with np.errstate(all="ignore"):
        ratios = new[:, -_ROWS_COMPARED:] / held[:, -_ROWS_COMPARED:]
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    if len(ratios) < _MIN_POOLED:
        return
    factor = np.median(ratios)
    uniform = np.mean(np.abs(ratios / factor - 1) < 0.05) > 0.5
    if uniform and not 1 / SUSPECT_FACTOR < factor < SUSPECT_FACTOR:
        problem = f"On the same dates, the new returns are {factor:.3g} times those of the fit."
        raise ValueError(f"{problem} {UNITS_REMEDY}")


def warn_of_regressor_units(names: Sequence[str], values: Floats, fitted: Floats) -> None:
    """Set further values of regressors against those that were fitted, both time x regressor."""
    suspect = []
    for columns in zip(values.T, fitted.T, strict=True):
        new, old = (np.abs(each[np.isfinite(each) & (each != 0)]) for each in columns)
        if not (len(new) and len(old)):
            suspect.append(False)
            continue
        size, usual = np.median(new), np.median(old)
        large = size > max(SUSPECT_FACTOR * usual, 2 * old.max())
        unseen = len(new) >= _MIN_EACH or (size < old.min() / 2 and old.min() > usual / 10)
        suspect.append(large or (size < usual / SUSPECT_FACTOR and unseen))
    message = (
        f"The new values of $names are over {SUSPECT_FACTOR:g} times larger or smaller than those "
        "fitted. Give the regressors in the units of the fit."
    )
    warn_of_series(names, suspect, message)


def warn_of_own_units(
    names: Sequence[str], values: Floats, fitted: Dataset, first: int = 0
) -> None:
    """Set new values (series x time x column) against the fit's own inputs from column `first` on.

    One day's volume or variance can be many times its usual size, so a few rows get more room.
    """
    held = fitted.series_inputs[: len(values), -RECENT_ROWS:, first : first + len(names)]
    if not (held.size and values.size):
        return
    factor = SUSPECT_FACTOR if values.shape[1] >= _MIN_EACH else SUSPECT_FACTOR**2
    new, old = (_typical_sizes(each) for each in (values, held))
    suspect = np.abs(np.log(pd.DataFrame(new / old).median())) > np.log(factor)
    message = (
        f"The new values of $names are over {factor:g} times larger or smaller than those fitted. "
        "Give them in the units of the fit."
    )
    warn_of_series(names, suspect, message)


def _typical_sizes(values: Floats) -> Floats:
    """Return series x column: the geometric mean of the sizes that are neither zero nor missing."""
    known = np.isfinite(values) & (values != 0)
    with np.errstate(all="ignore"):
        return np.exp(np.log(np.abs(values)).sum(axis=1, where=known) / known.sum(axis=1))
