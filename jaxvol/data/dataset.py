"""Returns with their labels, regressors and other inputs."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol._util.validation import nearest
from jaxvol.data.calendar import blank_padding
from jaxvol.data.on_disk import OnDisk, as_scan
from jaxvol.data.reader import read_table
from jaxvol.data.row_dates import dates_in
from jaxvol.data.screening import Screening, screen_returns
from jaxvol.data.table import Rows, Table
from jaxvol.data.units import Units
from jaxvol.parallel.chunks import slices

# Results lose their series axis for one series given alone. `Any` stands for that case, so that
# callers need not narrow a union.
SeriesOrScalar: TypeAlias = pd.Series | Any
FrameOrSeries: TypeAlias = pd.DataFrame | Any
# New rows are checked against this many earlier ones.
RECENT_ROWS = 250


@dataclass(frozen=True)
class Dataset:
    """Returns as series x time, with their labels and the regressors (time x column) they share.

    `single` results lose the series axis. `series_inputs` (series x time x column) are what a step
    reads after the regressors, and differs from series to series. `given` is how the user laid out
    the rows. Series that are not `synchronous` share no calendar, and are padded at the end.
    `blanks_padding` says whether later rows lose their padding and halts, as these did.
    """

    source: Floats | OnDisk
    names: pd.Index
    dates: pd.Index
    single: bool
    regressors: Floats
    series_inputs: Floats
    given: Rows | None = None
    synchronous: bool = True
    units: Units = Units()  # noqa: RUF009
    blanks_padding: bool = True

    @classmethod
    def of(cls, data: Any, *, lazy: bool = False, returns: bool = True) -> Self:
        """Read the user's data. If `lazy`, what is on disk stays there.

        Unless they are something else than `returns`, zeros that only pad them are left out.
        """
        if isinstance(data, cls):
            return data
        if (scan := as_scan(data)) is not None:
            values: Floats | OnDisk = scan._values
            if not lazy:
                values, quality_flags = scan._values.whole
                scan._values.warn(scan.columns, quality_flags)
            scanned = cls._without_inputs(values, scan.columns, scan.index, single=False)
            return replace(scanned, units=scan._units)
        table = read_table("data", data)
        table.warn_of_order()
        dataset = cls.from_table(table)
        if returns:
            blank_padding(dataset.values, table.rows.dates).warn("data", table.columns)
        return replace(dataset, blanks_padding=returns)

    @classmethod
    def from_table(cls, table: Table) -> Self:
        # A copy, so that outputs computed later do not depend on what the caller does meanwhile.
        values = np.array(table.values.T, order="C")
        data = cls._without_inputs(values, table.columns, table.rows.labels, single=table.single)
        return replace(data, given=table.rows, units=table.units)

    @classmethod
    def _without_inputs(
        cls, values: Floats | OnDisk, names: pd.Index, dates: pd.Index, *, single: bool
    ) -> Self:
        inputs = np.empty((len(dates), 0)), np.empty((*values.shape, 0))
        return cls(values, names, dates, single, *inputs)

    @property
    def on_disk(self) -> OnDisk | None:
        return self.source if isinstance(self.source, OnDisk) else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.names), len(self.dates)

    @property
    def values(self) -> Floats:
        """All the returns. Those on disk are read and kept: to spare memory, `take` chunks."""
        return self.source.whole[0] if isinstance(self.source, OnDisk) else self.source

    @cached_property
    def rows(self) -> Rows:
        if self.given is not None and self.given.labels is self.dates:
            return self.given
        return Rows(self.dates, dates_in(self.dates).found)

    @cached_property
    def screening(self) -> Screening:
        if self.on_disk is None:
            return screen_returns(self.values)
        return Screening(*np.hstack([self.take(chunk).screening for chunk in self.chunks()]))

    @cached_property
    def recent(self) -> Self:
        """The last rows, in memory."""
        rows = slice(-RECENT_ROWS, None)
        if self.on_disk is None:
            return self.during(rows)
        parts = [self.take(chunk).values[:, rows].copy() for chunk in self.chunks()]
        return replace(self, source=np.vstack(parts)).during(rows)

    def read(self) -> tuple[Self, Indices]:
        """Return this data set in memory, and the quality flags that reading it raised."""
        if self.on_disk is None:
            return self, np.empty((len(self.names), 0), dtype=np.int64)
        values, quality_flags = self.on_disk.read()
        return replace(self, source=values), quality_flags

    @property
    def observed(self) -> Mask:
        """For each date, whether any series has a return."""
        each = [~np.isnan(self.take(chunk).values).all(axis=0) for chunk in self.chunks()]
        return np.any(each, axis=0)

    def samples(self) -> Iterator[Mask]:
        """Yield for each series the rows on which it has a return."""
        for chunk in self.chunks():
            yield from ~np.isnan(self.take(chunk).values)

    @property
    def lengths(self) -> Indices:
        """How many returns each series has."""
        return np.count_nonzero(~np.isnan(self.values), axis=1)

    @property
    def cells_per_series(self) -> int:
        return len(self.dates) * (1 + self.series_inputs.shape[2])

    @property
    def inputs(self) -> Floats:
        """Series x time x all that a step reads besides the return."""
        shared = np.broadcast_to(self.regressors, (len(self.names), *self.regressors.shape))
        return np.dstack([shared, self.series_inputs]) if self.series_inputs.shape[2] else shared

    def after_first(self, count: int) -> Mask:
        """Return series x time: where there is a return, beyond each series' first `count`."""
        present = ~np.isnan(self.values)
        return present & (present.cumsum(axis=1, dtype=np.int32) > count) if count else present

    def without_first(self, count: int) -> Self:
        """Return the data with each series' first `count` returns missing."""
        if not count:
            return self
        if self.on_disk is not None:
            return replace(self, source=replace(self.on_disk, skipped=count))
        return replace(self, source=np.where(self.after_first(count), self.values, np.nan))

    def followed_by(self, later: Sequence[Self]) -> Self:
        """Return these series continued by later rows."""
        if not later:
            return self
        blocks = [self, *later]
        return replace(
            self,
            source=np.hstack([block.values for block in blocks]),
            dates=self.dates.append([block.dates for block in later]).set_names(self.dates.names),
            regressors=np.vstack([block.regressors for block in blocks]),
            series_inputs=np.hstack([block.series_inputs for block in blocks]),
        )

    def during(self, rows: slice) -> Self:
        values, inputs = self.values[:, rows], self.series_inputs[:, rows]
        shared = replace(self, dates=self.dates[rows], regressors=self.regressors[rows])
        return replace(shared, source=values, series_inputs=inputs)

    def chunks(self) -> Iterator[slice]:
        return slices(*self.shape)

    def take(self, series: Indices | slice, *, single: bool = False) -> Self:
        """Return some series, in memory."""
        values = self.values[series] if self.on_disk is None else self.on_disk.take(series)
        return self._of_series(series, values, single)

    def part(self, series: Indices | slice) -> Self:
        """Return some series, which stay on disk if they are there."""
        if self.on_disk is None:
            return self.take(series)
        return self._of_series(series, self.on_disk.part(series), False)

    def _of_series(self, series: Indices | slice, values: Floats | OnDisk, single: bool) -> Self:
        # Slicing an index of text makes pandas hash all of it.
        is_all = (
            isinstance(series, slice) and values.shape[0] == len(self.names) and not series.step
        )
        names, own = self.names if is_all else self.names[series], self.series_inputs[series]
        return replace(self, source=values, names=names, single=single, series_inputs=own)

    def locate(self, key: Any) -> tuple[Indices, bool]:
        """Return the series that a name, a list or a mask picks, and whether it was one name."""
        names = self.names
        single = isinstance(key, Hashable) and not isinstance(key, slice)
        if single and key not in names:
            hint = nearest(key, [name for name in names if isinstance(name, str)])
            raise KeyError(f"There is no series {key!r} in this fit.{hint}")
        positions, labels = pd.Series(np.arange(len(names)), names), [key] if single else key
        rows = np.asarray(positions[key] if isinstance(key, slice) else positions.loc[labels])
        return rows, single and len(rows) == 1

    def rows_for(self, labels: pd.Index) -> pd.Index:
        """Return the rows (series, label), or for a single series the labels alone."""
        if self.single:
            return labels
        series = self.names.to_flat_index().repeat(len(labels))
        return grouped_index({"series": series, labels.name: np.tile(labels, len(self.names))})

    def by_series(self, values: Any, name: str) -> SeriesOrScalar:
        """Label one value per series."""
        return values.tolist()[0] if self.single else pd.Series(values, self.names, name=name)

    def by_column(self, values: Floats, columns: Any) -> FrameOrSeries:
        """Label series x columns."""
        if self.single:
            return pd.Series(values[0], columns, name=self.names[0], copy=True)
        return pd.DataFrame(values, self.names, columns, copy=True)

    def over_time(self, values: Floats) -> FrameOrSeries:
        """Label series x time, as dates x series."""
        if self.single:
            return pd.Series(values[0], self.dates, name=self.names[0], copy=True)
        return pd.DataFrame(np.asarray(values).T, self.dates, self.names, copy=True)


def labels_at(dates: pd.Index, rows: Indices) -> ExtensionArray:
    """Return the labels of these rows, and a missing value for -1."""
    labels = pd.Series(dates.to_flat_index())
    if labels.dtype.kind in "iu" and (rows < 0).any():
        labels = labels.astype("Int64")
    return labels.reindex(rows).array


def grouped_index(levels: Mapping[Any, Any], ordered: str | None = None) -> pd.MultiIndex:
    """Index rows that are grouped but not sorted, so that pandas can slice them without warning."""
    factors = (pd.factorize(values, sort=name == ordered) for name, values in levels.items())
    codes, labels = zip(*factors, strict=True)
    return pd.MultiIndex(list(labels), list(codes), names=list(levels))
