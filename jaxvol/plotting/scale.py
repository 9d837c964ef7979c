"""The units of figures: returns in per cent, and volatility in per cent a year."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_bool
from jaxvol.data.dataset import Dataset
from jaxvol.data.frequency import periods_per_year, require_periods
from jaxvol.data.percent import in_percent

RETURN_LABEL = "return, %"


@dataclass(frozen=True)
class Scale:
    """What is not given is inferred on first use, so that a figure without units never warns.

    `series` is the position of the one that is drawn. All of them tell per cent from decimals.
    """

    data: Dataset
    percent: bool | None = None
    periods: float | None = None
    series: int | None = None

    def __post_init__(self) -> None:
        if self.percent is not None:
            require_bool("percent", self.percent)
        require_periods(self.periods)

    def of_series(self, position: int) -> Self:
        return replace(self, series=position)

    def returns(self, values: Any) -> Any:
        return values * (1.0 if self._in_percent else 100.0)

    def volatility(self, values: Any) -> Any:
        """Convert a column for each series, or any values of the chosen `series`."""
        if self._periods is None:
            return self.returns(values)
        periods = self._periods if self.series is None else self._periods[self.series]
        return self.returns(values) * np.sqrt(periods)

    @property
    def volatility_label(self) -> str:
        return f"volatility, % a {'period' if self._periods is None else 'year'}"

    @property
    def note(self) -> str:
        """Show an inferred reading, since a wrong one is out by a factor of 100."""
        if self.percent is not None:
            return ""
        return f"data read as {'per cent' if self._in_percent else 'decimals'}"

    @cached_property
    def _in_percent(self) -> bool:
        return in_percent(self.data) if self.percent is None else bool(self.percent)

    @cached_property
    def _periods(self) -> Floats | None:
        if self.periods is None:
            return periods_per_year(self.data)
        return np.full(len(self.data.names), float(self.periods))
