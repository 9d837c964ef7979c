"""`jaxvol simulate`, and `jaxvol demo`, which fits what it has simulated."""

import time
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import jaxvol as jv
from jaxvol.cli.console import show
from jaxvol.cli.options import ModelToUse, SavedFit, Seed, command, count, named_values
from jaxvol.cli.results import Destination

if TYPE_CHECKING:
    import pandas as pd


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


_MODEL = "gjr(1,1)+t"
_ASSETS = 1_000
_DAYS = 2_500
_ASSETS_SHOWN = 3


@command
def demo() -> None:
    """Simulate 1,000 assets, fit them, and compare the estimates with the truth."""
    from jaxvol.results.display import status_counts

    show(f"Simulated data: {_ASSETS:,} assets, {_DAYS:,} daily returns each, from {_MODEL}.\n")
    truth, returns = simulate_universe(_ASSETS, _DAYS)
    started = time.perf_counter()
    result = jv.fit(returns, _MODEL)
    seconds = time.perf_counter() - started
    show(
        f"\n{_comparison(truth, result.params)}\n\n"
        f"Fitted {_ASSETS:,} assets with standard errors in {seconds:.2f} s, compilation "
        f"included ({result.engine} engine): {status_counts(result.status)}.\n"
        f'To fit your own prices: jaxvol fit prices.csv -m "{_MODEL}" -o fits.csv\n'
    )


def simulate_universe(assets: int, days: int) -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """Return parameters like those of stocks, one row per asset, and percent returns from them."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    alpha, gamma = rng.uniform(0.02, 0.08, assets), rng.uniform(0.02, 0.12, assets)
    persistence, volatility = rng.uniform(0.94, 0.99, assets), rng.uniform(1.0, 3.0, assets)
    params = {
        "mu": rng.uniform(0.0, 0.08, assets),
        "omega": volatility**2 * (1 - persistence),
        "alpha[1]": alpha,
        "gamma[1]": gamma,
        "beta[1]": persistence - alpha - gamma / 2,
        "nu": rng.uniform(4.5, 10.0, assets),
    }
    truth = pd.DataFrame(params, [f"SIM{number:04}" for number in range(1, assets + 1)])
    return truth, jv.simulate(_MODEL, truth, days, seed=0).returns


def _comparison(truth: "pd.DataFrame", estimates: "pd.DataFrame") -> str:
    import pandas as pd

    rows: dict[tuple[str, str], object] = {}
    for asset in truth.index[:_ASSETS_SHOWN]:
        rows |= {(asset, "true"): truth.loc[asset], (asset, "estimated"): estimates.loc[asset]}
    rows |= {("median", "true"): truth.median(), ("median", "estimated"): estimates.median()}
    return pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format, col_space=9)
