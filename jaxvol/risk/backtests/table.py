"""Every backtest of a VaR, one value a series."""

from typing import Any

import numpy as np

from jaxvol._util.ragged import left_packed, row_chunks
from jaxvol.risk.backtests.coverage import acceptance_range, traffic_light
from jaxvol.risk.backtests.dynamic_quantile import var_regressor
from jaxvol.risk.backtests.hits import Hits
from jaxvol.risk.backtests.shortfall import shortfall_test
from jaxvol.risk.backtests.simulated_pvalues import dq_pvalues, monte_carlo_pvalues, statistics
from jaxvol.risk.forecast_comparison import shared_days


def backtest_table(
    returns: Any, var: Any, level: float, es: Any = None, *, n_boot: int = 0, seed: int = 0
) -> dict[str, Any]:
    """Test VaR and ES, each series x time, on the days that have both a return and a VaR.

    A series with an infinite return or VaR counts as having no days. With `n_boot`, the tests of
    violations take their p-values from that many simulations of each series.
    """
    parts = [
        _backtest(returns[rows], var[rows], None if es is None else es[rows], level, n_boot, seed)
        for rows in row_chunks(*returns.shape)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _backtest(
    returns: Any, var: Any, es: Any, level: float, n_boot: int, seed: int
) -> dict[str, Any]:
    from scipy.special import chdtrc

    known = shared_days(returns, var)
    nobs = known.sum(axis=1)
    days = np.where(nobs > 0, nobs, np.nan)
    # Zeros follow each series' last day, and there 0 < 0 is no violation.
    returns, var = left_packed(returns, known), left_packed(var, known)
    violated = returns < var
    violations, regressor = violated.sum(axis=1), var_regressor(var, nobs)
    owner, day = np.nonzero(violated)
    tests = statistics(Hits(owner, day, nobs), regressor, level)
    tests[0, nobs < 1] = tests[1:, nobs < 2] = np.nan

    pvalues = np.full_like(tests, np.nan)
    if n_boot:
        for i in np.flatnonzero(nobs):
            series = tests[:, i], returns[i, : nobs[i]], regressor[i]
            pvalues[:, i] = monte_carlo_pvalues(*series, level, n_boot, seed)
    else:
        pvalues[:3] = chdtrc([[1], [1], [2]], tests[:3])
        pvalues[3] = dq_pvalues(tests[3], nobs, np.count_nonzero(regressor, axis=1) > 0, level)

    low, high = acceptance_range(nobs, level)
    table = {
        "nobs": nobs,
        "violations": violations,
        "expected": level * nobs,
        "rate": violations / days,
        "kupiec": tests[0],
        "kupiec_pvalue": pvalues[0],
        "kupiec_low": low,
        "kupiec_high": high,
        "independence": tests[1],
        "independence_pvalue": pvalues[1],
        "christoffersen": tests[2],
        "christoffersen_pvalue": pvalues[2],
        "dq": tests[3],
        "dq_pvalue": pvalues[3],
        "traffic_light": traffic_light(violations, nobs, level),
    }
    if es is not None:
        shortfall = shortfall_test(returns, var, left_packed(es, known), level)
        table["es_statistic"], table["es_pvalue"] = shortfall
    table["quantile_loss"] = ((level - violated) * (returns - var)).sum(axis=1) / days
    table["mean_var"] = var.sum(axis=1) / days
    return table
