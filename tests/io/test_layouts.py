"""Layouts, containers and warnings."""

import gzip
import io
import math
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxvol as jv
from jaxvol.cli.inputs import Reader
from jaxvol.data.dataset import Dataset
from jaxvol.io.returns import read_prices

WIDE = "date,A,B\n2024-01-12,10.5,20\n2024-01-15,11,25\n"
PRICES = pd.DataFrame(
    {"A": [10.5, 11], "B": [20.0, 25]}, pd.DatetimeIndex(["2024-01-12", "2024-01-15"], name="date")
)
BARS = "2024-01-12,10.5,20,1,2\n2024-01-15,11,25,3,4\n"


def assert_prices(found):
    assert_frame_equal(found, PRICES, check_index_type=False, check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        WIDE.replace(",", "\t"),
        WIDE.replace(",", "   "),
        "sep=;\n" + WIDE.replace(",", ";").replace(".", ","),
        f"Prices, daily\nAs of,2024-01-15,\n,,\n{WIDE},,\nTotal,21.5,45\nSource: an exchange\n",
        WIDE.replace("B\n", "B\n,USD,USD\n"),
        WIDE + WIDE,
        WIDE.removeprefix("date,"),
        "year,month,day,A,B\n2024,1,12,10.5,20\n2024,1,15,11,25\n",
        "date,time,A,B\n2024-01-12,00:00,10.5,20\n2024-01-15,00:00,11,25\n",
        "date,A.Close,B.Close,A.Volume,B.Volume\n" + BARS,
        "date,Adj Close_A,Adj Close_B,Close_A,Close_B\n" + BARS,
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n" + BARS,
        ",Close,,Open,\n,A,B,A,B\n" + BARS,
        "who,date,px\nA,2024-01-15,11\nB,2024-01-15,25\nA,2024-01-12,10.5\nB,2024-01-12,20\n",
    ],
)
def test_layouts(saved, content):
    assert_prices(read_prices(saved(content)))


def test_a_table_without_headings_keeps_its_first_row(saved):
    assert_allclose(read_prices(saved(WIDE.partition("\n")[2])), PRICES)
    assert jv.read_returns(saved("0.5\n-0.25\n0.1\n"))["data"].tolist() == [0.5, -0.25, 0.1]


@pytest.mark.parametrize("names", [["NA", "NULL"], ["0700", "7203"]])
def test_a_long_table_keeps_its_tickers_and_gives_any_field(saved, names):
    rows = [f"2024-01-1{day},{name},{day + 2},{day}\n" for name in names for day in (5, 6)]
    path = saved("date,ticker,high,close\n" + "".join(rows))
    assert read_prices(path, field="high").to_dict("list") == {name: [7, 8] for name in names}
    with pytest.raises(ValueError, match="field 'low'"):
        read_prices(path, field="low")


@pytest.mark.parametrize("heading", ["ts_code", "Código", "종목코드", "銘柄コード"])
def test_tickers_in_digits_are_found_under_any_known_heading(saved, heading):
    names = ["005930", "000660"]
    rows = [f"2024-01-1{day},{name},{day}\n" for name in names for day in (5, 6)]
    assert list(read_prices(saved(f"date,{heading},close\n" + "".join(rows)))) == names


def test_only_the_first_of_several_tables_is_read(saved):
    path = saved(
        "Missing data are -99.99.\n,A,B\n202001,1.5,-99.99\n202002,-2.5,0.5\n\n"
        "Annual\n,A,B\n2020,7.5,-3.5\n2021,-1.5,2.5\n"
    )
    with pytest.warns(jv.DataWarning, match="further table.*skip_rows=6"):
        assert_allclose(jv.read_returns(path), [[1.5, np.nan], [-2.5, 0.5]])
    assert_allclose(jv.read_returns(path, skip_rows=6), [[7.5, -3.5], [-1.5, 2.5]])


