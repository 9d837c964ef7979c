"""Tests of value at risk, expected shortfall and intervals against the returns that followed."""

from jaxvol.analysis.backtests.counts import acceptance_range, coverage_table
from jaxvol.analysis.backtests.table import backtest_table

__all__ = ["acceptance_range", "backtest_table", "coverage_table"]
