"""Tests for breaks in the unconditional variance."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import Status, Statuses, labelled
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count, require_probability
from jaxvol.breaks._cusum import PVALUES, Cusum
from jaxvol.breaks._garch_null import Garch
from jaxvol.breaks._icss import find_breaks
from jaxvol.breaks._segment_fits import labels_at
from jaxvol.breaks._segments import Segments, rows_of
from jaxvol.breaks._statistics import METHODS, MIN_RETURNS, standardised
from jaxvol.data.align import warn_of
from jaxvol.data.dataset import Dataset
from jaxvol.estimation.engines import ENGINES
from jaxvol.inference.diagnostics.serial_dependence import ljung_box

_N_BOOT = 199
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
) -> Any:
    """Test each series for one break in variance, by the cumulative sum of its squares.

    Returns one row a series: statistic, pvalue, location (the label of the last return before the
    change), lags, nobs and status.

    Args:
        data: Returns, as in `fit`.
        method: "it" (independent normal returns), "kappa1" (independent returns), "kl" (allows
            for short-lived ARCH effects) or "dpd" (on the residuals of a GARCH(1,1)).
        demean: Whether to take out each series' mean.
        lags: Those of the long-run variance of "kl" and "dpd". By default the data decide.
        pvalue: "asymptotic" (the default of "kl"), "finite" (for "it" and "kappa1", and their
            default), or "simulated" from the fitted GARCH (for "kl" and "dpd", and the latter's
            default). Under persistent volatility, "kl" needs "simulated".
        n_boot: Replicates for a simulated p-value, 199 by default. Giving it asks for one.
        seed: A series' draws depend only on this and on its own returns.
        engine, threads: As in `fit`.
    """
    test = _settings(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    dataset = Dataset.of(data)
    found = test.test(dataset.values)
    _warn(dataset, test, found.status)
    tested = found.status == Status.CONVERGED
    rows = rows_of(dataset.values, np.arange(len(tested)), np.where(tested, found.before - 1, -1))
    columns = {
        "statistic": found.statistic,
        "pvalue": found.pvalue,
        "location": labels_at(dataset.dates, rows),
        "lags": np.where(tested, found.lags, 0),
        "nobs": found.nobs,
        "status": np.where(tested, "ok", labelled(found.status)),
    }
    table = pd.DataFrame(columns).set_axis(dataset.names)
    return table.iloc[0] if dataset.single else table


def cusum_path(
    data: Any,
    method: str = "kl",
    *,
    demean: bool = True,
    lags: int | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> Any:
    """Return dates x series: the signed path whose greatest size is the statistic of `cusum`.

    It falls while the variance is below its average, and rises while it is above.
    """
    test = _settings(method, demean, lags, "asymptotic", None, 0, engine, threads)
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
    """Find several breaks in each series' variance, by iterated cumulative sums of squares.

    Returns one row a break: series, location, the statistic and pvalue of the test between its
    neighbours, variance_before, variance_after, and settled (false if its neighbours were still
    moving when checking stopped). The arguments not listed are those of `cusum`.

    Args:
        level: The significance level of each test.
        max_breaks: The most breaks in a series.
        min_distance: The fewest returns between two breaks, or between a break and an end.
    """
    test = _settings(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    level = require_probability("level", level, "0.05 for 5%")
    limits = require_count("max_breaks", max_breaks), require_count("min_distance", min_distance)
    if test.pvalue == "simulated" and 1 / (test.n_boot + 1) > level:
        raise ValueError(
            f"With n_boot={test.n_boot} no p-value can reach level={level:g}. Raise n_boot."
        )
    dataset = Dataset.of(data)
    values, lengths = dataset.values, dataset.lengths
    found, status = find_breaks(values, test, level, *limits)
    _warn(dataset, test, status)
    variances = Segments.between(lengths, found.series, found.before).variances(values, demean)
    columns = {
        "series": dataset.names.to_flat_index()[found.series],
        "location": labels_at(dataset.dates, rows_of(values, found.series, found.before - 1)),
        "statistic": found.statistic,
        "pvalue": found.pvalue,
        "variance_before": variances[found.left_segments],
        "variance_after": variances[found.left_segments + 1],
        "settled": ~np.isin(np.arange(len(found.series)), found.unsettled(lengths)),
    }
    return pd.DataFrame(columns)


def _settings(
    method: str,
    demean: bool,
    lags: int | None,
    pvalue: str | None,
    n_boot: int | None,
    seed: int,
    engine: str,
    threads: int | None,
) -> Cusum:
    require_choice("method", method, METHODS)
    require_choice("engine", engine, ENGINES)
    if not isinstance(demean, bool | np.bool_):
        raise TypeError(f"demean must be True or False, not {demean!r}.")
    for name, given in (("lags", lags), ("n_boot", n_boot)):
        if given is not None and method in ("it", "kappa1"):
            raise ValueError(f"{name} is for 'kl' and 'dpd'. Leave it out with {method!r}.")
    if pvalue is None:
        pvalue = PVALUES[method][0] if n_boot is None else "simulated"
    require_choice(f"pvalue, for method={method!r},", pvalue, PVALUES[method])
    if n_boot is not None and pvalue != "simulated":
        raise ValueError(f"n_boot is for pvalue='simulated'. Leave it out with {pvalue!r}.")
    lags = None if lags is None else require_count("lags", lags, minimum=0)
    n_boot = require_count("n_boot", _N_BOOT if n_boot is None else n_boot)
    seed = require_count("seed", seed, minimum=0)
    garch = Garch.of(demean, engine, threads) if method == "dpd" or pvalue == "simulated" else None
    return Cusum(method, pvalue, demean, lags, garch, n_boot, seed)


def _warn(dataset: Dataset, test: Cusum, status: Statuses) -> None:
    for cause, explanation in _UNTESTED.items():
        warn_of(dataset, status == cause, explanation)
    if test.method not in ("it", "kappa1"):
        return
    chunks = row_chunks(*dataset.shape)
    pvalues = np.concatenate([_arch_pvalues(dataset.values[c], test.demean) for c in chunks])
    # Divided among the series, so that a wide panel of independent returns seldom warns.
    warn_of(
        dataset,
        (pvalues < _ARCH_LEVEL / len(pvalues)) & (status == Status.CONVERGED),
        f"the squared returns are autocorrelated. If ARCH effects are the cause, {test.method!r} "
        "over-rejects: it finds breaks that are not there. Use method='dpd' or 'kl'.",
    )


def _arch_pvalues(values: Floats, demean: bool) -> Floats:
    rows, lengths, _ = standardised(values, demean)
    with np.errstate(all="ignore"):
        return ljung_box(rows**2, lengths, _ARCH_LAGS)[1]
