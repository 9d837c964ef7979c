"""The segments between breaks: their variances, dummies, and fits.

Ignored breaks inflate GARCH persistence (Lamoureux and Lastrapes 1990). A position counts a series'
own returns from 0, whereas a row is one of the table's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxvol._util.ragged import leading, left_aligned
from jaxvol._util.status import warn_of_statuses
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_bool
from jaxvol.data.align import label_places
from jaxvol.data.containers import to_pandas
from jaxvol.data.dataset import Dataset, FrameOrSeries, labels_at
from jaxvol.models.model import Model
from jaxvol.parallel.chunks import slices
from jaxvol.univariate.fitting import fit
from jaxvol.univariate.result import Fit
from jaxvol.warnings import muted, some_of


class Segments(NamedTuple):
    """Each holds the returns of its series from `start` up to, but excluding, `end`."""

    series: Indices
    start: Indices
    end: Indices

    @classmethod
    def between(cls, lengths: Indices, series: Indices, break_index: Indices) -> "Segments":
        """Return the segments, in order, that breaks after `break_index` returns leave."""
        ids, ends = np.append(series, np.arange(len(lengths))), np.append(break_index, lengths)
        order = np.lexsort((ends, ids))
        ids, ends = ids[order], ends[order]
        return cls(ids, np.where(np.diff(ids, prepend=-1) == 0, np.roll(ends, 1), 0), ends)

    def take(self, chosen: Indices | slice) -> "Segments":
        return Segments._make(field[chosen] for field in self)

    def cut(self, values: Floats) -> Floats:
        """Return segment x time, padded with NaN, from series x time."""
        ids, row = np.unique(self.series, return_inverse=True)
        aligned, lengths = left_aligned(values[ids])[0], self.end - self.start
        observed = leading(lengths, lengths.max(initial=1))
        segment, step = np.nonzero(observed)
        cut = np.full(observed.shape, np.nan)
        cut[observed] = aligned[row[segment], self.start[segment] + step]
        return cut

    def batches(self, values: Floats) -> Iterator[Floats]:
        return (self.take(rows).cut(values) for rows in slices(len(self.series), values.shape[1]))

    def variances(self, values: Floats, demean: bool) -> Floats:
        """Return each segment's mean square, about its own mean or about zero."""
        parts = [np.empty(0)]
        for cut in self.batches(values):
            count = np.count_nonzero(~np.isnan(cut), axis=1)
            with np.errstate(all="ignore"):
                centre = np.nansum(cut, axis=1) / count if demean else np.zeros(len(cut))
                variance = np.nansum((cut - centre[:, None]) ** 2, axis=1) / count
            parts.append(np.where(np.isinf(cut).any(axis=1), np.nan, variance))
        return np.concatenate(parts)


def data_rows(values: Floats, series: Indices, positions: Indices) -> Indices:
    """Return the row of the data at each position, or -1 if the series has no such position."""
    rows = np.full(len(series), -1)
    for i, (own, position) in enumerate(zip(series, positions, strict=True)):
        if 0 <= position < len(present := np.flatnonzero(~np.isnan(values[own]))):
            rows[i] = present[position]
    return rows


def returns_through(values: Floats, series: Indices, rows: Indices) -> Indices:
    """Return how many returns each series has up to its row, inclusive."""
    pairs = zip(series, rows, strict=True)
    counts = [np.count_nonzero(~np.isnan(values[own, : row + 1])) for own, row in pairs]
    return np.array(counts, dtype=np.int64)


_BY_DATE_OR_SERIES = ("x", "variance_x", "high", "low", "realised", "inputs", "start")
# `Any` stands for the dict of a panel, so that callers need not narrow a union.
_FrameOrDict: TypeAlias = pd.DataFrame | Any


@dataclass(frozen=True)
class SegmentFits:
    """A model fitted with and without breaks.

    Attributes:
        whole: The fit that ignores the breaks.
        parts: The fit whose series are the rows of `segments`, with time counted from each start.
        segments: The table of `segments`, with each one's status, persistence and parameters.
        persistence: One row per series: n_breaks, and the persistence ignoring_breaks and
            within_segments (the mean over the segments that converged, weighted by length).
    """

    whole: Fit
    parts: Fit
    segments: pd.DataFrame
    persistence: FrameOrSeries


def segments(data: Any, breaks: pd.DataFrame, *, demean: bool = True) -> pd.DataFrame:
    """Describe the segments into which breaks cut each series.

    Args:
        data: Returns, as in `fit`.
        breaks: A table with the columns series and location, as from `icss`. A location is the
            label of the last return before a break.
        demean: Take each variance about the segment's mean. Otherwise it is the mean square.

    Returns:
        One row per segment: series, start, end (both inclusive), nobs and variance.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> breaks = pd.DataFrame({"series": [0], "location": [299]})
        >>> jv.breaks.segments(returns, breaks)["variance"].round().tolist()
        [1.0, 9.0]
    """
    require_bool("demean", demean)
    dataset = Dataset.of(data)
    return _table(dataset, _segments_between(dataset, breaks), demean)