def test_containers(tmp_path, saved, monkeypatch):
    PRICES.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    PRICES.to_parquet(tmp_path / "a.parquet")
    saved(gzip.compress(WIDE.encode()), "a.gz")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", WIDE)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(WIDE.encode())))
    for path in [*tmp_path.iterdir(), "-"]:
        assert_prices(read_prices(path))


def test_one_of_several_sheets_must_be_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        (2 * PRICES).to_excel(book, sheet_name="old")
        PRICES.to_excel(book, sheet_name="new")
    with pytest.raises(ValueError, match="sheet="):
        read_prices(path)
    assert_prices(read_prices(path, sheet="new"))


def test_a_folder_is_joined_on_dates(tmp_path, saved):
    saved("Date,Open,Close\n2024-01-12,1,10.5\n2024-01-15,2,11\n", "A.csv")
    saved("Fecha;Apertura;Cierre\n15/01/2024;3;25\n12/01/2024;4;20\n", "B.csv")
    saved("not a table", "notes.md")
    assert_prices(read_prices(tmp_path))
    assert_allclose(jv.read_returns(tmp_path), np.log([[11 / 10.5, 25 / 20]]))


def test_the_command_line_passes_options_and_says_what_it_understood(saved, capsys):
    path = saved("date,open,close\n01/02/2024,1,10\n01/03/2024,2,11\n")
    Reader(read=["date_order=dmy"]).returns([path])
    assert "OHLC table, values from close, 01/03/2024 read as 2024-03-01" in capsys.readouterr().err


@pytest.mark.parametrize(("limit", "value"), [("BYTES", 200), ("COLUMNS", 2), ("CELLS", 5)])
def test_limits(saved, monkeypatch, limit, value):
    module = "io.content" if limit == "BYTES" else "data.cells"
    monkeypatch.setattr(f"jaxvol.{module}.MAX_{limit}", value)
    with pytest.raises(ValueError, match="over the limit"):
        read_prices(saved(gzip.compress(20 * WIDE.encode())))


def test_splits_and_stale_prices_are_pointed_out(saved):
    steps = np.random.default_rng(0).normal(0, 0.01, (100, 3))
    steps[50, 0] -= math.log(2)
    steps[40:60, 1] = 0
    prices = pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), columns=["A", "B", "C"])
    with pytest.warns(jv.DataWarning) as caught:
        jv.read_returns(saved(prices.to_csv()))
    split, stale = (str(warning.message) for warning in caught)
    assert "split (A)" in split
    assert "stale (B)" in stale


def test_the_dates_of_an_arrow_table_become_the_index():
    table = pa.table({"A": [10.5, 11], "date": PRICES.index.date, "B": [20.0, 25]})
    data = Dataset.of(table)
    assert_prices(data.over_time(data.values))


@pytest.mark.parametrize(
    ("name", "width", "series", "day", "expected"),
    [
        ("ecb_eurofxref_hist", 41, "USD", "2024-07-22", math.log(1.0888 / 1.089)),
        ("fred_dexuseu", 1, "DEXUSEU", "2015-06-01", math.log(1.0913 / 1.0994)),
        ("investing_pt_petr4", 1, "investing_pt_petr4", "2023-11-10", math.log(34.72 / 34.88)),
        ("ken_french_49_industries", 49, "Agric", "1926-07-01", 2.37),
        ("ken_french_49_industries", 49, "Soda", "1926-07-01", math.nan),
        ("nasdaq_com_aapl", 1, "nasdaq_com_aapl", "2017-10-11", math.log(156.55 / 155.9)),
        ("yfinance_multi_ticker", 3, "SPY", "2015-07-02", math.log(174.756927490 / 174.917083740)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be stale")
def test_real_downloads(data_dir, name, width, series, day, expected):
    returns = jv.read_returns(data_dir / "as_saved" / f"{name}.csv")
    assert returns.shape[1] == width
    assert_allclose(returns.loc[day, series], expected, rtol=1e-6)
