"""Series are told from a bar's other fields, volumes, codes and remarks by their values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvol as jv
from tests.io.examples import DAYS, assert_reads, bars, prices

CRSP = """PERMNO,date,TICKER,COMNAM,PAYDT,PRC,VOL,RET,vwretd
10001,20200102,OLD,FIRST INC,,10.5,100,C,0.001
10001,20200103,OLD,FIRST INC,20200201,-10.25,0,-0.02381,0.002
10001,20200106,NEW,FIRST INC,,,,-99,0.003
10001,20200107,NEW,FIRST INC,,5.25,300,0.02439,0.004
10002,20200102,TWO,SECOND INC,,20,100,-66,0.001
10002,20200103,TWO,SECOND INC,,21,100,0.05,0.002
10002,20200106,TWO,SECOND INC,,21,100,B,0.003
10002,20200107,TWO,SECOND INC,,22.05,100,0.05,0.004
"""


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("header", [False, list("pqrst")])
@pytest.mark.parametrize("order", ["ohlcv", "ochlv", "cohlv", "lhocv", "vohlc"])
def test_bars_without_known_headings(saved, order, header, step):
    table = bars().rename(columns=lambda name: name[0])[list(order)]
    path = saved(table[::step].to_csv(header=header))
    options = {"layout": "ohlc"} if header else {}  # Headings would otherwise name five series.
    assert_reads(jv.read_prices(path, **options), bars()["close"])
    for field in ("open", "high", "low"):
        assert_reads(jv.read_prices(path, field=field, **options), bars()[field])


def test_an_adjusted_close_without_a_heading(saved):
    table = bars()
    table.insert(4, "adjusted", (table["close"] * np.repeat([0.97, 1], 30)).round(4))
    assert_reads(jv.read_prices(saved(table.to_csv(header=False))), table["adjusted"])


def test_bars_of_a_long_table_without_headings(saved):
    table = pd.concat({"A": bars(), "B": bars(seed=1)}).sort_index(level=1)
    found = jv.read_prices(saved(table.to_csv(header=False, date_format="%Y%m%d")))
    assert_reads(found, table["close"].unstack(0))


def test_undated_bars_that_may_run_backwards_are_refused(saved):
    with pytest.raises(ValueError, match="either the newest row or the close comes first"):
        jv.read_prices(saved(bars()[::-1].to_csv(header=False, index=False)))


@pytest.mark.parametrize("seed", range(20))
def test_four_assets_are_no_bars(saved, seed):
    table = prices(*"ABCD", seed=seed)
    for each in (table, 100 * table / table.iloc[0]):
        assert jv.read_prices(saved(each.to_csv(header=False))).shape[1] == 4


def test_a_close_among_many_indicators(saved):
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 50)), DAYS).add_prefix("x")
    assert_reads(jv.read_prices(saved(bars().join(extra).to_csv())), bars()["close"])


@pytest.fixture
def coin():
    table = prices("price")
    return table.assign(market_cap=table["price"] * (19e6 + np.arange(60)), vol=bars()["volume"])


def test_capitalisation_and_volume_beside_a_price(saved, coin):
    path = saved(coin.rename(columns={"vol": "total_volume"}).to_csv(), "btc.csv")
    assert_reads(jv.read_prices(path), prices("btc"))


def test_capitalisation_and_volume_are_known_by_their_values_only_without_headings(saved, coin):
    assert jv.read_prices(saved(coin.to_csv(header=["hinta", "arvo", "vaihto"]))).shape[1] == 3
    path = saved(coin.to_csv(header=False))
    with pytest.warns(jv.DataWarning, match=r"left out \(column 3, column 4\).*layout='wide'"):
        assert_reads(jv.read_prices(path), coin["price"])
    assert jv.read_prices(path, layout="wide").shape[1] == 3


def test_a_fund_may_be_named_like_a_size(saved):
    table = prices("Small capitalization", "Dividend", "B")
    assert_reads(jv.read_prices(saved(table.to_csv())), table)


def test_crsp_returns_with_their_codes(saved):
    with pytest.warns(jv.DataWarning, match="looks like a code"):
        returns = jv.read_returns(saved(CRSP))
    assert list(returns) == ["NEW", "TWO"]
    assert_allclose(returns.T, [[np.nan, -0.02381, np.nan, 0.02439], [np.nan, 0.05, np.nan, 0.05]])


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"value_column": "PRC"}, "NEW"),
        ({"value_column": "PRC", "ticker_column": "PERMNO"}, "10001"),
        ({"kind": "prices"}, "NEW"),
    ],
)
def test_crsp_prices_are_negative_for_quote_midpoints(saved, options, name):
    returns = jv.read_returns(saved(CRSP), **options)[name]
    assert_allclose(returns, np.log([10.25 / 10.5, np.nan, 5.25 / 10.25]))


def test_a_split_in_crsp_prices_is_named_by_the_reader_and_flagged_by_the_fit(saved):
    steps = np.random.default_rng(0).normal(0, 0.015, 400)
    steps[250] = np.log(1.03 / 4)
    days = pd.bdate_range("2020", periods=len(steps))
    table = {"PERMNO": 10001, "date": days.strftime("%Y%m%d"), "PRC": 90 * np.exp(steps.cumsum())}
    path = saved(pd.DataFrame(table).round(2).to_csv(index=False))
    with pytest.warns(jv.DataWarning, match=f"split.*{days[250]:%Y-%m-%d}"):
        returns = jv.read_returns(path)
    with pytest.warns(jv.JaxvolWarning, match="jump"):
        fit = jv.fit(returns, "garch+t")
    assert "jump" in fit.flags.iloc[0]
    assert f"{days[250]:%Y-%m-%d}" in fit.flag_details.iloc[0]


@pytest.mark.parametrize("spelling", ["nestlé", "Nestlé.", "\uff2eestlé"])
def test_a_ticker_spelt_otherwise_on_one_row_is_pointed_out(saved, spelling):
    table = pd.concat({"Nestlé": bars(), "Roche": bars(seed=1)})["close"].reset_index()
    table.iloc[5, 0] = spelling
    with pytest.warns(jv.DataWarning, match="nearly the same and share no date"):
        jv.read_prices(saved(table.to_csv(index=False, header=["ticker", "date", "close"])))


def test_a_ticker_is_the_same_however_its_accents_are_composed(saved):
    table = pd.concat({"Nestlé": bars(), "Roche": bars(seed=1)})["close"]
    text = table.reset_index().to_csv(index=False, header=["ticker", "date", "close"])
    found = jv.read_prices(saved(text.replace("é", "e\u0301", 1)))
    assert_reads(found, table.unstack(0))


def test_several_assets_bars_without_headings_are_a_question(saved):
    path = saved(pd.concat([bars(), bars(seed=1)], axis=1).to_csv(header=False))
    with pytest.raises(ValueError, match=r"several assets'.*columns="):
        jv.read_prices(path)
    assert_reads(jv.read_prices(path, columns=["column 10"]), bars(seed=1)["close"])


def test_similar_tickers_that_trade_on_the_same_days_are_two_assets(saved):
    table = pd.concat({"BCpC": bars(), "BCPC": bars(seed=1)})["close"]
    text = table.reset_index().to_csv(index=False, header=["ticker", "date", "close"])
    assert_reads(jv.read_prices(saved(text)), table.unstack(0)[["BCpC", "BCPC"]])


def test_a_loss_in_percent_is_no_code(saved):
    assert jv.read_returns(saved("r\n2.5\n-66\n-3.5\n1.5\n"))["r"].tolist() == [2.5, -66, -3.5, 1.5]


@pytest.mark.parametrize("headings", [["Stkcd", "Trddt", "Opnprc", "Clsprc"], [*"wxy", "close"]])
def test_a_long_table_with_codes_in_digits(saved, headings):
    table = pd.concat({"600000": bars(), "000002": bars(seed=1)})[["open", "close"]]
    found = jv.read_prices(saved(table.reset_index().to_csv(index=False, header=headings)))
    assert_reads(found, table["close"].unstack(0)[["600000", "000002"]])


def test_remarks_in_a_wide_table(saved, capsys):
    table = prices("A", "B")
    table.insert(1, "Remarks", ["", "ex-dividend, 0.25", "Q1 results", "two\nlines", "", ""] * 10)
    assert_reads(jv.read_prices(saved(table.to_csv()), verbose=True), prices("A", "B"))
    assert "Remarks left out as text" in capsys.readouterr().err


def test_a_series_that_is_mostly_halted_is_no_remark(saved):
    table = prices("A", "B").astype(object)
    table.iloc[10:, 1] = "halted"
    with pytest.raises(ValueError, match="line 12, column 'B': 'halted' is not a number"):
        jv.read_prices(saved(table.to_csv()))


@pytest.mark.parametrize("event", ["0.24 Dividend", "0.24 Dividend,,,,", "4:1 Stock Split", ",,,,"])
def test_rows_of_dividends_between_prices(saved, event):
    lines = bars().to_csv().splitlines()
    lines.insert(20, f"{lines[20][:10]},{event}")
    assert_reads(jv.read_prices(saved("\n".join(lines))), bars()["close"])


def test_a_description_above_a_series_with_flags(saved):
    text = (
        '"";D.USD.EUR;D.USD.EUR_FLAGS\n"";Referenzkurs / 1 EUR = ... USD;\nDezimalstellen;4;\n'
        "Einheit;USD;\nStand vom;14.04.2022 16:01:15 Uhr;\n1999-01-03;.;Kein Wert vorhanden\n"
        "1999-01-04;1,1789;\n1999-01-05;1,179;\n"
    )
    assert_allclose(jv.read_prices(saved(text))["D.USD.EUR"], [np.nan, 1.1789, 1.179])


@pytest.mark.parametrize("cell", ["inf", "Infinity", "1e999"])
def test_an_infinite_price_is_missing(saved, cell):
    path = saved(f"A\n10\n{cell}\n11\n12\n")
    with pytest.warns(jv.DataWarning, match="1 price is .*infinite"):
        assert_allclose(jv.read_returns(path)["A"], np.log([np.nan, 11 / 10, 12 / 11]))
    with pytest.warns(jv.DataWarning, match=r"infinite values are taken as missing \(A\)"):
        assert_allclose(jv.read_prices(path)["A"], [10, np.nan, 11, 12])
