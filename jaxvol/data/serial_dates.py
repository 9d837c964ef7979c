"""Dates that are counts: days from a program's epoch, and Unix times."""

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats

# The count on the first day of 1970 in spreadsheets, in R, in SAS and Stata, and in MATLAB.
_EPOCHS = (25_569, 0, 3_653)
_MATLAB_EPOCH = 719_529
# Fewer days than this say too little about which weekdays they avoid.
_MIN_DAYS = 20
# The seconds from 1970 to March 1973, and to 2100.
_EARLY, _LATE = 1e8, 4.1e9


def serial_dates(text: pd.Series) -> pd.Series | None:
    """Return the dates that numbers stand for, or None if they are no known count."""
    if not text.str.fullmatch(r"-?[0-9]{1,19}(?:[.,][0-9]+)?(?:[eE]\+?[0-9]+)?").all():
        return None
    counts = np.array([float(cell.replace(",", ".")) for cell in text])
    micros = _from_days(counts)
    if micros is None and (micros := _from_unix_times(counts)) is None:
        return None
    return pd.Series(micros.round().astype(np.int64).astype("datetime64[us]"), text.index)


def _from_days(counts: Floats) -> Floats | None:
    if counts.min() >= 660_000 and counts.max() <= 770_000:
        days = counts - _MATLAB_EPOCH
    elif counts.min() >= 10_000 and counts.max() <= 80_000:
        days = counts - next(
            filter(lambda epoch: _on_weekdays(counts - epoch), _EPOCHS), _EPOCHS[0]
        )
    else:
        return None
    return (days * 86_400).round() * 1e6


def _on_weekdays(days: Floats) -> bool:
    """Say whether days from 1970 are past trading days. The epochs fall on different weekdays."""
    dates = np.floor(days).astype(np.int64).astype("datetime64[D]")
    past = dates.max() <= np.datetime64("today")
    return bool(len(days) >= _MIN_DAYS and past and np.is_busday(dates).all())


def _from_unix_times(counts: Floats) -> Floats | None:
    """Read counts of s, ms, us or ns. Before 1970 they are negative."""
    for power in range(4):
        seconds = counts / 1000.0**power
        sizes = np.sort(np.abs(seconds))
        if sizes[-1] <= _LATE:
            break
    else:
        return None
    # Small numbers are times near 1970 only if whole minutes apart. Others may mix two units.
    if sizes[0] < _EARLY:
        steps = np.diff(np.unique(seconds))
        if not len(steps) or (steps % 60).any() or steps.max() > _EARLY:
            return None
    return counts * 1000.0 ** (2 - power)
