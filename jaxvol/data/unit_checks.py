"""Units that nothing states: inferring per cent or decimals, and noticing data in other units."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool
from jaxvol.data.dataset import RECENT_ROWS, Dataset
from jaxvol.data.frequency import USUAL_TRADING_DAYS, periods_per_year
from jaxvol.data.units import Units
from jaxvol.warnings import SUSPECT_FACTOR, DataWarning, warn, warn_of_series

# The median series' volatility a year. Few markets have 200%, and few have under 2%.
_DECIMAL_BELOW, _CLEARLY_DECIMAL, _CLEARLY_PERCENT = 2.0, 1.2, 3.5
# Beside quiet series, this share of others that only fit per cent leaves the scale in doubt.
_NOTABLE_SHARE = 0.25
# No asset gains 50% a year beyond chance, nor 15% with a Sharpe ratio of 4.
_ABSURD_DRIFT, _HIGH_DRIFT, _ABSURD_SHARPE = 0.5, 0.15, 4.0
_SERIES_EXAMINED, _ROWS_EXAMINED = 200, 1_000
_ASK_FOR_SCALE = "say which with percent=True or False (--units percent or decimal)."

Basis: TypeAlias = Literal["known", "given", "inferred", "assumed"]


class Reading(NamedTuple):
    """The units in which returns are taken, and on what basis.

    An argument ("given") outranks the data's own units ("known"). Failing both, the scale is
    "inferred" from the returns' size, and they are "assumed" to be log returns.

    Attributes:
        doubt: Why an inferred scale may be wrong. It is empty if no other is plausible.
    """

    percent: bool
    log: bool
    percent_basis: Basis
    log_basis: Basis
    doubt: str = ""

    @classmethod
    def of(cls, data: Dataset, percent: bool | None = None, log: bool | None = None) -> Self:
        for name, value in (("percent", percent), ("log", log)):
            if value is not None:
                require_bool(name, value)
        units, doubt = Units(percent, log).filled_from(data.units), ""
        is_percent = units.percent
        if is_percent is None:
            is_percent, doubt = _inferred_scale(data)
        return cls(
            bool(is_percent),
            units.log is None or bool(units.log),
            _basis(percent, data.units.percent, "inferred"),
            _basis(log, data.units.log, "assumed"),
            doubt,
        )

    def __str__(self) -> str:
        if self.percent_basis == self.log_basis:
            return f"{self.units} ({self.percent_basis})"
        scale = f"scale {self.percent_basis}{' but in doubt' if self.doubt else ''}"
        return f"{self.units} ({scale}, {'log' if self.log else 'simple'} {self.log_basis})"

    @property
    def units(self) -> Units:
        return Units(self.percent, self.log)

    def warn_if_in_doubt(self) -> None:
        if self.doubt:
            warn(
                f"The returns were taken as {'per cent' if self.percent else 'decimals'}, but "
                f"{self.doubt}. Their size allows the other reading too: {_ASK_FOR_SCALE}",
                DataWarning,
            )

    def require_no_doubt(self) -> None:
        """Refuse a figure in money, which the other scale would change a hundredfold."""
        if self.doubt:
            raise ValueError(
                f"Nothing says whether the returns are in per cent or decimals, and {self.doubt}. "
                f"A figure in money could be 100 times off, so {_ASK_FOR_SCALE}"
            )


def in_percent(data: Dataset) -> bool:
    """Unless it is known, infer it from the returns' size, and warn if that leaves doubt."""
    reading = Reading.of(data)
    reading.warn_if_in_doubt()
    return reading.percent


def _basis(given: bool | None, known: bool | None, otherwise: Basis) -> Basis:
    if given is not None:
        return "given"
    return otherwise if known is None else "known"


def _inferred_scale(data: Dataset) -> tuple[bool, str]:
    """Return whether per cent is the likelier scale, and any reason to doubt the choice."""
    spread = np.linspace(0, len(data.names) - 1, min(len(data.names), _SERIES_EXAMINED))
    some = data.take(np.argsort(data.names.map(str))[spread.astype(int)])
    periods, volatilities, drifts = periods_per_year(some), [], []
    for i, values in enumerate(some.values):
        returns, own_periods = values[np.isfinite(values)], None if periods is None else periods[i]
        if len(moves := returns[returns != 0][:_ROWS_EXAMINED]):
            with np.errstate(all="ignore"):
                # From the mean size, which a bad tick moves little.
                size = 1.3 * np.abs(moves).mean()
                volatilities.append(size * np.sqrt(own_periods or USUAL_TRADING_DAYS))
                drifts.append(_drifts_too_fast_for_decimals(returns, own_periods))
    if not volatilities:
        return False, ""
    volatility = float(np.nanmedian(volatilities))
    if volatility >= _CLEARLY_PERCENT:
        return True, ""
    if np.mean(drifts) >= 0.5:
        return True, "they gain too steadily for decimals, as bills in per cent do"
    if volatility > _CLEARLY_DECIMAL:
        doubt = f"their volatility may be {volatility:.3g}% or {100 * volatility:.3g}% a year"
        return volatility > _DECIMAL_BELOW, doubt
    like_percent = [_CLEARLY_PERCENT < each < 100 * _CLEARLY_DECIMAL for each in volatilities]
    if np.mean(like_percent) > _NOTABLE_SHARE:
        return False, "some series are too volatile for decimals"
    return False, ""


def _drifts_too_fast_for_decimals(returns: Floats, periods: float | None) -> bool:
    """Judge the yearly mean less two standard errors, so that a lucky year does not count."""
    per_year, deviation = periods or USUAL_TRADING_DAYS, returns.std()
    drift = per_year * (returns.mean() - 2 * deviation / np.sqrt(len(returns)))
    # Rows without dates may be months, whose drift would be overstated.
    if periods is not None and drift > _ABSURD_DRIFT:
        return True
    return bool(drift > max(_HIGH_DRIFT, _ABSURD_SHARPE * deviation * np.sqrt(per_year)))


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
