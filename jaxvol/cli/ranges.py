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
    from jaxvol.io.layout import MissingFieldError
    from jaxvol.io.text.encoding import STANDARD_INPUT

    if not any(model.variance.reads_range for model in models):
        return {}
    if STANDARD_INPUT in files:
        raise ValueError("Highs and lows cannot come from standard input. Name the file.")
    options = reading_options(read or ())
    # It names the closes, and would be read as the highs and the lows too.
    closes = options.pop("value_column", None)

    def prices(side: str) -> "pd.DataFrame":
        try:
            return jv.read_prices(list(files), field=side, **options)
        except MissingFieldError:
            if closes is None:
                raise
            # Bars whose close has an unknown heading pass for a wide table.
            return jv.read_prices(list(files), field=side, **{"layout": "ohlc", **options})

    # Whatever is odd about the files has been said once already.
    with muted():
        return {side: prices(side).reindex(columns=returns.columns) for side in ("high", "low")}
