"""Vendors' files as people downloaded them, against readings worked out with pandas."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv


@pytest.mark.filterwarnings("ignore:.*(may be stale|unadjusted split)")
def test_every_download_reads_with_no_option(data_dir):
    folder = data_dir / "downloads"
    readings = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    assert len(readings) >= 29
    for name, expected in readings.items():
        returns = jv.read_returns(folder / name).dropna(how="all")
        counts = [expected[key] for key in ("n_dates", "n_series", "n_returns")]
        assert [*returns.shape, returns.count().sum()] == counts, name
        span = [pd.Timestamp(expected[key]) for key in ("first_date", "last_date")]
        assert list(returns.index[[0, -1]]) == span, name
        if expected["n_series"] > 1:
            returns = returns[list(expected["std"])]
        last = returns.ffill().iloc[-1]
        assert_allclose(last, list(expected["last_return"].values()), rtol=1e-9, err_msg=name)
        assert_allclose(returns.std(), list(expected["std"].values()), rtol=1e-9, err_msg=name)
