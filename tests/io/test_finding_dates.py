"""Dates are known by their values, in any column and under any heading."""

import numpy as np
import pandas as pd
import pytest

import jaxvol as jv
from tests.io.examples import DAYS, assert_reads, bars, prices

SECONDS = (DAYS - pd.Timestamp(0)).total_seconds().astype(np.int64)
SPELLINGS = {
    "yyyymmdd": DAYS.strftime("%Y%m%d"),
    "yymmdd": DAYS.strftime("%y%m%d"),
    "ddmmyyyy": DAYS.strftime("%d%m%Y").astype(int),
    "as floats": DAYS.strftime("%Y%m%d.0"),
    "with a time": DAYS.strftime("%Y%m%d%H%M%S"),
    "spreadsheet": SECONDS // 86_400 + 25_569,
    "R": SECONDS // 86_400,
    "SAS": SECONDS // 86_400 + 3_653,
    "MATLAB": SECONDS // 86_400 + 719_529,
    "Unix s": SECONDS,
    "Unix ms": SECONDS * 1000,
    "Stata": DAYS.strftime("%d%b%Y").str.lower(),
}


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize("cells", SPELLINGS.values(), ids=SPELLINGS)
def test_dates_in_any_column_under_any_heading(saved, cells, position):
    table = prices("A", "B")
    table.insert(position, "xyz", cells)
    assert_reads(jv.read_prices(saved(table[::-1].to_csv(index=False))), prices("A", "B"))


def test_days_under_a_heading_that_names_their_format(saved):
    text = "<Code>,<DTYYYYMMDD>,<Close>\nX,20190319,12\nX,20190318,11\nX,20190315,10\n"
    returns = jv.read_returns(saved(text))["X"]
    assert returns.index.strftime("%F").tolist() == ["2019-03-18", "2019-03-19"]
    assert returns.tolist() == pytest.approx(np.log([11 / 10, 12 / 11]))


@pytest.mark.parametrize(("heading", "month"), [("Date (dd/mm/yyyy)", 2), ("MM/DD/YYYY", 1)])
def test_a_heading_settles_the_order(saved, heading, month):
    assert jv.read_prices(saved(f"{heading},A\n01/02/2024,1.5\n")).index[0].month == month


def test_unix_times_before_1970(saved):
    days = pd.bdate_range("1969-12-01", periods=60) + pd.Timedelta("14:30:00")
    table = bars(days).set_axis((days - pd.Timestamp(0)).total_seconds().astype(int).rename("time"))
    assert_reads(jv.read_prices(saved(table.to_csv())), bars(days)["close"])


def test_one_damaged_day_does_not_turn_the_others_into_prices(saved):
    table = prices("A").assign(xyz=DAYS.strftime("%Y%m%d")).to_csv(index=False)
    with pytest.raises(ValueError, match="line 12, column 'xyz': cannot read '20191315'"):
        jv.read_prices(saved(table.replace("20190315", "20191315")))


@pytest.mark.parametrize("cells", [[f"W{n}" for n in range(60, 0, -1)], np.arange(960, 900, -1)])
def test_a_column_that_may_be_dates_is_not_dropped_in_silence(saved, cells):
    with pytest.warns(jv.DataWarning, match="no dates were found.*If when holds dates"):
        jv.read_prices(saved(bars().assign(when=cells).to_csv(index=False)))


def test_dates_in_an_unknown_spelling_are_no_remarks(saved):
    table = prices("A").assign(when=[f"week {n} of 2019" for n in range(60)])
    with pytest.raises(ValueError, match="column 'when'"):
        jv.read_prices(saved(table.to_csv(index=False)))


def test_a_second_column_of_dates_is_no_series(saved):
    with pytest.warns(jv.DataWarning, match=r"look like dates are left out \(unix, year\)"):
        found = jv.read_prices(saved(prices("A").assign(unix=SECONDS, year=2019).to_csv()))
    assert_reads(found, prices("A"))


def test_whole_prices_are_no_dates(saved):
    table = (1000 * prices("A", "B")).round().astype(int).reset_index(drop=True)
    assert_reads(jv.read_prices(saved(table.to_csv(index=False))), table)


def test_the_dates_of_the_rows_outrank_a_date_of_expiry(saved):
    table = bars().rename_axis("session").reset_index()
    table.insert(0, "expiry", "2019-06-21")
    assert_reads(jv.read_prices(saved(table.to_csv(index=False))), bars()["close"])


@pytest.mark.parametrize("form", ["%b-%y", "%b %y", "%y-%b", "%Ym%m", "%m/%Y", "%Y%m", "%Y.%m.%d"])
def test_months(saved, form):
    table = prices("A", days=pd.date_range("2023-01-01", periods=18, freq="MS"))
    assert_reads(jv.read_prices(saved(table.to_csv(date_format=form))), table)


def test_days_without_a_year_are_not_taken_for_months(saved):
    with pytest.raises(ValueError, match="day without its year"):
        jv.read_prices(saved(prices("A").to_csv(date_format="%b-%d")))


def test_the_parts_of_a_date_in_any_order(saved):
    table = prices("A").assign(Day=DAYS.day, Month=DAYS.strftime("%b"), Year=DAYS.year)
    assert_reads(jv.read_prices(saved(table.to_csv(index=False))), prices("A"))


@pytest.mark.parametrize("headed", [True, False])
@pytest.mark.parametrize("form", ["%H:%M", "%H%M%S", "%H%M"])
def test_a_column_of_times(saved, form, headed):
    times = pd.date_range("2024-01-15 20:00", periods=60, freq="15min")
    table = bars(times)
    table.insert(0, "<TIME>", times.strftime(form))
    text = table[::-1].to_csv(date_format="%Y%m%d", header=headed, index_label="<DATE>")
    assert_reads(jv.read_prices(saved(text)), bars(times)["close"])


def test_local_days_with_padded_weekends(saved):
    days = pd.date_range("2003-10-01", periods=40)
    table = bars(days[days.day_of_week < 5]).reindex(days).ffill()
    stamps = [f"{day:%d.%m.%Y} 00:00:00.000 GMT+0{3 - (day > days[25])}00" for day in days]
    stamps[25] = "25.10.2003 23:00:00.000 GMT+0200"  # The clocks go back.
    path = saved(table.set_axis(pd.Index(stamps, name="Local time")).to_csv())
    assert list(jv.read_returns(path).index) == list(days[1:])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%b %d, %Y"])
def test_dates_across_the_page(saved, form):
    table = prices("A", "B").set_axis(DAYS.strftime(form)).T.rename_axis("Fund")
    table.insert(0, "Currency", "USD")
    assert_reads(jv.read_prices(saved(table.to_csv())), prices("A", "B"))


@pytest.mark.parametrize("titles", ["", "A,,,B,\n"])
def test_assets_side_by_side_keep_their_own_dates(saved, titles):
    headings = "Date,PX_LAST,,Date,PX_LAST" if titles else "Date,A,,Date,B"
    rows = "2024-01-12,1.5,,2024-01-15,7\n2024-01-15,2.5,,2024-01-16,8\n2024-01-16,3.5,,,\n"
    days = pd.to_datetime(["2024-01-12", "2024-01-15", "2024-01-16"])
    expected = pd.DataFrame({"A": [1.5, 2.5, 3.5], "B": [np.nan, 7, 8]}, days)
    assert_reads(jv.read_prices(saved(f"{titles}{headings}\n{rows}")), expected)
