"""Numbers and dates as a reader wants them, and HTML in which text stays text."""

import math
from collections.abc import Iterable
from html import escape

import pandas as pd

from jaxvol.data.dataset import Dataset
from jaxvol.data.row_dates import show_label
from jaxvol.warnings import printable

MISSING = "\N{EN DASH}"


class Html(str):
    """Markup, which `tag` leaves as it is."""


def tag(name: str, *children: object, **attributes: object) -> Html:
    """Return an element. `css` is its class, and an underscore in a name is a hyphen."""
    names = {key: "class" if key == "css" else key.replace("_", "-") for key in attributes}
    listed = "".join(f' {names[key]}="{escape(str(x))}"' for key, x in attributes.items())
    return Html(f"<{name}{listed}>{joined(*children)}</{name}>")


def joined(*parts: object) -> Html:
    return Html("".join(x if isinstance(x, Html) else escape(printable(x)) for x in parts))


def note(*children: object, element: str = "span") -> Html:
    """Return small print."""
    return tag(element, *children, css="note")


def figure(text: str) -> Html:
    """Return a number in large type."""
    return tag("b", text, css="figure")


def comma_separated(parts: Iterable[Html]) -> Html:
    return Html(", ".join(parts))


def number(value: float, digits: int = 1, *, signed: bool = False) -> str:
    """Give more digits to a figure that would otherwise show as zero."""
    if not math.isfinite(value):
        return MISSING
    if 0 < abs(value) < 10 ** (1 - digits):
        digits = min(1 - math.floor(math.log10(abs(value))), digits + 3)
    sign = "+" if signed else ""
    return f"{value:{sign},.{digits}f}".replace("-", "\N{MINUS SIGN}")


def percent(value: float, digits: int = 1, *, signed: bool = False) -> str:
    return f"{number(value, digits, signed=signed)}%" if math.isfinite(value) else MISSING


def plural(count: int, noun: str) -> str:
    if count != 1 and not noun.endswith("series"):
        noun += "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}"


def date_text(data: Dataset, row: int) -> str:
    if (dates := data.rows.dates) is None or pd.isna(date := dates[row]):
        return f"row {show_label(data.dates[row])}"
    return f"{date.day} {date:%b %Y}" + ("" if date == date.normalize() else f" {date:%H:%M}")
