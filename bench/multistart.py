"""How often a fit ends below the best of ten spread-out starts, and its least forecast."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxvol as jv
from bench.cases import TOLERANCE
from bench.data import FILE_HELP, choose_file, percent_returns
from jaxvol.warnings import muted

_ALPHAS = (0.003, 0.01, 0.03, 0.05, 0.1, 0.2, 0.3, 0.15, 0.5, 0.05)
_BETAS = (0.996, 0.985, 0.96, 0.9, 0.85, 0.7, 0.5, 0.3, 0.1, 0.0)
_THINNEST = 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", type=Path, help=FILE_HELP)
    returns = percent_returns(choose_file(parser.parse_args().file))
    thinnest = ((returns == 0).sum() / returns.count()).nlargest(_THINNEST).index
    print(
        f"| Model | Below, of {returns.shape[1]:,} | Of the {len(thinnest)} with most zeros |",
        end="",
    )
    print(" Least forecast, over the sd |\n" + "|---" * 4 + "|")
    for model in ("garch", "gjr+t"):
        with muted():
            fit = jv.fit(returns, model)
            below = _best_loglik(returns, fit) > fit.loglik + TOLERANCE
            least = (fit.forecast().volatility[1] / returns.std()).min()
        print(f"| `{model}` | {below.sum()} | {below[thinnest].sum()} | {least:.3f} |")


def _best_loglik(returns: pd.DataFrame, fit: jv.Fit) -> pd.Series:
    logliks, variance = [], returns.var().fillna(1.0)
    for number, (alpha, beta) in enumerate(zip(_ALPHAS, _BETAS, strict=True)):
        start = {
            "mu": 0.0,
            "omega": (1 - alpha - beta) * variance,
            "alpha[1]": alpha,
            "beta[1]": beta,
        }
        if "nu" in fit.params:
            start |= {"gamma[1]": 0.0, "nu": (3, 6, 2.5, 10)[number % 4]}
        # A fit as the start is searched from directly, with no multistart.
        logliks.append(
            jv.fit(returns, fit.model, start=jv.filter(returns, fit.model, start)).loglik
        )
    return pd.Series(np.fmax.reduce(logliks), returns.columns)


if __name__ == "__main__":
    main()
