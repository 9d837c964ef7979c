"""Aligning forecasts from any source with their returns."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.data.join import column_places, no_shared_rows, on_rows
from jaxvol.data.table import Table, read_table
from jaxvol.warnings import DataWarning, some_of, warn, warn_of_series


def align(given: Mapping[str, Any], optional: Collection[str] = ()) -> tuple[Dataset, list[Floats]]:
    """Return the first argument as a dataset, and every argument as series x time on its labels.

    A number holds throughout. A series that any argument lacks is left out, unless that argument
    is `optional`, which the first may be too.
    """
    (first, data), *rest = given.items()
    lead = read_table(first, data)
    lead.warn_of_order()
    others = {
        name: float(value)
        if isinstance(value, Real) and not isinstance(value, bool)
        else read_table(name, value, series=lead.columns, context=lead.rows.labels)
        for name, value in rest
    }
    if first in optional:
        lead = _with_all_series(lead, [each for each in others.values() if isinstance(each, Table)])
    dataset = Dataset.from_table(lead)
    arrays, kept = [dataset.values], np.ones(len(lead.columns), bool)
    unmatched: list[Any] = []
    for name, other in others.items():
        if not isinstance(other, Table):
            arrays.append(np.broadcast_to(other, dataset.shape))
            continue
        places = _series_places(lead, other)
        one_dated = (lead.rows.dates is None) != (other.rows.dates is None)
        if one_dated and lead.is_pandas and other.is_pandas:
            raise no_shared_rows(other, lead.rows, first)
        unlabelled = lead.rows.numbered and not lead.is_pandas
        values = on_rows(other, lead.rows, first, by_position=unlabelled).T[places]
        values[places < 0] = np.nan
        arrays.append(values)
        if name not in optional:
            kept &= places >= 0
            if not (lead.single or other.single):
                unmatched.extend(other.columns.delete(places[places >= 0]))

    listed = ", ".join(given)
    if not kept.any():
        raise ValueError(f"No series is in all of {listed}. Give them the same column names.")
    if left_out := list(dict.fromkeys([*lead.columns[~kept], *unmatched])):
        warn(
            f"{len(left_out):,} series are left out ({some_of(left_out)}), because they are not "
            f"in all of {listed}.",
            DataWarning,
        )
    if not kept.all():
        arrays = [array[kept] for array in arrays]
    return replace(dataset, source=arrays[0], names=lead.columns[kept]), arrays


def tabulate(dataset: Dataset, columns: Mapping[str, Any]) -> FrameOrSeries:
    """Return one row per series, or a Series for a single series, keeping whole numbers whole."""
    if dataset.single:
        row = {name: values.tolist()[0] for name, values in columns.items()}
        return pd.Series(row, name=dataset.names[0], dtype=object)
    return pd.DataFrame(dict(columns), dataset.names)


def warn_of(dataset: Dataset, affected: Mask, what: str) -> None:
    """Give one warning for all the series of which `what` is true."""
    warn_of_series(dataset.names, affected, f"For $count series ($names), {what}")


def _with_all_series(lead: Table, others: list[Table]) -> Table:
    """Add, as missing, the series that only the others have, if all go by name."""
    if any(table.single or table.unnamed for table in (lead, *others)):
        return lead
    names = lead.columns
    for other in others:
        if (other.is_pandas and lead.is_pandas) or other.columns.isin(lead.columns).any():
            names = names.append(other.columns.difference(names, sort=False))
    padding = (0, 0), (0, len(names) - len(lead.columns))
    return replace(lead, values=np.pad(lead.values, padding, constant_values=np.nan), columns=names)


def _series_places(lead: Table, other: Table) -> Indices:
    unnamed = lead.unnamed or other.unnamed
    if unnamed and len(lead.columns) != len(other.columns):
        raise ValueError(
            f"{other.name} has {other.values.shape} rows and columns, but {lead.name} has "
            f"{lead.values.shape}. Give both the same shape, or pass pandas objects, which are "
            "matched by label."
        )
    alone = (lead.single or other.single) and len(lead.columns) == 1
    lenient = replace(other, is_pandas=other.is_pandas and lead.is_pandas)
    places = column_places(lenient, lead.columns, by_position=unnamed or alone)
    if (places < 0).all():
        raise ValueError(
            f"{lead.name} and {other.name} share no series names: {lead.name} has "
            f"{some_of(list(lead.columns))}, and {other.name} has {some_of(list(other.columns))}. "
            "Give them the same labels, or match by position with .to_numpy()."
        )
    return places
