"""New rows that may overlap a fit: placed on its time axis and merged, with what they change."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats, Indices, Mask
from jaxvol.data.dataset import RECENT_ROWS, Dataset
from jaxvol.data.frequency import warn_of_gap
from jaxvol.data.inputs import (
    GivenInputs,
    left_out_days,
)
from jaxvol.data.row_dates import show_label
from jaxvol.data.table import Table
from jaxvol.data.unit_checks import (
    require_same_units,
    warn_of_return_units,
)
from jaxvol.data.update import (
    blank_padding_after,
    labels_like,
    read_block,
    restarts_count,
    with_fitted_series,
)
from jaxvol.models.model import Model
from jaxvol.warnings import DataWarning, RevisionWarning, warn, warn_of_series

# Fewer returns than these may be equal by chance, if they are rounded.
_MIN_EQUAL = 3
_PROBES = 8


class Placement(NamedTuple):
    """The labels of all rows together, and the position among them of each old and each new row.

    A new row that precedes all the old ones has -1, since the sample keeps its start.
    """

    labels: pd.Index
    old: Indices
    new: Indices


def place(held: Dataset, table: Table) -> Placement:
    """Place a table whose first columns are the series of `held`."""
    old, count = held.dates, len(table.values)
    if restarts_count(held.rows, table):
        first = _first_shared_row(held.values, table.values.T[: len(held.names)])
        added = max(first + count - len(old), 0)
        labels = old.append(pd.RangeIndex(old[-1] + 1, old[-1] + 1 + added)).rename(old.name)
        return Placement(labels, np.arange(len(old)), first + np.arange(count))
    labels, old_times, new_times = labels_like(held.rows, table)
    if not old_times.is_unique:
        raise ValueError("The fit has a date twice, so it cannot be revised. Fit it again.")
    places = old_times.get_indexer(new_times)
    unseen = places < 0
    if ordered := held.rows.dates is not None or old.dtype.kind != "O":
        unseen &= new_times > old_times.min()
    places[unseen] = len(old) + np.arange(unseen.sum())
    times = old_times.append(new_times[unseen])
    order = times.argsort(kind="stable") if ordered else np.arange(len(times))
    ranks = np.append(np.argsort(order), -1)
    joined = old.append(labels[unseen]).set_names(old.names) if unseen.any() else old
    in_order = (np.diff(order) > 0).all()
    return Placement(joined if in_order else joined[order], ranks[: len(old)], ranks[places])


def _first_shared_row(held: Floats, new: Floats) -> int:
    """Return the row of `held` at which undated rows begin: its length, if they are all new."""
    length, informative = held.shape[1], np.isfinite(new) & (new != 0)
    series, rows = np.nonzero(informative)
    earliest = np.argsort(rows, kind="stable")[:_PROBES]
    starts = {
        int(match - row)
        for i, row in zip(series[earliest], rows[earliest], strict=True)
        for match in np.flatnonzero(np.isclose(held[i], new[i, row], rtol=1e-9, atol=0))
    }
    for first in sorted(start for start in starts if start >= 0):
        shared = min(length - first, new.shape[1])
        known = informative[:, :shared]
        equal = np.isclose(held[:, first : first + shared], new[:, :shared], rtol=1e-9, atol=0)
        count = np.count_nonzero(equal & known)
        repeats_the_end = first + new.shape[1] == length and count == known.sum()
        if count > known.sum() / 2 and (count >= _MIN_EQUAL or repeats_the_end):
            return first
    return length


# What a file held. A file is the whole truth over its dates, whereas rows may be a few corrections.
FileKind = Literal["prices", "returns"]

# Re-adjusting all prices by one factor moves their returns by rounding error alone.
_RTOL, _ATOL = 1e-9, 1e-12
_REVISIONS_SHOWN = 5
_MIN_DATES_WITHDRAWN = 10
_MAX_STRAY_ROWS = 2


class Merged(NamedTuple):
    """All the rows, with any new series last. `changed` marks the series whose data differ."""

    data: Dataset
    changed: Mask
    revisions: pd.DataFrame


def merge_rows(
    model: Model, held: Dataset, rows: Any, inputs: GivenInputs, file: FileKind | None = None
) -> Merged:
    """Let the rows replace what is `held`."""
    table = with_fitted_series("new_rows", rows, held, keep_others=True)
    block, count = read_block(model, held, table, inputs), len(held.names)
    if not len(block.dates):
        return Merged(held, np.zeros(count, dtype=bool), no_revisions(held))
    placement = place(held, table)
    if file and (stray := _stray_rows(placement)):
        warn(
            f"The fit's last {stray} rows, from {show_label(held.dates[-stray])}, lie beyond the "
            "new rows of this file. Their dates were mistyped, so they were dropped.",
            RevisionWarning,
        )
        merged = merge_rows(model, held.during(slice(-stray)), rows, inputs, file)
        return merged._replace(changed=np.ones_like(merged.changed))
    if placement.new.max() < placement.old[-1]:
        ends = show_label(block.dates[-1]), show_label(held.dates[-1])
        if file:
            warn(
                "The file is older than the fit: it ends at {}, and the fit at {}. It was left "
                "out, and the forecast is the fit's. Check that the latest came.".format(*ends),
                DataWarning,
            )
            return Merged(held, np.zeros(count, dtype=bool), no_revisions(held))
        warn("new_rows ends at {}, before the fit, which runs to {}.".format(*ends), DataWarning)
    if placement.new.max() < 0:
        return Merged(held, np.zeros(count, dtype=bool), no_revisions(held))

    span = slice(int(placement.new[placement.new >= 0].min()), int(placement.new.max()) + 1)
    data = _spread(held, block.names, placement.labels, placement.old)
    given = replace(block, dates=placement.labels[span])
    if not np.array_equal(placement.new, np.arange(span.start, span.stop)):
        given = _spread(block, block.names, given.dates, placement.new - span.start)
    before = data.during(span)
    if held.blanks_padding:
        recent = slice(max(span.start - RECENT_ROWS, 0), span.start)
        blank_padding_after(data.during(recent), given)
    n_old = int(np.clip(placement.old[-1] + 1 - span.start, 0, len(given.dates)))
    require_same_units(before.values[:, :n_old], given.values[:, :n_old])
    if not n_old:
        warn_of_gap(held.rows, given.rows, strict=True)
        warn_of_return_units(held.names, given.values[:count], held.recent.screening.typical_size)
    if file == "prices" and span.start:
        _warn_of_lost_returns(data, span.start, given)

    listed = np.isin(np.arange(span.start, span.stop), placement.new)
    differs = _cells_to_replace(before, given, listed, span.start == 0, file)
    revisions = _revisions(before, given, differs[:count, :n_old])
    np.copyto(before.values, given.values, where=differs)
    replaced = differs | (left_out_days(given) & np.isnan(before.values))
    np.copyto(before.series_inputs, given.series_inputs, where=replaced[:, :, None])
    changed = np.asarray(differs.any(axis=1)) | _replace_regressors(before, given)
    _warn_of_revisions(revisions, len(held.names), data.dates[span.start] if span.start else None)
    return Merged(data, changed, revisions)


def _stray_rows(placement: Placement) -> int:
    """Count the fit's last rows if they are few, and a file goes on from the rows before them.

    An old file that is sent again ends on a date that the fit has, and so has none.
    """
    end = placement.new.max()
    count = int(np.count_nonzero(placement.old > end))
    is_new = end >= 0 and end not in placement.old
    return count if is_new and count <= _MAX_STRAY_ROWS < len(placement.old) else 0


def no_revisions(data: Dataset) -> pd.DataFrame:
    return _revisions(data, data, np.zeros((0, 1), dtype=bool))


def _spread(data: Dataset, names: pd.Index, labels: pd.Index, places: Indices) -> Dataset:
    """Return a copy with room for these series and rows. A row at a negative place is dropped."""
    count, kept = len(data.names), np.flatnonzero(places >= 0)
    values = np.empty((len(names), len(labels)))
    values[count:] = values[:, np.delete(np.arange(len(labels)), places[kept])] = np.nan
    inputs = np.zeros((*values.shape, data.series_inputs.shape[2]))
    regressors = np.full((len(labels), data.regressors.shape[1]), np.nan)
    source, target = _as_slice(kept), _as_slice(places[kept])
    values[:count, target] = data.values[:, source]
    inputs[:count, target] = data.series_inputs[:, source]
    regressors[target] = data.regressors[source]
    spread = Dataset(values, names, labels, data.single, regressors, inputs)
    return replace(spread, units=data.units, blanks_padding=data.blanks_padding)


def _as_slice(places: Indices) -> Indices | slice:
    """A slice copies several times faster."""
    return slice(places[0], places[-1] + 1) if (np.diff(places) == 1).all() else places


def _cells_to_replace(
    before: Dataset, given: Dataset, listed: Mask, from_start: bool, file: FileKind | None
) -> Mask:
    """Return series x row: where the new rows have something else to say."""
    had, has = ~np.isnan(before.values), ~np.isnan(given.values)
    differs = (before.values != given.values) & (had | has)
    if given.series_inputs.shape[2]:
        differs |= has & (before.series_inputs != given.series_inputs).any(axis=2)
    # Differencing leaves a series' first return missing, which does not withdraw it.
    present = has.any(axis=1)
    differs[~present] = False
    if not from_start:
        leading = differs & ~np.logical_or.accumulate(has, axis=1)
        differs &= ~leading
        if not file and has[:, 0].any():
            message = (
                "For $count series ($names) new_rows begins with missing values where the fit has "
                "returns, which were kept. To withdraw those, begin with an earlier row."
            )
            warn_of_series(given.names, leading[:, listed].any(axis=1), message)
    if len(lacking := np.flatnonzero(~listed)) and (lost := differs[:, lacking].any(axis=0)).any():
        first = show_label(given.dates[lacking[lost][0]])
        dates = f"{lost.sum():,} of the fit's dates, from {first}"
        if not file:
            differs[:, lacking] = False
            warn(
                f"new_rows skips {dates}. Their returns were kept: to withdraw them, give NaN.",
                DataWarning,
            )
        elif lost.sum() >= max(listed.sum() / 2, _MIN_DATES_WITHDRAWN):
            raise ValueError(
                f"The file lacks {dates}, so it seems to have another frequency. Give data like "
                "the fit's, or fit this file afresh."
            )
    return differs


def _replace_regressors(before: Dataset, given: Dataset) -> bool:
    """Overwrite the regressors, and say whether any that the fit held has changed."""
    known = np.isfinite(given.regressors)
    revised = known & np.isfinite(before.regressors) & (before.regressors != given.regressors)
    if len(rows := np.flatnonzero(revised.any(axis=1))):
        first = show_label(given.dates[rows[0]])
        warn(f"The regressors were revised on {len(rows):,} dates, from {first}.", RevisionWarning)
    np.copyto(before.regressors, given.regressors, where=known)
    return bool(len(rows))


def _warn_of_lost_returns(data: Dataset, start: int, given: Dataset) -> None:
    """A file's first price has no return, so the fit must hold the one that ends on that date."""
    earlier = ~np.isnan(data.values[:, max(start - RECENT_ROWS, 0) : start])
    lost = earlier.any(axis=1) & ~earlier[:, -1] & ~np.isnan(given.values[:, 0])
    message = (
        "For $count series ($names) the fit lacks the return up to the file's first price, so the "
        "volatility misses it. Give a file that begins earlier."
    )
    warn_of_series(data.names, lost, message)


