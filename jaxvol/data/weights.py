"""A portfolio's weights, matched to the series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import nearest
from jaxvol.data.containers import numbers_in, to_pandas
from jaxvol.warnings import DataWarning, some_of, warn


def read_weights(weights: Any, names: pd.Index) -> tuple[Indices, Floats]:
    """Return the rows of the series that are held, in the order given, and their weights."""
    labelled = _as_series(weights, names)
    labels, values = labelled.index.to_flat_index(), numbers_in("weights", labelled)[:, 0]
    if len(lacking := labels[~np.isfinite(values)]):
        raise ValueError(
            f"The weight of {some_of(list(lacking))} is missing or infinite. Give a number, or 0."
        )
    labels, values = labels[values != 0], values[values != 0]
    rows = names.to_flat_index().get_indexer(labels)
    if len(unknown := list(labels[rows < 0])):
        hint = nearest(unknown[0], list(map(str, names)))
        raise ValueError(
            f"There are no returns, and so no forecast, for {some_of(unknown)}. Add them to the "
            f"data, or leave them out of the weights if they are riskless, as cash is.{hint}"
        )
    if labels.has_duplicates:
        repeated = some_of(list(labels[labels.duplicated()].unique()))
        warn(f"The weights list {repeated} more than once, and were added up.", DataWarning)
    totals = pd.Series(values).groupby(rows, sort=False).sum()
    if not len(totals := totals[totals != 0]):
        raise ValueError("The weights hold nothing. Give at least one that is not zero.")
    return totals.index.to_numpy(np.int64), totals.to_numpy(float)


def _as_series(weights: Any, names: pd.Index) -> pd.Series:
    if isinstance(weights, Mapping):
        return pd.Series(list(weights.values()), pd.Index(list(weights)), name="weight")
    if weights is None or np.isscalar(weights):
        raise TypeError(f"weights must map the names of series to numbers, not be {weights!r}.")
    given = to_pandas("weights", weights)
    if isinstance(given, pd.DataFrame):
        if given.shape[1] == 2 and given.dtypes.iloc[0].kind not in "fiu":
            return given.set_index(given.columns[0]).iloc[:, 0]
        if 1 not in given.shape:
            raise ValueError(f"weights has the shape {given.shape}. Give one weight a holding.")
        given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
    numbered = isinstance(given.index, pd.RangeIndex)
    if not numbered or isinstance(weights, pd.Series | pd.DataFrame):
        return given
    if len(given) != len(names):
        raise ValueError(
            f"There are {len(given):,} weights without names, for {len(names):,} series. Give a "
            "mapping from names to weights."
        )
    return given.set_axis(names)
