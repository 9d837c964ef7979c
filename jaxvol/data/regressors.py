"""Exogenous regressors that every series shares, aligned with the returns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Mask
from jaxvol.data.coerce import numbers_in
from jaxvol.models.model import Model


class Regressors(NamedTuple):
    """The names of the mean's and the variance's regressors, and their values (time x both)."""

    mean: tuple[str, ...]
    variance: tuple[str, ...]
    values: Floats


def read_regressors(
    x: Any, variance_x: Any, dates: pd.Index | int, needed: Mask | None = None
) -> Regressors:
    """Line up pandas regressors with `dates` by label, and arrays by position.

    With a number of rows in place of dates, all go by position. Only the `needed` rows must be
    finite.
    """
    (mean, left), (variance, right) = (
        _read(argument, given, dates, needed)
        for argument, given in (("x", x), ("variance_x", variance_x))
    )
    return Regressors(mean, variance, np.hstack([left, right]))


def regressors_for(
    model: Model, x: Any, variance_x: Any, dates: pd.Index | int, needed: Mask | None = None
) -> Floats:
    """Read further values of the regressors that a model was fitted with."""
    columns = []
    for argument, given, names in (
        ("x", x, model.mean.regressors),
        ("variance_x", variance_x, model.variance_regressors),
    ):
        if isinstance(given, dict):
            given = pd.DataFrame(given) if isinstance(dates, int) else pd.DataFrame(given, dates)
        found, values = _read(argument, given, dates, needed)
        if isinstance(given, pd.DataFrame) and set(found) == set(names):
            values = values[:, [found.index(name) for name in names]]
        elif isinstance(given, pd.DataFrame) or len(found) != len(names):
            wanted = f"one column for each of {', '.join(names)}" if names else "nothing"
            raise ValueError(f"{argument} must hold {wanted}, as in the fit.")
        columns.append(values)
    return np.hstack(columns)


def _read(
    argument: str, given: Any, dates: pd.Index | int, needed: Mask | None
) -> tuple[tuple[str, ...], Floats]:
    labels = pd.RangeIndex(dates) if isinstance(dates, int) else dates
    if given is None:
        return (), np.empty((len(labels), 0))
    labelled = isinstance(given, pd.Series | pd.DataFrame)
    if not (labelled or isinstance(given, dict)) and np.ndim(given) not in (1, 2):
        raise ValueError(f"{argument} must be time x regressor, not of shape {np.shape(given)}.")
    frame = pd.DataFrame(given)
    frame = frame.set_axis([c if isinstance(c, str) else f"x{c}" for c in frame.columns], axis=1)

    # A default index on either side carries no dates, so rows can only go by position.
    by_label = labelled and not isinstance(dates, int) and not frame.index.equals(labels)
    if by_label and isinstance(frame.index, pd.RangeIndex) == isinstance(labels, pd.RangeIndex):
        if frame.index.has_duplicates:
            raise ValueError(
                f"{argument} repeats the row {frame.index[frame.index.duplicated()][0]}."
            )
        frame = frame.reindex(labels)
    elif by_label and labels.dtype.kind == frame.index.dtype.kind == "i":
        frame = frame.reindex(labels)
    if len(frame) != len(labels):
        first = min(len(frame), len(labels))
        raise ValueError(
            f"{argument} has {len(frame):,} rows where {len(labels):,} are needed: from row "
            f"{first}, column {frame.columns[0]!r} does not line up. Give one row for each period."
        )
    values = numbers_in(argument, frame.astype(dict.fromkeys(frame.select_dtypes(bool), float)))
    bad = ~np.isfinite(values)
    if needed is not None:
        bad &= needed[:, None]
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{argument} is {values[row, column]} in row {labels[row]}, column "
            f"{frame.columns[column]!r}. Fill it in, or drop that row from the data too."
        )
    return tuple(frame.columns), values
