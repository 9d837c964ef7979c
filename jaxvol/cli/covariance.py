"""`jaxvol covariance`, and the options of its model, which `jaxvol portfolio` shares."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import OptionalFiles, UnitsReader
from jaxvol.cli.options import Threads, command, count, limited_to, written_file
from jaxvol.cli.results import Destination, by_series, readable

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
        reader: UnitsReader,
        *,
        min_size: int,
    ) -> "jv.Covariance":
        from jaxvol.multivariate.fitting import DEFAULT_MARGINS
        from jaxvol.multivariate.settings import Settings
        from jaxvol.multivariate.two_stage import fit_second_stage, require_size

        given = dict(self.given)
        given["percent"] = reader.stated.percent
        model, settings = jv.Model.parse(given.pop("margins", DEFAULT_MARGINS)), Settings(**given)
        require_size(returns.shape[1], settings)
        others = reader.inputs(files, returns.columns, model)
        margins = jv.fit(returns, model, progress=reader.progress, **others)._fitted
        state = fit_second_stage(margins, settings, reader.progress, min_size=min_size)
        reader.tell(f"Fitted {settings.model} to {len(state.universe.members):,} series.")
        return jv.Covariance(state)


def loaded(saved: Path, files: list[Path], reader: UnitsReader) -> "jv.Covariance":
    """Read a saved model, and bring it up to date with the files."""
    from jaxvol.cli.nightly import revised_by
    from jaxvol.multivariate.storage import load_covariance
    from jaxvol.univariate.updating import with_stated_units

    state, stated = load_covariance(saved), reader.stated
    if stated.percent is not None:
        state = replace(state, settings=replace(state.settings, percent=stated.percent))
    model = jv.Covariance(replace(state, margins=with_stated_units(state.margins, stated)))
    if not files:
        return model
    returns, kind = reader.returns_and_kind(files)
    return model._with_margins(revised_by(model.margins, returns, kind, files, reader, None), True)


_COLUMNS_SHOWN = 8


@command
def covariance(
    reader: UnitsReader,
    destination: Destination,
    specification: Specification,
    files: OptionalFiles = None,
    horizon: Annotated[int, count("The covariance is of the sum of this many returns.")] = 1,
    correlation: Annotated[
        bool, Option("--correlation", help="Write the correlations instead.")
    ] = False,
    save: Annotated[Path | None, written_file("Also save the model, for jv.load.", "COV")] = None,
    excluded: Annotated[
        Path | None, written_file("List the series left out, with the reasons.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Forecast the covariance matrix of all the series.

    \b
    jaxvol covariance prices.csv --horizon 10 -o covariance.csv --save universe.jaxvol
    jaxvol covariance prices.csv --fit universe.jaxvol --save universe.jaxvol -o tomorrow.csv
    """
    from jaxvol.io.writing import write_table
    from jaxvol.multivariate.exclusions import warn_of_exclusions

    files = files or []
    inputs = specification.inputs(files)
    destination.check(reader.sources(inputs))
    destination.check(reader.sources(files), save)  # --save may replace the saved model.
    destination.check_extra("--excluded", excluded, inputs, save)
    with limited_to(threads):
        if specification.saved is None:
            returns = reader.returns(files)
            destination.require_room(returns.shape[1], headings=returns.columns)
            model = specification.fitted(returns, files, reader, min_size=2)
        else:
            model = loaded(specification.saved, files, reader)
            warn_of_exclusions(model._data.names, model._state.reasons)
        matrix = (model.correlation if correlation else model.covariance)(horizon)
    if save is not None:
        model.save(save)
        destination.tell(f"Saved the model as {save}.")
    if excluded is not None:
        write_table(by_series(model.excluded), excluded)
    heading = "series_" if "series" in matrix.columns else "series"
    table = matrix.rename_axis(index=heading, columns=None).reset_index()

    def summary() -> str:
        corner = table.iloc[:_COLUMNS_SHOWN, : _COLUMNS_SHOWN + 1]
        text = f"{model.summary()}\n\n{readable(corner)}"
        if len(table) > _COLUMNS_SHOWN:
            text += f"\nFor all {len(table):,} series: -o covariance.csv\n"
        return text

    destination.deliver(table, summary)
