"""The list of commands."""

from typing import Annotated

import typer

from jaxvol import __version__
from jaxvol.cli.backtest import backtest
from jaxvol.cli.breaks import breaks
from jaxvol.cli.compare import compare
from jaxvol.cli.console import plain_messages, show
from jaxvol.cli.covariance import covariance
from jaxvol.cli.demo import demo
from jaxvol.cli.devices import devices
from jaxvol.cli.fit import fit
from jaxvol.cli.forecast import forecast
from jaxvol.cli.models import models
from jaxvol.cli.portfolio import portfolio
from jaxvol.cli.qar import qar
from jaxvol.cli.report import report
from jaxvol.cli.simulate import simulate
from jaxvol.cli.study import study

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    *(demo, fit, forecast, covariance, portfolio, backtest, compare),
    *(breaks, qar, simulate, study, report, models, devices),
)
for command in _COMMANDS:
    app.command()(command)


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
