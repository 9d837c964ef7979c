"""What all results share: one entry for each series, and for some, estimates with errors."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxvol._util.flags import MEANINGS, Flags, flag_details, flag_names, with_flags
from jaxvol._util.normal import critical_value, wald_pvalues
from jaxvol._util.status import Statuses, labelled, succeeded
from jaxvol._util.typing import Floats, Indices
from jaxvol.data.dataset import Dataset, FrameOrSeries, SeriesOrScalar, grouped_index
from jaxvol.results.display import Summary, flag_paragraphs, html_table

_SERIES_SHOWN = 10


class PerSeries(ABC):
    """A result for each of some series, which behaves like a mapping from their names.

    `len` counts the series, iteration gives their names, and `[name]` picks the result of one.
    For one series given alone or picked by name, tables lose their series axis. A notebook shows
    a table. A subclass sets `_data`, and supplies the abstract members.

    Examples:
        >>> import jaxvol as jv
        >>> returns = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)))
        >>> fit = jv.fit(returns.set_axis(["A", "B"], axis=1), "constvar")
        >>> len(fit), list(fit), fit["B"].flags
        (2, ['A', 'B'], '')
    """

    _data: Dataset

    @property
    @abstractmethod
    def _flags(self) -> Flags: ...

    @abstractmethod
    def _take(self, rows: Indices, *, single: bool) -> Self:
        """Return the result of the series at these positions, without its axis if `single`."""

    @abstractmethod
    def _overview(self) -> FrameOrSeries:
        """Return what a notebook shows beside the flags, as series x column."""

    def __len__(self) -> int:
        return len(self._data.names)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._data.names)

    def __getitem__(self, key: Any) -> Self:
        """Return the result of one series by its name, or of several by a list or a mask."""
        rows, single = self._data.locate(key)
        return self._take(rows, single=single)

    @property
    def flags(self) -> SeriesOrScalar:
        """Warnings about each series' data or its fit, as text such as "ended, jump"."""
        return self._data.by_series(flag_names(self._flags, len(self)), "flags")

    @property
    def flag_details(self) -> SeriesOrScalar:
        """The flags' dates, sizes and columns, as text such as "jump: -1.42 on 2020-08-31"."""
        return self._data.by_series(flag_details(self._flags, len(self)), "flag_details")

    def _repr_html_(self) -> str:
        table = self._overview()
        if isinstance(table, pd.Series):
            table = table.to_frame().T.infer_objects()
        flags = flag_names(self._flags, len(self))
        return html_table(repr(self)[1:-1], table.assign(flags=flags), _SERIES_SHOWN)

    def _table_of(self, **columns: Any) -> pd.DataFrame:
        """Label columns that have one value for each series."""
        return pd.DataFrame(columns, self._data.names)


