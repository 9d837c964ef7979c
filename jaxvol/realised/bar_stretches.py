"""Stretches of daily bars that are wrong throughout, though many of their bars look possible.

Every array is series x time, and prices are in logarithms.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.realised.trailing import trailing_mean

# An adjustment shows in at least this many prices outside the range, at most so many days apart.
_MIN_WITNESSES, _MAX_GAP = 5, 125
# The days before or after a witness that must be consistent with its factor.
_NEIGHBOURS = 20
# An adjustment errs on one side only, but for the odd bad bar.
_MAX_OPPOSITE_SHARE = 0.25
# It leaves about as many prices just inside the range as just outside. Bad bars leave far more.
_MAX_MISSES = 2
# A stretch runs past its last witness for this many mean gaps between the last few witnesses. With
# five geometric gaps, a longer wait for the next has a probability of about (1 + 10/5)^-5 = 0.4%.
_MARGIN_IN_GAPS, _GAPS_AVERAGED = 10, 5
# Back-adjustment reaches the first day, so a stretch that starts near it is taken to start there.
_MARGINS_TO_START = 3
_COPY_WINDOW, _COPY_SHARE = 20, 0.89
_MIN_COPIES_OUTSIDE, _SHARE_COPIES_OUTSIDE = 3, 0.02


def adjusted_stretches(price: Floats, high: Floats, low: Floats, slack: Floats) -> Mask:
    """Return the days on which `price` seems to carry a factor that the high and low lack.

    A small factor pushes the price out of the range only when it was near that edge. Those days,
    the witnesses, mark out the stretch. `slack` is the allowance for rounding, and is NaN on days
    that have no range.
    """
    under, over = low - price - slack, price - high - slack
    found = np.zeros(price.shape, dtype=bool)
    for beyond, opposite in ((under, over), (over, under)):
        for i in np.flatnonzero((beyond > 0).sum(axis=1) >= _MIN_WITNESSES):
            days = np.flatnonzero(~np.isnan(beyond[i]))
            for first, last in _one_sided(beyond[i, days], -opposite[i, days]):
                found[i, days[first] : days[last] + 1] = True
    return found


def _one_sided(beyond: Floats, room: Floats) -> list[tuple[int, int]]:
    """Return the first and last day of each stretch of one series.

    Args:
        beyond: How far the price is past one edge of the range.
        room: How far it is short of the other edge.
    """
    # A factor that takes the price some way past one edge keeps it at least as far from the other
    # edge on the days around. An isolated bad price does not, and so is no witness.
    least_room = [
        minimum_filter1d(room, _NEIGHBOURS + 1, mode="nearest", origin=shift)
        for shift in (_NEIGHBOURS // 2, -(_NEIGHBOURS // 2))
    ]
    witnesses = np.flatnonzero((beyond > 0) & (beyond <= np.maximum(*least_room)))
    stretches = []
    for chain in np.split(witnesses, np.flatnonzero(np.diff(witnesses) > _MAX_GAP) + 1):
        if len(chain) < _MIN_WITNESSES or not _is_shifted(chain, beyond, room):
            continue
        before, after = _margin(chain), _margin(chain[::-1])
        first = 0 if chain[0] <= _MARGINS_TO_START * before else int(chain[0]) - before
        stretches.append((first, min(int(chain[-1]) + after, len(beyond) - 1)))
    return stretches


def _is_shifted(chain: Indices, beyond: Floats, room: Floats) -> bool:
    """Say whether the days between these witnesses seem to share their factor."""
    between = slice(chain[0], chain[-1])
    opposite = (room[between] < 0).sum()
    near_misses = ((beyond[between] <= 0) & (beyond[between] > -beyond[chain].min())).sum()
    return opposite <= _MAX_OPPOSITE_SHARE * len(chain) and near_misses <= _MAX_MISSES * len(chain)


def _margin(chain: Indices) -> int:
    return int(_MARGIN_IN_GAPS * np.abs(np.diff(chain[: _GAPS_AVERAGED + 1])).mean())


def copied_stretches(equal: Mask, moving: Mask) -> Mask:
    """Return the `equal` days in any run of 20 `moving` days of which 18 or more are so."""
    equal, found = equal & moving, np.zeros(equal.shape, dtype=bool)
    some = np.flatnonzero(equal.sum(axis=1) >= _COPY_SHARE * _COPY_WINDOW)
    equal, moving = equal[some], moving[some]
    ends = trailing_mean(equal, moving, _COPY_WINDOW) >= _COPY_SHARE
    # A day is in such a run if one ends within the window that starts with that day.
    place = moving.cumsum(axis=1)
    next_end = np.minimum.accumulate(np.where(ends, place, np.inf)[:, ::-1], axis=1)[:, ::-1]
    found[some] = equal & (next_end - place < _COPY_WINDOW)
    return found


def filled_in_opens(equal: Mask, moving: Mask, outside: Mask) -> Mask:
    """Return the stretches whose opens are the previous close, at which the day did not trade.

    Where trading never stops, or for an index, the day does start at the previous close. Its range
    then holds that price, and the bar is a sound one of the whole day.
    """
    found = np.zeros(equal.shape, dtype=bool)
    some = np.flatnonzero((equal & outside).sum(axis=1) >= _MIN_COPIES_OUTSIDE)
    copies = copied_stretches(equal[some], moving[some])
    needed = np.maximum(_SHARE_COPIES_OUTSIDE * copies.sum(axis=1), _MIN_COPIES_OUTSIDE)
    found[some] = copies & ((copies & outside[some]).sum(axis=1) >= needed)[:, None]
    return found
