"""Any label or value in a form that CSV, JSON, Parquet or Excel can hold.

A value keeps its type where the format has that type, and becomes text otherwise. A character that
the format cannot hold becomes its backslash escape, so that names stay distinct.
"""

import datetime
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

_NUMBER = int | float | Decimal | np.number
_MIXED_OR_EMPTY = ("mixed", "mixed-integer", "empty")
# UTF-8 has no lone surrogates, which stand for the undecodable bytes in a file's name.
_NOT_UTF8 = re.compile(r"[\ud800-\udfff]")
_NUL = re.compile(r"\x00")
# An XML parser would also turn a carriage return into a line feed.
_NOT_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")
# Excel reads _x0041_ as "A", unless its first underscore is itself escaped.
_EXCEL_ESCAPE = re.compile(r"_(?=x[0-9A-Fa-f]{4}_)")
_EXCEL_DIGITS = 15
_EXCEL_FIRST_YEAR = 1900
# Text that a spreadsheet would take for a formula, perhaps after trimming it or narrowing its
# full-width signs. A signed number is none.
_FORMULA = re.compile(r"[\t\r]|[\s\ufeff]*([=@\uff1d\uff20\uff0b\uff0d]|[+-](?![0-9.]+\Z))")


def as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    # An enumeration of strings would print its member's name.
    return _escaped(_NOT_UTF8, str.__str__(value) if isinstance(value, str) else str(value))


def csv_value(value: Any) -> object:
    return value if isinstance(value, _NUMBER) or _is_missing(value) else csv_label(value)


def csv_label(value: object) -> str:
    """Return text, with an apostrophe in front if it could pass for a formula."""
    text = _escaped(_NUL, as_text(value))  # Many readers end a field at a NUL.
    return f"'{text}" if _FORMULA.match(text) else text


def json_value(value: Any) -> object:
    value = _finite_or_none(value)
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, tuple | list):
        return [json_value(part) for part in value]
    return value.isoformat() if hasattr(value, "isoformat") else as_text(value)


def excel_value(value: Any) -> object:
    value = _finite_or_none(value)
    if value is None or isinstance(value, float | datetime.timedelta):
        return value
    if isinstance(value, int | Decimal) and _has_few_digits(Decimal(value)):
        return value
    if isinstance(value, datetime.date | datetime.time):
        early = isinstance(value, datetime.date) and value.year < _EXCEL_FIRST_YEAR
        return value.isoformat() if early or getattr(value, "tzinfo", None) else value
    return _EXCEL_ESCAPE.sub("_x005F_", _escaped(_NOT_XML, as_text(value)))


def parquet_column(chunks: list[pd.Series]) -> pd.Series:
    """Join the chunks of a column: as they are if Parquet keeps the values, or else as text."""
    dtype = chunks[0].dtype
    if isinstance(dtype, pd.CategoricalDtype) and not _survives_parquet(dtype.categories):
        chunks = [chunk.astype(object) for chunk in chunks]
    column = pd.concat(chunks, ignore_index=True)
    if column.dtype.kind in "fiub" or _survives_parquet(column):
        return column
    texts = [None if _is_missing(value) else as_text(value) for value in column]
    return pd.Series(texts, column.index, dtype="string")


def _survives_parquet(column: pd.Series | pd.Index) -> bool:
    import pyarrow.parquet

    # Arrow coerces some mixtures in silence (beside a date, 5 is 1970-01-06) and crashes on others.
    if column.dtype == object and infer_dtype(list(_leaves(column))) in _MIXED_OR_EMPTY:
        return False
    try:
        array = pyarrow.array(column, from_pandas=True)
        pyarrow.parquet.write_table(pyarrow.table({"column": array}), pyarrow.MockOutputStream())
        return column.dtype != object or _comparable(array.to_pylist()) == _comparable(list(column))
    except (pyarrow.ArrowException, OverflowError, TypeError, ValueError):
        return False


def _leaves(values: Iterable[Any]) -> Iterator[object]:
    for value in values:
        if isinstance(value, tuple | list):
            yield from _leaves(value)
        elif not _is_missing(value):
            yield value


def _comparable(value: Any) -> object:
    if isinstance(value, tuple | list):
        return [_comparable(part) for part in value]
    return None if _is_missing(value) else value


def _escaped(characters: re.Pattern[str], text: str) -> str:
    return characters.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _is_missing(value: Any) -> bool:
    return is_scalar(value) and bool(pd.isna(value))


def _finite_or_none(value: Any) -> Any:
    """Return None for NaN and infinity, which JSON and Excel lack, and NumPy's numbers unboxed."""
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else None
    if _is_missing(value):
        return None
    return value.item() if isinstance(value, np.bool_ | np.integer) else value


def _has_few_digits(number: Decimal) -> bool:
    """Whether Excel keeps the number whole. It would round a long identifier."""
    digits = len(number.as_tuple().digits)
    return number.is_finite() and max(digits, abs(number.adjusted())) <= _EXCEL_DIGITS
