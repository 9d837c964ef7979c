"""Numbers as people write them, with one decimal mark for the whole file."""

import re

import numpy as np
import pandas as pd

_CURRENCY = (
    "(?:US|R|HK|NZ|A|C|S)?[$€£¥₹₩₽₺円元]|USD|EUR|GBP|JPY|CHF|BRL|CAD|AUD|CNY|HKD|INR|SEK|NOK|DKK|"
    "PLN|zł|kr\\.?"
)
_DECORATION = f"{_CURRENCY}|^=|^'|\""
_GROUPING = "[ \u00a0\u202f\u2009'\u2019]"
_SCALES = {"%": 0.01, "K": 1e3, "M": 1e6, "B": 1e9}
_SHAPE = re.compile(
    rf"[-+\u2212\u2013(]?[.,]?\d(?:[\d.,]|{_GROUPING})*(?:[eE][-+]?\d+)?\s?[%KMB]?[-)]?|[-+]?[Ii]nf"
)


def looks_like_number(cell: str) -> bool:
    return _SHAPE.fullmatch(re.sub(_DECORATION, "", cell).strip()) is not None


def undecorated(text: pd.Series) -> pd.Series:
    """Remove currencies and spaces between thousands, and put any minus sign first."""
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
        text = text.str.replace(pattern, replacement, regex=True)
    return text


def written_with(decimal: str, text: pd.Series) -> pd.Series:
    """Say which undecorated cells are numbers under this decimal mark."""
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    # Groups of two are India's lakhs and crores.
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    if decimal == ".":
        whole += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"
    digits = rf"(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+"
    return text.str.fullmatch(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?[%KMB]?|[Ii]nf(?:inity)?)")


def as_floats(decimal: str, text: pd.Series) -> pd.Series:
    """Convert cells that are `written_with` this mark. 5% is 0.05."""
    scale = text.str[-1:].map(_SCALES).astype(np.float64).fillna(1.0)
    digits = text.str.rstrip("".join(_SCALES)).str.replace("," if decimal == "." else ".", "")
    return digits.str.replace(",", ".").astype(np.float64) * scale
