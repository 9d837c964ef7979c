"""The list of commands, and the two that describe the installation: `models` and `devices`."""

import textwrap
from typing import Annotated

import typer
from typer import Argument

import jaxvol as jv
from jaxvol import __version__
from jaxvol.cli.breaks import breaks
from jaxvol.cli.console import plain_messages, show
from jaxvol.cli.covariance import covariance
from jaxvol.cli.evaluation import backtest, compare
from jaxvol.cli.fit import fit
from jaxvol.cli.forecast import forecast
from jaxvol.cli.options import command
from jaxvol.cli.portfolio import portfolio
from jaxvol.cli.qar import qar
from jaxvol.cli.report import report
from jaxvol.cli.simulate import demo, simulate
from jaxvol.cli.study import study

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


@command
def devices() -> None:
    """List the processors found, check each card against the CPU, and say what 'auto' picks.

    The exit status is 1 if a self-check fails.

    \b
    jaxvol devices
    """
    from jaxvol.estimation.engines import OBSERVATIONS_PER_CORE, self_check
    from jaxvol_kernels import available_cores
    from jaxvol_kernels.gpu import GpuEngine, NoDeviceError
    from jaxvol_kernels.gpu.devices import find_devices
    from jaxvol_kernels.native.target import Target

    target, cores = Target.host(), available_cores()
    show(f"CPU: {target.cpu}, {cores} cores, vectors of {target.register_lanes} doubles.\n")
    try:
        cards = find_devices()
    except NoDeviceError as error:
        show(f"GPU: none. {error}\nSelf-check: not run.\n")
        cards = ()
    problems = []
    for device in cards:
        show(f"GPU: {device.name} ({device.description}).\n")
        problem = self_check(GpuEngine(devices=(device,)))
        show(f"Self-check: failed: {problem}.\n" if problem else "Self-check: passed.\n")
        problems.append(problem)
    choice = "simd"
    if cards and all(device.is_cuda for device in cards) and not any(problems):
        choice = (
            f"gpu for {OBSERVATIONS_PER_CORE * cores:,} observations or more, and otherwise simd"
        )
    show(f"auto picks {choice}.\n")
    if any(problems):
        raise typer.Exit(1)


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for function in (
    demo,
    fit,
    forecast,
    covariance,
    portfolio,
    backtest,
    compare,
    breaks,
    qar,
    simulate,
    study,
    report,
    models,
    devices,
):
    app.command()(function)


def _show_version(wanted: bool) -> None:
    if wanted:
        with plain_messages():
            show(f"jaxvol {__version__}\n")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Volatility models for thousands of series at once."""
