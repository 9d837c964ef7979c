"""Files and frames are read alike, and headings outrank values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvol as jv
from jaxvol.data.reader import read_table
from tests.io.examples import DAYS, assert_reads, bars, prices

RETURNS = np.log(prices("AAA", "BBB", "CCC")).diff().iloc[1:].round(6)


def laid_out(layout, returns):
    """Return a table with a column "when" of dates, and the returns that it holds."""
    wide = returns.rename_axis("when").reset_index()
    if layout == "wide":
        return wide, returns
    if layout == "wide with remarks and a volume":
        volume = np.random.default_rng(0).lognormal(17, 1, len(wide)).astype(int)
        return wide.assign(remark="checked", volume=volume), returns
    long = wide.melt("when", var_name="ticker", value_name="ret")
    if layout == "long with a volume":
        long["volume"] = np.random.default_rng(0).lognormal(17, 1, len(long)).astype(int)
    return long, returns


@pytest.mark.filterwarnings("ignore::jaxvol.DataWarning")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    layout=st.sampled_from(
        ["wide", "wide with remarks and a volume", "long", "long with a volume"]
    ),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y", "%Y%m%d", "%d-%b-%y", "parts"]),
    heading=st.sampled_from(["date", "Datum", "when"]),
    separator=st.sampled_from(",;\t"),
    missing=st.sampled_from(["", "NA", "."]),
    row_numbers=st.booleans(),
    shuffled=st.booleans(),
    dates_last=st.booleans(),
)
def test_a_file_and_the_frame_that_pandas_reads_from_it_give_the_same_table(
    tmp_path_factory, layout, form, heading, separator, missing, row_numbers, shuffled, dates_last
):
    table, expected = laid_out(layout, RETURNS.mask(RETURNS > 0.025))
    table = table.sample(frac=1, random_state=0) if shuffled else table
    when = table.pop("when").dt
    dates = {heading: when.strftime(form)}
    if form == "parts":
        dates = {"year": when.year, "month": when.month, "day": when.day}
    parts = [pd.DataFrame(dates), table]
    table = pd.concat(parts[::-1] if dates_last else parts, axis=1).reset_index(drop=True)
    path = tmp_path_factory.mktemp("files") / "returns.csv"
    table.to_csv(path, sep=separator, na_rep=missing, index=row_numbers)

    frame = pd.read_csv(path, sep=separator, float_precision="round_trip")
    of_frame = read_table("data", frame)
    as_fitted = pd.DataFrame(of_frame.values, of_frame.rows.labels, of_frame.columns)
    for found in (jv.read_returns(path), jv.read_returns(frame), as_fitted):
        assert_reads(found.sort_index(axis=1), expected)


def test_a_long_frame_with_a_volume_has_one_series_for_each_ticker():
    long, _ = laid_out("long with a volume", RETURNS)
    with pytest.warns(jv.DataWarning, match="not volume"):
        assert list(jv.fit(long, "constvar")) == ["AAA", "BBB", "CCC"]


def test_four_futures_that_lie_close_are_not_one_assets_bars(saved):
    table = bars().iloc[:, :4].set_axis(["CL1", "CL2", "CL3", "CL4"], axis=1)
    table = table.join(prices("GOLD", "SPX"))
    assert_reads(jv.read_prices(saved(table.to_csv())), table)


def test_the_summary_names_the_numbers_that_are_left_out(saved, capsys):
    jv.read_prices(saved(bars().assign(vwap=bars()["open"]).to_csv()), verbose=True)
    assert "left out: open, high, low, volume, vwap" in capsys.readouterr().err


def test_dates_and_times_written_as_digits(saved):
    minutes = pd.date_range("2018-01-01 17:00", periods=60, freq="min")
    table = bars(minutes)[::-1]
    path = saved(table.to_csv(sep=";", header=False, date_format="%Y%m%d %H%M%S"))
    assert_reads(jv.read_prices(path), bars(minutes)["close"])


def test_a_table_whose_first_columns_are_all_text(saved):
    words = {"SERIES_CODE": "RER_USD", **{f"ATTRIBUTE_{chr(65 + i)}": "text" for i in range(15)}}
    table = pd.DataFrame({**words, "UNIT_MULT": 0, "TIME_PERIOD": DAYS})
    table["OBS_VALUE"] = prices("A").to_numpy()
    assert_reads(jv.read_prices(saved(table.to_csv(index=False))), prices("RER_USD"))


def test_day_numbers_that_fit_several_epochs_are_a_question(saved):
    days = pd.date_range("2022-01-08", periods=60, name="date")
    path = saved(prices("A", days=days).set_axis(pd.RangeIndex(19000, 19060, name="date")).to_csv())
    with pytest.raises(ValueError, match=r"19000 may be 1952-01-07 or 2022-01-08.*epoch="):
        jv.read_prices(path)
    assert_reads(jv.read_prices(path, epoch="1970-01-01"), prices("A", days=days))


@pytest.mark.parametrize("row", [0, 20, -1])
def test_a_label_among_dates_is_named(row):
    labels = list(RETURNS.index.strftime("%d %b %Y"))[::-1]
    labels[row] = "Average"
    with pytest.raises(ValueError, match="'Average'"):
        jv.fit(RETURNS[::-1].set_axis(labels))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_long_table_split_by_rows_is_one_table(tmp_path, suffix):
    table = prices("A", "B").stack().rename_axis(["date", "ticker"]).rename("close").reset_index()
    for part, rows in enumerate([table[:45], table[45:]]):
        getattr(rows, f"to_{suffix}")(tmp_path / f"part-{part}.{suffix}", index=False)
    assert_reads(jv.read_prices(tmp_path), prices("A", "B"))
    assert jv.read_returns(tmp_path).count().tolist() == [59, 59]


@pytest.mark.parametrize(
    ("name", "shape", "first", "last", "close"),
    [
        ("histdata_eurusd_m1", (5000, 1), "2018-01-01 17:00", "2018-01-05 04:25", 1.20469),
        ("bank_of_israel_sdmx", (600, 1), "1948-05-15", "1978-08-16", None),
        ("polygon_wide", (480, 5), "2023-07-25 04:00", "2025-06-23 04:00", None),
        ("databento_voo", (1256, 1), "2020-06-29", "2025-06-27", 565.86),
    ],
)
def test_exports_read_with_no_option(data_dir, name, shape, first, last, close):
    table = jv.read_prices(data_dir / "exports" / f"{name}.csv")
    assert (table.shape, *table.index[[0, -1]]) == (shape, pd.Timestamp(first), pd.Timestamp(last))
    assert close in (None, table.iloc[-1, 0])


def test_periods_on_either_side_of_summer_time_share_a_zone(saved, tmp_path):
    winter = pd.date_range("2024-01-08 09:30", periods=30, freq="5min")
    stamps = winter.append(winter + pd.Timedelta(days=182)).tz_localize("America/New_York")
    table = prices("A", "B", days=stamps)
    saved(table[:30].to_csv(), "a.csv"), saved(table[30:].to_csv(), "b.csv")
    assert_reads(found := jv.read_prices(tmp_path), table)
    assert str(found.index.tz) == "America/New_York"


def test_a_scan_stacks_two_tables_that_are_each_split_by_rows(tmp_path):
    for name, table in {"a": prices("A", "B"), "b": prices("C", "D")}.items():
        table[:30].to_parquet(tmp_path / f"{name}1.parquet")
        table[30:].to_parquet(tmp_path / f"{name}2.parquet")
    assert list(jv.scan_returns(tmp_path).columns) == list("ABCD")


def test_a_scan_refuses_to_join_an_undated_file(tmp_path):
    prices("A", "B").to_parquet(tmp_path / "a.parquet")
    prices("A", "B").to_parquet(tmp_path / "b.parquet", index=False)
    with pytest.raises(ValueError, match="no dates to join on"):
        jv.scan_returns(tmp_path)


def test_the_row_numbers_of_a_filtered_frame_are_no_dates():
    table = prices("A", "B").reset_index(drop=True).drop([4, 9])
    assert_reads(jv.read_prices(table), table.reset_index(drop=True))


def test_a_frame_with_one_field_above_its_tickers_is_named_by_them():
    assert_reads(jv.read_prices(pd.concat({"Close": prices("A", "B")}, axis=1)), prices("A", "B"))
