"""The kinds of concern about a series: their names, weights and meanings."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.flags import MEANINGS
from jaxvol._util.status import EXPLANATIONS, Status

# A fault this many rows back has little weight left in today's volatility.
RECENT_ROWS = 60
_RECENT_FAULT = 100


class Kind(NamedTuple):
    """A `fault` makes the series' figures untrustworthy. Rows are ordered by `weight`."""

    label: str
    weight: int
    fault: bool
    meaning: str


_TICK = "The volatility after it and the estimates are distorted. Correct the price and fit again."
KINDS = {
    "ended": Kind(
        "No recent price",
        20,
        True,
        "There is no figure for tomorrow. If it still trades, add the missing prices.",
    ),
    "late": Kind(
        "Late price",
        50,
        True,
        "The figures miss whatever has happened since. Add the missing prices.",
    ),
    "stale": Kind(
        "Stale price",
        45,
        True,
        "An unchanged price hides risk, and the catching up looks like a shock. Check the feed.",
    ),
    "tick": Kind("Bad tick?", 50, True, _TICK),
    "split": Kind(
        "Unadjusted split?", 50, True, _TICK.replace("Correct the price", "Use adjusted prices")
    ),
    "jump": Kind(
        "Extreme return",
        48,
        True,
        "It may be news, a split, a spin-off or a wrong price. Check it: it distorts the fit.",
    ),
    "levels": Kind("Not returns", 90, True, MEANINGS["levels"]),
    "unfitted": Kind("Not fitted", 25, True, "There are no figures."),
    "unconverged": Kind("Not converged", 55, True, EXPLANATIONS[Status.MAX_ITER]),
    "non_invertible": Kind("Unstable model", 45, True, MEANINGS["non_invertible"]),
    "misdated_measure": Kind("Misdated measure", 55, True, MEANINGS["misdated_measure"]),
    "extreme_measure": Kind("Extreme measure", 40, True, MEANINGS["extreme_measure"]),
    "red": Kind(
        "VaR too small",
        58,
        True,
        "The backtest is in the Basel red zone. Prefer a fat-tailed model, such as gjr+t.",
    ),
    "ignored": Kind(
        "Volatility too low",
        95,
        True,
        "The model does not respond to the fall, so the VaR is too small. Prefer gjr+t.",
    ),
    "high": Kind("High volatility", 80, False, ""),
    "rise": Kind("Sharp rise", 70, False, ""),
    "breach": Kind("VaR breached", 60, False, ""),
    "rejected": Kind(
        "Backtest failed",
        18,
        False,
        "Up to one sound series in ten fails one of the two tests by chance.",
    ),
    "crash": Kind(
        "Market-wide move", 16, False, "Most series moved with it, so it is taken as real."
    ),
    "zero_returns": Kind("Thin trading", 15, False, MEANINGS["zero_returns"]),
    "missing_measure": Kind("Gaps in the measure", 12, False, MEANINGS["missing_measure"]),
    "integrated": Kind("No mean reversion", 10, False, MEANINGS["integrated"]),
    "no_arch": Kind("No volatility clustering", 8, False, MEANINGS["no_arch"]),
}
# The other flags keep their own names.
KINDS |= {
    name: Kind(name.replace("_", " ").capitalize(), 5, False, meaning)
    for name, meaning in MEANINGS.items()
    if name not in KINDS
}


class Concern(NamedTuple):
    """`age` is the number of rows since a fault in the data, if it has a date."""

    kind: str
    detail: str
    age: float = np.inf

    @property
    def is_recent_fault(self) -> bool:
        return self.age <= RECENT_ROWS

    @property
    def weight(self) -> int:
        return _RECENT_FAULT if self.is_recent_fault else KINDS[self.kind].weight
