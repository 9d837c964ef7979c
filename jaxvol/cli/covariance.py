"""`jaxvol covariance`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxvol.cli.covariance_inputs import Specification, loaded
from jaxvol.cli.inputs import OptionalFiles
from jaxvol.cli.model_inputs import ModelReader
from jaxvol.cli.options import Threads, command, count, limited_to
from jaxvol.cli.results import Destination, by_series, readable

_COLUMNS_SHOWN = 8


@command
def covariance(
    reader: ModelReader,
    destination: Destination,
    specification: Specification,
    files: OptionalFiles = None,
    horizon: Annotated[int, count("The covariance is of the sum of this many returns.")] = 1,
    correlation: Annotated[
        bool, Option("--correlation", help="Write the correlations instead.")
    ] = False,
    save: Annotated[
        Path | None, Option(metavar="COV", readable=False, help="Also save the model, for jv.load.")
    ] = None,
    excluded: Annotated[
        Path | None,
        Option(metavar="FILE", readable=False, help="List the series left out, with the reasons."),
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
    kinds: set[str] = set()
    with limited_to(threads):
        if specification.saved is None:
            returns = reader.returns(files, kinds)
            destination.require_room(returns.shape[1], headings=returns.columns)
            model = specification.fitted(returns, files, reader, kinds, min_size=2)
        else:
            model = loaded(specification.saved, files, reader, kinds)
            warn_of_exclusions(model._data.names, model._state.reasons)
        matrix = (model.correlation if correlation else model.covariance)(horizon)
    if save is not None:
        model.save(save)
        destination.tell(f"Saved the model as {save}.")
    if excluded is not None:
        write_table(by_series(model.excluded), excluded)
    heading = "series" + "_" * ("series" in matrix.columns)
    table = matrix.rename_axis(index=heading, columns=None).reset_index()

    def summary() -> str:
        rest = f"\nFor all {len(table):,} series: -o covariance.csv\n" * (
            len(table) > _COLUMNS_SHOWN
        )
        corner = table.iloc[:_COLUMNS_SHOWN, : _COLUMNS_SHOWN + 1]
        return f"{model.summary()}\n\n{readable(corner)}{rest}"

    destination.deliver(table, summary)