def _revisions(before: Dataset, given: Dataset, differs: Mask) -> pd.DataFrame:
    """Tabulate the series that differ by more than rounding error."""
    found: dict[int, tuple[int, int, int, float, float]] = {}
    for series in np.flatnonzero(differs.any(axis=1)).tolist():
        rows = np.flatnonzero(differs[series])
        old, new = (_cells(data, series, rows) for data in (before, given))
        same = np.isclose(old, new, _RTOL, _ATOL).all(axis=1)
        if same.all():
            continue
        rows, old, new = rows[~same], old[~same, 0], new[~same, 0]
        with np.errstate(all="ignore"):
            largest = np.abs(np.nan_to_num(new) - np.nan_to_num(old)).argmax()
        found[series] = len(rows), rows[0], rows[largest], old[largest], new[largest]
    counts, first, dates, olds, news = np.reshape([*found.values()], (-1, 5)).T
    labels = given.dates.to_flat_index()
    columns = {
        "count": counts.astype(np.int64),
        "first": labels[first.astype(np.int64)],
        "largest": labels[dates.astype(np.int64)],
        "old": olds,
        "new": news,
    }
    return pd.DataFrame(columns, given.names.to_flat_index()[list(found)].rename("series"))


def _cells(data: Dataset, series: int, rows: Indices) -> Floats:
    return np.column_stack([data.values[series, rows], data.series_inputs[series, rows]])


