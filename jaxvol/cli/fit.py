"""`jaxvol fit`."""

import time
from typing import Annotated, Literal

from typer import Option

import jaxvol as jv
from jaxvol.cli.inputs import Files, UnitsReader
from jaxvol.cli.options import ModelText, Parallel, Save, Threads, command, named_values
from jaxvol.cli.results import Destination, readable, require_any

_SERIES_SHOWN = 8


@command
def fit(
    files: Files,
    reader: UnitsReader,
    destination: Destination,
    parallel: Parallel,
    model: ModelText = "garch(1,1)",
    save: Save = None,
    stack: Annotated[
        bool, Option("--stack", help="Take Parquet files as periods of the same series.")
    ] = False,
    fix: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Fix a parameter at a value. May be repeated."),
    ] = None,
    init: Annotated[
        Literal["sample", "backcast", "unconditional"],
        Option(help="The variance initialisation. 'backcast' is that of the arch package."),
    ] = "sample",
    constraints: Annotated[
        Literal["stationary", "positive", "none"], Option(help="The constraints on the estimates.")
    ] = "stationary",
    variance_targeting: Annotated[
        bool, Option("--variance-targeting", help="Set omega from the residuals' variance.")
    ] = False,
    engine: Annotated[
        Literal["auto", "simd", "gpu", "xla"], Option(help="What computes the likelihood.")
    ] = "auto",
    solver: Annotated[Literal["newton", "lbfgs", "em"], Option(help="The optimiser.")] = "newton",
    threads: Threads = None,
) -> None:
    """Fit a model to every series in the files.

    The exit status is 0 if the job ran, 1 if no series could be fitted, and 2 for a bad call or
    file.

    \b
    jaxvol fit prices.csv -m "gjr(1,1)+t" -o fits.csv --save nightly.jaxvol
    """
    from jaxvol.results.display import status_counts

    with parallel.start(threads) as execution:
        destination.check(reader.sources(files), save)
        parsed = jv.Model.parse(model)
        fixed = named_values("--fix", fix or [], parsed.param_names)
        returns = reader.scan(files, stack)

        started = time.perf_counter()
        result = jv.fit(
            returns,
            parsed,
            fixed=fixed,
            init=init,
            constraints=constraints,
            variance_targeting=variance_targeting,
            engine=engine,
            solver=solver,
            output=destination.file,
            progress=destination.progress,
            **execution,
            **reader.inputs(files, returns.columns, parsed),
        )
        seconds = time.perf_counter() - started
        destination.tell(f"Fitted {parsed} in {seconds:.1f} s: {status_counts(result.status)}.")

        if destination.file is not None:
            destination.tell(f"Wrote {destination.file}.")
        if save is not None:
            result.save(save)
            destination.tell(f"Saved the fit as {save}.")
        if destination.file is None:
            destination.deliver(result.to_frame(), lambda: _summary(result))
        require_any(result.converged | (result.status == "max_iter"))


def _summary(result: "jv.Fit") -> str:
    if len(result) == 1:
        return f"{result[next(iter(result))].summary()}\n"
    columns = ["series", "status", *result.model.param_names, "flags"]
    first = result.to_frame()[columns].head(_SERIES_SHOWN)
    footer = f"{len(first)} of {len(result):,} series. For all, with standard errors: -o fits.csv"
    return f"{result.summary()}\n\n{readable(first)}{footer}\n"
