"""Whether a portfolio's tail comes from the model's distribution, or from its own residuals."""

import math
from typing import NamedTuple

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_probability
from jaxvol.forecasting.innovations import beyond_sample
from jaxvol.models import Distribution, Normal, StudentT
from jaxvol.risk.backtests.api import warn_of_confidence
from jaxvol.warnings import DataWarning, warn

METHODS = ("auto", "model", "empirical")
_MIN_TO_TEST = 100
# The 5% points of the Anderson-Darling statistic for a known distribution, and of the normal.
_ANDERSON_DARLING, _ONE_SIDED = 2.492, 1.645
_NODES = 512


class ErrorDistribution(NamedTuple):
    """That of a portfolio's standardised residual. Sums of normal or t errors are such again."""

    dist: Distribution
    params: dict[str, float]

    @classmethod
    def of(cls, nu: float) -> "ErrorDistribution":
        return cls(StudentT(), {"nu": nu}) if math.isfinite(nu) else cls(Normal(), {})

    def tail(self, level: float) -> Floats:
        """Return the quantile, and then equally likely values below it, with the right mean."""
        probabilities = level * np.append(1.0, (np.arange(_NODES) + 0.5) / _NODES)
        values = np.array(self.dist.quantile(self.params, probabilities))
        values[1] += _NODES * (self.dist.tail_mean(self.params, level) - values[1:].mean())
        return values

    def is_rejected_by(self, residuals: Floats) -> bool:
        """Test the whole distribution, and the count in its lowest 1%, each at the 5% level."""
        if (count := len(residuals)) < _MIN_TO_TEST:
            return False
        u = np.clip(self.dist.cdf(self.params, np.sort(residuals)), 1e-15, 1 - 1e-15)
        weights = 2 * np.arange(count) + 1
        statistic = -count - np.mean(weights * (np.log(u) + np.log1p(-u[::-1])))
        excess = (np.count_nonzero(u < 0.01) - 0.5 - 0.01 * count) / math.sqrt(0.0099 * count)
        return bool(statistic > _ANDERSON_DARLING or excess > _ONE_SIDED)

    def is_replaced(self, method: str, residuals: Floats) -> bool:
        return method == "empirical" or (method == "auto" and self.is_rejected_by(residuals))


def checked_level(level: float, method: str) -> float:
    require_choice("method", method, METHODS)
    warn_of_confidence(level := require_probability("level", level, "0.01 for the worst 1%"))
    return level


def warn_of_few_residuals(level: float, count: int) -> None:
    if beyond_sample(level, count):
        warn(
            f"The level {level:g} lies beyond the worst of the portfolio's {count:,} past days, so "
            "the result understates the risk. Use dist='t' with method='model'.",
            DataWarning,
        )
