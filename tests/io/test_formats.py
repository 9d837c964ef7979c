"""Workbooks, Parquet and Stata as typed columns, encodings, and files that hold no table."""

import gzip
import io
import sys
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxvol as jv
from tests.io import workbooks
from tests.io.examples import DAYS, assert_reads, bars, prices

# All 17 digits count.
EXACT = prices("A", "B") * np.random.default_rng(0).uniform(1, 1.001, (60, 2))


def rows_of(table):
    return [["date", *table], *([day.to_pydatetime(), *row] for day, *row in table.itertuples())]


@pytest.mark.parametrize("write", [workbooks.xls, workbooks.ods, workbooks.strict_xlsx])
def test_workbooks_are_known_by_content(saved, write):
    table = prices("A", "B")
    assert_reads(jv.read_prices(saved(write([["Closing prices"], *rows_of(table)]))), table)


def test_a_cell_that_is_a_number_ignores_the_decimal_mark_of_text(saved):
    rows = [["date", "A"], [datetime(2024, 1, 12), 1.234], [datetime(2024, 1, 15), "1.234,5"]]
    assert jv.read_prices(saved(workbooks.ods(rows)))["A"].tolist() == [1.234, 1234.5]


def test_dates_that_a_spreadsheet_has_half_swapped_are_refused(saved):
    rows = [["date", "A"], [datetime(2024, 12, 1), 1.5], ["15/01/2024", 2.5]]
    with pytest.raises(ValueError, match=r"line 3: .*swapped their days and months"):
        jv.read_prices(saved(workbooks.ods(rows)))


def test_the_only_sheet_with_dates_is_chosen(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        prices("X").to_excel(book, sheet_name="workings", index=False)
        prices("A").to_excel(book, sheet_name="prices")
    assert_reads(jv.read_prices(path), prices("A"))


def test_a_sheet_that_cannot_be_unhidden_is_passed_over(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        prices("X").to_excel(book, sheet_name="cache")
        prices("A").to_excel(book, sheet_name="prices")
        book.sheets["cache"].sheet_state = "veryHidden"
    assert_reads(jv.read_prices(path), prices("A"))
    assert_reads(jv.read_prices(path, sheet="cache"), prices("X"))


def test_a_stata_file_with_one_label_for_two_values(tmp_path):
    table = prices("A", "B").stack().rename_axis(["date", "ticker"]).rename("close").reset_index()
    table = table.astype({"ticker": "category"}).assign(sector=np.arange(120) % 2)
    labels = {"sector": {0: "Other", 1: "Other"}}
    table.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert_reads(jv.read_prices(path), prices("A", "B"))


def test_parquet_with_string_views(tmp_path):
    table = prices("A", "B").stack().rename_axis(["date", "ticker"]).rename("close").reset_index()
    columns = {name: pa.array(table[name].astype(str), pa.string()) for name in ("date", "ticker")}
    views = pa.table({k: pa.array(x.to_pylist(), pa.string_view()) for k, x in columns.items()})
    try:
        pq.write_table(
            views.append_column("close", [table["close"]]), path := tmp_path / "a.parquet"
        )
    except pa.ArrowNotImplementedError:
        pytest.skip("This pyarrow cannot write string views.")
    assert_reads(jv.read_prices(path), prices("A", "B"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    bars().to_stata(path := tmp_path / "a.dta", convert_dates={"date": "td"}, version=version)
    assert_reads(jv.read_prices(path), bars()["close"])


PARQUET = {
    "a line break in a name": lambda table: table.set_axis(["two\nlines", 'a "b", c'], axis=1),
    "names like numbers": lambda table: table.set_axis(["1.5", "0700"], axis=1),
    "nullable": lambda table: table.astype("Float64").mask(table > 85),
}


@pytest.mark.parametrize("change", PARQUET.values(), ids=PARQUET)
def test_parquet_keeps_names_and_values(tmp_path, change):
    change(EXACT).to_parquet(path := tmp_path / "a.parquet")
    assert_reads(jv.read_prices(path), change(EXACT).astype(float))


@pytest.mark.parametrize(
    "index",
    [DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS.date, DAYS.as_unit("ns")],
    ids=["zone", "periods", "days", "ns"],
)
def test_parquet_dates_of_any_type(tmp_path, index):
    EXACT.set_axis(index).to_parquet(path := tmp_path / "a.parquet")
    assert_reads(found := jv.read_prices(path), EXACT)
    assert found.index.unit == "us"


def test_long_parquet_with_categories_and_decimals(tmp_path):
    table = prices("B", "A")
    tickers = pa.array(pd.Categorical(["B"] * 60 + ["A"] * 60, ["A", "B", "unused"]))
    closes = [Decimal(f"{x:.2f}") for x in table.to_numpy().T.ravel()]
    columns = {"ticker": tickers, "date": [*DAYS.date] * 2, "close": closes}
    pq.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    assert_reads(jv.read_prices(path), table)


def test_parquet_with_headings_of_two_levels(tmp_path):
    table = pd.concat({"A": bars(), "B": bars(seed=1)}, axis=1).swaplevel(axis=1)
    table.to_parquet(path := tmp_path / "a.parquet")
    assert_reads(jv.read_prices(path), table["close"])


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,"])
def test_numbers_in_text_are_correctly_rounded(saved, separator, decimal):
    assert_reads(jv.read_prices(saved(EXACT.to_csv(sep=separator, decimal=decimal))), EXACT)


def test_a_percentage_is_rounded_once(saved):
    assert jv.read_prices(saved("r\n0.07%\n1.1%\n"))["r"].tolist() == [0.0007, 0.011]


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["贵州茅台", "中国平安", "招商银行", "工商银行"], "gbk"),
        (["トヨタ自動車", "ソニーグループ"], "cp932"),
        (["Газпром", "Сбербанк"], "cp1251"),
        (["Société Générale", "Nestlé"], "cp1252"),
    ],
)
def test_names_in_an_unknown_encoding(saved, capsys, names, encoding):
    path = saved(prices(*names).to_csv().encode(encoding))
    assert list(jv.read_prices(path, verbose=True)) == names
    assert "text in " in capsys.readouterr().err


def test_an_encoding_that_touches_no_name_needs_no_warning(saved):
    content = bars().assign(上游=0, 债务=1).to_csv().encode("gbk")
    assert_reads(jv.read_prices(saved(content)), bars()["close"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_standard_input_is_refused_at_the_limit(monkeypatch, pack):
    stream = io.BytesIO(pack(bytes(2**24)))
    monkeypatch.setattr("jaxvol.io.content.MAX_BYTES", 2**20)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    with pytest.raises(ValueError, match="over the limit"):
        jv.read_returns("-")
    assert stream.tell() < 2**24


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<!DOCTYPE html>\n<html>Too many requests</html>", "no numbers"),
        ('{"error": "limit of 25 reached"}', "only one line"),
        ("version https://git-lfs.github.com/spec/v1\n", "only one line"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged, or has a password"),
        (b"<stata_dta><header>", "Stata file is cut short"),
    ],
    ids=["html", "json", "lfs", "xls", "dta"],
)
def test_a_file_that_is_no_table_is_refused(saved, content, cause):
    with pytest.raises(ValueError, match=cause):
        jv.read_returns(saved(content))
