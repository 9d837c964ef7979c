"""What each writer makes of awkward names and values, as independent readers see the file."""

import datetime
import os
import zipfile
from decimal import Decimal
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxvol as jv
from jaxvol.io.writing import csv_text, require_room, table_writer, write_table
from jaxvol.warnings import DataWarning
from tests.io.written_files import FORMATS, csv_rows, rows_in

FORMULAS = ["=1+1", "+A1", "-1+1", "@SUM(A1)", " =1+1", "\t=1", "\n=1", "\ufeff=1", "\uff1d1+1"]
TEXT_TYPES = {
    "object": object,
    "string": "string[python]",
    "arrow string": "string[pyarrow]",
    "arrow": pd.ArrowDtype(pa.string()),
    "large arrow": pd.ArrowDtype(pa.large_string()),
    "dictionary": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())),
    "category": "category",
}
DAY = datetime.datetime(2020, 1, 2)


def objects(*values):
    return pd.Index(values, dtype=object, tupleize_cols=False)


def written(table, path):
    write_table(table, path)
    return rows_in(path)


def returns_named(names):
    values = np.random.default_rng(0).standard_normal((200, len(names)))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=200), names)


@pytest.mark.parametrize("dtype", TEXT_TYPES.values(), ids=TEXT_TYPES)
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_formula_is_text_in_any_type_of_column_or_heading(suffix, dtype, tmp_path):
    names = pd.Index(pd.array(FORMULAS, dtype=dtype))
    expected = [f"'{name}" if suffix == "csv" else name for name in FORMULAS]
    path = tmp_path / f"out.{suffix}"
    assert [row[0] for row in written(pd.DataFrame({"series": names}), path)[1:]] == expected
    assert written(pd.DataFrame([range(len(names))], columns=names), path)[0] == expected


@pytest.mark.parametrize("name", [b"=1+1", PurePosixPath("=1+1"), np.str_("=1+1")], ids=repr)
@pytest.mark.parametrize(("suffix", "text"), [("csv", "'=1+1"), ("xlsx", "=1+1")])
def test_what_only_prints_as_a_formula_is_text_too(name, suffix, text, tmp_path):
    table = pd.DataFrame([[name]], columns=objects(name), dtype=object)
    assert written(table, tmp_path / f"out.{suffix}") == [[text], [text]]


@pytest.mark.parametrize("suffix", FORMATS)
def test_floats_keep_every_digit(suffix, tmp_path):
    values = [0.1 + 0.2, 1.2345678901234567e-20, -1.7976931348623157e308, 5e-324, 3.0]
    rows = written(pd.DataFrame({"omega": values}), tmp_path / f"out.{suffix}")[1:]
    assert [float(value) for (value,) in rows] == values
    assert suffix == "csv" or all(isinstance(value, float) for (value,) in rows)


@pytest.mark.parametrize(
    "names",
    [
        objects(2**60 + 1, 2.5),
        objects(("a", "b"), "cd"),
        objects(datetime.time(9, tzinfo=datetime.UTC)),
        objects(pd.Timestamp("2020-01-02 00:00:00.000000001")),
        objects(DAY.date(), DAY.replace(hour=9)),
        pd.CategoricalIndex(pd.interval_range(0, 2)),
        pd.CategoricalIndex(objects("a", "\udcff")),
        pd.Index([1j, 2j]),
    ],
    ids=lambda names: ascii(names[-1]),
)
def test_parquet_gets_text_where_arrow_would_change_a_value(names, tmp_path):
    with table_writer(path := tmp_path / "out.parquet") as write:
        for row in range(len(names)):
            write(pd.DataFrame({"series": pd.Series(names[row : row + 1], dtype=names.dtype)}))
    texts = [str(name).encode(errors="backslashreplace").decode() for name in names]
    assert [name for (name,) in rows_in(path)[1:]] == texts


