"""Aligning forecasts from any source with their returns, by label or by position."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.coerce import as_table, numbers_in
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.warnings import DataWarning, muted, some_of, warn, warn_of_series

_LABELLED = (pd.DataFrame, pd.Series, Mapping)


def align(given: Mapping[str, Any], optional: Collection[str] = ()) -> tuple[Dataset, list[Floats]]:
    """Return the first argument as a dataset, and every argument as series x time on its labels.

    Two labelled arguments match by label, others by position, and a number holds throughout.
    A series that any argument lacks is left out, unless that argument is `optional`.
    """
    (first, data), *others = given.items()
    lead = read(first, data)
    arrays, kept = [lead.values], np.ones(len(lead.names), bool)
    unmatched: list[Any] = []
    for name, value in others:
        if isinstance(value, Real) and not isinstance(value, bool):
            arrays.append(np.broadcast_to(float(value), lead.shape))
        elif isinstance(data, _LABELLED) and isinstance(value, _LABELLED):
            other = read(name, value)
            values, found = _by_label(lead, other, first, name)
            arrays.append(values)
            if name not in optional:
                kept &= found
                if not (lead.single or other.single):
                    unmatched.extend(other.names[lead.names.get_indexer(other.names) < 0])
        else:
            arrays.append(_by_position(lead, read(name, value), first, name))

    listed = ", ".join(given)
    if not kept.any():
        raise ValueError(f"No series is in all of {listed}. Give them the same column names.")
    if left_out := list(dict.fromkeys([*lead.names[~kept], *unmatched])):
        warn(
            f"{len(left_out):,} series are left out ({some_of(left_out)}), because they are not "
            f"in all of {listed}.",
            DataWarning,
        )
    dates = lead.dates
    if not kept.all():
        arrays = [array[kept] for array in arrays]
    if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex) and not dates.is_monotonic_increasing:
        order = dates.argsort(kind="stable")
        arrays, dates = [array[:, order] for array in arrays], dates[order]
    return replace(lead, source=arrays[0], names=lead.names[kept], dates=dates), arrays


def read(name: str, data: Any) -> Dataset:
    """Read one argument, and name it in any complaint."""
    if data is None or np.isscalar(data):
        raise TypeError(f"{name} must be a DataFrame, a Series or an array, not {data!r}.")
    try:
        table = as_table(data)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("data", name, 1)) from None
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    if frame.shape[1] == 0:
        raise ValueError(f"{name} has no columns. Give one column for each series.")
    _require_unique(name, "column names", frame.columns)
    numbers = pd.DataFrame(numbers_in(name, frame), frame.index, frame.columns, copy=False)
    # The order of the dates is the caller's concern.
    with muted():
        return replace(Dataset.of(numbers), single=isinstance(table, pd.Series))


def tabulate(dataset: Dataset, columns: Mapping[str, Any]) -> FrameOrSeries:
    """Return one row per series, or a Series for a single series, keeping whole numbers whole."""
    if dataset.single:
        row = {name: values.tolist()[0] for name, values in columns.items()}
        return pd.Series(row, name=dataset.names[0], dtype=object)
    return pd.DataFrame(dict(columns), dataset.names)


def warn_of(dataset: Dataset, affected: Mask, what: str) -> None:
    """Give one warning for all the series of which `what` is true."""
    warn_of_series(dataset.names, affected, f"For $count series ($names), {what}")


def _by_position(lead: Dataset, other: Dataset, first: str, name: str) -> Floats:
    if other.shape != lead.shape:
        raise ValueError(
            f"{name} has {other.values.T.shape} rows and columns, but {first} has "
            f"{lead.values.T.shape}. Give both the same shape, or pass pandas objects, which are "
            "matched by label."
        )
    return other.values


def _by_label(lead: Dataset, other: Dataset, first: str, name: str) -> tuple[Floats, Mask]:
    """Return `other` on the labels of `lead`, and which series of `lead` it has."""
    _require_unique(first, "row labels", lead.dates)
    _require_unique(name, "row labels", other.dates)
    days = _places("row labels", lead.dates, other.dates, first, name)
    if (lead.single or other.single) and len(lead.names) == len(other.names) == 1:
        series = np.zeros(1, np.int64)
    else:
        series = _places("series names", lead.names, other.names, first, name)
    values = other.values[np.ix_(series, days)]
    values[series < 0] = values[:, days < 0] = np.nan
    return values, series >= 0


def _places(kind: str, wanted: pd.Index, held: pd.Index, first: str, name: str) -> Indices:
    places = held.get_indexer(wanted) if held.nlevels == wanted.nlevels else np.full(1, -1)
    if (places < 0).all() and len(held) + len(wanted):
        raise ValueError(
            f"{first} and {name} share no {kind}: {first} has {_sample(wanted)}, and {name} has "
            f"{_sample(held)}. Give them the same labels, or match by position with .to_numpy()."
        )
    return places


def _sample(labels: pd.Index) -> str:
    return f"{labels[:1].tolist()[0]!r} to {labels[-1:].tolist()[0]!r}" if len(labels) else "none"


def _require_unique(name: str, kind: str, labels: pd.Index) -> None:
    if labels.has_duplicates:
        repeated = some_of(list(labels[labels.duplicated()].unique()))
        raise ValueError(f"{name} repeats the {kind} {repeated}. Make each one unique.")
