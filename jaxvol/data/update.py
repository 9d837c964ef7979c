"""Rows that arrive after a fit, read in its terms. Later rows cost only their own length."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from jaxvol._util.flags import Flag, warn_of_flags
from jaxvol.data.align import aligned, describe_rows, in_terms_of
from jaxvol.data.calendar import SATURDAY, LeftOut, blank_padding
from jaxvol.data.containers import to_pandas
from jaxvol.data.data_flags import data_flags, days_flag
from jaxvol.data.dataset import RECENT_ROWS, Dataset
from jaxvol.data.frequency import warn_of_gap
from jaxvol.data.inputs import (
    GivenInputs,
    doubtful_days,
    regressors_for,
    with_inputs,
    with_regressors,
)
from jaxvol.data.reader import read_table
from jaxvol.data.row_dates import dates_in, show_label
from jaxvol.data.table import Rows, Table
from jaxvol.data.unit_checks import (
    UNITS_REMEDY,
    warn_of_own_units,
    warn_of_return_units,
)
from jaxvol.models.model import Model
from jaxvol.warnings import some_of


def read_new_rows(
    model: Model, blocks: Sequence[Dataset], rows: Any, inputs: GivenInputs
) -> Dataset:
    """Return the rows as a block to follow these. A series left out has no new returns."""
    fitted = blocks[0]
    table = with_fitted_series("new_rows", rows, fitted)
    earlier = next(part for part in blocks[::-1] if len(part.dates) or part is fitted)
    dates = _following(earlier.rows, table)
    block = replace(read_block(model, fitted, table, inputs), dates=dates)
    before = _latest_rows(blocks)
    if fitted.blanks_padding:
        blank_padding_after(before, block)
    _warn_of_values(model, before, block)
    return block


def _latest_rows(blocks: Sequence[Dataset]) -> Dataset:
    """New rows are checked against the latest ones only, so that an update stays cheap."""
    latest, count = [], 0
    for each in reversed(blocks):
        latest.append(each.recent)
        if (count := count + len(each.dates)) >= RECENT_ROWS:
            break
    return latest[-1].followed_by(latest[-2::-1])


def blank_padding_after(before: Dataset, block: Dataset) -> None:
    """Blank the padding in new rows, in place, as a fit of all the rows would."""
    if not len(before.dates) + len(block.dates):
        return
    both = before.followed_by([block])
    values, dates = both.values, both.rows.dates
    if dates is not None:  # The fit's own padding is blank by now, and still shows the closed days.
        weekend = np.flatnonzero(dates[: len(before.dates)].day_of_week >= SATURDAY)
        values[:, weekend] = np.nan_to_num(values[:, weekend])
    halts = blank_padding(values, dates).halts
    blanked = np.isnan(values[:, len(before.dates) :])
    halts &= (blanked & (np.abs(block.values) > 0)).any(axis=1)
    LeftOut(np.zeros_like(halts), halts).warn("new_rows", block.names)
    block.values[blanked] = np.nan


def read_block(model: Model, fitted: Dataset, table: Table, given: GivenInputs) -> Dataset:
    """Return the table with the regressors and inputs that the model reads."""
    table.warn_of_order()
    if table.units.contradicts(fitted.units):
        raise ValueError(
            f"The new rows are {table.units}, and the fit's are {fitted.units}. {UNITS_REMEDY}"
        )
    block, like = Dataset.from_table(table), replace(fitted, names=table.columns)
    block = with_regressors(block, regressors_for(model, given.x, given.variance_x, block, fitted))
    if not (names := model.input_names):
        return block

    def read(name: str, rows: Any) -> Table | None:
        return None if rows is None else with_fitted_series(name, rows, like, keep_others=True)

    tables = {name: read(name, rows) for name, rows in given.tables.items() if name in names}
    prices = {"high": read("high", given.high), "low": read("low", given.low)}
    first = block.series_inputs.shape[2]
    block = with_inputs(block, model, GivenInputs(inputs=tables, **prices))
    warn_of_own_units(names, block.series_inputs[: len(fitted.names), :, first:], fitted, first)
    return block


def with_fitted_series(
    name: str, given: Any, fitted: Dataset, *, keep_others: bool = False
) -> Table:
    """Read rows, and return them with the columns of the fit, and after those any others."""
    names = fitted.names
    data = to_pandas(name, np.atleast_1d(given) if np.isscalar(given) else given)
    is_pandas = isinstance(given, pd.DataFrame | pd.Series | dict)
    if isinstance(data, pd.Series) and _is_one_row(data, fitted, is_pandas):
        data = data.to_frame().T.infer_objects()
    table = replace(read_table(name, data, series=names, context=fitted.dates), is_pandas=is_pandas)
    if not len(table.values):  # An empty long table names no series.
        table = replace(table, values=np.empty((0, len(names))), columns=names)
    alone = table.single and (fitted.single or table.columns[0] == 0)
    values, _, others = aligned(table, names, None, "the fit", by_position=alone)
    if len(others) and not fitted.single:
        if not keep_others:
            raise ValueError(
                f"{name} has series that the fit lacks: {some_of(list(table.columns[others]))}. "
                "Drop those columns, or fit them with jv.fit(data, model, start=fit)."
            )
        names = names.append(table.columns[others]).set_names(names.names)
        values = np.vstack([values, table.values.T[others]])
    return replace(table, values=values.T, columns=names, single=fitted.single)


def _is_one_row(data: pd.Series, fitted: Dataset, is_pandas: bool) -> bool:
    """Tell a cross-section, as `returns.iloc[-1]` gives it, from one series over time."""
    if fitted.single or (not is_pandas and len(fitted.names) == 1):
        return False
    named = data.index.nlevels == fitted.names.nlevels and data.index.isin(fitted.names).any()
    return bool(named) or dates_in(data.index).found is None


def restarts_count(earlier: Rows, table: Table) -> bool:
    """Say whether the fit's rows are only counted, and the table's labels do not continue that."""
    rows, labels = table.rows, table.rows.labels
    counted = earlier.labels.dtype.kind == "i" and earlier.dates is None
    from_zero = (rows.numbered or len(labels) == 1) and labels.dtype.kind == "i" and labels[0] == 0
    return counted and bool(from_zero or (rows.dates is not None and not table.is_pandas))


def labels_like(earlier: Rows, table: Table) -> tuple[pd.Index, pd.Index, pd.Index]:
    """Return the table's labels in the form of the earlier ones, then both as they compare."""
    rows, old, labels = table.rows, earlier.labels, table.rows.labels
    dates = in_terms_of(rows, earlier)
    if dates is not None and earlier.dates is not None and old.nlevels == labels.nlevels == 1:
        return _like(old, labels, dates), earlier.dates, dates
    if not _unordered(old):
        try:
            _ = labels.min() <= old[-1]
        except TypeError:
            raise TypeError(
                f"new_rows is labelled {describe_rows(rows)}, and the fit "
                f"{describe_rows(earlier)}. Give the new rows an index of the same kind."
            ) from None
    return labels, old, labels


