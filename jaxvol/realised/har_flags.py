"""What is known against a HAR regression: its flags, and the meaning of its statuses."""

import numpy as np

from jaxvol._util.flags import MEANINGS, Flag
from jaxvol._util.status import Status
from jaxvol.realised.har_design import HARModel
from jaxvol.realised.har_regression import Regressions
from jaxvol.realised.har_sample import Sample

# Beyond this, one day weighs more than all the others together (Huber 1981).
MAX_LEVERAGE = 0.5
HAR_MEANINGS = MEANINGS | {
    "ended": MEANINGS["ended"].replace("returns", "values"),
    "levels": "The values move as slowly as prices or averages do: give each day's own variance.",
    "jump": "One day dominates least squares: check whether it is a bad tick or a real crash.",
    "missing_measure": "The measure is zero, missing or impossible on some days: check them.",
}


def explanations(model: HARModel) -> dict[Status, str]:
    return {
        Status.TOO_SHORT: (
            f"{model} needs {model.min_length:,} usable values. Give a longer history, or "
            "shorter lags."
        ),
        Status.CONSTANT: "The measure does not vary, so there is nothing to regress.",
        Status.FAILED: (
            "The values are not variances, or the regressors are collinear. Look for long runs of "
            "one value, a huge outlier, extreme units, or a quarticity that does not vary."
        ),
    }


def har_flags(sample: Sample, found: Regressions) -> dict[str, Flag]:
    """Flag each series' data and one regression. Flags do not pickle, so results keep none."""

    def outlier(i: int) -> str:
        remedy = "" if sample.model.in_logs else ", which model='loghar' would resist"
        day = sample.describe(i, found.peak[i])
        return f"{day} has a leverage of {found.leverage[i]:.2f} in least squares{remedy}"

    return sample.flags() | {
        "jump": Flag(np.greater(found.leverage, MAX_LEVERAGE), outlier),
        "integrated": Flag(
            found.persistence >= 1, lambda i: f"coefficients sum to {found.persistence[i]:.4g}"
        ),
    }
