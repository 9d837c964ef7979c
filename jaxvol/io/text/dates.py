"""A file's column of dates, with errors that name the line and the remedy."""

from collections.abc import Callable

import pandas as pd

from jaxvol.data.text_dates import DATE_ORDERS, AmbiguousDateError, DateError, parse_dates
from jaxvol.io.options import option_hint


def read_dates(
    text: pd.Series, order: str | None, error: Callable[[str, int], ValueError]
) -> pd.Series:
    """Return the dates in cells that are labelled by line number."""
    try:
        return parse_dates(text, order)
    except AmbiguousDateError as problem:
        remedy = f"Say which with {option_hint('date_order', *DATE_ORDERS)}."
        raise error(f"{problem}. {remedy}", problem.row) from None
    except DateError as problem:
        remedy = f"Write it as in 2024-01-31, or give {option_hint('date_column')}."
        raise error(f"{problem}. {remedy}", problem.row) from None
