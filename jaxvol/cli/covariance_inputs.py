"""The options that `covariance` and `portfolio` share, and the model that they describe."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.model_inputs import ModelReader

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Specification:
    model: Annotated[
        Literal["dcc", "adcc", "ccc", "ewma"] | None,
        Option("--model", "-m", help="Of the correlations. By default, dcc."),
    ] = None
    margins: Annotated[
        str | None, Option(help="The model of each series. By default, garch(1,1).")
    ] = None
    shrinkage: Annotated[
        Literal["nonlinear", "linear", "none"] | None,
        Option(help="Of the long-run correlations. By default, nonlinear."),
    ] = None
    likelihood: Annotated[
        Literal["auto", "full", "composite"] | None,
        Option(help="By default, full for up to 6 series."),
    ] = None
    dist: Annotated[
        Literal["normal", "t"] | None, Option(help="Of the errors. By default, normal.")
    ] = None
    saved: Annotated[
        Path | None,
        Option("--fit", metavar="COV", help="A saved covariance model, in place of those options."),
    ] = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if x is not None and name != "saved"}

    def inputs(self, files: list[Path]) -> list[Path]:
        """Check the call, and return every file that it reads."""
        if self.saved is None and not files:
            raise ValueError("Give a file of prices or returns, or a saved model with --fit.")
        if self.saved is not None and self.given:
            option = next(iter(self.given))
            raise ValueError(f"A saved model has its settings. Leave out --{option} or --fit.")
        jv.Model.parse(self.margins or "garch")
        return [*files, self.saved] if self.saved else files

    def fitted(
        self,
        returns: "pd.DataFrame",
        files: list[Path],
        reader: ModelReader,
        kinds: set[str],
        *,
        min_size: int,
    ) -> "jv.Covariance":
        from jaxvol.multivariate.fitting import DEFAULT_MARGINS
        from jaxvol.multivariate.settings import Settings
        from jaxvol.multivariate.two_stage import fit_second_stage, require_size

        given = dict(self.given)
        if kinds == {"prices"}:
            given["percent"] = reader.percent
        model, settings = jv.Model.parse(given.pop("margins", DEFAULT_MARGINS)), Settings(**given)
        require_size(returns.shape[1], settings)
        others = reader.inputs(files, returns.columns, model)
        margins = jv.fit(returns, model, progress=reader.progress, **others)._fitted
        state = fit_second_stage(margins, settings, reader.progress, min_size=min_size)
        reader.tell(f"Fitted {settings.model} to {len(state.universe.members):,} series.")
        return jv.Covariance(state)


def loaded(saved: Path, files: list[Path], reader: ModelReader, kinds: set[str]) -> "jv.Covariance":
    """Read a saved model, and bring it up to date with the files."""
    from jaxvol.cli.nightly import revised_by
    from jaxvol.multivariate.storage import load_covariance

    model = jv.Covariance(load_covariance(saved))
    if not files:
        return model
    returns = reader.returns(files, kinds)
    return model._with_margins(revised_by(model.margins, returns, kinds, files, reader, None), True)
