"""The options that override the reader's guesses."""

import codecs
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypedDict, cast

from jaxvol._util.validation import nearest, require_choice, require_count
from jaxvol.data.text_dates import DATE_ORDERS


class ReadOptions(TypedDict, total=False):
    layout: str
    columns: Sequence[str]
    date_column: str
    ticker_column: str
    value_column: str
    date_order: str
    decimal: str
    separator: str
    encoding: str
    skip_rows: int
    header_rows: int
    missing: Sequence[str | float]
    sheet: str


COUNTS = ("skip_rows", "header_rows")
LISTS = ("columns", "missing")
_CHOICES = {
    "layout": ("wide", "long", "ohlc"),
    "date_order": DATE_ORDERS,
    "decimal": (".", ","),
    "separator": (",", ";", "\t", "|", " "),
}


def checked_options(given: Mapping[str, Any]) -> ReadOptions:
    known = ReadOptions.__annotations__
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name not in known:
            raise TypeError(f"There is no reading option {name!r}.{nearest(name, known)}")
        if name in _CHOICES:
            require_choice(name, value, _CHOICES[name])
        elif name in COUNTS:
            require_count(name, value, 0)
        elif name in LISTS:
            items = value if isinstance(value, list | tuple) else [value]
            if not all(isinstance(item, str | Real) for item in items):
                raise TypeError(f"{name} must be a list of names or numbers, not {value!r}.")
            options[name] = [str(item) for item in items]
        elif not isinstance(value, str):
            raise TypeError(f"{name} must be text, not {value!r}.")
    try:
        codecs.lookup(options.get("encoding", "utf-8"))
    except LookupError:
        problem = f"encoding must be one such as 'cp1252', not {options['encoding']!r}."
        raise ValueError(problem) from None
    return cast(ReadOptions, options)


def option_hint(name: str, *values: str) -> str:
    """Spell an option for a message, as Python and the command line take it."""
    if not values:
        return f"{name}= (--read {name}=... on the command line)"
    in_python = " or ".join(f"{name}={value!r}" for value in values)
    return f"{in_python} (--read {name}={values[0]} on the command line)"
