import csv
import gzip
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvol as jv

PRICES = "date,A,B\n2024-01-12,100,20\n2024-01-15,110,25\n2024-01-16,99,24\n"
RETURNS = np.log([[110 / 100, 25 / 20], [99 / 110, 24 / 25]])
DAYS = ["2024-01-12", "2024-01-15", "2024-01-16"]


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv()
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jv.read_returns(path, **options)

    return read


def with_dates(*dates):
    text = PRICES
    for day, date in zip(DAYS, dates, strict=True):
        text = text.replace(day, date)
    return text


def random_returns(columns=3):
    values = np.random.default_rng(1).normal(0, 0.02, (200, columns))
    dates = pd.bdate_range("2020-01-01", periods=200, name="date")
    return pd.DataFrame(values, dates).add_prefix("S")


@pytest.mark.parametrize(
    "content",
    [
        PRICES,
        gzip.compress(PRICES.encode(), mtime=0),
        PRICES.encode("utf-8-sig"),
        PRICES.encode("utf-16"),
        PRICES.replace("\n", "\r\n\r\n"),
        PRICES.replace("\n", ",\n") + ",,,\n",
        PRICES.replace(",", " , "),
        PRICES.replace("date", ""),
        "date,A,B\n2024-01-16,99,24\n2024-01-12,100,20\n2024-01-15,110,25",
        ",A,when,B\n0,100,2024-01-12,20\n1,110,2024-01-15,25\n2,99,2024-01-16,24\n",
        with_dates("12/01/2024", "15/01/2024", "16/01/2024"),
        with_dates("1/12/2024", "1/15/2024", "1/16/2024"),
        with_dates("12-Jan-2024", "15-Jan-2024", "16-Jan-2024"),
        with_dates("20240112", "20240115", "20240116").replace("date", "dt"),
        with_dates(*(f"{day} 00:00:00+09:00" for day in DAYS)),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_prices_become_log_returns_in_date_order(read, content):
    returns = read(content)
    assert list(returns.columns) == ["A", "B"]
    assert list(returns.index) == [pd.Timestamp(day) for day in DAYS[1:]]
    assert_allclose(returns, RETURNS, rtol=1e-13)


def test_percent_scales_returns_computed_from_prices(read):
    assert_allclose(read(PRICES, percent=True), 100 * RETURNS, rtol=1e-13)


def test_percent_never_scales_returns_in_the_file(read):
    with pytest.warns(jv.DataWarning, match="keep their own units"):
        returns = read("r\n0.5\n-1.25\n", percent=True)
    assert returns["r"].tolist() == [0.5, -1.25]


def test_stated_returns_are_taken_as_they_are_and_can_be_edited(read):
    returns = read("r\n0.5\n1.25\n", kind="returns")
    returns.iloc[0, 0] = 2.0
    assert returns["r"].tolist() == [2.0, 1.25]


def test_the_return_over_a_gap_falls_on_the_next_priced_date(read):
    returns = read("A,B\n10,\n,\nNA,5\n12,6\n13,\n")
    assert_allclose(returns["A"], np.log([np.nan, np.nan, 12 / 10, 13 / 12]))
    assert_allclose(returns["B"], np.log([np.nan, np.nan, 6 / 5, np.nan]))
    assert list(returns.index) == [1, 2, 3, 4]


def test_prices_of_zero_or_less_are_missing_with_one_counted_warning(read):
    with pytest.warns(jv.DataWarning, match=r"3 prices are zero or less.*\(A, B\)") as caught:
        returns = read("A,B\n10,20\n0,21\n12,-1\n-3,22\n13,23\n")
    assert len(caught) == 1
    assert_allclose(returns["A"], np.log([np.nan, 12 / 10, np.nan, 13 / 12]))


def test_bad_prices_do_not_make_a_file_look_like_returns(read):
    prices = 0.05 * np.exp(random_returns().cumsum())
    prices.iloc[5::10] = -99.99
    prices.iloc[7::10] = 0
    with pytest.warns(jv.DataWarning, match="120 prices"):
        assert_allclose(read(prices).iloc[0], random_returns().iloc[1], rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-3, 1, 100, 1e4])
def test_returns_are_recognised_at_any_scale_beside_a_dummy(read, scale):
    table = (scale * random_returns(1)).assign(monday=np.arange(200) % 5 == 3).astype(float)
    assert_allclose(read(table), table, rtol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        1 + random_returns(),
        random_returns().abs(),
        random_returns(1).assign(level=50 + random_returns(1)["S0"].cumsum()),
    ],
    ids=["gross", "absolute", "mixed"],
)
def test_ambiguous_data_asks_for_the_kind(read, table):
    with pytest.raises(ValueError, match="kind='prices' or kind='returns'"):
        read(table)


def test_a_missing_value_code_among_returns_is_pointed_out(read):
    with pytest.warns(jv.DataWarning, match=r"-99\.99 looks like a code"):
        returns = read("r\n0.5\n-99.99\n0.25\n", kind="returns")
    np.testing.assert_array_equal(returns.to_numpy().ravel(), [0.5, np.nan, 0.25])


