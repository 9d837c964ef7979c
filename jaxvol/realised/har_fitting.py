"""`har`: HAR regressions on every series of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxvol._util.flags import warn_of_flags
from jaxvol._util.status import Status, warn_of_statuses
from jaxvol.realised.har_design import HARModel
from jaxvol.realised.har_flags import HAR_MEANINGS, explanations, har_flags
from jaxvol.realised.har_regression import regress
from jaxvol.realised.har_result import HARFit, default_bandwidths
from jaxvol.realised.har_sample import Sample


def har(
    x: Any, model: str = "har", *, quarticity: Any = None, lags: Sequence[int] = (1, 5, 22)
) -> HARFit:
    """Fit the heterogeneous autoregression (HAR) of Corsi (2009) to each series by least squares.

    A day whose value is missing, negative or infinite is passed over, as is a zero in log-HAR, and
    lags count the days that remain. Such days and zeros raise the flag "missing_measure".

    Args:
        x: Daily variances, dates x series, or one series.
        model: "har" regresses x on its means over the last `lags` days. "loghar" regresses ln x on
            the means of ln x. "harq" (Bollerslev, Patton and Quaedvlieg 2016) adds to "har"
            yesterday's x times the demeaned square root of its quarticity.
        quarticity: For "harq", the realised quarticity, in any units, matched to x by label.
        lags: The days in each mean, rising. The parameters of 1, 5 and 22 are "daily", "weekly"
            and "monthly", and that of another, such as 10, is "mean[10]".
    """
    sample = Sample.read(HARModel.of(model, lags), x, quarticity)
    design = sample.design._replace(lengths=np.where(sample.signed, 0, sample.lengths))
    found, covariances = regress(design, default_bandwidths(sample))
    found.status[sample.signed] = Status.FAILED
    names = sample.data.names
    warn_of_statuses(found.status.astype(np.int8), names, explanations(sample.model))
    warn_of_flags(har_flags(sample, found), names, meanings=HAR_MEANINGS)
    return HARFit(sample, found, covariances)
