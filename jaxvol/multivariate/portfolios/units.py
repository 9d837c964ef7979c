"""From the returns as given to the simple returns that weights apply to, and on to results."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool
from jaxvol.data.dataset import Dataset
from jaxvol.data.percent import in_percent
from jaxvol.warnings import DataWarning, warn

# Weights whose sizes add up to more are money, since no portfolio is levered this far.
_MAX_GROSS_SHARES = 20.0
_AMBIGUOUS_GROSS = 5.0, 80.0


class Units(NamedTuple):
    """How to read the returns, and how to state results.

    Attributes:
        log: Whether the data are log returns, or else simple ones.
        per_decimal, result: The size of a return of 100%, in the data and in results.
        money: Whether the weights are amounts of money, or else shares.
    """

    log: bool
    per_decimal: float
    result: float
    money: bool = False

    @classmethod
    def of(cls, data: Dataset, log: bool, percent: bool | None) -> "Units":
        require_bool("log", log)
        percent = in_percent(data) if percent is None else percent
        require_bool("percent", percent)
        per_decimal = 100.0 if percent else 1.0
        return cls(bool(log), per_decimal, per_decimal)

    def for_weights(self, weights: Floats, money: bool | None) -> "Units":
        if money is None:
            money = is_money(weights, warn_if_unclear=self.per_decimal > 1)
        require_bool("money", money)
        return self._replace(result=1.0 if money else self.per_decimal, money=bool(money))

    def __str__(self) -> str:
        scale = "percent" if self.per_decimal > 1 else "decimal"
        kind = "log" if self.log else "simple"
        results = "per cent" if self.result > 1 else "the units of the weights"
        return f"{scale} {kind} returns, results in {results}"

    def simple(self, returns: Floats) -> Floats:
        """Return decimal simple returns."""
        return np.expm1(returns / self.per_decimal) if self.log else returns / self.per_decimal

    def compounded(self, returns: Floats, axis: int) -> Floats:
        """Return the decimal simple return of holding over the periods along an axis."""
        if self.log:
            return self.simple(returns.sum(axis=axis))
        return np.maximum(1 + self.simple(returns), 0).prod(axis=axis) - 1

    def growth(self, mean: Floats, variance: Floats) -> Floats:
        """Return the expected gross return, from the moments of decimal returns summed."""
        return np.exp(mean + variance / 2) if self.log else np.exp(mean)


def is_money(weights: Floats, *, warn_if_unclear: bool) -> bool:
    """Tell amounts of money from shares of a portfolio."""
    gross, are_shares = np.abs(weights).sum(), abs(weights.sum() - 1) < 0.01
    money = bool(gross > _MAX_GROSS_SHARES and not are_shares)
    if warn_if_unclear and not are_shares and _AMBIGUOUS_GROSS[0] < gross < _AMBIGUOUS_GROSS[1]:
        warn(
            f"Weights whose sizes add up to {gross:.3g} were taken as "
            f"{'money' if money else 'shares, with results in per cent'}. The other "
            "reading differs by a factor of 100: say which with money=True or False.",
            DataWarning,
        )
    return money
