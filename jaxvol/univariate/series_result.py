"""What the fits of all models of one series at a time share, in their labels and tables."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import pandas as pd

from jaxvol._util.flags import Flags, flag_details, flag_names
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset, SeriesOrScalar


class SeriesResult(ABC):
    """A collection of results, one for each series, with their flags."""

    _data: Dataset

    @property
    @abstractmethod
    def _flags(self) -> Flags: ...

    @abstractmethod
    def _take(self, rows: Indices, *, single: bool) -> Self: ...

    def __len__(self) -> int:
        return len(self._data.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._data.names)

    def __getitem__(self, key: Any) -> Self:
        """Return the fit of one series by its name, or of several by a list or a mask."""
        rows, single = self._data.locate(key)
        return self._take(rows, single=single)

    @property
    def flags(self) -> SeriesOrScalar:
        """What is known against each series or its fit, as text such as "ended, jump"."""
        return self._data.by_series(flag_names(self._flags, len(self)), "flags")

    @property
    def flag_details(self) -> SeriesOrScalar:
        """The flags' dates, sizes and columns, as text such as "jump: -1.42 on 2020-08-31"."""
        return self._data.by_series(flag_details(self._flags, len(self)), "flag_details")

    def _estimates_table(
        self, leading: dict[str, Any], names: Sequence[str], params: Floats, errors: Floats
    ) -> pd.DataFrame:
        """Return the columns series, those `leading`, and each NAME and NAME_se."""
        series = self._data.names.to_flat_index().rename(None)
        columns = {"series": series, **leading}
        for column, name in enumerate(names):
            columns |= {name: params[:, column], f"{name}_se": errors[:, column]}
        return pd.DataFrame(columns, series)


def status_counts(statuses: Any) -> str:
    """Return text such as "98 converged, 2 boundary"."""
    counts = pd.Series(statuses).value_counts()
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())
