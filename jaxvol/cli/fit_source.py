"""The fit that `forecast` and `report` start from: a new one, or a saved one brought up to date."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jaxvol as jv
from jaxvol.cli.console import status_counts
from jaxvol.cli.model_inputs import ModelReader
from jaxvol.cli.options import ModelToUse, SavedFit

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class FitSource:
    model: ModelToUse = None
    saved: SavedFit = None

    def inputs(self, files: list[Path]) -> list[Path]:
        """Check the call, and return every file that it reads."""
        if self.saved is None and not files:
            raise ValueError("Give a file of prices or returns, or a saved fit with --fit.")
        if self.saved is not None and self.model is not None:
            raise ValueError("A saved fit has its model already. Leave out --model or --fit.")
        return [*files, self.saved] if self.saved else files

    def fit(
        self,
        files: list[Path],
        reader: ModelReader,
        kinds: set[str],
        refit_every: int | None = None,
        check: "Callable[[pd.Index], object]" = lambda _: None,
    ) -> "jv.Fit":
        """`check` sees the series' names before any is fitted. `kinds` gets what the files held."""
        if self.saved is not None:
            fit = _loaded(self.saved, files, reader, kinds, refit_every)
            check(fit._data.names)
            return fit
        model = jv.Model.parse(self.model or "garch(1,1)")
        returns = reader.returns(files, kinds)
        check(returns.columns)
        inputs = reader.inputs(files, returns.columns, model)
        fit = jv.fit(returns, model, progress=reader.progress, **inputs)
        reader.tell(f"Fitted {model}: {status_counts(fit)}.")
        return fit


def _loaded(
    saved: Path, files: list[Path], reader: ModelReader, kinds: set[str], refit_every: int | None
) -> "jv.Fit":
    from jaxvol._util.flags import warn_of_flags
    from jaxvol._util.status import was_usable
    from jaxvol.cli.nightly import as_panel, updated
    from jaxvol.estimation.flags import unexpected

    fit = updated(saved, files, reader, kinds, refit_every) if files else as_panel(saved)
    usable = was_usable(fit._estimates.status)
    warn_of_flags(unexpected(fit._fitted.latest.flags, fit.model), list(fit), usable)
    return fit
