"""`jaxvol simulate`."""

from typing import Annotated, Any

from typer import Option

import jaxvol as jv
from jaxvol.cli.options import ModelToUse, SavedFit, Seed, command, count, named_values
from jaxvol.cli.results import Destination

_MAX_CELLS = 100_000_000


@command
def simulate(
    destination: Destination,
    model: ModelToUse = None,
    params: Annotated[
        list[str] | None,
        Option("--param", "-p", metavar="NAME=VALUE", help="One for each parameter."),
    ] = None,
    saved: SavedFit = None,
    n_obs: Annotated[int, count("The length of each series.")] = 1_000,
    n_series: Annotated[int, count("How many series.")] = 1,
    burn: Annotated[int, Option(min=0, help="The burn-in observations to drop.")] = 500,
    seed: Seed = 0,
) -> None:
    """Simulate returns, one column per series, from a model or from each series of a saved fit.

    \b
    jaxvol simulate -p mu=0 -p omega=0.05 -p "alpha[1]=0.1" -p "beta[1]=0.85" --n-series 10
    jaxvol simulate --fit nightly.jaxvol --n-obs 250 -o paths.csv
    """
    destination.check([saved] if saved else [])
    if saved is None:
        parsed = jv.Model.parse(model or "garch(1,1)")
        values: Any = named_values("--param", params or [], parsed.param_names)
        _require_few(n_series * (n_obs + burn))
        names = [f"series{number}" for number in range(1, n_series + 1)]
    elif model or params or n_series > 1:
        raise ValueError("--fit sets the model, its parameters and the series. Give it alone.")
    else:
        fit = jv.load(saved)
        parsed, values, names = fit.model, fit[list(fit)].params, list(map(str, fit))
        _require_few(len(names) * (n_obs + burn))
    destination.require_room(n_obs, headings=names)
    returns = jv.simulate(parsed, values, n_obs, len(names), seed=seed, burn=burn).returns
    destination.deliver(returns.set_axis(names, axis=1))


def _require_few(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise ValueError(
            f"That is {cells:,} returns, and the limit is {_MAX_CELLS:,}. Ask for less."
        )
