"""A night's rows, which are too few to show their layout or their frequency."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxvol as jv
from tests.checks import GARCH_PARAMS, garch_series

DATES = pd.bdate_range("2015-01-01", periods=300, name="date")
PAIR = pd.DataFrame({"A": garch_series()[:300], "B": garch_series(1)[:300]}, DATES)

pytestmark = pytest.mark.filterwarnings("ignore::jaxvol.FlagWarning")


def filtered(data, **inputs):
    return jv.filter(
        data, "garch", GARCH_PARAMS | dict.fromkeys(inputs and ["flow"], 0.1), **inputs
    )


def long(table, name="ret"):
    return table.rename_axis(columns="ticker").stack().rename(name).reset_index()


@pytest.mark.parametrize("names", [["A", "B"], [7203, 6758]])
@pytest.mark.parametrize("indexed", [False, True])
def test_one_row_of_a_long_table_updates_its_series(names, indexed):
    table = PAIR.set_axis(names, axis=1)
    fit, row = filtered(table[:-1]), long(table)[-1:]
    found = fit.update(row.set_index("date") if indexed else row)
    expected = fit.update(table[-1:][names[1:]])
    assert_frame_equal(found.volatility, expected.volatility, check_freq=False)


@pytest.mark.parametrize("frequency", ["B", "30min"])
def test_a_column_of_dates_keeps_its_zone(frequency):
    stamps = pd.date_range("2020-01-06 16:00", periods=300, freq=frequency, tz="America/New_York")
    table = PAIR.set_axis(stamps.rename("date")).reset_index()
    assert list(filtered(table[:-1]).update(table[-1:]).volatility.index) == list(stamps)


@pytest.mark.parametrize("empty", [PAIR.reset_index()[:0], long(PAIR)[:0]], ids=["wide", "long"])
def test_an_empty_table_adds_nothing(empty):
    fit = filtered(PAIR)
    assert_frame_equal(fit.update(empty).volatility, fit.volatility, check_freq=False)


def test_a_return_that_is_left_out_after_a_halt_is_named():
    with pytest.warns(jv.DataWarning) as caught:
        later = filtered(PAIR[:250]).update(PAIR[280:])
    assert later.nobs.tolist() == [269, 269]
    assert any("long halt" in str(each.message) for each in caught)


def test_a_long_regressor_keeps_its_name_before_tickers_in_digits():
    table = PAIR.set_axis([7203, 6758], axis=1)
    flow = long(np.cos(table), "flow")[["date", "flow", "ticker"]]
    expected = filtered(table, x={"flow": np.cos(table)})
    assert_frame_equal(filtered(table, x=flow).volatility, expected.volatility)


def test_a_blank_margin_of_a_frame_is_no_news():
    found = filtered(PAIR.reset_index().assign(**{"Unnamed: 3": np.nan}))
    assert list(found) == ["A", "B"]
