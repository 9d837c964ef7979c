"""The segments between breaks: their variances, dummies, and fits.

Ignored breaks inflate GARCH persistence (Lamoureux and Lastrapes 1990).
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxvol._util.status import warn_of_statuses
from jaxvol._util.validation import require_bool
from jaxvol.breaks._segments import Segments, data_rows, returns_through
from jaxvol.data.containers import to_pandas
from jaxvol.data.dataset import Dataset, FrameOrSeries, labels_at
from jaxvol.data.join import label_places
from jaxvol.models.model import Model
from jaxvol.univariate.fitting import fit
from jaxvol.univariate.result import Fit
from jaxvol.warnings import muted, some_of

_BY_DATE_OR_SERIES = ("x", "variance_x", "high", "low", "realised", "inputs", "start")
# `Any` stands for the dict of a panel, so that callers need not narrow a union.
FrameOrDict: TypeAlias = pd.DataFrame | Any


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
    """Return one row per segment: series, start, end (both inclusive), nobs and variance.

    `breaks` has the columns series and location, as from `icss`. Without `demean`, the variance
    is the mean square.
    """
    require_bool("demean", demean)
    dataset = Dataset.of(data)
    return _table(dataset, _segments_between(dataset, breaks), demean)


def dummies(data: Any, breaks: pd.DataFrame) -> FrameOrDict:
    """Return dates x dummy for `variance_x=`, or for a panel a dict of such tables by series.

    Each dummy steps to 1 for one segment. The calmest has none: `omega` is then its intercept,
    and the coefficients need not be negative. The series differ in how many they have, so fit
    each series with its own table, or use `fit_segments`.
    """
    dataset = Dataset.of(data)
    parts, periods, tables = _segments_between(dataset, breaks), np.arange(len(dataset.dates)), {}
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

    `settings` are those of `fit`, but for regressors, inputs and starting values.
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
        padded = replace(Dataset.of(bounds.cut(dataset.values).T), synchronous=False)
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
    for column, found in (("series", series), ("location", rows)):
        if len(unknown := breaks[column][found < 0]):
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
