"""Highs and lows for the models that read them."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxvol as jv
from jaxvol.cli.inputs import reading_options
from jaxvol.warnings import muted

if TYPE_CHECKING:
    import pandas as pd

    from jaxvol.models.model import Model


def ranges_for(
    models: Iterable["Model"],
    files: Sequence[Path],
    returns: "pd.DataFrame",
    read: Sequence[str] | None,
) -> dict[str, Any]:
    """Return the arguments `high` and `low`, if any of the models needs them."""
    if not any(model.variance.reads_range for model in models):
        return {}
    if Path("-") in files:
        raise ValueError("Highs and lows cannot come from standard input. Name the file.")
    options = reading_options(read or ())
    # Whatever is odd about the files has been said once already.
    with muted():
        prices = {
            side: jv.read_prices(list(files), field=side, **options) for side in ("high", "low")
        }
    return {side: table.reindex(columns=returns.columns) for side, table in prices.items()}