def test_a_replaced_file_keeps_its_mode_and_is_private_meanwhile(tmp_path):
    (path := tmp_path / "out.csv").touch()
    path.chmod(0o640)
    with table_writer(path) as write:
        write(pd.DataFrame({"a": [1]}))
        assert not any(file.stat().st_mode & 0o007 for file in tmp_path.iterdir())
    assert path.stat().st_mode & 0o777 == 0o640


def test_signed_numbers_get_no_apostrophe():
    table = pd.DataFrame({"mixed": objects("-5", -1e-7, None), "float": [-1e-7, np.nan, 1.0]})
    assert csv_text(table) == "mixed,float\n-5,-1e-07\n-1e-07,\n,1.0\n"


@pytest.mark.parametrize("name", ["a\r=1", "a\r\n=1", "a;=1", "a\t=1", 'a";\t\r\n"=1', "a,=1"])
def test_no_part_of_a_name_starts_a_cell_of_its_own_in_csv(name):
    text = csv_text(pd.DataFrame({name: [name, "b"]}))
    for delimiter in ",;\t":
        assert csv_rows(text, delimiter=delimiter) == [[name], [name], ["b"]]


@pytest.mark.parametrize(
    ("name", "escaped", "where"),
    [
        ("a\udcffb", r"a\udcffb", FORMATS),
        ("a\x00b", r"a\x00b", ["csv", "xlsx"]),
        ("a\x1b[2Jb", r"a\x1b[2Jb", ["xlsx"]),
        ("a\rb", r"a\rb", ["xlsx"]),
        ("a\ufffe\uffffb", r"a\ufffe\uffffb", ["xlsx"]),
        ("Ærø\n\U0001f4c8 <&>", None, []),
        ("#N/A", None, []),
    ],
    ids=ascii,
)
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_character_is_escaped_only_where_it_must_be(name, escaped, where, suffix, tmp_path):
    table = pd.DataFrame([[name]], columns=objects(name), dtype=object)
    expected = escaped if suffix in where else name
    assert written(table, tmp_path / f"out.{suffix}") == [[expected], [expected]]


def test_a_name_like_excels_own_escape_is_escaped(tmp_path):
    write_table(pd.DataFrame({"series": ["a_x0041_"]}), tmp_path / "out.xlsx")
    with zipfile.ZipFile(tmp_path / "out.xlsx") as archive:
        assert any(b">a_x005F_x0041_<" in archive.read(name) for name in archive.namelist())


# The names, their text, and what the formats that have a type for them hold instead.
NAMES = {
    "tuples": (
        pd.MultiIndex.from_tuples([("=1", "a"), ("=1", "b")]),
        ["('=1', 'a')", "('=1', 'b')"],
        dict.fromkeys(["json", "parquet"], (["=1", "a"], ["=1", "b"])),
    ),
    "mixed tuples": (
        pd.MultiIndex.from_tuples([("a", 1.5), ("b", np.nan)]),
        ["('a', 1.5)", "('b', nan)"],
        {"json": [["a", 1.5], ["b", None]]},
    ),
    "mixed": (objects(1, "a"), ["1", "a"], {"json": [1, "a"], "xlsx": [1, "a"]}),
    "mixed categories": (
        pd.CategoricalIndex([1, "a"]),
        ["1", "a"],
        {"json": [1, "a"], "xlsx": [1, "a"]},
    ),
    "a date and a number": (
        objects(DAY.date(), 5),
        ["2020-01-02", "5"],
        {"json": ["2020-01-02", 5], "xlsx": [DAY, 5]},
    ),
    "periods": (
        pd.period_range("1970-01", periods=2, freq="M"),
        ["1970-01", "1970-02"],
        {"parquet": [0, 1]},
    ),
    "times": (
        pd.DatetimeIndex([DAY, "1871-01-01"]),
        ["2020-01-02", "1871-01-01"],
        {
            "json": ["2020-01-02T00:00:00", "1871-01-01T00:00:00"],
            "parquet": [DAY, datetime.datetime(1871, 1, 1)],
            "xlsx": [DAY, "1871-01-01T00:00:00"],
        },
    ),
    "time zone": (
        pd.DatetimeIndex([DAY], tz="Asia/Tokyo"),
        ["2020-01-02T00:00:00+09:00"],
        {"csv": ["2020-01-02 00:00:00+09:00"], "parquet": [pd.Timestamp(DAY, tz="Asia/Tokyo")]},
    ),
    "decimals": (
        objects(Decimal("1.5"), Decimal("100.25")),
        ["1.5", "100.25"],
        {"parquet": [Decimal("1.5"), Decimal("100.25")], "xlsx": [1.5, 100.25]},
    ),
    "bytes": (objects(b"a", b"\xff"), ["a", r"\xff"], {"parquet": [b"a", b"\xff"]}),
    "long integers": (
        objects(7, 10**20 + 1),
        ["7", "100000000000000000001"],
        {"json": [7, 10**20 + 1], "xlsx": [7, "100000000000000000001"]},
    ),
    "NumPy scalars": (
        objects(np.datetime64("2020-01-02"), np.int8(3)),
        ["2020-01-02", "3"],
        {"json": ["2020-01-02", 3], "xlsx": ["2020-01-02", 3]},
    ),
    "a surrogate": (objects("a", "\udcff"), ["a", r"\udcff"], {}),
    "offsets": (objects(pd.DateOffset(months=1)), ["<DateOffset: months=1>"], {}),
}