def _warn_of_revisions(revisions: pd.DataFrame, n_series: int, first_row: Any) -> None:
    """`first_row` labels where the new rows begin, if that is after the fit does."""
    if revisions.empty:
        return

    def size(value: float) -> str:
        return "missing" if np.isnan(value) else f"{value:+.4g}"

    change = (revisions["new"].fillna(0) - revisions["old"].fillna(0)).abs()
    largest = revisions.iloc[np.argsort(-change.to_numpy(), kind="stable")[:_REVISIONS_SHOWN]]
    shown = [
        f"{name}: {count:,} return{'s' * (count > 1)} from {show_label(first)}, "
        f"{f'most on {show_label(date)}, ' * (count > 1)}{size(old)} to {size(new)}"
        if old != new
        else f"{name}: the inputs of {count:,} day{'s' * (count > 1)} from {show_label(first)}"
        for name, count, first, date, old, new in largest.itertuples(name=None)
    ]
    shown += [f"and {len(revisions) - len(shown):,} more"] * (len(revisions) > len(shown))
    counted = f"{len(revisions):,} of {n_series:,} series"
    warn(f"{counted} were revised, and filtered again ({'; '.join(shown)}).", RevisionWarning)
    if first_row is not None and (early := revisions["first"] == first_row).any():
        message = (
            "The revision of $count revised series ($names) reaches the first of the new rows. If "
            "earlier returns changed too, give rows that begin earlier."
        )
        warn_of_series(revisions.index, early, message, RevisionWarning)
