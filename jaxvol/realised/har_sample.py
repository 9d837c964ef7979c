"""The heterogeneous autoregression (HAR) of Corsi (2009), its regressors and its usable days.

    x[t + 1] = const + sum over the lags of b[lag] mean(x[t - lag + 1], ..., x[t]) + error

Log-HAR is the same for ln x. HARQ (Bollerslev, Patton and Quaedvlieg 2016) adds a multiple of
`(sqrt(RQ[t]) - mean sqrt(RQ)) x[t]`. The loops keep to what `jaxvol_kernels.compiled` takes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxvol._util.flags import Flag, taken
from jaxvol._util.moving_sums import moving_sums
from jaxvol._util.ragged import leading
from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import require_choice, require_count
from jaxvol.data.align import align, warn_of
from jaxvol.data.data_flags import data_flags, days_flag, when
from jaxvol.data.dataset import Dataset
from jaxvol.data.on_disk import as_scan

MODELS = ("har", "loghar", "harq")
MIN_ROWS_PER_PARAMETER = 5
_LAG_NAMES = {1: "daily", 5: "weekly", 22: "monthly"}
# About half of all returns are negative, and only a stray value of a measure is.
_MAX_NEGATIVE_SHARE = 0.25
# A measure changes by a third or more of its level from day to day, and a price by a fiftieth.
_MIN_RELATIVE_CHANGE = 0.08
_DAYS_EXAMINED = 250
_NOT_VARIANCES = (
    "over a quarter of the values are negative, as returns or logarithms are. Give daily "
    "variances, such as those of jv.realised.from_ohlc; model='loghar' takes their logs itself."
)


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
        return ["const", *means, "quarticity"] if self.has_quarticity else ["const", *means]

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
    regressors = 1 + len(design.lags) + (1 if design.roots.shape[1] else 0)
    return np.ones((regressors + 1, design.values.shape[1]))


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


@dataclass(frozen=True)
class Sample:
    """A measure and its quarticity as given, series x time, and the days that are `usable`.

    A position counts a series' usable days from 0, whereas a row is one of the table's.
    """

    model: HARModel
    data: Dataset
    quarticity: Floats | None
    usable: Mask

    @classmethod
    def read(cls, model: HARModel, x: Any, quarticity: Any) -> Self:
        if model.has_quarticity and quarticity is None:
            raise ValueError("harq needs quarticity=, the realised quarticity of each day of x.")
        if quarticity is not None and not model.has_quarticity:
            raise ValueError(f"{model.name} takes no quarticity. Drop it, or use model='harq'.")
        given = {"x": x} if quarticity is None else {"x": x, "quarticity": quarticity}
        tables = {name: _in_memory(table) for name, table in given.items()}
        data, (values, *others) = align(tables, optional=["quarticity"])
        if not values.size:
            raise ValueError("x has no rows. Give one for each day.")
        usable = (values > 0 if model.in_logs else values >= 0) & (values < np.inf)
        for other in others:
            usable &= (other >= 0) & (other < np.inf)
        sample = cls(model, data, others[0] if others else None, usable)
        if (signed := sample.signed).any() and (signed | (sample.lengths == 0)).all():
            raise ValueError(f"In x, {_NOT_VARIANCES}")
        warn_of(data, signed, _NOT_VARIANCES)
        return sample

    def take(self, series: Indices | slice, *, single: bool = False) -> Self:
        quarticity = None if self.quarticity is None else self.quarticity[series]
        data = self.data.take(series, single=single)
        return replace(self, data=data, quarticity=quarticity, usable=self.usable[series])

    @cached_property
    def lengths(self) -> Indices:
        lengths = np.full(len(self.usable), self.usable.shape[1])
        ragged = ~self.usable.all(axis=1)
        lengths[ragged] = self.usable[ragged].sum(axis=1, dtype=np.int32)
        return lengths

    @cached_property
    def last_rows(self) -> Indices:
        """The row of each series' last usable day, or -1."""
        return np.where(self.lengths > 0, _last_true(self.usable), -1)

    @cached_property
    def signed(self) -> Mask:
        """Whether each series has too many negative values to be a variance."""
        values, signed = self.data.values, np.zeros(len(self.usable), dtype=bool)
        some = self._lowest < 0
        known = (~np.isnan(values[some])).sum(axis=1)
        signed[some] = (values[some] < 0).sum(axis=1) > _MAX_NEGATIVE_SHARE * known
        return signed

    @cached_property
    def levels(self) -> Floats:
        """The measure, series x position."""
        return self._packed(self.data.values)

    @cached_property
    def design(self) -> Design:
        values, roots = self.levels, np.empty((len(self.usable), 0))
        if self.model.in_logs:
            values = np.log(values, out=np.zeros_like(values), where=values > 0)
        if self.quarticity is not None:
            roots = np.sqrt(self._packed(self.quarticity))
        return Design(values, roots, self.lengths, np.array(self.model.lags, dtype=np.int64))

    def rows_at(self, series: Indices, positions: Indices) -> Indices:
        offsets = np.cumsum(self.lengths) - self.lengths
        return np.flatnonzero(self.usable)[offsets[series] + positions] % self.usable.shape[1]

    def on_dates(self, series: Indices, positions: Indices, values: Floats) -> Floats:
        """Return series x time, with these values at these positions and NaN elsewhere."""
        table = np.full(self.usable.shape, np.nan)
        table[series, self.rows_at(series, positions)] = values
        return table

    def describe(self, series: int, position: int) -> str:
        """Return one value with its date."""
        row = np.flatnonzero(self.usable[series])[position]
        return f"{self.data.values[series, row]:.3g} {when(self.data.dates, row)}"

    def flags(self) -> dict[str, Flag]:
        return {
            "ended": self.ended(),
            "levels": self._like_prices(),
            "missing_measure": self._missing_measure(),
        }

    def ended(self) -> Flag:
        # Screening takes as long as the fit, so only the series that might have ended get it.
        dates, last = self.data.dates, self.last_rows
        early = last < len(dates) - 1
        raised = early.copy()
        if early.any():
            marks = np.where(self.usable[early], 0.0, np.nan)
            part = replace(self.data.take(np.flatnonzero(early)), source=marks)
            raised[early] = data_flags(part)["ended"].raised
        return Flag(raised, lambda i: f"last value {when(dates, last[i])}")

    @cached_property
    def _lowest(self) -> Floats:
        return np.fmin.reduce(self.data.values, axis=1)

    def _packed(self, values: Floats) -> Floats:
        if (self.lengths == self.usable.shape[1]).all():
            return np.ascontiguousarray(values)
        # A loop over series is several times quicker than `left_packed` and its masks.
        packed = np.zeros(values.shape)
        for series, length in enumerate(self.lengths.tolist()):
            packed[series, :length] = values[series][self.usable[series]]
        return packed

    def _like_prices(self) -> Flag:
        first = self.levels[:, :_DAYS_EXAMINED]
        live = leading(self.lengths - 1, first.shape[1] - 1)
        with np.errstate(all="ignore"):
            change = np.abs(np.diff(first)).sum(axis=1, where=live) / first.sum(axis=1)
        smooth = (change > 0) & (change < _MIN_RELATIVE_CHANGE)
        return Flag(
            smooth & (self.lengths >= self.model.min_length),
            lambda i: f"changes by {change[i]:.1%} a day, like a price or a moving average",
        )

    def _missing_measure(self) -> Flag:
        values = self.data.values
        given = ~np.isnan(values)
        first, last = given.argmax(axis=1), _last_true(given)
        has_gaps = given.any(axis=1) & (self.lengths <= last - first)
        some = has_gaps | (self._lowest == 0)
        rows = np.arange(values.shape[1])
        inside = (rows >= first[some, None]) & (rows <= last[some, None])
        affected = inside & (~self.usable[some] | (values[some] == 0))
        flags = {"missing_measure": days_flag(affected, inside, self.data.dates)}
        return taken(flags, np.where(some, np.cumsum(some) - 1, -1))["missing_measure"]


def _last_true(mask: Mask) -> Indices:
    last = np.full(len(mask), mask.shape[1] - 1)
    early = ~mask[:, -1]
    last[early] -= mask[early, ::-1].argmax(axis=1)
    return last


def _in_memory(table: Any) -> Any:
    if not isinstance(table, Dataset) and as_scan(table) is None:
        return table
    data = Dataset.of(table, returns=False)
    return data.over_time(data.values)