@pytest.mark.parametrize(("names", "texts", "typed"), NAMES.values(), ids=NAMES)
@pytest.mark.parametrize("suffix", FORMATS)
def test_fit_writes_names_of_any_type_chunk_by_chunk(names, texts, typed, suffix, tmp_path):
    path = tmp_path / f"fits.{suffix}"
    fit = jv.fit(returns_named(names), output=path, chunk_size=1)
    headings, *rows = rows_in(path)
    assert [row[0] for row in rows] == list(typed.get(suffix, texts))
    loglik = [float(row[headings.index("loglik")]) for row in rows]
    assert loglik == pytest.approx(list(fit.loglik), rel=1e-14)


SAVED_NAMES = {kind: names for kind, (names, *_) in NAMES.items()} | {
    "a period and text": objects(pd.Period("2020-01"), "a"),
    "periods in a level": pd.MultiIndex.from_product([["a"], NAMES["periods"][0]]),
    "whole and not": objects(2**60 + 1, 2.5),
    "None": objects("a", None),
    "NA": pd.Index(["a", None], dtype="string"),
    "intervals": pd.CategoricalIndex(pd.interval_range(0, 2)),
    "times of day": objects(datetime.time(9), datetime.time(9, 30)),
}
del SAVED_NAMES["offsets"]


@pytest.mark.parametrize("names", SAVED_NAMES.values(), ids=SAVED_NAMES)
def test_a_saved_fit_opens_with_its_names(names, tmp_path):
    jv.fit(returns_named(names)).save(path := tmp_path / "fit.jaxvol")
    assert list(map(str, jv.load(path))) == list(map(str, names))


def test_a_saved_numpy_time_is_not_a_count_of_nanoseconds(tmp_path):
    names = objects(np.datetime64(DAY, "ns"), np.timedelta64(5, "ns"), "a")
    jv.fit(returns_named(names)).save(path := tmp_path / "fit.jaxvol")
    assert list(jv.load(path)) == [DAY, pd.Timedelta(5), "a"]


def test_a_name_that_cannot_be_saved_leaves_no_file(tmp_path):
    with pytest.raises(TypeError, match=r"DateOffset.* cannot be saved"):
        jv.fit(returns_named(NAMES["offsets"][0])).save(tmp_path / "fit.jaxvol")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("suffix", FORMATS)
