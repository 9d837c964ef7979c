"""Checks of the prices behind a measure, gathered over chunks of series."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag
from jaxvol._util.typing import Floats, Mask
from jaxvol.data.row_dates import show_label
from jaxvol.data.screening import screen_returns
from jaxvol.warnings import warn_of_series

# A message, which continues "For 2 of 40 series (A, B), ", and the series that fail the check.
Checks = dict[str, Mask]
# For each series, the particulars of its `jump` flag, or "".
Jumps = list[str]

# A 3-for-2 split moves the log price by 0.405, give or take that night's own return.
_LEAST_SPLIT = 0.35
# News of that size also widens the day's range, and a split does not.
_SPLIT_IN_RANGES = 5.0


def joined(chunks: Sequence[Checks]) -> Checks:
    return {message: np.concatenate([each[message] for each in chunks]) for message in chunks[0]}


def warn_of_failed_checks(checks: Checks, names: pd.Index) -> None:
    for message, affected in checks.items():
        warn_of_series(names, affected, f"For $count series ($names), {message}")


def find_jumps(returns: Floats, label: Callable[[int, int], Any], what: str = "return") -> Jumps:
    """Screen series x time as a fit's returns are screened. `label` names a series' column."""
    screening, jumps = screen_returns(returns), [""] * len(returns)
    for i in np.flatnonzero(screening.jumps).tolist():
        at, rest = show_label(label(i, int(screening.jump_row[i]))), int(screening.jumps[i]) - 1
        jumps[i] = f"{what} {screening.jump_size[i]:+.3g} at {at}{_and_more(rest)}"
    return jumps


def find_splits(overnight: Floats, open_to_close: Floats, ranges: Floats, dates: pd.Index) -> Jumps:
    """Find the log returns (series x time) that look like unadjusted splits.

    Overnight returns are screened as part of the whole day's, because beside other nights every
    earnings announcement is a jump. The day's range serves where a series is too short or too
    volatile for that screen.
    """
    jumps = find_jumps(overnight + open_to_close, lambda _, row: dates[row])
    sizes = np.abs(overnight)
    splits = (sizes > _LEAST_SPLIT) & (sizes > _SPLIT_IN_RANGES * ranges)
    for i in np.flatnonzero(splits.any(axis=1)).tolist():
        row, rest = int(np.where(splits[i], sizes[i], 0).argmax()), int(splits[i].sum()) - 1
        jumps[i] = f"overnight return {overnight[i, row]:+.3g} at {show_label(dates[row])}"
        jumps[i] += _and_more(rest)
    return jumps


def _and_more(count: int) -> str:
    return f" and {count:,} more" if count else ""


def either(first: Jumps, second: Jumps) -> Jumps:
    return [", ".join(filter(None, pair)) for pair in zip(first, second, strict=True)]


def jump_flag(jumps: Jumps) -> Flag:
    return Flag(np.array([bool(each) for each in jumps], dtype=bool), jumps.__getitem__)
