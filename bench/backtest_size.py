"""How often each backtest rejects the true VaR and ES of a GARCH(1,1), at a nominal 5%."""

import argparse
import math
from itertools import product

import numpy as np
from scipy import stats

import jaxvol as jv
from bench.machine import count
from jaxvol.risk.backtests.table import backtest_table

_PARAMS = {"mu": 0.0, "omega": 0.05, "alpha[1]": 0.08, "beta[1]": 0.9}
_TESTS = ("kupiec", "independence", "christoffersen", "dq")
_NOMINAL = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=count, default=4000)
    parser.add_argument("--n-boot", type=count, default=199)
    parser.add_argument("--nu", type=float, default=5.0, help="degrees of freedom of the t errors")
    options = parser.parse_args()
    dist = stats.t(options.nu, scale=math.sqrt(1 - 2 / options.nu))

    print("| Days | Level | Kupiec | Independence | Christoffersen | DQ | ES |")
    print("|---" * 7 + "|")
    for seed, (days, level) in enumerate(product((250, 1000, 2500), (0.01, 0.05))):
        params = {**_PARAMS, "nu": options.nu}
        paths = jv.simulate("garch+t", params, days, options.series, seed=seed)
        returns, volatility = paths.returns.to_numpy().T, paths.volatility.to_numpy().T
        quantile = dist.ppf(level)
        var, es = quantile * volatility, dist.expect(ub=quantile, conditional=True) * volatility
        default = backtest_table(returns, var, level, es)
        simulated = backtest_table(returns, var, level, n_boot=options.n_boot)
        cells = [
            " / ".join(_share(table[f"{test}_pvalue"]) for table in (default, simulated))
            for test in _TESTS
        ]
        row = [f"{days:,}", str(level), *cells, _share(default["es_pvalue"])]
        print(f"| {' | '.join(row)} |", flush=True)
    error = math.sqrt(_NOMINAL * (1 - _NOMINAL) / options.series)
    print(
        f"Per cent rejected: default / n_boot={options.n_boot}. Standard error {100 * error:.2f}."
    )


def _share(pvalues: np.ndarray) -> str:
    return f"{100 * np.mean(pvalues <= _NOMINAL):.1f}"


if __name__ == "__main__":
    main()
