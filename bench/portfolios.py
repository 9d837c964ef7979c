"""Hold minimum-variance and late-listed portfolios out of sample, and test their forecast risk."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import jaxvol as jv
from bench.data import FILE_HELP, choose_file, percent_returns

_DAYS, _WINDOW, _STOCKS = 2_500, 1_250, 500
_LARGEST_RETURN = 60.0
_RIVALS: list[dict[str, Any]] = [
    {"margins": "gjr+t"},
    {"model": "adcc"},
    {"model": "ewma"},
    {"model": "ccc"},
    {"shrinkage": "linear"},
    {"shrinkage": "none"},
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    parser.add_argument("--quick", action="store_true", help="only the defaults")
    options = parser.parse_args()

    warnings.simplefilter("ignore")
    returns = percent_returns(choose_file(options.file)).iloc[-_DAYS:]
    clean = returns.loc[:, returns.notna().all() & (returns.abs().max() <= _LARGEST_RETURN)]
    liquid = clean[(clean == 0).sum().sort_values(kind="stable").index]
    chosen = liquid.iloc[:, :_STOCKS]
    first = returns.notna().to_numpy().argmax(axis=0)
    late = returns.loc[:, (first > 0) & (returns.notna().sum() == len(returns) - first)]

    print("| Portfolio | Stocks | Annual sd, % | `bias` | Uncorrected | Violations | Kupiec's p |")
    _show("Equal weights", chosen, "equal")
    _show("Minimum variance", chosen, "minimum_variance")
    for settings in [] if options.quick else _RIVALS:
        _show(
            ", ".join(f'`{k}="{x}"`' for k, x in settings.items()),
            chosen,
            "minimum_variance",
            **settings,
        )
    _show("The defaults, on one half", chosen.iloc[:, ::2], "minimum_variance")
    _show("On the other half", chosen.iloc[:, 1::2], "minimum_variance")
    _show("On the next most liquid", liquid.iloc[:, _STOCKS : 2 * _STOCKS], "minimum_variance")
    _show(
        "Equal weights, listed in the first window",
        late.dropna(axis=1, thresh=_DAYS - _WINDOW + 100),
        "equal",
    )
    _show("Equal weights, listed at any time after the start", late, "equal")


def _show(name: str, returns: pd.DataFrame, weights: str, **settings: Any) -> None:
    past = jv.rolling_portfolio(returns, weights, _WINDOW, 21, percent=True, **settings)
    test = past.backtest(0.01)
    print(
        f"| {name} | {returns.shape[1]:,} | {past.returns.std() * 252**0.5:.2f} | "
        f"{past.bias:.2f} | {past.uncorrected_bias:.2f} | {test['rate']:.2%} | "
        f"{test['kupiec_pvalue']:.2f} |",
        flush=True,
    )


if __name__ == "__main__":
    main()
