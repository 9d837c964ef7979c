"""Backtests of value at risk (VaR), expected shortfall (ES) and prediction intervals."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxvol._util.ragged import left_packed, row_chunks
from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice, require_count, require_probability
from jaxvol.data.align import align, tabulate, warn_of
from jaxvol.data.dataset import Dataset, FrameOrSeries
from jaxvol.risk.backtests.coverage import (
    Hits,
    acceptance_range,
    coverage_table,
    exact_pvalues,
    exact_range,
    kupiec_pvalues,
    traffic_light,
)
from jaxvol.risk.backtests.shortfall import shortfall_test
from jaxvol.risk.backtests.simulated_pvalues import (
    TESTS,
    dq_pvalues,
    hit_statistics,
    monte_carlo_pvalues,
    var_regressor,
)
from jaxvol.risk.forecast_comparison import jointly_observed
from jaxvol.warnings import SUSPECT_FACTOR, DataWarning, warn

# Nearer the median than this, a VaR's size says nothing of its units.
_MAX_TAIL_LEVEL = 0.25
_PVALUES = ("exact", "asymptotic")


def backtest(
    returns: Any,
    var: Any,
    level: float,
    es: Any = None,
    *,
    n_boot: int = 0,
    seed: int = 0,
    pvalue: str = "exact",
) -> FrameOrSeries:
    """Test forecasts of value at risk, and of expected shortfall, against the returns.

    A violation is a return below its VaR. Tables with dates are matched by label, and
    arrays by position. Days that lack a return or a VaR are skipped. The tests are those of Kupiec
    (1995), Christoffersen (1998) and Engle and Manganelli (2004), and the Basel traffic light.

    Args:
        returns: Dates x series, or one series.
        var: Each day's VaR as a return, so negative, forecast before that day; or one number.
        level: The tail probability, such as 0.01.
        es: The expected shortfall at the same level, given like `var`.
        n_boot: If not 0, the tests of violations get Monte Carlo p-values from this many draws.
        seed: For those draws.
        pvalue: Without `n_boot`, the tests of Kupiec and Christoffersen are "exact", or
            "asymptotic", by the chi-square distribution.

    Returns:
        One row per series, or a Series for a single series: nobs, violations, expected and rate;
        kupiec, independence, christoffersen and dq, each with NAME_pvalue; kupiec_low and
        kupiec_high, the counts accepted at 5%; traffic_light; given `es`, es_statistic and
        es_pvalue; quantile_loss and mean_var.

    Examples:
        >>> result = backtest([0.5, -3.0, 1.0, -0.5] + [1.0] * 96, -2.0, 0.05)
        >>> result["violations"], result["kupiec_low"], result["traffic_light"]
        (1, 2, 'green')
    """
    level = _tail_probability(level)
    n_boot = require_count("n_boot", n_boot, minimum=0)
    seed = require_count("seed", seed, minimum=0)
    require_choice("pvalue", pvalue, _PVALUES)
    given = {"returns": returns, "var": var} | ({} if es is None else {"es": es})
    dataset, arrays = align(given, optional=["es"])
    values, limits = arrays[:2]
    es = None if es is None else arrays[2]
    table = backtest_table(values, limits, level, es, n_boot=n_boot, seed=seed, pvalue=pvalue)

    tested = table["nobs"] > 0
    warn_of(
        dataset,
        ~tested,
        "nothing was tested: no day has both a return and a VaR, or one of them is infinite. "
        "Set infinite values to NaN to have them skipped.",
    )
    _warn_of_conventions(dataset, limits, table["mean_var"], level)
    if es is not None:
        warn_of(
            dataset,
            tested & (np.isnan(table["es_pvalue"]) | (es > limits).any(axis=1)),
            "es is missing, infinite or not below var, and its test skips such days or gives NaN. "
            "Give es as a return, like var, so further below 0.",
        )
    return tabulate(dataset, table)


def coverage(returns: Any, lower: Any, upper: Any, level: float) -> FrameOrSeries:
    """Count the returns that fall outside intervals, and test that count.

    Args:
        returns: Dates x series, or one series.
        lower, upper: The ends of each day's interval, matched to `returns` as in `backtest`.
        level: The nominal coverage of the intervals, such as 0.95.

    Returns:
        One row per series: nobs, misses, below, above, the rate of misses, and the p-value of the
        exact two-sided binomial test.

    Examples:
        >>> returns = np.random.default_rng(0).normal(size=1000)
        >>> result = coverage(returns, -1.96, 1.96, 0.95)
        >>> int(result["misses"]), bool(result["pvalue"] > 0.05)
        (40, True)
    """
    level = require_probability("level", level)
    dataset, (values, low, high) = align({"returns": returns, "lower": lower, "upper": upper})
    if level < 0.5:
        warn(
            f"level={level:g} looks like a rate of misses, but it is the share of returns that the "
            f"intervals should hold. For {1 - level:.4g} of them, pass level={1 - level:.4g}.",
            DataWarning,
        )
    table = coverage_table(values, low, high, level)
    if level >= 1 - 2 * _MAX_TAIL_LEVEL:
        _warn_of_units(dataset, (high - low) / 2, (1 - level) / 2, "the interval")
    warn_of(
        dataset,
        table["nobs"] == 0,
        "nothing was tested: no day has a return and both ends, a return is infinite, or lower "
        "lies above upper.",
    )
    return tabulate(dataset, table)


def kupiec_range(nobs: int, level: float, *, pvalue: str = "asymptotic") -> tuple[int, int]:
    """Return the range of violations that the test of Kupiec (1995) accepts at 5%.

    Args:
        nobs: The number of days.
        level: The tail probability, such as 0.01.
        pvalue: "asymptotic" gives the published range, of the chi-square test. "exact" gives that
            of `jv.backtest`.

    Returns:
        The least and the greatest count accepted.

    Examples:
        >>> kupiec_range(400, 0.05)
        (13, 29)
        >>> kupiec_range(250, 0.01), kupiec_range(250, 0.01, pvalue="exact")
        ((1, 6), (0, 6))
    """
    nobs, level = require_count("nobs", nobs), _tail_probability(level)
    require_choice("pvalue", pvalue, _PVALUES)
    if pvalue == "exact":
        low, high = exact_range(kupiec_pvalues(nobs, level))
    else:
        (low,), (high,) = acceptance_range(np.array([nobs]), level)
    return int(low), int(high)


def warn_of_confidence(level: float) -> None:
    """A level above one half is the upper tail, which only a short position wants."""
    if level > 0.5:
        warn(
            f"level={level:g} looks like a confidence, but level is a tail probability: that of a "
            f"return below the VaR. For a {100 * level:g}% VaR, pass level={1 - level:.4g}.",
            DataWarning,
        )


def _tail_probability(level: Any) -> float:
    level = require_probability("level", level, "a tail probability: 0.01 for a 99% VaR")
    warn_of_confidence(level)
    return level


def _warn_of_conventions(dataset: Dataset, var: Floats, mean_var: Floats, level: float) -> None:
    if level > _MAX_TAIL_LEVEL:
        return
    warn_of(
        dataset,
        mean_var > 0,
        "var is positive on average, so it looks like a loss. Give it as a return: pass -var.",
    )
    _warn_of_units(dataset, var, level, "var")


def _warn_of_units(dataset: Dataset, var: Floats, level: float, name: str) -> None:
    # For normal returns, this is the ratio of the VaR to the mean absolute return.
    normal_ratio = -NormalDist().inv_cdf(level) * np.sqrt(np.pi / 2)
    ratios = np.empty(len(var))
    for rows in row_chunks(*var.shape):
        known = jointly_observed(dataset.values[rows], var[rows])
        risk, moves = (np.abs(left_packed(a[rows], known)).sum(1) for a in (var, dataset.values))
        ratios[rows] = risk / np.where(moves > 0, normal_ratio * moves, np.nan)
    warn_of(
        dataset,
        (ratios > SUSPECT_FACTOR) | (ratios < 1 / SUSPECT_FACTOR),
        f"{name} is over {SUSPECT_FACTOR:g} times too large or too small for the returns. Give "
        "both in the same units: per cent or decimals.",
    )


def backtest_table(
    returns: Any,
    var: Any,
    level: float,
    es: Any = None,
    *,
    n_boot: int = 0,
    seed: int = 0,
    pvalue: str = "exact",
) -> dict[str, Any]:
    """Test VaR and ES, each series x time, on the days that have both a return and a VaR.

    A series with an infinite return or VaR counts as having no days. With `n_boot`, the tests of
    violations take their p-values from that many simulations of each series.
    """
    parts = [
        _backtest(
            returns[rows], var[rows], None if es is None else es[rows], level, n_boot, seed, pvalue
        )
        for rows in row_chunks(*returns.shape)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _backtest(
    returns: Any, var: Any, es: Any, level: float, n_boot: int, seed: int, pvalue: str
) -> dict[str, Any]:
    from scipy.special import chdtrc

    known = jointly_observed(returns, var)
    nobs = known.sum(axis=1)
    days = np.where(nobs > 0, nobs, np.nan)
    # Zeros follow each series' last day, and there 0 < 0 is no violation.
    returns, var = left_packed(returns, known), left_packed(var, known)
    violated = returns < var
    violations, regressor = violated.sum(axis=1), var_regressor(var, nobs)
    sequence, day = np.nonzero(violated)
    tests = hit_statistics(Hits(sequence, day, nobs), regressor, level)
    tests[0, nobs < 1] = tests[1:, nobs < 2] = np.nan

    pvalues = np.full_like(tests, np.nan)
    if pvalue == "exact" and not n_boot:
        pvalues[:3], (low, high) = exact_pvalues(tests[:3], violations, nobs, level)
    else:
        pvalues[:3] = chdtrc([[1], [1], [2]], tests[:3])
        low, high = acceptance_range(nobs, level)
    if n_boot:
        for i in np.flatnonzero(nobs):
            own = returns[i, : nobs[i]]
            pvalues[:, i] = monte_carlo_pvalues(tests[:, i], own, regressor[i], level, n_boot, seed)
    else:
        varies = np.count_nonzero(regressor, axis=1) > 0
        pvalues[3] = dq_pvalues(tests[3], nobs, varies, level)

    table: dict[str, Any] = {"nobs": nobs, "violations": violations}
    table |= {"expected": level * nobs, "rate": violations / days}
    for name, statistic, probability in zip(TESTS, tests, pvalues, strict=True):
        table |= {name: statistic, f"{name}_pvalue": probability}
        if name == "kupiec":
            table["kupiec_low"], table["kupiec_high"] = low, high
    table["traffic_light"] = traffic_light(violations, nobs, level)
    if es is not None:
        shortfall = shortfall_test(returns, var, left_packed(es, known), level)
        table["es_statistic"], table["es_pvalue"] = shortfall
    table["quantile_loss"] = ((level - violated) * (returns - var)).sum(axis=1) / days
    table["mean_var"] = var.sum(axis=1) / days
    return table
