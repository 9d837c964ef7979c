"""From the returns as given to the simple returns that weights apply to, and on to results."""

from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool
from jaxvol.data.dataset import Dataset
from jaxvol.data.frequency import periods_per_year
from jaxvol.warnings import DataWarning, warn

# The median series' volatility a year. Few markets have 200%, and few have under 2%.
_DECIMAL_BELOW, _CLEARLY_DECIMAL, _CLEARLY_PERCENT = 2.0, 1.2, 3.5
_USUAL_PERIODS, _SERIES_EXAMINED, _ROWS_EXAMINED = 252.0, 200, 1_000
# No portfolio of shares is levered this far.
_MAX_GROSS_SHARES, _DOUBTFUL = 20.0, (5.0, 80.0)


class Units(NamedTuple):
    """`per_decimal` is the size of a return of 100% in the data, and `result` that in results."""

    log: bool
    per_decimal: float
    result: float

    @classmethod
    def of(cls, data: Dataset, log: bool, percent: bool | None) -> "Units":
        require_bool("log", log)
        percent = _in_percent(data) if percent is None else percent
        require_bool("percent", percent)
        return cls(bool(log), *[100.0 if percent else 1.0] * 2)

    def for_weights(self, weights: Floats, money: bool | None) -> "Units":
        if money is None:
            gross, are_shares = np.abs(weights).sum(), abs(weights.sum() - 1) < 0.01
            money = bool(gross > _MAX_GROSS_SHARES and not are_shares)
            if self.per_decimal > 1 and not are_shares and _DOUBTFUL[0] < gross < _DOUBTFUL[1]:
                warn(
                    f"Weights whose sizes add up to {gross:.3g} were taken as "
                    f"{'money' if money else 'shares, with results in per cent'}. The other "
                    "reading differs by a factor of 100: say which with money=True or False.",
                    DataWarning,
                )
        require_bool("money", money)
        return self._replace(result=1.0 if money else self.per_decimal)

    def __str__(self) -> str:
        kind = (
            f"{'percent' if self.per_decimal > 1 else 'decimal'} {'log' if self.log else 'simple'}"
        )
        results = "per cent" if self.result > 1 else "the units of the weights"
        return f"{kind} returns, results in {results}"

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


def _in_percent(data: Dataset) -> bool:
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
