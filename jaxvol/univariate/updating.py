"""`update`: carrying a fit over new rows, and the warnings that go with it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxvol._util.flags import Flag, warn_of_flags
from jaxvol._util.status import Status, has_estimates, warn_of_statuses, was_usable
from jaxvol._util.typing import Mask
from jaxvol._util.validation import require_count
from jaxvol.data.inputs import GivenInputs, doubtful_days
from jaxvol.data.revisions import FileKind, merge_rows
from jaxvol.data.units import Units
from jaxvol.data.update import read_new_rows
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.estimation.flags import unexpected
from jaxvol.estimation.revising import revise
from jaxvol.parallel.runner import Runner
from jaxvol.warnings import warn_of_series


class Revised(NamedTuple):
    """`estimated` marks the series that have new estimates."""

    fitted: FittedState
    revisions: pd.DataFrame | None
    estimated: Mask


def with_stated_units(fitted: FittedState, stated: Units) -> FittedState:
    """Return the fit with what is stated in place of its data's units. No number changes."""
    if (units := stated.filled_from(fitted.in_sample.units)) == fitted.in_sample.units:
        return fitted
    return replace(
        fitted,
        in_sample=replace(fitted.in_sample, units=units),
        all_returns=fitted.all_returns and replace(fitted.all_returns, units=units),
    )


def update(
    fitted: FittedState,
    rows: Any,
    inputs: GivenInputs,
    *,
    may_overlap: bool,
    refit_every: int | None,
    runner: Runner,
    file: FileKind | None = None,
) -> Revised:
    """Carry a fit over new rows. Unless they `may_overlap` it, only they are filtered."""
    if not may_overlap:
        if refit_every is not None:
            raise ValueError("refit_every needs revise=True. To estimate now, use refit().")
        block = read_new_rows(fitted.model, [fitted.in_sample, *fitted.later], rows, inputs)
        longer = fitted.extended(block)
        warn_of_new_statuses(fitted, longer)
        return Revised(longer, None, np.zeros(len(block.names), bool))
    if refit_every is not None:
        require_count("refit_every", refit_every)
    data, changed, revisions = merge_rows(fitted.model, fitted.data, rows, inputs, file)
    after, estimated = revise(fitted, data, changed, refit_every, runner)
    warn_of_new_statuses(fitted, after)
    if refit_every is None:
        record = after.as_estimated
        outgrown = has_estimates(record.status) & (after.estimates.nobs > 2 * record.nobs)
        message = (
            "The estimates of $count series ($names) come from under half of their returns. "
            "Estimate again, with refit_every= or --refit-every."
        )
        warn_of_series(data.names, outgrown & (after.estimates.iterations > 0), message)
    return Revised(after, revisions, estimated)


def warn_of_new_statuses(before: FittedState, after: FittedState) -> None:
    status = after.estimates.status.copy()
    held = status[: len(before.estimates.status)]
    held[held == before.estimates.status] = Status.CONVERGED
    warn_of_statuses(status, after.in_sample.names)


def warn_of_changes(before: FittedState, revised: Revised) -> None:
    """Warn of the series that were added, and of the flags that are new."""
    after, count = revised.fitted, len(before.in_sample.names)
    names = after.in_sample.names
    message = "$count series ($names) are new, and were added to the fit."
    warn_of_series(names, np.arange(len(names)) >= count, message)
    new, (earlier, gaps) = {}, (doubtful_days(each.data, each.model) for each in (before, after))
    for name, flag in unexpected(after.flags, after.model).items():
        raised = flag.raised.copy()
        raised[:count] &= ~before.flags[name].raised
        if name == "jump":
            raised[:count] |= after.screening.jumps[:count] > before.screening.jumps
        if name in gaps:
            raised[:count] |= gaps[name][:count].sum(axis=1) > earlier[name].sum(axis=1)
        new[name] = Flag(raised, flag.detail)
    warn_of_flags(new, names, was_usable(after.estimates.status))
