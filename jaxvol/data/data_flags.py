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
    screening, dates = data.screening if found is None else found, data.dates
    persistent, one_signed = (
        screening.autocorrelation > _LEVELS_AUTOCORRELATION,
        screening.one_signed > 0,
    )
    # Gross returns have one sign too, but no autocorrelation.
    levels = persistent | (one_signed & (screening.autocorrelation > _SOME_AUTOCORRELATION))
    if autoregressive:
        levels = (persistent & one_signed) | (screening.autocorrelation > _NEAR_UNIT_ROOT)
    enough = screening.nobs >= _MIN_OBSERVATIONS
    zero_inflated = many_zeros(
        screening.nobs, screening.zeros, screening.longest_zero_run, screening.final_zero_run
    )
    missed = len(dates) - 1 - screening.last_row
    ended = (
        (screening.nobs > 0) & (missed > _MAX_PERIODS_MISSED * screening.spacing) & data.synchronous
    )

    def zeros(i: int) -> str:
        share, run = screening.zeros[i] / screening.nobs[i], screening.longest_zero_run[i]
        return f"{share:.0%} zeros, up to {run:,.0f} in a row"

    def jumps(i: int) -> str:
        sizes = {
            screening.jump_row[i]: screening.jump_size[i],
            screening.last_jump_row[i]: screening.last_jump_size[i],
        }
        shown = [f"{size:+.3g} {when(dates, row)}" for row, size in sizes.items()]
        rest = int(screening.jumps[i]) - len(shown)
        return ", ".join([*shown, *[f"and {rest:,} more"] * (rest > 0)])

    return {
        "ended": Flag(ended, lambda i: f"last return {when(dates, screening.last_row[i])}"),
        "zero_returns": Flag(enough & zero_inflated, zeros),
        "levels": Flag(enough & levels),
        "jump": Flag(screening.jumps > 0, jumps),
    }


def near_unit_root(screening: Screening) -> Flag:
    """Return `levels` for a model that is meant for levels, where only prices are a mistake."""
    like_prices = (screening.one_signed > 0) & (screening.autocorrelation > _NEAR_UNIT_ROOT)
    return Flag(like_prices & (screening.nobs >= _MIN_OBSERVATIONS))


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
