"""The residual tests, on residuals out of sample."""

from typing import Any

import numpy as np

from jaxvol._util.typing import Floats, Mask
from jaxvol._util.validation import require_bool, require_count
from jaxvol.data.dataset import FrameOrSeries
from jaxvol.estimation.estimates import Estimates
from jaxvol.estimation.fitted_state import FittedState
from jaxvol.evaluation.windows import Windows
from jaxvol.forecasting.strategy import fitted_distribution
from jaxvol.inference.diagnostics.goodness_of_fit import CUTS
from jaxvol.inference.diagnostics.table import labelled_tests, residual_tests
from jaxvol.parallel.chunks import slices


def diagnose_windows(windows: Windows, estimates: Estimates, lags: int, bds: bool) -> FrameOrSeries:
    """Test each residual against the distribution of the window that forecast it."""
    lags, data, parts = require_count("lags", lags), windows.job.data, []
    require_bool("bds", bds)
    for chunk in slices(len(data.names), (2 + len(CUTS)) * len(data.dates)):
        some, refits = windows.part(chunk)
        z, pit, *at_cuts = some.ahead(estimates.take(refits), 2 + len(CUTS), _transforms)[0]
        known = dict(zip(CUTS, at_cuts, strict=True))

        def cdf(x: Any, known: dict[float, Floats] = known, pit: Floats = pit) -> Floats:
            return pit if np.ndim(x) else known[x]

        parts.append(residual_tests(z, cdf, lags, bds))
    return labelled_tests(data, parts)


def _transforms(fitted: FittedState) -> tuple[Floats, Mask]:
    """Return the later rows' residuals, and their distribution function there and at the cuts."""
    later = slice(len(fitted.in_sample.dates), None)
    z = fitted.std_residuals[:, later]
    distribution = fitted_distribution(
        fitted, read_outputs=lambda x, fn: x.outputs(fn, later_only=True)
    )
    found = [np.broadcast_to(distribution.cdf(x), z.shape) for x in (z, *CUTS)]
    return np.stack([z, *found]), np.zeros(len(z), dtype=bool)
