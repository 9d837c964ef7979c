"""`jaxvol models` and `jaxvol simulate`."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

import jaxvol as jv
from jaxvol.cli.console import plain_messages, show
from jaxvol.cli.options import Output, Quiet, Seed, named_values
from jaxvol.cli.results import Destination

_HEADINGS = {
    "Mean": ("intercept", "mean", "in-mean term"),
    "Variance": ("variance",),
    "Regimes": ("regimes", "switching", "stay"),
    "Distribution": ("distribution",),
}
_MAX_CELLS = 100_000_000


def models(
    model: Annotated[
        str | None, typer.Argument(help="Model text, to list its parameters instead.")
    ] = None,
) -> None:
    """List the terms of model text, or one model's parameters.

    \b
    jaxvol models
    jaxvol models "ar(1)+gjr+t"
    """
    from jaxvol.models.registry import TERMS

    with plain_messages():
        if model is not None:
            parsed = jv.Model.parse(model)
            show(f"{parsed}: {' '.join(parsed.param_names)}\n")
            return
        for heading, slots in _HEADINGS.items():
            usages = "  ".join(term.usage for term in TERMS.values() if term.slot in slots)
            show(textwrap.fill(f"{heading:<14}{usages}", 88, subsequent_indent=" " * 14) + "\n")
        show("\nJoin terms with '+'. Those left out are const, garch(1,1) and normal.\n")


def simulate(
    model: Annotated[
        str | None, typer.Option("--model", "-m", help="By default, garch(1,1).")
    ] = None,
    params: Annotated[
        list[str] | None,
        typer.Option("--param", "-p", metavar="NAME=VALUE", help="One for each parameter."),
    ] = None,
    saved: Annotated[
        Path | None,
        typer.Option("--fit", metavar="FIT", help="Simulate each series of a saved fit instead."),
    ] = None,
    n_obs: Annotated[int, typer.Option(min=1, help="The length of each series.")] = 1_000,
    n_series: Annotated[int, typer.Option(min=1, help="How many series.")] = 1,
    burn: Annotated[int, typer.Option(min=0, help="The first observations to drop.")] = 500,
    seed: Seed = 0,
    output: Output = None,
    quiet: Quiet = False,
) -> None:
    """Simulate returns, one series a column.

    \b
    jaxvol simulate -p mu=0 -p omega=0.05 -p "alpha[1]=0.1" -p "beta[1]=0.85" --n-series 10
    jaxvol simulate --fit nightly.jaxvol --n-obs 250 -o paths.csv
    """
    with plain_messages():
        destination = Destination.checked(output, [saved] if saved else [], quiet)
        if saved is None:
            parsed = jv.Model.parse(model or "garch(1,1)")
            values = named_values("--param", params or [], parsed.param_names)
            names = [f"series{number}" for number in range(1, n_series + 1)]
        elif model or params or n_series > 1:
            raise ValueError("--fit sets the model, its parameters and the series. Give it alone.")
        else:
            fit = jv.load(saved)
            parsed, values, names = fit.model, fit[list(fit)].params, list(map(str, fit))
        if (cells := len(names) * (n_obs + burn)) > _MAX_CELLS:
            raise ValueError(f"That is {cells:,} returns, and the limit is {_MAX_CELLS:,}.")
        returns = jv.simulate(parsed, values, n_obs, len(names), seed=seed, burn=burn).returns
        destination.deliver(returns.set_axis(names, axis=1))
