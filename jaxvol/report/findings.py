"""The report's row for each series, and the reasons why one needs attention."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import MEANINGS
from jaxvol._util.status import EXPLANATIONS, Status, succeeded

# Stricter than the usual 5%, which would flag 100 sound series in 2,000.
SIGNIFICANCE = 0.01
_HIGH_VOLATILITY_RATIO = 2.0


def figures(fit: Any, horizon: int, level: float) -> pd.DataFrame:
    """Return one row per series, with what the table shows and what the reasons rest on."""
    forecast, backtest = fit.forecast(horizon), fit.backtest(level)
    columns = {
        "status": fit.status,
        "nobs": fit.nobs,
        "persistence": fit.persistence,
        "flags": fit.flags,
        "flag_details": fit.flag_details,
        "now": forecast.volatility[1],
        "ahead": forecast.volatility[horizon],
        "median": fit.volatility.median(),
        "var": fit.forecast().value_at_risk(level)[1],
        "violations": backtest["violations"].where(backtest["nobs"] > 0),
        "expected": backtest["expected"],
        "kupiec_pvalue": backtest["kupiec_pvalue"],
        "independence_pvalue": backtest["independence_pvalue"],
    }
    return pd.DataFrame(columns)


def verdict(row: Any) -> str | None:
    if np.isnan(row.kupiec_pvalue):
        return None
    if row.kupiec_pvalue < SIGNIFICANCE:
        return "too many" if row.violations > row.expected else "too few"
    return "clustered" if row.independence_pvalue < SIGNIFICANCE else "pass"


def reasons(row: Any) -> dict[str, str]:
    """Return each reason for attention, as a short label and a sentence."""
    found = {}
    if not succeeded(status := Status[row.status.upper()]):
        found["not converged" if status == Status.MAX_ITER else "not fitted"] = EXPLANATIONS[status]
    if (outcome := verdict(row)) == "clustered":
        found["VaR rejected"] = "Violations come on consecutive days too often."
    elif outcome not in (None, "pass"):
        found["VaR rejected"] = f"{row.violations:,.0f} violations, {row.expected:,.1f} expected."
    if row.now > _HIGH_VOLATILITY_RATIO * row.median > 0:
        found["high volatility"] = f"Volatility is {row.now / row.median:.1f} times its median."
    details = dict(each.split(": ", 1) for each in row.flag_details.split("; ") if ": " in each)
    for flag in filter(None, row.flags.split(", ")):
        found[flag] = MEANINGS[flag] + (f" ({details[flag]})" if flag in details else "")
    return found
