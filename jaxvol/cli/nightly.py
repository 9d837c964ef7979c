"""Bringing a saved fit up to date with the night's files."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from jaxvol.cli.inputs import ModelReader, UnitsReader
from jaxvol.data.inputs import GivenInputs, input_tables
from jaxvol.data.revisions import FileKind
from jaxvol.data.row_dates import show_label
from jaxvol.data.units import Units, noted_units, units_as_read
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.models.inputs import REALISED
from jaxvol.parallel.runner import Runner
from jaxvol.univariate.result import Fit
from jaxvol.univariate.storage import load_fit
from jaxvol.univariate.updating import Revised, update, with_stated_units
from jaxvol.warnings import some_of, warn_of_series

# Prices that are adjusted again and rounded move a measure by less than this share.
_SAME_MEASURE = 0.05


def as_panel(saved: Path, stated: Units) -> Fit:
    fit = Fit(with_stated_units(load_fit(saved, None), stated))
    return fit[list(fit)] if fit._data.single else fit


def updated(saved: Path, files: list[Path], reader: UnitsReader, refit_every: int | None) -> Fit:
    with ThreadPoolExecutor(1) as pool:  # Both spend much of their time outside Python.
        loading = pool.submit(as_panel, saved, reader.stated)
        (returns, kind), fit = reader.returns_and_kind(files), loading.result()
    return revised_by(fit, returns, kind, files, reader, refit_every)


def revised_by(
    fit: Fit,
    returns: pd.DataFrame,
    kind: FileKind,
    files: list[Path],
    reader: ModelReader,
    refit_every: int | None,
) -> Fit:
    """Carry a fit over the returns from these files, which held that `kind` of data."""
    before = fit._fitted.latest
    _require_match(before, returns)
    inputs = GivenInputs(**reader.inputs(files, returns.columns, fit.model))
    if inputs.realised is not None and reader.realised is None:
        _require_same_measure(before, inputs.realised)
    before = _with_units_of_files(before, returns)
    revised = update(
        before,
        returns,
        inputs,
        may_overlap=True,
        refit_every=refit_every,
        runner=Runner(reader.progress),
        file=kind,
    )
    _describe(before, revised, reader)
    after = revised.fitted
    absent = ~after.in_sample.names.isin(returns.columns) & ~after.data_flags["ended"].raised
    message = "The files lack $count series ($names), which stay at their last returns."
    warn_of_series(after.in_sample.names, absent, message)
    return Fit(after, revised.revisions)


def _with_units_of_files(fitted: FittedState, returns: pd.DataFrame) -> FittedState:
    """A fit that lacks units learns them from files that repeat some of its returns."""
    data, units = fitted.data, units_as_read(returns)
    if None in data.units and noted_units(returns, data.values.T, data.dates, data.names) == units:
        return with_stated_units(fitted, data.units.filled_from(units))
    return fitted


def _require_match(fitted: FittedState, returns: pd.DataFrame) -> None:
    labels = fitted.data.dates
    remedy = "Fit it again from the files, or use fit.update in Python."
    if fitted.model.n_regressors:
        raise ValueError(f"The saved fit has regressors, which files cannot give. {remedy}")
    if isinstance(labels, pd.PeriodIndex):
        problem = "The saved fit's rows are periods, and those read from files are dates."
        raise ValueError(f"{problem} {remedy}")
    if isinstance(returns.index, pd.DatetimeIndex) != (fitted.data.rows.dates is not None):
        problem = "Of the saved fit and the files, only one has dates."
        raise ValueError(f"{problem} Give both or neither.")
    if not returns.columns.isin(fitted.in_sample.names).any():
        raise ValueError("The files hold none of the saved fit's series. Check their headings.")


def _require_same_measure(fitted: FittedState, from_bars: pd.DataFrame) -> None:
    """A file of prices overlaps the fit by a bar at least, which shows what the fit was fed."""
    held = input_tables(fitted.data.recent, fitted.model)[REALISED]
    ratios = (from_bars / held.where(held > 0)).to_numpy()
    ratios = ratios[ratios > 0]
    if len(ratios) and np.median(np.abs(ratios - 1)) > _SAME_MEASURE:
        raise ValueError(
            "The saved fit has another realised measure than these bars give, or one in other "
            "units. Give that measure with --realised, and --percent as when it was fitted."
        )


def _describe(before: FittedState, revised: Revised, reader: ModelReader) -> None:
    data, count = revised.fitted.data, len(before.in_sample.names)
    later = len(data.dates) - len(before.data.dates)
    reader.tell(f"Carried the fit over {later:,} later rows, to {show_label(data.dates[-1])}.")
    if len(added := data.names[count:]):
        reader.tell(f"Added {len(added):,} new series ({some_of(list(added))}).")
    if len(names := data.names[np.flatnonzero(revised.estimated)]):
        reader.tell(f"Estimated {len(names):,} series ({some_of(list(names))}).")
