"""What a study returns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class StudyTable(NamedTuple):
    """`name` is short enough for a file's name. `note` says what to make of the figures.

    Files get the `frame`. The terminal gets the `brief`, if there is one.
    """

    name: str
    title: str
    frame: pd.DataFrame
    note: str = ""
    brief: pd.DataFrame | None = None


def with_published(
    table: Any,
    column: str,
    published: Mapping[Any, float],
    published_replicates: int,
    *,
    rate: bool = False,
) -> pd.DataFrame:
    """Set a column of a `MonteCarlo` table beside the published figures, which are given by row.

    `z` is the two-sample z statistic of the difference. For a `rate` its standard error comes
    from the pooled rate, and otherwise from the dispersion of our replicates.
    """
    ours, count = table[column], table["replicates"]
    theirs = pd.Series([published.get(key, np.nan) for key in table.index], table.index)
    pooled = (ours * count + theirs * published_replicates) / (count + published_replicates)
    variance = pooled * (1 - pooled) if rate else table[f"{column}_se"] ** 2 * count
    weight, gap = 1 / count + 1 / published_replicates, ours - theirs
    # Without Yates's continuity correction, one replicate looks decisive at a rate near 0 or 1.
    z = np.sign(gap) * (gap.abs() - rate * weight / 2).clip(lower=0) / np.sqrt(variance * weight)
    shown = table[[column, f"{column}_se", "failed"]]
    return shown.assign(published=theirs, z=z.mask(ours == theirs, 0.0))


def side_by_side(ours: pd.Series, published: pd.Series, across: str, digits: int) -> pd.DataFrame:
    """Return cells of "ours (published)", with one level of the rows turned into columns."""

    def cell(figure: float, theirs: float) -> str:
        text = "-" if np.isnan(figure) else f"{figure:.{digits}f}"
        return text if np.isnan(theirs) else f"{text} ({theirs:.{digits}f})"

    cells = pd.Series(list(map(cell, ours, published)), ours.index)
    # `unstack` sorts the labels, and the thesis's order is easier to read against it.
    rows, columns = cells.droplevel(across).index.unique(), cells.index.unique(across)
    return cells.unstack(across).reindex(index=rows, columns=columns)