def _unordered(labels: pd.Index) -> bool:
    return labels.dtype.kind == "O" and not isinstance(labels, pd.PeriodIndex)


def _following(earlier: Rows, table: Table) -> pd.Index:
    """Return the new rows' labels, of the same kind as the earlier ones, which they must follow."""
    old, labels = earlier.labels, table.rows.labels
    if not len(old) or not len(labels):
        return labels if len(labels) else old[:0]
    if restarts_count(earlier, table):
        return pd.RangeIndex(old[-1] + 1, old[-1] + 1 + len(labels), name=old.name)
    labels, before, after = labels_like(earlier, table)
    if after.isin(before).any() if _unordered(before) else after.min() <= before.max():
        raise ValueError(
            f"new_rows begins at {show_label(labels[0])}, but the fit already runs to "
            f"{show_label(old[-1])}. Pass only later rows, or revise=True."
        )
    return labels


def _like(old: pd.Index, labels: pd.Index, dates: pd.DatetimeIndex) -> pd.Index:
    """Return labels for these dates that can extend the index `old`."""
    if isinstance(old, pd.DatetimeIndex):
        return dates
    if isinstance(old, pd.PeriodIndex):
        return dates.to_period(old.freqstr)
    kind = infer_dtype(old)
    if kind == infer_dtype(labels):
        return labels
    if kind == "string":
        return dates.astype(str)
    if kind == "integer" and len(str(old[-1])) == len("yyyymmdd"):
        return dates.strftime("%Y%m%d").astype(np.int64)
    if old.dtype.kind in "fiu":
        raise TypeError(
            f"new_rows is labelled like {labels[0]!r}, and the fit like {old[-1]}. "
            "Give the new rows an index of the same kind."
        )
    return pd.Index(dates.date if kind == "date" else dates, dtype=old.dtype)


def _warn_of_values(model: Model, before: Dataset, block: Dataset) -> None:
    after = before.followed_by([block])
    warn_of_gap(before.rows, block.rows, strict=False)
    for name, days in doubtful_days(after, model).items():
        days = days[:, len(before.dates) :]
        warn_of_flags({name: days_flag(days, np.ones_like(days), block.dates)}, block.names)
    if warn_of_return_units(block.names, block.values, before.screening.typical_size):
        return
    was, now = data_flags(before), data_flags(after)
    new = {
        "ended": now["ended"].raised & ~was["ended"].raised,
        "zero_returns": after.screening.stale & ~before.screening.stale,
        "jump": after.screening.last_jump_row >= len(before.dates),
    }
    warn_of_flags({key: Flag(new[key], now[key].detail) for key in new}, block.names)
