"""The quantile and expected shortfall of one return, given its conditional moments."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol.estimation.filtering import FilteredPaths
from jaxvol.estimation.fitted_state import OutputReader
from jaxvol.forecasting.innovations import Innovations

_EDGE = 1e-12
_BISECTIONS = 14


def return_tail(
    innovations: Innovations,
    level: float,
    shortfall: bool,
    read_outputs: OutputReader,
    paths: Callable[[], FilteredPaths],
    times: slice,
) -> Floats:
    """Return series x time.

    `paths` gives the model's moments. `times` picks the same rows of the probabilities of a trade.
    """
    # First, since a tail's residuals bring the paths with them.
    tail, fitted = innovations.tail(level, shortfall, read_outputs), innovations.fitted
    mean, volatility = paths()
    found = mean + volatility * tail
    if len(zero_inflated := np.flatnonzero(fitted.zero_inflated)):
        theirs = replace(innovations, fitted=fitted.take(zero_inflated))

        def given_a_trade(levels: Floats, shortfall: bool) -> Floats:
            levels = levels.clip(_EDGE, 1 - _EDGE)
            return mean[zero_inflated] + volatility[zero_inflated] * theirs.tail(
                levels, shortfall, read_outputs
            )

        found[zero_inflated] = _with_mass_at_zero(
            given_a_trade, fitted.trade_probability[:, times], level, shortfall
        )
    return found


def _with_mass_at_zero(
    tail: Callable[[Floats, bool], Floats], probability: Floats, level: float, shortfall: bool
) -> Floats:
    """Return the figure of a return that is 0, or with this probability has the `tail` given."""
    # The levels, given a trade, if the quantile is a loss and if it is a gain.
    loss, gain = level / probability, 1 - (1 - level) / probability
    lower, upper = tail(loss, False), tail(gain, False)
    is_loss, is_gain = (lower < 0) & (loss < 1), (upper > 0) & (gain > 0)
    if not shortfall:
        return np.select([is_loss, is_gain, ~np.isnan(lower)], [lower, upper, 0.0], np.nan)
    share = np.where(is_loss, loss, gain)
    if (on_the_mass := ~(is_loss | is_gain | np.isnan(lower))).any():
        low, high = gain.clip(0, 1), loss.clip(0, 1)
        for _ in range(_BISECTIONS):  # For the probability of a loss.
            negative = tail(middle := (low + high) / 2, False) < 0
            low, high = np.where(negative, middle, low), np.where(negative, high, middle)
        share = np.where(on_the_mass, low, share)
    return probability * share / level * tail(share, True)
