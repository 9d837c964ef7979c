"""The options that several commands share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import typer

ModelText = Annotated[
    str,
    typer.Option("--model", "-m", help="Terms joined by '+': see 'jaxvol models'."),
]
Output = Annotated[
    Path | None,
    typer.Option(
        "--output",
        "-o",
        readable=False,
        help="A .csv, .parquet, .json or .xlsx file for the results, or - for CSV on standard "
        "output. Without it, a terminal gets a summary and a pipe gets CSV.",
    ),
]
Level = Annotated[float, typer.Option(help="The probability of a return below the VaR.")]
Method = Annotated[
    Literal["model", "empirical", "evt"],
    typer.Option(help="The quantile of the fitted law, of the residuals, or of their Pareto tail."),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of all random draws.")]
Threads = Annotated[
    int | None, typer.Option(min=1, help="The most threads to use. By default, one a core.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Report only warnings and errors.")]


def named_values(option: str, settings: Sequence[str], names: Sequence[str]) -> dict[str, float]:
    """Read NAME=VALUE pairs, each for one of a model's parameters."""
    from jaxvol.estimation.user_params import require_names

    pairs = []
    for setting in settings:
        name, _, text = setting.partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise ValueError(f"{option} takes a name and a number, as in nu=8, not {setting!r}.")
        pairs.append((name.strip(), value))
    require_names(option, [name for name, _ in pairs], names, optional=names)
    return dict(pairs)