class Estimated(PerSeries):
    """Estimates of named parameters, with their standard errors and tests.

    The methods that rest on standard errors take the arguments of the class's `std_errors`.

    Examples:
        >>> import jaxvol as jv
        >>> fit = jv.fit(np.random.default_rng(0).normal(size=(200, 3)), "constvar")
        >>> fit.params.shape, fit.pvalues().shape, fit.conf_int(0.9).shape
        ((3, 2), (3, 2), (6, 2))
    """

    _flag_meanings: ClassVar[Mapping[str, str]] = MEANINGS

    @property
    @abstractmethod
    def _param_names(self) -> Sequence[str]: ...

    @property
    @abstractmethod
    def _params(self) -> Floats:
        """Fit x parameter. There is one fit for each series, unless the labels are overridden."""

    @property
    @abstractmethod
    def _statuses(self) -> Statuses:
        """One for each fit."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """Return the columns of `to_frame` between the status and the estimates."""

    @abstractmethod
    def _summary_sections(self, *args: Any, **kwargs: Any) -> list[str]:
        """Return the paragraphs of `summary` that precede the flags."""

    @abstractmethod
    def std_errors(self, *args: Any, **kwargs: Any) -> FrameOrSeries:
        """Return the standard errors, laid out like `params`."""

    @property
    def params(self) -> FrameOrSeries:
        """The estimates, series x parameter. A quantile fit has the rows (series, tau)."""
        return self._by_parameter(self._params)

    @property
    def status(self) -> SeriesOrScalar:
        """How each fit ended, as text such as "converged" or "too_short"."""
        return self._by_fit(labelled(self._statuses), "status")

    @property
    def converged(self) -> SeriesOrScalar:
        """Whether each status is "converged" or "boundary"."""
        return self._by_fit(succeeded(self._statuses), "converged")

    def pvalues(self, *args: Any, **kwargs: Any) -> FrameOrSeries:
        """Return two-sided normal p-values of the hypotheses that each parameter is zero.

        Args:
            args, kwargs: As in `std_errors`.

        Returns:
            A table laid out like `params`.

        Examples:
            >>> import jaxvol as jv
            >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
            >>> jv.realised.har(x).pvalues(bandwidth=5).shape
            (2, 4)
        """
        return self._by_parameter(wald_pvalues(self._params, self._errors(*args, **kwargs)))

    def conf_int(self, level: float = 0.95, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return Wald intervals.

        Args:
            level: Their coverage.
            args, kwargs: As in `std_errors`.

        Returns:
            "lower" and "upper", for each row of `params` and each parameter.

        Examples:
            >>> import jaxvol as jv
            >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
            >>> jv.realised.har(x).conf_int(0.9).shape
            (8, 2)
        """
        reach = critical_value(level) * self._errors(*args, **kwargs)
        return self._intervals(self._params - reach, self._params + reach)

    def to_frame(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return all the results as one table.

        Args:
            args, kwargs: As in `std_errors`.

        Returns:
            One row for each series: series, status, nobs, the measures of fit, each NAME and
            NAME_se, flags and flag_details.

        Examples:
            >>> import jaxvol as jv
            >>> x = np.random.default_rng(0).gamma(4, size=(300, 2))
            >>> jv.realised.har(x).to_frame()["nobs"].tolist()
            [278, 278]
        """
        return self._frame(self._errors(*args, **kwargs))

    def summary(self, *args: Any, **kwargs: Any) -> Summary:
        """Return as text one series' estimates, or their spread across many, and any flags.

        Args:
            args, kwargs: As in `std_errors`.

        Returns:
            A string, which shows as itself at a prompt and in a notebook.

        Examples:
            >>> import jaxvol as jv
            >>> fit = jv.fit(np.random.default_rng(0).normal(size=(200, 3)), "constvar")
            >>> "3 series" in fit.summary()
            True
        """
        sections = self._summary_sections(*args, **kwargs)
        sections += flag_paragraphs(self._flags, self._data, self._flag_meanings)
        return Summary("\n\n".join(filter(None, sections)))

    def _errors(self, *args: Any, **kwargs: Any) -> Floats:
        return np.asarray(self.std_errors(*args, **kwargs)).reshape(self._params.shape)

    def _columns(self, errors: Floats) -> dict[str, Any]:
        columns = {"status": labelled(self._statuses), **self._figures()}
        for column, name in enumerate(self._param_names):
            columns |= {name: self._params[:, column], f"{name}_se": errors[:, column]}
        return columns

    def _frame(self, errors: Floats, **last_columns: Any) -> pd.DataFrame:
        series = self._data.names.to_flat_index().rename(None)
        table = pd.DataFrame({"series": series, **self._columns(errors)}, series)
        return with_flags(table, self._flags, **last_columns)

    def _intervals(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        ends = {"lower": lower.ravel(), "upper": upper.ravel()}
        return pd.DataFrame(ends, self._parameter_rows())

    def _cov_table(self, matrices: Floats) -> pd.DataFrame:
        names = list(self._param_names)
        stacked = matrices.reshape(-1, len(names))
        return pd.DataFrame(stacked, self._parameter_rows(), names, copy=True)

    def _overview(self) -> FrameOrSeries:
        estimates = dict(zip(self._param_names, self._params.T, strict=True))
        columns = {"status": labelled(self._statuses), **self._figures(), **estimates}
        return pd.DataFrame(columns, self._data.names)

    def _by_fit(self, values: Any, name: str) -> SeriesOrScalar:
        return self._data.by_series(values, name)

    def _by_parameter(self, values: Floats) -> FrameOrSeries:
        return self._data.by_column(values, _labels(tuple(self._param_names)).copy())

    def _parameter_rows(self) -> pd.Index:
        return self._data.rows_for(pd.Index(self._param_names, name="parameter"))


class Refitted(PerSeries):
    """One-step forecasts from a window that moves, and the refits behind them.

    Tables of the refits have the rows (series, date), where the date is the first that the refit
    forecasts.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=(200, 3))
        >>> rolled = jv.rolling(returns, "constvar", window=100, refit_every=50)
        >>> rolled.params.shape, rolled[0].params.index.tolist()
        ((6, 2), [100, 150])
    """

    @property
    @abstractmethod
    def _refit_series(self) -> Indices:
        """The position of each refit's series, in rising order."""

    @property
    @abstractmethod
    def _refit_rows(self) -> Indices:
        """The first row of the data that each refit forecasts."""

    @property
    @abstractmethod
    def _statuses(self) -> Statuses: ...

    @property
    def status(self) -> "pd.Series[Any]":
        """How each refit ended, as in the `status` of a single fit."""
        return pd.Series(labelled(self._statuses), self._index, name="status")

    @property
    def converged(self) -> "pd.Series[bool]":
        """Whether each refit's status is "converged" or "boundary"."""
        return pd.Series(succeeded(self._statuses), self._index, name="converged")

    @cached_property
    def _index(self) -> pd.Index:
        dates = self._data.dates[self._refit_rows].to_flat_index().rename("date")
        if self._data.single:
            return dates
        series = self._data.names.to_flat_index()[self._refit_series]
        return grouped_index({"series": series, "date": dates}, ordered="date")

    def _refits_of(self, rows: Indices) -> tuple[Indices, Indices]:
        """Return the refits of these series in their order, and each one's place in `rows`."""
        starts = np.searchsorted(self._refit_series, rows)
        stops = np.searchsorted(self._refit_series, rows, side="right")
        refits = np.concatenate([np.empty(0, np.int64), *map(np.arange, starts, stops)])
        return refits, np.repeat(np.arange(len(rows)), stops - starts)

    def _overview(self) -> FrameOrSeries:
        series, good = self._refit_series, succeeded(self._statuses)
        return self._table_of(
            refits=np.bincount(series, minlength=len(self)),
            converged=np.bincount(series[good], minlength=len(self)),
        )


@lru_cache(maxsize=256)
def _labels(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)
