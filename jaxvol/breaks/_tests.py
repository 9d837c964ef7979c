"""`cusum`, `cusum_path`, `icss` and `plot`: finding breaks in the unconditional variance."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import taken, warn_of_flags, with_flags
from jaxvol._util.ragged import row_chunks
from jaxvol._util.status import Status, Statuses, labelled, was_usable
from jaxvol._util.typing import Floats, Indices
from jaxvol._util.validation import require_count, require_probability
from jaxvol.breaks._cusum import CusumTest, icss_break_dates
from jaxvol.breaks._segments import Segments, data_rows, returns_through
from jaxvol.breaks._statistics import IID_METHODS, MIN_RETURNS, standardised
from jaxvol.data.align import warn_of
from jaxvol.data.data_flags import data_flags, without_ended
from jaxvol.data.dataset import Dataset, FrameOrSeries, labels_at
from jaxvol.data.zeros import skips_zeros, without_zeros
from jaxvol.inference.diagnostics.serial_dependence import correlogram, ljung_box
from jaxvol.plotting import time_series
from jaxvol.plotting.canvas import Scale, one_series, titled
from jaxvol.warnings import muted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_ARCH_LAGS, _ARCH_LEVEL = 5, 0.01
# Lags beyond the usual bandwidth of "kl", and the factor by which short-lived ARCH inflates the
# standard errors of the autocorrelations there.
_DISTANT_LAGS, _INFLATION = slice(7, 25), 1.3
_UNTESTED = {
    Status.FAILED: "no GARCH(1,1) could be fitted. Look for outliers and long runs of zeros.",
    Status.TOO_SHORT: f"a test needs at least {MIN_RETURNS} returns, and 'score' 25.",
    Status.CONSTANT: "the size of the returns does not vary, so there is nothing to test.",
    Status.NON_FINITE: "a return is infinite. Set it to NaN to have it skipped.",
}


def cusum(
    data: Any,
    method: str | None = None,
    *,
    demean: bool = True,
    lags: int | None = None,
    pvalue: str | None = None,
    n_boot: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    threads: int | None = None,
) -> FrameOrSeries:
    """Test each series for one break in variance, by a cumulative sum (CUSUM).

    The methods on squares are those of Inclán and Tiao (1994), Sansó, Aragó and Carrion-i-Silvestre
    (2004), Kokoszka and Leipus (2000), and De Pooter and van Dijk (2004), in the order below.

    Args:
        data: Returns, as in `fit`.
        method: "score" (on the scores of a GARCH(1,1)-t), or one on squares: "it" (independent
            normal returns), "kappa1" (independent returns), "kl" (allows for short-lived ARCH
            effects) or "dpd" (on the residuals of a GARCH(1,1)). The default is "score".
        demean: Whether to take out each series' mean.
        lags: The bandwidth of the long-run variance of "kl" and "dpd". By default the data decide.
        pvalue: "asymptotic" (the default of "kl"), "finite" (for "score", "it" and "kappa1",
            and their default), or "simulated" from the fitted GARCH (for "kl" and "dpd", and the
            latter's default). Under persistent volatility, "kl" needs "simulated".
        n_boot: Replicates for a simulated p-value, 199 by default. Giving it asks for one.
        seed: A series' draws depend only on this and on its own returns.
        engine, threads: As in `fit`.

    Returns:
        One row per series: statistic, pvalue, location (the break date: the label of the last
        return before the change), lags, nobs, status, flags and flag_details.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> test = jv.breaks.cusum(returns)
        >>> int(test["location"]), bool(test["pvalue"] < 0.01)
        (299, True)
    """
    test = CusumTest(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    dataset = Dataset.of(data)
    values = _tested(dataset, test)
    results = test.test([values])
    _warn(dataset, test, results.status)
    tested = results.status == Status.CONVERGED
    positions = np.where(tested, results.break_index - 1, -1)
    rows = data_rows(values, np.arange(len(tested)), positions)
    columns = {
        "statistic": results.statistic,
        "pvalue": results.pvalue,
        "location": labels_at(dataset.dates, rows),
        "lags": np.where(tested, results.lags, 0),
        "nobs": results.nobs,
        "status": np.where(tested, "ok", labelled(results.status)),
    }
    table = with_flags(pd.DataFrame(columns), data_flags(dataset)).set_axis(dataset.names)
    return table.iloc[0] if dataset.single else table


def cusum_path(
    data: Any,
    method: str | None = None,
    *,
    demean: bool = True,
    lags: int | None = None,
    engine: str = "auto",
    threads: int | None = None,
) -> FrameOrSeries:
    """Return the signed path whose absolute maximum is the statistic of `cusum`.

    It falls while the variance is below its average, and rises while it is above.

    Args:
        data, method, demean, lags, engine, threads: As in `cusum`.

    Returns:
        Dates x series, with NaN for a series that could not be tested.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> int(jv.breaks.cusum_path(returns, "kl").idxmin())
        299
    """
    pvalue = None if method in (None, "score") else "asymptotic"
    test = CusumTest(method, demean, lags, pvalue, None, 0, engine, threads)
    dataset = Dataset.of(data)
    paths, status = test.paths(_tested(dataset, test))
    _warn(dataset, test, status, check_dependence=method != "kl")
    return dataset.over_time(paths)


def icss(
    data: Any,
    method: str | None = None,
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

    Args:
        data, method, demean, lags, pvalue, n_boot, seed, engine, threads: As in `cusum`.
        level: The significance level of each test.
        max_breaks: The maximum number of breaks in a series.
        min_distance: The minimum number of returns between two breaks, or a break and an end.

    Returns:
        One row per break: series, location (the break date), the statistic and pvalue of the test
        between its neighbours, variance_before, variance_after, settled (false if its neighbours
        were still moving at the last iteration), and the series' flags and flag_details.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=900) * np.repeat([1, 4, 1], 300)
        >>> jv.breaks.icss(returns)["location"].tolist()
        [299, 598]
    """
    test = CusumTest(method, demean, lags, pvalue, n_boot, seed, engine, threads)
    level = require_probability("level", level, "0.05 for 5%")
    max_breaks = require_count("max_breaks", max_breaks)
    min_distance = require_count("min_distance", min_distance)
    if test.pvalue == "simulated" and 1 / (test.replicates + 1) > level:
        problem = f"With n_boot={test.replicates} no p-value can reach level={level:g}."
        raise ValueError(f"{problem} Raise n_boot.")
    dataset = Dataset.of(data)
    values = _tested(dataset, test)
    lengths = np.count_nonzero(~np.isnan(values), axis=1)
    breaks, status = icss_break_dates(values, test, level, max_breaks, min_distance)
    _warn(dataset, test, status)
    rows = data_rows(values, breaks.series, breaks.break_index - 1)
    before = returns_through(dataset.values, breaks.series, rows)
    segments = Segments.between(dataset.lengths, breaks.series, before)
    variances = segments.variances(dataset.values, demean)
    columns = {
        "series": dataset.names.to_flat_index()[breaks.series],
        "location": labels_at(dataset.dates, rows),
        "statistic": breaks.statistic,
        "pvalue": breaks.pvalue,
        "variance_before": variances[breaks.left_segment],
        "variance_after": variances[breaks.left_segment + 1],
        "settled": ~np.isin(np.arange(len(breaks.series)), breaks.unsettled(lengths)),
    }
    return with_flags(pd.DataFrame(columns), taken(data_flags(dataset), breaks.series))


def _tested(dataset: Dataset, test: CusumTest) -> Floats:
    """Return the values, for "score" without the zeros that a fit would skip."""
    zero_inflated = skips_zeros(dataset, "auto" if test.score else "keep")
    return without_zeros(dataset, zero_inflated).values


def _warn(
    dataset: Dataset, test: CusumTest, status: Statuses, *, check_dependence: bool = True
) -> None:
    for cause, explanation in _UNTESTED.items():
        warn_of(dataset, status == cause, explanation)
    warn_of_flags(without_ended(data_flags(dataset)), dataset.names, was_usable(status))
    if not check_dependence or test.name in ("score", "dpd") or test.pvalue == "simulated":
        return
    pvalues = np.empty(len(status))
    for chunk in row_chunks(*dataset.shape):
        rows, lengths, _ = standardised(dataset.values[chunk], test.demean)
        with np.errstate(all="ignore"):
            pvalues[chunk] = _dependence_pvalues(rows, lengths, test.name)
    is_iid = test.name in IID_METHODS
    dependence = "the squared returns are autocorrelated" if is_iid else "volatility is persistent"
    # A Bonferroni correction, so that a wide panel of independent returns seldom warns.
    warn_of(
        dataset,
        (pvalues < _ARCH_LEVEL / len(pvalues)) & (status == Status.CONVERGED),
        f"{dependence}. If ARCH effects are the cause, {test.name!r} over-rejects: it finds breaks "
        "that are not there. Use method='score'.",
    )


def _dependence_pvalues(rows: Floats, lengths: Indices, method: str) -> Floats:
    """Test the returns' sizes for an autocorrelation that the method does not allow for."""
    from scipy.special import ndtr

    if method in IID_METHODS:
        return ljung_box(rows**2, lengths, _ARCH_LAGS).pvalue
    beyond = correlogram(np.abs(rows), _DISTANT_LAGS.stop)[:, _DISTANT_LAGS]
    return np.asarray(ndtr(-beyond.sum(axis=1) * np.sqrt(lengths / beyond.shape[1]) / _INFLATION))


_PATH_OPTIONS = ("demean", "lags", "engine", "threads")


def plot(
    data: Any,
    method: str | None = None,
    *,
    series: Any = None,
    percent: bool | None = None,
    **options: Any,
) -> "Figure":
    """Draw one series' returns and CUSUM path, with the breaks that `icss` finds.

    Args:
        data, method, options: As in `icss`.
        series: The name of the series to draw, if there are several.
        percent: As in `Fit.plot`.

    Returns:
        A Matplotlib figure of two panels.

    Examples:
        >>> import jaxvol as jv
        >>> returns = np.random.default_rng(0).normal(size=600) * np.repeat([1, 3], 300)
        >>> figure = jv.breaks.plot(returns)
        >>> len(figure.axes)
        2
        >>> from matplotlib import pyplot
        >>> pyplot.close(figure)
    """
    method = "score" if method is None else method
    dataset = Dataset.of(data)
    scale = Scale(dataset, percent)
    position = one_series(dataset.names, series)
    name, values = dataset.names[position], dataset.values[position]
    # Without its dates, a break's location is its row, even where dates repeat.
    rows = icss(values, method, **options)["location"].to_numpy(dtype=np.int64)
    with muted():  # `icss` has given the same warnings.
        path = cusum_path(values, method, **{k: options[k] for k in _PATH_OPTIONS if k in options})
    if path.isna().all():
        raise ValueError(f"{name!r} could not be tested, so there is nothing to draw.")
    returns = pd.Series(values, dataset.dates)
    subject = f"variance breaks by {method}"
    if method == "kl" and options.get("pvalue") != "simulated" and not options.get("n_boot"):
        subject += " (a screen: it over-rejects on persistent volatility)"
    segment = np.searchsorted(np.sort(rows), np.arange(len(values)))
    return time_series.cusum(
        returns, path.ffill().to_numpy(), segment, titled(name, subject), scale
    )
