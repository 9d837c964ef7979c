"""The heterogeneous autoregression (HAR) of Corsi (2009), and its regressors.

    x[t + 1] = const + sum over the lags of b[lag] mean(x[t - lag + 1], ..., x[t]) + error

Log-HAR is the same for ln x. HARQ (Bollerslev, Patton and Quaedvlieg 2016) adds a multiple of
`(sqrt(RQ[t]) - mean sqrt(RQ)) x[t]`. The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from jaxvol._util.moving_sums import moving_sums
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_choice, require_count

MODELS = ("har", "loghar", "harq")
MIN_ROWS_PER_PARAMETER = 5
_LAG_NAMES = {1: "daily", 5: "weekly", 22: "monthly"}


@dataclass(frozen=True)
class HARModel:
    name: str
    lags: tuple[int, ...]

    @classmethod
    def of(cls, name: str, lags: Iterable[int]) -> Self:
        require_choice("model", name, MODELS)
        if not isinstance(lags, Iterable):
            raise TypeError(f"lags must list the days in each mean, as (1, 5, 22), not {lags!r}.")
        counts = tuple(require_count("lags", lag) for lag in lags)
        if not counts or list(counts) != sorted(set(counts)):
            raise ValueError(f"lags must rise, as (1, 5, 22) do, not {counts}.")
        if name == "harq" and counts[0] != 1:
            raise ValueError(f"harq varies the daily coefficient, so lags {counts} must include 1.")
        return cls(name, counts)

    def __str__(self) -> str:
        return f"{self.name}({','.join(map(str, self.lags))})"

    @property
    def in_logs(self) -> bool:
        return self.name == "loghar"

    @property
    def has_quarticity(self) -> bool:
        return self.name == "harq"

    @property
    def param_names(self) -> list[str]:
        means = [_LAG_NAMES.get(lag, f"mean[{lag}]") for lag in self.lags]
        return ["const", *means, *["quarticity"] * self.has_quarticity]

    @property
    def min_length(self) -> int:
        """The fewest observations that are fitted."""
        return self.lags[-1] + MIN_ROWS_PER_PARAMETER * len(self.param_names)

    def lead_and_steps(self, horizon: int) -> tuple[int, int]:
        """Return how far ahead the regression looks, and how many times it is then applied.

        HARQ has no model of future quarticity, so it forecasts directly. The others iterate.
        """
        return (horizon, 1) if self.has_quarticity else (1, horizon)


class Design(NamedTuple):
    """Series x position, with each series' observations moved to its start.

    Attributes:
        values: The measure, or for log-HAR its logarithm.
        roots: The square root of the quarticity, which has no positions unless the model is HARQ.
    """

    values: Floats
    roots: Floats
    lengths: Indices
    lags: Indices


def longest_lag(design: Design) -> int:
    return design.lags[len(design.lags) - 1]


def new_columns(design: Design) -> Floats:
    """Return room for one series' regressors and target. The first column stays the constant."""
    return np.ones((2 + len(design.lags) + bool(design.roots.shape[1]), design.values.shape[1]))


def fill_columns(design: Design, series: int, lead: int, columns: Floats) -> None:
    """Write the regressors known at each position, and last the value `lead` positions later.

    The quarticity's root is not demeaned here. That only shifts the daily coefficient, so it is
    done to the estimates, and all windows share these columns.
    """
    values, roots, length = design.values[series], design.roots[series], design.lengths[series]
    target = len(columns) - 1
    for j in range(len(design.lags)):
        if design.lags[j] == 1:
            columns[1 + j] = values
        else:
            moving_sums(values, length, design.lags[j], 1 / design.lags[j], columns[1 + j])
    for t in range(min(length, len(roots))):
        columns[target - 1, t] = roots[t] * values[t]
    for t in range(length - lead):
        columns[target, t] = values[t + lead]


def fill_ar_coefficients(lags: Indices, coefficients: Floats, ar: Floats) -> None:
    """Write the same model as an autoregression, whose `ar[i]` is for the value i + 1 days back."""
    for i in range(len(ar)):
        ar[i] = 0.0
    for j in range(len(lags)):
        share = coefficients[1 + j] / lags[j]
        for i in range(lags[j]):
            ar[i] += share
