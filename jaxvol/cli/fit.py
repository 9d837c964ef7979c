"""`jaxvol fit`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import jaxvol as jv
from jaxvol.cli.console import plain_messages, status_counts
from jaxvol.cli.inputs import Files, Kind, Percent, Read, open_files
from jaxvol.cli.options import ModelText, Output, Quiet, Threads, named_values
from jaxvol.cli.parallel import (
    CheckpointFolder,
    ChunkSize,
    Scheduler,
    WorkerCount,
    parallel_options,
)
from jaxvol.cli.ranges import ranges_for
from jaxvol.cli.results import Destination, require_any

if TYPE_CHECKING:
    from jaxvol.univariate.result import Fit

_SERIES_SHOWN = 8


def fit(
    files: Files,
    model: ModelText = "garch(1,1)",
    output: Output = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FIT", readable=False, help="Also save the fit, for jv.load."),
    ] = None,
    kind: Kind = "auto",
    percent: Percent = False,
    read: Read = None,
    stack: Annotated[
        bool, typer.Option("--stack", help="Take Parquet files as periods of the same series.")
    ] = False,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Hold a parameter at a value. May be repeated."),
    ] = None,
    init: Annotated[
        Literal["sample", "backcast", "unconditional"],
        typer.Option(help="How the variance starts. 'backcast' is the rule of the arch package."),
    ] = "sample",
    constraints: Annotated[
        Literal["stationary", "positive", "none"], typer.Option(help="Where estimates may lie.")
    ] = "stationary",
    variance_targeting: Annotated[
        bool,
        typer.Option("--variance-targeting", help="Set omega from the residuals' variance."),
    ] = False,
    engine: Annotated[
        Literal["auto", "simd", "xla"], typer.Option(help="What computes the likelihood.")
    ] = "auto",
    solver: Annotated[
        Literal["newton", "lbfgs", "em"], typer.Option(help="What searches for its maximum.")
    ] = "newton",
    precision: Annotated[
        Literal["double", "mixed"], typer.Option(help="'mixed' searches in float32, for GPUs.")
    ] = "double",
    threads: Threads = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    checkpoint: CheckpointFolder = None,
    chunk_size: ChunkSize = None,
    quiet: Quiet = False,
) -> None:
    """Fit a model to every series in the files.

    The exit status is 0 if the job ran, 1 if no series could be fitted, and 2 for a bad call or
    file.

    \b
    jaxvol fit prices.csv -m "gjr(1,1)+t" -o fits.csv --save nightly.jaxvol
    """

    with (
        plain_messages(),
        parallel_options(workers, scheduler, checkpoint, chunk_size, threads) as spread,
    ):
        destination = Destination.checked(output, files, quiet)
        destination.require_savable(save, files)
        parsed = jv.Model.parse(model)
        fixed = named_values("--fix", fix or [], parsed.param_names)
        returns = open_files(files, kind, percent=percent, quiet=quiet, read=read, stack=stack)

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
            precision=precision,
            output=destination.file,
            progress=destination.progress,
            **spread,
            **ranges_for([parsed], files, returns, read),
        )
        seconds = time.perf_counter() - started
        destination.tell(f"Fitted {parsed} in {seconds:.1f} s: {status_counts(result)}.")

        if destination.file is not None:
            destination.tell(f"Wrote {destination.file}.")
        if save is not None:
            result.save(save)
            destination.tell(f"Saved the fit as {save}.")
        if destination.file is None:
            destination.deliver(result.to_frame(), lambda: _report(result))
        require_any(result.converged | (result.status == "max_iter"))


def _report(result: "Fit") -> str:
    if len(result) == 1:
        return f"{result[next(iter(result))].summary()}\n"
    columns = ["series", "status", *result.model.param_names]
    first = result.to_frame()[columns].head(_SERIES_SHOWN)
    table = first.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
    footer = f"{len(first)} of {len(result):,} series. For all, with standard errors: -o fits.csv"
    return f"{result.summary()}\n\n{table}\n{footer}\n"