@pytest.mark.parametrize(
    "names", [["NA", "NAN"], ["TRUE", "null"], ["0700", "7203"], ["OPEN", "LOW"], ["DAY", "TIME"]]
)
def test_tickers_stay_text(read, names):
    assert list(read(PRICES.replace("A,B", ",".join(names))).columns) == names


@pytest.mark.parametrize(("extra", "ratio"), [("Adj Close", 5 / 4), ("Dividends", 11 / 10)])
def test_one_assets_ohlc_columns_are_one_series(read, extra, ratio):
    text = f"Date,Open,High,Low,Close,{extra},Volume\n2024-01-02,9,12,8,10,4,700\n"
    returns = read(text + "2024-01-03,10,13,9,11,5,0\n", name="BRK.B.csv")
    assert returns.to_dict("list") == {"BRK.B": [pytest.approx(math.log(ratio))]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("date,A\n", "only one line"),
        ("date,A\n2024-01-02,1\n", "needs two"),
        ("date,A\n2024-01-02,\n2024-01-03,\n", "no numbers"),
        ("date\n2024-01-02\n2024-01-03\n", "no series"),
        (gzip.compress(PRICES.encode(), mtime=0)[:-9], "cut short"),
        (b"PK\x03\x04....", "Excel"),
        (PRICES.replace("110", "1\x0010"), "line 3: .*zero byte"),
        (PRICES.replace("B", "A"), "line 1: the heading 'A' appears 2 times"),
        (PRICES.replace("B", ""), "line 1: column 3 has no heading"),
        (PRICES.replace("-16", "-12"), "line 4: .*date 2024-01-12.* from line 2"),
        (PRICES.replace("2024-01-15", ""), "line 3: the row has values but no date"),
        (PRICES.replace("01-15", "02-30"), "line 3, column 'date': cannot read '2024-02-30'"),
        ("\n\n" + PRICES.replace("25", "halted"), "line 5, column 'B': 'halted' is not a number"),
        ("A,B\n1.5,TRUE\n1.6,FALSE\n", "line 2, column 'B'"),
        (PRICES.replace("110", '"1,100"'), "line 3, column 'A': '1,100'"),
        (PRICES.replace("110", "1,100"), "line 3: the number of cells is 4"),
        (PRICES.replace("110", '"110'), "line 3: the quotes"),
        (PRICES[:-5], "line 4: the number of cells is 2"),
        (with_dates("01/02/2024", "01/03/2024", "01/04/2024"), "line 2.*day or the month first"),
        (with_dates("12/01/24", "15/01/24", "16/01/24"), "line 2.*date_order="),
        ("ticker,open,close\nA,1,1\nA,1,2\nB,7,7\nB,7,8\n", "long table has no dates"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_a_bad_file_is_refused_with_its_name_and_the_place(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        read(content)


def test_a_bad_call_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        jv.read_returns(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder holds no"):
        jv.read_returns(tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'prices'"):
        jv.read_returns("a.csv", kind="price")
    with pytest.raises(TypeError, match="must name a file"):
        jv.read_returns(7)
    with pytest.raises(TypeError, match="Did you mean 'decimal'"):
        jv.read_returns("a.csv", decimals=",")


@pytest.mark.parametrize("name", ["dem2gbp", "nikkei", "smi", "dueker_sp500"])
def test_real_returns_are_unchanged(data_dir, name):
    path = data_dir / f"{name}.csv"
    assert_array_equal(jv.read_returns(path)["ret"], pd.read_csv(path, dtype=str)["ret"].map(float))


@pytest.mark.parametrize(
    ("name", "heading", "width"),
    [
        ("ibm_series_b.csv", "close", 1),
        ("djia_2001_2003.csv", "close", 1),
        ("ohlc_itau_pn_1994_2000.csv", "close", 1),
        ("universe_fx_ecb.csv.gz", "ISK", 41),
        ("universe_nyse_2008_2017.csv.gz", "NAN", 2862),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(unadjusted split|may be stale|long halt)")
def test_real_prices_match_a_plain_loop(data_dir, name, heading, width):
    with (gzip.open if name.endswith(".gz") else open)(data_dir / name, "rt") as file:
        rows = csv.reader(file)
        column = (headings := next(rows)).index(heading)
        is_dated = len(headings) > 1
        cells = [(pd.Timestamp(row[0] if is_dated else 0), row[column]) for row in rows]
    expected, latest, since = [], math.nan, cells[0][0]
    for day, cell in cells:
        is_return = cell and (day - since).days <= 14
        expected.append(math.log(float(cell) / latest) if is_return else math.nan)
        latest, since = (float(cell), day) if cell else (latest, since)
    returns = jv.read_returns(data_dir / name)
    assert returns.shape[1] == width
    assert_allclose(returns.squeeze() if width == 1 else returns[heading], expected[1:], atol=1e-13)
