"""The pieces of which results make their summaries, and their tables in a notebook."""

import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.flags import MEANINGS, Flags
from jaxvol._util.status import Status, succeeded
from jaxvol.data.dataset import Dataset
from jaxvol.data.unit_checks import Reading
from jaxvol.warnings import printable, some_of

WIDTH = 88


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def coefficient_table(params: Any, errors: Any, kind: str, pvalues: Any, interval: Any) -> str:
    columns = {
        "estimate": params.map(number),
        f"{kind} s.e.": errors.map(number),
        "p-value": pvalues.map(lambda p: "-" if np.isnan(p) else f"{p:.4f}"),
        "lower 95%": interval["lower"].map(number),
        "upper 95%": interval["upper"].map(number),
    }
    return pd.DataFrame(columns).rename(printable).to_string(col_space=12)


def flag_paragraphs(flags: Flags, data: Dataset, meanings: Mapping[str, str]) -> list[str]:
    """Explain each flag that is raised, with its particulars for one series or else its count."""
    paragraphs = []
    for name in MEANINGS:
        if name not in flags or not flags[name].raised.any():
            continue
        raised, detail = flags[name]
        which = f": {raised.sum():,} series ({some_of(list(data.names[raised]))})"
        if data.single:
            which = f" ({printable(detail(0))})" if detail else ""
        paragraphs.append(textwrap.fill(f"Flagged {name!r}{which}. {meanings[name]}", WIDTH))
    return paragraphs


def cross_section(
    statuses: Any, converged: Any, estimates: Any, errors: Any, kind: str
) -> list[str]:
    """Count the statuses, and give the spread of the estimates over the series that converged."""
    lines = []
    for status in Status:
        if len(names := statuses.index[statuses == status.label]):
            examples = f"  {some_of(list(names))}" if not succeeded(status) else ""
            lines.append(f"{status.label:<12}{len(names):>8,}{examples}")
    if not converged.any():
        return ["\n".join(lines)]
    table = estimates[converged].quantile([0.05, 0.5, 0.95]).T
    table.columns = ["5%", "median", "95%"]
    table[f"median {kind} s.e."] = errors[converged].quantile(0.5)
    heading = f"Estimates across the {converged.sum():,} series that converged:"
    text = table.map(number).rename(printable).to_string(col_space=12)
    return ["\n".join(lines), f"{heading}\n{text}"]


def number(value: Any) -> str:
    return "-" if np.isnan(value) else f"{value:.5g}"


def status_counts(statuses: Any) -> str:
    """Return text such as "98 converged, 2 boundary"."""
    counts = pd.Series(statuses).value_counts()
    return ", ".join(f"{count:,} {status}" for status, count in counts.items())


def html_table(caption: str, table: pd.DataFrame, max_rows: int | None = None) -> str:
    cells = table.to_html(max_rows=max_rows, float_format="{:.4g}".format, na_rep="-", border=0)
    # The classes stop MathJax from typesetting a name that holds dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(caption)}</p>{cells}</div>'


def units_line(data: Dataset, percent: bool | None = None) -> str:
    """Say what the returns are, and whether that is known, given as `percent`, or inferred."""
    if percent is None and data.units.percent is None and data.on_disk is not None:
        return "Units: the scale of the returns is not known."  # To infer it would read the files.
    return f"Units: {Reading.of(data, percent)}."