def dummies(data: Any, breaks: pd.DataFrame) -> _FrameOrDict:
    """Turn breaks into regressors for the `variance_x` of `jv.fit` (Lamoureux and Lastrapes 1990).

    Each dummy steps to 1 for one segment. The calmest has none: `omega` is then its intercept, and
    the coefficients need not be negative. The series differ in how many they have, so fit each
    series with its own table, or use `fit_segments`.

    Args:
        data, breaks: As in `segments`.

    Returns:
        Dates x dummy, or for a panel a dict of such tables by series.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> breaks = pd.DataFrame({"series": [0], "location": [299]})
        >>> jv.breaks.dummies(returns, breaks).sum().to_dict()
        {'segment2': 300.0}
    """
    dataset = Dataset.of(data)
    parts = _segments_between(dataset, breaks)
    periods, tables = np.arange(len(dataset.dates)), {}
    variances = parts.variances(dataset.values, demean=True)
    last_rows = data_rows(dataset.values, parts.series, parts.end - 1)
    for series, name in enumerate(dataset.names):
        own = np.flatnonzero(parts.series == series)
        segment = np.searchsorted(last_rows[own[:-1]], periods)
        kept = np.delete(np.arange(len(own)), variances[own].argmin())
        columns = [f"segment{number + 1}" for number in kept]
        tables[name] = pd.DataFrame(segment[:, None] == kept, dataset.dates, columns, dtype=float)
    return next(iter(tables.values())) if dataset.single else tables


def fit_segments(
    data: Any, breaks: pd.DataFrame, model: Model | str = "garch(1,1)", **settings: Any
) -> SegmentFits:
    """Fit a model to each series and to each segment, to show how much persistence is spurious.

    Ignored breaks inflate a GARCH model's persistence (Lamoureux and Lastrapes 1990).

    Args:
        data, breaks: As in `segments`.
        model, settings: As in `fit`, but without regressors, inputs or starting values.

    Returns:
        The fits with and without breaks, and their persistence side by side.

    Examples:
        >>> import jaxvol as jv
        >>> params = {"mu": 0.0, "omega": 0.3, "alpha[1]": 0.2, "beta[1]": 0.5}
        >>> returns = jv.simulate("garch", params, 8000, seed=0).returns.squeeze()
        >>> returns *= np.repeat([1, 3], 4000)
        >>> persistence = jv.breaks.fit_segments(returns, jv.breaks.icss(returns)).persistence
        >>> persistence.round(1).to_dict()
        {'n_breaks': 1.0, 'ignoring_breaks': 1.0, 'within_segments': 0.7}
    """
    for name in settings.keys() & _BY_DATE_OR_SERIES:
        raise TypeError(f"fit_segments takes no {name}. Pass it to jv.fit, with jv.breaks.dummies.")
    dataset = Dataset.of(data)
    bounds = _segments_between(dataset, breaks)
    table = _table(dataset, bounds, demean=True)
    whole = fit(dataset, model, **settings)
    if settings.get("fixed") is not None:
        fixed = whole._fitted.spec.fixed
        settings["fixed"] = {name: values[bounds.series] for name, values in fixed.items()}
    if settings.get("checkpoint") is not None:
        # A folder keeps the work of one fit.
        settings["checkpoint"] = Path(settings["checkpoint"], "segments")
    with muted():
        padded = replace(Dataset.of(bounds.cut(dataset.values).T, returns=False), synchronous=False)
        parts = fit(padded, model, **settings)
    # A series that went unfitted as a whole has been warned of.
    unreported = np.atleast_1d(whole.converged)[bounds.series]
    names = pd.Index([f"{row.series} from {row.start}" for row in table.itertuples()])
    warn_of_statuses(parts._estimates.status[unreported], names[unreported])

    weights = table["nobs"].where(parts.converged, 0)
    within = (parts.persistence * weights).groupby(bounds.series).sum()
    columns = {
        "n_breaks": np.bincount(bounds.series) - 1,
        "ignoring_breaks": np.atleast_1d(whole.persistence),
        "within_segments": (within / weights.groupby(bounds.series).sum()).to_numpy(),
    }
    summary = pd.DataFrame(columns, dataset.names)
    table = table.assign(status=parts.status, persistence=parts.persistence).join(parts.params)
    return SegmentFits(whole, parts, table, summary.iloc[0] if dataset.single else summary)


def _table(dataset: Dataset, parts: Segments, demean: bool) -> pd.DataFrame:
    values, dates = dataset.values, dataset.dates
    columns = {
        "series": dataset.names.to_flat_index()[parts.series],
        "start": labels_at(dates, data_rows(values, parts.series, parts.start)),
        "end": labels_at(dates, data_rows(values, parts.series, parts.end - 1)),
        "nobs": parts.end - parts.start,
        "variance": parts.variances(values, demean),
    }
    return pd.DataFrame(columns)


def _segments_between(dataset: Dataset, breaks: Any) -> Segments:
    if hasattr(breaks, "to_pandas"):
        breaks = to_pandas("breaks", breaks)
    if not (isinstance(breaks, pd.DataFrame) and {"series", "location"} <= set(breaks.columns)):
        raise TypeError(
            "breaks must be a table with the columns series and location, as from jv.breaks.icss."
        )
    if dataset.dates.has_duplicates:
        raise ValueError("data repeats a date, so a location is ambiguous. Make its index unique.")
    series = dataset.names.to_flat_index().get_indexer(pd.Index(breaks["series"]))
    rows = label_places(pd.Index(breaks["location"]), dataset.rows)
    for column, positions in (("series", series), ("location", rows)):
        if len(unknown := breaks[column][positions < 0]):
            raise ValueError(
                f"breaks has the {column} {some_of(list(unknown.unique()))}, which data lacks. "
                "Pass the data in which they were found, or drop those rows."
            )
    lengths = dataset.lengths
    counts = returns_through(dataset.values, series, rows)
    pairs = np.unique(np.array([series, counts], dtype=np.int64), axis=1)
    # A break with no return on one side divides nothing.
    series, break_index = pairs[:, (pairs[1] > 0) & (pairs[1] < lengths[pairs[0]])]
    return Segments.between(lengths, series, break_index)
