"""How the fit of each series ended."""

from collections.abc import Mapping
from enum import IntEnum

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxvol._util.typing import Mask
from jaxvol.warnings import ConvergenceWarning, DataWarning, JaxvolWarning, warn_of_series

Statuses = NDArray[np.int8]


class Status(IntEnum):
    CONVERGED = 0
    BOUNDARY = 1
    MAX_ITER = 2
    FAILED = 3
    TOO_SHORT = 4
    CONSTANT = 5
    NON_FINITE = 6

    @property
    def label(self) -> str:
        return self.name.lower()


EXPLANATIONS = {
    Status.CONVERGED: "The estimates are at a maximum of the likelihood.",
    Status.BOUNDARY: "The maximum lies on a bound. Standard errors take that bound as given.",
    Status.MAX_ITER: (
        "The search reached its iteration limit, and the estimates are the best that it found. "
        "Try a simpler model, or other values with start=."
    ),
    Status.FAILED: (
        "No maximum with a finite likelihood was found. Look for outliers and long runs of zeros, "
        "onto which a regime's variance can collapse, or try a simpler model. Given parameters "
        "must keep the variance positive, and for init='unconditional' the persistence below 1."
    ),
    Status.TOO_SHORT: (
        "There are too few returns. Give a longer history, or use a smaller model. For a model "
        "that reads a range or a measure, only the days that have one count."
    ),
    Status.CONSTANT: "The returns do not vary, so there is no volatility to model.",
    Status.NON_FINITE: "A return is infinite. Set it to NaN to have it skipped.",
}


def succeeded(status: Statuses | Status) -> Mask:
    """Return whether each fit ended at a maximum, whether or not on a bound."""
    return np.less_equal(status, Status.BOUNDARY)


def has_estimates(status: Statuses) -> Mask:
    """Return whether each search succeeded, or only ran out of iterations."""
    return status <= Status.MAX_ITER


def was_usable(status: Statuses) -> Mask:
    """Return whether each series was long enough, varied and finite, however its fit ended."""
    return status < Status.TOO_SHORT


def labelled(statuses: Statuses) -> NDArray[np.object_]:
    return np.array([status.label for status in Status], dtype=object)[statuses]


def warning_for(status: Status) -> type[JaxvolWarning]:
    return DataWarning if status >= Status.TOO_SHORT else ConvergenceWarning


def warn_of_statuses(
    statuses: Statuses,
    names: pd.Index,
    explanations: Mapping[Status, str] | None = None,
    noun: str = "series",
) -> None:
    """Give one warning for each way in which series went unfitted."""
    for status in map(Status, sorted(set(statuses[~succeeded(statuses)].tolist()))):
        explanation = {**EXPLANATIONS, **(explanations or {})}[status]
        message = f"$count {noun} ended as {status.label!r} ($names). {explanation}"
        warn_of_series(names, statuses == status, message, warning_for(status))