def test_headings_of_several_levels_take_one_row(suffix, tmp_path):
    table = pd.DataFrame([["x", "y"]], columns=pd.MultiIndex.from_tuples([("=1", 1), ("b", 2)]))
    assert written(table, tmp_path / f"out.{suffix}") == [["('=1', 1)", "('b', 2)"], ["x", "y"]]


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_nan_and_infinity_are_empty_where_the_format_lacks_them(suffix, tmp_path):
    values = [np.nan, np.inf, -np.inf, 0.5]
    columns = {"a": values, "b": np.float32(values), "c": objects(*np.float32(values))}
    table = pd.DataFrame(columns | {"d": pd.array(values, "Float64"), "row": range(4)})
    rows = written(table, tmp_path / f"out.{suffix}")[1:]
    assert [row[:4] for row in rows] == [[None] * 4] * 3 + [[0.5] * 4]


@pytest.mark.parametrize("empty", [None, np.nan, ""], ids=repr)
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_text_column_may_be_empty_in_the_first_chunk(empty, suffix, tmp_path):
    with table_writer(path := tmp_path / f"out.{suffix}") as write:
        write(pd.DataFrame({"series": ["a"], "flags": [empty]}))
        write(pd.DataFrame({"series": ["b"], "flags": ["jump"]}))
    rows = [[cell or None for cell in row] for row in rows_in(path)]
    assert rows == [["series", "flags"], ["a", None], ["b", "jump"]]


def test_a_column_without_values_is_text_in_parquet(tmp_path):
    write_table(pd.DataFrame({"flags": [None]}), path := tmp_path / "out.parquet")
    assert pq.read_schema(path).field("flags").type in (pa.string(), pa.large_string())


def test_a_files_name_need_not_be_utf8(tmp_path):
    path = tmp_path / os.fsdecode(b"\xff.parquet")
    try:
        path.touch()
    except OSError:
        pytest.skip("the file system takes only UTF-8")
    assert written(pd.DataFrame({"a": [1]}), path) == [["a"], [1]]


@pytest.mark.parametrize(
    ("name", "table", "message"),
    [
        ("out.xlsx", lambda: pd.DataFrame(np.zeros((1, 16_385))), "16,385 columns do not fit"),
        ("out.xlsx", lambda: pd.DataFrame(np.zeros((2**20, 1))), "1,048,576 rows do not fit"),
        ("out.xlsx", lambda: pd.DataFrame({"a": ["x" * 32_768]}), "holds 32,767 characters"),
        ("out.xlsx", lambda: pd.DataFrame({"\U0001f4c8" * 16_384: [1]}), "32,767 characters"),
        ("out.json", lambda: pd.DataFrame({1: [1], "1": [2]}), "columns would be named '1'"),
        ("out.parquet", lambda: pd.DataFrame({1: [1], "1": [2]}), "columns would be named '1'"),
    ],
)
def test_a_table_that_does_not_fit_leaves_the_old_file(name, table, message, tmp_path):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        write_table(table(), path)
    assert (os.listdir(tmp_path), path.read_text()) == ([name], "old")


def test_excel_takes_all_that_fits(tmp_path):
    require_room(path := tmp_path / "out.xlsx", 2**20 - 1, range(16_384))
    assert written(pd.DataFrame({"a": ["x" * 32_767]}), path)[1] == ["x" * 32_767]


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (lambda: returns_named(["a", "x" * 32_768]), "starts 'xxx.* 32,767 characters"),
        (lambda: np.zeros((2, 2**20)), "1,048,576 rows do not fit"),
    ],
)
def test_fit_refuses_before_the_work(returns, message, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxvol.univariate.fitting.run_fit", lambda *_: pytest.fail("It ran."))
    with pytest.raises(ValueError, match=message):
        jv.fit(returns(), output=tmp_path / "fits.xlsx")


def test_names_that_are_the_same_as_text_get_a_warning(tmp_path):
    with pytest.warns(DataWarning, match=r"the same as text \('1'\)"):
        jv.fit(returns_named(objects(1, "1")), output=tmp_path / "fits.parquet")
