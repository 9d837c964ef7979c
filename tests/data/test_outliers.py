"""Clipping outliers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxvol.data.outliers import clip_outliers


@pytest.fixture
def returns():
    values = np.random.default_rng(0).standard_t(3, (400, 3)) * [1, 0.01, 5] + [0, 1, -2]
    values[:50, 1] = values[::9, 2] = np.nan
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=400, name="date"), [*"abc"])


@pytest.mark.parametrize("train_size", [None, 200])
def test_limits_are_each_series_own_and_the_input_is_untouched(returns, train_size):
    before, train = returns.copy(), returns.iloc[:train_size]
    lower, upper = (train.mean() + side * 2.5 * train.std() for side in (-1, 1))
    found = clip_outliers(returns, 2.5, train_size=train_size)
    pd.testing.assert_frame_equal(found, returns.clip(lower, upper, axis=1), rtol=1e-12, atol=0)
    assert (found < returns).any().all()
    pd.testing.assert_frame_equal(returns, before)


def test_the_type_is_kept(returns):
    expected = clip_outliers(returns)
    pd.testing.assert_series_equal(clip_outliers(returns["b"]), expected["b"])
    pd.testing.assert_frame_equal(clip_outliers(dict(returns.items())), expected)
    for columns in (slice(None), 0):
        found = clip_outliers(returns.to_numpy()[:, columns])
        assert type(found) is np.ndarray
        assert_allclose(found, expected.to_numpy()[:, columns], rtol=1e-12, strict=True)
    masked = clip_outliers(np.ma.masked_invalid(returns.to_numpy()))
    assert_array_equal(masked.mask, returns.isna())


def test_infinities_stay_and_do_not_move_the_limits(returns):
    returns.iloc[[3, 4], 0] = np.inf, -np.inf
    found = clip_outliers(returns)["a"]
    assert found.iloc[[3, 4]].tolist() == [np.inf, -np.inf]
    finite = np.isfinite(returns["a"])
    pd.testing.assert_series_equal(found[finite], clip_outliers(returns["a"][finite]))


def test_a_series_with_no_spread_in_the_first_rows_is_left_alone():
    values = np.array([[np.nan] * 3 + [9], [np.nan, np.nan, 1, 9], [0.1, 0.1, 0.1, 9]]).T
    assert_array_equal(clip_outliers(values, train_size=3), values)
    assert clip_outliers(values[:0]).shape == (0, 3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sd": 0}, ValueError, "sd must be above 0"),
        ({"sd": np.nan}, ValueError, "sd must be above 0"),
        ({"sd": "3"}, TypeError, "sd must be a number"),
        ({"train_size": 1}, ValueError, "train_size must be at least 2"),
        ({"train_size": 0.8}, TypeError, "train_size must be a whole number"),
        ({"train_size": 401}, ValueError, "train_size is 401, but data has 400 rows"),
    ],
)
def test_bad_arguments_are_named(returns, options, error, message):
    with pytest.raises(error, match=message):
        clip_outliers(returns, **options)
