"""Numbers, dates and text as people write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxvol.io.returns import read_prices

DAYS = pd.to_datetime(["2024-01-12", "2024-01-15", "2024-01-16"])
ISO = [f"{day:%Y-%m-%d}" for day in DAYS]


def column(dates, values, separator=","):
    rows = [("date", "A"), *zip(dates, values, strict=True)]
    return "".join(f'"{date}"{separator}"{value}"\n' for date, value in rows)


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "1.234,5", "987"], [1234, 1234.5, 987]),
        (["1,234", "1,234.5", "987"], [1234, 1234.5, 987]),
        (["1,234", "0,987", "1,002"], [1.234, 0.987, 1.002]),
        (["1 234,5 €", "R$ 2,5", "1\u00a0000"], [1234.5, 2.5, 1000]),
        (["1'234.50", "$2.5", "12,34,567.5"], [1234.5, 2.5, 1234567.5]),
        (["1.5%", "(2.5%)", "\u22120.5 %"], [0.015, -0.025, -0.005]),
        (["1.5", "#N/A", "-"], [1.5, np.nan, np.nan]),
    ],
)
def test_numbers(saved, cells, expected, separator):
    assert_allclose(read_prices(saved(column(ISO, cells, separator)))["A"], expected)


@pytest.mark.parametrize(
    "dates",
    [
        ["45303", "45306", "45307"],
        ["1705017600", "1705276800", "1705363200"],
        ["1705017600000", "1705276800000", "1705363200000"],
        ["2024年1月12日", "2024年1月15日", "2024年1月16日"],
        ["12 janv. 2024", "15 de enero de 2024", "16. Januar 2024"],
        ["Fri, Jan 12th, 2024", "Monday, January 15, 2024", "16-JAN-24"],
        ["1/12/2024 12:00:00 AM", "1/15/2024 0:00", "1/16/2024"],
    ],
)
def test_dates(saved, dates):
    assert list(read_prices(saved(column(dates, [1.5, 2.5, 3.5]))).index) == list(DAYS)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y"])
def test_the_order_of_monthly_dates_shows_in_their_steps(saved, form):
    months = pd.date_range("2010-01-01", periods=30, freq="MS")
    assert list(read_prices(saved(column(months.strftime(form), [1.5] * 30))).index) == list(months)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (column(ISO[:1], ["1,234"]), "line 2, column 'A'.*decimal=", {"decimal": ","}, 1.234),
        ("date;A\n2024-01-12;1.234\n", "line 2, column 'A'.*decimal=", {"decimal": ","}, 1234),
        (
            "date,A\n01/02/2024,2.5\n",
            "line 2, column 'date'.*date_order=",
            {"date_order": "dmy"},
            2.5,
        ),
        (
            column(ISO[:2], [2.5, "shut"]),
            "line 3, column 'A'.*missing=",
            {"missing": ["shut"]},
            2.5,
        ),
        ("date,A,B\n2024-01-12,2.5,3 pts\n", "column 'B'.*columns=", {"columns": ["A"]}, 2.5),
        ("7203,6758\n1.5,2.5\n", "line 1.*header_rows=", {"header_rows": 1}, 1.5),
        ("A,B\n1.5,2\n3.5,4\nx,5\n", "line 4, column 'A'.*missing=", {"missing": ["x"]}, 1.5),
        ("1,5\n2,5\n", "line 1.*separator=", {"separator": ";"}, 1.5),
        (
            "date,ticker,bid,ask\n2024-01-12,A,1.5,2.5\n2024-01-12,B,3.5,4.5\n",
            "value_column=",
            {"value_column": "ask"},
            2.5,
        ),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(saved, content, message, options, expected):
    with pytest.raises(ValueError, match=message):
        read_prices(saved(content))
    assert read_prices(saved(content), **options).iloc[0, 0] == expected


@pytest.mark.parametrize(
    ("headings", "encoding"),
    [
        ("DATUM;ERÖFFNUNG;SCHLUSS", "cp1252"),
        ("Date;Ouverture;Clôture", "utf-16"),
        ("Дата;Открытие;Закрытие", "cp1251"),
        ("日付;始値;終値", "cp932"),
        ("日期;开盘;收盘", "gb18030"),
        ("날짜;시가;종가", "cp949"),
    ],
)
def test_headings_in_other_languages_and_encodings(saved, headings, encoding):
    path = saved(f"{headings}\n12.01.2024;1,5;2,5\n".encode(encoding))
    assert read_prices(path).to_dict() == {"data": {DAYS[0]: 2.5}}


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32"])
def test_rare_forms_of_unicode_ask_for_their_encoding(saved, encoding):
    path = saved("date,Газпром\n2024-01-12,1.5\n".encode(encoding))
    with pytest.raises(ValueError, match="encoding="):
        read_prices(path)
    assert list(read_prices(path, encoding=encoding)) == ["Газпром"]


@settings(max_examples=40)
@given(
    cents=st.lists(st.integers(1, 10**9), min_size=20, max_size=20),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    separator=st.sampled_from(",;\t|"),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d, %Y", "%Y%m%d"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    step=st.sampled_from([1, -1]),
    title=st.sampled_from(["", "Closing prices\n\n"]),
)
def test_any_mix_of_habits_reads_back(
    tmp_path_factory, cents, marks, separator, form, encoding, step, title
):
    days = pd.bdate_range("2023-12-20", periods=20)
    cells = [f"{cent / 100:,.2f}".translate(str.maketrans(",.", marks)) for cent in cents]
    path = tmp_path_factory.getbasetemp() / "habits.csv"
    path.write_text(title + column(days.strftime(form)[::step], cells[::step], separator), encoding)
    prices = read_prices(path)["A"]
    assert list(prices.index) == list(days)
    assert_allclose(100 * prices, cents, rtol=1e-12)


def test_a_month_before_a_comma_is_no_weekday(tmp_path):
    path = tmp_path / "monthly.csv"
    path.write_text(column(["March, 2020", "Apr., 2020", "May, 2020"], [1, 2, 3]))
    assert read_prices(path).index.strftime("%Y-%m").tolist() == ["2020-03", "2020-04", "2020-05"]
