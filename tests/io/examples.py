"""Small simulated markets, and checks on what is read back."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

DAYS = pd.bdate_range("2019-03-01", periods=60, name="date")


def prices(*names, days=DAYS, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.015, (len(days), len(names)))
    levels = 40 * np.arange(1, len(names) + 1) * np.exp(steps.cumsum(axis=0))
    return pd.DataFrame(levels, days, list(names)).round(2)


def bars(days=DAYS, seed=0):
    """Return open, high, low, close and volume, from a walk of 20 steps a day."""
    generator = np.random.default_rng(seed)
    path = 50 * np.exp(generator.normal(0, 0.004, 20 * len(days)).cumsum()).reshape(-1, 20).round(2)
    fields = {"open": path[:, 0], "high": path.max(1), "low": path.min(1), "close": path[:, -1]}
    volume = generator.lognormal(12, 0.5, len(days)).astype(int)
    return pd.DataFrame({**fields, "volume": volume}, days)


def assert_reads(found, expected):
    """Compare dates and values exactly, and names too unless `expected` is one series."""
    if isinstance(expected, pd.DataFrame):
        assert list(found.columns) == list(expected.columns)
    assert list(found.index) == list(expected.index)
    assert_allclose(found, pd.DataFrame(expected), rtol=0)
