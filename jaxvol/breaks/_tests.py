"""`cusum`, `cusum_path` and `icss`: tests for breaks in the unconditional variance, with dates."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import taken, warn_of_flags, with_flags
from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import Status, Statuses, labelled, was_usable
from jaxvol._util.validation import require_count, require_probability
from jaxvol.breaks._cusum import CusumTest
from jaxvol.breaks._icss import icss_break_dates
from jaxvol.breaks._segments import Segments, data_rows
from jaxvol.breaks._statistics import IID_METHODS, MIN_RETURNS, standardised
from jaxvol.data.align import warn_of
from jaxvol.data.data_flags import data_flags, without_ended
from jaxvol.data.dataset import Dataset, FrameOrSeries, labels_at
from jaxvol.inference.diagnostics.serial_dependence import ljung_box

_ARCH_LAGS, _ARCH_LEVEL = 5, 0.01
_UNTESTED = {
    Status.FAILED: "no GARCH(1,1) could be fitted. Look for outliers and long runs of zeros.",
    Status.TOO_SHORT: f"there are fewer than the {MIN_RETURNS} returns that a test needs.",
    Status.CONSTANT: "the size of the returns does not vary, so there is nothing to test.",
    Status.NON_FINITE: "a return is infinite. Set it to NaN to have it skipped.",
}


def cusum(
    data: Any,
    method: str = "kl",
    *,
    demean: bool = True,
    lags: int | None = None,
    pvalue: str | None = None,
    n_boot: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    threads: int | None = None,
) -> FrameOrSeries:
    """Test each series for one break in variance, by the cumulative sum of its squares.

    Returns one row per series: statistic, pvalue, location (the break date: the label of the last
    return before the change), lags, nobs, status, flags and flag_details.

    Args:
        data: Returns, as in `fit`.
        method: "it" (independent normal returns), "kappa1" (independent returns), "kl" (allows
            for short-lived ARCH effects) or "dpd" (on the residuals of a GARCH(1,1)).
        demean: Whether to take out each series' mean.
        lags: The bandwidth of the long-run variance of "kl" and "dpd". By default the data decide.
        pvalue: "asymptotic" (the default of "kl"), "finite" (for "it" and "kappa1", and their
            default), or "simulated" from the fitted GARCH (for "kl" and "dpd", and the latter's
            default). Under persistent volatility, "kl" needs "simulated".
        n_boot: Replicates for a simulated p-value, 199 by default. Giving it asks for one.
        seed: A series' draws depend only on this and on its own returns.
        engine, threads: As in `fit`.
    """
    test = CusumTest(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    dataset = Dataset.of(data)
    found = test.test([dataset.values])
    _warn(dataset, test, found.status)
    tested = found.status == Status.CONVERGED
    positions = np.where(tested, found.break_index - 1, -1)
    rows = data_rows(dataset.values, np.arange(len(tested)), positions)
    columns = {
        "statistic": found.statistic,
        "pvalue": found.pvalue,
        "location": labels_at(dataset.dates, rows),
        "lags": np.where(tested, found.lags, 0),
        "nobs": found.nobs,
        "status": np.where(tested, "ok", labelled(found.status)),
    }
    table = with_flags(pd.DataFrame(columns), data_flags(dataset)).set_axis(dataset.names)
    return table.iloc[0] if dataset.single else table


def cusum_path(
    data: Any,
    method: str = "kl",
    *,
    demean: bool = True,
    lags: int | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> FrameOrSeries:
    """Return dates x series: the signed path whose absolute maximum is the `cusum` statistic.

    It falls while the variance is below its average, and rises while it is above.
    """
    test = CusumTest(method, demean, lags, "asymptotic", None, 0, engine, threads)
    dataset = Dataset.of(data)
    paths, status = test.paths(dataset.values)
    _warn(dataset, test, status)
    return dataset.over_time(paths)


def icss(
    data: Any,
    method: str = "kl",
    *,
    level: float = 0.05,
    max_breaks: int = 20,
    min_distance: int = MIN_RETURNS,
    demean: bool = True,
    lags: int | None = None,
    pvalue: str | None = None,
    n_boot: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    threads: int | None = None,
) -> pd.DataFrame:
    """Date several breaks in each series' variance, by the ICSS of Inclán and Tiao (1994).

    Returns one row per break: series, location (the break date), the statistic and pvalue of the
    test between its neighbours, variance_before, variance_after, settled (false if its neighbours
    were still moving at the last iteration), and the series' flags and flag_details. Other
    arguments are those of `cusum`.

    Args:
        level: The significance level of each test.
        max_breaks: The maximum number of breaks in a series.
        min_distance: The minimum number of returns between two breaks, or a break and an end.
    """
    test = CusumTest(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    level = require_probability("level", level, "0.05 for 5%")
    limits = require_count("max_breaks", max_breaks), require_count("min_distance", min_distance)
    if test.pvalue == "simulated" and 1 / (test.replicates + 1) > level:
        problem = f"With n_boot={test.replicates} no p-value can reach level={level:g}."
        raise ValueError(f"{problem} Raise n_boot.")
    dataset = Dataset.of(data)
    values, lengths = dataset.values, dataset.lengths
    found, status = icss_break_dates(values, test, level, *limits)
    _warn(dataset, test, status)
    variances = Segments.between(lengths, found.series, found.break_index).variances(values, demean)
    columns = {
        "series": dataset.names.to_flat_index()[found.series],
        "location": labels_at(
            dataset.dates, data_rows(values, found.series, found.break_index - 1)
        ),
        "statistic": found.statistic,
        "pvalue": found.pvalue,
        "variance_before": variances[found.left_segment],
        "variance_after": variances[found.left_segment + 1],
        "settled": ~np.isin(np.arange(len(found.series)), found.unsettled(lengths)),
    }
    return with_flags(pd.DataFrame(columns), taken(data_flags(dataset), found.series))


def _warn(dataset: Dataset, test: CusumTest, status: Statuses) -> None:
    for cause, explanation in _UNTESTED.items():
        warn_of(dataset, status == cause, explanation)
    warn_of_flags(without_ended(data_flags(dataset)), dataset.names, was_usable(status))
    if test.method not in IID_METHODS:
        return
    pvalues = np.empty(len(status))
    for chunk in row_chunks(*dataset.shape):
        rows, lengths, _ = standardised(dataset.values[chunk], test.demean)
        with np.errstate(all="ignore"):
            pvalues[chunk] = ljung_box(rows**2, lengths, _ARCH_LAGS).pvalue
    # A Bonferroni correction, so that a wide panel of independent returns seldom warns.
    warn_of(
        dataset,
        (pvalues < _ARCH_LEVEL / len(pvalues)) & (status == Status.CONVERGED),
        f"the squared returns are autocorrelated. If ARCH effects are the cause, {test.method!r} "
        "over-rejects: it finds breaks that are not there. Use method='dpd' or 'kl'.",
    )
