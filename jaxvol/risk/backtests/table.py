"""Every backtest of a VaR, with one value per series."""

from typing import Any

import numpy as np

from jaxvol._util.ragged import left_packed, row_chunks
from jaxvol.risk.backtests import simulated_pvalues as simulated
from jaxvol.risk.backtests.coverage import acceptance_range, traffic_light
from jaxvol.risk.backtests.dynamic_quantile import var_regressor
from jaxvol.risk.backtests.exact_pvalues import exact_pvalues
from jaxvol.risk.backtests.hits import Hits
from jaxvol.risk.backtests.shortfall import shortfall_test
from jaxvol.risk.forecast_comparison import jointly_observed

PVALUES = ("exact", "asymptotic")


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
    tests = simulated.statistics(Hits(sequence, day, nobs), regressor, level)
    tests[0, nobs < 1] = tests[1:, nobs < 2] = np.nan

    pvalues = np.full_like(tests, np.nan)
    if pvalue == "exact" and not n_boot:
        pvalues[:3], (low, high) = exact_pvalues(tests[:3], violations, nobs, level)
    else:
        pvalues[:3], (low, high) = chdtrc([[1], [1], [2]], tests[:3]), acceptance_range(nobs, level)
    if n_boot:
        for i in np.flatnonzero(nobs):
            series = tests[:, i], returns[i, : nobs[i]], regressor[i]
            pvalues[:, i] = simulated.monte_carlo_pvalues(*series, level, n_boot, seed)
    else:
        varies = np.count_nonzero(regressor, axis=1) > 0
        pvalues[3] = simulated.dq_pvalues(tests[3], nobs, varies, level)

    table: dict[str, Any] = {"nobs": nobs, "violations": violations}
    table |= {"expected": level * nobs, "rate": violations / days}
    for name, statistic, probability in zip(simulated.TESTS, tests, pvalues, strict=True):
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
