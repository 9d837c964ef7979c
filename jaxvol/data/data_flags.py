"""The flags that a data set raises, whatever is fitted to it."""

import pandas as pd

from jaxvol._util.flags import Flag, Flags
from jaxvol._util.typing import Mask
from jaxvol.data.dataset import Dataset
from jaxvol.data.row_dates import show_label
from jaxvol.data.screening import Screening, many_zeros

# A series has ended when it has missed more than this many of its own periods.
_MAX_PERIODS_MISSED = 5
_MIN_OBSERVATIONS = 20
_SOME_AUTOCORRELATION, _LEVELS_AUTOCORRELATION, _NEAR_UNIT_ROOT = 0.2, 0.8, 0.95


def data_flags(
    data: Dataset, found: Screening | None = None, *, autoregressive: bool = False
) -> dict[str, Flag]:
    """Flag the returns. An `autoregressive` model may be meant for stationary levels."""
    seen, dates = data.screening if found is None else found, data.dates
    persistent, one_signed = seen.autocorrelation > _LEVELS_AUTOCORRELATION, seen.one_signed > 0
    # Gross returns have one sign too, but no autocorrelation.
    levels = persistent | (one_signed & (seen.autocorrelation > _SOME_AUTOCORRELATION))
    if autoregressive:
        levels = (persistent & one_signed) | (seen.autocorrelation > _NEAR_UNIT_ROOT)
    enough = seen.nobs >= _MIN_OBSERVATIONS
    zero_inflated = many_zeros(seen.nobs, seen.zeros, seen.longest_zero_run, seen.final_zero_run)
    missed = len(dates) - 1 - seen.last_row
    ended = (seen.nobs > 0) & (missed > _MAX_PERIODS_MISSED * seen.spacing) & data.synchronous

    def zeros(i: int) -> str:
        share, run = seen.zeros[i] / seen.nobs[i], seen.longest_zero_run[i]
        return f"{share:.0%} zeros, up to {run:,.0f} in a row"

    def jumps(i: int) -> str:
        sizes = {seen.jump_row[i]: seen.jump_size[i], seen.last_jump_row[i]: seen.last_jump_size[i]}
        shown = [f"{size:+.3g} {when(dates, row)}" for row, size in sizes.items()]
        rest = int(seen.jumps[i]) - len(shown)
        return ", ".join([*shown, *[f"and {rest:,} more"] * (rest > 0)])

    return {
        "ended": Flag(ended, lambda i: f"last return {when(dates, seen.last_row[i])}"),
        "zero_returns": Flag(enough & zero_inflated, zeros),
        "levels": Flag(enough & levels),
        "jump": Flag(seen.jumps > 0, jumps),
    }


def near_unit_root(seen: Screening) -> Flag:
    """Return `levels` for a model that is meant for levels, where only prices are a mistake."""
    like_prices = (seen.one_signed > 0) & (seen.autocorrelation > _NEAR_UNIT_ROOT)
    return Flag(like_prices & (seen.nobs >= _MIN_OBSERVATIONS))


def days_flag(affected: Mask, observed: Mask, dates: pd.Index) -> Flag:
    """Flag the series with any `affected` day among those `observed`, both series x time."""
    counts, days = affected.sum(axis=1), observed.sum(axis=1)
    last = affected.shape[1] - 1 - affected[:, ::-1].argmax(axis=1) if affected.size else counts

    def detail(i: int) -> str:
        return f"{counts[i]:,} of {days[i]:,} days, the last {when(dates, last[i])}"

    return Flag(counts > 0, detail)


def without_ended(flags: Flags) -> dict[str, Flag]:
    """Return the flags that matter to a result which does not forecast from the last date."""
    return {name: flag for name, flag in flags.items() if name != "ended"}


def when(dates: pd.Index, row: float) -> str:
    return f"{'in row' if isinstance(dates, pd.RangeIndex) else 'on'} {show_label(dates[int(row)])}"
