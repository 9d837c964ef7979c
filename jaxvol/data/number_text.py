"""Numbers as people write them. Arrow converts them, and rounds correctly."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxvol._util.typing import Floats, Mask

# An Arrow array. Arrow has no type annotations.
Cells = Any

_CURRENCY = (
    "(?:US|R|HK|NZ|A|C|S)?[$€£¥₹₩₽₺円元]|USD|EUR|GBP|JPY|CHF|BRL|CAD|AUD|CNY|HKD|INR|SEK|NOK|DKK|"
    "PLN|zł|kr\\.?"
)
_DECORATION = f"{_CURRENCY}|^=|^'|\""
_GROUPING = "[ \u00a0\u202f\u2009'\u2019]"
_EXPONENTS = {"%": -2, "K": 3, "M": 6, "B": 9}
_SHAPE = re.compile(
    rf"[-+\u2212\u2013(]?\s?[.,]?\d(?:[\d.,]|{_GROUPING})*(?:[eE][-+]?\d+)?\s?[%KMB]?\s?[-)]?"
    r"|[-+]?(?i:inf(?:inity)?)"
)


def looks_like_number(cell: str) -> bool:
    return _SHAPE.fullmatch(re.sub(_DECORATION, "", cell).strip()) is not None


def matching(text: Cells, pattern: str) -> Mask:
    """Say which cells match a pattern from end to end. Empty ones do not."""
    found = pc.match_substring_regex(text, f"^(?:{pattern})$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def plain_floats(text: Cells) -> Floats | None:
    """Convert cells such as -1.5e3, or return None if any is written in another way."""
    try:
        text[:20].cast(pa.float64())  # Arrow would go through all the cells before it failed.
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def undecorated(text: Cells) -> Cells:
    """Remove currencies and spaces between thousands, and put any minus sign first."""
    if np.count_nonzero(matching(text, "-?[0-9.,]+")) == len(text) - text.null_count:
        return text
    for pattern, replacement in (
        (_DECORATION, ""),
        ("[\u2212\u2013]", "-"),
        (rf"{_GROUPING}([0-9]{{3}})", r"\1"),
        (f"^{_GROUPING}+|{_GROUPING}+$", ""),
        (f"{_GROUPING}([%KMB])$", r"\1"),
        (r"^\( *(.*?) *\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
        (r"^- +", "-"),
    ):
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def written_with(decimal: str, text: Cells) -> Mask:
    """Say which undecorated cells are numbers under this decimal mark."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    # Groups of two are India's lakhs and crores.
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    if decimal == ".":
        whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
    digits = rf"(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+"
    return matching(text, rf"[-+]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?[%KMB]?|(?i:inf(?:inity)?))")


def as_floats(decimal: str, text: Cells) -> Floats:
    """Convert cells that are `written_with` this mark. 5% is 0.05."""
    digits = pc.replace_substring(text, "," if decimal == "." else ".", "")
    digits = pc.utf8_ltrim(pc.replace_substring(digits, ",", "."), "+")
    if (numbers := plain_floats(digits)) is not None:
        return numbers
    return np.array([np.nan if cell is None else _scaled(cell) for cell in digits.to_pylist()])


def _scaled(cell: str) -> float:
    """Put a suffix into the exponent, since multiplying would round a second time."""
    if cell[-1] not in _EXPONENTS:
        return float(cell)
    digits, _, exponent = cell[:-1].lower().partition("e")
    return float(f"{digits}e{int(exponent or 0) + _EXPONENTS[cell[-1]]}")
