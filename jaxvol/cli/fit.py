"""`jaxvol fit`."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import jaxvol as jv
from jaxvol.cli.console import (
    NOTHING_FITTED,
    in_terminal,
    plain_messages,
    show,
    status_counts,
    tell,
)
from jaxvol.cli.inputs import Files, Kind, Percent, read_files

if TYPE_CHECKING:
    from jaxvol.api.fit import Fit

_STANDARD_OUTPUT = Path("-")
_SERIES_SHOWN = 8


def fit(
    files: Files,
    model: Annotated[
        str, typer.Option("--model", "-m", help="Terms joined by '+', as in 'ar(1)+gjr(1,1)+t'.")
    ] = "garch(1,1)",
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            readable=False,
            help="A .csv, .parquet, .json or .xlsx file for the results, or - for CSV on standard "
            "output. Without it, a terminal gets a summary and a pipe gets CSV.",
        ),
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FIT", readable=False, help="Also save the fit, for jv.load."),
    ] = None,
    kind: Kind = "auto",
    percent: Percent = False,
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
    threads: Annotated[
        int | None, typer.Option(min=1, help="The most threads to use. By default, one a core.")
    ] = None,
    quiet: Annotated[
        bool, typer.Option("--quiet", "-q", help="Report only warnings and errors.")
    ] = False,
) -> None:
    """Fit a model to every series in the files.

    The exit status is 0 if the job ran, 1 if no series could be fitted, and 2 for a bad call or
    file.
    """
    from jaxvol.io.writing import require_writable, write_table

    with plain_messages():
        destination = None if output == _STANDARD_OUTPUT else output
        if destination is not None:
            require_writable(destination, files)
        if save is not None:
            require_writable(save, files, table=False)
            if destination is not None and save.resolve() == destination.resolve():
                raise ValueError(f"--save and --output both name {save}. Give each its own file.")
        parsed = jv.Model.parse(model)
        fixed = _fixed_values(fix or [], parsed.param_names)
        returns = read_files(files, kind, percent=percent, quiet=quiet)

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
            threads=threads,
            progress=False if quiet else "auto",
        )
        if not quiet:
            seconds = time.perf_counter() - started
            tell(f"Fitted {parsed} in {seconds:.1f} s: {status_counts(result)}.")

        if save is not None:
            result.save(save)
            if not quiet:
                tell(f"Saved the fit as {save}.")
        if destination is not None:
            write_table(result.to_frame(), destination)
            if not quiet:
                tell(f"Wrote {destination}.")
        elif output is None and in_terminal():
            show(_report(result))
        else:
            show(result.to_frame().to_csv(index=False, lineterminator="\n"))

        if not (result.converged | (result.status == "max_iter")).any():
            tell("error: no series could be fitted.")
            raise typer.Exit(NOTHING_FITTED)


def _fixed_values(settings: Sequence[str], names: Sequence[str]) -> dict[str, float]:
    from jaxvol.estimation.given import require_names

    pairs = []
    for setting in settings:
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"--fix takes a name and a number, as in nu=8, not {setting!r}.")
        pairs.append((name.strip(), value))
    require_names("--fix", [name for name, _ in pairs], names, optional=names)
    return dict(pairs)


def _report(result: "Fit") -> str:
    if len(result) == 1:
        return f"{result[next(iter(result))].summary()}\n"
    columns = ["series", "status", *result.model.param_names]
    first = result.to_frame()[columns].head(_SERIES_SHOWN)
    table = first.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
    footer = f"{len(first)} of {len(result):,} series. For all, with standard errors: -o fits.csv"
    return f"{result.summary()}\n\n{table}\n{footer}\n"
