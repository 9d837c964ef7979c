"""`jaxvol demo`."""

import time
from typing import TYPE_CHECKING

import jaxvol as jv
from jaxvol.cli.console import show, status_counts
from jaxvol.cli.options import command

if TYPE_CHECKING:
    import pandas as pd

MODEL = "gjr(1,1)+t"
_ASSETS = 1_000
_DAYS = 2_500
_ASSETS_SHOWN = 3


@command
def demo() -> None:
    """Simulate 1,000 assets, fit them, and compare the estimates with the truth."""
    show(f"Simulated data: {_ASSETS:,} assets, {_DAYS:,} daily returns each, from {MODEL}.\n")
    truth, returns = simulate_universe(_ASSETS, _DAYS)
    started = time.perf_counter()
    result = jv.fit(returns, MODEL)
    seconds = time.perf_counter() - started
    show(
        f"\n{_comparison(truth, result.params)}\n\n"
        f"Fitted {_ASSETS:,} assets with standard errors in {seconds:.2f} s, compilation "
        f"included ({result.engine} engine): {status_counts(result)}.\n"
        f'To fit your own prices: jaxvol fit prices.csv -m "{MODEL}" -o fits.csv\n'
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
    return truth, jv.simulate(MODEL, truth, days, seed=0).returns


def _comparison(truth: "pd.DataFrame", estimates: "pd.DataFrame") -> str:
    import pandas as pd

    rows: dict[tuple[str, str], object] = {}
    for asset in truth.index[:_ASSETS_SHOWN]:
        rows |= {(asset, "true"): truth.loc[asset], (asset, "estimated"): estimates.loc[asset]}
    rows |= {("median", "true"): truth.median(), ("median", "estimated"): estimates.median()}
    return pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format, col_space=9)
