"""`jaxvol models`."""

import textwrap
from typing import Annotated

from typer import Argument

import jaxvol as jv
from jaxvol.cli.console import show
from jaxvol.cli.options import command

_HEADINGS = {
    "Mean": ("intercept", "mean", "in-mean term"),
    "Variance": ("variance",),
    "Regimes": ("regimes", "switching", "stay"),
    "Distribution": ("distribution",),
}


@command
def models(
    model: Annotated[
        str | None, Argument(help="Model text, to list its parameters instead.")
    ] = None,
) -> None:
    """List the terms of model text, or one model's parameters.

    \b
    jaxvol models
    jaxvol models "ar(1)+gjr+t"
    """
    from jaxvol.models.registry import TERMS

    if model is not None:
        parsed = jv.Model.parse(model)
        show(f"{parsed}: {' '.join(parsed.param_names)}\n")
        return
    for heading, slots in _HEADINGS.items():
        usages = "  ".join(term.usage for term in TERMS.values() if term.slot in slots)
        show(textwrap.fill(f"{heading:<14}{usages}", 88, subsequent_indent=" " * 14) + "\n")
    show("\nJoin terms with '+'. Those left out are const, garch(1,1) and normal.\n")
